"""Translate a kernel to machine code: Numba types and lowers it, and LLVM optimizes it once.

Left to itself, Numba would optimize and emit each function on its own and again in every caller,
and add wrappers for Python. Its cached code also needs all of Numba to load.
"""

import contextlib
import gc
import operator
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from itertools import count
from types import FunctionType
from typing import Any

import numba
from llvmlite import binding, ir
from numba.core import cgutils, compiler
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from xr_wenkf.kernels.compiling.frames import ARRAY, ARRAY_FIELDS, SCALAR, Kind
from xr_wenkf.kernels.compiling.linking import ENTRY, target_machine
from xr_wenkf.kernels.compiling.sources import Inner, IntrinsicSource

_OPTIONS: dict[str, Any] = {
    "fastmath": {"contract", "reassoc"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "no_cpython_wrapper": True,
    "_nrt": False,
}
_NEEDLESS = {  # Numba's passes for what no kernel has: closures, array expressions and the like
    "WithLifting",
    "InlineClosureLikes",
    "RewriteDynamicRaises",
    "MakeFunctionToJitFunction",
    "InlineInlinables",
    "FindLiterallyCalls",
    "LiteralUnroll",
    "LiteralPropagationSubPipelinePass",
    "InlineOverloads",
    "NopythonRewrites",
}
_WORD = ir.IntType(64)


class _Unoptimized(JITCodeLibrary):
    """A function's LLVM code with that of its callees, as Numba lowered it."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._final_module.data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Lowering(compiler.Compiler):
    """Numba's compiler, up to the LLVM code."""

    def __init__(self, typing: Any, target: Any, _: Any, *others: Any) -> None:
        target = target.subtarget(get_executable=_finish)
        super().__init__(typing, target, _Unoptimized(target.codegen(), "kernel"), *others)

    def define_pipelines(self) -> list[Any]:
        (pipeline,) = super().define_pipelines()
        pipeline.passes[:] = [own for own in pipeline.passes if own[0].__name__ not in _NEEDLESS]
        pipeline.finalize()
        return [pipeline]


def _finish(library: _Unoptimized, *_: Any) -> object:
    """In place of machine code: Numba knows a function by a built-in method, and any will do."""
    library.finalize()
    return [].clear


def _extreme(is_beyond: Callable[[Any, Any], bool]) -> Any:
    """`min` or `max` of two numbers. Numba's own are compiled anew for each pair of types."""

    def choose(typing: Any, first: Any, second: Any) -> Any:
        kind = typing.unify_types(*map(numba.types.unliteral, (first, second)))

        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            compare = context.get_function(is_beyond, numba.boolean(kind, kind))
            return builder.select(compare(builder, values[::-1]), values[1], values[0])

        return kind(kind, kind), generate

    return intrinsic(choose)


_EXTREMES = {"min": _extreme(operator.lt), "max": _extreme(operator.gt)}


def translate(function: Callable[..., Any], kinds: tuple[Kind, ...]) -> bytes:
    """An object file whose `ENTRY` calls `function` on a frame, and stores any result in it."""
    with global_compiler_lock, _without_collection():
        types = tuple(map(_type_of, kinds))
        try:
            (dispatcher := _as_numba(function, _Lowering)).compile(types)
        except Exception:  # `_Lowering` only saves time, and a later Numba may not allow it
            (dispatcher := _as_numba(function, compiler.Compiler)).compile(types)
        lowered = dispatcher.overloads[types]
        module = binding.parse_assembly(lowered.library.get_llvm_str())
        module.link_in(binding.parse_assembly(str(_build_entry(lowered))))
        for value in (*module.functions, *module.global_variables):
            if not value.is_declaration and value.name != ENTRY:
                value.linkage = "internal"
        machine, tuning = target_machine(), binding.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_vectorization = True
        tuning.loop_unrolling = False  # it takes a quarter of the time here, and gains nothing
        passes = binding.create_pass_builder(machine, tuning)
        passes.getModulePassManager().run(module, passes)
        needed = [own.name for own in module.functions if own.is_declaration]
        if own := [name for name in needed if name.lower().startswith(("numba", "nrt", "_zn"))]:
            raise TypeError(f"The kernel {function.__name__} needs {own} from Numba's runtime.")
        return machine.emit_object(module)


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """Numba makes so many objects that searching them for garbage takes a fifth of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@cache
def _as_numba(function: Any, pipeline: type) -> Any:
    """A Numba function, which sees the inner functions and intrinsics that it names as Numba's."""
    known = function.__globals__ | _EXTREMES
    for name in function.__code__.co_names:
        if isinstance(source := known.get(name), Inner):
            known[name] = _as_numba(source.function, pipeline)
        elif isinstance(source, IntrinsicSource):
            known[name] = _as_intrinsic(source.function)
    copy = FunctionType(function.__code__, known, function.__name__, function.__defaults__)
    return numba.njit(copy, pipeline_class=pipeline, **_OPTIONS)


@cache
def _as_intrinsic(function: Any) -> Any:
    return intrinsic(function)


def _type_of(kind: Kind) -> Any:
    if kind[0] == ARRAY:
        return numba.types.Array(numba.from_dtype(kind[1]), kind[2], "C" if kind[3] else "A")
    if kind[0] == SCALAR:
        return numba.from_dtype(kind[1])
    return numba.types.BaseTuple.from_types(list(map(_type_of, kind[1])), kind[0])


def _build_entry(lowered: Any) -> ir.Module:
    """The function `ENTRY`, which reads the words that `frames.lay_out` wrote."""
    context, signature = lowered.target_context, lowered.signature
    module = context.create_module("entry")
    entry = ir.Function(module, ir.FunctionType(ir.IntType(32), [_WORD.as_pointer()]), ENTRY)
    builder, frame, words = ir.IRBuilder(entry.append_basic_block()), entry.args[0], count()

    def load(address: Any, places: Iterable[int]) -> list[Any]:
        start = builder.inttoptr(address, _WORD.as_pointer())
        return [builder.load(builder.gep(start, [_WORD(place)])) for place in places]

    def take() -> Any:
        return builder.load(builder.gep(frame, [_WORD(next(words))]))

    def read(kind: Any) -> Any:
        if isinstance(kind, numba.types.BaseTuple):
            return context.make_tuple(builder, kind, list(map(read, kind.types)))  # type: ignore[attr-defined]
        if isinstance(kind, numba.types.Array):
            array, (address, *axes) = (
                context.make_array(kind)(context, builder),
                load(take(), ARRAY_FIELDS),
            )
            data = builder.inttoptr(address, array.data.type)
            size = context.get_abi_sizeof(context.get_data_type(kind.dtype))
            shape, strides = (
                cgutils.pack_array(builder, load(own, range(kind.ndim)), _WORD) for own in axes
            )
            populate_array(array, data, shape, strides, _WORD(size), None)
            return array._getvalue()
        if isinstance(kind, numba.types.Float):
            value = builder.bitcast(take(), ir.DoubleType())
            return context.cast(builder, value, numba.float64, kind)
        return builder.trunc(take(), context.get_value_type(kind))

    callee = context.declare_function(module, lowered.fndesc)
    known = signature.return_type, signature.args, list(map(read, signature.args))
    status, result = context.call_conv.call_function(builder, callee, *known)
    if signature.return_type != numba.none:
        number = context.cast(builder, result, signature.return_type, numba.float64)
        builder.store(builder.bitcast(number, _WORD), frame)
    builder.ret(builder.zext(status.is_error, ir.IntType(32)))
    return module
