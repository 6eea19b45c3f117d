"""The cells of a text table, parsed by pandas, with errors that name the line."""

import csv
import functools
import io
import itertools
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from xr_wenkf.numerics.arrays import Array

_GAPS = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "missing", "nat", "<na>"}
_GAPS |= {"inf", "-inf", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
# pandas's option `thousands` drops the mark wherever it stands, and so would read 1,5 as 15.
NUMBER = {
    mark: rf"[+\u2212\u2013-]?(?=[{mark}]?\d)([1-9]\d{{0,2}}([{other} '\u2019]\d{{3}})+|\d*)"
    rf"([{mark}]\d*)?([eEdD][+\u2212-]?\d+)?"
    for mark, other in (".,", ",.")
}
ANY_NUMBER = re.compile("|".join(NUMBER.values()))
_PLAIN_SPELLING = {
    mark: str.maketrans(f"\u2212\u2013dD{mark}", "--ee.", f"{other} '\u2019")
    for mark, other in (".,", ",.")
}
_INTEGER = re.compile(r"[+-]?\d{1,15}")
# By default, pandas before 3.1 reads only 17 digits, and counts leading zeros among them.
_IS_EXACT = np.lib.NumpyVersion(pd.__version__) >= "3.1.0"
_EXACT_FLOATS = {} if _IS_EXACT else {"float_precision": "round_trip"}


def read_rows(
    text: str, separator: str, header_line: int, as_text: Sequence[bool]
) -> tuple[pd.DataFrame, pd.Series]:
    """The rows below the header that are not blank, and the number of fields in each, by line.

    `as_text` has an entry for each column. One that is not marked holds numbers if all its cells
    are plain numbers. Any other holds text, with "" where a row is short.
    """
    text = text.split("\n", header_line - 1)[-1].rstrip("\n ")
    width = len(as_text)
    if separator == " ":
        text = re.sub(r"(?m)^ +| +$", "", text)
    parse = functools.partial(
        pd.read_csv,
        sep=separator,
        header=0,
        names=range(width),
        usecols=range(width),
        index_col=False,
        na_filter=False,
        skipinitialspace=True,
        skip_blank_lines=False,
        low_memory=False,
        **_EXACT_FLOATS,
    )
    try:
        rows = parse(
            io.StringIO(text), dtype=dict.fromkeys(np.flatnonzero(as_text).tolist(), object)
        )
    except pd.errors.ParserError:
        is_open = pd.Series(text.split("\n")).str.count('"') % 2
        raise ValueError(f"line {is_open.idxmax() + header_line} has an unclosed quote.") from None
    if not all(_is_certain(cells) for _, cells in rows.items()):
        rows = parse(io.StringIO(text), dtype=object)
    widths, lines = _count_fields(text, separator, width)
    rows.index = lines + header_line
    if len(rows) < text.count("\n"):
        _check_line_breaks(text, separator, width, header_line)
    for number, cells in rows.items():
        if cells.dtype.kind == "O":
            rows[number] = cells.str.strip()
    is_filled = (rows != "").any(axis=1) | (widths > width)
    return rows[is_filled], pd.Series(widths, rows.index)[is_filled]


def _is_certain(cells: pd.Series) -> bool:
    """Whether pandas's parsing of a column can be trusted.

    A comma in any column may be a decimal mark, and then 1.250 elsewhere means 1250.
    """
    if pd.api.types.is_string_dtype(cells):
        return "," not in "".join(cells.to_numpy())
    return cells.dtype.kind in "if" and np.isfinite(cells).all()


def _count_fields(text: str, separator: str, width: int) -> tuple[Array, Array]:
    """Each row's number of fields, without empty ones past `width`, and its line below the header.

    pandas silently pads a short row and cuts a long one, and gives no line numbers.
    """
    lines = text.split("\n")
    split = functools.partial(csv.reader, lines, delimiter=separator, skipinitialspace=True)
    widths = np.fromiter(map(len, split()), int)
    starts = np.arange(len(lines))
    if len(widths) < len(lines):  # a quoted cell holds a line break
        reader = split()
        starts = np.array([0, *(reader.line_num for _ in reader)])[:-1]
    if (is_long := widths > width).any():
        is_padded = [not any(fields[width:]) for fields in itertools.compress(split(), is_long)]
        widths[is_long] = np.where(is_padded, width, widths[is_long])
    return widths[1:], starts[1:]


def _check_line_breaks(text: str, separator: str, width: int, header_line: int) -> None:
    """Refuse a quoted cell that swallows a row, as between two ditto marks or stray quotes.

    Such a cell holds a row's separators, and runs on into a line with a row's fields and a number.
    """
    lines = text.split("\n")
    start = 0
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    for cells in reader:
        for number in range(start + 1, reader.line_num):
            fields = [field.strip(' "') for field in lines[number].split(separator)]
            is_row = len(fields) >= width and any(map(ANY_NUMBER.fullmatch, fields))
            if is_row and any(cell.count(separator) >= width - 1 for cell in cells):
                raise ValueError(
                    f"line {header_line + start} has an unclosed quote that hides line "
                    f"{header_line + number}. Remove it, or put the quoted text on one line."
                )
        start = reader.line_num


def check_widths(widths: pd.Series, width: int) -> None:
    """Refuse a row that has more or fewer fields than the header."""
    for line, count in widths[widths != width].items():
        raise ValueError(f"line {line} has {count} fields, but the header has {width}.")


def refuse(cells: pd.Series, reason: str) -> None:
    """If there are any `cells`, raise an error that names the first, with its line and column."""
    for line, cell in cells.items():
        raise ValueError(f"line {line} has {cell!r} in the column {cells.name!r}, which {reason}.")


def distinct_texts(cells: pd.Series) -> pd.Series:
    """The distinct texts of a column, without missing values, indexed by their first lines."""
    texts = cells.drop_duplicates()
    return texts[~texts.str.lower().isin(_GAPS)]


def to_numbers(cells: pd.Series, decimal: str = ".") -> Array:
    """A column of text as numbers, with NaN for a gap. Integers stay so if there is no gap."""
    texts = distinct_texts(cells)
    reason = f"is not a number with the decimal mark {decimal!r}"
    refuse(texts[~texts.str.fullmatch(NUMBER[decimal])], reason)
    # to_numeric can be wrong in the last digit.
    numbers = texts.str.translate(_PLAIN_SPELLING[decimal]).astype(float)
    values = cells.map(numbers.set_axis(texts)).to_numpy(float)
    is_whole = not np.isnan(values).any() and all(map(_INTEGER.fullmatch, texts))
    return values.astype(int) if is_whole else values
