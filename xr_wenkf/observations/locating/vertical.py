"""Where observations lie in the vertical: among the levels of a field, or near its only one."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import xarray as xr

from xr_wenkf.aliases import Attrs
from xr_wenkf.grids.fields import Data, Field
from xr_wenkf.grids.levels import levels_along, vertical_dim
from xr_wenkf.grids.true_levels import Levels, find_levels
from xr_wenkf.metadata.quantities import SEA, SOIL, Quantity, identify
from xr_wenkf.metadata.units import conversion
from xr_wenkf.models.base import (
    ABOVE_GROUND,
    ALTITUDE,
    DEPTH,
    ELEVATION,
    HEIGHT,
    LEVEL,
    PRESSURE,
    SEA_PRESSURE,
)
from xr_wenkf.numerics.arrays import Array
from xr_wenkf.observations.locating.columns import locate_in_columns
from xr_wenkf.observations.locating.coordinates import Coordinates
from xr_wenkf.observations.locating.matching import Match, find_matches, vertical_coordinates
from xr_wenkf.observations.locating.terrain import is_near_the_ground
from xr_wenkf.warning import warn

_SCREEN_LEVEL = 10.0  # metres: at or below it, a field describes the surface
_SEA_SURFACE = Levels("the surface", DEPTH, None, "m", lambda: xr.Variable((), 5.0), False)
_LENGTHS = (ALTITUDE, HEIGHT, ABOVE_GROUND, ELEVATION)


class Vertical(NamedTuple):
    """How observations get a level along `dim`: each by the first match that it has a value for."""

    dim: Hashable | None
    matches: list[Match]
    surface: float | None = None  # the index for rows of a quantity that belongs to the surface

    def describe(self) -> list[str]:
        """Phrases for the report, which say what was matched to what."""
        if self.surface is not None:
            return [f"at the surface along {self.dim}"]
        return list(map(str, self.matches))


def match_vertical(
    coords: Coordinates, field: Field, observed: Quantity, modelled: Quantity
) -> Vertical | None:
    """Decide how observations get their level. An unused coordinate warns or raises."""
    quantities = vertical_coordinates(coords)
    dim = vertical_dim(field) or _z_axis_dim(field)
    if _is_at_sea_surface(coords.name, coords.attrs, observed):
        # The air pressure that a buoy measures is not its vertical position.
        air_pressures = [
            name for name, kind in quantities.items() if kind == PRESSURE and name != dim
        ]
        quantities = {name: kind for name, kind in quantities.items() if name not in air_pressures}
        coords.roles |= dict.fromkeys(air_pressures)
    has_levels = dim is not None and field.variable.sizes[dim] > 1
    named = quantities or set(coords.variables) & set(field.ensemble.labels.get("z", ()))
    candidates = find_levels(field) if named else []
    if not has_levels and is_near_the_ground(modelled):
        return None  # each row's height above the ground then decides
    if not has_levels and _is_screen_level(candidates):  # a station's height is then its ground's
        _check_unused(coords, field, quantities)
        return None
    if (
        not candidates
        and not has_levels
        and _is_at_sea_surface(field.name, field.variable.attrs, modelled)
    ):
        candidates = [_SEA_SURFACE] if {DEPTH, SEA_PRESSURE} & set(quantities.values()) else []
    if matches := find_matches(coords, candidates):
        return choose_vertical(matches, coords)
    positions = {name: quantity for name, quantity in quantities.items() if quantity != ELEVATION}
    if not has_levels:
        _check_unused(coords, field, quantities)
    elif positions or not (dim in coords.variables or dim in coords.sizes):
        if dim in coords.variables and positions.get(dim, LEVEL) == LEVEL:
            return None  # the model's own coordinate places them, by its labels
        if positions and (candidates or dim not in positions):
            raise ValueError(_explain_unmatched(coords, field, positions, candidates))
        is_topsoil = observed.at_surface and observed.media == (SOIL,)
        if not positions and (
            is_topsoil or _is_at_sea_surface(coords.name, coords.attrs, observed)
        ):
            return Vertical(dim, [], float(levels_along(field.ensemble, dim).argmin()))
    return None


def choose_vertical(matches: list[Match], coords: Coordinates) -> Vertical:
    """Keep the matches on the best one's dimension. An observation with none is missing."""
    matches = [match for match in matches if match.levels.dim == matches[0].levels.dim]
    gaps = np.broadcast_arrays(*(np.isnan(match.targets) for match in matches))
    coords.missing = coords.missing | np.all(gaps, 0)
    _check_left_over(coords, vertical_coordinates(coords), matches)
    return Vertical(matches[0].levels.dim, matches)


def _z_axis_dim(field: Field) -> Hashable | None:
    return axis.dim if (axis := field.grid.axis("z")) else None


def _is_at_sea_surface(name: Hashable, attrs: Attrs, quantity: Quantity) -> bool:
    if not quantity.what:
        quantity = identify(name, attrs)
    return quantity.at_surface and quantity.media == (SEA,)


def _is_screen_level(candidates: list[Levels]) -> bool:
    heights = [c for c in candidates if c.quantity in (ABOVE_GROUND, HEIGHT) and not c.varies]
    metres = (c.values.values * conversion(c.units, "m", repr(c.name))[0] for c in heights)
    return any(0 <= value.min() <= value.max() <= _SCREEN_LEVEL for value in metres)


def _explain_unmatched(
    coords: Coordinates, field: Field, quantities: dict[Hashable, str], candidates: list[Levels]
) -> str:
    descriptions = []
    for levels in candidates:
        kind = "level number" if levels.is_numbering else levels.quantity
        if levels.is_nominal:
            kind = f"nominal {kind}"
        descriptions.append(f"{levels.name} ({kind})")
    modelled = ", ".join(descriptions)
    observed = ", ".join(f"{name} ({quantity})" for name, quantity in quantities.items())
    return (
        f"The observations of {coords.name!r} are placed by {observed}, but the levels of "
        f"{field.name!r} are known only by {modelled or 'their number'}, and nothing in the files "
        "converts the one to the other. Keep the terms of the levels or the terrain in the "
        "ensemble, state the units, or name a field of the same quantity with label(z=...) or --z."
    )


def _check_left_over(
    coords: Coordinates, quantities: dict[Hashable, str], matches: list[Match]
) -> None:
    """Warn of observations whose only vertical position is a quantity that the model lacks."""
    unplaced = np.all(np.broadcast_arrays(*(np.isnan(match.targets) for match in matches)), 0)
    for name in quantities.keys() - {match.name for match in matches}:
        lost = coords.flat(unplaced & np.isfinite(coords.numbers(name, required=False)))
        if quantities[name] != ELEVATION and lost.any():
            warn(
                f"{lost.sum()} observations of {coords.name!r} are placed only by {name!r} "
                f"({quantities[name]}), which the model lacks, and count as missing. Name a field "
                "of that quantity with label(z=...) or --z."
            )


def _check_unused(coords: Coordinates, field: Field, quantities: dict[Hashable, str]) -> None:
    """Refuse or warn if observations at several heights meet a field without levels."""
    for name, quantity in quantities.items():
        values = coords.flat(coords.numbers(name, required=False))
        values = np.where(coords.are_given(), values, np.nan)
        finite = values[np.isfinite(values)]
        if quantity == ELEVATION or not len(finite) or finite.min() == finite.max():
            continue
        advice = (
            f"Select the rows at the field's level, or give the field its {quantity} as a scalar "
            f"coordinate. If {name!r} is not a position, drop it."
        )
        if _has_profiles(coords, values):
            raise ValueError(
                f"The observations of {coords.name!r} are profiles along {name!r}, but "
                f"{field.name!r} has one level that nothing matches. {advice}"
            )
        if quantity not in _LENGTHS:
            fact = f"Ignoring {name!r} of {coords.name!r}: {field.name!r} has no levels."
            warn(f"{fact} {advice}")


def _has_profiles(coords: Coordinates, values: Array) -> bool:
    """Whether most rows share their place and time with a row at another level."""
    import pandas as pd

    roles = "longitude", "latitude", "x", "y", "time"
    variables = (coords.variables[name] for name, role in coords.roles.items() if role in roles)
    places = [coords.by_row(variable) for variable in variables]
    if not places:
        return False
    levels = pd.Series(values).groupby(places).transform("nunique")
    return bool((levels[np.isfinite(values)] > 1).mean() > 0.5)


def locate_vertically(
    vertical: Vertical,
    coords: Coordinates,
    field: Field,
    indices: dict[Hashable, Array],
    nearest: bool = False,
) -> Data:
    """The stored fractional index of each observation: NaN outside, and lazy if the levels are."""
    index: Data = np.full(coords.count, np.nan if vertical.surface is None else vertical.surface)
    for match in reversed(vertical.matches):
        level = locate_in_columns(match.levels, match.targets, coords, field, indices, nearest)
        is_last = match is vertical.matches[-1]
        index = level if is_last else np.where(coords.flat(np.isnan(match.targets)), index, level)
    return index
