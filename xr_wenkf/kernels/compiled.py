"""The compiled inner loop of every transform, smoother and interpolation.

A program is a list of steps. Each appends one row to a work buffer, as a weighted sum of earlier
rows. A row holds `LANES` separate lines of the field, so every step is a few vector instructions
and a whole multi-level transform runs in the cache.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, event
from numba.extending import intrinsic as _intrinsic

from xr_wenkf import progress
from xr_wenkf.kernels.arrays import Array

LANES = 32
_TILE = 8

intrinsic: Any = _intrinsic  # its stubs count the typing context as an argument
njit: Any = numba.njit  # and these lack some options
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"contract", "reassoc"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}


class _Notice(event.Listener):
    """Says once that a kernel is being compiled. One that comes from the cache is no event."""

    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"].py_func.__module__.startswith("xr_wenkf."):
            progress.say_compiling()

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Notice())


def jit(function: Any, allocates: bool = False) -> Any:
    """Compile at first use. The code is kept for later runs, if any folder can be written to.

    A kernel takes its room from its caller. Numba then need not count references to arrays, which
    would take as long as the arithmetic of a small node, and much of the time to compile.
    """
    try:
        return njit(function, cache=True, _nrt=allocates, **_OPTIONS)
    except RuntimeError:
        return njit(function, _nrt=allocates, **_OPTIONS)


def allocating(function: Any) -> Any:
    """As `jit`, for a kernel that makes arrays of its own."""
    return jit(function, allocates=True)


def inner(function: Any) -> Any:
    """As `jit`, for what only other kernels call. It is kept as a part of those."""
    return njit(function, no_cpython_wrapper=True, _nrt=False, **_OPTIONS)


def for_kernel(array: Array) -> Array:
    """`array` as contiguous and writable: Numba would compile a kernel again for any other."""
    return array if array.flags.c_contiguous and array.flags.writeable else array.copy()


def vector_at(builder: Any, data: Any, offset: Any, width: int) -> Any:
    """For an intrinsic: a pointer to a vector at `offset` in `data`, and the vector's type."""
    vector = ir.VectorType(builder.load(data).type, width)
    return builder.bitcast(builder.gep(data, [offset]), vector.as_pointer()), vector


def vector_of(builder: Any, value: Any, width: int) -> Any:
    """For an intrinsic: a vector with `value` in every lane."""
    lanes = ir.VectorType(value.type, width)(None)
    lanes = builder.insert_element(lanes, value, ir.IntType(32)(0))
    return builder.shuffle_vector(lanes, lanes, ir.VectorType(ir.IntType(32), width)(None))


@intrinsic
def _combine(
    typing: Any, buffer: Any, row: Any, sources: Any, weights: Any, start: Any, stop: Any
) -> Any:
    """buffer[row] = weights[start:stop] @ buffer[sources[start:stop]], summed in registers.

    Numba's own loops keep such a sum in memory, which takes more than twice as long.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        rows, indices, factors = (
            context.make_array(signature.args[i])(context, builder, values[i]).data
            for i in (0, 2, 3)
        )
        index = values[1].type
        target, vector = vector_at(builder, rows, builder.mul(values[1], index(LANES)), LANES)
        total = cgutils.alloca_once_value(builder, vector(None))
        with cgutils.for_range_slice(builder, values[4], values[5], index(1)) as (tap, _):
            source = builder.sext(builder.load(builder.gep(indices, [tap])), index)
            pointer, _ = vector_at(builder, rows, builder.mul(source, index(LANES)), LANES)
            spread = vector_of(builder, builder.load(builder.gep(factors, [tap])), LANES)
            term = builder.fmul(spread, builder.load(pointer, align=4), flags=["contract"])
            builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
        builder.store(builder.load(total), target, align=4)

    return numba.void(buffer, numba.intp, sources, weights, numba.intp, numba.intp), generate


@intrinsic
def _transpose(
    typing: Any, source: Any, start: Any, stride: Any, target: Any, to: Any, to_stride: Any
) -> Any:
    """Copy a square of `_TILE` rows between flat arrays, transposed by vector shuffles."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        def row(side: int, number: int) -> Any:
            data = context.make_array(signature.args[side])(context, builder, values[side]).data
            step = builder.mul(values[side + 2], values[side + 2].type(number))
            return vector_at(builder, data, builder.add(values[side + 1], step), _TILE)[0]

        half, picks = _TILE // 2, ir.VectorType(ir.IntType(32), _TILE)
        zipped = [i + side for i in range(_TILE) for side in (0, _TILE)]
        rows = [builder.load(row(0, number), align=4) for number in range(_TILE)]
        for _ in range(_TILE.bit_length() - 1):
            rows = [
                builder.shuffle_vector(rows[i], rows[i + half], picks(part))
                for i in range(half)
                for part in (zipped[:_TILE], zipped[_TILE:])
            ]
        for number, vector in enumerate(rows):
            builder.store(vector, row(3, number), align=4)

    index = numba.intp
    return numba.void(source, index, index, target, index, index), generate


@inner
def copy_transposed(
    source: Array, start: int, stride: int, target: Array, to: int, to_stride: int, shape: Any
) -> None:
    """target[to + j * to_stride + i] = source[start + i * stride + j] for (i, j) within `shape`."""
    rows, columns = shape
    whole_rows, whole_columns = rows - rows % _TILE, columns - columns % _TILE
    if rows <= columns:  # follow the long side, which is the one that comes from memory
        for i in range(0, whole_rows, _TILE):
            for j in range(0, whole_columns, _TILE):
                at = to + j * to_stride + i
                _transpose(source, start + i * stride + j, stride, target, at, to_stride)
    else:
        for j in range(0, whole_columns, _TILE):
            for i in range(0, whole_rows, _TILE):
                at = to + j * to_stride + i
                _transpose(source, start + i * stride + j, stride, target, at, to_stride)
    for i in range(rows):
        for j in range(whole_columns if i < whole_rows else 0, columns):
            target[to + j * to_stride + i] = source[start + i * stride + j]


@jit
def run_program(
    starts: Array,
    sources: Array,
    weights: Array,
    targets: Array,
    storage: Array,
    field: Array,
    out: Array,
) -> None:
    """Run a program along the middle axis of `field`. The last rows of its buffer go out.

    `storage` needs one spare row, to align the buffer. `out` may be `field` itself.
    """
    outer, size, later = field.shape
    count, height = out.shape[1], size + len(targets)
    skip = -storage.ctypes.data % 64 // storage.itemsize
    buffer = storage[skip:]
    result = (height - count) * LANES
    source, target = field.reshape(-1), out.reshape(-1)
    lines = outer if later == 1 else later
    zero, lanes = np.intp(0), np.intp(LANES)  # Numba compiles a function anew for each literal
    for block in range(1 if later == 1 else outer):
        for line in range(0, lines, LANES):
            width = min(LANES, lines - line)
            if later == 1:
                copy_transposed(source, line * size, size, buffer, zero, lanes, (width, size))
            else:
                for i in range(size):
                    to, start = np.uintp(i * LANES), np.uintp((block * size + i) * later + line)
                    for lane in range(np.uintp(width)):
                        buffer[to + lane] = source[start + lane]
            for step in range(len(targets)):
                _combine(buffer, targets[step], sources, weights, starts[step], starts[step + 1])
            if later == 1:
                copy_transposed(buffer, result, lanes, target, line * count, count, (count, width))
            else:
                for i in range(count):
                    to = np.uintp((block * count + i) * later + line)
                    start = np.uintp(result + i * LANES)
                    for lane in range(np.uintp(width)):
                        target[to + lane] = buffer[start + lane]
