"""Smoothers and tapers along an axis, as sparse matrices, and the filling of masked cells."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import sparse

from xr_wenkf.numerics.arrays import Array, Line, Lines
from xr_wenkf.numerics.geometry.mesh import mesh_of
from xr_wenkf.numerics.geometry.taper import gaspari_cohn
from xr_wenkf.numerics.wavelets.linear import LineMap, apply_in_batches, apply_maps

_FILL_LEVELS = 5


def chord(steps: Array, line: Line) -> Array:
    """Convert steps to distance: a chord on a periodic axis, so that tapers stay semidefinite."""
    if not line.periodic:
        return np.abs(steps)
    return line.size / np.pi * np.abs(np.sin(np.pi * steps / line.size))


def convolution(line: Line, kernel: Callable[[Array], Array], reach: float) -> sparse.csr_array:
    """The matrix of `kernel(distance)`, cut off beyond `reach`."""
    size = line.size
    first, stop = (-((size - 1) // 2), size // 2 + 1) if line.periodic else (1 - size, size)
    lags = np.arange(first, stop)
    lags = lags[chord(lags, line) <= reach]
    columns = np.arange(size)[:, None] + lags
    keep = line.periodic | ((columns >= 0) & (columns < size))
    weights = np.broadcast_to(kernel(chord(lags, line)), keep.shape)[keep]
    starts = np.concatenate([[0], np.cumsum(keep.sum(1))])
    return sparse.csr_array((weights, columns[keep] % size, starts), (size, size))


def _scale_rows(matrix: sparse.csr_array, factors: Array) -> sparse.csr_array:
    data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)


def gaussian(line: Line, width: float) -> sparse.csr_array:
    """A local average with Gaussian weights of standard deviation `width`."""
    matrix = convolution(line, lambda distance: np.exp(-0.5 * (distance / width) ** 2), 3 * width)
    return _scale_rows(matrix, 1 / matrix.sum(1))


@lru_cache(maxsize=256)
def gaussian_map(parts: Lines, width: float) -> LineMap:
    """`gaussian` on each of the consecutive `parts` of an axis."""
    return LineMap.of(sparse.block_diag([gaussian(part, width) for part in parts], format="csr"))


def blur(field: Array, lines: Lines, width: float) -> Array:
    """The Gaussian average of `field` along its last axes."""
    return apply_in_batches([gaussian_map((line,), width) for line in lines], field)


def splines(line: Line, spacing: float) -> sparse.csr_array:
    """Quadratic B-splines about `spacing` apart, as columns. Each row has three entries."""
    if line.periodic:
        nodes = max(round(line.size / spacing), 1)
        place = np.arange(line.size) * nodes / line.size
    else:
        place = np.arange(line.size) / spacing + 1
        nodes = round(place[-1]) + 2
    nearest = np.round(place).astype(int)
    t = place - nearest
    weights = np.stack([(0.5 - t) ** 2 / 2, 0.75 - t**2, (0.5 + t) ** 2 / 2], axis=1)
    columns = (nearest[:, None] + np.arange(-1, 2)) % nodes
    starts = 3 * np.arange(line.size + 1)
    return sparse.csr_array((weights.ravel(), columns.ravel(), starts), (line.size, nodes))


def taper_factors(line: Line, radius: float) -> tuple[sparse.csr_array | None, sparse.csr_array]:
    """S and K such that S K S' is the Gaspari-Cohn taper. S is None where it is the identity.

    From a radius of 8 the taper is held on splines a fifth of the radius apart, so that its cost
    falls as the radius grows. It is then within 0.03 of the exact one.
    """
    if radius < 8 or line.size < 16:
        return None, convolution(line, lambda distance: gaspari_cohn(distance / radius), radius)
    spacing = min(radius / 5, line.size / 8)
    basis = splines(line, spacing)
    nodes = Line(basis.shape[1], line.periodic)
    if line.periodic:
        spacing = line.size / nodes.size
    # The splines add spacing^2 / 2 to the taper's variance, which is 0.08 radius^2.
    reach = np.sqrt((radius / spacing) ** 2 - 0.5 / 0.08)
    core = convolution(nodes, lambda distance: gaspari_cohn(distance / reach), reach)
    peak = (basis @ core).multiply(basis.copy()).sum(1)
    return _scale_rows(basis, peak**-0.5), core


@lru_cache(maxsize=64)
def _halving(line: Line) -> tuple[LineMap, LineMap, Line]:
    basis = splines(line, 2)
    return LineMap.of(basis.T / 2), LineMap.of(basis), Line(basis.shape[1], line.periodic)


def fill_gaps(field: Array, valid: Array, lines: Lines) -> Array:
    """Continue `field` smoothly into the cells that are not `valid`, where it must be zero.

    A step at the coast would otherwise pass for variance at the finest scales.
    """
    if mesh := mesh_of(lines):
        return _fill_from_nearest(field, valid, mesh.points)
    weight = valid.astype(field.dtype)
    return np.where(valid, field, _coarse_average(field, weight, lines, _FILL_LEVELS))


def _fill_from_nearest(field: Array, valid: Array, points: Array) -> Array:
    from scipy.spatial import KDTree

    shape = field.shape[-valid.ndim :]
    field = field.copy()
    valid = np.broadcast_to(valid, shape)
    for plane in np.ndindex(shape[:-1]):
        wet, gaps = np.flatnonzero(valid[plane]), np.flatnonzero(~valid[plane])
        if len(wet) and len(gaps):
            values = field[(..., *plane, slice(None))]
            values[..., gaps] = values[..., wet[KDTree(points[wet]).query(points[gaps])[1]]]
    return field


def _coarse_average(total: Array, weight: Array, lines: Lines, levels: int) -> Array:
    down, up, coarse = zip(*map(_halving, lines), strict=True)
    total, weight = apply_maps(down, total), apply_maps(down, weight)
    wider = _coarse_average(total, weight, coarse, levels - 1) if levels > 1 else 0
    return apply_maps(up, (total + 0.01 * wider) / (weight + 0.01))
