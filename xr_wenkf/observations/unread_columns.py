"""Refuse a table if an unread column seems to hold its rows' times or quantities."""

import re

import numpy as np
import xarray as xr

from xr_wenkf.grids.dating import list_times
from xr_wenkf.metadata.dates import calendar_of, dates_of, seconds
from xr_wenkf.observations.quality import as_texts
from xr_wenkf.observations.sets import Observations

_KIND = re.compile(r"(variable|parameter|element|pollutant)([_ ]?name)?|units?[_ ]of[_ ].+")
# "species" names the quantity only beside a plain column of values. Elsewhere it may be the species
# of a tagged animal.
_KIND_OF_A_VALUE = re.compile(rf"{_KIND.pattern}|species([_ ]?name)?")
_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d)?")
_TIMED = re.compile("(?i)time|clock|hour|hh|utc|gmt")
_DIGITS_OF_A_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d([0-2]\d([0-5]\d){0,2})?")


def refuse_mixed_quantities(table: xr.Dataset, options: Observations) -> None:
    """Refuse a table whose rows are of several quantities, but would be read as one variable."""
    if options.predicted is not None:
        return
    pattern = _KIND if options.variable is None and "value" not in table else _KIND_OF_A_VALUE
    for name, column in table.data_vars.variables.items():
        if column.dtype.kind not in "SUO" or not pattern.fullmatch(str(name).lower()):
            continue
        if len(kinds := sorted(set(as_texts(column).values.ravel().tolist()) - {""})) > 1:
            raise ValueError(
                f"By {name!r}, the rows are of several quantities: {kinds[:5]}. Select one, or "
                "call the columns of the quantity and of the values 'variable' and 'value'."
            )


def refuse_unread_times(table: xr.Dataset) -> None:
    """Refuse a time of day that is apart from its date, and unread dates such as 20210601."""
    times = list_times(table.coords.variables)
    for name, column in table.data_vars.variables.items():
        if column.ndim != 1 or column.chunks or column.dtype.kind not in "iuSUO":
            continue
        texts = set(as_texts(column[:: column.size // 100 + 1]).values.tolist()) - {""}
        texts -= {"00:00", "00:00:00"}
        is_clock = times and _TIMED.search(str(name)) and all(map(_CLOCK.fullmatch, texts))
        if "local" in str(name).lower() and "time" in times:
            is_clock = False  # it is the same time in another zone
        is_date = not times and all(map(_DIGITS_OF_A_DATE.fullmatch, texts))
        if texts and (is_date or (is_clock and not _has_hours(table.variables[times[0]]))):
            raise ValueError(
                f"The column {name!r} seems to hold times, such as {min(texts)}, and is not read. "
                "Give the date and the time of day in one column 'time', in UTC, or pass "
                "match_time=False."
            )


def _has_hours(time: xr.Variable) -> bool:
    dates = dates_of(time)
    return dates is None or bool(np.nansum(seconds(dates, calendar_of(dates)) % 86400))
