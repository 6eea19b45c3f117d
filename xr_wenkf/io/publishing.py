"""Rename complete outputs to their final names, so that no reader mixes old and new members.

Several renames cannot be atomic. So a hidden marker file stands beside each output from before the
first rename until after the last, and SIGINT and SIGTERM are deferred meanwhile.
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
            _marker_of(final).write_text(run_name)
        for draft, final in zip(drafts, finals, strict=True):
            if final.is_dir():
                final.rename(draft.with_suffix(".old"))
            draft.replace(final)
        for final in finals:
            _marker_of(final).unlink()


def was_interrupted(finals: Sequence[Path], run_name: str) -> bool:
    """Whether a run of this name was killed while it renamed these files."""
    markers = map(_marker_of, finals)
    return any(marker.exists() and marker.read_text() in (run_name, "") for marker in markers)


def check_published(path: Path) -> None:
    """Refuse a file of a run that has not renamed all of its outputs."""
    for marker in map(_marker_of, {path.absolute(), path.resolve()}):
        if marker.exists():
            raise ValueError(
                f"{path} is from a run that was killed before all its outputs were in place, so "
                "members may be old or absent. Run that command again. If you have replaced the "
                f"files yourself, delete {marker.with_name('.*.incomplete')}."
            )


def _marker_of(final: Path) -> Path:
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
