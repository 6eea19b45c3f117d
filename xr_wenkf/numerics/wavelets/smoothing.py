"""Smoothers and tapers along an axis, as sparse matrices, and the filling of masked cells."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import sparse

from xr_wenkf.numerics.arrays import Array, Line, Lines
from xr_wenkf.numerics.compiled import for_kernel, inner, jit
from xr_wenkf.numerics.geometry.mesh import mesh_of
from xr_wenkf.numerics.wavelets.linear import LineMap, apply_in_batches, apply_maps

_FILL_LEVELS = 5
LEAST_SPHERE = 1.25  # radii of the taper, for which the series of the arc holds to 1e-12


def gaspari_cohn(distance: Array) -> Array:
    """The fifth-order taper of Gaspari and Cohn (1999), reaching zero at distance 1."""
    out = np.empty(np.shape(distance))
    _tapers(for_kernel(np.asarray(distance, float)).reshape(-1), out.reshape(-1))
    return out


def taper_chords(squares: Array, sphere: float) -> Array:
    """In place, the taper at some squared chords of up to 1, by their arcs on a sphere.

    The radius of the `sphere` is at least `LEAST_SPHERE`, and is infinite for a plane.
    """
    _taper_chords(squares, 0.25 / sphere**2)
    return squares


@jit
def _taper_chords(values: Array, curvature: float) -> None:
    for i in range(len(values)):
        x = values[i] * curvature  # the squared sine of half the angle; its arcsine is a series
        total = 1 + x * (289 / 342) * (1 + x * (361 / 420) * (1 + x * (441 / 506)))
        total = 1 + x * (121 / 156) * (1 + x * (169 / 210) * (1 + x * (225 / 272) * total))
        total = 1 + x * (25 / 42) * (1 + x * (49 / 72) * (1 + x * (81 / 110) * total))
        total = 1 + x * (1 / 6) * (1 + x * (9 / 20) * total)
        values[i] = taper_at(np.sqrt(values[i]) * total)


@inner
def taper_at(distance: float) -> float:
    """The Gaspari-Cohn taper inside a kernel, at one distance that is not negative."""
    z = min(2 * distance, 2.0)
    near = 1 + z * z * (-5 / 3 + z * (5 / 8 + z * (1 / 2 - z / 4)))
    rest = (2 - z) * (2 - z)
    far = rest * rest * (z * z + 2 * z - 1 / 2) / (12 * max(z, 1.0))
    return near if z <= 1 else far


@jit
def _tapers(distances: Array, out: Array) -> None:
    for i in range(len(out)):
        out[i] = taper_at(abs(distances[i]))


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
    field, valid = field.copy(), np.broadcast_to(valid, shape)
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
