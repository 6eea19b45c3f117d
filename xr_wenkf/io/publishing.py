"""Rename complete files to their final names, such that no reader takes a mixture for an ensemble.

Several renames cannot be one step. So each final name has a hidden mark from before the first
rename until after the last, and the signals that can wait do so.
"""

import contextlib
import signal
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path


def publish(drafts: Sequence[Path], finals: Sequence[Path], run_name: str) -> None:
    """Rename each draft. A store that it replaces is moved beside it."""
    with _defer_signals():
        for final in finals:
            _mark_of(final).write_text(run_name)
        for draft, final in zip(drafts, finals, strict=True):
            if final.is_dir():
                final.rename(draft.with_suffix(".old"))
            draft.replace(final)
        for final in finals:
            _mark_of(final).unlink()


def was_interrupted(finals: Sequence[Path], run_name: str) -> bool:
    """Whether a run of this name was killed while it renamed these files."""
    marks = map(_mark_of, finals)
    return any(mark.exists() and mark.read_text() in (run_name, "") for mark in marks)


def check_published(path: Path) -> None:
    """Refuse a file of a run that has not renamed all of its outputs."""
    for mark in map(_mark_of, {path.absolute(), path.resolve()}):
        if mark.exists():
            raise ValueError(
                f"{path} is from a run that was killed before all its outputs were in place, so "
                "members may be old or absent. Run that command again. If you have replaced the "
                f"files yourself, delete {mark.with_name('.*.incomplete')}."
            )


def _mark_of(final: Path) -> Path:
    return final.parent / f".{final.name}.incomplete"


@contextlib.contextmanager
def _defer_signals() -> Iterator[None]:
    """Act on a signal to stop only after this block. Python lets only the main thread do so."""
    received: list[int] = []
    handlers = {}
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            if signal.getsignal(number) is not None:  # one set outside Python cannot be restored
                handlers[number] = signal.signal(number, lambda number, _: received.append(number))
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if received:
            signal.raise_signal(received[0])
