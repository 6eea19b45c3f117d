"""How fast an ensemble's correlations fall with distance along each axis."""

import math
from dataclasses import dataclass

import numpy as np

from xr_wenkf.numerics.arrays import Array, Lines
from xr_wenkf.numerics.compiled import for_kernel, jit
from xr_wenkf.numerics.geometry.mesh import Mesh, mesh_of

LAGS = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256])
_SAMPLED_VALUES = 50_000
_AREA = 12  # cells for each sampled pair; a denser sample would be redundant
# The longest length, as a multiple of the last lag: that at which a Gaussian squared correlation
# of 0.95 at the last lag would fall to one half.
_MOST_EXTRAPOLATED = math.sqrt(math.log(0.5) / math.log(0.95))
_GOLDEN_FRACTION = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class LagSums:
    """Sums over pairs of points, as (axis, lag). Those of separate tiles add up.

    With r the sample correlation of a pair and w the product of its spreads, they are the sums of
    w, w r and w r^2. The weights keep nearly constant cells from deciding.
    """

    weight: Array
    first: Array
    second: Array

    def __add__(self, other: "LagSums") -> "LagSums":
        return LagSums(
            weight=self.weight + other.weight,
            first=self.first + other.first,
            second=self.second + other.second,
        )

    def correlation(self, axis: int) -> tuple[Array, Array]:
        """The lags that were sampled, and the mean correlation at each."""
        is_sampled = self.weight[axis] > 0
        return LAGS[is_sampled], self.first[axis, is_sampled] / self.weight[axis, is_sampled]

    def squared_correlation(self, axis: int, members: float) -> tuple[Array, Array]:
        """The lags from zero, and the mean squared correlation minus its sampling bias."""
        is_sampled = self.weight[axis] > 0
        noise = 1 / (members - 1)
        sample = self.second[axis, is_sampled] / self.weight[axis, is_sampled]
        return np.append(0, LAGS[is_sampled]), np.append(1, (sample - noise) / max(1 - noise, 0.5))

    def lengths(self, members: float, threshold: float) -> Array:
        """The `correlation_length` along each axis, in grid steps."""
        curves = (self.squared_correlation(axis, members) for axis in range(len(self.weight)))
        return np.array([correlation_length(lags, squared, threshold) for lags, squared in curves])


def correlation_length(lags: Array, squared: Array, threshold: float) -> float:
    """The lag at which the `squared` correlation first falls to `threshold`.

    It is taken to be Gaussian between the `lags`, which start at zero, and beyond the last.
    """
    if not len(below := np.flatnonzero(squared[1:] < threshold)):
        last = np.clip(squared[-1], threshold, threshold ** (1 / _MOST_EXTRAPOLATED**2))
        return max(float(lags[-1] * np.sqrt(np.log(threshold) / np.log(last))), 0.5)
    pair = [below[0], below[0] + 1]
    depth = np.sqrt(-np.log(np.clip(squared[pair], threshold / 50, 1)))
    return float(np.interp(np.sqrt(-np.log(threshold)), depth, lags[pair]))


def sum_lags(
    anomalies: Array, lines: Lines, most: int | None = None, longest: int = LAGS[-1]
) -> LagSums:
    """Sum correlations by lag over a sample of `most` pairs of points. Masked cells hold zero."""
    flat = for_kernel(anomalies).reshape(len(anomalies), -1)
    points = np.flatnonzero((flat[0] != 0) | (flat[-1] != 0))
    most = most or max(min(_SAMPLED_VALUES // len(flat), len(points) // _AREA), 1000)
    if len(points) > most:
        points = points[np.sort(np.arange(most) * _GOLDEN_FRACTION % 1 * len(points)).astype(int)]
    here = flat.take(points, 1)
    spread = np.sqrt(np.einsum("kp,kp->p", here, here))
    sums = np.zeros((3, len(lines), len(LAGS)))
    for axis in range(len(lines)):
        mesh = mesh_of(lines)
        others, inside = _on_mesh(mesh, points) if mesh else _along(axis, lines, points)
        lag_count = np.searchsorted(LAGS, longest, "right")
        others, inside = others[:lag_count], inside[:lag_count]
        product, squares = np.zeros((2, *others.shape), flat.dtype)
        _sum_pairs(flat, here, others, product, squares)
        weight, product = inside * spread * np.sqrt(squares), inside * product
        squared = product**2 / np.maximum(weight, 1e-20)
        sums[:, axis, : len(others)] = np.sum([weight, product, squared], axis=2)
    return LagSums(weight=sums[0], first=sums[1], second=sums[2])


@jit
def _sum_pairs(flat: Array, here: Array, others: Array, product: Array, squares: Array) -> None:
    for first in range(0, len(flat), 4):  # more members at once would crowd the cache
        for lag in range(len(others)):
            for pair in range(others.shape[1]):
                other = np.uintp(others[lag, pair])
                product_sum, square_sum = product[lag, pair], squares[lag, pair]
                for k in range(4):
                    if first + k < len(flat):
                        there = flat[np.uintp(first + k), other]
                        product_sum += here[np.uintp(first + k), pair] * there
                        square_sum += there * there
                product[lag, pair], squares[lag, pair] = product_sum, square_sum


def _along(axis: int, lines: Lines, points: Array) -> tuple[Array, Array]:
    """The index (lag, point) of the point at each lag along `axis`, and whether it exists."""
    line = lines[axis]
    stride = math.prod(later.size for later in lines[axis + 1 :])
    lags = LAGS[line.size * (0.5 if line.periodic else 0.6) >= LAGS]
    index = points // stride % line.size
    moved = index + lags[:, None]
    inside = moved < line.size
    return points + (lags[:, None] - line.size * ~inside) * stride, line.periodic | inside


def _on_mesh(mesh: Mesh, points: Array) -> tuple[Array, Array]:
    """The mesh point about each lag away, in a direction that turns from point to point."""
    lags = LAGS[0.5 * math.sqrt(len(mesh.points)) >= LAGS, None]
    cells = points % len(mesh.points)
    miss, others = mesh.find_offset(cells, lags * mesh.step, 2.4 * np.arange(len(cells)))
    return points - cells + others, (others != cells) & (miss < np.maximum(lags / 3, 1) * mesh.step)
