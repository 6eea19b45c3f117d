"""The peer for speed: NEDAS's ETKF kernel on a subgrid, with the weights interpolated.

That is how EnKF-C saves time. This one may skip levels too. It is given H(x) and its radii, and
reads and writes no file.
"""

import timeit
from dataclasses import dataclass, replace
from functools import partial

import numba
import numpy as np
import xarray as xr
from NEDAS.assim_tools.assimilators.ETKF.core import ensemble_transform_weights
from scipy.spatial import KDTree

from xr_wenkf.numerics.geometry.taper import gaspari_cohn, taper_at

BLOCK, SLACK = 512, 1.02


@dataclass
class Subgrid:
    """Fields are (member, level, y, x), or without levels on the last one."""

    forecast: xr.Dataset
    points: np.ndarray  # (y, x, component)
    sites: np.ndarray  # (observation, component)
    heights: np.ndarray  # fractional levels
    values: np.ndarray  # in errors
    predicted: np.ndarray  # (member, observation), in errors

    def cropped(self, y, x):
        """A patch of the grid, which still sees all observations."""
        dims = next(iter(self.forecast.values())).dims[-2:]
        patch = self.forecast.isel(dict(zip(dims, (y, x), strict=True)))
        return replace(self, forecast=patch, points=self.points[y, x])

    def analysis(self, radius, vertical_radius=np.inf, stride=1, level_stride=1):
        """With Gaspari-Cohn tapers that reach zero at the radii."""
        result, count = self.forecast.copy(deep=True), self.forecast.sizes.get("level", 1)
        shape, strides = (count, *self.points.shape[:2]), (level_stride, stride, stride)
        nodes = [
            np.unique([*range(0, n, step), n - 1]) for n, step in zip(shape, strides, strict=True)
        ]
        places = [np.interp(range(n[-1] + 1), n, range(len(n))) for n in nodes]
        weights = self._weights(*nodes, radius, float(vertical_radius))
        for level, place in enumerate(places[0]):
            planes = [
                field.values[:, level] if "level" in field.dims else field.values
                for field in result.values()
                if "level" in field.dims or level == count - 1
            ]
            own, share = weights[int(place)], np.float32(place % 1)
            own = own + share * (weights[int(place) + 1] - own) if share else own
            states = np.ascontiguousarray(np.transpose(planes, (2, 3, 0, 1)), "f4")
            _apply(own, *places[1:], states)
            for plane, new in zip(planes, states.transpose(2, 3, 0, 1), strict=True):
                plane[:] = new
        return result

    def _weights(self, levels, rows, columns, radius, vertical_radius):
        points, size = self.points[np.ix_(rows, columns)], len(self.predicted)
        points, sites = points.reshape(-1, points.shape[-1]), KDTree(self.sites)
        out = np.zeros((len(levels), len(points), size, size), "f4")
        data = self.heights, self.values, np.ascontiguousarray(self.predicted.T, float)
        for start in range(0, len(points), BLOCK):
            near = KDTree(points[start : start + BLOCK])
            pairs = near.sparse_distance_matrix(sites, radius, output_type="coo_matrix").tocsr()
            tapers = pairs.indptr, pairs.indices, gaspari_cohn(pairs.data / radius)
            _solve(*tapers, levels, vertical_radius, *data, start, out)
        return out.reshape(len(levels), len(rows), len(columns), size, size)


@numba.njit
def _solve(starts, near, tapers, levels, vertical_radius, heights, values, predicted, first, out):
    identity = np.eye(predicted.shape[1])
    for node in range(len(starts) - 1):
        rows, across = (
            near[starts[node] : starts[node + 1]],
            tapers[starts[node] : starts[node + 1]],
        )
        own = heights[rows]
        for number, level in enumerate(levels):
            seen = np.flatnonzero(np.abs(own - level) < vertical_radius)
            if len(seen):
                upward = np.array([taper_at(abs(h - level) / vertical_radius) for h in own[seen]])
                chosen, roots = rows[seen], np.sqrt(across[seen] * upward)
                data = values[chosen], np.ones(len(seen)), predicted[chosen].T, roots
                out[number, first + node] = (
                    ensemble_transform_weights(*data, identity, True) - identity
                )


@numba.njit(fastmath=True)
def _apply(weights, ys, xs, states):
    size = states.shape[-1]
    blend, change = np.empty((size, size), np.float32), np.empty(size, np.float32)
    for y, row in enumerate(ys):
        low, high = weights[int(row)], weights[min(int(row) + 1, len(weights) - 1)]
        line = (low + np.float32(row % 1) * (high - low)).reshape(len(low), -1)
        for x, column in enumerate(xs):
            left, right = line[int(column)], line[min(int(column) + 1, len(line) - 1)]
            share, flat = np.float32(column % 1), blend.reshape(-1)
            for i in range(size * size):
                flat[i] = left[i] + share * (right[i] - left[i])
            for members in states[y, x]:
                mean, change[:] = np.float32(members.mean()), 0
                for m in range(size):
                    for k in range(size):
                        change[k] += (members[m] - mean) * blend[m, k]
                members += change


def fastest(peer, error, radii):
    """The strides that solve the fewest nodes within 2% of the least `error` of any analysis."""
    errors, levels = {}, range(1, 9) if "level" in peer.forecast.dims else [1]
    for level_stride in levels:
        for stride in range(1, 17):
            strides = stride, level_stride
            if stride > 1 or level_stride == 1:
                errors[strides] = error(peer.analysis(*radii, *strides))
                if errors[strides] > SLACK * min(errors.values()):
                    break
        if stride == 2 and level_stride > 1:
            break
    good = (s for s, found in errors.items() if found <= SLACK * min(errors.values()))
    return max(good, key=lambda s: s[0] ** 2 * s[1])


def seconds(function, *arguments, repeat=3, number=1):
    """The best of a few times."""
    return min(timeit.repeat(partial(function, *arguments), repeat=repeat, number=number)) / number
