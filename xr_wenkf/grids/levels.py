"""A field's vertical dimension, and how far each level is from the surface."""

from collections.abc import Hashable

import numpy as np

from xr_wenkf.grids.direction import surface_is_last
from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.grids.fields import Field
from xr_wenkf.grids.level_variables import STACKED
from xr_wenkf.metadata.roles import VERTICAL
from xr_wenkf.numerics.arrays import Array


def vertical_dim(field: Field) -> Hashable | None:
    """A field's vertical dimension, or None if it has none or transforms along it."""
    return next((dim for dim in field.extra if field.ensemble.role_of_dim(dim) in VERTICAL), None)


def levels_along(ensemble: Ensemble, dim: Hashable) -> Array:
    """How many levels each entry of a vertical dimension lies from the surface."""
    if dim == STACKED:
        return _levels_of_pressures(ensemble, ensemble.dataset.variables[dim].values)
    sizes = ensemble.dataset.sizes
    steps = np.arange(sizes[dim], dtype=float)
    others = (size for other, size in sizes.items() if ensemble.role_of_dim(other) in VERTICAL)
    are_interfaces = sizes[dim] - 1 in others and sizes[dim] > 2
    if surface_is_last(ensemble, dim):
        steps = steps[::-1]
    return steps - (0.5 if are_interfaces else 0.0)  # interfaces begin half a level lower


def _levels_of_pressures(ensemble: Ensemble, pressures: Array) -> Array:
    """For each pressure, how many levels of variables such as t500 lie beneath it."""
    all_pressures = np.unique([parts.pressure for parts in ensemble.level_variables.values()])
    return np.sum(all_pressures > pressures[:, None], axis=1, dtype=float)


def levels_from_surface(field: Field) -> Array:
    """For each plane, how many levels it lies from the surface.

    A 2-D field lies on the surface, unless it is named for a level as t500 is.
    """
    levels = np.zeros(field.extra_shape)
    if parts := field.ensemble.level_variables.get(field.name):
        levels += _levels_of_pressures(field.ensemble, np.array([parts.pressure])).item()
        return levels
    if (dim := vertical_dim(field)) is None:
        return levels
    trailing_dims = len(field.extra) - 1 - field.extra.index(dim)
    return levels + levels_along(field.ensemble, dim).reshape(-1, *[1] * trailing_dims)


def level_of_slice(field: Field, ensemble: Ensemble) -> float | None:
    """The level of `ensemble` from which an operator selected a 2-D field, or None."""
    for dim, index in ensemble.dataset.indexes.items():
        selected = field.ensemble.dataset.variables.get(dim)
        if selected is None or ensemble.role_of_dim(dim) not in VERTICAL:
            continue
        if selected.size == 1 and len(index) > 1:
            apart = np.abs(index.values - selected.values.item())
            return float(levels_along(ensemble, dim)[apart.argmin()])
    return None
