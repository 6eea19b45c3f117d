"""The laws that hold in each cell on its own: a floor, a ceiling, codes, and angles that wrap."""

import math
import re
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from xr_wenkf.aliases import Attrs
from xr_wenkf.laws.tally import CIRCLES, VANISHED, Circle, LowEnd, LowestValues, Tally, lies_on
from xr_wenkf.metadata.roles import is_direction, is_never_zero
from xr_wenkf.metadata.units import is_stated, period_of_units
from xr_wenkf.numerics.arrays import Block, clip_inward

_MANY = 5  # cells
_PILED_UP, _COMMON = 3, 0.02  # a floor holds 3 times the cells of the next value, or 2% of all
_REPEATS = 8  # how often a code must occur, on average
_NEAR = 0.01  # of the range: how near other cells must come to a value that all members share
_NOISE = 1e-9  # of the largest value: negative values this small are rounding errors
_COUNTER = re.compile(r"kt|itt|(\w+_)?[ni]?(iter(ations?)?|(time|num|t)?steps?|count(er)?)(_\w+)?")
_NO_MEASURE = re.compile(
    r"^(1|#|s|days?)$|0 ?[-/=,] ?\w|categ|class|code|flag|index|count|num|type|step|less|none|n/?a$"
)


@dataclass(frozen=True)
class Law:
    """What every value of one variable obeys."""

    floor: float = -math.inf
    ceiling: float = math.inf
    is_code: bool = False  # a code or a counter, which is left alone
    circle: Circle | None = None

    def __bool__(self) -> bool:
        return self != Law()

    @property
    def bounds(self) -> tuple[float, float] | None:
        """The floor and the ceiling, if either is finite."""
        ends = self.floor, self.ceiling
        return ends if any(map(math.isfinite, ends)) else None

    @property
    def period(self) -> float | None:
        """A whole turn, if the variable is an angle."""
        return self.circle[1] - self.circle[0] if self.circle else None

    def describe(self, name: Hashable) -> str:
        """The law in a few words."""
        if self.is_code:
            return f"{name} as it was (whole numbers)"
        if self.circle:
            return "{} on a circle from {:.4g} to {:.4g}".format(name, *self.circle)
        if math.isinf(self.ceiling):
            return f"{name} >= {self.floor:.6g}"
        if math.isfinite(self.floor):
            return f"{self.floor:.6g} <= {name} <= {self.ceiling:.6g}"
        return f"{name} <= {self.ceiling:.6g}"


def is_counter(name: Hashable) -> bool:
    """Whether a variable is named as a count of steps."""
    return bool(_COUNTER.fullmatch(str(name).lower()))


def is_measured(attrs: Attrs) -> bool:
    """Whether a variable has physical units, so that whole numbers are rounded data, not codes."""
    return is_stated(units := attrs.get("units")) and not _NO_MEASURE.search(str(units).lower())


def find_law(tally: Tally, name: Hashable, attrs: Attrs, may_be_code: bool) -> Law:
    """The law of one variable. If it has none, the result is an empty Law, which is false."""
    if not tally.cells or (tally.members > 1 and not tally.low.differing.cells):
        return Law()
    if may_be_code and _holds_codes(tally, name):
        return Law(is_code=True)
    lowest, highest = tally.low.value, -tally.high.value
    low = tally.low_from_zero if -_NOISE * highest <= lowest < 0 else tally.low
    no_zero = is_never_zero(name, attrs)
    floor = _find_floor(low, highest - lowest, tally, no_zero)
    ceiling = 0.0 - _find_floor(tally.high, highest - lowest, tally, no_zero)
    if circle := _find_circle(tally, name, attrs, has_bounds=bool(Law(floor, ceiling))):
        return Law(circle=circle)
    by_chance = VANISHED * tally.members * tally.cells  # if the values were spread evenly from 0
    if math.isinf(floor) and lowest >= 0 and tally.vanishing >= _MANY * max(by_chance, 2):
        floor = lowest  # a thickness that nearly vanishes, though never to quite the same value
    return Law(floor, ceiling)


def _holds_codes(tally: Tally, name: Hashable) -> bool:
    """Whether the values are a few whole numbers, and no sweep of a parameter in equal steps."""
    codes = sorted({code for _, code in tally.codes or ()})
    if len(codes) < 2:
        return False
    if len(tally.codes or ()) > tally.members:  # so some member has several
        return tally.cells * tally.members >= _REPEATS * len(codes)
    return is_counter(name) or len(codes) < tally.members or len(set(np.diff(codes))) > 1


def _find_floor(end: LowEnd, span: float, tally: Tally, no_zero: bool) -> float:
    """The value at which many cells pile up, or minus infinity.

    A value that all members share may be land or a wall. It counts only if other cells come near.
    """
    is_reached = len(end.differing.members) >= min(tally.members, 3)
    if is_reached and _is_piled_up(end.differing, tally.cells):
        return end.differing.value
    shared = end.agreed.value
    combined = end.agreed + end.differing
    if shared != combined.value or len(combined.cells) < 2 or (no_zero and shared == 0):
        return -math.inf
    nearest = end.differing.value if tally.members > 1 else max(combined.cells)
    is_approached = nearest - shared <= _NEAR * span and end.agreed.cells[shared] >= _MANY
    return shared if is_approached and _is_piled_up(combined, tally.cells) else -math.inf


def _is_piled_up(lowest: LowestValues, cells: int) -> bool:
    """Whether the lowest value is a floor, and not merely the least of data that were rounded."""
    first, second = [*lowest.cells.values(), 0, 0][:2]
    return first >= max(_MANY, min(_PILED_UP * second, _COMMON * cells))


def _find_circle(tally: Tally, name: Hashable, attrs: Attrs, has_bounds: bool) -> Circle | None:
    """The circle of an angle: by its name and units, or by members on both sides of a seam."""
    period = period_of_units(attrs)
    is_named = is_direction(name, attrs)
    if period is None and is_stated(attrs.get("units")):
        return None
    is_angular = period is not None
    for circle in CIRCLES:
        if period not in (None, circle[1] - circle[0]):
            continue
        if not lies_on(circle, tally.low.value, -tally.high.value):
            continue
        straddling = tally.straddling[circle]
        near = 0.02 * (circle[1] - circle[0])
        at_both_ends = tally.low.value < circle[0] + near and -tally.high.value > circle[1] - near
        is_seen = at_both_ends and straddling >= max(_MANY, 0.8 * tally.wide[circle])
        is_likely = is_seen or (is_named and straddling > 0)
        if (is_angular and (is_named or straddling > 0)) or (is_likely and not has_bounds):
            return circle
    return None


def enforce_cellwise(analysis: Block, forecast: Block, law: Law) -> Block:
    """Enforce the law on one chunk of the analysis. Values that did not move stay bit for bit."""
    if not law:
        return analysis
    if law.is_code:
        return forecast
    with np.errstate(invalid="ignore"):
        if law.circle:
            start, period = law.circle[0], law.circle[1] - law.circle[0]
            kept = ((analysis.astype(float) - start) % period + start).astype(analysis.dtype)
            kept = np.where((analysis < start) | (analysis > law.circle[1]), kept, analysis)
            kept = clip_inward(kept, *law.circle)
        else:
            kept = clip_inward(analysis, law.floor, law.ceiling)
        stays = analysis == forecast
        if len(forecast) > 1:  # land, where it is stored as a value beyond the bounds
            beyond = (forecast[0] < law.floor) | (forecast[0] > law.ceiling)
            if beyond.any():
                stays |= beyond & (forecast == forecast[0]).all(0)
    return np.where(stays, forecast, kept)
