"""The text files of NOAA's National Data Buoy Center."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xr_wenkf.io.observations.cells import check_widths, read_rows, to_numbers
from xr_wenkf.kernels.arrays import Array

_HEADER = re.compile(r"#?(STN .*)?#?YY(YY)? +MM +DD +hh(mm)?\b")
_CLOCK = {"YY": "year", "YYYY": "year", "MM": "month", "DD": "day", "hh": "hour"}
_CLOCK |= {"mm": "minute", "ss": "second"}
_PLACES = {"STN": "station", "LAT": "latitude", "LON": "longitude"}
_WORDS = ("STN", "SwD", "WWD", "STEEPNESS")
_UNITS = {"degT": "degree", "sec": "s", "nmi": "nautical_mile", "mi": "mile"}


class _Column(NamedTuple):
    """What is known of a column: the numbers that mean a gap, and its units for old files."""

    fills: tuple[float, ...]
    units: str | None = None
    standard_name: str | None = None


_COLUMNS = {  # by a pattern, which has the names of before 2007 too
    "WDIR|WD|DIR": _Column((999,), "degree", "wind_from_direction"),
    "WSPD|SPD": _Column((99,), "m/s", "wind_speed"),
    "GST|GSP": _Column((99,), "m/s", "wind_speed_of_gust"),
    "WVHT|H0": _Column((99,), "m", "sea_surface_wave_significant_height"),
    "DPD|DOMPD|APD|AVP": _Column((99,), "s"),
    r"MWD|GDR|DIR\d+": _Column((999,), "degree"),
    "PRES|BAR|BARO": _Column((9999,), "hPa", "air_pressure_at_mean_sea_level"),
    "ATMP": _Column((999, 99), "degC", "air_temperature"),
    "DEWP": _Column((999, 99), "degC", "dew_point_temperature"),
    "WTMP": _Column((999, 99), "degC", "sea_surface_temperature"),
    "OTMP": _Column((999, 99), "degC", "sea_water_temperature"),
    "SAL": _Column((999, 99), "psu", "sea_water_practical_salinity"),
    "GTIME|GMN|HEIGHT": _Column((9999,)),
    r"DEPTH|DEP\d+|SPD\d+|O2%|TURB|[SL]W?RAD\d?": _Column((9999, 999)),
    ".*": _Column((99,)),
}
# PRES would be taken for a level, and T, a tsunami buoy's kind of report, for a temperature.
_RENAMED = {"PRES": "PMSL", "T": "TYPE"}


def recognises(text: str) -> bool:
    """Whether a text begins with the header line of an NDBC file."""
    return bool(_HEADER.match(text.lstrip()))


def read(text: str) -> xr.Dataset:
    """Parse an NDBC file into a Dataset. The file of a single station holds no position."""
    header = text.lstrip().partition("\n")[0]
    names = [name.lstrip("#") for name in header.split()]
    line = text.count("\n", 0, text.index(header)) + 1
    rows, widths = read_rows(text.replace("\t", " "), " ", line, [True] * len(names))
    rows.columns, is_comment = names, rows[0].str.startswith("#")
    units = rows.iloc[0] if is_comment.head(1).any() else {}
    if names[-1] == "TIDE":  # which came in during the year 2000
        widths = widths.replace(len(names) - 1, len(names))
    rows = rows[~is_comment]
    check_widths(widths[rows.index], len(names))
    numbers = {
        name: to_numbers(cells.mask(cells == "MM", "")).astype(float)
        for name, cells in rows.items()
        if name not in _WORDS
    }
    if "hhmm" in names:
        numbers["hh"], numbers["mm"] = divmod(numbers.pop("hhmm"), 100)
    clock = {part: numbers.pop(name) for name, part in _CLOCK.items() if name in numbers}
    clock["year"] += 1900 * (clock["year"] < 100)
    table = xr.Dataset(coords={"time": ("observation", pd.to_datetime(clock).to_numpy())})
    for name in names:
        if name in _WORDS:
            table.coords[_PLACES.get(name, name)] = "observation", rows[name].to_numpy(str)
        elif name in _PLACES:
            table.coords[_PLACES[name]] = "observation", numbers[name]
        elif name in numbers:
            table[_RENAMED.get(name, name)] = _describe(name, numbers[name], units.get(name))
    return table


def _describe(name: str, values: Array, units: str | None) -> xr.Variable:
    known = next(own for pattern, own in _COLUMNS.items() if re.fullmatch(pattern, name))
    attrs = {"units": _UNITS.get(str(units), units or known.units)}
    attrs["standard_name"] = known.standard_name
    is_in_the_air = known.standard_name and not known.standard_name.startswith("sea_")
    attrs["long_name"] = f"near-surface {name}" if is_in_the_air else None
    values = np.where(np.isin(values, known.fills), np.nan, values)
    return xr.Variable("observation", values, {key: own for key, own in attrs.items() if own})
