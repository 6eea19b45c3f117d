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
ROUNDING = 1e-6  # by which a stored angle may pass the end of its circle


@dataclass(frozen=True)
class LowestValues:
    """The two lowest of the cells' minima over the members, with the count of cells at each."""

    cells: dict[float, int] = field(default_factory=dict)
    members: frozenset[int] = frozenset()  # that hold the lower of the two

    @classmethod
    def of(cls, least: Array) -> "LowestValues":
        """Summarize `least`, which is each cell's minimum over the members."""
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

    def __add__(self, other: "LowestValues") -> "LowestValues":
        cells = dict(sorted((Counter(self.cells) + Counter(other.cells)).items())[:2])
        lowest = min(cells, default=None)
        holding = (part.members for part in (self, other) if part.value == lowest)
        return LowestValues(cells, frozenset().union(*holding))


@dataclass(frozen=True)
class LowEnd:
    """The low end of a variable, in the cells where the members differ and where they agree."""

    differing: LowestValues = LowestValues()
    agreed: LowestValues = LowestValues()

    @property
    def value(self) -> float:
        """The lowest value of all."""
        return min(self.differing.value, self.agreed.value)

    def __add__(self, other: "LowEnd") -> "LowEnd":
        return LowEnd(self.differing + other.differing, self.agreed + other.agreed)


@dataclass(frozen=True)
class Tally:
    """What the laws of one variable are found from. Cells with a missing value are left out."""

    members: int
    cells: int = 0
    low: LowEnd = LowEnd()
    low_from_zero: LowEnd = (
        LowEnd()
    )  # with negative values taken for 0, as they may be rounding errors
    high: LowEnd = LowEnd()  # the low end of the negated values
    # Each member's number with each of its values, if those are few and whole.
    codes: frozenset[tuple[int, float]] | None = frozenset()
    # Counts of cells whose members span over half a circle, and of those close across its seam.
    wide: Counter[Circle] = field(default_factory=Counter)
    straddling: Counter[Circle] = field(default_factory=Counter)
    vanishing: int = 0  # cells in which the least member is below `VANISHED` of the greatest

    def __add__(self, other: "Tally") -> "Tally":
        codes = None if self.codes is None or other.codes is None else self.codes | other.codes
        if codes is not None and len({code for _, code in codes}) > MOST_CODES:
            codes = None
        return Tally(
            members=self.members,
            cells=self.cells + other.cells,
            low=self.low + other.low,
            low_from_zero=self.low_from_zero + other.low_from_zero,
            high=self.high + other.high,
            codes=codes,
            wide=self.wide + other.wide,
            straddling=self.straddling + other.straddling,
            vanishing=self.vanishing + other.vanishing,
        )


def take_tally(block: Block, fills: tuple[float, ...], axes: int) -> Tally:
    """Summarize all members of some planes, whose grid has `axes` axes."""
    block = block if block.ndim > 1 else block[:, None]
    least, most = block.min(0), block.max(0)
    present = ~(is_any_fill(least[None], fills, axes) | is_any_fill(most[None], fills, axes))[0]
    differ = present & (least < most)
    agreed = least[present & ~differ]
    lows, highs = (least.ravel(), most.ravel()) if differ.all() else (least[differ], most[differ])
    low = LowEnd(
        _with_members(LowestValues.of(lows), block, least, differ, 1), LowestValues.of(agreed)
    )
    high = LowEnd(
        _with_members(LowestValues.of(-highs), block, most, differ, -1), LowestValues.of(-agreed)
    )
    from_zero = low
    if low.value < 0:
        clipped = LowestValues.of(lows.clip(0))
        everyone = frozenset(range(len(block)) if clipped.value == 0 else ())
        from_zero = LowEnd(LowestValues(clipped.cells, everyone), LowestValues.of(agreed.clip(0)))
    wide, straddling = Counter[Circle](), Counter[Circle]()
    for circle in CIRCLES:
        if lies_on(circle, low.differing.value, -high.differing.value):
            period = circle[1] - circle[0]
            values = block[:, differ & (np.where(differ, most, 0) - period / 2 > least)]
            opened = (values - circle[0] + period / 2) % period
            wide[circle] = values.shape[1]
            straddling[circle] = int(np.count_nonzero(np.ptp(opened, axis=0) < period / 2))
    return Tally(
        members=len(block),
        cells=int(present.sum()),
        low=low,
        low_from_zero=from_zero,
        high=high,
        codes=_list_codes(block, least, present),
        wide=wide,
        straddling=straddling,
        vanishing=int(np.count_nonzero(lows < VANISHED * highs)),
    )


def lies_on(circle: Circle, lowest: float, highest: float) -> bool:
    """Whether values from `lowest` to `highest` lie between the ends of a circle."""
    slack = ROUNDING * circle[1]
    return circle[0] - slack <= lowest and highest <= circle[1] + slack


def _with_members(
    lowest: LowestValues, block: Block, ends: Array, differ: Mask, sign: int
) -> LowestValues:
    value = sign * lowest.value
    holding = (block[:, differ & (ends == value)] == value).any(1)
    return LowestValues(lowest.cells, frozenset(np.flatnonzero(holding).tolist()))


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
