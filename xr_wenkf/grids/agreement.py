"""Classify the cells without ensemble spread: walls, no rain, and land stored as zero."""

import numpy as np

from xr_wenkf.numerics.arrays import Array, Mask, PlaneStack

# A field is intermittent if some member is at its bound in over this share of the varying cells.
_INTERMITTENT = 0.02
# Zeros are land if the step to them is over this many times the step between the next two cells.
_CLIFF = 5


def find_agreed(differences: PlaneStack, gaps: Mask) -> Mask | None:
    """The cells (plane, *grid) in which no member differs from the first, if there are any."""
    agreed = (differences[-1] == 0) & ~gaps
    if agreed.any():
        agreed[agreed] = ~differences[:, agreed].any(0)
    return agreed if agreed.any() else None


def find_dry(block: PlaneStack, agreed: Mask, gaps: Mask, is_intermittent: bool) -> Mask:
    """Find the cells where all members are at a bound, such as zero rain, that they may leave.

    Such a bound is recognized by other cells in which only some members are at it. That tells it
    from a wall, whose value all members have or none has.
    """
    dry = np.zeros_like(agreed)
    for plane in _planes_with(agreed):
        first = block[0, plane]
        varying = block[:, plane, ~agreed[plane] & ~gaps[plane]]
        values = first[agreed[plane]]
        ends = (values.min(), np.less, is_intermittent), (values.max(), np.greater, False)
        for bound, is_beyond, is_expected in ends:
            cells_at_bound = np.count_nonzero((varying == bound).any(0))
            is_often_reached = cells_at_bound > _INTERMITTENT * varying.shape[1]
            if (is_expected or is_often_reached) and not is_beyond(varying, bound).any():
                dry[plane] |= agreed[plane] & (first == bound)
    return dry


def find_zero_land(first: Array, constant: Mask, gaps: Mask, is_never_zero: bool) -> Mask:
    """Find land stored as zero: `constant` cells that are 0, with a jump to their neighbours.

    A streamfunction or a velocity falls smoothly to zero at a wall, so a wall is not taken for
    land.
    """
    land = constant & (first == 0) & (first.ndim > 1)  # a parameter has no grid, and so no land
    if is_never_zero:
        return land
    for plane in _planes_with(land):
        coast_steps, offshore_steps = [], []
        sea = ~constant[plane] & ~gaps[plane]
        for axis in range(sea.ndim):
            for direction in (slice(None), slice(None, None, -1)):
                arrays = first[plane], sea, land[plane]
                values, wet, zero = (np.moveaxis(array, axis, 0)[direction] for array in arrays)
                coast = zero[:-2] & wet[1:-1] & wet[2:]
                coast_steps.append(np.abs(values[1:-1][coast]))
                offshore_steps.append(np.abs(values[2:][coast] - values[1:-1][coast]))
        at_coast, offshore = np.concatenate(coast_steps), np.concatenate(offshore_steps)
        land[plane] &= bool(len(at_coast) and np.median(at_coast) > _CLIFF * np.median(offshore))
    return land


def _planes_with(cells: Array) -> Array:
    return np.flatnonzero(cells.reshape(len(cells), -1).any(1))
