"""Open an ensemble from one file, or from one file for each member."""

import math
import os
import uuid
from collections.abc import Hashable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

from xr_wenkf.containers import PACKING, unpack
from xr_wenkf.grids.ensemble import MOST_MEMBERS, Ensemble
from xr_wenkf.io.files import Paths, close_all, expand_paths, is_grib
from xr_wenkf.io.members.stacked import stack_members
from xr_wenkf.io.members.static import with_grid
from xr_wenkf.io.members.tiled import TILE, group_tiles, open_state
from xr_wenkf.io.storage import CACHED, cached_bytes
from xr_wenkf.kernels.arrays import Array
from xr_wenkf.metadata.dimensions import member_dimension
from xr_wenkf.metadata.roles import AXIS_OF, role_of

FILE_COORDINATE = "member_file"
AS_READ = "wenkf_as_read"  # in an encoding: the name of the dask array while it is unchanged
SOURCES = "wenkf_sources"  # in the encoding of an ensemble: the files that it was read from
_CHUNK_VALUES = 2**23
_SAME_POSITION = 1e-3  # of a cell


def open_ensemble(paths: Paths, *, grid: str | os.PathLike[str] | None = None) -> xr.Dataset:
    """Open an ensemble lazily, from NetCDF files, Zarr stores or GRIB.

    Parameters
    ----------
    paths : path, glob pattern, or a list of these
        One file with all members, or one file for each. The files of a pattern are taken in
        natural order, with mem2 before mem10. Files that differ only in a number after "tile" are
        the faces of one member.
    grid : path, optional
        A file with the coordinates, masks or terrain that the members lack, or a pattern for its
        tiles.

    Returns
    -------
    Dataset
        From several files, fields that are the same in all have no member dimension, so no
        analysis changes them. The coordinate ``member_file`` is what `write_members` copies.

    Raises
    ------
    ValueError
        If a file cannot be read, or differs from the first in its variables, units or grid.

    Examples
    --------
    >>> import xr_wenkf as wk
    >>> wk.open_ensemble("sample_data/forecast/*.nc").sizes["member"]
    12
    """
    files = expand_paths(paths)
    if len(files) > MOST_MEMBERS:
        raise ValueError(f"{len(files)} files are more than the limit of {MOST_MEMBERS} members.")
    seen: set[Path] = set()
    for file in files:
        if file.resolve() in seen:
            raise ValueError(f"{file} is given twice.")
        seen.add(file.resolve())
    states = group_tiles(files)
    members = list(map(open_state, states))
    if len(members) == 1:
        ensemble = members[0].drop_vars(FILE_COORDINATE, errors="ignore").copy()
        for name in ensemble.data_vars:
            ensemble[name] = _chunk(members[0], name, 1)
    else:
        ensemble = _combine(members, [state[0] for state in states])
    if len(states[0]) > 1 and FILE_COORDINATE in ensemble.coords:
        names = np.array([[str(file.absolute()) for file in state] for state in states], object)
        ensemble.coords[FILE_COORDINATE] = (*ensemble[FILE_COORDINATE].dims, TILE), names
    if grid is not None:
        with open_state(tiles := group_tiles(expand_paths(grid))[0]) as static:
            ensemble = with_grid(ensemble, static, tiles[0])
    ensemble.encoding[SOURCES] = [str(file.absolute()) for file in files]
    stored = (v for member in members for v in member.data_vars.variables.values())
    ensemble.encoding[CACHED] = sum(cached_bytes(v.encoding) for v in stored)
    ensemble.set_close(partial(close_all, members))
    return ensemble


def _chunks(variable: xr.Variable, files: int) -> dict[Hashable, int]:
    """Chunk sizes of whole planes, such that a chunk of all members has tens of megabytes."""
    whole = set(variable.dims[-2:]) | {d for d in variable.dims if role_of(d, {}) == "member"}
    room = _CHUNK_VALUES // (files * max(math.prod(variable.sizes[dim] for dim in whole), 1))
    chunks: dict[Hashable, int] = {}
    for dim in reversed(variable.dims):
        if dim not in whole:
            chunks[dim] = int(np.clip(room, 1, max(variable.sizes[dim], 1)))
            room //= chunks[dim]
    return {dim: chunks.get(dim, -1) for dim in variable.dims}


def _chunk(dataset: xr.Dataset, name: Hashable, files: int) -> xr.Variable:
    sizes = _chunks(dataset.variables[name], files)
    # A name from the path alone would let a cluster reuse the chunks of an earlier cycle.
    alone = dataset[[name]].reset_coords(drop=True) if name in dataset.data_vars else dataset
    return alone.chunk(sizes, token=uuid.uuid4().hex).variables[name]


def _combine(members: list[xr.Dataset], files: list[Path]) -> xr.Dataset:
    dim = member_dimension(members[0])
    if dim is not None and any(member.sizes.get(dim) != 1 for member in members):
        return _concatenate(members, files, dim)
    if dim is not None:
        members = [member.squeeze(dim) for member in members]
    first = members[0]
    scalars = {name: variable for name, variable in first.variables.items() if not variable.ndim}
    labels = [name for name, scalar in scalars.items() if role_of(name, scalar.attrs) == "member"]
    dim = dim or next(iter(labels), "member")
    _check_agreement(members, files)
    roles = Ensemble(first).roles
    same = {name: _all_equal(members, name) for name in first.variables}
    fields = [n for n, v in first.data_vars.items() if v.dtype.kind == "f" and n not in roles]
    shared = {n for n, v in first.variables.items() if same[n] or _is_position(n, v, roles, first)}
    varying = [name for name in first.variables if name == dim or name not in shared]
    if not set(varying) & set(fields):  # identical members are still members
        varying += fields
    variables = {}
    for name, variable in first.variables.items():
        if name in varying:
            variables[name] = _stack(members, name, dim)
        else:
            variables[name] = _chunk(first, name, 1) if name in first.data_vars else variable
    ensemble = xr.Dataset(variables, attrs=first.attrs).set_coords(list(first.coords))
    ensemble.encoding = {k: v for k, v in first.encoding.items() if k == "unlimited_dims"}
    paths = np.array([str(file.absolute()) for file in files], object)
    labelled = {} if dim in ensemble.coords else {dim: np.arange(len(files))}
    copied = {} if is_grib(files[0]) else {FILE_COORDINATE: (dim, paths)}
    return ensemble.assign_coords(labelled | copied)


def _concatenate(parts: list[xr.Dataset], files: list[Path], dim: Hashable) -> xr.Dataset:
    """Join files that each hold several members, along the member dimension `dim`."""
    if absent := [file for file, part in zip(files, parts, strict=True) if dim not in part.dims]:
        raise ValueError(f"{absent[0]} has no dimension {dim!r}, but {files[0]} has.")
    _check_agreement([part.isel({dim: 0}) for part in parts], files)
    parts = [p.assign({n: _chunk(p, n, len(parts)) for n in p.data_vars}) for p in parts]
    options = dict.fromkeys(("data_vars", "coords"), "minimal")
    options |= dict.fromkeys(("compat", "join"), "override")
    joined = xr.concat(parts, dim, **options)  # type: ignore[call-overload]
    for name, variable in joined.variables.items():
        _keep_shared_encoding(variable, [part.variables[name] for part in parts])
    return joined


def _stack(members: list[xr.Dataset], name: Hashable, dim: Hashable) -> xr.Variable:
    first = members[0].variables[name]
    parts = [member.variables[name] for member in members]
    if first.ndim > 1 and first.size and first.dtype.kind == "f" and not first.chunks:
        joined = stack_members(parts, dim, _chunks(first, len(members)))
    else:
        parts = [_chunk(m, name, len(members)) for m in members] if first.ndim else parts
        joined = xr.Variable.concat([part.transpose(*first.dims) for part in parts], dim)
    _keep_shared_encoding(joined, parts)
    if joined.chunks:
        joined.encoding[AS_READ] = joined.data.name
    return joined


def _keep_shared_encoding(joined: xr.Variable, parts: list[xr.Variable]) -> None:
    packings = {repr([part.encoding.get(key) for key in PACKING]) for part in parts}
    stale = ("chunksizes", "chunks", "preferred_chunks", "original_shape", "source")
    joined.encoding = {key: value for key, value in parts[0].encoding.items() if key not in stale}
    if len(packings) > 1:
        unpack(joined)


def _is_position(
    name: Hashable, variable: xr.Variable, roles: dict[Hashable, str], dataset: xr.Dataset
) -> bool:
    """Whether all members must agree on a variable. Heights and starting times may differ."""
    role = roles.get(name)
    if name in dataset.dims:
        return True
    if role == "time":
        return variable.attrs.get("standard_name") != "forecast_reference_time"
    return role in AXIS_OF or (role not in (None, "member") and variable.ndim <= 1)


def _check_agreement(members: list[xr.Dataset], files: list[Path]) -> None:
    first = members[0]
    roles = Ensemble(first).roles
    names = [name for name, v in first.variables.items() if _is_position(name, v, roles, first)]
    positions = {name: first.variables[name].values for name in names}
    for member, file in zip(members[1:], files[1:], strict=True):
        for problem in _differences(first, member, positions):
            raise ValueError(f"{file} does not match {files[0]}: {problem}.")


def _differences(
    first: xr.Dataset, other: xr.Dataset, positions: dict[Hashable, Array]
) -> Iterator[str]:
    for name in set(first.variables) ^ set(other.variables):
        yield f"only one of them has the variable {name!r}"
    for name, variable in first.variables.items():
        twin = other.variables[name]
        if dict(twin.sizes) != dict(variable.sizes):
            yield f"{name!r} has the shape {dict(twin.sizes)}, not {dict(variable.sizes)}"
        if twin.attrs.get("units") != variable.attrs.get("units"):
            yield f"{name!r} is in {twin.attrs.get('units')!r}, not {variable.attrs.get('units')!r}"
        if name in positions and not same_positions(
            positions[name], twin.transpose(*variable.dims).values
        ):
            yield f"the coordinate {name!r} differs"


def same_positions(one: Array, other: Array) -> bool:
    """Whether two coordinates agree to a small part of a cell."""
    if one.dtype.kind != "f" or other.dtype.kind != "f":
        return bool(xr.Variable("i", one.ravel()).equals(xr.Variable("i", other.ravel())))
    steps = [np.abs(np.diff(one, axis=axis)) for axis in range(one.ndim) if one.shape[axis] > 1]
    cell = max((np.nanmedian(step) for step in steps[-2:]), default=0)
    return np.allclose(one, other, rtol=2e-7, atol=_SAME_POSITION * cell, equal_nan=True)


def _all_equal(members: list[xr.Dataset], name: Hashable) -> bool:
    """Whether a variable is the same in all members. It stops at the first plane that differs."""
    first = members[0].variables[name]
    for index in np.ndindex(first.shape[:-2]):
        where = dict(zip(first.dims, index, strict=False))
        plane = first.isel(where).compute()
        for member in members[1:]:
            other = member.variables[name].isel(where).transpose(*plane.dims)
            if not plane.equals(other.compute()):
                return False
    return True
