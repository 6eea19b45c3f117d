"""Combine the members' Datasets into one lazy ensemble."""

import math
import uuid
from collections.abc import Callable, Hashable
from pathlib import Path

import numpy as np
import xarray as xr

from xr_wenkf.containers import PACKING, unpack
from xr_wenkf.execution.limits import get_limits
from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.io.formats import is_grib
from xr_wenkf.io.members.agreement import all_equal, check_agreement, is_position
from xr_wenkf.io.members.joining import TILE
from xr_wenkf.io.members.stacked import stack_members
from xr_wenkf.metadata.dimensions import member_dimension
from xr_wenkf.metadata.roles import role_of

FILE_COORDINATE = "member_file"
# In a variable's encoding: its `name_data` when it was read. If they still agree, it is unchanged.
AS_READ = "wenkf_as_read"


def name_data(variable: xr.Variable) -> str:
    """The name of a variable's dask array, or of its array in memory while that array is alive."""
    return variable.data.name if variable.chunks else f"held-{id(variable.data)}"


def _chunks(variable: xr.Variable, file_count: int) -> dict[Hashable, int]:
    """Chunk sizes of whole planes, such that a chunk of all members has tens of megabytes."""
    stacked = {dim for dim in variable.dims if dim == TILE or role_of(dim, {}) == "member"}
    whole = stacked | set(variable.dims[-2:])
    values = get_limits().chunk_bytes // 4  # of single precision
    planes_left = values // (file_count * max(math.prod(variable.sizes[dim] for dim in whole), 1))
    chunks: dict[Hashable, int] = {}
    for dim in reversed(variable.dims):
        if dim not in whole:
            chunks[dim] = int(np.clip(planes_left, 1, max(variable.sizes[dim], 1)))
            planes_left //= chunks[dim]
    return {dim: chunks.get(dim, -1) for dim in variable.dims}


def _read(dataset: xr.Dataset, name: Hashable, file_count: int) -> xr.Variable:
    return dataset.variables[name].compute()


def _chunk(dataset: xr.Dataset, name: Hashable, file_count: int) -> xr.Variable:
    sizes = _chunks(dataset.variables[name], file_count)
    # A name from the path alone would let a cluster reuse the chunks of an earlier cycle.
    alone = dataset[[name]].reset_coords(drop=True) if name in dataset.data_vars else dataset
    return alone.chunk(sizes, token=uuid.uuid4().hex).variables[name]


def combine(members: list[xr.Dataset], files: list[Path], lazy: bool = True) -> xr.Dataset:
    """The members of `files` along one dimension: in chunks of planes if `lazy`, or else read."""
    take = _chunk if lazy else _read
    if len(members) == 1:
        ensemble = members[0].drop_vars(FILE_COORDINATE, errors="ignore").copy()
        for name in ensemble.data_vars:
            ensemble[name] = take(members[0], name, file_count=1)
        return ensemble
    dim = member_dimension(members[0])
    if dim is not None and any(member.sizes.get(dim) != 1 for member in members):
        return _concatenate(members, files, dim, take)
    if dim is not None:
        members = [member.squeeze(dim) for member in members]
    first = members[0]
    scalars = {name: variable for name, variable in first.variables.items() if not variable.ndim}
    labels = [name for name, scalar in scalars.items() if role_of(name, scalar.attrs) == "member"]
    dim = dim or next(iter(labels), "member")
    check_agreement(members, files)
    roles = Ensemble(first).roles
    fields = [
        name
        for name, field in first.data_vars.items()
        if field.dtype.kind == "f" and name not in roles
    ]
    shared = {
        name
        for name, variable in first.variables.items()
        if all_equal(members, name) or is_position(name, variable, roles, first)
    }
    varying = [name for name in first.variables if name == dim or name not in shared]
    if not set(varying) & set(fields):  # identical members are still members
        varying += fields
    variables = {}
    for name, variable in first.variables.items():
        if name in varying:
            variables[name] = _stack(members, name, dim, lazy)
        else:
            variables[name] = (
                take(first, name, file_count=1) if name in first.data_vars else variable
            )
    ensemble = xr.Dataset(variables, attrs=first.attrs).set_coords(list(first.coords))
    if "unlimited_dims" in first.encoding:
        ensemble.encoding = {"unlimited_dims": first.encoding["unlimited_dims"]}
    coords: dict[Hashable, object] = {}
    if dim not in ensemble.coords:
        coords[dim] = np.arange(len(files))
    if not is_grib(files[0]):
        coords[FILE_COORDINATE] = dim, np.array([str(file.absolute()) for file in files], object)
    return ensemble.assign_coords(coords)


def _concatenate(
    parts: list[xr.Dataset], files: list[Path], dim: Hashable, take: Callable[..., xr.Variable]
) -> xr.Dataset:
    """Join files that each hold several members, along the member dimension `dim`."""
    if absent := [file for file, part in zip(files, parts, strict=True) if dim not in part.dims]:
        raise ValueError(f"{absent[0]} has no dimension {dim!r}, but {files[0]} has.")
    check_agreement([part.isel({dim: 0}) for part in parts], files)
    parts = [
        part.assign({name: take(part, name, len(parts)) for name in part.data_vars})
        for part in parts
    ]
    joined = xr.concat(
        parts, dim, data_vars="minimal", coords="minimal", compat="override", join="override"
    )
    for name, variable in joined.variables.items():
        _keep_shared_encoding(variable, [part.variables[name] for part in parts])
    return joined


def _stack(members: list[xr.Dataset], name: Hashable, dim: Hashable, lazy: bool) -> xr.Variable:
    first = members[0].variables[name]
    parts = [member.variables[name] for member in members]
    if first.ndim > 1 and first.size and first.dtype.kind == "f" and not first.chunks:
        joined = stack_members(parts, dim, _chunks(first, len(members)) if lazy else None)
    else:
        if first.ndim and lazy:
            parts = [_chunk(member, name, len(members)) for member in members]
        joined = xr.Variable.concat([part.transpose(*first.dims) for part in parts], dim)
    _keep_shared_encoding(joined, parts)
    if joined.chunks or not lazy:
        joined.encoding[AS_READ] = name_data(joined)
    return joined


def _keep_shared_encoding(joined: xr.Variable, parts: list[xr.Variable]) -> None:
    packings = {repr([part.encoding.get(key) for key in PACKING]) for part in parts}
    stale = ("chunksizes", "chunks", "preferred_chunks", "original_shape", "source")
    joined.encoding = {key: value for key, value in parts[0].encoding.items() if key not in stale}
    if len(packings) > 1:
        unpack(joined)
