"""Quality control: raise the error of a report that the forecast and its neighbours contradict.

Each suspect is predicted from the forecast and the nearest other sites. Where several of those
depart from the forecast in the same direction, the feature is real, and more is tolerated.
"""

from functools import cached_property

import numpy as np
import scipy  # its parts load at their first use

from xr_wenkf.calibration.model import Model
from xr_wenkf.calibration.rows import Rows
from xr_wenkf.calibration.whitening import NUGGET
from xr_wenkf.numerics.arrays import Array, Indices, Mask, PerObservation
from xr_wenkf.numerics.threads import run_slices

FEWEST_SITES = 5
_LIMIT = 3.0  # standard deviations of the miss, beyond which a report's weight falls
_TAIL_FREEDOM = 10  # of the Student's t that sound misses are taken to follow
_FALSE_SHARE = 0.2  # of the rows that fail, which may be sound
_NEIGHBOURS, _SEARCHED, _WITNESSES = 20, 40, 6
_MOST_TOLERATED = 15.0
_IF_RANKED = 3.0  # the least widening: a sound value beyond all members has a very large score
_SUSPECTS, _SCREENED = 1000, 32  # how many are checked, beside all that are far off
SUSPECTS_IN_A_FIT = 400  # a fit needs only to be rid of the errors that would sway it
_TAIL_ROWS = 1000
_BY_CHANCE = 1e-5  # how often a sound site is taken for a bad one
_PLAINLY_OFF = 6.5  # the mean squared miss of a site, of at most 9
_GREATEST_SHARE = 3.0  # the miss that one row counts with at most, so that it fails no site alone


def check_neighbours(models: list[Model], suspects: int = _SUSPECTS) -> list[PerObservation]:
    """The variance to add to the error of each row of each variable. It is zero for most.

    Of each variable, the `suspects` rows that depart most are checked, and all that are far off.
    """
    checks = [_Check(model, suspects) for model in models if has_enough_sites(model.rows)]
    is_doubted = _weigh_sites(checks, is_final=False)  # by the forecast alone, so far
    if not is_doubted and not any(c.model.is_static or c.finds_gross_errors() for c in checks):
        checks = []
    for _ in range(2):
        for check in checks:
            check.weigh_rows()
        _weigh_sites(checks)
    found = {id(check.model): check.added for check in checks}
    return [found.get(id(model), np.zeros(len(model.rows))) for model in models]


def has_enough_sites(rows: Rows) -> bool:
    """Whether the rows lie at `FEWEST_SITES` or more places. The first few mostly show that."""
    return any(len(np.unique(own)) >= FEWEST_SITES for own in (rows.sites[:100], rows.sites))


def standard_departures(model: Model) -> PerObservation:
    """The innovations in standard deviations, which are widened where the model is too sure."""
    variance = model.variance()
    return model.rows.innovation / np.sqrt(variance) / _find_widening(model, variance)


def _find_widening(model: Model, variance: PerObservation) -> float:
    """A factor on the standard deviations, if most rows exceed them or the members' tails do.

    Each member is taken for the truth, to see how long the field's own tails are. Rain's are long.
    """
    rows, tails = model.rows, 1.0
    if (count := rows.members) > 3:
        index = np.arange(min(len(rows), _TAIL_ROWS))
        squares, own = rows.anomalies(index) ** 2 * count, rows.spread[index, None] ** 2
        others = (own - squares / (count - 1)).clip(0) * (count - 1) / (count - 2)
        rest = variance[index, None] - model.share * own
        ratios = max(model.share, 1e-9) * squares / (model.share * others + rest)
        tails = np.sqrt(np.quantile(ratios, 0.998)) / 3.1  # a Gaussian's is 3.1
    some = slice(20 * _TAIL_ROWS)
    usual = 1.48 * np.median(np.abs(rows.innovation[some]) / np.sqrt(variance[some]))
    return float(max(usual, tails, _IF_RANKED if rows.is_ranked else 1))


def _pick(departures: PerObservation, count: int, least: float, certain: float) -> Indices:
    """The `count` rows that depart most if they pass `least`, and all rows that pass `certain`."""
    sizes = np.abs(departures)
    rows = np.flatnonzero(sizes > least)
    if len(rows) <= count:
        return rows
    return rows[sizes[rows] >= min(np.partition(sizes[rows], -count)[-count], certain)]


class _Check:
    """Predicts one variable's rows from the nearest rows of other sites."""

    def __init__(self, model: Model, suspects: int) -> None:
        self.model, self.variance, self._suspects = model, model.variance(), suspects
        self._widening = _find_widening(model, self.variance)
        self._departures = model.rows.innovation / np.sqrt(self.variance) / self._widening
        # At first the forecast alone judges, so that no gross error is a witness against others.
        is_far = np.abs(self._departures) > 2 * _LIMIT
        self.added = np.where(is_far, 100 * model.rows.innovation**2, 0)
        self.misses = np.abs(self._departures)  # until the neighbours are asked
        self._last: tuple[PerObservation, Indices, Array, Array] | None = None  # of `weigh_rows`

    @cached_property
    def _tree(self) -> "scipy.spatial.KDTree":
        # Levels count for more than their correlation says, so that neighbours span many sites.
        lengths = self.model.lengths
        points = self.model.rows.coordinates(lengths.horizontal, lengths.levels / 4)
        return scipy.spatial.KDTree(points, 64, compact_nodes=False, balanced_tree=False)

    def finds_gross_errors(self) -> bool:
        """Whether any of the rows that depart most from the forecast fails the check."""
        worst = _pick(self._departures, _SCREENED, _LIMIT, 2 * _LIMIT)
        return bool(self._fails(self._find_misses(worst[:_SUSPECTS])[0]).any())

    def weigh_rows(self) -> None:
        """Find the misses of the suspects anew, and raise the errors of those that fail."""
        suspects = _pick(self._departures, self._suspects, 1, _LIMIT)
        if self._last is None:
            misses, variance, near = self._find_misses(suspects)
        else:  # a miss changes only with the errors of the neighbours
            added, near, misses, variance = self._last
            again = (added != self.added)[near].any(1)
            misses[again], variance[again], _ = self._find_misses(suspects[again])
        self._last = self.added, near, misses, variance
        self.misses[suspects], self.added = misses, np.zeros(len(self.added))
        raised = np.minimum((misses / _LIMIT) ** 4, 100 * misses**2)
        # Many absurd reports may lie together, and their weights must not add up to anything.
        is_absurd = np.abs(self._departures[suspects]) > _LIMIT * _MOST_TOLERATED
        least = 1e4 * self.model.rows.innovation[suspects] ** 2 * is_absurd
        self.added[suspects] = np.maximum(variance * (raised - 1), least) * self._fails(misses)

    def sum_by_site(self, sites: Array) -> tuple[Indices, Indices, Array, Array]:
        """The rows at some `sites`, the site of each, and each site's count and mean square."""
        rows = np.flatnonzero(np.isin(self.model.rows.sites, sites))
        site = np.searchsorted(sites, self.model.rows.sites[rows])
        squares = np.minimum(self.misses[rows], _GREATEST_SHARE) ** 2
        counts = np.bincount(site, minlength=len(sites))
        return rows, site, counts, np.bincount(site, squares, len(sites)) / counts.clip(1)

    def _fails(self, misses: Array) -> Mask:
        """Which misses are too large.

        If the members explain the innovations, a large miss may be the field's own tail, where an
        observation helps most. The limit is then raised until few that pass it can be such, by
        the rule of Benjamini and Hochberg. So it is high where gross errors are rare.
        """
        if self.model.is_static:
            return misses > _LIMIT
        ranked = np.sort(misses[misses > _LIMIT])[::-1]
        by_chance = 2 * scipy.special.stdtr(_TAIL_FREEDOM, -ranked) * len(self.added)
        is_sure = by_chance <= _FALSE_SHARE * np.arange(1, len(ranked) + 1)
        return misses >= ranked[is_sure].min(initial=np.inf)

    def _find_misses(self, suspects: Indices) -> tuple[Array, Array, Indices]:
        """For each suspect: its miss in standard deviations, that variance, and its neighbours."""
        misses, variances = np.empty((2, len(suspects)))
        near = np.empty((len(suspects), min(_NEIGHBOURS, len(self.added))), np.intp)
        noise, tree = self.model.noise + self.added, self._tree if len(suspects) else None

        def work(run: slice) -> None:
            near[run], is_other = self._find_neighbours(suspects[run])
            misses[run], variances[run] = self._predict(suspects[run], near[run], is_other, noise)

        run_slices(work, len(suspects) if tree else 0, 128)
        return misses, variances, near

    def _predict(
        self, suspects: Indices, near: Indices, is_other: Mask, noise: PerObservation
    ) -> tuple[Array, Array]:
        model, rows = self.model, self.model.rows
        covariance = model.covariance(np.column_stack([near, suspects]))
        among, shared = covariance[:, :-1, :-1], covariance[:, :-1, -1] * is_other
        among *= is_other[:, :, None] & is_other[:, None]
        diagonal = np.einsum("sii->si", among)
        diagonal += noise[near] + NUGGET * diagonal
        weights = np.linalg.solve(among, shared[..., None])[..., 0]
        miss = rows.innovation[suspects] - np.sum(weights * rows.innovation[near], 1)
        left = (covariance[:, -1, -1] - np.sum(weights * shared, 1)).clip(0)
        # No covariance is exact, so neighbours are not trusted to explain all of the variance.
        variance = (left + 0.02 * covariance[:, -1, -1] + model.noise[suspects]) * self._widening**2
        tolerance = self._tolerate(suspects, near, is_other)
        return np.abs(miss) / np.sqrt(variance) / tolerance, variance

    def _find_neighbours(self, suspects: Indices) -> tuple[Indices, Array]:
        """Each suspect's nearest rows, with those of other sites first, and which those are."""
        sites = self.model.rows.sites
        near = self._tree.query(self._tree.data[suspects], min(_SEARCHED, len(sites)))[1]
        is_other = sites[near] != sites[suspects, None]
        order = np.argsort(~is_other, axis=1, kind="stable")[:, :_NEIGHBOURS]
        return np.take_along_axis(near, order, 1), np.take_along_axis(is_other, order, 1)

    def _tolerate(self, suspects: Indices, near: Indices, is_other: Array) -> Array:
        """A factor on the limit, which grows with the departure that the nearest sites share."""
        sites = self.model.rows.sites[near]
        is_first = is_other & ~np.tril(sites[:, :, None] == sites[:, None], -1).any(2)
        is_witness = is_first & (np.cumsum(is_first, 1) <= _WITNESSES)
        alike = self._departures[near] * np.sign(self._departures[suspects, None])
        ranked = -np.sort(-np.where(is_witness, alike, 0), axis=1)
        # Two sites may both be wrong, so they vouch for less than four do.
        support = np.maximum(np.minimum(ranked[:, 1], 2 * _LIMIT), ranked[:, 3])
        return (support / 1.5).clip(1, _MOST_TOLERATED)


def _weigh_sites(checks: list[_Check], is_final: bool = True) -> bool:
    """Raise the errors of every row of a site that is off at most of its levels or variables.

    A storm can do that to a site too. So the final verdict fails only sites that are off at nearly
    every row, unless there are several such, which shows a faulty network. Returns whether any
    site failed.
    """
    doubted = [check.model.rows.sites[check.misses > 2] for check in checks]
    sites, counts = np.unique(np.concatenate([np.zeros(0, "u8"), *doubted]), return_counts=True)
    if not len(sites := sites[counts > 2]):
        return False
    found = [check.sum_by_site(sites) for check in checks]
    counts, means = (np.array([own[column] for own in found]) for column in (2, 3))
    # The rows of a profile are correlated, and count for far fewer independent ones.
    freedom = np.where(counts, 1 + np.log(counts.clip(1)), 0)
    together = np.sum(freedom * means, 0) / freedom.sum(0)
    is_off = together > np.maximum(
        scipy.special.chdtri(freedom.sum(0), _BY_CHANCE) / freedom.sum(0), 3
    )
    if is_final and np.sum(is_plain := is_off & (together > _PLAINLY_OFF)) < 2:
        is_off = is_plain
    fails = (is_off & (means > 2)) | (freedom * means > scipy.special.chdtri(freedom, _BY_CHANCE))
    factors = 2 * fails * means * counts
    for check, (rows, site, *_), raised in zip(checks, found, factors, strict=True):
        check.added[rows] = np.maximum(check.added[rows], raised[site] * check.variance[rows])
    return bool(fails.any())
