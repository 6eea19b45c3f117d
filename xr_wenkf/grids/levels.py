"""Which end of a vertical dimension lies at the surface, and how far each level is from it."""

import re
from collections.abc import Hashable

import numpy as np

from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.grids.fields import Field
from xr_wenkf.kernels.arrays import Array
from xr_wenkf.metadata.roles import VERTICAL
from xr_wenkf.models.base import PRESSURE
from xr_wenkf.models.description import is_named

# Coordinates that fall away from the ground. All others grow in size away from the surface.
_LIKE_PRESSURE = re.compile(r"atmosphere_(hybrid_)?sigma_(pressure_)?coordinate|.*hybrid.*sigma.*")
_PRESSURE_NAMES = re.compile(r"sigma|eta|pfull|phalf")


def vertical_dim(field: Field) -> Hashable | None:
    """A field's vertical dimension, or None if it has none or transforms along it."""
    return next((dim for dim in field.extra if field.ensemble.role_of_dim(dim) in VERTICAL), None)


def levels_along(ensemble: Ensemble, dim: Hashable) -> Array:
    """How many levels each entry of a vertical dimension lies from the surface."""
    sizes = ensemble.dataset.sizes
    steps = np.arange(sizes[dim], dtype=float)
    others = (size for other, size in sizes.items() if ensemble.role_of_dim(other) in VERTICAL)
    interfaces = sizes[dim] - 1 in others and sizes[dim] > 2  # they begin half a level lower
    return (steps[::-1] if _surface_is_last(ensemble, dim) else steps) - 0.5 * interfaces


def levels_from_surface(field: Field) -> Array:
    """For each plane, how many levels it lies from the surface. A 2-D field lies on it."""
    levels = np.zeros(field.extra_shape)
    if (dim := vertical_dim(field)) is None:
        return levels
    later = len(field.extra) - 1 - field.extra.index(dim)
    return levels + levels_along(field.ensemble, dim).reshape(-1, *[1] * later)


def level_of_slice(field: Field, ensemble: Ensemble) -> float | None:
    """The level of `ensemble` from which an operator selected a 2-D field, or None."""
    for dim, index in ensemble.dataset.indexes.items():
        own = field.ensemble.dataset.variables.get(dim)
        if ensemble.role_of_dim(dim) in VERTICAL and own is not None and own.size == 1 < len(index):
            apart = np.abs(index.values - own.values.item())
            return float(levels_along(ensemble, dim)[apart.argmin()])
    return None


def _surface_is_last(ensemble: Ensemble, dim: Hashable) -> bool:
    """Whether a dimension's last level is at the surface, by its coordinates or its name."""
    variables = ensemble.dataset.variables
    along = [name for name, v in variables.items() if v.dims == (dim,) and not v.chunks]
    along = [name for name in along if variables[name].dtype.kind in "iuf"]
    physical = [name for name in along if ensemble.roles.get(name) in VERTICAL - {"level"}]
    is_described = is_named(dim, ensemble.model.surface_last)
    if not physical and dim not in along:
        return is_described
    name = next(iter(physical), dim)
    attrs, values = variables[name].attrs, np.abs(variables[name].values)
    if physical:
        falls = ensemble.quantity(name) == PRESSURE
    else:
        text = f"{attrs.get('standard_name', attrs.get('units', ''))}".lower()
        named = _PRESSURE_NAMES.fullmatch(str(name).lower()) and "ocean" not in text
        words = f"{name} {attrs.get('long_name')}".lower()
        named = named or "hybrid" in words.replace("hybrid height", "")
        falls = bool(_LIKE_PRESSURE.fullmatch(text) or named) and variables[name].values.min() >= 0
        if not falls and values[0] % 1 == 0 and (np.abs(np.diff(values)) == 1).all():
            return bool(values[0] > values[-1]) != is_described
    return bool(values[0] < values[-1]) == falls
