"""Set up the command's process for a quick start: its imports, its garbage and its allocator."""

import contextlib
import ctypes
import gc
import os
import platform
import sys
from collections.abc import Iterator
from types import ModuleType, SimpleNamespace
from typing import Any

# A page that is new to a process costs more than the arithmetic on it. So glibc is to reuse pages,
# where a dask worker would give back all but the smallest. Workers still return whole chunks.
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_MMAP_MAX = -1, -3, -4
_USUAL = {_M_MMAP_THRESHOLD: 2**25, _M_TRIM_THRESHOLD: 2**27, _M_MMAP_MAX: 2**16}
ALLOCATOR = {"MALLOC_MMAP_THRESHOLD_": 2**22, "MALLOC_TRIM_THRESHOLD_": 2**25}  # of the workers
_OBJECTS_BETWEEN_COLLECTIONS = 200_000  # imports make that many, and none of them is garbage


@contextlib.contextmanager
def tune_process() -> Iterator[None]:
    """Within this block, collect garbage seldom, and let xarray import only what it is given."""
    _set_allocator(_USUAL)
    thresholds = gc.get_threshold()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    try:
        with _without_needless_imports():
            yield
    finally:
        gc.unfreeze()
        gc.set_threshold(*thresholds)
        _set_allocator(_USUAL)


def keep_all_objects() -> None:
    """Hide the objects that imports made from the garbage collector, until `tune_process` ends."""
    gc.freeze()


def keep_all_pages() -> None:
    """Let even the largest arrays reuse the pages of freed ones, where the state is small."""
    _set_allocator({_M_MMAP_MAX: 0, _M_TRIM_THRESHOLD: 2**30})


def _set_allocator(settings: dict[int, int]) -> None:
    if platform.libc_ver()[0] == "glibc" and not set(ALLOCATOR) & set(os.environ):
        for setting in settings.items():
            ctypes.CDLL(None).mallopt(*setting)


@contextlib.contextmanager
def _without_needless_imports() -> Iterator[None]:
    """Stop xarray from importing dask and pint just to see that an array is none of theirs.

    That takes as long as importing xarray does. No array can be theirs before they are imported.
    """
    from xarray.namedarray import pycompat, utils

    def library(original: Any, name: str) -> Any:
        is_absent = name in ("dask", "pint") and name not in sys.modules
        return SimpleNamespace(type=()) if is_absent else original(name)

    def is_dask(original: Any, value: object) -> bool:
        return "dask" in sys.modules and original(value)

    with (
        _wrap(pycompat, "_get_cached_duck_array_module", library),
        _wrap(utils, "is_dask_collection", is_dask),
    ):
        yield


@contextlib.contextmanager
def _wrap(module: ModuleType, name: str, wrapper: Any) -> Iterator[None]:
    """Pass the calls of a module's function through `wrapper`, if this version has it."""
    if (original := getattr(module, name, None)) is None:
        yield
        return
    setattr(module, name, lambda argument: wrapper(original, argument))
    try:
        yield
    finally:
        setattr(module, name, original)
