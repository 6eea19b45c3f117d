"""The horizontal planes in a .data file, or in those of all its tiles, as the .meta files say."""

import glob
import math
import re
from collections.abc import Iterator
from pathlib import Path
from types import EllipsisType
from typing import Any, Literal, NamedTuple

import numpy as np

from xr_wenkf.io.lazy import Index
from xr_wenkf.numerics.arrays import Array

_TILE = re.compile(r"\.\d{3}\.\d{3}(?=\.data(\.partial)?$)")
_STORED_TYPES = {"float32": ">f4", "float64": ">f8"}


class Header(NamedTuple):
    """What a .meta file says of a .data file, but for the part of the domain that it holds."""

    shape: tuple[int, int, int]  # planes, and the rows and columns of the whole domain
    stored_type: str
    fields: tuple[str, ...]
    step: int | None


class Tile(NamedTuple):
    """One .data file, and the part of the domain that it holds."""

    path: Path
    header: Header
    rows: range
    columns: range


def with_ending(path: Path, ending: Literal["data", "meta"]) -> Path:
    """The .data or .meta file of a pair, which may be the drafts of an output."""
    return path.with_name(re.sub(r"(data|meta)(?=(\.partial)?$)", ending, path.name))


def list_tiles(path: Path) -> list[Path]:
    """The .data files of all tiles, from any one of them. A global file stands alone."""
    pattern = _TILE.sub(".[0-9][0-9][0-9].[0-9][0-9][0-9]", glob.escape(path.name))
    if paths := sorted(path.parent.glob(pattern)):
        return paths
    raise FileNotFoundError(f"{path} is absent. MITgcm's .data and .meta files belong together.")


def read_tile(path: Path) -> Tile:
    """Read the .meta file of a .data file, and check the latter's size."""
    try:
        from MITgcmutils import mds
    except ImportError:
        raise ImportError(f"{path} is a binary file of MITgcm. Install xr-wenkf[mitgcm].") from None
    meta_path = with_ending(path, "meta")
    if not meta_path.exists():
        raise FileNotFoundError(
            f"{meta_path} is absent, and MITgcm's {path.name} cannot be read without it. Put it "
            "beside that file."
        )
    try:
        meta: dict[str, Any] = mds.parsemeta(meta_path.read_text().splitlines())
        # Each axis has the domain's size, and the first and the last cell, counted from 1.
        x, y, *z = np.reshape(meta["dimList"], (-1, 3)).tolist()
        planes = meta["nrecords"][0] * math.prod(axis[0] for axis in z)
        header = Header(
            shape=(planes, y[0], x[0]),
            stored_type=_STORED_TYPES[meta["dataprec"][0]],
            fields=tuple(meta.get("fldList", ())),
            step=meta.get("timeStepNumber", [None])[0],
        )
        tile = Tile(path, header, rows=range(y[1] - 1, y[2]), columns=range(x[1] - 1, x[2]))
    except (ValueError, LookupError, TypeError):
        raise ValueError(
            f"Cannot read {meta_path}: it is truncated, or lacks MITgcm's dimList, dataprec or "
            "nrecords. Copy it again from the run."
        ) from None
    if "map2glob" in meta:
        raise ValueError(
            f"{meta_path} has map2glob, so it is a tile of a cubed sphere or an LLC grid. Only "
            "latitude-longitude and Cartesian grids are read from binary files."
        )
    expected = planes * len(tile.rows) * len(tile.columns) * np.dtype(header.stored_type).itemsize
    if (size := path.stat().st_size) != expected:
        raise ValueError(
            f"{path} has {size} bytes, but its .meta file describes {expected}. It is truncated, "
            "or they are of different runs. Copy both again."
        )
    return tile


def read_tiles(path: Path) -> list[Tile]:
    """All tiles that belong with a .data file. They must cover the domain once."""
    tiles = [read_tile(file) for file in list_tiles(path)]
    first = tiles[0]
    covered = np.zeros(first.header.shape[1:], np.int16)
    for tile in tiles:
        if tile.header != first.header:
            raise ValueError(
                f"{tile.path} and {first.path.name} differ in their time step, fields or domain. "
                "Remove the tiles of earlier runs."
            )
        covered[np.ix_(tile.rows, tile.columns)] += 1
    if (covered != 1).any():
        raise ValueError(
            f"{first.path} and the tiles beside it ({len(tiles)} in all) hold "
            f"{np.sum(covered == 1)} of {covered.size} columns exactly once. Put all tiles of one "
            "run in one folder, or run MITgcm with useSingleCpuIO=.TRUE."
        )
    return tiles


class Records:
    """Some planes of all tiles, indexed as one array. A single plane has two dimensions."""

    def __init__(self, tiles: list[Tile], planes: int | slice = slice(None)) -> None:
        header = tiles[0].header
        self._tiles = tiles
        count, rows, columns = header.shape
        self._axes = np.arange(count)[planes], np.arange(rows), np.arange(columns)
        self.shape = (*self._axes[0].shape, rows, columns)
        self.dtype = np.dtype(header.stored_type).newbyteorder("=")
        self.attrs: dict[str, object] = {}

    def __getitem__(self, index: Index | EllipsisType) -> Array:
        chosen = self._choose(index)
        values = np.empty([axis.size for axis in chosen], self.dtype)
        for stored, in_tile, in_values in self._map_tiles(chosen, "r"):
            values[in_values] = stored[in_tile]
        return values.reshape([axis.size for axis in chosen if axis.ndim])

    def __setitem__(self, index: Index | EllipsisType, values: Array) -> None:
        chosen = self._choose(index)
        values = values.reshape([axis.size for axis in chosen])
        for stored, in_tile, in_values in self._map_tiles(chosen, "r+"):
            stored[in_tile] = values[in_values]
            stored.flush()

    def _choose(self, index: Index | EllipsisType) -> list[Array]:
        """The numbers of the planes, rows and columns that an index selects."""
        if isinstance(index, EllipsisType):
            return list(self._axes)
        entries = index if len(self.shape) == 3 else (..., *index)
        return [axis[entry] for axis, entry in zip(self._axes, entries, strict=True)]

    def _map_tiles(
        self, chosen: list[Array], mode: Literal["r", "r+"]
    ) -> Iterator[tuple[np.memmap, tuple[Array, ...], tuple[Array, ...]]]:
        """Each tile with `chosen` cells, and their indices in that tile and among the chosen."""
        planes, rows, columns = map(np.atleast_1d, chosen)
        for tile in self._tiles:
            has_row = np.isin(rows, tile.rows)
            has_column = np.isin(columns, tile.columns)
            if has_row.any() and has_column.any():
                shape = tile.header.shape[0], len(tile.rows), len(tile.columns)
                stored = np.memmap(tile.path, tile.header.stored_type, mode, shape=shape)
                tile_rows = rows[has_row] - tile.rows.start
                tile_columns = columns[has_column] - tile.columns.start
                in_tile = np.ix_(planes, tile_rows, tile_columns)
                yield stored, in_tile, np.ix_(np.arange(planes.size), has_row, has_column)
