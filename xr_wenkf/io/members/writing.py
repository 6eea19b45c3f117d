"""Write an ensemble as one restart file for each member, or as one file."""

import contextlib
import os
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from xr_wenkf.aliases import Keywords
from xr_wenkf.containers import PACKING, RANGE_ATTRIBUTES
from xr_wenkf.execution.computing import compute
from xr_wenkf.execution.tasks import Task
from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.grids.fields import is_lazy
from xr_wenkf.io.files import open_file, require_zarr
from xr_wenkf.io.groups import copy_groups
from xr_wenkf.io.members.opening import AS_READ, FILE_COORDINATE, SOURCES, same_positions
from xr_wenkf.io.members.patching import Slot, keep_open, update_header
from xr_wenkf.io.members.tasks import copy_all, plan_writes
from xr_wenkf.io.members.tiled import TILE
from xr_wenkf.io.staging import stage_outputs
from xr_wenkf.warning import warn


def write_members(dataset: xr.Dataset, directory: Path, overwrite: bool) -> list[Path]:
    """`ds.wenkf.write_members`: write one file for each member, all of them or none."""
    finals = member_paths(dataset, directory)
    inputs = originals(dataset) or _sources(dataset)
    with stage_outputs(finals, inputs, overwrite) as temporary:
        store_members(dataset, temporary)
    return finals


def originals(dataset: xr.Dataset) -> list[Path]:
    """The file of each member, or none if they had no files of their own."""
    if FILE_COORDINATE not in dataset.coords:
        return []
    files = dataset[FILE_COORDINATE].transpose(..., TILE, missing_dims="ignore")
    return list(map(Path, files.values.ravel()))


def _sources(dataset: xr.Dataset) -> list[Path]:
    return [Path(p) for p in dataset.encoding.get(SOURCES, [dataset.encoding.get("source")]) if p]


def member_paths(dataset: xr.Dataset, directory: Path) -> list[Path]:
    """Output paths under `directory`: each original's name, with its folders if names clash."""
    count = dataset.sizes[Ensemble(dataset).require_member()]
    if not (files := originals(dataset)):
        digits = max(len(str(count)), 3)
        return [directory / f"member_{i:0{digits}}.nc" for i in range(1, count + 1)]
    if len({file.name for file in files}) == len(files):
        return [directory / file.name for file in files]
    common = os.path.commonpath([file.parent for file in files])
    return [directory / file.relative_to(common) for file in files]


def store_members(dataset: xr.Dataset, paths: Sequence[Path], also: Task = None) -> Task:
    """Write the members to `paths` in one computation, which also gives the value of `also`."""
    member, files = Ensemble(dataset).require_member(), originals(dataset)
    if not files:
        result = _store_new(_make_portable(dataset), member, paths, also)
        copy_groups(_sources(dataset), member, paths)
        return result
    tiles = [dataset]
    if dataset[FILE_COORDINATE].ndim > 1:
        tiles = [dataset.isel({TILE: number}) for number in range(dataset.sizes[TILE])]
    step = len(tiles)
    found = [_find_slots(t, member, originals(t), paths[i::step]) for i, t in enumerate(tiles)]
    copy_all(files, paths)
    pairs = zip(tiles, found, strict=True)
    tasks = [plan_writes(tile, member, slots) for tile, (slots, _) in pairs]
    with keep_open(paths):
        result = compute(tasks, also)[1]
    history, known = str(dataset.attrs.get("history", "")), set().union(*(k for _, k in found))
    lines = history.removeprefix(max(filter(history.startswith, known), key=len)).strip("\n")
    for path in paths:
        update_header(path, lines)
    return result


def store_whole(dataset: xr.Dataset, path: Path, zarr: bool, also: Task) -> Task:
    """Write the ensemble as one NetCDF file or Zarr store."""
    files, member = originals(dataset) or _sources(dataset), Ensemble(dataset).member
    dataset = _make_portable(dataset)
    if zarr:
        require_zarr()
        for variable in dataset.variables.values():
            kept = (*PACKING, "units", "calendar") if variable.dtype.kind in "fM" else ()
            variable.encoding = {k: v for k, v in variable.encoding.items() if k in kept}
            if variable.chunks:
                variable.data = variable.data.rechunk(variable.data.chunksize)
        options: Keywords = {"compute": False, "consolidated": False, "zarr_format": 2}
        result = compute(dataset.to_zarr(path.absolute(), **options), also)[1]
    else:
        result = _store_new(dataset, None, [path], also)
    copy_groups(files, member, [path], zarr)
    return result


def _make_portable(dataset: xr.Dataset) -> xr.Dataset:
    """Drop metadata that a new file cannot hold, and valid ranges that may no longer hold."""
    layout = Ensemble(dataset).layout
    dataset = dataset.drop_vars(FILE_COORDINATE, errors="ignore").copy()
    dataset.encoding = {"unlimited_dims": set(dataset.encoding.get("unlimited_dims") or ())}
    for name, variable in dataset.variables.items():
        dropped = "coordinates", "least_significant_digit"
        variable.encoding = {k: v for k, v in variable.encoding.items() if k not in dropped}
        if "_FillValue" in variable.encoding:
            variable.encoding.pop("missing_value", None)
        if name in layout.variables:
            variable.attrs = {k: v for k, v in variable.attrs.items() if k not in RANGE_ATTRIBUTES}
    return dataset


class _HeaderWriter:
    """An xarray array writer that leaves lazy values for later."""

    def add(self, source: Any, target: Any, region: Any = None) -> None:
        if not is_lazy(source):
            target[region or ...] = source
        elif source.ndim and source.size:  # gives an unlimited dimension its length
            target[tuple(size - 1 for size in source.shape)] = 0


def _store_new(dataset: xr.Dataset, member: Hashable, paths: Sequence[Path], also: Task) -> Task:
    """Write new NetCDF files: one for each entry of `member`, or one if that is None.

    `to_netcdf` would leave a file open in each worker, and HDF5 then locks the others out.
    """
    slots: dict[Hashable, list[Slot]] = {}
    for name, variable in dataset.variables.items():
        if variable.chunks and variable.dtype.kind == "f" and member in (None, *variable.dims):
            slots[name] = []
        else:
            variable.load()
    for number, path in enumerate(paths):
        part = dataset if member is None else dataset.isel({member: number})
        unlimited = dataset.encoding["unlimited_dims"] & set(part.dims)
        with contextlib.closing(xr.backends.NetCDF4DataStore.open(path, "w")) as store:
            part.dump_to_store(store, writer=_HeaderWriter(), unlimited_dims=unlimited)
        with open_file(path) as header:
            for name in slots:
                slots[name].append(Slot.of(header, name, path, path))
    with keep_open(paths):
        return compute(plan_writes(dataset, member, slots), also)[1]


def _find_slots(
    dataset: xr.Dataset, member: Hashable, files: list[Path], copies: Sequence[Path]
) -> tuple[dict[Hashable, list[Slot]], set[str]]:
    """Where each variable that may have changed goes, and the histories of the files."""
    names = [
        name
        for name, variable in dataset.data_vars.variables.items()
        if member in variable.dims
        and variable.dtype.kind == "f"
        and not (variable.chunks and variable.encoding.get(AS_READ) == variable.data.name)
    ]
    slots: dict[Hashable, list[Slot]] = {}
    history = {""}
    for file, copy in zip(files, copies, strict=True):
        if not file.exists():
            raise FileNotFoundError(f"{file} is gone, but its restart file must start as its copy.")
        with open_file(file) as original:
            history.add(str(original.attrs.get("history", "")).rstrip("\n"))
            for name in filter(original.variables.__contains__, names):
                _check_fit(dataset, original, name, member, file)
                slots.setdefault(name, []).append(Slot.of(original, name, file, copy))
    if absent := [name for name in names if name not in slots]:
        warn(f"The members' files have no {absent}, so it is not written.")
    return slots, history


def _check_fit(
    dataset: xr.Dataset, original: xr.Dataset, name: Hashable, member: Hashable, file: Path
) -> None:
    variable, stored = dataset.variables[name], original.variables[name]
    have = {dim: size for dim, size in variable.sizes.items() if dim != member}
    want = {dim: n for dim, n in stored.sizes.items() if dim != member and (n > 1 or dim in have)}
    moved = have == want and any(
        not same_positions(original[coord].values, dataset[coord].transpose(*c.dims).values)
        for coord, c in original[name].coords.items()
        if c.ndim and coord in dataset.coords and dict(dataset[coord].sizes) == dict(c.sizes)
    )
    if have != want or moved:
        raise ValueError(
            f"{name!r} with {have} is no longer on the grid that it has in {file}, {want}. "
            "Members cannot be written back after a selection or a reordering."
        )
    if variable.attrs.get("units", stored.attrs.get("units")) != stored.attrs.get("units"):
        raise ValueError(f"{name!r} is no longer in the units that it has in {file}.")
