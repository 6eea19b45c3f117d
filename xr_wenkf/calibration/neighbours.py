"""Buddy check: raise the error of a report that the forecast and its neighbours contradict.

Each suspect is predicted from the forecast and the nearest other sites. Its miss is its distance
from that prediction, in standard deviations. Where several neighbours depart from the forecast in
the same direction, the feature is real, and a larger miss is tolerated.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy  # its parts load at their first use

from xr_wenkf.calibration.model import CovarianceModel
from xr_wenkf.calibration.rows import PooledRows
from xr_wenkf.calibration.whitening import NUGGET
from xr_wenkf.numerics.arrays import Array, Indices, Mask, PerObservation
from xr_wenkf.numerics.threads import run_slices

FEWEST_SITES = 5
_LIMIT = 3.0  # standard deviations of the miss, beyond which a report's weight falls
_TAIL_FREEDOM = 10  # of the Student's t that sound misses are taken to follow
_FALSE_SHARE = 0.2  # the false discovery rate: the share of failed rows that may be sound
_NEIGHBOURS, _SEARCHED = 20, 40  # the rows that predict a suspect, and those they are picked from
_BUDDIES = 6  # the nearest sites, whose departures may widen the limit
_MOST_TOLERATED = 15.0  # the largest factor by which they widen it
# The least widening under the transform "rank", where a sound value beyond all members has a very
# large normal score.
_IF_RANKED = 3.0
_SUSPECTS, _SCREENED = 1000, 32  # rows in a full check and in a screening, besides all far ones
SUSPECTS_IN_A_FIT = 400  # a fit needs only to be rid of the errors that would sway it
_TAIL_ROWS = 1000
_BY_CHANCE = 1e-5  # how often a sound site is taken for a bad one
_PLAINLY_OFF = 6.5  # the mean squared miss of a plainly bad site; the cap below allows at most 9
_MISS_CAP = 3.0  # on each row's miss in a site's mean, so that one row cannot fail a site


def check_neighbours(
    models: list[CovarianceModel], suspects: int = _SUSPECTS
) -> list[PerObservation]:
    """The variance to add to the error of each row of each variable. It is zero for most.

    Of each variable, the `suspects` rows that depart most are checked, and all that are far off.
    """
    checks = [_BuddyCheck(model, suspects) for model in models if has_enough_sites(model.rows)]
    has_bad_sites = _weigh_sites(checks, is_final=False)  # by the forecast alone, so far
    if not has_bad_sites and not any(
        check.model.is_static or check.finds_gross_errors() for check in checks
    ):
        checks = []
    for _ in range(2):
        for check in checks:
            check.weigh_rows()
        _weigh_sites(checks)
    by_model = {id(check.model): check.qc_variance for check in checks}
    return [by_model.get(id(model), np.zeros(len(model.rows))) for model in models]


def has_enough_sites(rows: PooledRows) -> bool:
    """Whether the rows lie at `FEWEST_SITES` or more places. The first 100 usually settle it."""
    return any(len(np.unique(sites)) >= FEWEST_SITES for sites in (rows.sites[:100], rows.sites))


def standard_departures(model: CovarianceModel) -> PerObservation:
    """The innovations in standard deviations, which are widened if they are too small."""
    variance = model.variance()
    return model.rows.innovation / np.sqrt(variance) / _find_widening(model, variance)


def _find_widening(model: CovarianceModel, variance: PerObservation) -> float:
    """A factor on the standard deviations, for large innovations or a heavy-tailed field.

    The tails are measured by leaving out each member in turn. Those of rain, say, are heavy.
    """
    rows = model.rows
    tails = 1.0
    if (count := rows.members) > 3:
        index = np.arange(min(len(rows), _TAIL_ROWS))
        squares = rows.anomalies(index) ** 2 * count
        of_all = rows.spread[index, None] ** 2
        of_others = (of_all - squares / (count - 1)).clip(0) * (count - 1) / (count - 2)
        rest = variance[index, None] - model.p_factor * of_all
        ratios = max(model.p_factor, 1e-9) * squares / (model.p_factor * of_others + rest)
        tails = np.sqrt(np.quantile(ratios, 0.998)) / 3.1  # a Gaussian's is 3.1
    sample = slice(20 * _TAIL_ROWS)
    usual = 1.48 * np.median(np.abs(rows.innovation[sample]) / np.sqrt(variance[sample]))
    return float(max(usual, tails, _IF_RANKED if rows.is_ranked else 1))


def _pick(departures: PerObservation, count: int, least: float, certain: float) -> Indices:
    """The `count` rows that depart most if they pass `least`, and all rows that pass `certain`."""
    sizes = np.abs(departures)
    rows = np.flatnonzero(sizes > least)
    if len(rows) <= count:
        return rows
    return rows[sizes[rows] >= min(np.partition(sizes[rows], -count)[-count], certain)]


class _SiteMisses(NamedTuple):
    """One variable's misses at some sites."""

    rows: Indices  # that lie at those sites
    site: Indices  # of each of these rows
    counts: Array  # of the rows at each site
    means: Array  # of their squared misses


class _BuddyCheck:
    """The buddy check of one variable. It predicts rows from the nearest rows of other sites."""

    def __init__(self, model: CovarianceModel, suspects: int) -> None:
        self.model = model
        self.variance = model.variance()
        self._suspects = suspects
        self._widening = _find_widening(model, self.variance)
        self._departures = model.rows.innovation / np.sqrt(self.variance) / self._widening
        # A background check comes first, so that gross errors do not count against sound buddies.
        is_far = np.abs(self._departures) > 2 * _LIMIT
        self.qc_variance = np.where(is_far, 100 * model.rows.innovation**2, 0)
        self.misses = np.abs(self._departures)  # until the buddy check replaces them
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
            qc_variance, near, misses, variance = self._last
            again = (qc_variance != self.qc_variance)[near].any(1)
            misses[again], variance[again], _ = self._find_misses(suspects[again])
        self._last = self.qc_variance, near, misses, variance
        self.misses[suspects] = misses
        self.qc_variance = np.zeros(len(self.qc_variance))
        raised = np.minimum((misses / _LIMIT) ** 4, 100 * misses**2)
        # Many absurd reports may lie together, and their weights must not add up to anything.
        is_absurd = np.abs(self._departures[suspects]) > _LIMIT * _MOST_TOLERATED
        least = 1e4 * self.model.rows.innovation[suspects] ** 2 * is_absurd
        self.qc_variance[suspects] = np.maximum(variance * (raised - 1), least) * self._fails(
            misses
        )

    def sum_by_site(self, sites: Array) -> _SiteMisses:
        """Average the squared misses at each of some sorted `sites`."""
        rows = np.flatnonzero(np.isin(self.model.rows.sites, sites))
        site = np.searchsorted(sites, self.model.rows.sites[rows])
        squares = np.minimum(self.misses[rows], _MISS_CAP) ** 2
        counts = np.bincount(site, minlength=len(sites))
        means = np.bincount(site, squares, len(sites)) / counts.clip(1)
        return _SiteMisses(rows=rows, site=site, counts=counts, means=means)

    def _fails(self, misses: Array) -> Mask:
        """Which misses are too large.

        If the members explain the innovations, a large miss may be the field's own tail, where an
        observation helps most. The limit is then raised to bound the false discovery rate, by the
        rule of Benjamini and Hochberg. So it is high where gross errors are rare.
        """
        if self.model.is_static:
            return misses > _LIMIT
        ranked = np.sort(misses[misses > _LIMIT])[::-1]
        by_chance = 2 * scipy.special.stdtr(_TAIL_FREEDOM, -ranked) * len(self.qc_variance)
        is_sure = by_chance <= _FALSE_SHARE * np.arange(1, len(ranked) + 1)
        return misses >= ranked[is_sure].min(initial=np.inf)

    def _find_misses(self, suspects: Indices) -> tuple[Array, Array, Indices]:
        """For each suspect: its miss in standard deviations, that variance, and its neighbours."""
        misses, variances = np.empty((2, len(suspects)))
        near = np.empty((len(suspects), min(_NEIGHBOURS, len(self.qc_variance))), np.intp)
        noise = self.model.noise + self.qc_variance
        tree = self._tree if len(suspects) else None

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
        among, with_suspect = covariance[:, :-1, :-1], covariance[:, :-1, -1] * is_other
        among *= is_other[:, :, None] & is_other[:, None]
        diagonal = np.einsum("sii->si", among)
        diagonal += noise[near] + NUGGET * diagonal
        weights = np.linalg.solve(among, with_suspect[..., None])[..., 0]
        miss = rows.innovation[suspects] - np.sum(weights * rows.innovation[near], 1)
        unexplained = (covariance[:, -1, -1] - np.sum(weights * with_suspect, 1)).clip(0)
        # No covariance is exact, so neighbours are not trusted to explain all of the variance.
        variance = (
            unexplained + 0.02 * covariance[:, -1, -1] + model.noise[suspects]
        ) * self._widening**2
        tolerance = self._find_tolerance(suspects, near, is_other)
        return np.abs(miss) / np.sqrt(variance) / tolerance, variance

    def _find_neighbours(self, suspects: Indices) -> tuple[Indices, Array]:
        """Each suspect's nearest rows, with those of other sites first, and which those are."""
        sites = self.model.rows.sites
        near = self._tree.query(self._tree.data[suspects], min(_SEARCHED, len(sites)))[1]
        is_other = sites[near] != sites[suspects, None]
        order = np.argsort(~is_other, axis=1, kind="stable")[:, :_NEIGHBOURS]
        return np.take_along_axis(near, order, 1), np.take_along_axis(is_other, order, 1)

    def _find_tolerance(self, suspects: Indices, near: Indices, is_other: Array) -> Array:
        """A factor on the limit, which grows as the nearest sites depart in the same direction."""
        sites = self.model.rows.sites[near]
        is_first = is_other & ~np.tril(sites[:, :, None] == sites[:, None], -1).any(2)
        is_buddy = is_first & (np.cumsum(is_first, 1) <= _BUDDIES)
        alike = self._departures[near] * np.sign(self._departures[suspects, None])
        ranked = -np.sort(-np.where(is_buddy, alike, 0), axis=1)
        # The support is the departure that four buddies reach, or that two do. Two may both be
        # wrong, so theirs is capped.
        support = np.maximum(np.minimum(ranked[:, 1], 2 * _LIMIT), ranked[:, 3])
        return (support / 1.5).clip(1, _MOST_TOLERATED)


def _weigh_sites(checks: list[_BuddyCheck], is_final: bool = True) -> bool:
    """Raise the errors of every row of a site that is off at most of its levels or variables.

    A storm can do that to a site too. So the final verdict fails only sites that are off at nearly
    every row, unless there are several such, which shows a faulty network. Returns whether any
    site failed.
    """
    suspect_sites = [check.model.rows.sites[check.misses > 2] for check in checks]
    sites, counts = np.unique(
        np.concatenate([np.zeros(0, "u8"), *suspect_sites]), return_counts=True
    )
    if not len(sites := sites[counts > 2]):
        return False
    by_variable = [check.sum_by_site(sites) for check in checks]
    counts = np.array([misses.counts for misses in by_variable])
    means = np.array([misses.means for misses in by_variable])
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
    for check, (rows, site, _, _), raised in zip(checks, by_variable, factors, strict=True):
        check.qc_variance[rows] = np.maximum(
            check.qc_variance[rows], raised[site] * check.variance[rows]
        )
    return bool(fails.any())
