"""Measure localization distances through the water, so that no increment crosses land."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from xr_wenkf.grids.distances import GridPoints, Metric, link_wet_cells
from xr_wenkf.numerics.arrays import Array, Indices, Mask, Points
from xr_wenkf.numerics.geometry.mesh import mesh_of
from xr_wenkf.numerics.geometry.neighbours import build_tree, separation
from xr_wenkf.numerics.geometry.paths import path_lengths, thin_by_paths

# The distance by water is path length / _STRETCH - _SLACK * reach, or the straight one if that is
# longer. So neither a path's zigzag from cell to cell nor a small island lengthens a distance.
_STRETCH, _SLACK = 1.25, 0.05


@dataclass(frozen=True)
class Coast:
    """The wet cells of a grid with land: their positions, their links, and which touch land."""

    points: Points
    links: sparse.csr_array
    shore: Mask

    @classmethod
    def of(cls, wet: Mask | None, grid: GridPoints) -> "Coast | None":
        """Build the Coast from a mask of wet cells, or None if no land is in the way."""
        mesh = mesh_of(grid.lines)
        if wet is None or not wet.any() or (wet.all() and (not mesh or mesh.is_closed)):
            return None
        if mesh:
            links = mesh.links
            shore = mesh.is_outermost | (links @ (~wet).astype(int) > 0)
        else:
            links, shore = link_wet_cells(wet, grid.lines, grid.seams)
        points = grid.points().reshape(wet.size, -1)
        kept = np.flatnonzero(wet.ravel() & np.isfinite(points).all(1))
        if not shore[kept].any():
            return None
        return cls(points=points[kept], links=links[kept][:, kept], shore=shore[kept])


class WaterPaths:
    """Shortest paths through the wet cells of a Coast, in units of the localization radius."""

    def __init__(self, coast: Coast, metric: Metric, lengths: Array) -> None:
        self._points = metric.scale(coast.points, lengths)
        periods = metric.periods / lengths
        self._cells = build_tree(self._points, periods)
        self._shore = build_tree(self._points[coast.shore], periods)
        starts, links = coast.links.indptr.astype(np.intp), coast.links.indices.astype(np.int32)
        origins = np.repeat(np.arange(len(self._points), dtype=np.int32), np.diff(starts))
        steps = np.empty(len(links), np.float32)
        for part in np.array_split(np.arange(len(links)), len(links) // 2**20 + 1):
            here, there = self._points[origins[part]], self._points[links[part]]
            steps[part] = separation(here, there, periods)
        self._starts, self._links, self._steps = starts, links, steps  # the graph, in CSR form
        self._step = float(np.median(steps[:: len(steps) // 1000 + 1])) if len(steps) else 0.0

    @classmethod
    def of(cls, coast: Coast | None, metric: Metric, lengths: Array) -> "WaterPaths | None":
        """Build the WaterPaths for the radii `lengths`, or None if there is no coast."""
        return None if coast is None else cls(coast, metric, lengths)

    def nodes(self, spacing: float) -> Points:
        """Choose LETKF nodes `spacing` apart by water, so that each sea has nodes of its own."""
        return self._points[thin_by_paths(self._starts, self._links, self._steps, 1.05 * spacing)]

    def cells(self, points: Points) -> Indices:
        """The nearest wet cell to each point."""
        return self._cells.query(points)[1]

    def inshore(self, points: Points, reach: float = 1) -> Mask:
        """Whether land lies within `reach` of each point."""
        return np.isfinite(self._shore.query(points, distance_upper_bound=reach)[0])

    def distances(
        self, points: Points, origins: Indices, ends: Indices, straight: Array, reach: float
    ) -> Array:
        """Path lengths by water from `points[origins]` to cells `ends`; inf far past `reach`."""
        pairs = np.flatnonzero(self.inshore(points, reach)[origins])
        pairs = pairs[np.argsort(origins[pairs], kind="stable")]
        origin_cells = self.cells(points)[origins[pairs]]
        slack = _SLACK * reach
        limit = _STRETCH * (reach + slack)
        paths = path_lengths(
            self._starts, self._links, self._steps, origin_cells, ends[pairs], limit + self._step
        )
        # Paths join cell centres, up to a step away from the points themselves.
        by_water = straight.copy()
        by_water[pairs] = np.maximum(straight[pairs], (paths - self._step) / _STRETCH - slack)
        return by_water
