"""Least squares without negative coefficients, for a few unknowns.

SciPy has it too, but importing `scipy.optimize` would add a twentieth to the time of a small job.
"""

import numpy as np

from xr_wenkf.kernels.arrays import Array


def fit_nonnegative(design: Array, values: Array) -> Array:
    """The x >= 0 that minimizes |design x - values|, by Lawson and Hanson's active sets."""
    design, values = np.asarray_chkfinite(design), np.asarray_chkfinite(values)
    found, is_free = np.zeros(design.shape[1]), np.zeros(design.shape[1], bool)
    least = 1e-15 * np.linalg.norm(design) * np.linalg.norm(values)
    for _ in range(3 * len(found)):
        slopes = np.where(is_free, 0, (values - design @ found) @ design)
        if not slopes.max() > least:
            break
        is_free[slopes.argmax()] = True
        while True:
            best = np.zeros(len(found))
            best[is_free] = np.linalg.lstsq(design[:, is_free], values)[0]
            if not len(negative := np.flatnonzero(best < 0)):
                break
            # Go towards the best until the first coefficient reaches zero, and hold that there.
            shares = found[negative] / (found - best)[negative]
            found = np.maximum(found + shares.min() * (best - found), 0)
            is_free[negative[shares.argmin()]] = False
        found = best
    return found
