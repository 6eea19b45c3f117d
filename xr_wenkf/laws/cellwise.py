"""The laws that hold in each cell on its own: a floor, a ceiling, codes, and angles that wrap."""

import math
import re
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from xr_wenkf.aliases import Attrs
from xr_wenkf.laws.floors import find_pile, find_soft_floor
from xr_wenkf.laws.tally import CIRCLES, Circle, Tally, lies_on
from xr_wenkf.metadata.roles import is_direction, is_never_zero
from xr_wenkf.metadata.units import is_stated, period_of_units
from xr_wenkf.numerics.arrays import Block, clip_inward

_MANY = 5  # cells
_REPEATS = 8  # how often a code must occur, on average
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
    """The law that the members of one variable show. Without any it is empty, and so false."""
    if not tally.cells or (tally.members > 1 and not tally.low.counts):
        return Law()
    if may_be_code and _holds_codes(tally, name):
        return Law(is_code=True)
    piled = Law(find_pile(tally.low, tally.members), 0.0 - find_pile(tally.high, tally.members))
    if circle := _find_circle(tally, name, attrs, has_bounds=bool(piled)):
        return Law(circle=circle)
    if math.isfinite(piled.floor):
        return piled
    return Law(find_soft_floor(tally, may_be_zero=not is_never_zero(name, attrs)), piled.ceiling)


def _holds_codes(tally: Tally, name: Hashable) -> bool:
    """Whether the values are a few whole numbers, and no sweep of a parameter in equal steps."""
    codes = sorted({code for _, code in tally.codes or ()})
    if len(codes) < 2:
        return False
    if len(tally.codes or ()) > tally.members:  # so some member has several
        return tally.cells * tally.members >= _REPEATS * len(codes)
    return is_counter(name) or len(codes) < tally.members or len(set(np.diff(codes))) > 1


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
        if not lies_on(circle, tally.lowest, tally.highest):
            continue
        straddling = tally.straddling[circle]
        near = 0.02 * (circle[1] - circle[0])
        at_both_ends = tally.lowest < circle[0] + near and tally.highest > circle[1] - near
        is_seen = at_both_ends and straddling >= max(_MANY, 0.8 * tally.wide[circle])
        is_likely = is_seen or (is_named and straddling > 0)
        if (is_angular and (is_named or straddling > 0)) or (is_likely and not has_bounds):
            return circle
    return None


def enforce_cellwise(analysis: Block, forecast: Block, law: Law, keeps_mean: bool = True) -> Block:
    """Enforce the law on one chunk of the analysis. Cells that did not move stay bit for bit."""
    if not law:
        return analysis
    if law.is_code:
        return forecast
    with np.errstate(invalid="ignore"):
        low, high = law.circle or (law.floor, law.ceiling)
        cells = ((analysis < low) | (analysis > high)).any(0)
        new, old = analysis[:, cells], forecast[:, cells]
        if law.circle:
            wrapped = ((new.astype(float) - low) % (high - low) + low).astype(new.dtype)
            kept = clip_inward(np.where((new < low) | (new > high), wrapped, new), low, high)
        else:
            kept = clip_keeping_mean(new, low, high) if keeps_mean else clip_inward(new, low, high)
        stays = ((new == old) | np.isnan(old)).all(0)
        if len(old) > 1:  # land, where it is stored as a value beyond the bounds
            stays |= ((old[0] < low) | (old[0] > high)) & (old == old[0]).all(0)
    result = analysis.copy()
    result[:, cells] = np.where(stays, old, kept)
    return result


def clip_keeping_mean(values: Block, floor: float, ceiling: float) -> Block:
    """Clip the members, and keep their mean if that is within the bounds.

    Clipping alone would add mass, again in every cycle. The other members give that back, in
    proportion to their distance from the bound.
    """
    clipped = values.astype(float).clip(floor, ceiling)
    added = clipped.mean(0) - values.mean(0, dtype=float)
    distance = clipped - np.where(added > 0, floor, np.where(added < 0, ceiling, clipped))
    share = np.divide(added, distance.mean(0), out=np.zeros_like(added), where=distance.any(0))
    kept = np.where(share < 1, clipped - share * distance, np.where(added > 0, floor, ceiling))
    return clip_inward(kept.astype(values.dtype), floor, ceiling)
