"""Open an ensemble from one file, or from the files of each member."""

import contextlib
import json
import os
from collections.abc import Hashable, Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from xr_wenkf.grids.copies import COPIES, record_copies
from xr_wenkf.grids.ensemble import MOST_MEMBERS, Ensemble
from xr_wenkf.io.files import Paths, expand_paths
from xr_wenkf.io.formats import is_zarr
from xr_wenkf.io.members.combining import FILE_COORDINATE, combine
from xr_wenkf.io.members.describing import (
    Model,
    add_described,
    check_description,
    choose_description,
    read_description,
)
from xr_wenkf.io.members.grouping import Tiles, group_members, open_folder, open_sources
from xr_wenkf.io.members.halos import WRAP, find_modes
from xr_wenkf.io.members.joining import TILE, FileGroup, join_member, plan_groups, view_file_group
from xr_wenkf.io.members.static import with_positions
from xr_wenkf.io.netcdf import CACHED, cached_bytes
from xr_wenkf.io.stamps import Stamp
from xr_wenkf.metadata.labels import add_labels, read_labels, with_labels
from xr_wenkf.models.description import Description
from xr_wenkf.models.library import (
    ATTRIBUTE,
    as_attribute,
    description_of,
    from_attribute,
)

# A coordinate: each member's files as JSON, if they are of several kinds.
ALL_FILES = "member_files"
FILE_COORDINATES = FILE_COORDINATE, ALL_FILES
# Keys in the encoding of an ensemble:
SOURCES = "wenkf_sources"  # the Stamp of each file that it was read from, by its path
FIRST_MEMBER = "wenkf_first_member"  # the files of its first member, as JSON
GROUPS = "wenkf_groups"  # the groups that were read
MemberFiles = list[list[Path]]  # for each kind of file, its tiles


def open_ensemble(
    paths: Paths, *, grid: str | os.PathLike[str] | None = None, model: Model = None
) -> xr.Dataset:
    """Open an ensemble lazily, from NetCDF or HDF5 files, Zarr, GRIB or MITgcm's pickups.

    Parameters
    ----------
    paths : path, glob pattern, or a list of these
        One file with all members, one file for each, or a folder for each. The files of a pattern
        are taken in natural order, with mem2 before mem10. A member may have several files: ones
        that hold different variables, and ones that differ only in a number after "tile".
    grid : path, optional
        A file with the coordinates, masks or terrain that the members lack, or a pattern for its
        tiles. For MITgcm's binary pickups, also a run's folder; by default the first member's.
    model : str or path, optional
        The name of a shipped model description, such as "wrf"; the path of your own, in TOML; or
        "none". By default the description is recognized from the files.

    Returns
    -------
    Dataset
        From several files, fields that are the same in all have no member dimension, so no
        analysis changes them. The coordinate ``member_file`` is what `write_members` copies.

    Raises
    ------
    ValueError
        If a file cannot be read, or differs from the first in its variables, units or grid; or if
        the description has a mistake.

    Examples
    --------
    >>> import xr_wenkf as wk
    >>> wk.open_ensemble("sample_data/forecast/*.nc").sizes["member"]
    12
    """
    return open_members(paths, grid, model)


def open_members(
    paths: Paths, grid: str | os.PathLike[str] | None, model: Model, eager_bytes: int = 0
) -> xr.Dataset:
    """`open_ensemble`, but an ensemble under `eager_bytes` is read at once, without dask."""
    files = _list_files(paths)
    given = read_description(model)
    with contextlib.ExitStack() as opened:
        sources = [
            opened.enter_context(contextlib.closing(source)) for source in open_sources(files)
        ]
        by_folder = any(file.is_dir() and not is_zarr(file) for file in files)
        members = group_members(sources, by_folder)
        ensemble = _read_members(members, given, eager_bytes)
        ensemble = with_positions(ensemble, members[0][0][0].path, grid)
        check_description(Ensemble(ensemble))
        ensemble = add_described(ensemble)
        ensemble.encoding[FIRST_MEMBER] = _as_json(members[0])
        ensemble.set_close(opened.pop_all().close)
    return ensemble


def reopen(files: Sequence[Path], model: Description) -> xr.Dataset:
    """Open more files of a model whose ensemble is already open. A single folder is one state."""
    with contextlib.ExitStack() as opened:
        is_folder = len(files) == 1 and files[0].is_dir() and not is_zarr(files[0])
        opening = open_folder(files[0]) if is_folder else open_sources(files)
        sources = [opened.enter_context(contextlib.closing(source)) for source in opening]
        dataset = _read_members(group_members(sources, is_folder), model)
        dataset.set_close(opened.pop_all().close)
    return dataset


def _list_files(paths: Paths) -> list[Path]:
    files = expand_paths(paths)
    if len(files) > MOST_MEMBERS:
        raise ValueError(f"{len(files)} files are more than the limit of {MOST_MEMBERS} members.")
    seen: set[Path] = set()
    for file in files:
        if file.resolve() in seen:
            raise ValueError(f"{file} is given twice.")
        seen.add(file.resolve())
    return files


def _read_members(
    members: list[list[Tiles]], given: Description | None, eager_bytes: int = 0
) -> xr.Dataset:
    """The ensemble as its description shows it, with the names of each member's files."""
    first = members[0]
    model = stored_as = choose_description(first, given)
    if ATTRIBUTE in first[0][0].attrs:
        model = given or from_attribute(str(first[0][0].attrs[ATTRIBUTE]))
    file_groups = plan_groups(first, stored_as)
    states = [join_member(member, file_groups, stored_as) for member in members]
    if given or model.has_layout or description_of(states[0]) is not model:
        for state in states:
            state.attrs = state.attrs | {ATTRIBUTE: as_attribute(model)}
    is_lazy = sum(state.nbytes for state in states) >= eager_bytes
    ensemble = combine(states, [member[0][0].path for member in members], is_lazy)
    sources = [source for member in members for tiles in member for source in tiles]
    stamps = {source.stamp.path: source.stamp for source in sources}
    if FILE_COORDINATE in ensemble.coords:
        dim = ensemble[FILE_COORDINATE].dims[0]
        ensemble = with_originals(ensemble, dim, list(map(_as_json, members)), stamps)
    if periodic := _find_periodic(first, file_groups, stored_as) & set(ensemble.dims):
        ensemble = add_labels(ensemble, {"periodic": sorted(map(str, periodic))})
    if copies := record_copies(Ensemble(ensemble), states[:2]):
        ensemble = with_labels(ensemble, read_labels(ensemble) | {COPIES: copies})
    fields = (field for state in states for field in state.data_vars.variables.values())
    ensemble.encoding[CACHED] = sum(cached_bytes(field.encoding) for field in fields)
    ensemble.encoding[SOURCES] = stamps
    ensemble.encoding[GROUPS] = [file_group.group for file_group in file_groups if file_group.group]
    return ensemble


def _find_periodic(
    member: Sequence[Tiles], file_groups: list[FileGroup], model: Description
) -> set[Hashable]:
    """The dimensions whose halos repeat the far side."""
    if not model.halos:
        return set()
    periodic: set[Hashable] = set()
    for file_group in file_groups:
        modes = find_modes(view_file_group(member, file_group, model).stored, model)
        periodic.update(dim for dim, mode in modes.items() if mode == WRAP)
    return periodic


def _as_json(member: Sequence[Tiles]) -> str:
    return json.dumps([[str(source.path.absolute()) for source in tiles] for tiles in member])


def with_originals(
    ensemble: xr.Dataset, dim: Hashable, members: Sequence[str], stamps: dict[Path, Stamp]
) -> xr.Dataset:
    """Add the coordinates that name each member's files, which are given as JSON.

    The `stamps` go in a coordinate's encoding, which survives operations that drop the Dataset's.
    """
    listed = list(map(json.loads, members))
    firsts = xr.Variable((dim, TILE), np.array([files[0] for files in listed], object))
    coords = {FILE_COORDINATE: firsts if firsts.sizes[TILE] > 1 else firsts[:, 0]}
    coords[FILE_COORDINATE].encoding[SOURCES] = stamps
    if len(listed[0]) > 1:
        coords[ALL_FILES] = xr.Variable(dim, np.array(members, object))
    return ensemble.assign_coords(coords)


def list_originals(dataset: xr.Dataset) -> list[MemberFiles]:
    """The files of each member, or nothing if the members had no files of their own."""
    if ALL_FILES in dataset.coords:
        listed = map(json.loads, dataset[ALL_FILES].values.ravel())
        return [[list(map(Path, tiles)) for tiles in member] for member in listed]
    if FILE_COORDINATE not in dataset.coords:
        return []
    files = dataset[FILE_COORDINATE].transpose(..., TILE, missing_dims="ignore")
    rows = files.values.reshape(-1, files.sizes.get(TILE, 1))
    return [[list(map(Path, tiles))] for tiles in rows]


def find_stamp(dataset: xr.Dataset, file: Path) -> Stamp:
    """The stamp that a file had when the ensemble was opened; or else the one that it has now."""
    holder = dataset.coords.get(FILE_COORDINATE, dataset)
    return holder.encoding.get(SOURCES, {}).get(file) or Stamp.of(file)
