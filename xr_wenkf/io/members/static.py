"""Add coordinates, masks and terrain from a separate grid file to an ensemble."""

from collections.abc import Hashable
from pathlib import Path

import xarray as xr

from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.metadata.roles import AXIS_OF, VERTICAL, role_of, role_of_name


def with_grid(ensemble: xr.Dataset, grid: xr.Dataset, path: Path) -> xr.Dataset:
    """Add the variables of a `grid` file that the ensemble lacks and whose dimensions fit.

    A dimension under another name is matched by its role and its size.
    """
    own, other = Ensemble(ensemble), Ensemble(grid)
    times = [dim for dim in grid.dims if dim == "t" or other.role_of_dim(dim) == "time"]
    lone = [dim for dim in times if grid.sizes[dim] == 1]
    grid = grid.squeeze(lone, drop=True)
    names = {dim: _counterpart(dim, other, own, path) for dim in grid.dims}
    if other.has_meshes:  # whose corners and tables have dimensions of their own
        names = {d: name or (None if d in ensemble.dims else d) for d, name in names.items()}
    coords: dict[Hashable, xr.Variable] = {}
    variables: dict[Hashable, xr.Variable] = {}
    for name, variable in grid.variables.items():
        dims = [names[dim] for dim in variable.dims]
        if name in ensemble.variables or None in dims or variable.dtype.kind not in "biuf":
            continue
        moved = xr.Variable(dims, variable.values, variable.attrs, variable.encoding)
        is_place = name in grid.coords or role_of(name, variable.attrs) in AXIS_OF
        if name not in grid.dims or names[name] not in ensemble.variables:
            (coords if is_place else variables)[names.get(name, name)] = moved
    added = {dim for variable in (coords | variables).values() for dim in variable.dims}
    if not added & set(ensemble.dims):
        raise ValueError(
            f"Nothing in {path}, with {dict(grid.sizes)}, adds to the ensemble, with "
            f"{dict(ensemble.sizes)}. Check that it is the grid of this model."
        )
    return ensemble.assign_coords(coords).assign(variables)


def _counterpart(dim: Hashable, grid: Ensemble, ensemble: Ensemble, path: Path) -> Hashable | None:
    size, sizes = grid.dataset.sizes[dim], ensemble.dataset.sizes
    kind = _kind(grid, dim)
    if dim in sizes:
        if sizes[dim] != size and kind in ("x", "y", "z"):
            raise ValueError(
                f"{dim!r} has {size} entries in {path}, but {sizes[dim]} in the ensemble."
            )
        return dim if sizes[dim] == size else None
    taken = {*grid.dataset.dims, ensemble.member}
    free = [d for d in sizes if d not in taken and sizes[d] == size]
    fitting = [d for d in free if _kind(ensemble, d) == kind] if kind else []
    unnamed = [d for d in free if not (kind and _kind(ensemble, d)) and size > 4]
    found = fitting or unnamed
    return found[0] if len(found) == 1 or fitting else None


def _kind(ensemble: Ensemble, dim: Hashable) -> str | None:
    unnamed = ensemble.has_meshes and not role_of_name(dim) and dim not in ensemble.roles
    role = None if unnamed else ensemble.role_of_dim(dim)
    return "z" if role in VERTICAL else AXIS_OF.get(role or "", role)
