"""Nodes that cover a cloud of points evenly, and the interpolation from them back to the points.

Only distances are used, so poles, seams, folds and staggering need no case of their own.
"""

import numpy as np
from scipy.spatial import KDTree

from xr_wenkf.kernels.arrays import Array
from xr_wenkf.kernels.stencil import Stencil

_RIDGE = 0.01  # of the squared distance to the neighbours, where they lie in a line or a plane


def tree_of(points: Array, periods: Array) -> KDTree:
    """A search tree of points (point, axis). An axis whose period is zero is bounded."""
    return KDTree(points, balanced_tree=False, boxsize=periods if periods.any() else None)


def thinned(points: Array, periods: Array, spacing: float) -> Array:
    """Some of the points, at least `spacing` apart, with every other one nearer than that."""
    tree, chosen = tree_of(points, periods), []
    covered = np.frombuffer(marks := bytearray(len(points)), bool)
    at = 0
    while (at := marks.find(0, at)) >= 0:
        chosen.append(at)
        covered[tree.query_ball_point(points[at], spacing * (1 - 1e-6))] = True
    return points[chosen]


def separation(points: Array, others: Array, periods: Array) -> Array:
    """The straight distance between points, the shorter way round."""
    return np.linalg.norm(_wrapped(others - points, periods), axis=-1)


def _wrapped(offsets: Array, periods: Array) -> Array:
    return offsets - periods * np.round(offsets / np.where(periods > 0, periods, np.inf))


def interpolation(
    nodes: Array, points: Array, periods: Array, distance: Array, near: Array
) -> Stencil:
    """Moving least squares: continuous, and exact at a node and on a slope.

    `near` are the nearest nodes (point, rank), at `distance`. The last only bounds the others.
    """
    farthest = np.where(np.isfinite(distance[:, :-1]), distance[:, :-1], 0).max(1, keepdims=True)
    reach = np.minimum(distance[:, -1:], 3 * farthest) * (1 + 1e-6) + 1e-12
    distance, near = distance[:, :-1] / reach, near[:, :-1]
    weights = (1 - distance).clip(0) / np.maximum(distance, 1e-12)
    weights[distance[:, 0] < 1e-7, 1:] = 0
    weights /= weights.sum(1, keepdims=True)
    offsets = _wrapped(nodes[near] - points[:, None], periods) * (weights > 0)[..., None]
    offsets /= reach[..., None]
    centre = weights[:, None] @ offsets
    offsets -= centre
    moments = (weights[..., None] * offsets).mT @ offsets + _RIDGE * np.eye(len(periods))
    tilt = offsets @ np.linalg.solve(moments, centre.mT)
    return Stencil(near, weights * (1 - tilt[..., 0]))
