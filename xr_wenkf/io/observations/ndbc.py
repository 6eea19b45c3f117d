"""The text files of NOAA's National Data Buoy Center."""

import re

import numpy as np
import pandas as pd
import xarray as xr

_HEADER = re.compile(r"#?(STN .*)?YY(YY)? +MM +DD +hh\b")
_CLOCK = {"YY": "year", "YYYY": "year", "MM": "month", "DD": "day", "hh": "hour", "mm": "minute"}
_PLACES = {"STN": "station", "LAT": "latitude", "LON": "longitude"}
_UNITS = {"degT": "degree", "sec": "s", "nmi": "nautical_mile", "mi": "mile"}
_STANDARD_NAMES = {
    "WTMP": "sea_surface_temperature",
    "WSPD": "wind_speed",
    "WVHT": "sea_surface_wave_significant_height",
    "PRES": "air_pressure_at_mean_sea_level",
    "DEWP": "dew_point_temperature",
}
# The archive fills a gap with nines, as many as lie beyond the range of its column.
_FILLS = dict.fromkeys(("WDIR", "MWD", "ATMP", "WTMP", "DEWP"), 999) | {"PRES": 9999}


def recognises(text: str) -> bool:
    """Whether a text begins with the header line of an NDBC file."""
    return bool(_HEADER.match(text.lstrip()))


def read(text: str) -> xr.Dataset:
    """Parse an NDBC file into a Dataset. The file of a single station holds no position."""
    names, *rows = (line.split() for line in text.splitlines() if line.strip())
    names[0] = names[0].lstrip("#")
    units = dict(zip(names, rows[0], strict=False)) if rows and rows[0][0][0] == "#" else {}
    rows = [row for row in rows if row[0][0] != "#"]
    if short := [row for row in rows if len(row) != len(names)]:
        raise ValueError(f"the row {' '.join(short[0])!r} does not have {len(names)} fields.")
    frame, table = pd.DataFrame(rows, columns=names), xr.Dataset()
    clock = {own: frame.pop(name).astype(int) for name, own in _CLOCK.items() if name in names}
    clock["year"] += 1900 * (clock["year"] < 100)
    table.coords["time"] = "observation", pd.to_datetime(pd.DataFrame(clock)).to_numpy()
    for name, column in frame.items():
        if name == "STN":
            table.coords["station"] = "observation", column.to_numpy(str)
            continue
        values = column.where(column != "MM").to_numpy(float)
        if name in _PLACES:
            table.coords[_PLACES[name]] = "observation", values
            continue
        attrs = {"units": _UNITS.get(units[name], units[name])} if name in units else {}
        attrs |= {"standard_name": _STANDARD_NAMES[name]} if name in _STANDARD_NAMES else {}
        values = np.where(values == _FILLS.get(name, 99), np.nan, values)
        table["PMSL" if name == "PRES" else name] = "observation", values, attrs  # it is no level
    return table
