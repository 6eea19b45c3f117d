"""Cut a set of points into regions, by planes across its longest extent."""

from typing import NamedTuple

import numpy as np

from xr_wenkf.numerics.arrays import Array, Indices, Points


class Cut(NamedTuple):
    """A node of a bisection tree. Each side of its plane is another Cut, or a region's number."""

    component: int
    at: float
    below: "Cut | int"
    above: "Cut | int"


def find_regions(cut: Cut | int, points: Points) -> Indices:
    """The region of each point."""
    if isinstance(cut, int):
        return np.full(len(points), cut, np.int16)
    regions = np.empty(len(points), np.int16)
    is_above = points[:, cut.component] > cut.at
    for side, is_on_side in ((cut.below, ~is_above), (cut.above, is_above)):
        regions[is_on_side] = find_regions(side, points[is_on_side])
    return regions


def bisect(
    points: Points, weights: Array, wanted: int, side: float, first: int
) -> tuple[Cut | int, int]:
    """Cut weighted points across their longest extent, into regions that are numbered from `first`.

    It aims at `wanted` regions of equal weight, but cuts none that is shorter than twice `side`.
    Also returns the next unused region number.
    """
    if wanted < 2 or (extents := np.ptp(points, axis=0)).max() < 2 * side:
        return first, first + 1
    component = int(extents.argmax())
    along = points[:, component]
    order = np.argsort(along, kind="stable")
    wanted_below = wanted // 2
    cumulative = np.cumsum(weights[order])
    middle = along[order[np.searchsorted(cumulative, cumulative[-1] * wanted_below / wanted)]]
    # Between two rows of points, so that rounding puts no cell on the other side.
    at = np.clip(middle, along.min() + side / 2, along.max() - side / 2) + side / 16_000
    is_above = along > at
    below, first_above = bisect(points[~is_above], weights[~is_above], wanted_below, side, first)
    above, stop = bisect(
        points[is_above], weights[is_above], wanted - wanted_below, side, first_above
    )
    return Cut(component, float(at), below, above), stop
