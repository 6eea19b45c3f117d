"""Find where the values lie in classic NetCDF files: those of CDF-1, CDF-2 and CDF-5.

The NetCDF library moves them 8 kB at a time, reads the values of a truncated file as zeros, and
moves all of them when the header grows. It still reads and changes every header.
"""

import math
import os
import shutil
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from xr_wenkf.io.contiguous import Stored

_TYPES = dict(enumerate(("i1", "S1", "i2", "i4", "f4", "f8", "u1", "u2", "u4", "i8", "u8"), 1))
_PAGE = 4096


class Header(NamedTuple):
    """What the header of a classic file says of its layout."""

    contents: bytes
    variables: dict[str, Stored]
    starts: dict[int, int]  # the start of each variable, by the place in the header that holds it
    width: int  # of such a start, in bytes
    needed_bytes: int  # for all of the values


class _Reader:
    def __init__(self, file: BinaryIO, version: int) -> None:
        self.file, self._version = file, version

    def integer(self, wide: bool = False) -> int:
        return struct.unpack(">q" if wide else ">i", self.file.read(8 if wide else 4))[0]

    def count(self) -> int:
        return self.integer(self._version == 5)

    def entries(self) -> range:
        self.integer()
        return range(self.count())

    def skip(self, size: int) -> None:
        self.file.seek(size + -size % 4, 1)

    def name(self) -> str:
        if not 0 <= (size := self.count()) <= _PAGE:
            raise IndexError(size)
        return self.file.read(size + -size % 4)[:size].decode(errors="replace")

    def skip_attributes(self) -> None:
        for _ in self.entries():
            self.skip(self.count())
            self.skip(np.dtype(_TYPES[self.integer()]).itemsize * self.count())


_headers: dict[Path, Header] = {}
_MOST_HEADERS = 1024


def read_header(path: Path) -> Header | None:
    """The layout of a classic file, or None of any other. A damaged one is a ValueError."""
    if not path.is_file():
        return None
    with path.open("rb") as file:
        known = _headers.get(path)
        if known and file.read(len(known.contents)) == known.contents:
            return known
        file.seek(0)
        if (magic := file.read(4))[:3] != b"CDF":
            return None
        try:
            header = _parse(_Reader(file, magic[3]), 8 if magic[3] > 1 else 4, path)
        except (struct.error, KeyError, IndexError):
            raise ValueError(f"Cannot read {path}: it is truncated.") from None
    if len(_headers) >= _MOST_HEADERS:
        _headers.clear()
    _headers[path] = header
    return header


def _parse(reader: _Reader, width: int, path: Path) -> Header:
    records, lengths = max(reader.count(), 0), []
    for _ in reader.entries():
        reader.name()
        lengths.append(reader.count())
    reader.skip_attributes()
    variables, starts = {}, {}
    for _ in reader.entries():
        name, shape = reader.name(), [lengths[reader.count()] for _ in range(reader.count())]
        reader.skip_attributes()
        dtype = np.dtype(f">{_TYPES[reader.integer()]}")
        reader.count()  # the stated size overflows for a large variable
        place, start = reader.file.tell(), reader.integer(width == 8)
        strides = (dtype.itemsize * math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
        variables[name] = Stored(path, dtype, tuple(shape), tuple(strides), start)
        starts[place] = start
    size = reader.file.tell()
    reader.file.seek(0)
    variables |= dict(_interleave(variables, records))
    needed = max(map(_find_end, variables.values()), default=0)
    return Header(reader.file.read(size), variables, starts, width, needed)


def _interleave(variables: dict[str, Stored], records: int) -> Iterator[tuple[str, Stored]]:
    """The variables along the unlimited dimension, of which each record holds one slab each."""
    slabs = {name: own for name, own in variables.items() if own.shape[:1] == (0,)}
    record = sum(own.strides[0] + -own.strides[0] % 4 * (len(slabs) > 1) for own in slabs.values())
    for name, own in slabs.items():
        shape, strides = (records, *own.shape[1:]), (record, *own.strides[1:])
        yield name, own._replace(shape=shape, strides=strides)


def _find_end(variable: Stored) -> int:
    steps = ((n - 1) * step for n, step in zip(variable.shape, variable.strides, strict=True))
    return variable.start + sum(steps) + variable.dtype.itemsize if all(variable.shape) else 0


def check_complete(path: Path) -> None:
    """Refuse a classic file that ends before its last value."""
    if (header := read_header(path)) and path.stat().st_size < header.needed_bytes:
        raise ValueError(f"Cannot read {path}: it is truncated.")


def copy_with_room(source: Path, copy: Path, room: int) -> None:
    """Copy any file. In a classic one, leave `room` bytes by which the header can grow."""
    header = read_header(source) if room else None
    first = min(header.starts.values(), default=0) if header else 0
    gap = -((first - len(header.contents) - room) // _PAGE) * _PAGE if header and first else 0
    if not header or gap <= 0 or max(header.starts.values()) + gap >= 2 ** (8 * header.width - 1):
        shutil.copyfile(source, copy)
        return
    contents = bytearray(header.contents)
    for place, start in header.starts.items():
        contents[place : place + header.width] = (start + gap).to_bytes(header.width)
    with source.open("rb") as old, copy.open("wb") as new:
        new.write(contents.ljust(first + gap, b"\0"))
        _append(old, first, new)


def _append(old: BinaryIO, start: int, new: BinaryIO) -> None:
    """Append all of `old` from `start` to `new`, within the system's kernel where it can."""
    new.flush()
    try:
        while sent := os.sendfile(new.fileno(), old.fileno(), start, 2**30):
            start += sent
    except (AttributeError, OSError):
        old.seek(start)
        new.seek(0, os.SEEK_END)
        shutil.copyfileobj(old, new)
