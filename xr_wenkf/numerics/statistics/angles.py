"""Means and differences of angles, which wrap round after a period."""

import numpy as np

from xr_wenkf.numerics.arrays import Array, Block


def mean_angle(angles: Block, period: float) -> Array:
    """The direction of the mean of unit vectors, over the members."""
    radians = angles * (2 * np.pi / period)
    return np.arctan2(np.sin(radians).sum(0), np.cos(radians).sum(0)) * (period / (2 * np.pi))


def shortest_turn(difference: Array, period: float) -> Array:
    """A difference of angles, less the whole turns that bring it nearest to zero."""
    return difference - period * np.round(difference / period)


def unwrap(angles: Block, period: float) -> Block:
    """Add whole turns, so that the members of each cell lie within half a turn of their mean."""
    with np.errstate(invalid="ignore", over="ignore"):
        turns = np.round((angles - mean_angle(angles, period)) / period)
        is_angle = (np.abs(angles) <= 2 * period).all(0)  # and no fill value
        return np.where(is_angle, angles - period * (turns - turns[0]), angles).astype(angles.dtype)
