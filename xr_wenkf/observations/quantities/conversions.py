"""Convert observations to the model's kind of temperature, salinity or humidity."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from xr_wenkf.grids.axes import is_longitude
from xr_wenkf.grids.fields import Data
from xr_wenkf.metadata.quantities import (
    ABSOLUTE,
    AIR,
    CONSERVATIVE,
    HUMIDITY,
    IN_SITU,
    MIXING_RATIO,
    POTENTIAL,
    PRACTICAL,
    REFERENCE,
    SALINITY,
    SEA,
    SPECIFIC,
    TEMPERATURE,
    Quantity,
    identify,
)
from xr_wenkf.metadata.units import COLDEST_KELVIN, conversion, is_stated
from xr_wenkf.models.base import (
    ALTITUDE,
    DEPTH,
    HEIGHT,
    PRESSURE,
    SEA_PRESSURE,
)
from xr_wenkf.numerics.arrays import Array
from xr_wenkf.observations.locating.coordinates import Coordinates
from xr_wenkf.observations.locating.matching import (
    MIDDLE_LATITUDE,
    read_air_pressure,
)
from xr_wenkf.observations.quantities.column import Column

_IN_THE_SEA = SEA_PRESSURE, DEPTH, PRESSURE, ALTITUDE, HEIGHT
_KINDS = {
    (TEMPERATURE, SEA): {IN_SITU, POTENTIAL, CONSERVATIVE},
    (TEMPERATURE, AIR): {IN_SITU, POTENTIAL},
    (SALINITY, SEA): {PRACTICAL, ABSOLUTE, REFERENCE},
    (HUMIDITY, AIR): {SPECIFIC, MIXING_RATIO},
}
USUAL_SALINITY = 35.0
_FREEZING = 273.15


class Converted(NamedTuple):
    """Values of the model's kind, the factor on their errors, and a phrase for the report."""

    values: Data
    slope: Array | None = None
    words: str | None = None


def _find_medium(observed: Quantity, modelled: Quantity) -> str | None:
    return next((medium for medium in observed.media if medium in modelled.media), None)


def can_convert(observed: Quantity, modelled: Quantity, column: Column) -> bool:
    """Whether two kinds differ, and the column has the positions that their conversion needs."""
    medium = _find_medium(observed, modelled)
    kinds = _KINDS.get((str(observed.what), str(medium)), set())
    if (
        observed.what != modelled.what
        or observed.kind == modelled.kind
        or not {observed.kind, modelled.kind} <= kinds
    ):
        return False
    if observed.what == HUMIDITY:
        return is_stated(column.values.attrs.get("units"))
    if observed.what == TEMPERATURE and medium == AIR:
        return column.find_level((PRESSURE,)) is not None
    needs_depth = observed.what == TEMPERATURE and IN_SITU in (observed.kind, modelled.kind)
    has_depth = (
        observed.at_surface or not column.has_level or column.find_level(_IN_THE_SEA) is not None
    )
    return has_depth or not needs_depth


def is_air_potential(observed: Quantity, modelled: Quantity, column: Column) -> bool:
    """Whether a column is converted to the air's potential temperature, which is in kelvins."""
    is_air = _find_medium(observed, modelled) == AIR
    return is_air and modelled.kind == POTENTIAL and can_convert(observed, modelled, column)


def convert(
    data: Data,
    units: object,
    observed: Quantity,
    modelled: Quantity,
    column: Column,
    coords: Coordinates,
) -> Converted:
    """Convert flat observed values in `units` to the model's kind, in the same units."""
    if not can_convert(observed, modelled, column):
        is_unsure = observed.what == modelled.what == TEMPERATURE and not (
            observed.kind and modelled.kind
        )
        is_deep = column.has_level and _find_medium(observed, modelled) == SEA
        words = "compared as it is, since one side does not say which kind of temperature it is"
        return Converted(data, None, words if is_unsure and is_deep else None)
    words = f"from {observed.kind} to {modelled.kind} {observed.what}"
    if observed.what == HUMIDITY:
        scale = conversion(units, "1", repr(column.name))[0]
        return Converted(
            data / (1 + scale * data * (1 if modelled.kind == SPECIFIC else -1)), None, words
        )
    if _find_medium(observed, modelled) == AIR:
        level = column.find_level((PRESSURE,))
        pressure = coords.flat(read_air_pressure(coords, level))
        slope = (1000 / np.where(pressure > 0, pressure, np.nan)) ** (2 / 7)
        slope = slope if modelled.kind == POTENTIAL else 1 / slope
        values = _in_celsius(lambda t: (t + _FREEZING) * slope - _FREEZING, data, units)
        if not is_stated(units):  # a model's potential temperature is in kelvins
            values = values + _FREEZING * ((data <= COLDEST_KELVIN) & (modelled.kind == POTENTIAL))
        return Converted(values, slope, f"{words}, at {level}")
    pressure, east, north, level = _read_sea(column, coords, observed.at_surface)
    if observed.what == SALINITY:
        scale = conversion(units, "g/kg", repr(column.name), "salt")[0]
        change = partial(_convert_salinity, observed.kind, modelled.kind)
        values = _apply(change, data * scale, pressure, east, north) / scale
        return Converted(values, None, f"{words}, by TEOS-10")
    if {observed.kind, modelled.kind} == {IN_SITU, POTENTIAL} and level is None:
        return Converted(data)  # at the surface these are the same
    salinity, salinity_name = _read_salinity(column, coords)
    change = partial(_convert_sea_temperature, observed.kind, modelled.kind)
    values = _in_celsius(lambda t: _apply(change, t, salinity, pressure), data, units)
    where = (
        f"at {level or 'the surface'} and {salinity_name or f'a salinity of {USUAL_SALINITY:g}'}"
    )
    return Converted(values, None, f"{words}, by TEOS-10 {where}")


def _apply(function: Callable[..., Array], *arrays: Data) -> Data:
    """Call an elementwise function on flat arrays, chunk by chunk if any of them is lazy."""
    variables = [xr.Variable("row", array) for array in arrays]
    return xr.apply_ufunc(function, *variables, dask="parallelized", output_dtypes=[float]).data


def _in_celsius(function: Callable[[Data], Data], data: Data, units: object) -> Data:
    """Apply a function of degC to values in `units`. Without units, high values are kelvins."""
    factor, offset = conversion(units, "degC", "a temperature")
    offset = offset if is_stated(units) else -_FREEZING * (data > COLDEST_KELVIN)
    return (function(data * factor + offset) - offset) / factor


def _read_sea(
    column: Column, coords: Coordinates, at_surface: bool
) -> tuple[Array, Array, Array, Hashable | None]:
    """The sea pressure, longitude and latitude of each value, and the name of its level."""
    import gsw

    names = [coords.find([], [role]) for role in ("longitude", "latitude")]
    east, north = (
        coords.flat(np.array(np.nan) if name is None else coords.numbers(name, "degree", False))
        for name in names
    )
    east = np.where(is_longitude(east), east, np.nan)
    north = np.where(np.abs(north) <= 90, north, np.nan)
    if at_surface or (level := column.find_level(_IN_THE_SEA)) is None:
        return np.zeros(coords.count), east, north, None
    is_pressure = column.levels[level] in (SEA_PRESSURE, PRESSURE)
    values = coords.flat(np.abs(coords.numbers(level, "decibar" if is_pressure else "m", False)))
    if not is_pressure:
        values = gsw.p_from_z(-values, np.nan_to_num(north, nan=MIDDLE_LATITUDE))
    return values, east, north, level


def _read_salinity(column: Column, coords: Coordinates) -> tuple[Data, Hashable | None]:
    """The salinity beside a temperature, and its name. A gap or a bad value counts as 35."""
    for name, other in column.others.items():
        if other.dtype.kind in "iuf" and identify(name, other.attrs).what == SALINITY:
            scale = conversion(other.attrs.get("units"), "g/kg", repr(name), "salt")[0]
            good = column.read_other(name)
            values = coords.flat(coords.shaped(good.dims, good.data)) * scale
            return np.where((values >= 0) & (values <= 42), values, USUAL_SALINITY), name
    return np.full(coords.count, USUAL_SALINITY), None


def _convert_sea_temperature(
    old: str | None, new: str | None, values: Array, practical: Array, pressure: Array
) -> Array:
    import gsw

    salinity = gsw.SR_from_SP(practical)
    with np.errstate(invalid="ignore", over="ignore"):
        if old == IN_SITU:
            values = gsw.pt0_from_t(salinity, values, pressure)
        elif old == CONSERVATIVE:
            values = gsw.pt_from_CT(salinity, values)
        if new != POTENTIAL:
            values = gsw.CT_from_pt(salinity, values)
        return gsw.t_from_CT(salinity, values, pressure) if new == IN_SITU else values


def _convert_salinity(
    old: str | None, new: str | None, values: Array, pressure: Array, east: Array, north: Array
) -> Array:
    """Without a position, or off TEOS-10's atlas, absolute salinity is reference salinity."""
    import gsw

    is_placed = np.isfinite(east + north)
    east, north = np.nan_to_num(east), np.nan_to_num(north)
    with np.errstate(invalid="ignore", over="ignore"):
        if old != PRACTICAL:
            exact = gsw.SP_from_SA(values, pressure, east, north)
            use_atlas = is_placed & np.isfinite(exact) & (old == ABSOLUTE)
            values = np.where(use_atlas, exact, gsw.SP_from_SR(values))
        if new == PRACTICAL:
            return values
        exact = gsw.SA_from_SP(values, pressure, east, north)
        use_atlas = is_placed & np.isfinite(exact) & (new == ABSOLUTE)
        return np.where(use_atlas, exact, gsw.SR_from_SP(values))
