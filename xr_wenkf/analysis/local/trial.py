"""Cross-validation of a local analysis, in closed form.

Each member in turn stands for the truth, and is seen through the real network with its real errors.
The score is how well the others recover it, at a sample of points, in all variables.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from operator import attrgetter

import numpy as np

from xr_wenkf.analysis.local.domain import Domain
from xr_wenkf.analysis.local.sample import Sample
from xr_wenkf.analysis.local.sites import Sites
from xr_wenkf.analysis.windows import Window
from xr_wenkf.covariance.local import Local
from xr_wenkf.grids.planes import Planes
from xr_wenkf.kernels.arrays import Array, joined
from xr_wenkf.kernels.etkf import node_products
from xr_wenkf.kernels.holdout import holdout_errors
from xr_wenkf.kernels.mesh import Mesh, mesh_of
from xr_wenkf.kernels.neighbours import nearest, tree_of
from xr_wenkf.kernels.noise import centred_normal, mixed
from xr_wenkf.kernels.shifts import shares, shifted
from xr_wenkf.kernels.threads import in_runs
from xr_wenkf.observations.departures import Departures, used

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
        departures: list[Departures],
        sites: Sites,
        sample: Sample,
        domain: Domain,
        method: Local,
        chosen: Callable[[Array], Array],
    ) -> None:
        """`chosen` picks the members to try from anomalies (member, ...)."""
        steps = method._steps(domain.frame)
        cells = math.prod(line.size for line in domain.frame.lines) * (domain.top + 1)
        sets, self._members = used(departures), len(chosen(np.zeros(departures[0].members)))
        size = max(len(rows.anomalies) for rows in departures) // sets[0].members * self._members

        def columns(rows: Departures) -> list[Array]:
            rows = replace(rows, members=self._members, anomalies=chosen(rows.anomalies))
            softer = 1 / np.maximum(rows.spread() / rows.scale / _MOST_SIGNAL, 1)
            predicted = rows.predicted(shifted=True) * softer.astype("f4")
            draws = math.sqrt(_DRAWS / (_DRAWS - 1)) * centred_normal(0, rows.identity, _DRAWS)
            return [rows.correlation().whiten(predicted), draws]

        self._table = sites.table(
            departures, columns, size + _DRAWS, np.dtype("f4"), method.spacing
        )
        self._sites = sites
        sample = [(w, replace(planes, anomalies=chosen(planes.anomalies))) for w, planes in sample]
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
        self._products: dict[object, list[Array]] = {}

    def error(self, lengths: Array, vertical_radius: float, weight: float) -> float:
        """The logarithm of the squared error over the forecast's, averaged over the variables."""
        if not len(self._where):
            return 0.0
        key, count = (*lengths, vertical_radius), len(self._where)
        factors = shares(self._targets.shape[1] // self._members, weight)
        errors, products = np.empty(self._targets.shape[::2]), self._products.pop(key, None)
        if is_new := products is None:
            products = [np.zeros(0)] * count
            search = self._sites.search(lengths)
            points = self._sites.space.scaled(self._where, lengths)

        def work(run: slice) -> None:
            if is_new:
                where = search.tapers(points[run])[0], self._levels[run], float(vertical_radius)
                products[run.start] = node_products(self._table, *where)
            errors[run] = holdout_errors(products[run.start], _DRAWS, self._targets[run], factors)

        in_runs(work, count, 128)
        self._products = dict([*self._products.items()][-2:]) | {key: products}
        return float(self._votes @ np.log(np.sum(self._shares * errors, 0) / self._prior + 1e-30))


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
    observed = np.zeros(sizes, bool)
    observed[tuple(joined(found, 0).astype(int).clip(0, sizes - 1).T)] = True
    sites = np.argwhere(observed)
    inside = np.ones(len(sites), bool)
    for axis, span in enumerate(window.tile.spans):
        inside &= span.is_whole or span.local(sites[:, axis], span.line.size)[2]
    sites = sites[inside] if inside.any() else sites
    picks = ((np.arange(count) + 0.5) * len(sites) / count).astype(int)
    chosen = sites[picks]
    places = np.nan_to_num(domain.grids[0].at(list(sites.T * 1.0)))
    apart, near = (
        a[:, -1:]
        for a in nearest(places, places[picks], np.zeros(places.shape[1]), min(5, len(sites)))
    )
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
