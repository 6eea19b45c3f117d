"""Detect a truncated classic NetCDF file, whose missing values the library would read as zeros."""

import math
import struct
from pathlib import Path
from typing import BinaryIO

_SIZES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), 1))  # of each type


class _Header:
    def __init__(self, file: BinaryIO, version: int) -> None:
        self._file, self._version = file, version

    def integer(self, wide: bool = False) -> int:
        return struct.unpack(">q" if wide else ">i", self._file.read(8 if wide else 4))[0]

    def count(self) -> int:
        return self.integer(self._version == 5)

    def entries(self) -> range:
        self.integer()
        return range(self.count())

    def skip(self, size: int) -> None:
        self._file.seek(size + -size % 4, 1)

    def skip_attributes(self) -> None:
        for _ in self.entries():
            self.skip(self.count())
            self.skip(_SIZES[self.integer()] * self.count())


def is_complete(path: Path) -> bool:
    """False for a file in format CDF-1, CDF-2 or CDF-5 that ends before its last value."""
    with path.open("rb") as file:
        magic = file.read(4)
        if magic[:3] != b"CDF":
            return True
        try:
            return path.stat().st_size >= _needed_bytes(_Header(file, magic[3]), magic[3] > 1)
        except (struct.error, KeyError, IndexError):
            return False


def _needed_bytes(header: _Header, wide_offsets: bool) -> int:
    records, lengths = header.count(), []
    for _ in header.entries():
        header.skip(header.count())
        lengths.append(header.count())
    header.skip_attributes()
    ends, slabs = [0], []
    for _ in header.entries():
        header.skip(header.count())
        shape = [lengths[header.count()] for _ in range(header.count())]
        header.skip_attributes()
        size = _SIZES[header.integer()] * math.prod(filter(None, shape))
        header.count()  # the stated size overflows for a large variable
        start = header.integer(wide_offsets)
        if shape[:1] == [0]:
            slabs.append((start, size))
        else:
            ends.append(start + size)
    record = sum(size + -size % 4 * (len(slabs) > 1) for _, size in slabs)
    ends += [start + (records - 1) * record + size for start, size in slabs if records > 0]
    return max(ends)
