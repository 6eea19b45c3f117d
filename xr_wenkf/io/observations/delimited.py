"""Observation tables in delimited text, as spreadsheets and people save them."""

import csv
import io
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

from xr_wenkf.io.observations.numbers import decimal_marks, is_gap, readings
from xr_wenkf.kernels.arrays import Array
from xr_wenkf.metadata.dates import are_dates, parse_dates
from xr_wenkf.metadata.roles import role_of_name
from xr_wenkf.observations.frames import split_heading
from xr_wenkf.warning import warn

_SEPARATORS = (",", ";", "\t", "|", " ")
_HEADER_WITHIN = 200  # lines
_LABEL = re.compile(r"(\w+_)?(id|name|code)|station|site|platform|variable|units|comments?|notes?")
_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|mean|average):?")
_ZONE = re.compile(r"(?i)(?!gmt$)[a-z]{2,3}t|local.*|(utc|gmt) ?[+-].*|[a-z]+/[a-z_]{3,}")
_KEYWORDS = ("variable", "value", "units", "error_std", "time", "date")
_DATE_PARTS = ("year", "month", "day", "hour", "minute", "second")
_FILLS = (-999, -999.9, -999.99, -9999, -9999.9, -99999, -888888)

Row = tuple[int, list[str]]  # with its line number


@dataclass
class _Column:
    name: str
    units: str | None
    cells: list[str]


def read(path: Path, text: str, decimal: str | None, dayfirst: bool | None) -> xr.Dataset:
    """Parse CSV or similar `text` into a Dataset with one variable for each column."""
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    text = unicodedata.normalize("NFKC", text)
    try:
        lines, columns = _split_columns(*_find_rows(text))
        return _convert(_with_one_time(columns), lines, decimal, dayfirst)
    except (ValueError, csv.Error) as problem:
        raise ValueError(f"Cannot read {path}: {problem}") from None


def _split(text: str, separator: str) -> list[Row]:
    if separator == " ":
        text = re.sub(r"(?m)^ +| +$", "", text)
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=separator != "\t")
    rows = ((reader.line_num, [" ".join(cell.split()) for cell in cells]) for cells in reader)
    return [(line, cells) for line, cells in rows if any(cells)]


def _parse_heading(cell: str) -> tuple[str, str | None]:
    name, units = split_heading(cell.lstrip("# "))
    if name == "vertCoord" and units:  # THREDDS
        name = "pressure" if units.lower().endswith(("pa", "bar")) else "z"
    name = re.sub(r"[\s-]+", "_", name)
    is_position = len(name) > 1 and role_of_name(name)
    known = name.lower() in (*_KEYWORDS, *_DATE_PARTS, "x", "y") or is_position
    return name.lower() if known else name, units


def _find_rows(text: str) -> tuple[list[str], list[Row]]:
    """Find the header, which is the row that names most positions, and the rows below it."""
    head = "\n".join(text.split("\n", _HEADER_WITHIN)[:_HEADER_WITHIN])
    best, score = None, (0, False, 0)
    for separator in _SEPARATORS:
        rows = _split(head, separator)
        for number, (line, cells) in enumerate(rows):
            if len(cells) < 2 or any(map(readings, cells)):
                continue
            roles = {role_of_name(_parse_heading(cell)[0]) for cell in cells} - {None, "member"}
            fits = all(len(below) == len(cells) for _, below in rows[number + 1 : number + 3])
            if roles and (found := (len(roles) - (separator == " "), fits, len(cells))) > score:
                best, score = (separator, line, cells), found
    if best is None:
        raise ValueError(
            "it is not NetCDF, and no row is a header with positions, such as latitude,longitude."
        )
    separator, start, header = best
    below = [row for row in _split(text, separator) if row[0] > start and row[1] != header]
    # "#12" names a station, and so does any "#" that begins every row.
    data = [row for row in below if not re.match(r"#(?!\d)", row[1][0])]
    return header, data or [row for row in below if any(map(readings, row[1]))]


def _split_columns(header: list[str], rows: list[Row]) -> tuple[list[int], list[_Column]]:
    width = max(i for i, cell in enumerate(header) if cell) + 1
    for line, cells in rows:
        if len(cells) < width or any(cells[width:]):
            raise ValueError(f"line {line} has {len(cells)} fields, but the header has {width}.")
        if _SUMMARY.fullmatch(cells[0].lower()):
            raise ValueError(f"line {line} is a {cells[0]!r} row, not an observation. Remove it.")
    units = [""] * width
    if len(rows) > 1 and not any(map(readings, rows[0][1])):
        units, rows = [cell.strip("[]()") for cell in rows[0][1]], rows[1:]
    columns: list[_Column] = []
    for number, cell in enumerate(header[:width]):
        name, own = _parse_heading(cell)
        if cell and name in (column.name for column in columns):
            raise ValueError(f"two columns are named {name!r}.")
        if cell:
            values = [row[number] for _, row in rows]
            columns.append(_Column(name, own or units[number] or None, values))
    return [line for line, _ in rows], columns


def _with_one_time(columns: list[_Column]) -> list[_Column]:
    """Join a date and a time of day, or year, month, day and so on, into the column `time`."""
    for column in columns:
        timed = role_of_name(column.name) == "time" or column.name == "hour" or _holds_dates(column)
        if timed and _ZONE.fullmatch(column.units or ""):
            raise ValueError(f"the times are in {column.units}. Give them in UTC, or with offsets.")
    named = {column.name: column.cells for column in columns}
    calendar, clock = _DATE_PARTS[:3], _DATE_PARTS[3:]

    def joined(parts: tuple[str, ...], separator: str) -> list[str]:
        cells = (named.get(part, ["0"] * len(columns[0].cells)) for part in parts)
        return [separator.join(cell.zfill(2) for cell in row) for row in zip(*cells, strict=True)]

    if "date" in named and {"time", "hour"} & set(named):
        days = named["date"]
    elif set(calendar) <= set(named) and all(len(cell) < 10 for cell in named.get("time", ())):
        days = joined(calendar, "-")
    else:
        return columns
    pairs = zip(days, named.get("time") or joined(clock, ":"), strict=True)
    cells = ["" if is_gap(day) or is_gap(hour) else f"{day} {hour}" for day, hour in pairs]
    others = [column for column in columns if column.name not in ("date", "time", *_DATE_PARTS)]
    return [*others, _Column("time", None, cells)]


def _convert(
    columns: list[_Column], lines: list[int], decimal: str | None, dayfirst: bool | None
) -> xr.Dataset:
    numeric = {c.name: found for c in columns if (found := _readings(c)) is not None}
    marks = {decimal} if decimal else _find_marks(numeric)
    table = xr.Dataset()
    for column in columns:
        attrs = {"units": column.units} if column.units else {}
        if column.name in numeric:
            values = _parse_numbers(column, numeric[column.name], marks, lines)
        elif role_of_name(column.name) == "time" or _holds_dates(column):
            values, attrs = _parse_dates(column, lines, dayfirst), {}
        else:
            values = np.array(column.cells, str)
        table[column.name] = "observation", values, attrs
    return table


def _holds_dates(column: _Column) -> bool:
    cells = [cell for cell in column.cells if not is_gap(cell)][:20]
    compact = cells and all(re.fullmatch(r"[12]\d{7,13}", cell) for cell in cells)
    return bool(compact or are_dates(cells)) and not _LABEL.fullmatch(column.name.lower())


def _find_marks(numeric: dict[str, dict[str, dict[str, float]]]) -> set[str]:
    """The decimal marks that the table shows. It is empty where a comma could be either."""
    if marks := decimal_marks(cell for column in numeric.values() for cell in column.values()):
        return marks
    with_commas = [name for name, cells in numeric.items() if any("," in cell for cell in cells)]
    if any(role_of_name(name) in ("latitude", "longitude") for name in with_commas):
        return {","}  # no angle runs into thousands
    return set() if with_commas else {"."}


def _readings(column: _Column) -> dict[str, dict[str, float]] | None:
    """Each distinct cell's value under each decimal mark, or None for a column of text."""
    role, cells = role_of_name(column.name), set(column.cells)
    if _LABEL.fullmatch(column.name.lower()):
        return None
    found = {cell: readings(cell) for cell in cells if not is_gap(cell)}
    if role == "time" or re.search(r"date|time|valid", column.name.lower()):
        compact = all(re.fullmatch(r"[12]\d{7}(\d\d){0,3}", cell) for cell in found)
        dated = not all(found.values()) or (compact and " since " not in str(column.units))
        if role or (compact and found):
            return None if dated else found
    return found if role or 2 * sum(map(bool, found.values())) >= len(found) else None


def _parse_numbers(
    column: _Column, found: dict[str, dict[str, float]], marks: set[str], lines: list[int]
) -> Array:
    values = {}
    for cell, options in found.items():
        fitting = {options[mark] for mark in marks if mark in options} or set(options.values())
        if len(fitting) != 1 or (len(marks) == 1 and not marks & set(options)):
            line = lines[column.cells.index(cell)]
            where = f"line {line} has {cell!r} in the column {column.name!r}"
            raise ValueError(
                f"{where}, which is not a number."
                if len(fitting) < 2
                else f"{where}, which is ambiguous. Name the decimal mark with the option decimal."
            )
        values[cell] = fitting.pop()
    data = np.array([values.get(cell, np.nan) for cell in column.cells])
    if role_of_name(column.name) not in ("x", "y") and (fills := np.isin(data, _FILLS)).any():
        warn(f"Taking {data[fills][0]:g} in the column {column.name!r} as missing.")
        data[fills] = np.nan
    whole = not np.isnan(data).any() and all(re.fullmatch(r"[+-]?\d{1,15}", cell) for cell in found)
    return data.astype(int) if whole else data


def _parse_dates(column: _Column, lines: list[int], dayfirst: bool | None) -> Array:
    dates = parse_dates(column.cells, dayfirst)
    for row in np.flatnonzero(np.isnat(dates)):
        if not is_gap(column.cells[row]):
            raise ValueError(f"line {lines[row]} has {column.cells[row]!r}, which is not a date.")
    return dates
