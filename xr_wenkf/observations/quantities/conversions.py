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
    """Values of the model's kind, the factor on their errors, and words on what was done."""

    values: Data
    slope: Array | None = None
    words: str | None = None


def _find_medium(own: Quantity, theirs: Quantity) -> str | None:
    return next((medium for medium in own.media if medium in theirs.media), None)


def can_convert(own: Quantity, theirs: Quantity, column: Column) -> bool:
    """Whether two kinds differ, and the column has the positions that their conversion needs."""
    medium = _find_medium(own, theirs)
    kinds = _KINDS.get((str(own.what), str(medium)), set())
    if own.what != theirs.what or own.kind == theirs.kind or not {own.kind, theirs.kind} <= kinds:
        return False
    if own.what == HUMIDITY:
        return is_stated(column.values.attrs.get("units"))
    if own.what == TEMPERATURE and medium == AIR:
        return column.find_level((PRESSURE,)) is not None
    needs_depth = own.what == TEMPERATURE and IN_SITU in (own.kind, theirs.kind)
    is_known = own.at_surface or not column.has_level or column.find_level(_IN_THE_SEA) is not None
    return is_known or not needs_depth


def is_air_potential(own: Quantity, theirs: Quantity, column: Column) -> bool:
    """Whether a column is converted to the air's potential temperature, which is in kelvins."""
    is_air = _find_medium(own, theirs) == AIR
    return is_air and theirs.kind == POTENTIAL and can_convert(own, theirs, column)


def convert(
    data: Data, units: object, own: Quantity, theirs: Quantity, column: Column, coords: Coordinates
) -> Converted:
    """Convert flat observed values in `units` to the model's kind, in the same units."""
    if not can_convert(own, theirs, column):
        is_unsure = own.what == theirs.what == TEMPERATURE and not (own.kind and theirs.kind)
        is_deep = column.has_level and _find_medium(own, theirs) == SEA
        words = "compared as it is, since one side does not say which kind of temperature it is"
        return Converted(data, None, words if is_unsure and is_deep else None)
    words = f"from {own.kind} to {theirs.kind} {own.what}"
    if own.what == HUMIDITY:
        scale = conversion(units, "1", repr(column.name))[0]
        return Converted(
            data / (1 + scale * data * (1 if theirs.kind == SPECIFIC else -1)), None, words
        )
    if _find_medium(own, theirs) == AIR:
        level = column.find_level((PRESSURE,))
        pressure = coords.flat(read_air_pressure(coords, level))
        slope = (1000 / np.where(pressure > 0, pressure, np.nan)) ** (2 / 7)
        slope = slope if theirs.kind == POTENTIAL else 1 / slope
        values = _in_celsius(lambda t: (t + _FREEZING) * slope - _FREEZING, data, units)
        if not is_stated(units):  # a model's potential temperature is in kelvins
            values = values + _FREEZING * ((data <= COLDEST_KELVIN) & (theirs.kind == POTENTIAL))
        return Converted(values, slope, f"{words}, at {level}")
    sea, level = _read_sea(column, coords, own.at_surface)
    if own.what == SALINITY:
        scale = conversion(units, "g/kg", repr(column.name), "salt")[0]
        change = partial(_convert_salinity, own.kind, theirs.kind)
        return Converted(_apply(change, data * scale, *sea) / scale, None, f"{words}, by TEOS-10")
    if {own.kind, theirs.kind} == {IN_SITU, POTENTIAL} and level is None:
        return Converted(data)  # at the surface these are the same
    salinity, salt = _read_salinity(column, coords)
    change = partial(_convert_sea_temperature, own.kind, theirs.kind)
    values = _in_celsius(lambda t: _apply(change, t, salinity, sea[0]), data, units)
    where = f"at {level or 'the surface'} and {salt or f'a salinity of {USUAL_SALINITY:g}'}"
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
) -> tuple[list[Array], Hashable | None]:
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
        return [np.zeros(coords.count), east, north], None
    is_pressure = column.levels[level] in (SEA_PRESSURE, PRESSURE)
    values = coords.flat(np.abs(coords.numbers(level, "decibar" if is_pressure else "m", False)))
    if not is_pressure:
        values = gsw.p_from_z(-values, np.nan_to_num(north, nan=MIDDLE_LATITUDE))
    return [values, east, north], level


def _read_salinity(column: Column, coords: Coordinates) -> tuple[Data, Hashable | None]:
    """The salinity beside a temperature, and its name. A gap or a bad value counts as 35."""
    for name, own in column.others.items():
        if own.dtype.kind in "iuf" and identify(name, own.attrs).what == SALINITY:
            scale = conversion(own.attrs.get("units"), "g/kg", repr(name), "salt")[0]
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

    place = pressure, np.nan_to_num(east), np.nan_to_num(north)
    is_placed = np.isfinite(east + north)
    with np.errstate(invalid="ignore", over="ignore"):
        if old != PRACTICAL:
            exact = gsw.SP_from_SA(values, *place)
            is_known = is_placed & np.isfinite(exact) & (old == ABSOLUTE)
            values = np.where(is_known, exact, gsw.SP_from_SR(values))
        if new == PRACTICAL:
            return values
        exact = gsw.SA_from_SP(values, *place)
        is_known = is_placed & np.isfinite(exact) & (new == ABSOLUTE)
        return np.where(is_known, exact, gsw.SR_from_SP(values))
