"""The text files of NOAA's National Data Buoy Center."""

import re

import pandas as pd
import xarray as xr

from xr_wenkf.io.observations.cells import check_widths, read_rows, to_numbers

_HEADER = re.compile(r"#?(STN .*)?#?YY(YY)? +MM +DD +hh(mm)?\b")
_CLOCK = {
    "YY": "year",
    "YYYY": "year",
    "MM": "month",
    "DD": "day",
    "hh": "hour",
    "mm": "minute",
    "ss": "second",
}
_TEXT_COLUMNS = ("STN", "SwD", "WWD", "STEEPNESS")


def recognises(text: str) -> bool:
    """Whether a text begins with the header line of an NDBC file."""
    return bool(_HEADER.match(text.lstrip()))


def read(text: str) -> xr.Dataset:
    """Parse an NDBC file into a Dataset. The file of a single station holds no position."""
    header = text.lstrip().partition("\n")[0]
    names = [name.lstrip("#") for name in header.split()]
    line = text.count("\n", 0, text.index(header)) + 1
    rows, widths = read_rows(text.replace("\t", " "), " ", line, [True] * len(names))
    is_comment = rows[0].str.startswith("#")
    rows.columns = names
    units = rows.iloc[0] if is_comment.head(1).any() else {}
    if names[-1] == "TIDE":  # added during the year 2000, so earlier rows lack it
        widths = widths.replace(len(names) - 1, len(names))
    rows = rows[~is_comment]
    check_widths(widths[rows.index], len(names))
    numbers = {
        name: to_numbers(cells.mask(cells == "MM", "")).astype(float)
        for name, cells in rows.items()
        if name not in _TEXT_COLUMNS
    }
    if "hhmm" in names:
        numbers["hh"], numbers["mm"] = divmod(numbers.pop("hhmm"), 100)
    clock = {part: numbers.pop(name) for name, part in _CLOCK.items() if name in numbers}
    clock["year"] += 1900 * (clock["year"] < 100)
    table = xr.Dataset(coords={"time": ("observation", pd.to_datetime(clock).to_numpy())})
    for name in names:
        if name in _TEXT_COLUMNS:
            table[name] = "observation", rows[name].to_numpy(str)
        elif name in numbers:
            attrs = {"units": units[name]} if name in units else {}
            table[name] = "observation", numbers[name], attrs
    return table
