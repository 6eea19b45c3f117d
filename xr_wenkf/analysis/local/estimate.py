"""Choose the radii and the weight of a local analysis. docs/auto.md gives the reasons.

Each member in turn stands for the truth, and is seen through the real network with its real errors.
The choice is what recovers it best from the others, at a sample of points, in all variables.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from operator import attrgetter

import numpy as np

from xr_wenkf.analysis.archive import Mixture
from xr_wenkf.analysis.local.domain import Domain
from xr_wenkf.analysis.local.sample import Sample, Scales
from xr_wenkf.analysis.local.sites import Sites
from xr_wenkf.analysis.windows import Window
from xr_wenkf.covariance.local import Local
from xr_wenkf.grids.planes import Planes
from xr_wenkf.kernels.arrays import Array, joined
from xr_wenkf.kernels.etkf import node_products
from xr_wenkf.kernels.holdout import holdout_errors
from xr_wenkf.kernels.lapack import single_threaded
from xr_wenkf.kernels.nodes import tree_of
from xr_wenkf.kernels.noise import centred_normal, mixed
from xr_wenkf.kernels.shifts import shares, shifted
from xr_wenkf.kernels.threads import in_runs
from xr_wenkf.observations.departures import Departures, used

_TRIALS = 1600  # points times members
_DRAWS = 6
_FEWEST_SITES = 8
_MEMBERS = range(4, 101)  # fewer leave too few to hold one out, and more need no such care
_MOST_SIGNAL = 30.0  # spread over error: more exact observations call for no other radius
_RADIUS_STEP, _VERTICAL_STEP, _ODDS_STEP = 1.4, 2.0, 2.5
_FIRST_WEIGHT = 0.5


def estimate(
    departures: list[Departures],
    sample: Sample,
    scales: Scales,
    domain: Domain,
    given: Local,
    mixture: Mixture | None,
) -> Local:
    """`given`, with its radii and the weight of any shift filled in."""
    sets, members = used(departures), departures[0].members
    if mixture:
        part = mixture.larger_part
        members = len(part(np.zeros(members)))
        sets = [replace(rows, members=members, anomalies=part(rows.anomalies)) for rows in sets]
        sample = [(w, replace(planes, anomalies=part(planes.anomalies))) for w, planes in sample]
    radii, vertical = first_guess(scales, domain)
    weight = _FIRST_WEIGHT
    if given.vertical_radius or not domain.top:
        vertical = given.vertical_radius or math.inf
    if (
        sets
        and members in _MEMBERS
        and len((sites := Sites.of(sets, domain)).points) >= _FEWEST_SITES
    ):
        trial = _Trial(sets, sites, sample, domain, given._steps(domain.frame))
        with single_threaded():
            factor, vertical, weight = _searched(trial, domain, given, radii, vertical)
        radii = factor * radii
    return described(given, domain, radii, vertical, weight)


def _searched(
    trial: "_Trial", domain: Domain, given: Local, radii: Array, vertical: float
) -> tuple[float, float, float]:
    """The best factor on the first guess, vertical radius and weight, each in turn.

    Members that have been cycled together predict each other from further off than they predict the
    truth. That is so where each analysis does little, so the less it does, the less may the search
    trust the members: with longer radii than the first guess, or with their unshifted selves.
    """
    lengths, lines = domain.space.lengths(radii.tolist()), domain.frame.lines
    error = cache(lambda factor, *others: trial.error(factor * lengths, *others))
    weight = given.weight or (_FIRST_WEIGHT if given.shift else 1.0)
    reduction = max(1 - math.exp(error(1, vertical, weight)), 0)
    longest = 0.8 + 1.25 * reduction if len(lines) > 1 else max(lines[0].size / radii[0], 1)
    limits = min(1 / radii.max(), longest), longest
    factor, near = _least(lambda f: error(f, vertical, weight), 1, _RADIUS_STEP, *limits)
    level = vertical
    if math.isfinite(vertical) and not given.vertical_radius:
        limits = min(1.5, vertical), (1 + 2 * reduction) * vertical
        vertical, level = _least(
            lambda v: error(near, v, weight), vertical, _VERTICAL_STEP, *limits
        )
    if given.shift and not given.weight:
        limits = 0.3, 1 / max(0.75 - reduction, 0.1) - 1
        odds = _least(lambda x: error(near, level, x / (1 + x)), 1, _ODDS_STEP, *limits)[0]
        weight = odds / (1 + odds)
    return min(factor * 1.05, longest), vertical, weight  # a little more, for the member held out


def first_guess(scales: Scales, domain: Domain) -> tuple[Array, float]:
    """The radii for sparse observations: in grid steps along each axis, and in levels.

    The best taper is one half where the squared correlation falls to its sampling error, and
    Gaspari-Cohn is one half at a third of its radius. This is that rule for a Gaussian correlation.
    """
    factor, steps = 3 * math.sqrt(math.log2(max(scales.members - 1, 2))), domain.space.steps
    radii = factor * scales.horizontal
    if domain.space.joint:
        radii[-2:] = math.sqrt(np.prod(radii[-2:] * steps[-2:])) / steps[-2]
    return radii, factor * scales.vertical if scales.vertical else math.inf


def described(given: Local, domain: Domain, radii: Array, vertical: float, weight: float) -> Local:
    """The choice in round numbers, which a line of history holds exactly."""
    space, radius = domain.space, {}
    for role, steps in zip(domain.frame.roles, radii, strict=True):
        radius[role] = float(f"{steps:.2g}")
    lone = radius[domain.frame.roles[-1]] if len(set(radius.values())) == 1 else radius
    kilometres = f"{float(f'{radii[-1] * space.steps[-2]:.2g}'):g} km" if space.spherical else None
    return replace(
        given,
        radius=kilometres if kilometres and len(radii) == 2 else lone,
        vertical_radius=given.vertical_radius
        or (float(f"{vertical:.2g}") if math.isfinite(vertical) else None),
        weight=given.weight or (round(weight, 2) if given.shift else None),
    )


def _least(
    error: Callable[[float], float], start: float, step: float, low: float, high: float
) -> tuple[float, float]:
    """Walk downhill by factors of `step`, until a limit is passed.

    Gives the vertex of a parabola, within the limits, and the nearest value that was tried.
    """

    def at(rung: int) -> float:
        return error(start * step**rung)

    rung = 0
    for way in (-1, 1):
        while low < start * step**rung if way < 0 else start * step**rung < high:
            if not at(rung + way) < at(rung):
                break
            rung += way
        if rung:
            break
    near = start * step**rung
    if (rung > 0 and near > high * math.sqrt(step)) or (rung < 0 and near < low / math.sqrt(step)):
        return min(max(near, low), high), near
    vertex = np.clip(_vertex(at(rung - 1), at(rung), at(rung + 1)), -1, 1)
    return float(np.clip(near * step**vertex, low, high)), near


def _vertex(before: float, here: float, after: float) -> float:
    curvature = before - 2 * here + after
    return (before - after) / (2 * curvature) if curvature > 0 else float(np.sign(before - after))


@dataclass(frozen=True)
class _Points:
    indices: list[Array]  # along each axis of the analysis grid
    levels: Array
    areas: Array  # that each stands for


class _Trial:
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
        return products


def _points(sets: list[Departures], sample: Sample, domain: Domain, count: int) -> _Points:
    """Points scattered about the sites, as far as their neighbours, on each level in turn."""
    lines, window = domain.frame.lines, sample[0][0]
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
    levels = max((window.levels for window, _ in sample), key=len)
    return _Points(
        indices,
        np.resize(levels, count).clip(0),
        np.minimum(area / (np.median(area) or 1), 3) + 0.01,
    )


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
