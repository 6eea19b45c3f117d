"""Add coordinates, masks and terrain from a separate grid file to an ensemble."""

import contextlib
import re
from collections.abc import Hashable, Mapping
from pathlib import Path

import xarray as xr

from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.io.files import Paths, expand_paths
from xr_wenkf.io.formats import is_mitgcm
from xr_wenkf.io.members.grouping import group_tiles
from xr_wenkf.io.members.joining import join_member, plan_groups
from xr_wenkf.io.members.sources import Source
from xr_wenkf.io.mitgcm.grid import with_pickup_grid, without_false_degrees
from xr_wenkf.metadata.coordinates import same_positions
from xr_wenkf.metadata.roles import AXIS_OF, VERTICAL, role_of_name
from xr_wenkf.models.description import Description, look_up
from xr_wenkf.models.library import ATTRIBUTE, UNKNOWN, as_attribute

_OF_FACES = re.compile(r"(^|_)(w|top|bot|stag|edges?)(_|$)|^([xyz]|depth|lon|lat)_?[uvwq]$")


def with_positions(ensemble: xr.Dataset, first: Path, grid: Paths | None) -> xr.Dataset:
    """Add any `grid`. That of MITgcm's binary pickups lies by default beside the `first` file."""
    if is_mitgcm(first):
        return with_pickup_grid(ensemble, expand_paths(grid or first.parent)[0])
    return ensemble if grid is None else with_grid_file(ensemble, grid)


def with_grid_file(ensemble: xr.Dataset, paths: Paths) -> xr.Dataset:
    """Add what the ensemble lacks from a grid file, or from the tiles of one."""
    forecast = Ensemble(ensemble)
    with contextlib.ExitStack() as opened:
        sources = [
            opened.enter_context(contextlib.closing(Source(path))) for path in expand_paths(paths)
        ]
        member = group_tiles(sources)[:1]
        is_unnamed = any(str(name).startswith("phony_dim_") for name in sources[0].names())
        stored_as = Description(dimensions=forecast.model.dimensions if is_unnamed else ())
        grid = join_member(member, plan_groups(member, stored_as), stored_as)
        grid = without_false_degrees(grid)
        if forecast.model is not UNKNOWN:
            grid = grid.assign_attrs({ATTRIBUTE: as_attribute(forecast.model)})
        return _with_grid(ensemble, _trim(grid, forecast), sources[0].path)


def _trim(grid: xr.Dataset, ensemble: Ensemble) -> xr.Dataset:
    """Cut the halos from a grid, and drop its single layer or time where the ensemble has many."""
    for dim, size in ensemble.dataset.sizes.items():
        width = look_up(dim, ensemble.model.halos)
        if width and grid.sizes.get(dim) == size + 2 * width:
            grid = grid.isel({dim: slice(width, -width)})
        elif grid.sizes.get(dim) == 1 < size and ensemble.role_of_dim(dim) not in AXIS_OF:
            grid = grid.squeeze(dim, drop=True)
    return grid


def _with_grid(ensemble: xr.Dataset, grid: xr.Dataset, path: Path) -> xr.Dataset:
    """Add the variables of a `grid` file that the ensemble lacks and whose dimensions fit.

    A dimension under another name is matched by its role and its size.
    """
    forecast, grid_file = Ensemble(ensemble), Ensemble(grid)
    times = [dim for dim in grid.dims if dim == "t" or grid_file.role_of_dim(dim) == "time"]
    single_times = [dim for dim in times if grid.sizes[dim] == 1]
    grid = grid.squeeze(single_times, drop=True)
    grid_file = Ensemble(grid)
    names = {dim: _counterpart(dim, grid_file, forecast, path) for dim in grid.dims}
    if grid_file.has_meshes:  # whose corners and tables have dimensions of their own
        for dim in names:
            if not names[dim]:
                names[dim] = None if dim in ensemble.dims else dim
    names |= dict.fromkeys(_list_rival_axes(grid, names))
    coords: dict[Hashable, xr.Variable] = {}
    variables: dict[Hashable, xr.Variable] = {}
    for name, variable in grid.variables.items():
        dims = [names[dim] for dim in variable.dims]
        if name in ensemble.variables or None in dims or variable.dtype.kind not in "biuf":
            continue
        renamed = xr.Variable(dims, variable.values, variable.attrs, variable.encoding)
        if grid_file.role(name) in AXIS_OF:  # positions may be stored as a field with one layer
            renamed = renamed.squeeze([dim for dim in renamed.dims[:-2] if renamed.sizes[dim] == 1])
        is_coordinate = name in grid.coords or grid_file.role(name) in AXIS_OF
        if name not in grid.dims or names[name] not in ensemble.variables:
            (coords if is_coordinate else variables)[names.get(name, name)] = renamed
    added = {dim for variable in (coords | variables).values() for dim in variable.dims}
    if not added & set(ensemble.dims):
        raise ValueError(
            f"Nothing in {path}, with {dict(grid.sizes)}, adds to the ensemble, with "
            f"{dict(ensemble.sizes)}. Check that it is the grid of this model."
        )
    return ensemble.assign_coords(coords).assign(variables)


def _list_rival_axes(grid: xr.Dataset, names: Mapping[Hashable, Hashable | None]) -> list[Hashable]:
    """The axes to pass over, where several that differ would fit one dimension of the ensemble.

    That of the cells' centres is kept. If it cannot be told, none is, and nothing is placed by it.
    """
    passed_over = []
    for target in set(names.values()) - {None}:
        rivals = [dim for dim in names if names[dim] == target and dim in grid.variables]
        kept = [dim for dim in rivals if not _OF_FACES.search(str(dim).lower())] or rivals
        if not all(same_positions(grid[kept[0]].values, grid[dim].values) for dim in kept):
            kept = []
        passed_over += [dim for dim in rivals if dim not in kept]
    return passed_over


def _counterpart(dim: Hashable, grid: Ensemble, ensemble: Ensemble, path: Path) -> Hashable | None:
    """The dimension of the ensemble that a dimension of the grid file corresponds to, if any."""
    size, sizes = grid.dataset.sizes[dim], ensemble.dataset.sizes
    kind = _axis_kind(grid, dim)
    if dim in sizes:
        if sizes[dim] != size and kind in ("x", "y", "z"):
            raise ValueError(
                f"{dim!r} has {size} entries in {path}, but {sizes[dim]} in the ensemble."
            )
        return dim if sizes[dim] == size else None
    taken = {*grid.dataset.dims, ensemble.member}
    free = [other for other in sizes if other not in taken and sizes[other] == size]
    fitting = [other for other in free if _axis_kind(ensemble, other) == kind] if kind else []
    unnamed = [other for other in free if not (kind and _axis_kind(ensemble, other)) and size > 4]
    candidates = fitting or unnamed
    return candidates[0] if len(candidates) == 1 or fitting else None


def _axis_kind(ensemble: Ensemble, dim: Hashable) -> str | None:
    unnamed = ensemble.has_meshes and not role_of_name(dim) and dim not in ensemble.roles
    role = None if unnamed else ensemble.role_of_dim(dim)
    return "z" if role in VERTICAL else AXIS_OF.get(role or "", role)
