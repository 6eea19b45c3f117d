"""A sparse approximate inverse of H B H' + R for scattered observations.

Each observation is regressed on its nearest predecessors in a random order (Vecchia's
approximation), under a closed-form stand-in for B. Only the speed of the solver depends on it.
"""

import numpy as np

from xr_wenkf.kernels.arrays import Array, Line, Lines
from xr_wenkf.kernels.compiled import allocating, inner
from xr_wenkf.kernels.krylov import Operator
from xr_wenkf.kernels.lags import LagSums
from xr_wenkf.kernels.neighbours import nearest
from xr_wenkf.kernels.smoothing import chord
from xr_wenkf.kernels.stencil import Stencil
from xr_wenkf.kernels.threads import in_batches

_TABLE_STEPS = 8  # entries for each grid step


class Vecchia:
    """Preconditioners for observations at `places` (observation, axis), in grid steps.

    `predicted` is (member, observation), in units of the error and divided by sqrt(N - 1).
    `planes` numbers the plane that each observes, and `order` is their random order.
    """

    def __init__(
        self,
        predicted: Array,
        places: Array,
        planes: Array,
        order: Array,
        lines: Lines,
        lags: LagSums,
        neighbours: int,
    ) -> None:
        self._predicted, self._dtype = np.ascontiguousarray(predicted.T, float), predicted.dtype
        self._places, self._planes = np.ascontiguousarray(places, float), planes
        self._periods = np.array([line.size if line.periodic else np.inf for line in lines])
        steps = np.arange((max(line.size for line in lines) + 2) * _TABLE_STEPS) / _TABLE_STEPS
        self._tables = np.array(
            [_correlation(steps, line, *lags.correlation(i)) for i, line in enumerate(lines)]
        )
        lengths = np.maximum((self._tables > 0.5).argmin(1) / _TABLE_STEPS, 0.5)
        lengths = np.where(self._tables.min(1) > 0.5, steps[-1], lengths)
        self._neighbours = _predecessors(places, planes, order, lengths, self._periods, neighbours)

    def inverse(self, error_variance: float) -> Operator:
        """G' G, which is near the inverse of H B H' + error_variance I."""
        weights = np.zeros(self._neighbours.shape)
        model = self._predicted, self._places, self._planes, self._periods, self._tables

        def work(batch: slice) -> None:
            _regress(*model, error_variance, self._neighbours[batch], weights[batch])

        in_batches(work, len(weights), self._neighbours.shape[1] ** 2)
        factor = Stencil(np.maximum(self._neighbours, 0), weights).matrix(len(weights))
        factor = factor.astype(self._dtype)
        return lambda rows: np.ascontiguousarray((factor.T @ (factor @ rows.T)).T)


def _correlation(steps: Array, line: Line, lags: Array, observed: Array) -> Array:
    """The mixture of Gaussians, and so a true correlation, nearest to the observed one."""
    from scipy.optimize import nnls

    def gaussians(at: Array) -> Array:
        return np.exp(-0.5 * (chord(at, line)[:, None] / 1.5 ** np.arange(-2, 14)) ** 2)

    at, values = np.append(0, lags), np.append(1, observed)
    stress = 1 / (1 + at) ** 2  # the first lags decide the spectrum's tail
    mixture = nnls(gaussians(at) * stress[:, None], values * stress, maxiter=1000)[0]
    return gaussians(steps) @ (mixture / mixture.sum())


def _predecessors(
    places: Array, planes: Array, order: Array, lengths: Array, periods: Array, count: int
) -> Array:
    """For each observation, its nearest earlier ones (-1 where there is none) and then itself."""
    box = np.append(np.where(np.isfinite(periods), periods / lengths, 0), 0)
    points = np.column_stack([places / lengths, 0.1 * planes])[order]
    points[:, box > 0] %= box[box > 0]
    if not np.ptp(planes):
        points, box = points[:, :-1], box[:-1]
    found = np.full((len(order), count + 1), -1)
    found[order, -1] = order
    start = 0
    while start < len(order):
        stop = min(max(2 * count, int((1.3 if count > 12 else 2) * start)), len(order))
        distance, near = nearest(points[:stop], points[start:stop], box, count)
        earlier = (near < np.arange(start, stop)[:, None]) & np.isfinite(distance)
        found[order[start:stop], :-1] = np.where(earlier, order[near * earlier], -1)
        start = stop
    return found


@allocating
def _regress(
    predicted: Array,
    places: Array,
    planes: Array,
    periods: Array,
    tables: Array,
    error_variance: float,
    neighbours: Array,
    weights: Array,
) -> None:
    """Set each row of `weights` to the last row of the inverse Cholesky factor of its block."""
    width = neighbours.shape[1]
    lower, spread = np.zeros((width, width)), np.zeros(width)
    slots, solved = np.zeros(width, np.intp), np.zeros(width)
    for row in range(len(neighbours)):
        count = 0
        for slot in range(width):
            if neighbours[row, slot] >= 0:
                slots[count] = slot
                count += 1
        for i in range(count):
            a = neighbours[row, slots[i]]
            for j in range(i, -1, -1):
                b = neighbours[row, slots[j]]
                sample = 0.0
                for k in range(predicted.shape[1]):
                    sample += predicted[a, k] * predicted[b, k]
                if i == j:
                    spread[i] = np.sqrt(sample)
                    lower[i, i] = 1.001 * sample + error_variance
                    continue
                near, wide = 1.0, 1.0
                for axis in range(len(periods)):
                    lag = abs(places[a, axis] - places[b, axis])
                    lag = abs(min(lag, periods[axis] - lag)) * _TABLE_STEPS
                    near *= _looked_up(tables, axis, lag)
                    wide *= _looked_up(tables, axis, lag / 2)
                stationary = spread[i] * spread[j] if planes[a] == planes[b] else 0.0
                lower[i, j] = 0.5 * (near * stationary + wide * sample)
            for j in range(i + 1):
                rest = lower[i, j]
                for k in range(j):
                    rest -= lower[i, k] * lower[j, k]
                lower[i, j] = rest / lower[j, j] if j < i else np.sqrt(max(rest, error_variance))
        for i in range(count - 1, -1, -1):
            rest = 1.0 if i == count - 1 else 0.0
            for k in range(i + 1, count):
                rest -= lower[k, i] * solved[k]
            solved[i] = rest / lower[i, i]
            weights[row, slots[i]] = solved[i]


@inner
def _looked_up(tables: Array, axis: int, at: float) -> float:
    below = min(int(at), tables.shape[1] - 2)
    return tables[axis, below] + (at - below) * (tables[axis, below + 1] - tables[axis, below])
