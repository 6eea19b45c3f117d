"""Find where each variable of an ensemble goes in the copies of its members' files."""

import contextlib
from collections.abc import Hashable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import xarray as xr

from xr_wenkf.containers import IS_INCREMENT
from xr_wenkf.io.formats import is_mitgcm, is_netcdf
from xr_wenkf.io.members.combining import AS_READ, name_data
from xr_wenkf.io.members.describing import choose_description
from xr_wenkf.io.members.grouping import Tiles
from xr_wenkf.io.members.halos import find_halos, find_modes
from xr_wenkf.io.members.joining import TILE, FileGroup, plan_groups, view_file_group
from xr_wenkf.io.members.opening import list_originals
from xr_wenkf.io.members.patching import Slot
from xr_wenkf.io.members.sources import Source
from xr_wenkf.io.members.views import View
from xr_wenkf.metadata.coordinates import same_positions
from xr_wenkf.metadata.units import is_stated
from xr_wenkf.models.description import Description, look_up
from xr_wenkf.models.library import ATTRIBUTE, description_of
from xr_wenkf.warning import warn

ByName = dict[Hashable, list[Slot]]  # for each variable, a Slot for each member


class Destinations(NamedTuple):
    """Where the variables of an ensemble are written."""

    # For each group of each tile's file: that tile of the ensemble, and the slots of its variables.
    slots: list[tuple[xr.Dataset, ByName]]
    paths: list[Path]  # of the copies that hold variables
    histories: set[str]  # of the originals


def find_slots(
    dataset: xr.Dataset, member: Hashable, copies: Mapping[Path, Path], increments: bool
) -> Destinations:
    """Where each variable that may have changed goes. `copies` gives the copy of each original."""
    names = [
        name
        for name, variable in dataset.data_vars.variables.items()
        if variable.dtype.kind == "f"
        and (IS_INCREMENT in variable.encoding if increments else _may_differ(variable, member))
    ]
    by_group_and_tile: dict[tuple[int, int], tuple[xr.Dataset, ByName]] = {}
    paths = []
    histories = {""}
    file_groups: list[FileGroup] = []
    given = description_of(dataset) if ATTRIBUTE in dataset.attrs else None
    for files in list_originals(dataset):
        with contextlib.ExitStack() as opened:
            sources = [[_reopen(file, files[0][0], opened) for file in tiles] for tiles in files]
            if not file_groups:
                model = choose_description(sources, given)
                file_groups = plan_groups(sources, model)
            for source in (source for tiles in sources for source in tiles if source.groups()):
                paths.append(copies[source.path])
                histories.add(str(source.attrs.get("history", "")).rstrip("\n"))
            for number, file_group in enumerate(file_groups):
                tiles: Tiles = sources[file_group.kind]
                for tile, source in enumerate(tiles):
                    if (number, tile) not in by_group_and_tile:
                        is_tiled = len(tiles) > 1 and dataset.sizes.get(TILE) == len(tiles)
                        part = dataset.isel({TILE: tile} if is_tiled else {})
                        by_group_and_tile[number, tile] = part, {}
                    part, by_name = by_group_and_tile[number, tile]
                    view = view_file_group(sources, file_group, model, tile)
                    compared: set[Hashable] = set()
                    for name, slot in _make_slots(view, names, source.path, copies, model).items():
                        _check_fit(part, view.dataset, name, member, source.path, compared)
                        by_name.setdefault(name, []).append(slot.cleared() if increments else slot)
    placed = {name for _, by_name in by_group_and_tile.values() for name in by_name}
    absent = [
        name for name in names if name not in placed and member in dataset.variables[name].dims
    ]
    if absent:
        warn(f"The members' files have no {absent}, so it is not written.")
    return Destinations(list(by_group_and_tile.values()), paths, histories)


def _may_differ(variable: xr.Variable, member: Hashable) -> bool:
    is_as_read = AS_READ in variable.encoding and variable.encoding[AS_READ] == name_data(variable)
    return member in variable.dims and not is_as_read


def _reopen(file: Path, first: Path, opened: contextlib.ExitStack) -> Source:
    is_read = is_netcdf(file) or (file == first and is_mitgcm(file))
    source = Source(file, companion=file.is_file() and not is_read)
    opened.callback(source.close)
    return source


def _make_slots(
    view: View, names: list[Hashable], file: Path, copies: Mapping[Path, Path], model: Description
) -> dict[Hashable, Slot]:
    modes = find_modes(view.stored, model)
    slots = {}
    for name in filter(view.places.__contains__, names):
        place = view.places[name]
        slot = Slot.of(view.dataset.variables[name], place, file, copies[file])
        stored = view.stored.variables[place.path.rpartition("/")[2]]
        halos = find_halos(stored, place.window, model, modes)
        slots[name] = replace(slot, halos=tuple(halos))
    return slots


def _check_fit(
    dataset: xr.Dataset,
    original: xr.Dataset,
    name: Hashable,
    member: Hashable,
    file: Path,
    compared: set[Hashable],
) -> None:
    """Refuse a variable that no longer fits its file. Add its coordinates to those `compared`."""
    variable, stored = dataset.variables[name], original.variables[name]
    have = {dim: size for dim, size in variable.sizes.items() if dim != member}
    want = {
        dim: size
        for dim, size in stored.sizes.items()
        if dim != member and (size > 1 or dim in have)
    }
    coords = {
        key: coord for key, coord in original[name].coords.variables.items() if key not in compared
    }
    compared.update(coords)
    moved = have == want and any(
        not same_positions(original[key].values, dataset[key].transpose(*coord.dims).values)
        for key, coord in coords.items()
        if coord.ndim and key in dataset.coords and dict(dataset[key].sizes) == dict(coord.sizes)
    )
    if have != want or moved:
        raise ValueError(
            f"{name!r} with {have} is no longer on the grid that it has in {file}, {want}. "
            "Members cannot be written back after a selection or a reordering."
        )
    units = stored.attrs.get("units")
    is_described = variable.attrs.get("units") == look_up(name, description_of(dataset).units)
    if variable.attrs.get("units", units) != units and (is_stated(units) or not is_described):
        raise ValueError(f"{name!r} is no longer in the units that it has in {file}.")
