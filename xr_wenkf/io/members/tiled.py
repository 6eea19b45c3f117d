"""States that are stored as one file for each tile of a cube, as FV3 writes them."""

import re
import uuid
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import xarray as xr

from xr_wenkf.io.files import close_all, open_file

TILE = "tile"
_PLANES_IN_A_CHUNK = 4
_NUMBER = re.compile(r"(?<=tile)(?<![a-z]tile)_?(\d+)", re.IGNORECASE)


def group_tiles(files: Sequence[Path]) -> list[list[Path]]:
    """The files of each state: one, or those whose names differ only in the number of a tile."""
    numbers = [_NUMBER.search(file.name) for file in files]
    if not all(numbers) or len({match[1] for match in numbers if match}) < 2:
        return [[file] for file in files]
    states: dict[Path, dict[int, Path]] = {}
    for file, match in zip(files, filter(None, numbers), strict=True):
        states.setdefault(file.with_name(_NUMBER.sub("N", file.name)), {})[int(match[1])] = file
    every = {number for tiles in states.values() for number in tiles}
    for pattern, tiles in states.items():
        if absent := every - set(tiles):
            raise ValueError(f"{pattern} lacks tile {min(absent)}, which other members have.")
    return [[tiles[number] for number in sorted(tiles)] for tiles in states.values()]


def open_state(files: Sequence[Path]) -> xr.Dataset:
    """Open one state: a single file, or its cube tiles joined along the dimension "tile"."""
    tiles = [open_file(file.resolve()) for file in files]
    if len(tiles) == 1:
        return tiles[0]
    first, variables = tiles[0], {}
    for file, tile in zip(files, tiles, strict=True):
        if dict(tile.sizes) != dict(first.sizes) or set(tile.variables) != set(first.variables):
            raise ValueError(f"{file} differs from {files[0]} in its sizes or its variables.")
    for name, variable in first.variables.items():
        if variable.ndim > 1 and variable.dtype.kind in "biuf":
            joined = xr.Variable.concat([_by_planes(tile.variables[name]) for tile in tiles], TILE)
            joined.encoding = variable.encoding
            variables[name] = joined.transpose(*variable.dims[:-2], TILE, ...)
    state = first.assign(variables)
    state.set_close(partial(close_all, tiles))
    return state


def _by_planes(variable: xr.Variable) -> xr.Variable:
    chunks = dict.fromkeys(variable.dims[:-2], _PLANES_IN_A_CHUNK)
    return variable.to_base_variable().chunk(chunks, name=f"tile-{uuid.uuid4().hex}")
