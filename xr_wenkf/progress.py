"""Show the stage of a long analysis on standard error.

A terminal or a notebook gets tqdm's bar, and a log one line for each stage. The environment
variable XR_WENKF_PROGRESS=0 turns it off.
"""

import contextlib
import os
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm

SWITCH = "XR_WENKF_PROGRESS"
DELAY = 2.0  # seconds: a short analysis shows nothing
_WITH_TOTAL = "xr-wenkf: {desc} {percentage:3.0f}%|{bar}| {elapsed}"
_WITHOUT_TOTAL = "xr-wenkf: {desc}"


class _Display:
    """The current stage. Without a `delay` it shows nothing."""

    def __init__(self, delay: float | None) -> None:
        self.bar: tqdm | None = None
        self._delay = delay
        self._begun = time.monotonic()
        self._logged: set[str] = set()

    def begin(self, name: str, total: float) -> None:
        if self._delay is None:
            return
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # without ipywidgets, a notebook gets the bar as text
            from tqdm.auto import tqdm

        self.close()
        elapsed = time.monotonic() - self._begun
        self.bar = tqdm(
            desc=name,
            total=total or None,
            bar_format=_WITH_TOTAL if total else _WITHOUT_TOTAL,
            delay=max(self._delay - elapsed, 0),
            leave=False,
            disable=None,  # tqdm disables itself if standard error is no terminal
        )
        if self.bar.disable and elapsed >= self._delay and name not in self._logged:
            self._logged.add(name)
            _say(f"{name}, after {elapsed:.0f} s")

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()


_display: ContextVar[_Display | None] = ContextVar("display", default=None)
_has_said_compiling = threading.Lock()  # the first thread takes it, and never frees it


def _is_on() -> bool:
    return os.environ.get(SWITCH) != "0" and sys.stderr is not None


def _say(text: str) -> None:
    print(f"xr-wenkf: {text}", file=sys.stderr, flush=True)


@contextlib.contextmanager
def _use(display: _Display) -> Iterator[None]:
    token = _display.set(display)
    try:
        yield
    finally:
        _display.reset(token)
        display.close()


def show(at_once: bool = False) -> contextlib.AbstractContextManager[None]:
    """Show the stages that this thread goes through, unless a caller shows or hides them."""
    if _display.get() or not _is_on():
        return contextlib.nullcontext()
    return _use(_Display(0 if at_once else DELAY))


def hide() -> contextlib.AbstractContextManager[None]:
    """Show no progress within this block, as for steps that only build a dask graph."""
    return _use(_Display(None))


def stage(name: str, total: float = 0) -> None:
    """Begin the stage `name`, which will have `total` units of work if that is known."""
    if display := _display.get():
        display.begin(name, total)


def advance(amount: float) -> None:
    """Count `amount` units of the current stage as done."""
    if (display := _display.get()) and display.bar is not None:
        display.bar.update(amount)


def is_watched() -> bool:
    """Whether the current stage has a bar, in a terminal or a notebook."""
    display = _display.get()
    return display is not None and display.bar is not None and not display.bar.disable


def say_compiling() -> None:
    """Tell the user, once in a process, that kernels are being compiled."""
    if _has_said_compiling.acquire(blocking=False) and _is_on():
        _say("compiling for this processor; later runs like this one start sooner")
