"""Which end of a vertical dimension lies at the surface."""

import re
from collections.abc import Callable, Hashable, Iterator
from functools import partial
from typing import Literal

import numpy as np
import xarray as xr

from xr_wenkf.aliases import Attrs
from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.grids.fields import Data
from xr_wenkf.grids.planes import is_missing
from xr_wenkf.metadata.quantities import AIR
from xr_wenkf.metadata.roles import VERTICAL
from xr_wenkf.metadata.units import is_stated
from xr_wenkf.models.base import DEPTH, PRESSURE, SEA_PRESSURE
from xr_wenkf.models.cf import THICKNESSES
from xr_wenkf.models.description import is_named
from xr_wenkf.numerics.arrays import Array
from xr_wenkf.warning import warn

# Coordinates that fall away from the ground. All others grow in size away from the surface.
_LIKE_PRESSURE = re.compile(r"atmosphere_(hybrid_)?sigma_(pressure_)?coordinate|.*hybrid.*sigma.*")
_PRESSURE_NAMES = re.compile(r"sigma|eta|pfull|phalf")
_FROM_THE_TOP = re.compile(r"generalized.height|model_level_number")  # of ICON and of ECMWF
_HIGHEST_PRESSURE = 1.2e5  # of the air, in Pa. A higher one is the sea's
# How a field changes away from the surface. "grows" is in absolute value. "falls in air" is for a
# pressure, which falls unless its values are too high for the atmosphere, and then grows.
Rule = Literal["grows", "falls", "falls in air"]
DIRECTIONS = "wenkf_surface_is_last"  # in the encoding of a Dataset, by dimension


def note_directions(ensemble: Ensemble) -> None:
    """Read which way the levels run, where only a field of pressure or height in a file can tell.

    The answer goes into the encoding of `ensemble.dataset`, which is replaced by a copy. Later
    steps cannot read it themselves, since their lazy fields may depend on the whole analysis.
    A lazy field that may be costly is not read: its direction is assumed, and
    `list_direction_checks` provides for a later check.
    """
    dataset = ensemble.dataset
    directions = {}
    is_from_files = any("source" in str(key) for key in dataset.encoding)
    for dim, name in _list_lazy_height_fields(ensemble).items():
        if is_from_files or ensemble.member not in dataset.variables[name].dims:
            directions[dim] = _read_direction(ensemble, name, dim)
    if directions or DIRECTIONS in dataset.encoding:
        ensemble.dataset = dataset.copy()
        ensemble.dataset.encoding[DIRECTIONS] = directions


def _list_lazy_height_fields(ensemble: Ensemble) -> dict[Hashable, Hashable]:
    """By vertical dimension, the lazy field of pressure or height that alone shows its order."""
    dims = (dim for dim in ensemble.dataset.dims if ensemble.role_of_dim(dim) in VERTICAL)
    fields = {
        dim: _find_height_field(ensemble, dim) for dim in dims if not _is_stated(ensemble, dim)
    }
    variables = ensemble.dataset.variables
    return {dim: name for dim, name in fields.items() if name and variables[name].chunks}


def list_direction_checks(ensemble: Ensemble) -> Iterator[tuple[Callable[[Array], None], Data]]:
    """For each direction of levels that was only assumed: a check, and the lazy data it needs."""
    for dim, name in _list_lazy_height_fields(ensemble).items():
        if dim not in ensemble.dataset.encoding.get(DIRECTIONS, ()):
            rule = _choose_rule(ensemble, name, dim)
            assumed = surface_is_last(ensemble, dim)
            check = partial(_check_direction, name, dim, rule, assumed)
            yield check, _pick_columns(ensemble, name, dim)


def _check_direction(
    name: Hashable, dim: Hashable, rule: Rule, assumed: bool, columns: Array
) -> None:
    if _ends_at_surface(columns, rule) not in (None, assumed):
        warn(
            f"By {name!r}, the levels along {dim!r} run the other way than was assumed while that "
            "field was lazy. So fields without levels were put at the wrong end of the columns. "
            f"Load it first, as in ds[{name!r}].load()."
        )


def surface_is_last(ensemble: Ensemble, dim: Hashable) -> bool:
    """Whether a dimension's last level is at the surface."""
    if dim not in ensemble.surface_is_last:
        is_last = None if _is_stated(ensemble, dim) else _direction_from_fields(ensemble, dim)
        if is_last is None:
            is_last = _direction_from_coordinates(ensemble, dim)
        ensemble.surface_is_last[dim] = is_last
    return ensemble.surface_is_last[dim]


def _list_coordinates(ensemble: Ensemble, dim: Hashable) -> tuple[list[Hashable], list[Hashable]]:
    """The numeric variables along `dim` alone, and those of them that are a length or pressure."""
    variables = ensemble.dataset.variables
    along = [name for name, v in variables.items() if v.dims == (dim,) and not v.chunks]
    along = [name for name in along if variables[name].dtype.kind in "iuf"]
    physical = (name for name in along if ensemble.roles.get(name) in VERTICAL - {"level"})
    return along, [name for name in physical if not is_numbering(variables[name])]


def _is_stated(ensemble: Ensemble, dim: Hashable) -> bool:
    """Whether the model's description or a coordinate says which way the levels run."""
    model = ensemble.model
    variable = ensemble.dataset.variables.get(dim)
    is_described = is_named(dim, model.surface_last) or model.meaning(dim)
    is_nominal = variable is not None and (
        variable.ndim > 1 or not _is_consecutive(variable.values)
    )
    return bool(is_described or is_nominal or _list_coordinates(ensemble, dim)[1])


def _find_height_field(ensemble: Ensemble, dim: Hashable) -> Hashable | None:
    """A field of pressure, height or depth on the levels of `dim`."""
    for name, variable in ensemble.dataset.variables.items():
        if dim in variable.dims and variable.ndim > 1 and variable.dtype.kind == "f":
            is_geopotential = variable.attrs.get("standard_name") == "geopotential"
            if is_geopotential or ensemble.role(name) in VERTICAL - {"level"}:
                return name
    return None


def _direction_from_fields(ensemble: Ensemble, dim: Hashable) -> bool | None:
    if (name := _find_height_field(ensemble, dim)) is None:
        return None
    if ensemble.dataset.variables[name].chunks:
        return ensemble.dataset.encoding.get(DIRECTIONS, {}).get(dim)
    return _read_direction(ensemble, name, dim)


def _read_direction(ensemble: Ensemble, name: Hashable, dim: Hashable) -> bool | None:
    columns = np.asarray(_pick_columns(ensemble, name, dim))
    return _ends_at_surface(columns, _choose_rule(ensemble, name, dim))


def _pick_columns(ensemble: Ensemble, name: Hashable, dim: Hashable) -> Data:
    """Evenly spread columns of a field's first member, with the levels along the first axis."""
    variable = ensemble.single(name)
    strides = {
        other: slice(None, None, max(size // 8, 1)) for other, size in variable.sizes.items()
    }
    return variable.isel(strides | {dim: slice(None)}).transpose(dim, ...).data


def _choose_rule(ensemble: Ensemble, name: Hashable, dim: Hashable) -> Rule:
    """How a pressure, height or depth changes away from the surface, in the medium of `dim`."""
    quantity = ensemble.quantity(name)
    media = ensemble.media_along(dim)
    attrs = ensemble.dataset.variables[name].attrs
    if quantity in (DEPTH, SEA_PRESSURE):
        return "grows"
    if quantity != PRESSURE:
        return "falls" if AIR not in media else "grows"
    is_air = media == (AIR,) or (AIR in media and is_stated(attrs.get("units")))
    return "falls in air" if is_air else "grows"


def _ends_at_surface(columns: Array, rule: Rule) -> bool | None:
    """Whether columns of a pressure or a height end at the surface. None if they disagree."""
    values = np.where((columns != 0) & ~is_missing(columns), columns, np.nan)
    steps = np.sign(np.diff(values if rule == "falls" else np.abs(values), axis=0))
    if abs(rising := np.nansum(steps)) <= 0.8 * np.isfinite(steps).sum():
        return None
    falls = rule == "falls" or (rule == "falls in air" and np.nanmax(values) < _HIGHEST_PRESSURE)
    return bool(rising > 0) == bool(falls)


def _direction_from_coordinates(ensemble: Ensemble, dim: Hashable) -> bool:
    variables = ensemble.dataset.variables
    along, physical = _list_coordinates(ensemble, dim)
    if not physical and dim not in along:
        return _counts_toward_surface(ensemble, dim, {})
    name = next(iter(physical), dim)
    attrs = variables[name].attrs
    values = np.abs(variables[name].values)
    if physical:
        falls = ensemble.quantity(name) == PRESSURE
    else:
        text = f"{attrs.get('standard_name', attrs.get('units', ''))}".lower()
        words = f"{name} {attrs.get('long_name')}".lower()
        is_like_pressure = bool(
            _LIKE_PRESSURE.fullmatch(text)
            or (_PRESSURE_NAMES.fullmatch(str(name).lower()) and "ocean" not in text)
            or "hybrid" in words.replace("hybrid height", "")
        )
        falls = is_like_pressure and variables[name].values.min() >= 0
        if not falls and _is_consecutive(values):
            return bool(values[0] > values[-1]) != _counts_toward_surface(ensemble, dim, attrs)
        falls |= ensemble.quantity(name) == PRESSURE
    return bool(values[0] < values[-1]) == falls


def _counts_toward_surface(ensemble: Ensemble, dim: Hashable, attrs: Attrs) -> bool:
    """Whether the numbers of the levels rise toward the surface. `attrs` are those of `dim`."""
    if is_named(dim, ensemble.model.surface_last):
        return True
    variables = ensemble.dataset.data_vars.variables
    media = ensemble.media_along(dim)
    on_levels = [str(name).lower() for name, variable in variables.items() if dim in variable.dims]
    positive = str(attrs.get("positive", "")).lower()
    if AIR not in media:
        return positive == "up"
    has_pressure = {str(name).lower() for name in variables} & {"ps", *THICKNESSES}
    if positive and (media == (AIR,) or has_pressure):
        return positive == "down"
    is_from_the_top = _FROM_THE_TOP.fullmatch(str(attrs.get("long_name", "")).lower())
    is_air = is_from_the_top or set(on_levels) & set(THICKNESSES)
    is_pressure = dim in ensemble.dataset.variables and ensemble.quantity(dim) == PRESSURE
    return positive != "up" and bool(is_air or is_pressure)


def _is_consecutive(values: Array) -> bool:
    is_numeric = values.dtype.kind in "iuf" and values.ndim == 1 and values.size > 0
    return bool(is_numeric and values[0] % 1 == 0 and (np.abs(np.diff(values * 1.0)) == 1).all())


def is_numbering(variable: xr.Variable) -> bool:
    """Whether a coordinate only counts the levels: it has no units, and runs in steps of 1."""
    if variable.ndim != 1 or variable.size < 3 or variable.chunks:
        return False
    units = variable.attrs.get("units")
    is_bare = not is_stated(units) or str(units).lower() in ("1", "level", "layer")
    return is_bare and _is_consecutive(variable.values)
