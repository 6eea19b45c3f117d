"""Cut a set of points into regions, by planes across its longest extent."""

from typing import NamedTuple

import numpy as np

from xr_wenkf.numerics.arrays import Array, Indices, Points


class Cut(NamedTuple):
    """A plane that parts the map. Each side is cut again, or is the number of a region."""

    component: int
    at: float
    below: "Cut | int"
    above: "Cut | int"


def find_regions(cut: Cut | int, points: Points) -> Indices:
    """The region of each point."""
    if isinstance(cut, int):
        return np.full(len(points), cut, np.int16)
    found, is_above = np.empty(len(points), np.int16), points[:, cut.component] > cut.at
    for side, own in ((cut.below, ~is_above), (cut.above, is_above)):
        found[own] = find_regions(side, points[own])
    return found


def bisect(
    points: Points, weights: Array, wanted: int, side: float, first: int
) -> tuple[Cut | int, int]:
    """Cut weighted points across their longest extent, into regions that are numbered from `first`.

    Also returns the number after that of the last region.
    """
    if wanted < 2 or (extents := np.ptp(points, axis=0)).max() < 2 * side:
        return first, first + 1
    along = points[:, component := int(extents.argmax())]
    order, left = np.argsort(along, kind="stable"), wanted // 2
    total = np.cumsum(weights[order])
    middle = along[order[np.searchsorted(total, total[-1] * left / wanted)]]
    # Between two rows of points, so that rounding puts no cell on the other side.
    at = np.clip(middle, along.min() + side / 2, along.max() - side / 2) + side / 16_000
    is_above = along > at
    below, second = bisect(points[~is_above], weights[~is_above], left, side, first)
    above, stop = bisect(points[is_above], weights[is_above], wanted - left, side, second)
    return Cut(component, float(at), below, above), stop
