"""Reduce station values to the model's ground, and reject upper-air rows for a surface field."""

import re
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from xr_wenkf.grids.fields import Data, is_lazy
from xr_wenkf.metadata.quantities import AIR, IN_SITU, TEMPERATURE, Quantity
from xr_wenkf.metadata.units import conversion
from xr_wenkf.models.base import ABOVE_GROUND, ALTITUDE, ELEVATION, GRAVITY, HEIGHT, PRESSURE
from xr_wenkf.observations.locating.air import GAS_CONSTANT, Air
from xr_wenkf.observations.locating.matching import (
    WEATHER_MARGIN,
    read_air_pressure,
    standard_altitude,
    vertical_coordinates,
)
from xr_wenkf.warning import warn

FARTHEST_METRES = 300  # from the model's ground; this amounts to 2 K, or 35 hPa
_HIGHEST_MAST = 100  # metres
_LOWEST_LEVEL = 925  # hPa: the lowest level that is aloft, as a station may read 975 or 1000
_LAPSE_RATE = 0.0065  # K/m, in ICAO's atmosphere
_REDUCED = re.compile(r"sea_level|msl|^p?slp$|^psl$")


class Rise(NamedTuple):
    """How many metres each station stands above the model's ground; NaN where that is not known."""

    metres: Data
    ground: Data
    name: str


def measure_rise(air: Air, modelled: Quantity) -> Rise | None:
    """Compare the stations' heights with the terrain, for a field that lies on it."""
    kinds = vertical_coordinates(air.coords)
    heights = (ELEVATION, ALTITUDE) if _is_of_the_air(modelled) else (ELEVATION,)
    name = next((name for kind in heights for name in kinds if kinds[name] == kind), None)
    texts = (str(text).lower() for text in (air.field.name, modelled.standard_name))
    if name is None or any(map(_REDUCED.search, texts)) or (ground := air.ground) is None:
        return None
    return Rise(_read_metres(air, name) - ground, ground, str(name))


def _read_metres(air: Air, name: Hashable) -> Data:
    return air.coords.flat(air.coords.numbers(name, "m", required=False))


def is_near_the_ground(quantity: Quantity) -> bool:
    """Whether a quantity is the air's at the ground, as the 10 m wind is."""
    return quantity.at_surface and quantity.media[0] == AIR


def _is_of_the_air(quantity: Quantity) -> bool:
    return bool(quantity.what or quantity.at_surface) and quantity.media[0] == AIR


def reduce_to_ground(
    values: Data, units: object, rise: Rise, air: Air, modelled: Quantity
) -> tuple[Data, str] | None:
    """Reduce a station's temperature or pressure to the model's ground, with a phrase to report.

    Returns None for any other quantity.
    """
    metres = np.nan_to_num(rise.metres)
    is_air = modelled.media[0] == AIR and modelled.standard_name != "surface_temperature"
    if modelled.what == TEMPERATURE and modelled.kind in (None, IN_SITU) and is_air:
        change = _LAPSE_RATE * metres * conversion("K", units, "the temperature")[0]
        return values + change, f"reduced from {rise.name} to the ground by 6.5 K/km"
    if modelled.standard_name != "surface_air_pressure":
        return None
    if (temperature := air.at_surface("air_temperature", "K")) is None:
        temperature = 288.15 - _LAPSE_RATE * rise.ground
    scale_height = GAS_CONSTANT * (temperature - _LAPSE_RATE * metres / 2) / GRAVITY
    factor = np.exp(np.nan_to_num(metres / scale_height))
    return values * factor, f"reduced from {rise.name} to the ground, hydrostatically"


def find_aloft(air: Air, observed: Quantity, modelled: Quantity) -> Data | None:
    """True for the rows whose vertical position puts them above a field without levels."""
    coords = air.coords
    kinds = vertical_coordinates(coords)
    order = ABOVE_GROUND, ALTITUDE, HEIGHT, PRESSURE
    name = next((name for kind in order for name in kinds if kinds[name] == kind), None)
    if name is None or not _is_of_the_air(modelled):
        return None
    is_by_pressure = kinds[name] == PRESSURE
    if is_by_pressure:
        levels = coords.flat(read_air_pressure(coords, name))
    else:
        levels = _read_metres(air, name)
    if not modelled.at_surface and len(np.unique(levels[np.isfinite(levels)])) < 2:
        return None  # the field does not state its level, which may be the one of all rows
    ceiling = _HIGHEST_MAST if kinds[name] == ABOVE_GROUND else _find_ceiling(air, is_by_pressure)
    if ceiling is None:  # the ground is not known, so only a name can tell that a row is on it
        is_a_station = observed.at_surface or not modelled.at_surface
        ceiling = np.inf if is_a_station else FARTHEST_METRES + WEATHER_MARGIN
    aloft = (standard_altitude(levels) if is_by_pressure else levels) > ceiling
    # Pressures that are all multiples of 25 hPa are standard levels, and not a station's readings.
    if is_by_pressure and not (levels[np.isfinite(levels)] % 25).any():
        aloft = aloft | (levels <= _LOWEST_LEVEL)
    if not is_lazy(aloft) and aloft.any():
        warn(
            f"{aloft.sum()} observations of {coords.name!r} are aloft by their {name!r} "
            f"({kinds[name]}), but {air.field.name!r} lies at the ground. They count as outside. "
            "If they are stations, give their height as 'elevation'."
        )
    return aloft


def _find_ceiling(air: Air, is_by_pressure: bool) -> Data | None:
    """The altitude up to which a row is near the ground."""
    stations = [n for n, kind in vertical_coordinates(air.coords).items() if kind == ELEVATION]
    if stations:
        ground = _read_metres(air, stations[0])
    elif (ground := air.ground) is None:
        pressure = air.at_surface("surface_air_pressure", "hPa")
        if pressure is None:
            return None
        margin = 0 if is_by_pressure else WEATHER_MARGIN
        return standard_altitude(pressure) + FARTHEST_METRES + margin
    margin = WEATHER_MARGIN if is_by_pressure else 0
    return ground + FARTHEST_METRES + margin
