"""Terrain height and distances round land, on which the static covariance depends.

Path lengths by water need not give a valid covariance. So each wet cell gets more coordinates
instead: its detours to a few landmark cells, a detour being the excess of the path by water over
the straight line. Two cells across a peninsula differ in those, two in open water hardly do, and
the distance stays Euclidean.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy  # its parts load at their first use
from scipy import sparse

from xr_wenkf.calibration.space import GROUND, Places, Space
from xr_wenkf.grids.coast import Coast
from xr_wenkf.grids.distances import GridPoints
from xr_wenkf.grids.planes import is_missing
from xr_wenkf.numerics.arrays import Array, Points

_LANDMARKS = 12
_ZIGZAG = 1.15  # a path from cell to cell is up to this much longer than the line, without land
_BETWEEN_SEAS = 1e7  # grid steps


class Ground(NamedTuple):
    """The height of the model's ground in metres, on the grid of one of its fields."""

    grid: GridPoints
    heights: Array


class _CellLookup(NamedTuple):
    """Values at grid cells. Any other point takes those of the nearest cell."""

    tree: "scipy.spatial.KDTree"
    values: Array

    def at(self, points: Points) -> Array:
        return self.values[self.tree.query(points)[1]]


class Landscape:
    """The ground's height and the detours round land. They are tabulated at their first use."""

    def __init__(self, space: Space | None, ground: Ground | None, coast: Coast | None) -> None:
        self._space, self._ground, self._coast = space, ground, coast

    @property
    def space(self) -> Space:
        """The geometry of the grid, which exists whenever a static part does."""
        assert self._space is not None
        return self._space

    @cached_property
    def _tables(self) -> tuple[_CellLookup | None, _CellLookup | None]:
        ground, coast = self._ground, self._coast
        self._ground = self._coast = None  # the tasks of the update need only the tables
        heights = _tabulate_ground(self.space, ground) if ground else None
        return heights, _find_detours(self.space, coast) if coast else None

    def situate(self, places: Places) -> Places:
        """Add the ground as a covariate, and the detours as further components of the points."""
        heights, detours = self._tables
        points, covariates = places.points, dict(places.covariates)
        if heights:
            covariates[GROUND] = heights.at(points)
        if detours:
            points = np.hstack([points, detours.at(points)])
        return Places(points, covariates)


def _tabulate_ground(space: Space, ground: Ground) -> _CellLookup | None:
    heights = ground.heights.ravel().astype(float)
    points = ground.grid.points()
    points = space.horizontal(points.reshape(-1, points.shape[-1])[: len(heights)])
    is_valid = ~is_missing(heights) & np.isfinite(points).all(1)
    if not is_valid.any() or not np.ptp(heights[is_valid]):
        return None
    return _CellLookup(
        scipy.spatial.KDTree(points[is_valid], balanced_tree=False), heights[is_valid]
    )


def _find_detours(space: Space, coast: Coast) -> _CellLookup | None:
    """Each wet cell's detours, and a last component that sets unconnected seas far apart."""
    from scipy.sparse import csgraph

    points = space.horizontal(coast.points)
    links = coast.links.tocoo()
    lengths = np.linalg.norm(points[links.row] - points[links.col], axis=1) + 1e-9
    ends = links.row.astype(np.int32), links.col.astype(np.int32)
    graph = sparse.csr_array((lengths, ends), links.shape)
    seas = csgraph.connected_components(graph, directed=False)[1]
    sizes = np.bincount(seas)
    columns = []
    # Each landmark is the cell furthest by water from the earlier ones, in a sea of some size.
    remoteness = np.where(sizes[seas] * _LANDMARKS >= sizes.max(), np.inf, 0)
    for _ in range(_LANDMARKS):
        landmark = int(remoteness.argmax())
        by_water = csgraph.dijkstra(graph, indices=landmark)
        straight = np.linalg.norm(points - points[landmark], axis=1)
        if space.metric.spherical:
            straight = space.metric.arc(straight, space.steps[-3:])
        detour = np.where(np.isfinite(by_water), by_water - _ZIGZAG * straight - 1, 0).clip(0)
        columns.append(detour * np.sqrt(2 / _LANDMARKS))
        remoteness = np.minimum(remoteness, by_water)
    columns = [column for column in (*columns, seas * _BETWEEN_SEAS) if column.any()]
    if not columns:
        return None
    return _CellLookup(scipy.spatial.KDTree(points, balanced_tree=False), np.transpose(columns))
