"""Show the stage of a long analysis on standard error.

A terminal or a notebook gets a bar, and anything else one plain line for each stage. The
environment variable XR_WENKF_PROGRESS=0 turns it off.
"""

import contextlib
import os
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache
from typing import Any

SWITCH = "XR_WENKF_PROGRESS"
_DELAY, _INTERVAL = 2.0, 0.25  # seconds: a short analysis shows nothing
_WITH_TOTAL = "xr-wenkf: {desc} {percentage:3.0f}%|{bar}| {elapsed}"
_WITHOUT = "xr-wenkf: {desc}, {elapsed}"


@dataclass
class Stage:
    """A step of the work, and how much of it is done. A total of zero is not known."""

    name: str
    total: float = 0
    done: float = 0


class _Display(threading.Thread):
    """A thread that draws the progress, so that the clock runs while the work only counts."""

    def __init__(self, delay: float) -> None:
        super().__init__(name="xr_wenkf-progress", daemon=True)
        self.stage: Stage | None = None
        self.source: Callable[[], Stage | None] | None = None
        self.ended, self._delay, self._begun = threading.Event(), delay, time.monotonic()
        self._said: set[str] = set()
        self._bar: Any = None

    def run(self) -> None:
        wait = self._delay
        while not self.ended.wait(wait):
            with contextlib.suppress(OSError):  # a closed stream or cluster is no fault of the work
                self.draw(self.source() if self.source else self.stage)
            wait = _INTERVAL

    def finish(self, is_done: bool) -> None:
        self.ended.set()
        self.join()
        if self._bar is not None:
            self._bar.close()
        elif is_done and (self._said or not self._delay) and not _is_watched():
            self._say("100% done")

    def _say(self, text: str) -> None:
        _say(f"{text}, after {time.monotonic() - self._begun:.0f} s")

    def draw(self, stage: Stage | None) -> None:
        if stage is None:
            return
        if _is_watched():
            bar = self._bar = _new_bar() if self._bar is None else self._bar
            bar.total, bar.n = stage.total or 1, min(stage.done, stage.total)
            bar.bar_format = _WITH_TOTAL if stage.total else _WITHOUT
            bar.set_description_str(stage.name)
        elif stage.name not in self._said:
            self._said.add(stage.name)
            self._say(stage.name)


_display: ContextVar[_Display | None] = ContextVar("display", default=None)


def _is_on() -> bool:
    return os.environ.get(SWITCH) != "0" and sys.stderr is not None


def _is_watched() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or sys.stderr.isatty()


def _new_bar() -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # without ipywidgets, a notebook gets the bar as text
        from tqdm.auto import tqdm

    return tqdm(total=1, leave=False, dynamic_ncols=True, bar_format="{desc}", disable=False)


def _say(text: str) -> None:
    print(f"xr-wenkf: {text}", file=sys.stderr, flush=True)


@contextlib.contextmanager
def show(at_once: bool = False) -> Iterator[None]:
    """Show the stages that this thread goes through, unless a caller does so already."""
    if _display.get() or not _is_on():
        yield
        return
    token = _display.set(display := _Display(0 if at_once else _DELAY))
    display.start()
    is_done = False
    try:
        yield
        is_done = True
    finally:
        _display.reset(token)
        display.finish(is_done)


def stage(name: str, total: float = 0) -> None:
    """Begin the stage `name`, which will have `total` units of work if that is known."""
    if display := _display.get():
        display.stage = Stage(name, total)


def advance(amount: float) -> None:
    """Count `amount` units of the current stage as done."""
    if (display := _display.get()) and display.stage:
        display.stage.done += amount


@contextlib.contextmanager
def follow(source: Callable[[], Stage | None]) -> Iterator[None]:
    """Poll `source` for the stage, while dask's threads or workers do the work."""
    display = _display.get() or _Display(0)
    display.source = source
    try:
        yield
    finally:
        display.source = display.stage = None


@contextlib.contextmanager
def hide() -> Iterator[None]:
    """Show no progress within this block, as for steps that only build a dask graph."""
    token = _display.set(_Display(0))
    try:
        yield
    finally:
        _display.reset(token)


@cache
def say_compiling() -> None:
    """Tell the user, once in a process, that kernels are being compiled."""
    if _is_on():
        _say("compiling for this processor; later runs like this one start at once")
