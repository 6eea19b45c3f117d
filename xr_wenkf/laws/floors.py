"""Find the floor and the ceiling of a variable in its members.

The least value of any data looks like a floor, all the more if they were rounded or packed. So each
rule here asks for something that neither chance nor rounding gives. The benchmark `false_laws`
counts their false alarms.
"""

import math

import numpy as np

from xr_wenkf.laws.tally import VANISHED, LowEnd, Tally

_MANY = 5  # cells
_MEMBERS = 3  # that must reach a floor. One member alone may have a plateau
_PILED_UP = 4  # times as many values at a floor as at the next value
# The fewest values at a floor, and the fewest rounding steps that the members of such a cell span.
# Chance hardly ever puts the least value at 0, so there less evidence will do.
_AT_ZERO, _ELSEWHERE = (5, 4), (20, 8)
_NOISE = 1e-9  # of the largest value: negative values this small are rounding errors
_NEAR, _CROWDED = 0.01, 0.01  # of the largest value; the share of cells that must lie below that


def find_pile(end: LowEnd, members: int) -> float:
    """The lowest value if many pile up at it, or else minus infinity.

    Rounding also makes a pile, where the members hardly differ. Its step is at most the smallest
    gap between the lowest values.
    """
    if len(end.counts) < 2 or len(end.members) < min(members, _MEMBERS):
        return -math.inf
    count, next_count, *_ = end.counts.values()
    step = min(np.diff(list(end.counts)))
    fewest, steps = _AT_ZERO if end.value == 0 else _ELSEWHERE
    is_piled_up = count >= max(fewest, _PILED_UP * next_count)
    return end.value if is_piled_up and end.widest >= steps * step else -math.inf


def find_soft_floor(tally: Tally, may_be_zero: bool) -> float:
    """The floor of an amount that comes down to zero without a pile, or else minus infinity."""
    if tally.lowest < -_NOISE * tally.highest:
        return -math.inf
    if may_be_zero and _crowds_against_zero(tally):
        return 0.0
    return max(tally.lowest, 0.0) if _nearly_vanishes(tally) else -math.inf


def _crowds_against_zero(tally: Tally) -> bool:
    """Whether all members are 0 in some cells, and nearly so in many. Land alone has a gap."""
    limit = math.frexp(_NEAR * tally.highest)[1]
    near = sum(count for exponent, count in tally.exponents.items() if exponent <= limit)
    return tally.empty >= _MANY and near >= max(_MANY, _CROWDED * tally.exponents.total())


def _nearly_vanishes(tally: Tally) -> bool:
    """Whether a thickness often falls to a film, though never to quite the same one."""
    by_chance = VANISHED * tally.members * tally.cells  # if the values were spread evenly from 0
    return tally.vanishing >= _MANY * max(by_chance, 2)
