"""Thin the grid points to the nodes at which the LETKF is solved, and interpolate back."""

import math
from dataclasses import dataclass, replace

import numpy as np

from xr_wenkf.grids.coast import Coast, WaterPaths
from xr_wenkf.grids.distances import Metric, select_finite
from xr_wenkf.letkf.method import Local
from xr_wenkf.numerics.arrays import Array, Points
from xr_wenkf.numerics.geometry.bisection import Cut, find_regions
from xr_wenkf.numerics.geometry.neighbours import find_nearest, thin_points
from xr_wenkf.numerics.geometry.nodes import fit_stencil
from xr_wenkf.numerics.geometry.stencil import Stencil
from xr_wenkf.observations.locator import Locator

_SPACING, _FEW_POINTS = 0.125, 5000
_NODE_REACH = 2.5  # spacings, within which a node is looked for by water
_VERTICAL_SPACING = 1.5  # times the horizontal one: errors along one axis cost less than along two


@dataclass(frozen=True)
class Nodes:
    """The places where the LETKF is solved: each of `points` on each of `levels`."""

    points: Points  # in units of `lengths`
    lengths: Array  # the radius, along each component
    levels: Array
    spacing: float
    waters: WaterPaths | None
    edges: tuple[int, ...] = ()  # where the points of each region begin, and where the last end

    def by_region(self, cut: Cut, count: int) -> "Nodes":
        """The same nodes, in the order of the `count` regions of a `cut`."""
        regions = find_regions(cut, self.points * self.lengths)
        order = np.argsort(regions, kind="stable")
        edges = np.searchsorted(regions[order], range(count + 1)).tolist()
        return replace(self, points=self.points[order], edges=tuple(edges))

    def of_region(self, region: int) -> slice:
        """The points that lie in one region."""
        return slice(*self.edges[region : region + 2])

    def stencil(self, points: Points, metric: Metric) -> Stencil:
        """Weights that interpolate from the nodes to `points`, without crossing land."""
        count = min(2**metric.rank, len(self.points))
        periods = metric.periods / self.lengths
        candidates = count
        if self.waters and self.spacing and count < len(self.points):
            candidates = 2 * count
        distance, near = find_nearest(self.points, points, periods, candidates + 1)
        if self.waters and candidates > count:
            ends = np.repeat(self.waters.cells(points), candidates + 1)
            reach = _NODE_REACH * self.spacing
            by_water = self.waters.distances(
                self.points, near.ravel(), ends, distance.ravel(), reach
            )
            by_water = by_water.reshape(near.shape)
            by_water = np.where(np.isfinite(by_water).any(1, keepdims=True), by_water, distance)
            order = np.argsort(by_water, axis=1, kind="stable")[:, : count + 1]
            distance, near = (np.take_along_axis(array, order, 1) for array in (by_water, near))
        return fit_stencil(self.points, points, periods, distance, near)


def measure_radii(locator: Locator, method: Local) -> Array:
    """The localization radius along each Cartesian component."""
    assert method.radius is not None
    return locator.metric.lengths(locator.grid.per_axis("radius", method.radius))


def thin_to_nodes(
    locator: Locator, method: Local, vertical_radius: float | None, coast: Coast | None
) -> Nodes:
    """Thin the grid points of the updated fields to nodes, `method.spacing` radii apart."""
    lengths = measure_radii(locator, method)
    spacing = method.spacing
    if spacing is None:
        few = math.prod(n for n, _ in locator.grid.lines) * (locator.top + 1) <= _FEW_POINTS
        spacing = 0 if few else _SPACING
    waters = WaterPaths.of(coast, locator.metric, lengths)
    if waters and spacing:
        nodes = waters.nodes(spacing)
    else:
        points = np.vstack([grid.points().reshape(-1, len(lengths)) for grid in locator.grids])
        points = locator.metric.scale(points[select_finite(points)], lengths)
        nodes = thin_points(points, locator.metric.periods / lengths, max(spacing, 1e-7))
    if not vertical_radius:
        return Nodes(nodes, lengths, np.zeros(1), spacing, waters)
    levels = locator.slabs.levels(max(_VERTICAL_SPACING * spacing * vertical_radius, 1))
    return Nodes(nodes, lengths, levels, spacing, waters)
