"""Sort the usable observations by horizontal position, and find those near a node."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from xr_wenkf.grids.coast import WaterPaths
from xr_wenkf.grids.distances import Metric
from xr_wenkf.letkf.kernels.increments import by_point
from xr_wenkf.letkf.kernels.tables import Table, Tapers
from xr_wenkf.numerics.arrays import Array, Indices, PerObservation, Points, join
from xr_wenkf.numerics.dense import padded_size
from xr_wenkf.numerics.geometry.neighbours import Boxes
from xr_wenkf.numerics.geometry.taper import LEAST_SPHERE, gaspari_cohn, taper_chords
from xr_wenkf.numerics.threads import CACHED_VALUES, run_slices
from xr_wenkf.observations.innovations import Innovations
from xr_wenkf.observations.locator import Locator
from xr_wenkf.observations.status import Status

_FEWEST_AT_ONCE = 2048  # rows
WIDE_SPACING = 0.25


@dataclass(frozen=True)
class Sites:
    """The distinct horizontal positions. Observations in one profile share a site and its taper."""

    metric: Metric
    points: Points
    starts: Indices  # where each site's rows begin in the sorted table, and where the last ends
    places: Indices  # the table row of each usable observation, set after set
    levels: PerObservation

    @classmethod
    def of(cls, sets: list[Innovations], locator: Locator) -> "Sites":
        """Group the usable observations by site, in an order that is independent of the input's."""
        sets = [replace(rows, anomalies=np.zeros(0))[_usable(rows)] for rows in sets]
        points, levels = (join(parts, 0) for parts in zip(*map(locator.sites, sets), strict=True))
        order = _sort_by([*points.T, levels, join([rows.identity for rows in sets], 0)])
        points = points.take(order, 0)
        places = np.empty_like(order)
        places[order] = np.arange(len(order))
        new = np.any([along[1:] != along[:-1] for along in points.T], axis=0)
        starts = np.flatnonzero(np.append(len(order) > 0, new))
        edges = np.append(starts, len(order))
        return cls(locator.metric, points[starts], edges, places, levels[order])

    def table(
        self,
        sets: list[Innovations],
        columns: Callable[[Innovations], list[Array]],
        width: int,
        dtype: np.dtype,
        spacing: float | None,
    ) -> Table:
        """Tabulate `columns(observations)`, which are arrays (column, observation), by site.

        At a wide node `spacing` the table lets a node skip faintly tapered observations, because
        the interpolation between nodes errs by more than those weigh.
        """
        table = np.empty((len(self.places), padded_size(width)), dtype)
        blocks = []
        start = 0
        for rows in sets:
            usable = _usable(rows)
            if rows.matrix is None:
                step = max(2 * CACHED_VALUES // width, _FEWEST_AT_ONCE)
            else:  # correlated errors are whitened together
                step = len(rows) + 1
            for first in range(0, len(usable), step):
                numbers = usable[first : first + step]
                blocks.append((rows, numbers, self.places[start : start + len(numbers)]))
                start += len(numbers)

        def work(run: slice) -> None:
            for rows, numbers, places in blocks[run]:
                block = np.concatenate(columns(rows[numbers]), dtype=dtype)
                table[places] = by_point(block, dtype)

        run_slices(work, len(blocks), 8)
        most_rows_uncut = 2 * width if (spacing or 0) >= WIDE_SPACING else len(table)
        return Table(
            table, self.levels, self.starts, tapered=table.shape[1], most_rows_uncut=most_rows_uncut
        )

    def search(self, lengths: Array, waters: WaterPaths | None = None) -> "SiteSearch":
        """Index the sites for neighbour searches within the radii `lengths`."""
        return SiteSearch(self.points, self.metric, lengths, waters)


def _usable(rows: Innovations) -> Array:
    return np.flatnonzero(rows.status == Status.used)


def _sort_by(keys: list[Array]) -> Array:
    """A lexicographic argsort, which sorts by each later key only where the earlier ones tie."""
    order = np.arange(len(keys[0]))
    tied = np.ones(max(len(order) - 1, 0), bool)
    for key in keys:
        ranked = key[order]
        if (tied & (ranked[1:] < ranked[:-1])).any():
            rows = np.flatnonzero(np.append(tied, False) | np.append(False, tied))
            groups = np.cumsum(np.append(False, ~tied))[rows]
            order[rows] = order[rows[np.lexsort((ranked[rows], groups))]]
            ranked = key[order]
        tied &= ranked[1:] == ranked[:-1]
    return order


class SiteSearch:
    """Finds the sites within one radius of a node. A site at infinity is near every node."""

    def __init__(
        self, sites: Array, metric: Metric, lengths: Array, waters: WaterPaths | None
    ) -> None:
        self._metric, self._lengths, self._waters = metric, lengths, waters
        self._everywhere = bool(len(sites) and np.isposinf(sites[-1]).all())
        points = metric.scale(sites[: len(sites) - self._everywhere], lengths)
        self._boxes = Boxes.of(points, metric.periods / lengths, 1.0)
        self._cells = waters.cells(points) if waters else np.zeros(0, int)

    def tapers(self, nodes: Points) -> tuple[Tapers, Tapers]:
        """The Gaspari-Cohn taper from each node to its sites: by water, and ignoring land."""
        sphere = self._metric.sphere(self._lengths)
        if sphere == np.inf or sphere < LEAST_SPHERE:
            reach = 1.0
        else:
            reach = 2 * sphere * np.sin(0.5 / sphere)
        starts, sites, squares = self._boxes.within(nodes, reach)
        if self._waters is None and sphere >= LEAST_SPHERE:
            straight = self._taper(starts, sites, taper_chords(squares, sphere))
            return straight, straight
        distance = self._metric.arc(np.sqrt(squares, out=squares), self._lengths)
        straight = self._taper(starts, sites, gaspari_cohn(distance))
        if self._waters is None:
            return straight, straight
        origins = np.repeat(np.arange(len(nodes)), np.diff(starts))
        by_water = self._waters.distances(nodes, origins, self._cells[sites], distance, 1)
        return self._taper(starts, sites, gaspari_cohn(by_water)), straight

    def matrix(self, tapers: Tapers) -> sparse.csr_array:
        """The tapers as a sparse matrix (node, site)."""
        return tapers.as_matrix(len(self._boxes.order) + self._everywhere)

    def _taper(self, starts: Array, sites: Array, values: Array) -> Tapers:
        if not values.all():
            kept = np.flatnonzero(values)
            starts, sites, values = np.searchsorted(kept, starts), sites[kept], values[kept]
        if self._everywhere:
            sites = np.insert(sites, starts[1:], len(self._boxes.order))
            values = np.insert(values, starts[1:], 1)
            starts = starts + np.arange(len(starts))
        return Tapers(starts, sites, values)
