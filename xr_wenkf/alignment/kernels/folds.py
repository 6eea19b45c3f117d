"""Keep a warp one-to-one: within the plane, clear of land, and without folds.

A warp gives the cell at x the value that was at x + shift(x). `shifts` are (member, 2, *nodes).
"""

import numpy as np

from xr_wenkf.alignment.kernels.lattice import Lattice
from xr_wenkf.numerics.arrays import Array, Lines, Mask
from xr_wenkf.numerics.compiled import jit

LEAST_AREA = 0.02  # the smallest Jacobian determinant
_TO_EDGE, _TO_LAND = 0.75, 0.6  # a shift's limit, as a share of the distance to each
_SMOOTHINGS, _WIDTH = 12, 1.5  # how often a fold is smoothed at most, and over how many nodes


def measure_clearance(wet: Mask, lines: Lines) -> Array:
    """How long a shift may be in each cell, so that no land lies on its way. Zero beside land."""
    from scipy.ndimage import distance_transform_edt

    pads = [(size // 2, size // 2) if periodic else (0, 0) for size, periodic in lines]
    distance = distance_transform_edt(np.pad(wet, pads, "wrap"))
    core = tuple(slice(pad, pad + line.size) for (pad, _), line in zip(pads, lines, strict=True))
    return (_TO_LAND * (distance[core] - 1).clip(0)).astype(np.float32)


def unfold(shifts: Array, lattice: Lattice, clearance: Array | None = None) -> Array:
    """Shorten `shifts` in place to fit the edges and the `clearance`, and smooth out any folds."""
    areas = np.empty(lattice.shape, np.float32)
    step_y, step_x = lattice.steps
    wraps_y, wraps_x = (line.periodic for line in lattice.lines)
    for shift in shifts:
        attempt = 0
        _shorten(shift, lattice, clearance)
        while _measure_areas(shift, step_y, step_x, wraps_y, wraps_x, areas) < LEAST_AREA:
            attempt += 1
            if attempt > _SMOOTHINGS:
                shift *= 0.8  # this ends the loop in time, since a zero shift has no fold
                continue
            near = lattice.blur((areas < 2 * LEAST_AREA).astype(np.float32), _WIDTH)
            shift += (5 * near).clip(0, 1) * (lattice.blur(shift, _WIDTH) - shift)
            if clearance is not None:  # smoothing cannot flatten what the coast has made steep
                shift *= 1 - 0.3 * (2 * lattice.blur(near, 2 * _WIDTH)).clip(0, 1)
            _shorten(shift, lattice, clearance)
    return shifts


def _shorten(shift: Array, lattice: Lattice, clearance: Array | None) -> None:
    for along, places, (size, periodic) in zip(shift, lattice.places, lattice.grid, strict=True):
        if not periodic:
            np.clip(along, -_TO_EDGE * places, _TO_EDGE * (size - 1 - places).clip(0), out=along)
    if clearance is not None:
        shift *= np.minimum(clearance / (np.hypot(*shift) + np.float32(1e-6)), 1)


@jit
def _measure_areas(
    shift: Array, step_y: float, step_x: float, wraps_y: bool, wraps_x: bool, out: Array
) -> float:
    """Write the least Jacobian determinant of each cell between nodes, and return the least."""
    rows, columns, least = out.shape[0], out.shape[1], np.inf
    y, x, per_y, per_x = shift[0], shift[1], 1 / step_y, 1 / step_x
    for i in range(rows):
        k = i + 1 if i + 1 < rows else (0 if wraps_y else i)
        for j in range(columns):
            m = j + 1 if j + 1 < columns else (0 if wraps_x else j)
            area = np.inf
            for row in (i, k):
                yx, xx = (y[row, m] - y[row, j]) * per_x, (x[row, m] - x[row, j]) * per_x
                for column in (j, m):
                    yy = (y[k, column] - y[i, column]) * per_y
                    xy = (x[k, column] - x[i, column]) * per_y
                    area = min(area, (1 + yy) * (1 + xx) - yx * xy)
            out[i, j], least = area, min(least, area)
    return least
