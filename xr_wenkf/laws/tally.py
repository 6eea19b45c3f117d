"""Summarize one chunk of a variable. The summaries add up to the same for any chunking."""

import math
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from xr_wenkf.grids.planes import is_any_fill
from xr_wenkf.numerics.arrays import Array, Block, Mask

MOST_CODES = 64
Circle = tuple[float, float]  # the two ends that meet
CIRCLES = (0.0, 2 * math.pi), (-math.pi, math.pi), (0.0, 360.0), (-180.0, 180.0)
VANISHED = 1e-4
_LOWEST = 3
ROUNDING = 1e-6  # by which a stored angle may pass the end of its circle


@dataclass(frozen=True)
class LowEnd:
    """The lowest values of a variable, in the cells where the members differ."""

    counts: dict[float, int] = field(default_factory=dict)  # of the three lowest distinct values
    members: frozenset[int] = frozenset()  # that hold the lowest
    widest: float = 0.0  # range of the members in a cell that holds the lowest

    @classmethod
    def of(cls, block: Block, least: Array, differ: Mask, sign: int = 1) -> "LowEnd":
        """Summarize `sign * block`, whose minimum over the members is `least`."""
        if not (minima := _count_lowest(least[differ])):
            return cls()
        values = sign * block[:, differ & (least <= max(minima))]
        is_lowest = values == min(minima)
        return cls(
            counts=_count_lowest(values),
            members=frozenset(np.flatnonzero(is_lowest.any(1)).tolist()),
            widest=float(values.max(0)[is_lowest.any(0)].max()) - min(minima),
        )

    @property
    def value(self) -> float:
        """The lowest value, or infinity without any."""
        return min(self.counts, default=math.inf)

    def __add__(self, other: "LowEnd") -> "LowEnd":
        counts = dict(sorted((Counter(self.counts) + Counter(other.counts)).items())[:_LOWEST])
        holding = [end for end in (self, other) if end.value == min(self.value, other.value)]
        members = frozenset().union(*(end.members for end in holding))
        return LowEnd(counts, members, max(end.widest for end in holding))


def _count_lowest(values: Array) -> dict[float, int]:
    rest = np.sort(values, axis=None)
    counts: dict[float, int] = {}
    while rest.size and len(counts) < _LOWEST:
        count = counts[float(rest[0])] = int(rest.searchsorted(rest[0], "right"))
        rest = rest[count:]
    return counts


@dataclass(frozen=True)
class Tally:
    """What the laws of one variable are found from. Cells with a missing value are left out."""

    members: int
    cells: int = 0
    lowest: float = math.inf
    highest: float = -math.inf
    low: LowEnd = LowEnd()
    high: LowEnd = LowEnd()  # the low end of the negated values
    # Each member's number with each of its values, if those are few and whole.
    codes: frozenset[tuple[int, float]] | None = frozenset()
    # Counts of cells whose members span over half a circle, and of those close across its seam.
    wide: Counter[Circle] = field(default_factory=Counter)
    straddling: Counter[Circle] = field(default_factory=Counter)
    # Cells in which the least member is not 0, yet in size below `VANISHED` of the greatest.
    vanishing: int = 0
    empty: int = 0  # cells in which no member is above 0
    # For the other cells: how many have each binary exponent in their greatest member.
    exponents: Counter[int] = field(default_factory=Counter)

    def __add__(self, other: "Tally") -> "Tally":
        codes = None if self.codes is None or other.codes is None else self.codes | other.codes
        if codes is not None and len({code for _, code in codes}) > MOST_CODES:
            codes = None
        return Tally(
            members=self.members,
            cells=self.cells + other.cells,
            lowest=min(self.lowest, other.lowest),
            highest=max(self.highest, other.highest),
            low=self.low + other.low,
            high=self.high + other.high,
            codes=codes,
            wide=self.wide + other.wide,
            straddling=self.straddling + other.straddling,
            vanishing=self.vanishing + other.vanishing,
            empty=self.empty + other.empty,
            exponents=self.exponents + other.exponents,
        )


def take_tally(block: Block, fills: tuple[float, ...], axes: int) -> Tally:
    """Summarize all members of some planes, whose grid has `axes` axes."""
    block = block if block.ndim > 1 else block[:, None]
    least, most = block.min(0), block.max(0)
    present = ~(is_any_fill(least[None], fills, axes) | is_any_fill(most[None], fills, axes))[0]
    differ = present & (least < most)
    lows, highs = least[present], most[present]
    low, high = LowEnd.of(block, least, differ), LowEnd.of(block, -most, differ, sign=-1)
    wide, straddling = Counter[Circle](), Counter[Circle]()
    for circle in CIRCLES:
        if lies_on(circle, low.value, -high.value):
            period = circle[1] - circle[0]
            values = block[:, differ & (np.where(differ, most, 0) - period / 2 > least)]
            opened = (values - circle[0] + period / 2) % period
            wide[circle] = values.shape[1]
            straddling[circle] = int(np.count_nonzero(np.ptp(opened, axis=0) < period / 2))
    return Tally(
        members=len(block),
        cells=int(present.sum()),
        lowest=float(lows.min(initial=np.inf)),
        highest=float(highs.max(initial=-np.inf)),
        low=low,
        high=high,
        codes=_list_codes(block, least, present),
        wide=wide,
        straddling=straddling,
        vanishing=int(np.count_nonzero((lows != 0) & (np.abs(lows) < VANISHED * highs))),
        empty=int(np.count_nonzero(highs <= 0)),
        exponents=_count_exponents(highs[highs > 0]),
    )


def lies_on(circle: Circle, lowest: float, highest: float) -> bool:
    """Whether values from `lowest` to `highest` lie between the ends of a circle."""
    slack = ROUNDING * circle[1]
    return circle[0] - slack <= lowest and highest <= circle[1] + slack


def _count_exponents(values: Array) -> Counter[int]:
    exponents = np.frexp(values)[1]
    least = int(exponents.min(initial=0))
    return +Counter(dict(enumerate(np.bincount(exponents - least).tolist(), least)))


def _list_codes(block: Block, least: Array, present: Mask) -> frozenset[tuple[int, float]] | None:
    sample = least.reshape(-1)[:: max(least.size // 1000, 1)]
    if (sample[np.isfinite(sample)] % 1).any():  # which settles it for nearly every field
        return None
    codes: set[float] = set()
    pairs: list[tuple[int, float]] = []
    for number, member in enumerate(block):
        distinct = np.unique(member[present]).tolist()
        codes.update(distinct)
        if len(codes) > MOST_CODES or any(code % 1 for code in distinct):
            return None
        pairs += [(number, code) for code in distinct]
    return frozenset(pairs)
