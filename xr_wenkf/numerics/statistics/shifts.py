"""Shifted copies of the members, which enlarge the ensemble by averaging its covariance locally."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from xr_wenkf.numerics.arrays import Array, Lines
from xr_wenkf.numerics.compiled import for_kernel, jit
from xr_wenkf.numerics.geometry.mesh import mesh_of

Steps = tuple[Any, ...]  # the shift along each axis: whole cells, or a distance on a mesh
_MOST_CONTRAST = 2.0  # the largest ratio of spreads that a shift may import, as from land to sea


def shift_factors(count: int, weight: float) -> Array:
    """The factors on the members' own anomalies and on their `count - 1` shifted copies.

    The members get `weight` in the covariance, and the copies share the rest equally.
    """
    return np.sqrt([weight, *[(1 - weight) / max(count - 1, 1)] * (count - 1)])


def count_copies(lines: Lines, steps: Steps) -> int:
    """How many times each member is in the ensemble: as it is, and shifted."""
    return 1 + (4 if mesh_of(lines) else 2) * int(np.count_nonzero(steps))


@lru_cache(maxsize=8)
def _neighbours(lines: Lines, steps: Steps) -> Array:
    """Each cell's index, then its shifted sources. On a mesh, one distance goes four ways."""
    index = np.arange(math.prod(line.size for line in lines)).reshape([n for n, _ in lines])
    if mesh := mesh_of(lines):
        sides = np.arange(4 if steps[0] else 0) * np.pi / 2
        others = (mesh.find_offset(index, steps[0], side)[1] for side in sides)
        return np.stack([index, *others], -1)
    moved = []
    for axis, (line, step) in enumerate(zip(lines, steps, strict=True)):
        if step:
            for shift in (step, -step):
                sources = np.arange(line.size) + shift
                moved.append(index.take(sources, axis, mode="wrap" if line.periodic else "clip"))
    return np.stack([index, *moved], -1).reshape(index.size, -1)


def find_shifts(
    variance: Array, lines: Lines, steps: Steps, cells: Array, dry: Array | None
) -> tuple[Array, Array]:
    """Where each shifted copy of the members takes its anomaly from, at each of `cells`.

    Returns the source cells, and factors that rescale toward the local spread, both (cell, shift).
    Shift 0 is the cell itself. `cells` are flat indices into `variance` (plane, *grid). A cell
    without spread gives no anomaly, and gets none unless it is `dry`: no member has rain there.
    """
    neighbours = _neighbours(lines, steps)
    sources = np.empty((len(cells), neighbours.shape[1]), np.intp)
    factors = np.empty(sources.shape, variance.dtype)
    flat_dry = np.zeros(variance.size, bool) if dry is None else for_kernel(dry).reshape(-1)
    roots = np.sqrt(np.sqrt(np.sqrt(variance))).reshape(-1)
    _shift(roots, flat_dry, neighbours, for_kernel(cells), sources, factors)
    return sources, factors


@jit
def _shift(
    roots: Array, dry: Array, neighbours: Array, cells: Array, sources: Array, factors: Array
) -> None:
    """`roots` are the eighth roots of the variances."""
    first, kind = 0, roots.dtype.type
    for row in range(len(cells)):
        cell = cells[row]
        if not first <= cell < first + len(neighbours):
            first = cell - cell % len(neighbours)
        local_root, is_dry = roots[np.uintp(cell)], dry[np.uintp(cell)]
        for shift in range(neighbours.shape[1]):
            source = first + neighbours[np.uintp(cell - first), shift]
            source_root = roots[np.uintp(source)]
            factor = local_root / source_root
            ratio = (factor * factor) * (factor * factor)  # of the spreads
            factor = min(
                max(factor, ratio * kind(1 / _MOST_CONTRAST)), ratio * kind(_MOST_CONTRAST)
            )
            sources[row, shift] = cell if source_root == 0 else source
            factors[row, shift] = kind(1) if is_dry or source_root == 0 else factor
