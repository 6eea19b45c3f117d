"""Divide vectors by the Cholesky factor L of a covariance S = L L'."""

from typing import NamedTuple

import numpy as np

from xr_wenkf.numerics.arrays import Array

NUGGET = 1e-11  # of each variance, which keeps a matrix definite in spite of rounding


class Whitened(NamedTuple):
    """The result of `whiten`."""

    vectors: Array  # L^-1 V
    log_determinant: float  # of S


def whiten(covariance: Array, vectors: Array) -> Whitened:
    """Whiten `vectors` (row, vector) by a `covariance` (row, row), in float64."""
    covariance = covariance.astype(float)
    np.fill_diagonal(covariance, covariance.diagonal() * (1 + NUGGET))
    factor = np.linalg.cholesky(covariance)
    log_determinant = 2 * np.log(factor.diagonal()).sum()
    if not np.isfinite(log_determinant):  # not every LAPACK refuses a NaN
        raise np.linalg.LinAlgError("A covariance matrix is not positive definite.")
    # Not SciPy's triangular solve: SciPy's BLAS has threads of its own, which fight with NumPy's
    # for the cores. At order 160 on two cores, that took over ten times as long.
    return Whitened(np.linalg.solve(factor, vectors), log_determinant)


def invert(covariance: Array) -> Array:
    """The inverse of a covariance matrix."""
    inverse_factor = whiten(covariance, np.eye(len(covariance))).vectors
    return inverse_factor.T @ inverse_factor
