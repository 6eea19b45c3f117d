"""Mark functions as kernels, which Numba compiles at their first use and then caches on disk."""

import hashlib
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any

import numba
from numba import extending

from xr_wenkf import progress
from xr_wenkf.numerics.arrays import Array

Kernel = Callable[..., Any]  # Numba, not mypy, checks the arguments
_ARITHMETIC: dict[str, Any] = {"fastmath": {"contract", "reassoc"}, "error_model": "numpy"}
_PACKAGE = Path(__file__).parents[1]
_SOURCES = sorted([*_PACKAGE.glob("numerics/**/*.py"), *_PACKAGE.glob("*/kernels/*.py")])
_DIGEST = hashlib.sha256(b"".join(map(Path.read_bytes, _SOURCES))).hexdigest()[:8]
# Numba's type hints would have each call of an intrinsic pass the typing context too.
intrinsic: Callable[[Kernel], Kernel] = extending.intrinsic


def jit(function: Kernel) -> Kernel:
    """Make a kernel of a function in Numba's subset of Python. It runs without the GIL."""

    @wraps(function)
    def call(*arguments: object) -> object:
        result = dispatcher(*arguments)
        if dispatcher.stats.cache_misses:
            progress.say_compiling()
        return result

    # Numba sees changes only in a kernel's own file, so after an upgrade it could load old code
    # for the functions that the kernel calls. It keeps the cache under the kernel's name.
    function.__qualname__ += f"_{_DIGEST}"
    try:
        dispatcher = numba.njit(function, cache=True, nogil=True, **_ARITHMETIC)
    except RuntimeError:  # Numba found no folder that it may write in
        dispatcher = numba.njit(function, nogil=True, **_ARITHMETIC)
    return call


def inner(function: Kernel) -> Kernel:
    """Mark a function that only kernels call. It is compiled and cached as part of them."""
    # Left to its own choice of what to inline, LLVM makes the LETKF a sixth slower.
    return extending.register_jitable(forceinline=True, **_ARITHMETIC)(function)


def for_kernel(values: Array) -> Array:
    """The array, copied unless it is contiguous, so that one compiled kernel serves all calls."""
    return values if values.flags.c_contiguous else values.copy()
