"""Detect a truncated classic NetCDF file, whose lost values the library would read as zeros."""

import math
import os
from pathlib import Path
from typing import BinaryIO

_ITEM_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}  # by type code


def check_complete(path: Path) -> None:
    """Refuse a file of the formats CDF-1, CDF-2 or CDF-5 that ends before its last value."""
    with path.open("rb") as file:
        magic = file.read(4)
        if magic not in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
            return
        try:
            is_complete = _find_end(_Header(file, version=magic[3])) <= path.stat().st_size
        except (EOFError, LookupError):
            is_complete = False
    if not is_complete:
        raise ValueError(f"Cannot read {path}: it is truncated.")


class _Header:
    """Steps through the fields of a header, as the format's specification lists them."""

    def __init__(self, file: BinaryIO, version: int) -> None:
        self._file, self._version = file, version

    def _read_integer(self, size: int) -> int:
        if len(field := self._file.read(size)) < size:
            raise EOFError
        return int.from_bytes(field)

    def read_count(self) -> int:
        return self._read_integer(8 if self._version == 5 else 4)

    def read_offset(self) -> int:
        return self._read_integer(4 if self._version == 1 else 8)

    def read_item_bytes(self) -> int:
        return _ITEM_BYTES[self._read_integer(4)]

    def read_list(self) -> range:
        self._read_integer(4)  # the tag that says what is listed
        return range(self.read_count())

    def skip_values(self, item_bytes: int = 1) -> None:
        self._file.seek(_pad(item_bytes * self.read_count()), os.SEEK_CUR)

    def skip_attributes(self) -> None:
        for _ in self.read_list():
            self.skip_values()
            self.skip_values(self.read_item_bytes())


def _pad(size: int) -> int:
    return size + -size % 4


def _find_end(header: _Header) -> int:
    """The offset just past the last value."""
    records = header.read_count()
    lengths = []
    for _ in header.read_list():
        header.skip_values()
        lengths.append(header.read_count())
    header.skip_attributes()
    ends = [0]
    first_record_ends, slab_sizes = [], []
    for _ in header.read_list():
        header.skip_values()
        shape = [lengths[header.read_count()] for _ in range(header.read_count())]
        header.skip_attributes()
        size = header.read_item_bytes() * math.prod(filter(None, shape))
        header.read_count()  # the stated size, which overflows for a large variable
        end = header.read_offset() + size
        if 0 in shape:  # the length of the unlimited dimension
            first_record_ends.append(end)
            slab_sizes.append(size)
        else:
            ends.append(end)
    if records and slab_sizes:
        record_size = slab_sizes[0] if len(slab_sizes) == 1 else sum(map(_pad, slab_sizes))
        ends.append(max(first_record_ends) + (records - 1) * record_size)
    return max(ends)
