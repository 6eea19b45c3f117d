"""Observation tables in delimited text, as spreadsheets and people save them."""

import csv
import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xr_wenkf.io.observations.cells import (
    ANY_NUMBER,
    NUMBER,
    check_widths,
    distinct_texts,
    read_rows,
    refuse,
    to_numbers,
)
from xr_wenkf.metadata.dates import are_dates, parse_dates
from xr_wenkf.metadata.roles import role_of_name
from xr_wenkf.numerics.arrays import Array
from xr_wenkf.observations.frames import split_heading
from xr_wenkf.warning import warn

_SEPARATORS = (",", ";", "\t", "|", " ")
_HEADER_WITHIN = 200  # lines
_SAMPLE = 1000  # distinct cells, which show what a column holds
_LABEL = re.compile(
    r"(?i)(\w+_)?(id|name|code)|station|site|platform|variable|units|comments?|notes?"
)
_COMMENT = re.compile(r"(?s)#(?!\d).*")
_SUMMARY = re.compile(r"(?i)((grand |sub)?totals?|sum|mean|average):?")
_ZONE = re.compile(r"(?i)(?!gmt$)[a-z]{2,3}t|local.*|(utc|gmt) ?[+-].*|[a-z]+/[a-z_]{3,}")
_TIMED = re.compile(r"(?i)date|time|valid")
_COMPACT_DATE = re.compile(r"[12]\d{7}(\d\d){0,3}")
_KEYWORDS = ("variable", "value", "units", "error_std", "time", "date")
_DATE_PARTS = ("year", "month", "day", "hour", "minute", "second")
_FILLS = (-999, -999.9, -999.99, -9999, -9999.9, -99999, -888888)

Units = dict[str, str]  # by column
Renames = Mapping[str, str]  # by a pattern


class _Header(NamedTuple):
    separator: str
    line: int
    cells: list[str]


def read(text: str, decimal: str | None, dayfirst: bool | None, renames: Renames) -> xr.Dataset:
    """Parse CSV or similar `text` into a Dataset with one variable for each column."""
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    text = unicodedata.normalize("NFKC", text)
    rows, units = _split_columns(text, _find_header(text, renames), decimal, renames)
    return _convert(_with_one_time(rows, units), units, decimal, dayfirst)


def _parse_heading(cell: str, renames: Renames) -> tuple[str, str | None]:
    name, units = split_heading(" ".join(cell.split()).lstrip("# "))
    if name == "vertCoord" and units:  # THREDDS
        name = "pressure" if units.lower().endswith(("pa", "bar")) else "z"
    name = re.sub(r"[\s-]+", "_", name)
    matches = ((re.fullmatch(old, name), new) for old, new in renames.items())
    name = next((match.expand(new) for match, new in matches if match), name)
    is_position = len(name) > 1 and role_of_name(name)
    is_standard = name.lower() in (*_KEYWORDS, *_DATE_PARTS, "x", "y") or is_position
    return name.lower() if is_standard else name, units


def _has_numbers(cells: Iterable[object]) -> bool:
    return any(ANY_NUMBER.fullmatch(str(cell)) for cell in cells)


def _find_header(text: str, renames: Renames) -> _Header:
    """The header: the row that names the most coordinates, under any separator."""
    head = [line.strip(" ") + "\n" for line in text.split("\n", _HEADER_WITHIN)[:_HEADER_WITHIN]]
    best, best_score = None, (0, False, 0)
    for separator in _SEPARATORS:
        reader = csv.reader(head, delimiter=separator, skipinitialspace=True)
        rows = []
        line = 1
        for cells in reader:
            if any(cells):
                rows.append((line, [cell.strip() for cell in cells]))
            line = reader.line_num + 1
        for number, (line, cells) in enumerate(rows):
            if len(cells) < 2 or _has_numbers(cells):
                continue
            roles = {role_of_name(_parse_heading(cell, renames)[0]) for cell in cells}
            roles -= {None, "member"}
            fits = all(len(below) == len(cells) for _, below in rows[number + 1 : number + 3])
            score = len(roles) - (separator == " "), fits, len(cells)
            if roles and score > best_score:
                best, best_score = _Header(separator, line, cells), score
    if best is None:
        raise ValueError(
            "it is not NetCDF, and no row is a header with positions, such as latitude,longitude."
        )
    return best


def _split_columns(
    text: str, header: _Header, decimal: str | None, renames: Renames
) -> tuple[pd.DataFrame, Units]:
    """The named columns and their units, without comments or the header given again."""
    width = max(number for number, cell in enumerate(header.cells) if cell) + 1
    headings = [_parse_heading(cell, renames) for cell in header.cells[:width]]
    as_text = [decimal == "," or _may_be_text(name) for name, _ in headings]
    rows, widths = read_rows(text, header.separator, header.line, as_text)
    rows = rows[(rows != header.cells[:width]).any(axis=1)]
    # "#12" names a station, and so does any "#" that begins every row.
    is_comment = _begins_with(rows, _COMMENT)
    if len(rows) and is_comment.all():
        is_comment = ~rows.apply(_has_numbers, axis=1)
    rows = rows[~is_comment]
    check_widths(widths[rows.index], width)
    for line, cell in rows[0][_begins_with(rows, _SUMMARY)].items():
        raise ValueError(f"line {line} is a {cell!r} row, not an observation. Remove it.")
    units_row = [""] * width
    if len(rows) > 1 and not _has_numbers(rows.iloc[0]):
        units_row = [cell.strip("[]()") for cell in rows.iloc[0]]
        rows = rows.iloc[1:]
    units = {
        name: in_heading or cell
        for (name, in_heading), cell in zip(headings, units_row, strict=True)
    }
    rows = rows.set_axis([name for name, _ in headings], axis=1).drop(columns="", errors="ignore")
    for name in rows.columns[rows.columns.duplicated()]:
        raise ValueError(f"two columns are named {name!r}.")
    return rows, units


def _may_be_text(name: str) -> bool:
    """Whether digits in a column can be a label or a part of a date, such as 007 or 0630."""
    is_timed = role_of_name(name) == "time" or _TIMED.search(name) or name in _DATE_PARTS
    return bool(is_timed or _LABEL.fullmatch(name))


def _begins_with(rows: pd.DataFrame, pattern: re.Pattern[str]) -> pd.Series:
    """Whether the first cell of each row matches."""
    texts = rows[0].unique() if rows[0].dtype.kind == "O" else []
    return rows[0].isin(list(filter(pattern.fullmatch, texts)))


def _with_one_time(rows: pd.DataFrame, units: Units) -> pd.DataFrame:
    """Join a date and a time of day, or year, month, day and so on, into the column `time`."""
    for name, cells in rows.items():
        if _ZONE.fullmatch(units[name]) and (name == "hour" or _holds_dates(cells)):
            raise ValueError(f"the times are in {units[name]}. Give them in UTC, or with offsets.")
    for zone in ("_utc", "_gmt"):
        if {f"date{zone}", f"time{zone}"} <= set(rows):
            rows = rows.drop(columns=rows.filter(regex="(?i)^(date|time)(_local)?$"))
            rows = rows.rename(columns={f"date{zone}": "date", f"time{zone}": "time"})
    calendar, clock = _DATE_PARTS[:3], _DATE_PARTS[3:]

    def digits(part: str) -> pd.Series:
        cells = rows.get(part, pd.Series("0", rows.index))
        return cells.where(_is_stated(cells), "0" if part in clock[1:] else np.nan).str.zfill(2)

    def joined(parts: tuple[str, ...], separator: str) -> pd.Series:
        first, *others = map(digits, parts)
        return first.str.cat(others, separator).fillna("")

    hours = rows.get("time")
    if "date" in rows and {"time", "hour"} & set(rows):
        days = rows["date"]
    elif set(calendar) <= set(rows) and (hours is None or (hours.str.len() < 10).all()):
        days = joined(calendar, "-")
    else:
        return rows
    if hours is None:
        hours = joined(clock, ":")
    is_stated = _is_stated(days) & _is_stated(hours)
    rows = rows.drop(columns=["date", "time", *_DATE_PARTS], errors="ignore")
    return rows.assign(time=(days + " " + hours).where(is_stated, ""))


def _is_stated(cells: pd.Series) -> pd.Series:
    return cells.isin(distinct_texts(cells))


def _convert(
    rows: pd.DataFrame, units: Units, decimal: str | None, dayfirst: bool | None
) -> xr.Dataset:
    textual = [name for name, cells in rows.items() if cells.dtype.kind == "O"]
    numeric = [name for name in textual if _holds_numbers(rows[name], units.get(name, ""))]
    decimal = decimal or _find_decimal([distinct_texts(rows[name]) for name in numeric])
    table = xr.Dataset()
    for name, cells in rows.items():
        attrs = {"units": units[name]} if units.get(name) else {}
        if name not in textual:
            values = _without_fills(name, cells.to_numpy())
        elif name in numeric:
            values = _without_fills(name, to_numbers(cells, decimal))
        elif _holds_dates(cells):
            values, attrs = _to_dates(cells, dayfirst), {}
        else:
            codes, texts = cells.factorize()
            values = texts.str.replace(r"\s+", " ", regex=True).to_numpy(str)[codes]
        table[name] = "observation", values, attrs
    return table


def _holds_dates(cells: pd.Series) -> bool:
    if role_of_name(cells.name) == "time":
        return True
    if cells.dtype.kind != "O" or _LABEL.fullmatch(cells.name):
        return False
    texts = distinct_texts(cells).head(20)
    return _are_compact_dates(texts) or are_dates(texts)


def _are_compact_dates(texts: pd.Series) -> bool:
    return len(texts) > 0 and all(map(_COMPACT_DATE.fullmatch, texts))


def _holds_numbers(cells: pd.Series, units: str) -> bool:
    """Whether a column is numeric: a position, or any column but a label with mostly numbers."""
    if _LABEL.fullmatch(cells.name):
        return False
    role, texts = role_of_name(cells.name), distinct_texts(cells).head(_SAMPLE)
    if _may_be_text(cells.name) and _are_compact_dates(texts) and " since " not in units:
        return False
    is_number = texts.str.fullmatch(ANY_NUMBER)
    if role == "time":
        return is_number.all() and (len(texts) > 0 or " since " in units)
    return bool(role) or 2 * is_number.sum() >= len(texts)


def _find_decimal(columns: list[pd.Series]) -> str:
    """The decimal mark under which most texts of the numeric columns are numbers."""
    with_commas = [texts for texts in columns if "," in "".join(texts.to_numpy())]
    if not with_commas:
        return "."
    all_texts = pd.concat(columns)
    counts = {mark: all_texts.str.fullmatch(pattern).sum() for mark, pattern in NUMBER.items()}
    if min(counts.values()) < len(all_texts):
        return "," if counts[","] > counts["."] else "."
    if not any(role_of_name(texts.name) in ("latitude", "longitude") for texts in with_commas):
        unclear = with_commas[0][with_commas[0].str.contains(",")]
        refuse(unclear, "is ambiguous. Name the decimal mark with the option decimal")
    return ","  # in a latitude or a longitude, a comma cannot separate thousands


def _without_fills(name: str, values: Array) -> Array:
    if role_of_name(name) not in ("x", "y") and (fills := np.isin(values, _FILLS)).any():
        warn(f"Taking {values[fills][0]:g} in the column {name!r} as missing.")
        return np.where(fills, np.nan, values)
    return values


def _to_dates(cells: pd.Series, dayfirst: bool | None) -> Array:
    dates = parse_dates(cells.to_numpy(), dayfirst)
    refuse(distinct_texts(cells[np.isnat(dates)]), "is not a date")
    return dates
