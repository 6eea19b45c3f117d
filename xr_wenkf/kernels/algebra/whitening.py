"""Divide vectors by the Cholesky factor L of a covariance S = L L', for many small matrices.

NumPy has no triangular solve, and SciPy's runs on threads that fight with NumPy's for the cores.
"""

from typing import NamedTuple

import numpy as np

from xr_wenkf.kernels.arrays import Array
from xr_wenkf.kernels.compiled import jit
from xr_wenkf.kernels.dense import ROWS, aligned_zeros, at, cholesky_forward, padded_size

NUGGET = 1e-11  # of each variance, which keeps a matrix definite in spite of rounding


class Whitened(NamedTuple):
    """The result of `whiten`."""

    vectors: Array  # L^-1 V
    factor: Array  # L^-1, if it was asked for
    log_determinant: Array  # of S


def whiten(covariances: Array, vectors: Array, with_factor: bool = False) -> Whitened:
    """Whiten `vectors` (..., row, vector) by `covariances` (..., row, row), in float64."""
    *batch, size, count = vectors.shape
    given = (np.ascontiguousarray(own, float) for own in (covariances, vectors))
    matrices, sides = (own.reshape(np.prod(batch, dtype=int), *own.shape[-2:]) for own in given)
    order, width = padded_size(size), padded_size(count)
    system = aligned_zeros((order, order + width + with_factor * order), float)
    out = np.empty((len(sides), size, count + with_factor * size))
    pivots = np.empty((len(sides), order, ROWS))
    _whiten(matrices, sides, width, system, pivots, out)
    reciprocals = pivots[:, np.arange(size), np.arange(size) % ROWS]  # of the diagonal of L
    if not np.isfinite(reciprocals).all():
        raise np.linalg.LinAlgError("A covariance matrix is not positive definite.")
    out, logarithms = out.reshape(*batch, *out.shape[1:]), np.log(reciprocals).sum(1).reshape(batch)
    return Whitened(out[..., :count], out[..., count:], -2 * logarithms)


def invert(covariance: Array) -> Array:
    """The inverse of one covariance matrix."""
    factor = whiten(covariance, np.empty((len(covariance), 0)), with_factor=True).factor
    return factor.T @ factor


@jit
def _whiten(
    matrices: Array, sides: Array, width: int, system: Array, pivots: Array, out: Array
) -> None:
    """The `system` is [S, V] with V padded to `width` columns, or [S, V, I] for the factor."""
    (order, stride), (size, count) = system.shape, sides.shape[1:]
    extra = out.shape[2] - count
    for number in range(len(out)):
        for i in range(order):
            row, first = at(system, i * stride), number * size + i
            for j in range(stride):
                row[j] = 0
            if i >= size:
                row[i] = 1
                continue
            matrix, side = at(matrices, first * size), at(sides, first * count)
            for j in range(i, size):
                row[j] = matrix[j]
            for j in range(count):
                row[order + j] = side[j]
            row[i] *= 1 + NUGGET
            if extra:
                row[order + width + i] = 1
        own = at(pivots, number * order * ROWS)
        cholesky_forward(at(system, 0), stride, order, width, extra > 0, own)
        for i in range(size):
            row, found = (
                at(system, i * stride + order),
                at(out, (number * size + i) * (count + extra)),
            )
            for j in range(count):
                found[j] = row[j]
            for j in range(extra):
                found[count + j] = row[width + j]
