"""Find a field's vertical coordinates: stored ones, and those computed from formula terms."""

import re
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import xarray as xr

from xr_wenkf.grids.direction import is_numbering
from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.grids.fields import Field
from xr_wenkf.grids.scope import MeanScope, MemberScope, probe_formula
from xr_wenkf.metadata.roles import VERTICAL
from xr_wenkf.metadata.units import conversion
from xr_wenkf.models import cf
from xr_wenkf.models.base import ABOVE_GROUND, ALTITUDE, ELEVATION, LEVEL, PRESSURE, TrueLevels
from xr_wenkf.models.library import common
from xr_wenkf.numerics.arrays import Array

_SCALE_HEIGHT = 7300  # metres


@dataclass(frozen=True)
class Levels:
    """One vertical coordinate of the model, such as pressure. `dim` is None for a single level."""

    name: Hashable
    quantity: str
    dim: Hashable | None
    units: str | None
    compute: Callable[[], xr.Variable]
    varies: bool  # from column to column
    is_nominal: bool = False  # whether it is parametric, as sigma and hybrid levels are
    is_labelled: bool = False
    is_numbering: bool = False  # whether it only counts the levels, whatever its name says

    @cached_property
    def values(self) -> xr.Variable:
        """The coordinate's ensemble mean, which is lazy if the variables behind it are."""
        return self.compute()


def _possible_vertical_dims(field: Field) -> list[Hashable]:
    """The dimensions of a field that could be vertical."""
    dims = [dim for dim in field.extra if field.ensemble.role_of_dim(dim) != "time"]
    if z := field.grid.axis("z"):
        dims.append(z.dim)
    return dims


def find_levels(field: Field) -> list[Levels]:
    """A field's vertical coordinates, best first: labelled ones, then those varying by column."""
    state = MemberScope(field.ensemble)
    vertical_dims = _possible_vertical_dims(field)
    coordinates = list(_find_stored(field, state, vertical_dims))
    if vertical_dims:
        computed = [*cf.true_levels(state), *_described_levels(field.ensemble)]
        for origin, quantity, dim, compute in computed:
            if dim in vertical_dims:
                units = "Pa" if quantity == PRESSURE else "m"
                coordinates.append(Levels(origin, quantity, dim, units, compute, varies=True))
    coordinates.sort(key=lambda levels: (not levels.is_labelled, not levels.varies))
    if terrain := find_terrain(field.ensemble):
        terrain_name, ground = terrain
        coordinates += _over_terrain(coordinates, terrain_name, ground)
    return coordinates


def _described_levels(ensemble: Ensemble) -> Iterator[TrueLevels]:
    """The vertical coordinates from the `[levels]` and `[formula_terms]` of the description."""
    state = MeanScope(ensemble)
    for quantity, formula in ensemble.model.levels:
        column = probe_formula(formula, ensemble)
        if column is None or (dim := state.vertical(column)) is None:
            continue
        if column.sizes[dim] == ensemble.dataset.sizes.get(dim):  # `midway` may name any dimension
            yield TrueLevels(formula.text, quantity, dim, partial(formula.evaluate, state))
    for dim, text in ensemble.model.formula_terms.items():
        kind, _, terms = text.partition(" ")
        for name in filter(state.has, re.findall(r"\{(\w+)\}", kind)):
            kind = kind.replace(f"{{{name}}}", f"{np.ravel(state.value(name))[0]:.0f}")
        if kind in cf.FORMULAS:
            yield from cf.parametric(state, kind, dim, cf.parse_terms(terms))


def _find_stored(
    field: Field, state: MemberScope, vertical_dims: list[Hashable]
) -> Iterator[Levels]:
    ensemble = field.ensemble
    labelled = ensemble.labels.get("z", ())
    listed = str(field.variable.encoding.get("coordinates", "")).split()
    for name, variable in state.variables.items():
        if name == field.name or variable.dtype.kind not in "iuf":
            continue
        role, quantity = ensemble.role(name), ensemble.quantity(name)
        if (name not in labelled and role not in VERTICAL) or quantity == ELEVATION:
            continue
        dims = [dim for dim in ensemble.dims_of(name) if dim in vertical_dims]
        dims = [dim for dim in dims if ensemble.role_of_dim(dim) in VERTICAL] or dims
        varies = len(ensemble.dims_of(name)) > 1
        is_coordinate = name in ensemble.roles
        if varies and quantity == LEVEL and not (name in labelled or is_coordinate):
            continue  # a field called "z" is seldom a height
        has_no_levels = not any(ensemble.role_of_dim(dim) in VERTICAL for dim in vertical_dims)
        is_scalar_coordinate = (
            not variable.ndim and is_coordinate and (name in listed or not listed)
        )
        if len(dims) == 1 or (has_no_levels and is_scalar_coordinate and quantity != LEVEL):
            yield Levels(
                name=name,
                quantity=quantity,
                dim=next(iter(dims), None),
                units=variable.attrs.get("units"),
                compute=partial(state.mean, name),
                varies=varies,
                is_nominal=quantity == LEVEL and _is_nominal(name, variable),
                is_labelled=name in labelled,
                is_numbering=is_numbering(variable),
            )


def _is_nominal(name: Hashable, variable: xr.Variable) -> bool:
    return cf.is_parametric(variable.attrs) or name in ("s_rho", "s_w", "sigma")


def find_terrain(ensemble: Ensemble) -> tuple[Hashable, Callable[[], xr.Variable]] | None:
    """The variable that holds the altitude of the model's ground, and its values in metres."""
    state = MeanScope(ensemble)
    described = {f.names[0]: f for model in (*common(), ensemble.model) for f in model.terrain}
    for name, variable in state.variables.items():
        is_usual = variable.attrs.get("standard_name") == "surface_altitude" or name in cf.TERRAIN
        formula = described.get(str(name))
        if not (is_usual or formula) or not variable.ndim or state.vertical_dim(name):
            continue
        if formula is None or formula.is_a_name:
            return name, partial(state.mean, name, "m")
        if all(map(state.has, formula.names)):
            return name, partial(formula.evaluate, state)
    return None


def find_ground(ensemble: Ensemble) -> tuple[Hashable, Callable[[], xr.Variable]] | None:
    """As `find_terrain`, or else a variable such as the `elevation` of a forecast at stations."""
    if terrain := find_terrain(ensemble):
        return terrain
    state = MemberScope(ensemble)
    for name, variable in state.variables.items():
        if ensemble.quantity(name) != ELEVATION:
            continue
        is_fixed = variable.dtype.kind in "iuf" and ensemble.member not in variable.dims
        if is_fixed and variable.ndim and not state.vertical_dim(name):
            return name, partial(_in_metres, state, name)
    return None


def _in_metres(state: MemberScope, name: Hashable) -> xr.Variable:
    """A height in metres, or as it is stored if its units do not convert to metres."""
    try:
        return state.mean(name, "m")
    except ValueError:
        return state.mean(name)


def level_heights(field: Field, dim: Hashable) -> Array | None:
    """The height or depth of each level in metres, if a coordinate along `dim` alone gives it.

    A pressure is converted to its height in an isothermal atmosphere at 250 K.
    """
    state = MemberScope(field.ensemble)
    for levels in _find_stored(field, state, [dim]):
        if levels.varies or levels.dim != dim or levels.quantity == LEVEL or levels.is_numbering:
            continue
        if not np.isfinite(values := levels.values.values).all():
            continue
        if levels.quantity == PRESSURE:
            return -_SCALE_HEIGHT * np.log(values) if (values > 0).all() else None
        return _in_metres(state, levels.name).values
    return None


def _over_terrain(
    coordinates: list[Levels], name: Hashable, ground: Callable[[], xr.Variable]
) -> list[Levels]:
    """Derive altitude from height above ground, and the reverse, by the terrain height."""

    def shifted(levels: Levels, sign: int) -> xr.Variable:
        return levels.values * conversion(levels.units, "m", repr(levels.name))[0] + sign * ground()

    conversions = {ALTITUDE: (ABOVE_GROUND, "-", -1), ABOVE_GROUND: (ALTITUDE, "+", 1)}
    derived = []
    for levels in coordinates:
        if levels.quantity in conversions and levels.dim is not None:
            quantity, symbol, sign = conversions[levels.quantity]
            derived.append(
                Levels(
                    name=f"{levels.name} {symbol} {name}",
                    quantity=quantity,
                    dim=levels.dim,
                    units="m",
                    compute=partial(shifted, levels, sign),
                    varies=True,
                )
            )
    return derived
