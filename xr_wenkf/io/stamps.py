"""Tell whether a file or a Zarr store is still the one that was opened, on any host."""

import os
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from xr_wenkf.io.formats import is_zarr


class Stamp(NamedTuple):
    """A hash of the sizes and the modification times of a file, or of the files in a Zarr store.

    Inode numbers are left out, since not every shared file system shows the same on all hosts.
    """

    path: Path
    outer: int | None  # of the file, or of the entries at the top of a store; None if absent
    inner: int | None  # of all files in a store

    @classmethod
    def of(cls, path: Path) -> "Stamp":
        """Stamp a path as it is now."""
        return cls(path.absolute(), _hash_outer(path), _hash_inner(path))

    def check(self, *, every_chunk: bool = True) -> None:
        """Raise an error if the path has changed. A store's chunks may take long to visit."""
        outer = _hash_outer(self.path)
        if outer is None:
            raise FileNotFoundError(
                f"{self.path} has gone since it was opened, or a worker cannot see it."
            )
        if outer != self.outer or (every_chunk and _hash_inner(self.path) != self.inner):
            raise RuntimeError(
                f"{self.path} has changed since it was opened, if only in its permissions or "
                "links, or is another file on a worker's disk. Open it again once it is complete, "
                "on a file system that all workers share."
            )


def _hash_outer(path: Path) -> int | None:
    return _hash_status(path.iterdir() if path.is_dir() else [path])


def _hash_inner(path: Path) -> int | None:
    return _hash_status(path.rglob("*")) if is_zarr(path) else None


def _hash_status(paths: Iterable[Path]) -> int | None:
    try:
        statuses = list(map(os.stat, sorted(paths)))
    except FileNotFoundError:
        return None
    numbers = [(status.st_size, status.st_mtime_ns, status.st_ctime_ns) for status in statuses]
    return zlib.crc32(repr(numbers).encode())
