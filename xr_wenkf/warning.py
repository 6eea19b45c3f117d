"""Warnings that point to the user's own line, and are given once in a run."""

import contextlib
import inspect
import re
import traceback
import warnings
from collections.abc import Iterator
from contextvars import ContextVar

_CELL_COUNT = re.compile(r"^\d+ cells")  # which differs from chunk to chunk


class Told:
    """The warnings that one run has given. Its tasks take it along to their threads."""

    def __init__(self) -> None:
        self._marks: dict[str, object] = {}

    def is_new(self, message: str) -> bool:
        """Note a message, and say whether it is the first of its kind."""
        mark = object()  # setdefault is atomic, so only one thread gets its own mark back
        return self._marks.setdefault(_CELL_COUNT.sub("", message), mark) is mark


_told: ContextVar[Told | None] = ContextVar("told", default=None)


def get_told() -> Told:
    """The record of the current run, or an empty one outside any."""
    return _told.get() or Told()


@contextlib.contextmanager
def once(told: Told | None = None) -> Iterator[None]:
    """Within this block, `warn` repeats nothing. Python's own record is lost too easily.

    It is cleared whenever a library changes the filters, as xarray and pandas often do.
    """
    token = _told.set(told or get_told())
    try:
        yield
    finally:
        _told.reset(token)


def warn(message: str) -> None:
    """Give a UserWarning, attributed to the code that called into this package."""
    if not get_told().is_new(message):
        return
    frames = traceback.walk_stack(inspect.currentframe())
    modules = [frame.f_globals.get("__name__", "") for frame, _ in frames]
    package_depths = [depth for depth, name in enumerate(modules) if name.startswith("xr_wenkf.")]
    warnings.warn(message, stacklevel=package_depths[-1] + 2)
