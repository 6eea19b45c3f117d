"""Summarize one chunk of a variable, such that the summaries of any chunks add up to the same."""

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
ROUNDING = 1e-6  # by which a stored angle may pass the end of its circle


@dataclass(frozen=True)
class Lowest:
    """The two lowest values that are the least of some cell, and in how many cells each is."""

    cells: dict[float, int] = field(default_factory=dict)
    members: frozenset[int] = frozenset()  # that hold the lower of the two

    @classmethod
    def of(cls, least: Array) -> "Lowest":
        """From the least member of each cell."""
        if not least.size:
            return cls()
        first = least.min()
        cells = {float(first): int(np.count_nonzero(least == first))}
        if math.isfinite(second := least.min(where=least > first, initial=np.inf)):
            cells[float(second)] = int(np.count_nonzero(least == second))
        return cls(cells)

    @property
    def value(self) -> float:
        """The lowest value, or infinity without any."""
        return min(self.cells, default=math.inf)

    def __add__(self, other: "Lowest") -> "Lowest":
        cells = dict(sorted((Counter(self.cells) + Counter(other.cells)).items())[:2])
        holding = (own.members for own in (self, other) if own.value == min(cells, default=None))
        return Lowest(cells, frozenset().union(*holding))


@dataclass(frozen=True)
class End:
    """The low end of a variable, in the cells where the members differ and where they agree."""

    differing: Lowest = Lowest()
    agreed: Lowest = Lowest()

    @property
    def value(self) -> float:
        """The lowest value of all."""
        return min(self.differing.value, self.agreed.value)

    def __add__(self, other: "End") -> "End":
        return End(self.differing + other.differing, self.agreed + other.agreed)


@dataclass(frozen=True)
class Tally:
    """What the laws of one variable are found from. Cells with a missing value are left out."""

    members: int
    cells: int = 0
    low: End = End()
    low_from_zero: End = End()  # with negative values taken for 0, as they may be rounding errors
    high: End = End()  # the low end of the negated values
    # Each member's number with each of its values, if those are few and whole.
    codes: frozenset[tuple[int, float]] | None = frozenset()
    # Counts of cells whose members span over half a circle, and of those close across its seam.
    wide: Counter[Circle] = field(default_factory=Counter)
    straddling: Counter[Circle] = field(default_factory=Counter)
    vanishing: int = 0  # cells in which the least member is below `VANISHED` of the greatest

    def __add__(self, other: "Tally") -> "Tally":
        codes = None if self.codes is None or other.codes is None else self.codes | other.codes
        return Tally(
            self.members,
            self.cells + other.cells,
            self.low + other.low,
            self.low_from_zero + other.low_from_zero,
            self.high + other.high,
            codes if codes is None or len({code for _, code in codes}) <= MOST_CODES else None,
            self.wide + other.wide,
            self.straddling + other.straddling,
            self.vanishing + other.vanishing,
        )


def take_tally(block: Block, fills: tuple[float, ...], axes: int) -> Tally:
    """Summarize all members of some planes, whose grid has `axes` axes."""
    block = block if block.ndim > 1 else block[:, None]
    least, most = block.min(0), block.max(0)
    present = ~(is_any_fill(least[None], fills, axes) | is_any_fill(most[None], fills, axes))[0]
    differ = present & (least < most)
    agreed = least[present & ~differ]
    lows, highs = (least.ravel(), most.ravel()) if differ.all() else (least[differ], most[differ])
    low = End(_with_members(Lowest.of(lows), block, least, differ, 1), Lowest.of(agreed))
    high = End(_with_members(Lowest.of(-highs), block, most, differ, -1), Lowest.of(-agreed))
    from_zero = low
    if low.value < 0:
        clipped = Lowest.of(lows.clip(0))
        everyone = frozenset(range(len(block)) if clipped.value == 0 else ())
        from_zero = End(Lowest(clipped.cells, everyone), Lowest.of(agreed.clip(0)))
    wide, straddling = Counter[Circle](), Counter[Circle]()
    for circle in CIRCLES:
        if lies_on(circle, low.differing.value, -high.differing.value):
            period = circle[1] - circle[0]
            values = block[:, differ & (np.where(differ, most, 0) - period / 2 > least)]
            opened = (values - circle[0] + period / 2) % period
            wide[circle] = values.shape[1]
            straddling[circle] = int(np.count_nonzero(np.ptp(opened, axis=0) < period / 2))
    ends, codes = (low, from_zero, high), _list_codes(block, least, present)
    vanishing = int(np.count_nonzero(lows < VANISHED * highs))
    return Tally(len(block), int(present.sum()), *ends, codes, wide, straddling, vanishing)


def lies_on(circle: Circle, lowest: float, highest: float) -> bool:
    """Whether values from `lowest` to `highest` lie between the ends of a circle."""
    slack = ROUNDING * circle[1]
    return circle[0] - slack <= lowest and highest <= circle[1] + slack


def _with_members(lowest: Lowest, block: Block, ends: Array, differ: Mask, sign: int) -> Lowest:
    value = sign * lowest.value
    holding = (block[:, differ & (ends == value)] == value).any(1)
    return Lowest(lowest.cells, frozenset(np.flatnonzero(holding).tolist()))


def _list_codes(block: Block, least: Array, present: Mask) -> frozenset[tuple[int, float]] | None:
    some = least.reshape(-1)[:: max(least.size // 1000, 1)]
    if (some[np.isfinite(some)] % 1).any():  # which settles it for nearly every field
        return None
    codes: set[float] = set()
    pairs: list[tuple[int, float]] = []
    for number, member in enumerate(block):
        codes.update(own := np.unique(member[present]).tolist())
        if len(codes) > MOST_CODES or any(code % 1 for code in own):
            return None
        pairs += [(number, code) for code in own]
    return frozenset(pairs)
