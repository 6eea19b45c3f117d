"""The interpolation from scattered nodes to the points about them.

Only distances are used, so poles, seams, folds and staggering need no case of their own.
"""

import itertools

import numpy as np

from xr_wenkf.numerics.arrays import Array
from xr_wenkf.numerics.geometry.stencil import Stencil
from xr_wenkf.numerics.threads import run_slices

_RIDGE = 0.01  # times the squared radius; for neighbours that lie in a line or a plane
_POINTS_AT_ONCE = 2**12  # whose work arrays stay in the cache


def fit_stencil(
    nodes: Array, points: Array, periods: Array, distance: Array, near: Array
) -> Stencil:
    """Interpolation weights from nodes to points, by moving least squares.

    They are continuous, and exact at a node and for a linear field. `near` are the nearest nodes
    (point, rank), at `distance`. The last rank only sets the radius of the others' weights.
    """
    columns = np.ascontiguousarray(near[:, :-1])
    nodes_by_axis = np.ascontiguousarray(nodes.T)
    weights = np.empty(columns.shape)

    def work(batch: slice) -> None:
        offsets = nodes_by_axis.take(columns[batch].T, axis=1)
        offsets -= np.ascontiguousarray(points[batch].T)[:, None]
        for component, period in zip(offsets, periods, strict=True):
            if period:
                component -= period * np.rint(component / period)
        weights[batch] = _fit(offsets, np.ascontiguousarray(distance[batch].T)).T

    run_slices(work, len(points), _POINTS_AT_ONCE)
    return Stencil(columns, weights)


def _fit(offsets: Array, distance: Array) -> Array:
    """The weights (rank, point) of nodes at `offsets` (axis, rank, point) from the points."""
    apart, farthest = distance[:-1], distance[-2]
    if np.isinf(farthest).any():
        farthest = np.where(np.isinf(apart), 0, apart).max(0)
    reach = np.minimum(distance[-1], 3 * farthest) * (1 + 1e-6) + 1e-12
    weights = np.maximum(reach - apart, 0) / np.maximum(apart, 1e-12 * reach)
    weights[1:] *= apart[0] >= 1e-7 * reach  # a point on a node takes that node alone
    weights *= 1 / weights.sum(0)
    centre = np.einsum("akp,kp->ap", offsets, weights)
    offsets -= centre[:, None]
    weighted = offsets * weights
    moments = np.einsum("akp,bkp->abp", weighted, offsets)
    np.einsum("aap->ap", moments)[...] += _RIDGE * reach**2
    return weights - np.einsum("akp,ap->kp", weighted, _solve(moments, centre))


def _solve(matrices: Array, right_sides: Array) -> Array:
    """Solve small definite systems (row, column, point) in place, by Gauss-Jordan elimination."""
    for pivot, row in itertools.permutations(range(len(right_sides)), 2):
        factor = matrices[row, pivot] / matrices[pivot, pivot]
        matrices[row, pivot + 1 :] -= factor * matrices[pivot, pivot + 1 :]
        right_sides[row] -= factor * right_sides[pivot]
    return right_sides / np.einsum("aap->ap", matrices)
