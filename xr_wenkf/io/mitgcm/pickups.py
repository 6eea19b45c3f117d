"""MITgcm's binary pickups. The first tile's .data file stands for all files of a member."""

import contextlib
import re
from collections.abc import Sequence
from pathlib import Path

import xarray as xr

from xr_wenkf.io.formats import is_mitgcm
from xr_wenkf.io.lazy import lazy_array
from xr_wenkf.io.mitgcm.records import Records, list_tiles, read_tile, read_tiles, with_ending
from xr_wenkf.warning import warn

_FIRST_PLANE = "EtaN"  # the model writes all fields with levels before it, and none after
_ON_WEST_FACES = re.compile(r"Uvel|GuNm\d|UEulerM")
_ON_SOUTH_FACES = re.compile(r"Vvel|GvNm\d|VEulerM")


class Pickup(contextlib.AbstractContextManager["Pickup"]):
    """The fields of a pickup by name, to read or to write. No file is kept open."""

    def __init__(self, path: Path) -> None:
        tiles = read_tiles(path)
        header = tiles[0].header
        if _FIRST_PLANE not in header.fields[1:]:
            raise ValueError(
                f"{path} has the fields {list(header.fields)}, but MITgcm's main pickup has Uvel, "
                "Theta and EtaN. Name only pickup.*.data: the pickups of packages and other "
                "binary files are not read."
            )
        volumes = header.fields[: header.fields.index(_FIRST_PLANE)]
        surfaces = header.fields[len(volumes) :]
        levels, left_over = divmod(header.shape[0] - len(surfaces), len(volumes))
        if left_over or levels < 1:
            raise ValueError(
                f"{path} has {header.shape[0]} records, which do not make {len(volumes)} fields "
                f"with levels and {len(surfaces)} without. Check fldList in its .meta file."
            )
        self.fields: dict[str, Records] = {}
        for number, name in enumerate(volumes):
            self.fields[name] = Records(tiles, slice(number * levels, (number + 1) * levels))
        for record, name in enumerate(surfaces, len(volumes) * levels):
            self.fields[name] = Records(tiles, record)

    def __getitem__(self, name: str) -> Records:
        return self.fields[name]

    def __exit__(self, *problem: object) -> None:
        self.close()

    def close(self) -> None:
        """Do nothing, as each write has reached its file."""


def open_pickup(path: Path) -> xr.Dataset:
    """Open a pickup lazily. It has no positions."""
    variables = {}
    for name, field in Pickup(path).fields.items():
        x = "Xu" if _ON_WEST_FACES.fullmatch(name) else "X"
        y = "Yv" if _ON_SOUTH_FACES.fullmatch(name) else "Y"
        dims = ("Z", y, x) if len(field.shape) == 3 else (y, x)
        variables[name] = xr.Variable(dims, lazy_array(field.__getitem__, field.shape, field.dtype))
    return xr.Dataset(variables)


def list_companions(path: Path) -> list[Path]:
    """The other files of a pickup: its further tiles, and all .meta files."""
    tiles = list_tiles(path)
    return tiles[1:] + [with_ending(tile, "meta") for tile in tiles]


def one_path_per_pickup(paths: Sequence[Path]) -> list[Path]:
    """Replace the files of each pickup by the one that stands for them. Other paths stay."""
    chosen = []
    seen: set[Path] = set()
    for path in paths:
        if not is_mitgcm(path):
            chosen.append(path)
        elif path not in seen:
            first = list_tiles(with_ending(path, "data"))[0]
            chosen.append(first)
            seen.update([first, *list_companions(first)])
    _check_one_time(list(filter(is_mitgcm, chosen)))
    return chosen


def _check_one_time(pickups: Sequence[Path]) -> None:
    """Guard against a pattern that also fits the earlier pickups in each member's folder."""
    by_folder = {pickup.parent: pickup for pickup in pickups}
    for pickup in pickups:
        if len(by_folder) > 1 and by_folder[pickup.parent] != pickup:
            raise ValueError(
                f"{pickup} and {by_folder[pickup.parent].name} are two pickups in one member's "
                "folder. Name the main one of one time step, as in mem*/pickup.0000000072*.data."
            )
    steps = {read_tile(pickup).header.step for pickup in pickups}
    if len(steps) > 1:
        warn(
            f"{pickups[0]} and the other pickups are of {len(steps)} different time steps. If they "
            "are meant to be of one time, check timeStepNumber in their .meta files."
        )
