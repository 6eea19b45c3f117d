"""Dates as text, as numbers and in any calendar."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
import xarray as xr

from xr_wenkf.aliases import Attrs
from xr_wenkf.numerics.arrays import Array

_EPOCH = "seconds since 1970-01-01"
_DAY_AS_A_NUMBER = "day as %Y%m%d.%f"  # as ICON and CDO write it
_YEAR_LAST = re.compile(
    r"^(?P<first>\d\d?)(?P<mark>[/.-])(?P<second>\d\d?)(?P=mark)(?P<year>\d{4}|\d\d)(?!\d)"
    r"[T, ]*(?P<clock>.*)"
)
# pandas drops a zone such as EST, and takes UTC+2 for two hours behind.
_NAMED_ZONE = re.compile(r"(?i):\d\d\s*([ap]m\s*)?((?!gmt)[a-z]{2,4}t$|(utc|gmt)\s*[+-])")
_DATE = re.compile(
    r"\d{4}([-/.])\d\d?\1\d\d?(?!\d)|\d\d?([-/. ])(\d\d?|[A-Za-z]{3})\2\d{4}|\d{8}T\d\d"
)
_COMPACT = re.compile(r"^(\d{8})[_ ]?((?:\d\d){1,3})Z?$")
_HAS_YEAR = re.compile(r"(?![+-]?\d*[.,]?\d*$).*(\d{4}\D|\D\d{4}|\d[- ][A-Za-z]{3}[- ]\d\d)|\d{8}$")
_SHORTEST_ISO = len("2024-01-01")


def parse_dates(cells: Array, dayfirst: bool | None = None) -> Array:
    """Text as UTC datetime64, with NaT for what is no date. An ambiguous date is an error."""
    codes, distinct = pd.factorize(cells)
    texts = pd.Series(distinct, dtype=object)
    dates = _in_utc(texts[texts.str.len() >= _SHORTEST_ISO], "ISO8601").reindex(texts.index)
    others = _year_first(texts[dates.isna()], dayfirst).str.replace(_COMPACT, r"\1T\2", regex=True)
    # pandas would make up the missing parts of a date.
    others = others[others.str.match(_HAS_YEAR) & (others.str.count(_NAMED_ZONE) == 0)]
    others = others.str.replace("_", " ").str.strip()
    for form in ("ISO8601", "mixed"):  # the second is far slower
        dates = dates.fillna(_in_utc(others[dates[others.index].isna()], form))
    return dates.to_numpy()[codes]


def _in_utc(texts: pd.Series, form: str) -> pd.Series:
    dates = pd.Series(pd.NaT, texts.index, "datetime64[us]")
    # In one call, pandas 2 gives a time without an offset that of the time before it.
    for _, alike in texts.groupby(texts.str.contains(r"[T ].*[+-]")):
        parsed = pd.to_datetime(alike, format=form, utc=True, errors="coerce")
        dates[alike.index] = parsed.to_numpy("datetime64[us]")
    return dates


def _year_first(texts: pd.Series, dayfirst: bool | None) -> pd.Series:
    """Respell dates such as 13/02/2024. pandas would guess the order date by date."""
    parts = texts.str.extract(_YEAR_LAST).dropna()
    first, second, year = (parts[name].astype(int) for name in ("first", "second", "year"))
    is_short = parts.year.str.len() == 2
    if dayfirst is None:
        dayfirst = bool((first > 12).any())
        unclear = texts[parts.index][(first != second) | is_short]
        if len(unclear) and (dayfirst == (second > 12).any() or is_short.any()):
            raise ValueError(
                f"The date {unclear.iloc[0]!r} is ambiguous. Write it as YYYY-MM-DD, or say "
                "whether the day comes first with the option dayfirst."
            )
    day, month = (first, second) if dayfirst else (second, first)
    year = year.mask(is_short, year + np.where(year < 69, 2000, 1900))
    days = year.astype(str) + "-" + month.astype(str) + "-" + day.astype(str)
    return (days + " " + parts.clock).reindex(texts.index).fillna(texts)


def dates_of(variable: xr.Variable, attrs: Attrs | None = None) -> Array | None:
    """The values as datetime64 or cftime objects, or None where they are not dates."""
    attrs = variable.attrs if attrs is None else attrs
    values = variable.values
    units = str(attrs.get("units"))
    if values.dtype.kind == "M":
        return np.asarray(values + find_misreading(variable))
    if values.dtype.kind in "iuf" and " since " in units:
        if values.dtype.kind == "f":
            values = np.where(np.abs(values) > 1e30, np.nan, values)
        return _decode(values, _respell_origin(units), attrs.get("calendar"))
    if values.dtype.kind in "iuf" and units == _DAY_AS_A_NUMBER:
        days = pd.to_datetime(np.char.mod("%08.0f", values.ravel() // 1), format="%Y%m%d")
        clock = pd.to_timedelta(np.round(values.ravel() % 1 * 86400), "s")
        return (days + clock).to_numpy().reshape(values.shape)
    if values.dtype.kind not in "OSU":
        return None
    if values.dtype.kind == "O" and any(hasattr(value, "calendar") for value in values.flat):
        return values
    return parse_dates(np.array(_as_texts(values.flat), object)).reshape(values.shape)


def find_misreading(variable: xr.Variable) -> np.timedelta64:
    """What must be added to dates that xarray decoded, since it misreads some origins."""
    units = str(variable.encoding.get("units"))
    if " since " not in units or (plain := _respell_origin(units)) == units:
        return np.timedelta64(0, "s")
    right, wrong = (_decode(np.zeros(1), text, None)[0] for text in (plain, units))
    return np.timedelta64(right - wrong, "s")


def _respell_origin(units: str) -> str:
    """CF time units without brackets, and with a signed zone. An ambiguous origin is an error."""
    units = re.sub(r"since\s*\((.*)\)", r"since \1", units.strip())
    origin = units.partition(" since ")[2].strip()
    year_last = _YEAR_LAST.match(origin)
    if _NAMED_ZONE.search(origin) or (year_last and _may_be_either_order(year_last)):
        raise ValueError(
            f"The origin of the time units {units!r} is ambiguous. Write it as "
            "YYYY-MM-DD hh:mm:ss, in UTC or with an offset such as -05:00."
        )
    return re.sub(r"(\d:\d\d?(?:\.\d*)?) +(\d\d?:\d\d)$", r"\1 +\2", units)


def _may_be_either_order(date: re.Match[str]) -> bool:
    return len(date["year"]) == 4 and int(date["first"]) != int(date["second"])


def _decode(numbers: Array, units: str, calendar: object) -> Array:
    attrs: dict[str, object] = {"units": units}
    if calendar:
        attrs["calendar"] = calendar
    try:
        decoded = xr.decode_cf(xr.Dataset({"time": ("row", numbers.ravel(), attrs)}))
        return decoded["time"].values.reshape(numbers.shape)
    except (ValueError, OverflowError):
        raise ValueError(
            f"Cannot decode times in {units!r}. Correct the units attribute, or give dates."
        ) from None


def looks_like_dates(variable: xr.Variable) -> bool:
    """Whether a variable of any name holds dates, judged by its type or its first texts."""
    units = str(variable.attrs.get("units"))
    if variable.dtype.kind == "M" or " since " in units or units == _DAY_AS_A_NUMBER:
        return True
    if variable.dtype.kind not in "OSU" or variable.chunks or not variable.size:
        return False
    return are_dates(variable.values.flat[:20])


def are_dates(cells: Iterable[object]) -> bool:
    """Whether most of the cells that are not empty have a day, a month and a year."""
    texts = [text for text in _as_texts(cells) if text not in ("", "nan", "None", "NaT")]
    return 2 * sum(bool(_DATE.match(text)) for text in texts) > len(texts)


def _as_texts(cells: Iterable[object]) -> list[str]:
    texts = (c.decode(errors="replace") if isinstance(c, bytes) else str(c) for c in cells)
    return [text.strip() for text in texts]


def calendar_of(dates: Array) -> str:
    """The calendar of datetime64 or cftime values."""
    calendars = (date.calendar for date in dates.flat if hasattr(date, "calendar"))
    return next(calendars, "standard") if dates.dtype == object else "proleptic_gregorian"


def seconds(dates: Array, calendar: str) -> Array:
    """Seconds since 1970 of the same calendar dates in `calendar`.

    A missing date gives NaN, and one that the calendar does not have gives infinity.
    """
    if dates.dtype.kind == "M" and calendar == "proleptic_gregorian":
        return (dates - np.datetime64("1970-01-01")) / np.timedelta64(1, "s")
    import cftime

    def converted(date: cftime.datetime) -> float:
        parts = date.year, date.month, date.day, date.hour, date.minute, date.second
        try:
            return float(cftime.date2num(cftime.datetime(*parts, calendar=calendar), _EPOCH))
        except ValueError:
            return np.inf

    codes, unique = pd.factorize(dates.ravel())
    unique_seconds = [converted(date) for date in pd.Index(unique)]
    return np.array([*unique_seconds, np.nan])[codes].reshape(dates.shape)
