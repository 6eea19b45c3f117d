"""Interpolate the LETKF's weights from the nodes to a grid, and form the increments there."""

import itertools
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from xr_wenkf.filters import Filter
from xr_wenkf.grids.distances import GridPoints, select_finite
from xr_wenkf.grids.stack import Stack
from xr_wenkf.letkf.kernels.increments import (
    NodesToPoints,
    WeightLevel,
    add_increments,
    by_member,
    by_point,
)
from xr_wenkf.letkf.method import Local
from xr_wenkf.letkf.nodes import Deferred, NodeWeights
from xr_wenkf.letkf.thinning import Nodes
from xr_wenkf.numerics.arrays import Array, Indices, PlaneStack, join
from xr_wenkf.numerics.statistics.shifts import Steps, count_copies, find_shifts, shift_factors
from xr_wenkf.numerics.threads import CACHED_VALUES, run_slices, run_together, thread_count
from xr_wenkf.observations.locator import Locator


@dataclass(frozen=True)
class WeightInterpolation:
    """The interpolation from the nodes to one grid, and how the members are shifted on it."""

    matrix: sparse.csc_array  # (point, node)
    steps: Steps
    factors: Array


def build_interpolation(
    nodes: Nodes | None,
    letkf: Filter[Local] | None,
    locator: Locator,
    part: tuple[GridPoints, list[Indices], tuple[slice, ...]],
) -> WeightInterpolation | None:
    """The interpolation from the nodes to a part of a grid."""
    if nodes is None or letkf is None:
        return None
    method = letkf.method
    grid, windows, core = part
    shape = tuple(map(len, windows))
    cells = np.arange(np.prod(shape)).reshape(shape)[core]
    points = grid.points([window[inner] for window, inner in zip(windows, core, strict=True)])
    # A field that lacks an axis has copies along it, and takes their mean.
    rows = np.broadcast_to(cells, points.shape[:-1]).ravel()
    points = points.reshape(len(rows), -1)
    placed = select_finite(points)
    stencil = nodes.stencil(locator.metric.scale(points[placed], nodes.lengths), locator.metric)
    where = np.repeat(rows[placed], stencil.columns.shape[1]), stencil.columns.ravel()
    shares = stencil.weights.ravel() * (cells.size / len(rows))
    matrix = sparse.csc_array((shares, where), (np.prod(shape), len(nodes.points)))
    matrix.eliminate_zeros()
    steps = method._steps(locator.grid)
    copies = count_copies(locator.grid.lines, steps)
    return WeightInterpolation(matrix, steps, shift_factors(copies, method._weight))


def list_used_nodes(interpolations: list[WeightInterpolation | None]) -> Indices:
    """The indices of the nodes that at least one of the interpolations uses."""
    counts = [
        np.diff(interpolation.matrix.indptr) for interpolation in interpolations if interpolation
    ]
    return np.flatnonzero(np.sum(counts, axis=0))


@dataclass(frozen=True)
class LocalWeights:
    """The LETKF's TileWeights: the weights at some nodes, with their interpolation to a grid."""

    interpolation: WeightInterpolation
    matrix: sparse.csc_array  # (point, node), for these nodes
    levels: Array
    # For each of `levels`: the batches of nodes of its layer, and its index in that layer.
    by_level: list[tuple[list[NodeWeights], int]]
    sources = 1

    @classmethod
    def of(
        cls,
        interpolation: WeightInterpolation | None,
        chosen: Array,
        layers: list[list[NodeWeights]],
    ) -> "LocalWeights | None":
        """Join the solved batches of the `chosen` nodes. None if no LETKF ran."""
        if interpolation is None:
            return None
        levels, first = np.unique(join([runs[0].levels for runs in layers], 0), return_index=True)
        by_level = [(runs, height) for runs in layers for height in range(len(runs[0].levels))]
        whole = interpolation.matrix
        starts = np.append(whole.indptr[chosen], whole.nnz)
        shape = whole.shape[0], len(chosen)
        matrix = sparse.csc_array((whole.data, whole.indices, starts), shape)
        return cls(interpolation, matrix, levels, [by_level[number] for number in first])

    @property
    def dtype(self) -> np.dtype:
        return self.by_level[0][0][0].scales.dtype

    def increments(self, stack: Stack) -> PlaneStack:
        if isinstance(self.by_level[0][0][0].weights, Deferred):
            return self._solve_for_increments(stack)
        members, count = stack.anomalies.shape[:2]
        matrix = self.matrix
        out = np.empty(stack.anomalies.shape, self.dtype)
        starts, points = matrix.indptr.astype(np.intp), matrix.indices.astype(np.intp)
        shares = matrix.data.astype(self.dtype)
        heights = self._heights(stack)
        edges = np.cumsum([0, *(len(run.share) for run in self.by_level[0][0])])

        # Threads share the planes, or else the points of the only one.
        bands = thread_count() if count == 1 and out.size > CACHED_VALUES else 1
        bounds = np.linspace(0, matrix.shape[0], bands + 1).astype(int).tolist()

        def add(
            plane: int,
            anomalies: Array,
            shifts: tuple[Array, Array],
            total: Array,
            band: tuple[int, int],
        ) -> None:
            height, fraction = divmod(heights[plane], 1)
            lower, low = self.by_level[int(height)]
            upper, high = self.by_level[int(height) + 1 if fraction > 0 else int(height)]
            batches = zip(lower, upper, itertools.pairwise(edges), strict=True)
            for below, above, (first, stop) in batches:
                if first == stop:
                    continue
                assert not isinstance(below.weights, Deferred)
                assert not isinstance(above.weights, Deferred)
                add_increments(
                    anomalies,
                    shifts,
                    below=WeightLevel(
                        below.weights, low, below.scales[:, low] * float(1 - fraction)
                    ),
                    above=WeightLevel(above.weights, high, above.scales[:, high] * float(fraction)),
                    to_points=NodesToPoints(starts[first : stop + 1], points, shares, band),
                    out=total,
                )
            by_member(total, slice(*band), out, plane)

        def work(run: slice) -> None:
            for plane in range(count)[run]:
                anomalies = by_point(stack.anomalies[:, plane].reshape(members, -1), self.dtype)
                shifts = self._shifts(anomalies, stack, plane)
                total = np.zeros(anomalies.shape, self.dtype)
                add_band = partial(add, plane, anomalies, shifts, total)
                run_together([partial(add_band, band) for band in itertools.pairwise(bounds)])

        run_slices(work, count, 4)
        return out

    def _solve_for_increments(self, stack: Stack) -> PlaneStack:
        """Solve each deferred node, for all the points and planes that interpolate from it."""
        members, count = stack.anomalies.shape[:2]
        anomalies = np.ascontiguousarray(np.moveaxis(stack.anomalies, 0, -1), self.dtype)
        anomalies = anomalies.reshape(count, -1, members)
        shifts = [self._shifts(anomalies[plane], stack, plane) for plane in range(count)]
        sources, factors = map(np.array, zip(*shifts, strict=True))
        out = np.zeros_like(anomalies)
        matrix = self.matrix
        heights = self._heights(stack)
        for number, (runs, height) in enumerate(self.by_level):
            between = (1 - np.abs(heights - number)).clip(0)
            planes = np.flatnonzero(between)[:, None]
            if not len(planes):
                continue
            nodes = [(run, node) for run in runs for node in range(len(run.share))]
            for column, (run, node) in enumerate(nodes):
                assert isinstance(run.weights, Deferred)
                entries = slice(*matrix.indptr[column : column + 2])
                at = planes, matrix.indices[entries]
                copies = anomalies[planes[..., None], sources[at]] * factors[at][..., None]
                flat = copies.reshape(-1, copies.shape[2] * members)
                if not len(flat):
                    continue
                increments = run.weights.increments(flat, node, run.levels[height])
                if np.ndim(increments):
                    shares = (between[planes] * matrix.data[entries]).reshape(-1, 1)
                    out[at] += np.reshape(shares * increments, (*copies.shape[:2], -1))
        return np.moveaxis(out, -1, 0).reshape(stack.anomalies.shape)

    def coverage(self, stack: Stack) -> Array:
        nodes = [join([run.coverage[:, i] for run in runs], 0) for runs, i in self.by_level]
        between = (1 - np.abs(np.arange(len(nodes))[:, None] - self._heights(stack))).clip(0)
        planes = (self.matrix @ (np.transpose(nodes) @ between)).T.clip(0, 1)
        return planes.reshape(stack.anomalies.shape[1:]).astype(self.dtype)

    def share(self, stack: Stack) -> Array:
        """The LETKF's least share of a hybrid's mean in each cell: 1 at poles, seams, coasts."""
        nodes = join([run.share for run in self.by_level[0][0]], 0)
        return (self.matrix @ nodes).clip(0, 1).reshape(stack.anomalies.shape[2:])

    def _shifts(self, anomalies: Array, stack: Stack, plane: int) -> tuple[Array, Array]:
        steps = self.interpolation.steps
        cells = np.arange(len(anomalies))
        if not any(steps):
            return cells[:, None].copy(), np.ones((len(cells), 1), self.dtype)
        variance = np.einsum("pk,pk->p", anomalies, anomalies)
        dry = None if stack.dry is None else stack.dry[plane]
        sources, factors = find_shifts(variance, stack.lines, steps, cells, dry)
        return sources, factors * self.interpolation.factors.astype(self.dtype)

    def _heights(self, stack: Stack) -> Array:
        """The fractional index of each plane among the levels of the nodes."""
        return np.interp(stack.levels, self.levels, np.arange(len(self.levels)))
