"""The interpolation from scattered nodes to the points about them.

Only distances are used, so poles, seams, folds and staggering need no case of their own.
"""

import numpy as np

from xr_wenkf.kernels.arrays import Array
from xr_wenkf.kernels.compiled import jit
from xr_wenkf.kernels.geometry.stencil import Stencil
from xr_wenkf.kernels.threads import run_slices

_RIDGE = 0.01  # of the squared distance to the neighbours, where they lie in a line or a plane


def fit_stencil(
    nodes: Array, points: Array, periods: Array, distance: Array, near: Array
) -> Stencil:
    """Interpolation weights from nodes to points, by moving least squares.

    They are continuous, and exact at a node and for a linear field. `near` are the nearest nodes
    (point, rank), at `distance`. The last rank only sets the radius of the others' weights.
    """
    nodes, points, distance, near = map(np.ascontiguousarray, (nodes, points, distance, near))
    weights, axes = np.empty((len(points), near.shape[1] - 1)), len(periods)
    rings = tuple(map(float, periods))  # as a tuple, its length is known to the compiler

    def work(run: slice) -> None:
        room = np.empty((weights.shape[1], axes)), np.empty((axes, axes + 1))
        _fit(nodes, points[run], rings, distance[run], near[run], *room, weights[run])

    run_slices(work, len(points), 2**16)
    return Stencil(np.ascontiguousarray(near[:, :-1]), weights)


@jit
def _fit(
    nodes: Array,
    points: Array,
    periods: tuple[float, ...],
    distance: Array,
    near: Array,
    offsets: Array,
    system: Array,
    out: Array,
) -> None:
    count, axes = len(offsets), len(periods)
    for point in range(len(points)):
        farthest, total = 0.0, 0.0
        for k in range(count):
            farthest = distance[point, k] if distance[point, k] < np.inf else farthest
        reach = min(distance[point, count], 3 * farthest) * (1 + 1e-6) + 1e-12
        for k in range(count):
            apart = distance[point, k]
            beside = k > 0 and distance[point, 0] < 1e-7 * reach
            out[point, k] = 0 if beside else max(reach - apart, 0) / max(apart, 1e-12 * reach)
            total += out[point, k]
        for k in range(count):
            out[point, k] /= total
        for i in range(axes):
            centre, period = 0.0, periods[i]
            for k in range(count):
                step = nodes[np.uintp(near[point, k]), i] - points[point, i]
                offsets[k, i] = step - period * np.rint(step / period) if period else step
                centre += out[point, k] * offsets[k, i]
            for k in range(count):
                offsets[k, i] -= centre
            system[i, axes] = centre
            for j in range(i + 1):
                moment = _RIDGE * reach**2 if i == j else 0.0
                for k in range(count):
                    moment += out[point, k] * offsets[k, i] * offsets[k, j]
                system[i, j] = system[j, i] = moment
        for i in range(axes):  # Gauss-Jordan
            for j in range(axes):
                factor = 0.0 if j == i else system[j, i] / system[i, i]
                for k in range(i + 1, axes + 1):
                    system[j, k] -= factor * system[i, k]
        for k in range(count):
            tilt = 0.0
            for i in range(axes):
                tilt += offsets[k, i] * (system[i, axes] / system[i, i])
            out[point, k] *= 1 - tilt
