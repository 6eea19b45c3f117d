"""Classify cells where all members have one value: walls, no rain, and land stored as zero."""

import numpy as np

from xr_wenkf.numerics.arrays import Array, Mask, PlaneStack

_INTERMITTENT = 0.02  # the share of the cells in which only some members must be dry
_CLIFF = 5  # how many times steeper a field must fall to zero than it runs along beside it


def find_agreed(differences: PlaneStack, gaps: Mask) -> Mask | None:
    """The cells (plane, *grid) in which no member differs from the first, if there are any."""
    agreed = (differences[-1] == 0) & ~gaps
    if agreed.any():
        agreed[agreed] = ~differences[:, agreed].any(0)
    return agreed if agreed.any() else None


def find_dry(block: PlaneStack, agreed: Mask, gaps: Mask, is_intermittent: bool) -> Mask:
    """Find the cells where all members are at a bound, such as zero rain, that they may leave.

    The sign of such a bound is that only some members are at it in other cells. At a wall, all
    members have the value or none has.
    """
    dry = np.zeros_like(agreed)
    for plane in _planes_with(agreed):
        first, varying = block[0, plane], block[:, plane, ~agreed[plane] & ~gaps[plane]]
        values = first[agreed[plane]]
        ends = (values.min(), np.less, is_intermittent), (values.max(), np.greater, False)
        for bound, beyond, named in ends:
            resting = np.count_nonzero((varying == bound).any(0)) > _INTERMITTENT * varying.shape[1]
            if (named or resting) and not beyond(varying, bound).any():
                dry[plane] |= agreed[plane] & (first == bound)
    return dry


def find_zero_land(first: Array, still: Mask, gaps: Mask, is_never_zero: bool) -> Mask:
    """Find land stored as zero: `still` cells that are 0, with a jump to their neighbours.

    A streamfunction or a velocity falls smoothly to zero at a wall, so a wall is not taken for
    land.
    """
    land = still & (first == 0) & (first.ndim > 1)  # a parameter has no grid, and so no land
    for plane in () if is_never_zero else _planes_with(land):
        falls, runs = [], []
        sea = ~still[plane] & ~gaps[plane]
        for axis in range(sea.ndim):
            for way in (slice(None), slice(None, None, -1)):
                arrays = first[plane], sea, land[plane]
                values, wet, zero = (np.moveaxis(array, axis, 0)[way] for array in arrays)
                coast = zero[:-2] & wet[1:-1] & wet[2:]
                falls.append(np.abs(values[1:-1][coast]))
                runs.append(np.abs(values[2:][coast] - values[1:-1][coast]))
        fall, run = np.concatenate(falls), np.concatenate(runs)
        land[plane] &= bool(len(fall) and np.median(fall) > _CLIFF * np.median(run))
    return land


def _planes_with(cells: Array) -> Array:
    return np.flatnonzero(cells.reshape(len(cells), -1).any(1))
