"""Load a kernel's machine code into this process. That needs LLVM, but not Numba."""

import ctypes
import os
from collections.abc import Callable
from functools import cache
from typing import Any

import llvmlite
from llvmlite import binding

ENTRY = "xr_wenkf_entry"
_engines: list[object] = []  # each owns the memory that its code runs in


@cache
def processor() -> tuple[str, str]:
    """The name and the features of the processor to compile for, with Numba's overrides."""
    name, features = map(os.environ.get, ("NUMBA_CPU_NAME", "NUMBA_CPU_FEATURES"))
    if features is None and name != "generic":
        try:
            features = binding.get_host_cpu_features().flatten()
        except RuntimeError:  # LLVM cannot tell on every system
            features = None
    return name or binding.get_host_cpu_name(), features or ""


def describe_target() -> str:
    """All that machine code depends on, of this system."""
    return repr((binding.get_process_triple(), processor(), llvmlite.__version__))


def target_machine() -> Any:
    """LLVM's code generator for this processor, for code that is loaded at any address."""
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    target = binding.Target.from_triple(binding.get_process_triple())
    reloc = {"x86": "static", "ppc": "pic"}.get(target.name[:3], "default")
    return target.create_target_machine(*processor(), 3, reloc, "jitdefault", jit=True)


def link(code: bytes) -> Callable[[int], int]:
    """The function `ENTRY` of an object file. It takes an address, and runs without the GIL."""
    machine = target_machine()
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), machine)
    engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    _engines.append(engine)
    return ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_void_p)(engine.get_function_address(ENTRY))
