"""Read and write a variable that lies in its file as a plain array, without the file's library.

That takes neither the library's time nor its lock, and no file needs to stay open.
"""

import math
import mmap
from functools import lru_cache
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from xr_wenkf.kernels.arrays import Array, Shape

Index = Any  # whole numbers and slices
LEAST_BYTES = 2**20  # of a variable in an HDF5 file, for which it pays to import h5py


class Stored(NamedTuple):
    """Where a variable lies in its file."""

    path: Path
    dtype: np.dtype  # in the file's byte order
    shape: Shape
    strides: Shape
    start: int

    def read(self, index: Index) -> Array:
        """The values at `index`, in this machine's byte order."""
        native = self.dtype.newbyteorder("=")
        if not math.prod(self.shape):
            return np.empty(self.shape, native)[index]
        with self.path.open("rb") as file:
            mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        values = np.ndarray(self.shape, self.dtype, mapped, self.start, self.strides)[index]
        return np.array(values, native)

    def write(self, index: tuple[int | slice, ...], values: Array) -> None:
        """Write `values` at an `index` whose slices have no step."""
        index = *index, *[slice(None)] * (len(self.shape) - len(index))
        picks = (range(size)[own] for size, own in zip(self.shape, index, strict=True))
        ranges = [own if isinstance(own, range) else range(own, own + 1) for own in picks]
        start = self.start + sum(own.start * n for own, n in zip(ranges, self.strides, strict=True))
        block = np.asarray(values, self.dtype, order="C")
        block = block.reshape(list(map(len, ranges)))
        with self.path.open("rb+") as file:
            if not self.shape or self.strides[0] == math.prod(self.shape[1:]) * block.itemsize:
                _write_block(file, block, start, self.strides)
                return
            # Other variables lie between the records, and another process may be writing those.
            for number in range(len(block)):
                record = block[number : number + 1]
                _write_block(file, record, start + number * self.strides[0], self.strides)


def _write_block(file: BinaryIO, block: Array, start: int, strides: Shape) -> None:
    """Write an array that lies at `start` with `strides`. What lies between its rows is kept."""
    span = block.itemsize + sum(
        (n - 1) * step for n, step in zip(block.shape, strides, strict=True)
    )
    if not block.size:
        return
    if span > block.nbytes and block.ndim > 2:
        for number, part in enumerate(block):
            _write_block(file, part, start + number * strides[0], strides[1:])
        return
    if span > block.nbytes:
        file.seek(start)
        file.readinto(old := np.empty(span, np.uint8))  # type: ignore[attr-defined]
        np.ndarray(block.shape, block.dtype, old, 0, strides)[...] = block
        block = old
    file.seek(start)
    file.write(block.reshape(-1).view(np.uint8).data)


def stamp(path: Path) -> tuple[int, ...] | None:
    """Numbers that change when a file does. None if it is gone."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns


def find_in_hdf5(path: Path, name: str, shape: Shape, dtype: np.dtype) -> Stored | None:
    """Where a variable of a NetCDF-4 or HDF5 file lies, if it is large and has no chunks."""
    if math.prod(shape) * dtype.itemsize < LEAST_BYTES:
        return None
    found = _list_contiguous(path, stamp(path)).get(name.strip("/"))
    return found if found and (found.shape, found.dtype) == (shape, dtype) else None


@lru_cache(maxsize=4)
def _list_contiguous(path: Path, stamp: object) -> dict[str, Stored]:
    import h5py

    found = {}

    def note(name: str, own: Any) -> None:
        if isinstance(own, h5py.Dataset) and own.ndim > 1 and (start := own.id.get_offset()):
            is_written = own.id.get_storage_size() == own.nbytes and not own.external
            if (
                is_written
                and own.dtype.kind in "iuf"
                and own.id.get_type().get_size() == own.dtype.itemsize
            ):
                strides = (
                    own.dtype.itemsize * math.prod(own.shape[n + 1 :]) for n in range(own.ndim)
                )
                found[name] = Stored(path, own.dtype, own.shape, tuple(strides), start)

    try:
        with h5py.File(path, "r", locking=False) as file:
            file.visititems(note)
    except (
        OSError,
        ValueError,
        RuntimeError,
        KeyError,
        TypeError,
    ):  # the library may still read it
        return {}
    return found
