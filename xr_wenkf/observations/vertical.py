"""Where observations lie in the vertical: on a level coordinate, or on a 3-D field."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from xr_wenkf.grids.axes import snapped
from xr_wenkf.grids.fields import Data, Field, is_lazy
from xr_wenkf.grids.pairs import places, share_cells
from xr_wenkf.grids.planes import missing
from xr_wenkf.grids.roles import VERTICAL, role_of, stated_role
from xr_wenkf.kernels.arrays import Array, Line
from xr_wenkf.kernels.stencil import Stencil
from xr_wenkf.observations.coordinates import Coordinates

DRY = -1.0  # the position of an observation in a column that has no levels
_OPPOSITE = {"height": "depth", "depth": "height"}


@dataclass(frozen=True)
class Vertical:
    """A vertical coordinate of the model, and the observations in its units and direction."""

    name: Hashable
    dim: Hashable | None
    role: str | None
    targets: Array


def match_vertical(coords: Coordinates, field: Field) -> Vertical | None:
    """The first pair of vertical coordinates that measure the same thing."""
    geometry = field.geometry
    variables = geometry.dataset.variables
    observed = [n for n, role in coords.roles.items() if role in VERTICAL or n in variables]
    candidates = _candidates(field) if observed else {}
    labelled = geometry.labels.get("z", ())
    bare = {n for n in observed if coords.roles[n] == "level"}
    rules = (
        lambda own, name, role: own == name,
        lambda own, name, role: coords.roles[own] == role != "level",
        lambda own, name, role: role in _OPPOSITE and coords.roles[own] == _OPPOSITE[role],
        lambda own, name, role: own in bare and len(geometry.dims_of(name)) == 1,
        lambda own, name, role: (
            name in labelled and role == "level" and coords.roles[own] in VERTICAL
        ),
    )
    for rule in rules:
        for name, (dim, role) in candidates.items():
            for own in observed:
                if rule(own, name, role) and (dim is not None or coords.roles[own] == "pressure"):
                    targets = coords.numbers(own, variables[name].attrs.get("units"))
                    sign = -1 if role in _OPPOSITE and coords.roles[own] == _OPPOSITE[role] else 1
                    return Vertical(name, dim, role, sign * targets)
    return None


def _candidates(field: Field) -> dict[Hashable, tuple[Hashable | None, str]]:
    """The variables that could be the field's vertical coordinate, with dimension and role."""
    geometry = field.geometry
    labelled = geometry.labels.get("z", ())
    z = field.grid.axis("z")
    upright = [d for d in field.extra if geometry.role_of_dim(d) != "time"] + ([z.dim] if z else [])
    found: dict[Hashable, tuple[Hashable | None, str]] = {}
    for name, variable in geometry.dataset.variables.items():
        role = role_of(name, variable.attrs)
        if name == field.name or variable.dtype.kind not in "iuf":
            continue
        if name not in labelled and role not in VERTICAL:
            continue
        if (
            role == "level"
            and variable.ndim > 1
            and not (name in labelled or name in geometry.roles)
        ):
            continue  # a field called "z" is seldom a height
        dims = [dim for dim in geometry.dims_of(name) if dim in upright]
        dims = [d for d in dims if geometry.role_of_dim(d) in VERTICAL] or dims
        if len(dims) == 1:
            found[name] = dims[0], role if role and role in VERTICAL else "level"
        elif (
            not variable.ndim and role == "pressure" and stated_role(variable.attrs) and not upright
        ):
            found[name] = None, "pressure"
    return dict(
        sorted(
            found.items(),
            key=lambda item: (item[0] not in labelled, len(geometry.dims_of(item[0]))),
        )
    )


def vertical_position(
    vertical: Vertical, coords: Coordinates, field: Field, known: dict[Hashable, Array]
) -> Data:
    """The stored fractional index of each observation: NaN outside, and lazy if the field is."""
    geometry = field.geometry
    if len(geometry.dims_of(vertical.name)) <= 1:
        levels = geometry.single(vertical.name).values.reshape(1, -1)
        if not (np.all(np.diff(levels) > 0) or np.all(np.diff(levels) < 0)):
            raise ValueError(f"The vertical coordinate {vertical.name!r} is not monotonic.")
        targets = vertical.targets
        return coords.flat(_fraction(levels, targets.ravel(), vertical.role).reshape(targets.shape))
    heights = Field.of(geometry, vertical.name, [role for role in field.grid.roles if role != "z"])
    positions = [known[dim] for dim in heights.extra if dim != vertical.dim and dim in known]
    if len(positions) != len(heights.extra) - 1:
        raise ValueError(f"{vertical.name!r} has a dimension that {field.name!r} lacks.")
    for axis in heights.axes:
        own = axis and field.grid.axis(axis.role)
        if not (axis and own):
            positions.append(np.zeros(()))
        elif axis.dim == own.dim:
            positions.append(known[own.dim])
        else:
            place = places(axis, own, share_cells(heights.grid, field.grid))
            positions.append(np.interp(known[own.dim], np.arange(own.size), place))
    columns = np.moveaxis(heights.canonical().mean(0), heights.extra.index(vertical.dim), 0)
    lines = [Line(size, False) for size in columns.shape[1:]]
    stencil = Stencil.at([np.nan_to_num(coords.flat(at)) for at in positions], lines)
    arguments = stencil, coords.flat(vertical.targets), vertical.role
    if not is_lazy(columns):
        return _in_columns(*arguments, columns)
    import functools

    import dask
    import dask.array

    task = dask.delayed(functools.partial(_in_columns, *arguments), "locate_levels")(columns)
    return dask.array.from_delayed(task, arguments[1].shape, float)


def _in_columns(stencil: Stencil, targets: Array, role: str | None, heights: Array) -> Array:
    columns = np.full((len(targets), len(heights)), np.nan)
    for level, plane in enumerate(heights):
        gaps = missing(plane)
        wet, found = stencil.wet(~gaps)
        columns[found, level] = wet.apply(np.where(gaps, 0, plane).astype(float)[None])[0, found]
    return np.where(np.isnan(columns).all(1), DRY, _fraction(columns, targets, role))


def _fraction(columns: Array, targets: Array, role: str | None) -> Array:
    """Invert monotonic columns (observation or 1, level), in log pressure for a pressure."""
    columns, targets = columns.astype(float), targets.astype(float)
    if role == "depth":  # the top cell of an ocean reaches the surface
        top = np.fmin.reduce(columns, axis=1)
        targets = np.where((targets >= 0) & (targets < top), top, targets)
    with np.errstate(all="ignore"):
        if role == "pressure" and not (columns <= 0).any():
            columns, targets = np.log(columns), np.log(targets)
        found = np.full(len(targets), np.nan)
        for level in range(columns.shape[1] - 1):
            part = (targets - columns[:, level]) / (columns[:, level + 1] - columns[:, level])
            found = np.where(np.abs(part - 0.5) <= 0.5 + 1e-5, level + part.clip(0, 1), found)
        if columns.shape[1] == 1:
            found[np.isclose(targets, columns[:, 0], rtol=1e-6, atol=0)] = 0
    return snapped(found, 1e-7)
