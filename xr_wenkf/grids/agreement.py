"""Cells that all members agree on: walls, dry spells, and land that is stored as zero."""

import numpy as np

from xr_wenkf.kernels.arrays import Array, Mask, PlaneStack

_INTERMITTENT = 0.02  # the share of the cells in which only some members must be dry
_CLIFF = 5  # how many times steeper a field must fall to zero than it runs along beside it


def find_agreed(differences: PlaneStack, gaps: Mask) -> Mask | None:
    """The cells (plane, *grid) in which no member differs from the first, if there are any."""
    agreed = (differences[-1] == 0) & ~gaps
    if agreed.any():
        agreed[agreed] = ~differences[:, agreed].any(0)
    return agreed if agreed.any() else None


def find_dry(block: PlaneStack, agreed: Mask, gaps: Mask, is_intermittent: bool) -> Mask:
    """The agreed cells at a bound of their plane, if members also rest on it one by one.

    That tells rain from a wall, where all members have the value or none has.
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
    """Of the `still` cells, those that are zero beyond a cliff in the first member.

    A streamfunction or a velocity runs smoothly down to zero on a wall, and so is no land.
    """
    land = still & (first == 0)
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
