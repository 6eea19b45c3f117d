"""Form the LETKF's increments Z w on a plane, from anomalies Z and interpolated weights w."""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from xr_wenkf.numerics.arrays import Array, Shape
from xr_wenkf.numerics.compiled import for_kernel, inner, jit
from xr_wenkf.numerics.dense import (
    COLUMNS,
    ROWS,
    Pointer,
    add_moved,
    aligned_zeros,
    at,
    blend_two,
    dot_four,
    padded_size,
    product,
    round_up,
    set_scaled,
)
from xr_wenkf.numerics.threads import run_batches
from xr_wenkf.numerics.vectors import copy_transposed

_BLOCK = 64  # points that are multiplied at once


class NodesToPoints(NamedTuple):
    """The interpolation from nodes to grid points, as a sorted CSR matrix (node, point)."""

    starts: Array
    points: Array
    shares: Array
    within: tuple[int, int]  # the points to work on


class WeightLevel(NamedTuple):
    """One level of weights (node, level, M, N), and each node's factor on it."""

    weights: Array
    height: int
    factors: Array


def by_point(plane: Array, dtype: DTypeLike) -> Array:
    """Transpose a plane (member, point) to (point, member), padded to `padded_size` members."""
    members, count = plane.shape
    out = np.zeros((count, padded_size(members)), dtype)
    source = for_kernel(plane.astype(dtype, copy=False)).reshape(-1)
    target, width = out.reshape(-1), out.shape[1]

    def work(run: slice) -> None:
        shape = members, run.stop - run.start
        _transpose(source, run.start, count, target, run.start * width, width, shape)

    run_batches(work, count, members)
    return out


def by_member(rows: Array, run: slice, out: Array, plane: int) -> None:
    """Transpose a `run` of `rows` (point, member) into a plane of `out` (member, plane, *grid)."""
    count, width = rows.shape
    source, target = rows.reshape(-1), out.reshape(-1)
    shape = run.stop - run.start, len(out)
    _transpose(
        source, run.start * width, width, target, plane * count + run.start, out[0].size, shape
    )


@jit
def _transpose(
    source: Array, start: int, stride: int, target: Array, to: int, to_stride: int, shape: Shape
) -> None:
    copy_transposed(source, start, stride, target, to, to_stride, shape)


def add_increments(
    anomalies: Array,
    shifts: tuple[Array, Array],
    below: WeightLevel,
    above: WeightLevel,
    to_points: NodesToPoints,
    out: Array,
) -> None:
    """Add the increments from a batch of nodes to `out`. Arrays are (point, member).

    With `shifts` (sources, factors), Z[p] joins factors[p, s] * anomalies[sources[p, s]] over s.
    The weights on the plane are the sum of those `below` and `above` it. If they have only one row
    for each shifted copy, that row holds the weights of the mean.
    """
    size, width = below.weights.shape[2], out.shape[1]
    sources, factors = shifts
    blend = aligned_zeros((size + 4, width), out.dtype)
    expanded = aligned_zeros((_BLOCK, size + COLUMNS), out.dtype)
    changes = aligned_zeros((_BLOCK, width), out.dtype)
    _add(anomalies, sources, factors, below, above, to_points, blend, expanded, changes, out)


@jit
def _add(
    anomalies: Array,
    sources: Array,
    factors: Array,
    below: WeightLevel,
    above: WeightLevel,
    to_points: NodesToPoints,
    blend: Array,
    expanded: Array,
    changes: Array,
    out: Array,
) -> None:
    (size, members), width, stride = below.weights.shape[2:], out.shape[1], expanded.shape[1]
    copies = sources.shape[1] if size == members * sources.shape[1] else 1
    left, right = (at(expanded, 0), stride, np.intp(1)), (at(blend, 0), width)
    for node in range(len(below.weights)):
        start, stop = to_points.starts[node], to_points.starts[node + 1]
        while start < stop and to_points.points[start] < to_points.within[0]:
            start += 1
        while start < stop and to_points.points[stop - 1] >= to_points.within[1]:
            stop -= 1
        lower = at(below.weights, (node * below.weights.shape[1] + below.height) * size * members)
        upper = at(above.weights, (node * above.weights.shape[1] + above.height) * size * members)
        low, high, kind = below.factors[node], above.factors[node], out.dtype.type
        for i in range(size if stop > start else 0):
            ends = at(lower, i * members), at(upper, i * members)
            blend_two(at(blend, i * width), (low, high), ends, members)
        for first in range(start, stop, _BLOCK):
            count = min(_BLOCK, stop - first)
            for j in range(count):
                point = np.uintp(to_points.points[first + j])
                for shift in range(copies):  # each overwrites the padding of the last
                    source = at(anomalies, sources[point, shift] * width)
                    target = at(expanded, j * stride + shift * members)
                    set_scaled(target, factors[point, shift], source, members)
            sizes = round_up(count, ROWS), width, copies * members
            product(sizes, (1.0, 0.0), left, right, (at(changes, 0), width))
            for j in range(count):
                point, share = np.uintp(to_points.points[first + j]), to_points.shares[first + j]
                target, change, mean = at(out, point * width), at(changes, j * width), kind(0)
                if copies < sources.shape[1]:
                    mean = _move_mean(
                        anomalies, sources, factors, point, at(blend, members * width)
                    )
                add_moved(target, share, change, mean, width)


@inner
def _move_mean(
    anomalies: Array, sources: Array, factors: Array, point: int, weights: Pointer
) -> float:
    """The increment at a point from its two or four shifted copies, with a row of weights each."""
    width, last = anomalies.shape[1], sources.shape[1] - 1
    rows = weights, at(weights, width), at(weights, 2 * width), at(weights, 3 * width)
    one, two = at(anomalies, sources[point, 1] * width), at(anomalies, sources[point, 2] * width)
    third = at(anomalies, sources[point, last - 1] * width)
    a, b, c, d = dot_four(
        (one, two, third, at(anomalies, sources[point, last] * width)), rows, width
    )
    first = a * factors[point, 1] + b * factors[point, 2]
    return first + c * factors[point, last - 1] + d * factors[point, last]
