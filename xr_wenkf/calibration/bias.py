"""Fit the bias of instruments by generalized least squares, anchored by the sets without one.

Where a variable has both kinds of set, they share one more offset, which is the model's own bias.
That stays in the innovations, so only the difference from the anchors is taken off. In a cycle,
the coefficients of earlier analyses are a prior.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from xr_wenkf.calibration.learning.biases import BiasPrior, store_bias
from xr_wenkf.calibration.learning.learnt import CarriedEstimates, Estimate, Name
from xr_wenkf.calibration.model import Model, rise_of
from xr_wenkf.calibration.rows import Rows, join_places, order_by_place, typical_square
from xr_wenkf.calibration.space import LEVEL, Places
from xr_wenkf.calibration.whitening import invert
from xr_wenkf.numerics.arrays import Array, Indices, join
from xr_wenkf.observations.innovations import Innovations
from xr_wenkf.observations.predictors import Term

_ROWS_TOGETHER = 96
_VAGUE = 100.0  # the prior variance of an offset or a slope's effect, over that of the innovations
_RESISTED = 2.5  # standard deviations, beyond which a row's pull stops growing in the first fit


class _Biased(NamedTuple):
    """A set that has predictors."""

    slot: slice  # of its coefficients; those of no set are the model's own bias
    terms: list[Term]
    name: Name
    past: BiasPrior | None
    is_anchored: bool  # in this cycle, or in an earlier one


class Design(NamedTuple):
    """The predictors of all rows, variable after variable, and a prior for each coefficient."""

    matrix: sparse.csr_array  # (row, coefficient)
    prior: Array  # the precision of the coefficients, without earlier cycles
    biased: dict[int, _Biased]  # by the number of the set

    @classmethod
    def of(
        cls,
        observed: list[Rows],
        sets: list[Innovations],
        names: list[Name],
        learnt: CarriedEstimates,
    ) -> "Design":
        """Lay out the coefficients of every set that has predictors."""
        if not any(rows.predictors for rows in sets):
            return cls(sparse.csr_array((0, 0)), np.zeros(0), {})
        columns, biased, total = [], {}, sum(map(len, observed))
        priors: list[float] = []
        for rows, start in zip(observed, _starts(observed), strict=False):
            numbers = np.unique(rows.sets).tolist()
            known = {n: own for n in numbers if (own := sets[n].predictors)}
            pasts = {n: BiasPrior.recall(own.terms, names[n], learnt) for n, own in known.items()}
            size, anchors = typical_square(rows.innovation), ~np.isin(rows.sets, list(known))
            is_anchored = any([anchors.any(), *(own and own.is_anchored for own in pasts.values())])
            for number, own in known.items():
                at = np.flatnonzero(rows.sets == number)
                slot = slice(len(priors), len(priors) + len(own.terms))
                biased[number] = _Biased(slot, own.terms, names[number], pasts[number], is_anchored)
                columns.append(_spread_out(own.matrix[rows.index[at]], start + at, total))
                vague = _VAGUE * max(typical_square(rows.innovation[at]), size)
                priors += [1 / (vague / _VAGUE if is_value else vague) for is_value in own.is_value]
            if known and is_anchored:
                offset = sparse.csr_array(np.ones((len(rows), 1)))
                columns.append(_spread_out(offset, start + np.arange(len(rows)), total))
                priors.append(
                    1 / (typical_square(rows.innovation[anchors]) if anchors.any() else size)
                )
        matrix = sparse.csr_array(sparse.hstack([sparse.csr_array((total, 0)), *columns]))
        return cls(matrix, np.array(priors), biased)

    def remove_roughly(self, observed: list[Rows]) -> list[Rows]:
        """The rows less a first fit of the bias, which is good enough to calibrate with."""
        return self._subtract(observed, self._guess(observed)) if self.biased else observed

    def remove(
        self, observed: list[Rows], models: list[Model], is_cycled: bool
    ) -> tuple[list[Model], dict[int, Array], dict[Name, Estimate]]:
        """Fit the bias of `observed`, and take it off the `models`.

        Also gives the coefficients by set, and in a cycle the same as estimates for the next one.
        """
        if not self.biased:
            return models, {}, {}
        normal, pull = self._add_past(*self._sum_equations(observed, models))
        coefficients = np.linalg.solve(normal, pull)
        pairs = zip(models, self._subtract(observed, coefficients), strict=True)
        models = [replace(m, rows=replace(m.rows, innovation=r.innovation)) for m, r in pairs]
        estimates = self._list_estimates(coefficients, normal) if is_cycled else {}
        return models, {n: coefficients[own.slot] for n, own in self.biased.items()}, estimates

    def _list_estimates(self, coefficients: Array, normal: Array) -> dict[Name, Estimate]:
        estimates: dict[Name, Estimate] = {}
        variance = np.linalg.inv(normal).diagonal()
        for at, terms, name, _, is_anchored in self.biased.values():
            fit = coefficients[at], normal[at, at], variance[at]
            estimates |= store_bias(terms, name, *fit, is_anchored)
        return estimates

    def _add_past(self, normal: Array, pull: Array) -> tuple[Array, Array]:
        """Put earlier cycles in place of the vague prior, for sets whose bias has not jumped."""
        pasts = [(own.slot, own.past) for own in self.biased.values() if own.past]
        if not pasts:
            return normal, pull
        covariance, more, known = np.linalg.inv(normal), np.zeros(len(pull)), np.zeros(len(pull))
        for at, past in pasts:
            if not past.has_jumped(covariance[at] @ pull, covariance[at, at]):
                more[at] = (past.precision - self.prior[at]).clip(0)
                known[at] = past.precision * past.values
        return normal + np.diag(more), pull + known

    def _subtract(self, observed: list[Rows], coefficients: Array) -> list[Rows]:
        own = np.zeros(len(coefficients))
        for slot, *_ in self.biased.values():
            own[slot] = coefficients[slot]
        parts = np.split(self.matrix @ own, _starts(observed)[1:-1])
        pairs = zip(observed, parts, strict=True)
        return [replace(rows, innovation=rows.innovation - bias) for rows, bias in pairs]

    def _guess(self, observed: list[Rows]) -> Array:
        """A first fit, which takes the rows for independent and resists gross errors."""
        innovation = join([rows.innovation for rows in observed], 0)
        coefficients, edges = np.zeros(len(self.prior)), _starts(observed)[1:-1]
        for _ in range(6):
            weights = []
            for left in np.split(innovation - self.matrix @ coefficients, edges):
                size = typical_square(left)
                weights.append(1 / np.maximum(size, (left / _RESISTED) ** 2))
            weighted = self.matrix.T @ sparse.diags_array(join(weights, 0))
            normal = (weighted @ self.matrix).toarray() + np.diag(self.prior)
            coefficients = np.linalg.solve(normal, weighted @ innovation)
        return coefficients

    def _sum_equations(self, observed: list[Rows], models: list[Model]) -> tuple[Array, Array]:
        """The normal equations, under the covariances of `models` within groups of near rows."""
        innovation = join([rows.innovation for rows in observed], 0)
        places = join_places([_with_level(rows.places) for rows in observed])
        lengths, starts = models[0].lengths, _starts(observed)
        levels = places.covariates[LEVEL] / lengths.levels
        scaled = np.column_stack([places.points / lengths.horizontal, levels])
        normal, pull = np.diag(self.prior), np.zeros(len(self.prior))
        order = order_by_place(scaled, _ROWS_TOGETHER // 4)
        for index in map(np.sort, np.array_split(order, -(-len(order) // _ROWS_TOGETHER))):
            own = self.matrix[index]
            if not len(used := np.unique(own.indices)):
                continue
            predictors = own[:, used].toarray()
            weighted = predictors.T @ invert(_covariance(models, starts, index, places[index]))
            normal[np.ix_(used, used)] += weighted @ predictors
            pull[used] += weighted @ innovation[index]
        return normal, pull


def _spread_out(values: sparse.csr_array, rows: Indices, total: int) -> sparse.csr_array:
    """A matrix of `total` rows, which holds `values` in some `rows` and is zero elsewhere."""
    ones = np.ones(len(rows)), (rows, np.arange(len(rows)))
    return sparse.csr_array(ones, (total, len(rows))) @ values


def _starts(observed: list[Rows]) -> Array:
    return np.cumsum([0, *map(len, observed)])


def _with_level(places: Places) -> Places:
    return Places(places.points, {LEVEL: places.covariates.get(LEVEL, np.zeros(len(places)))})


def _covariance(models: list[Model], starts: Array, index: Indices, places: Places) -> Array:
    """The covariance of the innovations of ascending rows. Only the members link two variables."""
    edges = np.searchsorted(index, starts)
    ranges = zip(models, edges, edges[1:], starts, strict=False)
    parts = [(model, slice(a, b), index[a:b] - start) for model, a, b, start in ranges]
    anomalies = np.vstack([np.sqrt(m.share) * m.rows.anomalies(own) for m, _, own in parts])
    total = anomalies @ anomalies.T * models[0].lengths.taper(places.distances(), rise_of(places))
    for model, block, own in parts:
        static = replace(model, share=0).covariance(own)
        total[block, block] += static + np.diag((model.noise + model.added)[own])
    return total
