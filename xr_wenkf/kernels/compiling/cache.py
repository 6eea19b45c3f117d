"""Keep machine code on disk, where later runs and all workers of a cluster find it."""

import contextlib
import hashlib
import os
import tempfile
import uuid
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path

_KERNELS = Path(__file__).parent.parent
_SUM_BYTES = 16


def fetch(name: str, key: str, make: Callable[[], bytes]) -> bytes:
    """The code of a kernel from the cache, or else from `make`, which one process calls for all.

    `key` holds all that the code depends on, beside the source of the kernels.
    """
    file = Path(_name_version(), f"{name}-{_hash(key.encode()).hex()}.bin")
    for folder in _list_folders():
        if code := _read(folder / file):
            return code
    for folder in _list_folders():
        with contextlib.ExitStack() as stack:
            try:
                (folder / file).parent.mkdir(parents=True, exist_ok=True)
                stack.enter_context(_take_turn((folder / file).with_suffix(".lock")))
            except OSError:
                continue
            if not (code := _read(folder / file)):
                _write(folder / file, code := make())
            return code
    return make()


def is_empty() -> bool:
    """Whether no kernel of this version has been kept yet, though one could be."""
    folders = list(_list_folders())
    for folder in folders:
        with contextlib.suppress(OSError):
            if any((folder / _name_version()).glob("*.bin")):
                return False
    return any(map(_may_write, folders))


def _list_folders() -> Iterator[Path]:
    """The places for the cache, in order. All are read, and the first writable one is written."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen)
    else:
        yield _KERNELS / "__pycache__"
    with contextlib.suppress(RuntimeError):  # there may be no home
        if not chosen or not _may_write(Path(chosen)):
            yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    if not chosen and (private := _private_folder()):
        yield private


def _may_write(folder: Path) -> bool:
    existing = next(filter(os.path.exists, (folder, *folder.absolute().parents)))
    return existing.is_dir() and os.access(existing, os.W_OK)


def _private_folder() -> Path | None:
    """A temporary folder that no other user can write to, since the code in it will be run."""
    if not hasattr(os, "getuid"):
        return None
    try:
        (folder := Path(tempfile.gettempdir(), f"xr-wenkf-{os.getuid()}")).mkdir(0o700, False, True)
        status = folder.lstat()
    except OSError:
        return None
    return folder if status.st_uid == os.getuid() and not status.st_mode & 0o077 else None


@contextlib.contextmanager
def _take_turn(path: Path) -> Iterator[None]:
    """Wait for other processes that hold this lock. Without locks, each compiles for itself."""
    with path.open("a") as file:
        with contextlib.suppress(ImportError, OSError):
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX)
        try:
            yield
        finally:
            with contextlib.suppress(OSError):
                path.unlink()


def _read(path: Path) -> bytes | None:
    """The contents of a cached file, or None if it is absent or damaged."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    return stored[_SUM_BYTES:] if stored[:_SUM_BYTES] == _hash(stored[_SUM_BYTES:]) else None


def _write(path: Path, code: bytes) -> None:
    draft = path.with_suffix(f".{uuid.uuid4().hex}")
    try:
        draft.write_bytes(_hash(code) + code)
        draft.replace(path)
    except OSError:  # a full disk costs only the time to compile again
        draft.unlink(missing_ok=True)


def _hash(contents: bytes) -> bytes:
    return hashlib.sha256(contents).digest()[:_SUM_BYTES]


@cache
def _name_version() -> str:
    """A folder's name with a hash of all kernels' source, since each may call the others."""
    source = b"".join(path.read_bytes() for path in sorted(_KERNELS.rglob("*.py")))
    return f"xr-wenkf-{_hash(source).hex()[:16]}"
