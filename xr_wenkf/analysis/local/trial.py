"""Cross-validation of a local analysis, in closed form.

Each member in turn stands for the truth, and is seen through the real network with its real errors.
The score is how well the others recover it, at a sample of points, in all variables.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from operator import attrgetter

import numpy as np

from xr_wenkf.analysis.local.domain import Domain
from xr_wenkf.analysis.local.sample import Sample
from xr_wenkf.analysis.local.sites import Sites
from xr_wenkf.analysis.windows import Window
from xr_wenkf.grids.planes import Planes
from xr_wenkf.kernels.arrays import Array, joined
from xr_wenkf.kernels.etkf import node_products
from xr_wenkf.kernels.holdout import holdout_errors
from xr_wenkf.kernels.mesh import Mesh, mesh_of
from xr_wenkf.kernels.nodes import tree_of
from xr_wenkf.kernels.noise import centred_normal, mixed
from xr_wenkf.kernels.shifts import shares, shifted
from xr_wenkf.kernels.threads import in_runs
from xr_wenkf.observations.departures import Departures

_TRIALS = 1600  # points times members
_DRAWS = 6
_MOST_SIGNAL = 30.0  # spread over error: more exact observations call for no other radius


@dataclass(frozen=True)
class _Points:
    indices: list[Array]  # along each axis of the analysis grid
    levels: Array
    areas: Array  # that each stands for


class Trial:
    """The error of the held-out members at a sample of points, for any radii and weight."""

    def __init__(
        self,
        sets: list[Departures],
        sites: Sites,
        sample: Sample,
        domain: Domain,
        steps: tuple[int, ...],
    ) -> None:
        cells = math.prod(line.size for line in domain.frame.lines) * (domain.top + 1)
        size, self._members = len(sets[0].anomalies), sets[0].members
        columns = []
        for rows in sets:
            softer = 1 / np.maximum(rows.spread() / rows.scale / _MOST_SIGNAL, 1)
            predicted = rows.predicted(size) * softer.astype("f4")
            columns.append([rows.correlation().whiten(predicted), np.zeros((_DRAWS, len(rows)))])
        self._table, self._sites = sites.table(columns, np.dtype("f4")), sites
        draws = centred_normal(0, np.arange(len(self._table), dtype=np.uint64), _DRAWS)
        self._table[:, size:] = math.sqrt(_DRAWS / (_DRAWS - 1)) * draws.T
        points = _points(
            sets,
            sample,
            domain,
            math.ceil(min(_TRIALS / self._members * (1 if any(steps) else 3), cells)),
        )
        targets = np.stack([_targets(points, *pair, steps, domain.top) for pair in sample], -1)
        where = domain.grids[0].at([index * 1.0 for index in points.indices])
        kept = targets.any((1, 2)) & np.isfinite(where).all(1)
        self._where, self._levels, self._targets = where[kept], points.levels[kept], targets[kept]
        self._votes = np.sqrt(np.count_nonzero(self._targets.any(1), axis=0))
        # A few points of great spread would otherwise decide alone.
        variance = np.sum(self._targets**2, axis=1)
        typical = variance.sum(0) / np.maximum(self._votes**2, 1)
        self._shares = points.areas[kept, None] / np.sqrt(variance + typical + 1e-30)
        own = np.sum(self._targets[:, : self._members] ** 2, axis=1)
        self._prior = np.sum(self._shares * own, 0) + 1e-30
        self._votes = self._votes / max(self._votes.sum(), 1)
        self._products = lru_cache(3)(self._gathered)

    def error(self, lengths: Array, vertical_radius: float, weight: float) -> float:
        """The logarithm of the squared error over the forecast's, averaged over the variables."""
        if not len(self._where):
            return 0.0
        products = self._products(tuple(lengths), vertical_radius)
        factors = shares(self._targets.shape[1] // self._members, weight)
        errors = np.empty(self._targets.shape[::2])

        def work(run: slice) -> None:
            errors[run] = holdout_errors(products[run], self._targets[run], factors)

        in_runs(work, len(products), 64)
        return float(self._votes @ np.log(np.sum(self._shares * errors, 0) / self._prior + 1e-30))

    def _gathered(self, radii: tuple[float, ...], vertical_radius: float) -> Array:
        sites, lengths = self._sites, np.array(radii)
        search, points = sites.search(lengths), sites.space.scaled(self._where, lengths)
        products = np.zeros((len(points), *[self._table.shape[1]] * 2))
        observed = self._table, sites.levels, sites.starts

        def work(run: slice) -> None:
            vertical = self._levels[run], vertical_radius
            node_products(*observed, *search.taper(points[run]), *vertical, products[run])

        in_runs(work, len(points), 64)
        # The anomalies sum to zero only to single precision, and the errors are sensitive to that.
        size, count = products.shape[1] - _DRAWS, len(products)
        for side in (products, products.mT):
            means = side[:, :size].reshape(count, -1, self._members, side.shape[2]).mean(2)
            for shift, start in enumerate(range(0, size, self._members)):
                side[:, start : start + self._members] -= means[:, shift, None]
        return products


def _points(sets: list[Departures], sample: Sample, domain: Domain, count: int) -> _Points:
    """Points scattered about the sites, as far as their neighbours, on each level in turn."""
    lines, window = domain.frame.lines, sample[0][0]
    levels = np.resize(max((window.levels for window, _ in sample), key=len), count).clip(0)
    if mesh := mesh_of(lines):
        return _mesh_points(
            mesh, [domain.sites(rows)[0] for rows in sets if rows.has_place], levels
        )
    sizes = np.array([line.size for line in lines])
    found = []
    for rows in filter(attrgetter("has_place"), sets):
        own = np.array([line.size for line in domain.sources[rows.source].lines])
        found.append(np.stack(rows.positions[-len(lines) :], -1) * sizes / own)
    cells = np.unique(np.ravel_multi_index(joined(found, 0).astype(int).T, sizes, mode="clip"))
    sites = np.stack(np.unravel_index(cells, sizes), -1)
    inside = np.ones(len(sites), bool)
    for axis, span in enumerate(window.tile.spans):
        inside &= span.is_whole or span.local(sites[:, axis], span.line.size)[2]
    sites = sites[inside] if inside.any() else sites
    picks = ((np.arange(count) + 0.5) * len(sites) / count).astype(int)
    chosen = sites[picks]
    places = np.nan_to_num(domain.grids[0].at(list(sites.T * 1.0)))
    apart, near = tree_of(places, np.zeros(1)).query(places[picks], [min(5, len(sites))])
    steps = np.abs(sites[near[:, 0]] - chosen)
    reach = np.where([line.periodic for line in lines], np.minimum(steps, sizes - steps), steps)
    reach, area = reach.max(1, keepdims=True), apart[:, 0] ** min(len(lines), 2)
    bits = mixed(np.arange(chosen.size, dtype=np.uint64), 0).reshape(chosen.shape)
    moved = np.round(chosen + 0.5 + reach * (bits / 2.0**63 - 1)).astype(int)
    indices = [
        index % size if periodic else np.abs(size - 1 - np.abs(size - 1 - np.abs(index))) % size
        for index, (size, periodic) in zip(moved.T, lines, strict=True)
    ]
    return _Points(indices, levels, _shares(area))


def _mesh_points(mesh: Mesh, places: list[Array], levels: Array) -> _Points:
    count, sites = len(levels), np.unique(mesh.nearest(joined(places, 0))[1])
    chosen, tree = (
        sites[((np.arange(count) + 0.5) * len(sites) / count).astype(int)],
        tree_of(mesh.points[sites], np.zeros(1)),
    )
    apart = tree.query(mesh.points[chosen], [min(5, len(sites))])[0][:, 0]
    far, turn = mixed(np.arange(2 * count, dtype=np.uint64), 0).reshape(2, -1) / 2.0**64
    return _Points(
        [mesh.moved(chosen, apart * far**0.5, 2 * np.pi * turn)[1]], levels, _shares(apart**2)
    )


def _shares(areas: Array) -> Array:
    return np.minimum(areas / (np.median(areas) or 1), 3) + 0.01


def _targets(
    points: _Points, window: Window, planes: Planes, steps: tuple[int, ...], top: int
) -> Array:
    """The anomalies (point, M) of one variable, or zeros at points on a level that it lacks."""
    apart = np.abs(points.levels[:, None] - window.levels)
    near, local = apart.min(1) <= max(top / 10, 0.5), [apart.argmin(1)]
    for index, span, line in zip(points.indices, window.tile.spans, window.grid, strict=True):
        if not span.is_whole:
            index, inside, _ = span.local(index, line.size)
            near = near & inside
        local.append(index)
    cells = np.ravel_multi_index(local, planes.mean.shape, mode="clip")
    sources, factors = shifted(planes.variance, window.lines, steps, cells, planes.dry)
    values = planes.anomalies.reshape(len(planes.anomalies), -1)[:, sources] * factors
    return values.transpose(1, 2, 0).reshape(len(cells), -1) * near[:, None]
