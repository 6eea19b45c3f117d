"""The covariance that the LETKF implies: that of the shifted members, times the taper."""

from dataclasses import dataclass

import numpy as np

from xr_wenkf.grids.coast import Coast, WaterPaths
from xr_wenkf.grids.distances import GridPoints, Metric, grid_points
from xr_wenkf.grids.fields import Field
from xr_wenkf.grids.layout import Grid
from xr_wenkf.grids.levels import levels_from_surface
from xr_wenkf.grids.planes import Planes
from xr_wenkf.letkf.edges import share_by_land, share_by_seams
from xr_wenkf.letkf.method import Local
from xr_wenkf.letkf.sites import SiteSearch
from xr_wenkf.numerics.arrays import Array, Lines
from xr_wenkf.numerics.geometry.taper import gaspari_cohn
from xr_wenkf.numerics.statistics.shifts import find_shifts, shift_factors


@dataclass(frozen=True)
class LocalPair:
    """The grids and levels of a source and a target variable. Tuples hold the source first."""

    grid: Grid
    metric: Metric
    grids: tuple[GridPoints, ...]
    lines: tuple[Lines, ...]
    levels: tuple[Array, ...]
    coast: Coast | None = None

    @classmethod
    def of(cls, source: Field, target: Field) -> "LocalPair":
        """Describe two fields, which must have been given the same roles of axes."""
        fields = source, target
        return cls(
            grid=Grid(source.grid.axes),
            metric=Metric.of(source.grid),
            grids=tuple(grid_points(field, source) for field in fields),
            lines=tuple(field.lines for field in fields),
            levels=tuple(levels_from_surface(field).ravel() for field in fields),
        )

    def times(
        self, method: Local, source: Planes, levels: Array | None, fields: Array, target: Planes
    ) -> tuple[Array, Array, Array, Array]:
        """B z, z'B z, the target's variances, and the LETKF's least share in a hybrid.

        `levels` are those of the `source` planes, or None if the source is a whole variable.
        """
        weights = fields.reshape(len(fields), -1)
        cells = np.flatnonzero(weights.any(0))
        plane, point = np.divmod(cells, source.mean[0].size)
        left = self._expand(method, source, self.lines[0], cells)
        right = self._expand(method, target, self.lines[1], np.arange(target.mean.size))
        taper, share = (array[:, None] for array in self._taper(method, point))
        if method.vertical_radius:
            apart = (self.levels[0] if levels is None else levels)[plane, None] - self.levels[1]
            taper = taper * gaspari_cohn(apart / method.vertical_radius)[..., None]
        products = (left @ right.T).reshape(len(cells), len(target.mean), -1) * taper
        rows = weights[:, cells] @ products.reshape(len(cells), -1)
        source_variance = np.sum((weights[:, cells] @ left) ** 2, 1)
        variance = np.sum(right**2, 1)
        sizes = np.abs(weights[:, cells])
        share = sizes @ share[:, 0] / np.maximum(sizes.sum(1, keepdims=True), 1e-300)
        shape = target.mean.shape
        share = share.reshape(-1, 1, *shape[1:])
        return rows.reshape(-1, *shape), source_variance, variance.reshape(shape), share

    def _expand(self, method: Local, planes: Planes, lines: Lines, cells: Array) -> Array:
        """The weighted anomalies of the members and their shifted copies, as (cell, copy)."""
        steps = method._steps(self.grid)
        sources, factors = find_shifts(planes.variance, lines, steps, cells, planes.dry)
        factors = factors * shift_factors(factors.shape[1], method._weight)
        values = planes.anomalies.reshape(len(planes.anomalies), -1).T[sources]
        return (values * factors[..., None]).reshape(len(cells), -1)

    def _taper(self, method: Local, points: Array) -> list[Array]:
        """The taper from `points` of the source to the target, and the LETKF's least share."""
        assert method.radius is not None
        metric = self.metric
        radii = self.grid.per_axis("radius", method.radius)
        lengths = metric.lengths(radii)
        here, there = (np.nan_to_num(grid.points()) for grid in self.grids)
        ends = here.reshape(-1, len(lengths))[points], there.reshape(-1, len(lengths))
        waters = WaterPaths.of(self.coast, metric, lengths)
        search = SiteSearch(ends[1], metric, lengths, waters)
        scaled = [metric.scale(end, lengths) for end in ends]
        taper, straight = (search.matrix(tapers).toarray() for tapers in search.tapers(scaled[0]))
        seams = (share_by_seams(end, self.grids[0], metric, lengths) for end in scaled)
        share = np.maximum.outer(*seams)
        if waters:
            inshore = waters.inshore(scaled[1])
            share = np.maximum(share, share_by_land(taper, straight, inshore))
        lacking = tuple(axis for axis, line in enumerate(self.lines[1], 1) if line.size == 1)
        shaped = (array.reshape(len(points), *there.shape[:-1]) for array in (taper, share))
        return [array.mean(lacking).reshape(len(points), -1) for array in shaped]
