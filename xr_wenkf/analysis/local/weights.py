"""From the weights at the nodes to the increments on a grid."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from xr_wenkf.analysis.local.domain import Domain, Nodes
from xr_wenkf.analysis.local.solve import Solved, System
from xr_wenkf.covariance.prior import Stack
from xr_wenkf.grids.space import Embedding
from xr_wenkf.kernels.arrays import Array, joined
from xr_wenkf.kernels.etkf import add_increments
from xr_wenkf.kernels.lapack import single_threaded
from xr_wenkf.kernels.shifts import Steps, shifted
from xr_wenkf.kernels.threads import in_runs


@dataclass(frozen=True)
class Spreading:
    """How one grid draws on the nodes."""

    matrix: sparse.csc_array  # (point, node)
    levels: Array  # of the nodes
    steps: Steps
    factors: Array


def spreading(
    system: System | None, domain: Domain, grid: tuple[Embedding, list[Array], tuple[int, ...]]
) -> Spreading | None:
    """For the `grid`: its embedding, its window along each axis, and the shape of its planes."""
    if system is None:
        return None
    embedding, windows, shape = grid
    nodes: Nodes = system.nodes
    points = embedding.points(windows)
    # A field that lacks an axis has copies along it, and takes their mean.
    rows = np.broadcast_to(np.arange(np.prod(shape)).reshape(shape), points.shape[:-1]).ravel()
    points = points.reshape(len(rows), -1)
    known = np.isfinite(points).all(1)
    stencil = nodes.stencil(domain.space.scaled(points[known], nodes.lengths), domain.space)
    where = np.repeat(rows[known], stencil.columns.shape[1]), stencil.columns.ravel()
    shares = stencil.weights.ravel() * np.prod(shape) / len(rows)
    matrix = sparse.csc_array((shares, where), (np.prod(shape), len(nodes.points)))
    matrix.eliminate_zeros()
    return Spreading(matrix, nodes.levels, system.method._steps(domain.frame), system.factors)


@dataclass(frozen=True)
class LocalWeights:
    """The weights of all nodes, on their way to one grid."""

    spreading: Spreading
    parts: list[Solved]
    sources = 1

    @classmethod
    def of(cls, spreading: Spreading | None, parts: list[Solved]) -> "LocalWeights | None":
        """None where the problem is left as it is."""
        return None if spreading is None else cls(spreading, parts)

    @property
    def dtype(self) -> np.dtype:
        return self.parts[0].weights.dtype

    def increments(self, stack: Stack) -> Array:
        members, count = stack.anomalies.shape[:2]
        matrix, out = self.spreading.matrix, np.empty(stack.anomalies.shape, self.dtype)
        starts, points = matrix.indptr.astype(np.intp), matrix.indices.astype(np.intp)
        shares, heights = matrix.data.astype(self.dtype), self._heights(stack)
        edges = np.cumsum([0, *(len(part.weights) for part in self.parts)])

        def work(run: slice) -> None:
            for plane in range(count)[run]:
                anomalies = stack.anomalies[:, plane].reshape(members, -1).T
                anomalies = np.ascontiguousarray(anomalies, self.dtype)
                variance, cells = (
                    np.einsum("pk,pk->p", anomalies, anomalies),
                    np.arange(len(anomalies)),
                )
                dry = None if stack.dry is None else stack.dry[plane]
                sources, factors = shifted(variance, stack.lines, self.spreading.steps, cells, dry)
                factors *= self.spreading.factors.astype(self.dtype)
                total, height = np.zeros_like(anomalies), divmod(heights[plane], 1)
                for part, (first, last) in zip(self.parts, itertools.pairwise(edges), strict=True):
                    served = starts[first : last + 1], points, shares
                    weights = part.weights, int(height[0]), height[1]
                    add_increments(anomalies, sources, factors, *weights, *served, total)
                out[:, plane] = total.T.reshape(out[:, plane].shape)

        with single_threaded():
            in_runs(work, count, 4)
        return out

    def coverage(self, stack: Stack) -> Array:
        nodes = joined([part.coverage for part in self.parts], 0)
        between = (1 - np.abs(np.arange(nodes.shape[1])[:, None] - self._heights(stack))).clip(0)
        planes = (self.spreading.matrix @ (nodes @ between)).T.clip(0, 1)
        return planes.reshape(stack.anomalies.shape[1:]).astype(self.dtype)

    def share(self, stack: Stack) -> Array:
        """How far the mean of each cell must come from these, and not from a covariance."""
        nodes = joined([part.share for part in self.parts], 0)
        return (self.spreading.matrix @ nodes).clip(0, 1).reshape(stack.anomalies.shape[2:])

    def _heights(self, stack: Stack) -> Array:
        """Where each plane lies among the levels of the nodes."""
        levels = self.spreading.levels
        return np.interp(stack.levels, levels, np.arange(len(levels)))
