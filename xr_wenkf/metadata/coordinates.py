"""Compare the coordinates of two files."""

import numpy as np
import xarray as xr

from xr_wenkf.numerics.arrays import Array

_SAME_POSITION = 1e-3  # of a cell


def same_positions(one: Array, other: Array) -> bool:
    """Whether two coordinates agree to a small part of a cell."""
    if one.dtype.kind != "f" or other.dtype.kind != "f":
        return bool(xr.Variable("i", one.ravel()).equals(xr.Variable("i", other.ravel())))
    if np.array_equal(one, other):
        return True
    steps = [np.abs(np.diff(one, axis=axis)) for axis in range(one.ndim) if one.shape[axis] > 1]
    cell = max((np.nanmedian(step) for step in steps[-2:]), default=0)
    return np.allclose(one, other, rtol=2e-7, atol=_SAME_POSITION * cell, equal_nan=True)
