"""Anomalies of unit variance, in a few passes over the members."""

import numpy as np

from xr_wenkf.numerics.arrays import Array
from xr_wenkf.numerics.compiled import jit
from xr_wenkf.numerics.dense import at
from xr_wenkf.numerics.threads import run_batches

_CELLS_AT_ONCE = 2048


def differences_from_first(block: Array) -> tuple[Array, Array]:
    """Subtract the first member from each (member, plane, *grid), and sum over members.

    Unlike subtracting the mean, this is exact in float32 where values near 1e5 differ by 0.1.
    """
    out, total = np.empty(block.shape, block.dtype), np.empty(block.shape[1:], block.dtype)
    members, size = len(block), block[0].size
    flat = block.reshape(members, size)  # for some planes of a larger array, a view
    flat = flat if flat[0].flags.c_contiguous and flat.flags.aligned else flat.copy()
    # One kernel serves all strides: it gets the first member, and steps on from there.
    first, stride = flat[0], flat.strides[0] // flat.itemsize
    flat_out, flat_total = out.reshape(members, size), total.reshape(-1)

    def work(cells: slice) -> None:
        _subtract_first(first, stride, flat_out, flat_total, cells.start, cells.stop)

    run_batches(work, size, members // 8)
    return out, total


@jit
def _subtract_first(
    first: Array, stride: int, out: Array, total: Array, start: int, stop: int
) -> None:
    for low in range(start, stop, _CELLS_AT_ONCE):
        cells = np.uintp(low), np.uintp(min(low + _CELLS_AT_ONCE, stop))
        for x in range(cells[0], cells[1]):
            total[x] = 0
        for k in range(len(out)):
            member, difference = at(first, k * stride), at(out, k * out.shape[1])
            for x in range(cells[0], cells[1]):
                difference[x] = from_first = member[x] - first[x]
                total[x] += from_first


def normalize(differences: Array, offset: Array, cells: Array) -> tuple[Array, Array]:
    """Subtract `offset` from `differences` (member, plane, cell) in place, and scale each plane.

    A plane's squares then sum to its count of `cells`. Returns each plane's largest anomaly and its
    divisor, which is zero where there is no spread. No square overflows, whatever the units.
    """
    peak, size = np.empty((2, len(offset)))
    least = np.finfo(offset.dtype).tiny
    cells = cells.astype(float)

    def work(batch: slice) -> None:
        planes = batch.start, batch.stop
        workspace = np.empty_like(offset[0])
        _normalize(differences, planes, offset, cells, least, workspace, peak, size)

    run_batches(work, len(offset), differences[:, 0].size)
    return peak, size


@jit
def _normalize(
    values: Array,
    planes: tuple[int, int],
    offset: Array,
    cells: Array,
    least: float,
    workspace: Array,
    peak: Array,
    size: Array,
) -> None:
    members, _, count = values.shape
    for plane in range(planes[0], planes[1]):
        for x in range(count):
            workspace[x] = 0
        for k in range(members):
            for x in range(count):
                values[k, plane, x] = anomaly = values[k, plane, x] - offset[plane, x]
                workspace[x] = max(workspace[x], abs(anomaly))
        largest, total = 0.0, 0.0
        for x in range(count):
            largest, workspace[x] = max(largest, workspace[x]), 0
        factor = values.dtype.type(1 / largest if largest >= least else 0)
        for k in range(members):
            for x in range(count):
                scaled = factor * values[k, plane, x]
                workspace[x] += scaled * scaled
        for x in range(count):
            total += workspace[x]
        peak[plane], size[plane] = largest, largest * np.sqrt(total / cells[plane])
        second_factor = values.dtype.type(np.sqrt(cells[plane] / total) if total else 0)
        for k in range(members):
            for x in range(count):
                values[k, plane, x] = values[k, plane, x] * factor * second_factor
