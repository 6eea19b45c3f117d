"""Place the observations and the LETKF's nodes in one Cartesian space, for localization."""

from dataclasses import dataclass

import numpy as np

from xr_wenkf.execution.slabs import Slabs
from xr_wenkf.grids.distances import GridPoints, Metric
from xr_wenkf.grids.layout import Grid
from xr_wenkf.numerics.arrays import ANY_LEVEL, Array
from xr_wenkf.numerics.geometry.mesh import mesh_of
from xr_wenkf.observations.innovations import Innovations


@dataclass(frozen=True)
class Locator:
    """Gives the LETKF the Cartesian position and the level of each observation and node."""

    grid: Grid
    metric: Metric
    grids: list[GridPoints]  # the analysis grid, and then any others that are updated
    sources: list[GridPoints]  # of each observed field
    source_levels: list[tuple[int, Array]]  # its vertical axis, and the levels along that
    slabs: Slabs

    @property
    def top(self) -> int:
        """The level furthest from the surface."""
        return self.slabs.edges[-1]

    def sites(self, rows: Innovations) -> tuple[Array, Array]:
        """The position and level of each observation. One without a position is at infinity."""
        source = self.sources[rows.source]
        axis, levels = self.source_levels[rows.source]
        mesh = mesh_of(source.lines)
        positions = rows.positions[-len(source.lines) :]
        points = mesh.at(rows.corners) if mesh and rows.corners else source.at(positions)
        levels = np.interp(rows.positions[axis], np.arange(len(levels)), levels)
        if not rows.origin.has_place:
            points = np.full_like(points, np.inf)
        if not rows.origin.has_level:
            levels = np.full_like(levels, ANY_LEVEL)
        return points, levels
