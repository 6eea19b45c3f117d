"""Warp a plane: give each cell the value at a shifted place, by cubic interpolation."""

import numpy as np

from xr_wenkf.alignment.kernels.lattice import bracket
from xr_wenkf.numerics.arrays import Array, Lines, Mask
from xr_wenkf.numerics.compiled import for_kernel, inner, jit
from xr_wenkf.numerics.threads import run_batches

_ALL = np.ones((0, 0), bool)  # the kernel takes an empty mask for all cells


def warp(
    planes: Array, shifts: Array, lines: Lines, wet: Mask | None = None, where: Mask | None = None
) -> Array:
    """The values (member, y, x) of `planes` at x + shifts(x). One plane may serve for all members.

    Each value is clipped to the range of its 16 source cells, so fronts do not ring and bounds
    hold. Beside land the interpolation is linear, from the `wet` cells alone. If `where` is given,
    the other cells keep their values.
    """
    planes = for_kernel(planes)
    out = np.empty((len(shifts), *planes.shape[1:]), planes.dtype)
    sources = _ALL if wet is None else for_kernel(wet)
    targets = _ALL if where is None else for_kernel(where)
    wraps_y, wraps_x = (line.periodic for line in lines)

    def work(batch: slice) -> None:
        for member in range(len(out))[batch]:
            plane = planes[member % len(planes)]
            _warp(plane, shifts[member], sources, targets, wraps_y, wraps_x, out[member])

    run_batches(work, len(out), 16 * out[0].size)
    return out


@inner
def _widen(below: np.uintp, above: np.uintp, size: int, periodic: bool) -> tuple[np.uintp, ...]:
    first = np.intp(below) - 1 if below else (size - 1 if periodic else 0)
    last = np.intp(above) + 1 if np.intp(above) < size - 1 else (0 if periodic else size - 1)
    return np.uintp(first), below, above, np.uintp(last)


@inner
def _cubic_weights(t: float) -> tuple[float, float, float]:
    """The Catmull-Rom weights of points 0, 2 and 3, at the share t of the way from 1 to 2."""
    return -0.5 * t * (1 - t) ** 2, t * (0.5 + t * (2 - 1.5 * t)), 0.5 * t * t * (t - 1)


@jit
def _warp(
    plane: Array, shift: Array, wet: Mask, where: Mask, wraps_y: bool, wraps_x: bool, out: Array
) -> None:
    for y in range(plane.shape[0]):
        for x in range(plane.shape[1]):
            out[y, x] = plane[y, x]
            if (where.size and not where[y, x]) or (shift[0, y, x] == 0 and shift[1, y, x] == 0):
                continue
            i, k, up = bracket(y + np.float64(shift[0, y, x]), plane.shape[0], wraps_y)
            j, m, right = bracket(x + np.float64(shift[1, y, x]), plane.shape[1], wraps_x)
            rows = _widen(i, k, plane.shape[0], wraps_y)
            p, _, _, q = _widen(j, m, plane.shape[1], wraps_x)
            if wet.size and not _is_all_wet(wet, rows, (p, j, m, q)):
                out[y, x] = _from_wet(plane, wet, (i, k), (j, m), up, right, plane[y, x])
                continue
            across, along = _cubic_weights(right), _cubic_weights(up)
            a, a_low, a_high = _across(plane, rows[0], (p, j, m, q), across)
            b, b_low, b_high = _across(plane, i, (p, j, m, q), across)
            c, c_low, c_high = _across(plane, k, (p, j, m, q), across)
            d, d_low, d_high = _across(plane, rows[3], (p, j, m, q), across)
            value = b + (along[0] * (a - b) + along[1] * (c - b) + along[2] * (d - b))
            low = min(min(a_low, b_low), min(c_low, d_low))
            out[y, x] = min(max(value, low), max(max(a_high, b_high), max(c_high, d_high)))


@inner
def _across(
    plane: Array, row: np.uintp, columns: tuple[np.uintp, ...], weights: tuple[float, ...]
) -> tuple[float, float, float]:
    """The spline along one row, and the least and the greatest of its four values."""
    a, b = plane[row, columns[0]], plane[row, columns[1]]
    c, d = plane[row, columns[2]], plane[row, columns[3]]
    value = b + (weights[0] * (a - b) + weights[1] * (c - b) + weights[2] * (d - b))
    return value, min(min(a, b), min(c, d)), max(max(a, b), max(c, d))


@inner
def _is_all_wet(wet: Mask, rows: tuple[np.uintp, ...], columns: tuple[np.uintp, ...]) -> bool:
    count = 0
    for a in range(4):
        for b in range(4):
            count += wet[rows[a], columns[b]]
    return count == 16


@inner
def _from_wet(
    plane: Array,
    wet: Mask,
    rows: tuple[np.uintp, ...],
    columns: tuple[np.uintp, ...],
    up: float,
    right: float,
    old: float,
) -> float:
    total = weights = 0.0
    for a in range(2):
        for b in range(2):
            if wet[rows[a], columns[b]]:
                weight = (up if a else 1 - up) * (right if b else 1 - right)
                total, weights = total + weight * plane[rows[a], columns[b]], weights + weight
    return total / weights if weights > 0 else old
