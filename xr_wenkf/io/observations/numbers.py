"""Numbers as people write them: decimal commas, grouped thousands and words for a gap."""

import re
from collections.abc import Iterable

_GAPS = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "missing", "nat", "<na>"}
_GAPS |= {"inf", "-inf", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
_GROUPING = re.compile(r"(?<=\d)[ '\u2019](?=\d{3}(?!\d))")
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(([1-9]\d{{0,2}}([{other}]\d{{3}})+|\d+)([{mark}]\d*)?|[{mark}]\d+)([ed][+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}


def is_gap(text: str) -> bool:
    """Whether a cell says that its value is missing."""
    return text.lower() in _GAPS


def readings(text: str) -> dict[str, float]:
    """The value of a cell under each decimal mark that it fits."""
    text = _GROUPING.sub("", text.lower().replace("\u2212", "-").replace("\u2013", "-"))
    return {
        mark: float(text.replace(other, "").replace(mark, ".").replace("d", "e"))
        for mark, other in (".,", ",.")
        if _NUMBER[mark].fullmatch(text)
    }


def decimal_marks(cells: Iterable[dict[str, float]]) -> set[str]:
    """The decimal marks that are certain, because some cell can be read with only one."""
    return {next(iter(cell)) for cell in cells if len(cell) == 1}
