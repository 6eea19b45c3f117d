"""Anomalies of unit variance, in three passes over the members."""

import numpy as np

from xr_wenkf.kernels.arrays import Array
from xr_wenkf.kernels.compiled import jit


def normalize(differences: Array, offset: Array, cells: Array) -> tuple[Array, Array]:
    """Take `offset` (plane, cell) from `differences` (member, plane, cell), and scale each plane.

    Its squares then sum to its count of `cells`. Gives the largest anomaly of each plane and the
    divisor, which is zero where there is no spread. No square overflows, whatever the units.
    """
    peak, size = np.empty((2, len(offset)))
    least, room = np.finfo(offset.dtype).tiny, np.empty_like(offset[0])
    _normalize(differences, offset, cells.astype(float), least, room, peak, size)
    return peak, size


@jit
def _normalize(
    values: Array, offset: Array, cells: Array, least: float, room: Array, peak: Array, size: Array
) -> None:
    members, planes, count = values.shape
    for plane in range(planes):
        for x in range(count):
            room[x] = 0
        for k in range(members):
            for x in range(count):
                values[k, plane, x] = anomaly = values[k, plane, x] - offset[plane, x]
                room[x] = max(room[x], abs(anomaly))
        largest, total = 0.0, 0.0
        for x in range(count):
            largest, room[x] = max(largest, room[x]), 0
        factor = values.dtype.type(1 / largest if largest >= least else 0)
        for k in range(members):
            for x in range(count):
                room[x] += (factor * values[k, plane, x]) ** 2
        for x in range(count):
            total += room[x]
        peak[plane], size[plane] = largest, largest * np.sqrt(total / cells[plane])
        second = values.dtype.type(np.sqrt(cells[plane] / total) if total else 0)
        for k in range(members):
            for x in range(count):
                values[k, plane, x] = values[k, plane, x] * factor * second
