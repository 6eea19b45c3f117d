"""Cut a set of points into regions, by planes across its longest extent."""

from typing import NamedTuple

import numpy as np

from xr_wenkf.numerics.arrays import Indices, Points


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
