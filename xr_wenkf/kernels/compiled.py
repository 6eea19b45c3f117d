"""Mark functions as kernels, which are compiled at their first use and then cached on disk."""

import os
import threading
from array import array
from collections.abc import Callable
from functools import wraps
from typing import Any

from xr_wenkf import progress
from xr_wenkf.kernels.arrays import Array
from xr_wenkf.kernels.compiling.frames import ARRAY_FIELDS, Kind, lay_out
from xr_wenkf.kernels.compiling.sources import Inner, IntrinsicSource

Kernel = Callable[..., Any]  # Numba, not mypy, checks the arguments
_loading = threading.Lock()


def jit(function: Kernel) -> Kernel:
    """Make a kernel of a function in Numba's subset of Python. It runs without the GIL.

    It takes arrays, numbers and tuples of those, and may return a number, as a float. It checks no
    bounds, and can neither allocate nor reshape: its caller passes in work arrays. `min` and `max`
    take two numbers.
    """
    loaded: dict[tuple[Kind, ...], Callable[[int], int]] = {}

    @wraps(function)
    def call(*arguments: Any) -> float:
        words: list[int] = []
        if (kinds := lay_out(arguments, words)) not in loaded:
            with _loading:
                loaded[kinds] = loaded.get(kinds) or _load(function, kinds)
        frame = array("q", words)
        if loaded[kinds](frame.buffer_info()[0]):
            raise RuntimeError(f"The kernel {function.__name__} failed.")
        return memoryview(frame).cast("B").cast("d")[0]

    return call


def inner(function: Kernel) -> Any:
    """Mark a function that only kernels call. It is compiled as part of them."""
    return Inner(function)


def intrinsic(function: Kernel) -> Any:
    """Mark a function that emits LLVM instructions, as `numba.extending.intrinsic` does."""
    return IntrinsicSource(function)


def for_kernel(values: Array) -> Array:
    """The array, copied unless it is contiguous, so that one compiled kernel serves all calls."""
    return values if values.flags.c_contiguous else values.copy()


def fetch_code(function: Kernel, kinds: tuple[Kind, ...]) -> bytes:
    """The machine code of a kernel's Python function for some kinds of arguments."""
    from xr_wenkf.kernels.compiling import cache, linking

    def compile_anew() -> bytes:
        progress.say_compiling()
        from xr_wenkf.kernels.compiling.translation import translate

        return translate(function, kinds)

    name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
    key = f"{function.__module__} {kinds} {ARRAY_FIELDS} {linking.describe_target()}"
    return cache.fetch(name, key, compile_anew)


def _load(function: Kernel, kinds: tuple[Kind, ...]) -> Callable[[int], int]:
    from xr_wenkf.kernels.compiling.linking import link

    return link(fetch_code(function, kinds))


def _renew_lock() -> None:
    global _loading
    _loading = threading.Lock()


if hasattr(os, "register_at_fork"):  # the thread that holds the lock would not be in the child
    os.register_at_fork(after_in_child=_renew_lock)
