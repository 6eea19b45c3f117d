"""A sparse approximate inverse of H B H' + R for scattered observations.

Each observation is regressed on its nearest predecessors in a random order (Vecchia's
approximation), under a closed-form stand-in for B. Only the speed of the solver depends on it.
"""

import numpy as np
from scipy import optimize

from xr_wenkf.covariance.kernels.krylov import Operator
from xr_wenkf.numerics.arrays import Array, Line, Lines
from xr_wenkf.numerics.compiled import inner, jit
from xr_wenkf.numerics.dense import ROWS, aligned_zeros, at, padded_size, product, round_up
from xr_wenkf.numerics.geometry.neighbours import find_nearest
from xr_wenkf.numerics.geometry.stencil import Stencil
from xr_wenkf.numerics.statistics.lags import LagSums
from xr_wenkf.numerics.threads import run_batches
from xr_wenkf.numerics.wavelets.smoothing import chord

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
        self._predicted = np.ascontiguousarray(predicted.T)
        self._places, self._planes = np.ascontiguousarray(places.T, float), planes
        self._periods = np.array([line.size if line.periodic else np.inf for line in lines])
        steps = np.arange((max(line.size for line in lines) + 2) * _TABLE_STEPS) / _TABLE_STEPS
        fits = []
        for axis, line in enumerate(lines):
            measured_lags, correlations = lags.correlation(axis)
            fits.append(_fit_correlation(steps, line, measured_lags, correlations))
        self._tables = np.array(fits)
        lengths = np.maximum((self._tables > 0.5).argmin(1) / _TABLE_STEPS, 0.5)
        lengths = np.where(self._tables.min(1) > 0.5, steps[-1], lengths)
        self._neighbours = _find_predecessors(
            places, planes, order, lengths, self._periods, neighbours
        )

    def inverse(self, error_variance: float) -> Operator:
        """An operator G' G, with G sparse, near the inverse of H B H' + error_variance I."""
        weights = np.zeros(self._neighbours.shape)
        columns = np.maximum(self._neighbours, 0)
        width, members = self._neighbours.shape[1], self._predicted.shape[1]
        padded, dtype = padded_size(width), self._predicted.dtype

        def work(batch: slice) -> None:
            near = columns[batch].T
            blocks = np.empty((width, *near.shape))
            block, gram = (
                aligned_zeros((members, padded), dtype),
                aligned_zeros((padded, padded), dtype),
            )
            _sample_blocks(self._predicted, self._neighbours[batch], block, gram, blocks)
            places, planes = self._places.take(near, 1), self._planes.take(near)
            lags, narrow, wide = np.empty((3, near.shape[1]))
            _model_blocks(places, planes, self._periods, self._tables, lags, narrow, wide, blocks)
            solved = np.zeros(near.shape)
            _regress(blocks, error_variance, solved)
            weights[batch] = solved.T * (self._neighbours[batch] >= 0)

        run_batches(work, len(weights), 2 * width**2)
        factor = Stencil(columns, weights).matrix(len(weights))
        factor = factor.astype(self._predicted.dtype)
        return lambda rows: np.ascontiguousarray((factor.T @ (factor @ rows.T)).T)


def _fit_correlation(steps: Array, line: Line, lags: Array, observed: Array) -> Array:
    """Fit a mixture of Gaussians, which is a valid correlation, to correlations by lag."""

    def gaussians(lag: Array) -> Array:
        return np.exp(-0.5 * (chord(lag, line)[:, None] / 1.5 ** np.arange(-2, 14)) ** 2)

    lags, values = np.append(0, lags), np.append(1, observed)
    fit_weights = 1 / (1 + lags) ** 2  # the first lags decide the spectrum's tail
    design, target = gaussians(lags) * fit_weights[:, None], values * fit_weights
    # Not `nnls`: the wide Gaussians are so alike that its active set can go in circles.
    mixture = optimize.lsq_linear(design, target, (0, np.inf), method="bvls").x
    return gaussians(steps) @ (mixture / mixture.sum())


def _find_predecessors(
    places: Array, planes: Array, order: Array, lengths: Array, periods: Array, count: int
) -> Array:
    """For each observation, its nearest earlier ones (-1 where there is none) and then itself."""
    box = np.append(np.where(np.isfinite(periods), periods / lengths, 0), 0)
    points = np.column_stack([places / lengths, 0.1 * planes])[order]
    points[:, box > 0] %= box[box > 0]
    if not np.ptp(planes):
        points, box = points[:, :-1], box[:-1]
    predecessors = np.full((len(order), count + 1), -1)
    predecessors[order, -1] = order
    start = 0
    while start < len(order):
        stop = min(max(2 * count, int((1.3 if count > 12 else 2) * start)), len(order))
        distance, near = find_nearest(points[:stop], points[start:stop], box, count)
        earlier = (near < np.arange(start, stop)[:, None]) & np.isfinite(distance)
        predecessors[order[start:stop], :-1] = np.where(earlier, order[near * earlier], -1)
        start = stop
    return predecessors


# The last axis of `blocks` runs over observations, so that many are solved in one vector.


@jit
def _sample_blocks(
    predicted: Array, neighbours: Array, block: Array, gram: Array, blocks: Array
) -> None:
    """The lower triangle of the sample covariance among the neighbours."""
    width, (members, padded) = len(blocks), block.shape
    left, right = (at(block, 0), np.intp(1), padded), (at(block, 0), padded)
    for row in range(len(neighbours)):
        for i in range(width):
            other = neighbours[row, i]
            for k in range(members):
                block[k, i] = predicted[np.uintp(other), k] if other >= 0 else 0
        sizes = round_up(width, ROWS), padded, members
        product(sizes, (1.0, 0.0), left, right, (at(gram, 0), padded))
        for i in range(width):
            for j in range(i + 1):
                blocks[i, j, row] = gram[i, j]


@jit
def _model_blocks(
    places: Array,
    planes: Array,
    periods: Array,
    tables: Array,
    lags: Array,
    narrow: Array,
    wide: Array,
    blocks: Array,
) -> None:
    """Make each neighbourhood's covariance half stationary and half tapered sample."""
    for i in range(len(blocks)):
        for j in range(i):
            narrow[:] = wide[:] = 1
            for axis in range(len(periods)):
                for row in range(len(lags)):
                    lag = abs(places[axis, i, row] - places[axis, j, row])
                    lags[row] = abs(min(lag, periods[axis] - lag)) * _TABLE_STEPS
                for row in range(len(lags)):
                    narrow[row] *= _look_up(tables, axis, lags[row])
                    wide[row] *= _look_up(tables, axis, lags[row] / 2)
            for row in range(len(lags)):
                both = np.sqrt(blocks[i, i, row] * blocks[j, j, row])
                stationary = both * (planes[i, row] == planes[j, row])
                blocks[i, j, row] = 0.5 * (narrow[row] * stationary + wide[row] * blocks[i, j, row])


@jit
def _regress(blocks: Array, error_variance: float, out: Array) -> None:
    """Regress each observation on its neighbours: the last row of an inverse Cholesky factor."""
    width, count = out.shape
    for i in range(width):
        for row in range(count):
            blocks[i, i, row] = 1.001 * blocks[i, i, row] + error_variance
        for j in range(i + 1):
            entry = blocks[i, j]
            for k in range(j):
                left, right = blocks[i, k], blocks[j, k]
                for row in range(count):
                    entry[row] -= left[row] * right[row]
            for row in range(count if j < i else 0):
                entry[row] *= blocks[j, j, row]
        for row in range(count):
            blocks[i, i, row] = 1 / np.sqrt(max(blocks[i, i, row], error_variance))
    out[-1] = 1
    for i in range(width - 1, -1, -1):
        for k in range(i + 1, width):
            for row in range(count):
                out[i, row] -= blocks[k, i, row] * out[k, row]
        for row in range(count):
            out[i, row] *= blocks[i, i, row]


@inner
def _look_up(tables: Array, axis: int, lag: float) -> float:
    below = min(int(lag), tables.shape[1] - 2)
    low, high = tables[axis, np.uintp(below)], tables[axis, np.uintp(below + 1)]
    return low + (lag - below) * (high - low)
