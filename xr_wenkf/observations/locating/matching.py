"""Match the observations' vertical coordinates to the model's, and convert between them."""

import re
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from xr_wenkf.grids.true_levels import Levels
from xr_wenkf.metadata.roles import VERTICAL
from xr_wenkf.metadata.units import conversion, is_stated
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
from xr_wenkf.models.names import quantity_of
from xr_wenkf.numerics.arrays import Array
from xr_wenkf.observations.locating.coordinates import Coordinates

# For each quantity of the observations, those of the model that it can match, the best first.
_COMPATIBLE = {
    PRESSURE: (PRESSURE,),
    SEA_PRESSURE: (SEA_PRESSURE, DEPTH, ALTITUDE, HEIGHT),
    DEPTH: (DEPTH, SEA_PRESSURE, ALTITUDE, HEIGHT),
    ALTITUDE: (ALTITUDE, HEIGHT, DEPTH),
    ABOVE_GROUND: (ABOVE_GROUND, HEIGHT),
    HEIGHT: (HEIGHT, ALTITUDE, ABOVE_GROUND, DEPTH, SEA_PRESSURE),
    ELEVATION: (ALTITUDE,),
    LEVEL: (),
}
_IN_THE_SEA = (DEPTH, SEA_PRESSURE)
WEATHER_MARGIN = (
    400  # metres, by which a deep low raises the standard altitude of a station's pressure
)
MIDDLE_LATITUDE = 35.0  # gravity differs from its value here by 0.3% at the most


@dataclass(frozen=True)
class Match:
    """A vertical coordinate of the observations, converted to one of the model's as `targets`."""

    name: Hashable
    quantity: str
    levels: Levels
    targets: Array

    def in_usual_units(self) -> Array:
        """The targets in hPa, dbar or m, whichever units the model stores its levels in."""
        units = {PRESSURE: "hPa", SEA_PRESSURE: "decibar", LEVEL: None}.get(
            self.levels.quantity, "m"
        )
        try:
            return self.targets * conversion(self.levels.units, units, "the levels")[0]
        except ValueError:
            return self.targets

    def __str__(self) -> str:
        return f"{self.name} ({self.quantity}) to {self.levels.name} ({self.levels.quantity})"


def vertical_coordinates(coords: Coordinates) -> dict[Hashable, str]:
    """The quantity of each vertical coordinate of the observations."""
    names = (name for name, role in coords.roles.items() if role in VERTICAL)
    return {name: quantity_of(name, coords.variables[name].attrs) for name in names}


def read_air_pressure(coords: Coordinates, name: Hashable) -> Array:
    """A pressure in hPa. Without units it is in Pa, if any value is too high for hPa."""
    values = coords.numbers(name, "hPa", required=False)
    is_pascal = not is_stated(coords.variables[name].attrs.get("units")) and (values > 1200).any()
    return values / 100 if is_pascal else values


def standard_altitude(pressure: Array) -> Array:
    """The altitude in metres of a pressure in hPa, in the troposphere of ICAO's atmosphere."""
    return 44331 * (1 - (pressure.clip(0) / 1013.25) ** 0.1903)


def find_matches(coords: Coordinates, candidates: list[Levels]) -> list[Match]:
    """Pair each vertical coordinate of the observations with a model one, best pair first."""
    quantities = vertical_coordinates(coords)
    shared = (c for c in candidates if c.name in coords.variables and c.name not in quantities)
    quantities |= {levels.name: levels.quantity for levels in shared}
    ranked = []
    for name, quantity in quantities.items():
        ranks = [(_rank(name, quantity, coords, c), number) for number, c in enumerate(candidates)]
        if fitting := [(rank, number) for rank, number in ranks if rank is not None]:
            rank, number = min(fitting)
            is_pressure = quantity in (PRESSURE, SEA_PRESSURE)  # which profilers measure
            ranked.append(
                (quantity == ELEVATION, min(rank, 1), not is_pressure, rank, number, name)
            )
    if any(not is_elevation for is_elevation, *_ in ranked):
        ranked = [entry for entry in ranked if not entry[0]]
    ranked.sort(key=lambda entry: entry[:-1])
    best = [(name, quantities[name], candidates[number]) for *_, number, name in ranked]
    return [
        Match(name, quantity, levels, _targets(coords, name, quantity, levels))
        for name, quantity, levels in best
    ]


def _rank(name: Hashable, quantity: str, coords: Coordinates, levels: Levels) -> float | None:
    """Score how well two vertical coordinates match: lower is better, and None is not at all."""
    units = coords.variables[name].attrs.get("units")
    if levels.is_numbering and quantity != LEVEL and (name != levels.name or is_stated(units)):
        return None
    if levels.quantity == LEVEL:  # nothing says what it measures
        same = name == levels.name and (quantity == LEVEL or not levels.is_nominal)
        if same or (levels.is_labelled and not levels.is_nominal):
            return 0 if same else 8
        is_height = re.fullmatch("z", str(name).lower()) and levels.is_nominal
        return 9 if quantity == LEVEL and not levels.varies and not is_height else None
    if quantity == LEVEL:
        if name == levels.name:
            return 0
        lengths = levels.quantity not in (PRESSURE, SEA_PRESSURE)
        if str(name).lower() == "z" and lengths:
            return 7
        return None if levels.varies or _are_level_numbers(name, coords, levels) else 10
    if quantity == PRESSURE and levels.quantity == SEA_PRESSURE:
        return 1 if units or name == levels.name else None
    if levels.quantity not in _COMPATIBLE[quantity]:
        return None
    if quantity == HEIGHT and name == levels.name:
        return 0.5
    return 1 + _COMPATIBLE[quantity].index(levels.quantity) - 0.9 * levels.is_labelled


def _are_level_numbers(name: Hashable, coords: Coordinates, levels: Levels) -> bool:
    """Whether a coordinate without units could be counting levels that are lengths or pressures."""
    variable = coords.variables[name]
    if levels.is_numbering or levels.dim is None or variable.dtype.kind not in "iuf":
        return False
    values = variable.values[np.isfinite(variable.values)]
    if str(name).lower() in ("lev", "level") and np.isin(values, levels.values).all():
        return False  # they are the model's own values
    return bool(np.isin(values, np.arange(levels.values.size + 1)).all())


def _targets(coords: Coordinates, name: Hashable, quantity: str, levels: Levels) -> Array:
    """Read a vertical coordinate of the observations in the quantity and units of `levels`."""
    wanted = levels.quantity
    subject = f"the coordinate {name!r}"
    if quantity == LEVEL and wanted == DEPTH and str(name).lower() == "z":
        return np.abs(coords.numbers(name, levels.units, required=False))
    in_the_sea = {quantity, wanted} & set(_IN_THE_SEA)
    if not in_the_sea or LEVEL in (quantity, wanted) or quantity == PRESSURE:
        return coords.numbers(name, levels.units, required=False)
    values = coords.numbers(name, "decibar" if quantity == SEA_PRESSURE else "m", required=False)
    # Depths come with either sign, and so does what DART calls a height in an ocean.
    if quantity == ALTITUDE or (quantity in (DEPTH, HEIGHT) and not (values > 0).any()):
        values = 0.0 - values
    if (quantity == SEA_PRESSURE) != (wanted == SEA_PRESSURE):
        import gsw

        latitude = coords.find([], ["latitude"])
        north = (
            MIDDLE_LATITUDE
            if latitude is None
            else coords.numbers(latitude, "degree").clip(-90, 90)
        )
        # gsw raises an error for points well above the sea surface.
        submerged = np.where(values < -4, np.nan, values.astype(float))
        to_depth = quantity == SEA_PRESSURE
        values = -gsw.z_from_p(submerged, north) if to_depth else gsw.p_from_z(-submerged, north)
    factor = conversion("decibar" if wanted == SEA_PRESSURE else "m", levels.units, subject)[0]
    return values * factor * (1 if wanted in _IN_THE_SEA else -1)
