"""Write an ensemble as restart files for each member, or as one file.

Writing has two halves, so that several outputs can share one computation: `plan_members` and
`plan_whole` prepare the files, and `store` fills them.
"""

import contextlib
from collections.abc import Callable, Collection, Hashable, Sequence
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np
import xarray as xr

from xr_wenkf.aliases import Keywords
from xr_wenkf.containers import IS_INCREMENT, PACKING, RANGE_ATTRIBUTES
from xr_wenkf.containers import unpack as unpack_variable
from xr_wenkf.execution.cluster import pack, unpack
from xr_wenkf.execution.computing import compute
from xr_wenkf.execution.tasks import Lazy, Runner, T, Task
from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.grids.fields import is_lazy
from xr_wenkf.io.files import open_file, require_zarr
from xr_wenkf.io.formats import is_zarr
from xr_wenkf.io.groups import copy_groups
from xr_wenkf.io.members.copies import append_history, keep_open
from xr_wenkf.io.members.naming import member_paths
from xr_wenkf.io.members.opening import (
    ALL_FILES,
    FILE_COORDINATES,
    GROUPS,
    SOURCES,
    find_stamp,
    list_originals,
)
from xr_wenkf.io.members.patching import Slot, refill_halos, switch_rounding
from xr_wenkf.io.members.slots import find_slots
from xr_wenkf.io.members.tasks import copy_all, plan_writes
from xr_wenkf.io.members.views import StoredLocation
from xr_wenkf.io.netcdf import LOCK, group_names
from xr_wenkf.io.staging import Target, stage_outputs
from xr_wenkf.io.stamps import Stamp
from xr_wenkf.numerics.arrays import Array


class _StoredVariable(Protocol):
    """What xarray hands to a writer as the target of one variable."""

    variable_name: str

    def __setitem__(self, region: object, values: Array | int) -> None: ...


class Pending(NamedTuple):
    """Files that exist, and the tasks that will write their values."""

    tasks: Sequence[Task]
    paths: Sequence[Path]  # of the files that have a header, and are not only copied
    slots: Sequence[Slot] = ()
    history: str = ""  # the lines to add to each header
    zarr_arrays: Sequence[Path] = ()  # of which the tasks write every chunk
    stores: Sequence[Stamp] = ()  # the Zarr stores that they read


def write_members(dataset: xr.Dataset, directory: Path, overwrite: bool) -> list[Path]:
    """`ds.wenkf.write_members`: write the files of each member, all of them or none."""
    finals = list_outputs(dataset, directory)
    inputs = _originals(dataset) or _sources(dataset)
    with stage_outputs([Target(directory, finals)], inputs, overwrite) as drafts:
        store([plan_members(dataset, drafts)])
    return finals


def store(
    outputs: Sequence[Pending], also: Lazy[T] = None, describe: Callable[[T], str] | None = None
) -> T:
    """Fill the files of `outputs` in one computation, which also gives the value of `also`.

    `describe` turns that value into one more line for the history of each file.
    """
    computed = also
    tasks = [task for output in outputs for task in output.tasks]
    with keep_open([path for output in outputs for path in output.paths]):
        if is_lazy(also):
            computed = unpack(compute(tasks, Runner(lazy=True).call(pack, also))[1])
        elif tasks:
            compute(tasks)
        for slot in (slot for output in outputs for slot in output.slots if slot.halos):
            refill_halos(slot)
    last_line = describe(computed) if describe else ""
    for output in outputs:
        for stamp in output.stores:
            stamp.check()
        for array in output.zarr_arrays:
            _check_all_chunks(array)
        switch_rounding(output.slots, on=True)
        if lines := "\n".join(filter(None, (output.history, last_line))):
            for path in output.paths:
                append_history(path, lines)
    return computed


def _check_all_chunks(path: Path) -> None:
    """Refuse a Zarr array that lacks chunks, which would be read as missing values.

    That happens when a worker cannot see the store, and so makes one of its own.
    """
    import zarr

    array = zarr.open_array(path, mode="r")
    if absent := array.nchunks - array.nchunks_initialized:
        raise RuntimeError(
            f"{absent} chunks of {path.name!r} did not reach the Zarr store. Write it to a folder "
            "that all workers share."
        )


def _originals(dataset: xr.Dataset) -> list[Path]:
    return [file for member in list_originals(dataset) for tiles in member for file in tiles]


def _sources(dataset: xr.Dataset) -> list[Path]:
    sources = dataset.encoding.get(SOURCES, [dataset.encoding.get("source")])
    return [Path(source) for source in sources if source]


def _stamp_stores(dataset: xr.Dataset) -> list[Stamp]:
    """The stamps of the inputs that are Zarr stores, whose chunks no single read can check."""
    files = _originals(dataset) or _sources(dataset)
    return [find_stamp(dataset, file) for file in files if is_zarr(file)]


def _copy_unanalysed_groups(
    dataset: xr.Dataset, member: Hashable, outputs: Sequence[Path], zarr: bool = False
) -> None:
    """Add the groups of the ensemble's files to new outputs, unless it was made of groups."""
    if dataset.encoding.get(GROUPS) or ALL_FILES in dataset.coords:
        return
    files = _originals(dataset) or _sources(dataset)
    if files and group_names(files[0]):
        copy_groups(files, member, outputs, zarr)
        for file in files:
            find_stamp(dataset, file).check()


def list_outputs(dataset: xr.Dataset, directory: Path) -> list[Path]:
    """The paths under `directory` that the members' files are written to."""
    count = dataset.sizes[Ensemble(dataset).require_member()]
    return member_paths(_originals(dataset), count, directory)


def plan_members(dataset: xr.Dataset, paths: Sequence[Path], increments: bool = False) -> Pending:
    """Prepare the files at `paths`, from `list_outputs`. With `increments`, they start as zeros."""
    member = Ensemble(dataset).require_member()
    files = _originals(dataset)
    if not files:
        pending = _plan_new(_make_portable(dataset), member, paths)
        _copy_unanalysed_groups(dataset, member, paths)
        return pending._replace(stores=_stamp_stores(dataset))
    stamps = [find_stamp(dataset, file) for file in files]
    for stamp in stamps:
        stamp.check(every_chunk=False)
    destinations = find_slots(dataset, member, dict(zip(files, paths, strict=True)), increments)
    slots = [
        slot for _, by_name in destinations.slots for name in by_name for slot in by_name[name]
    ]
    history = str(dataset.attrs.get("history", ""))
    new_lines = history.removeprefix(
        max(filter(history.startswith, destinations.histories), key=len)
    )
    is_lazy_dataset = any(variable.chunks for variable in dataset.variables.values())
    copy_all(stamps, paths, slots, Runner(is_lazy_dataset), zeroed=increments)
    zeros = [
        name
        for name, variable in dataset.variables.items()
        if variable.encoding.get(IS_INCREMENT) is False
    ]
    tasks = []
    for part, by_name in destinations.slots:
        changed = {name: by_name[name] for name in by_name if name not in zeros}
        tasks += plan_writes(part, member, changed)
    return Pending(
        tasks=tasks,
        paths=destinations.paths,
        slots=slots,
        history=new_lines.strip("\n"),
        stores=_stamp_stores(dataset),
    )


def plan_whole(dataset: xr.Dataset, path: Path, zarr: bool) -> Pending:
    """Prepare one NetCDF file or Zarr store for the whole ensemble."""
    member = Ensemble(dataset).member
    portable = _make_portable(dataset)
    if zarr:
        require_zarr()
        for variable in portable.variables.values():
            kept = (*PACKING, "units", "calendar") if variable.dtype.kind in "fM" else ()
            variable.encoding = {
                key: value for key, value in variable.encoding.items() if key in kept
            }
            if variable.chunks:
                variable.data = variable.data.rechunk(variable.data.chunksize)
        options: Keywords = {"compute": False, "consolidated": False, "zarr_format": 2}
        writing = portable.to_zarr(path.absolute(), write_empty_chunks=True, **options)
        lazy = [
            path / str(name) for name, variable in portable.variables.items() if variable.chunks
        ]
        pending = Pending([writing], [path], zarr_arrays=lazy)
    else:
        pending = _plan_new(portable, None, [path])
    _copy_unanalysed_groups(dataset, member, [path], zarr)
    return pending._replace(stores=_stamp_stores(dataset))


def _make_portable(dataset: xr.Dataset) -> xr.Dataset:
    """Drop metadata that a new file cannot hold, and valid ranges that may no longer hold."""
    layout = Ensemble(dataset).layout
    dataset = dataset.drop_vars(FILE_COORDINATES, errors="ignore").copy()
    dataset.encoding = {"unlimited_dims": set(dataset.encoding.get("unlimited_dims") or ())}
    for name, variable in dataset.variables.items():
        dropped = "coordinates", "least_significant_digit"
        variable.encoding = {
            key: value for key, value in variable.encoding.items() if key not in dropped
        }
        if "_FillValue" in variable.encoding:  # xarray writes only one mark for gaps
            variable.encoding.pop("missing_value", None)
        elif "missing_value" in variable.encoding:
            variable.encoding["missing_value"] = np.ravel(variable.encoding["missing_value"])[0]
        if variable.encoding.get("_Unsigned") and "_FillValue" not in variable.encoding:
            unpack_variable(variable)  # xarray would write the integers as signed
        if name in layout.variables:
            variable.attrs = {
                key: value for key, value in variable.attrs.items() if key not in RANGE_ATTRIBUTES
            }
    return dataset


class _HeaderWriter:
    """An xarray array writer that leaves the values of some variables for later."""

    def __init__(self, later: Collection[Hashable]) -> None:
        self._later = later

    def add(
        self, source: Array, target: _StoredVariable, region: tuple[slice, ...] | None = None
    ) -> None:
        if target.variable_name not in self._later:
            target[region or ...] = source
        elif source.ndim and source.size:  # gives an unlimited dimension its length
            target[tuple(size - 1 for size in source.shape)] = 0


def _plan_new(dataset: xr.Dataset, member: Hashable, paths: Sequence[Path]) -> Pending:
    """Prepare new NetCDF files: one for each entry of `member`, or one if that is None.

    `to_netcdf` would leave a file open in each worker, and HDF5 then locks the others out.
    """
    slots: dict[Hashable, list[Slot]] = {}
    blank = dataset.copy()
    for name, variable in blank.variables.items():
        is_field = variable.chunks or (name in blank.data_vars and variable.size > 1)
        if is_field and variable.dtype.kind == "f" and member in (None, *variable.dims):
            slots[name] = []
            if not variable.chunks:  # xarray would pack the values, with no check of their range
                middle = np.array(variable.encoding.get("add_offset", 0), variable.dtype)
                variable.data = np.broadcast_to(middle.reshape(()), variable.shape)
        else:
            variable.load()
    for number, path in enumerate(paths):
        part = blank if member is None else blank.isel({member: number})
        unlimited = dataset.encoding["unlimited_dims"] & set(part.dims)
        opened = xr.backends.NetCDF4DataStore.open(path, "w", lock=LOCK)
        with contextlib.closing(opened) as store:
            part.dump_to_store(store, writer=_HeaderWriter(slots), unlimited_dims=unlimited)
        with open_file(path) as header:
            for name in slots:
                slots[name].append(
                    Slot.of(header.variables[name], StoredLocation(str(name)), path, path)
                )
    return Pending(plan_writes(dataset, member, slots), paths)
