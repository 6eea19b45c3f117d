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
from xr_wenkf.calibration.learning.carried import CarriedEstimates, Estimate, Name
from xr_wenkf.calibration.model import CovarianceModel, rise_of
from xr_wenkf.calibration.rows import PooledRows, join_places, order_by_place, typical_square
from xr_wenkf.calibration.space import LEVEL, Places
from xr_wenkf.calibration.whitening import invert
from xr_wenkf.numerics.arrays import Array, Indices, join
from xr_wenkf.observations.innovations import Innovations
from xr_wenkf.observations.predictors import BiasTerm

_ROWS_TOGETHER = 96
_VAGUE = 100.0  # the prior variance of an offset or a slope's effect, over that of the innovations
_RESISTED = 2.5  # standard deviations, beyond which the first, robust fit weighs a row down


class _BiasedSet(NamedTuple):
    """A set whose bias is fitted."""

    slot: slice  # where its coefficients lie; those outside every slot are the model's bias
    terms: list[BiasTerm]
    name: Name
    past: BiasPrior | None  # from earlier cycles
    is_anchored: bool  # in this cycle, or in an earlier one


class BiasDesign(NamedTuple):
    """The predictors of all rows, variable after variable, and a prior for each coefficient."""

    matrix: sparse.csr_array  # (row, coefficient)
    prior: Array  # the precision of the coefficients, without earlier cycles
    biased: dict[int, _BiasedSet]  # by the number of the set

    @classmethod
    def of(
        cls,
        observed: list[PooledRows],
        sets: list[Innovations],
        names: list[Name],
        learnt: CarriedEstimates,
    ) -> "BiasDesign":
        """Lay out the coefficients of every set that has predictors."""
        if not any(rows.predictors for rows in sets):
            return cls(sparse.csr_array((0, 0)), np.zeros(0), {})
        columns = []
        biased = {}
        total = sum(map(len, observed))
        priors: list[float] = []
        for rows, start in zip(observed, _starts(observed), strict=False):
            numbers = np.unique(rows.sets).tolist()
            by_set = {n: predictors for n in numbers if (predictors := sets[n].predictors)}
            pasts = {n: BiasPrior.recall(by_set[n].terms, names[n], learnt) for n in by_set}
            mean_square = typical_square(rows.innovation)
            anchors = ~np.isin(rows.sets, list(by_set))
            was_anchored = any(past.is_anchored for past in pasts.values() if past)
            is_anchored = bool(anchors.any()) or was_anchored
            for number, predictors in by_set.items():
                at = np.flatnonzero(rows.sets == number)
                biased[number] = _BiasedSet(
                    slot=slice(len(priors), len(priors) + len(predictors.terms)),
                    terms=predictors.terms,
                    name=names[number],
                    past=pasts[number],
                    is_anchored=is_anchored,
                )
                columns.append(_scatter_rows(predictors.matrix[rows.index[at]], start + at, total))
                vague = _VAGUE * max(typical_square(rows.innovation[at]), mean_square)
                for is_value in predictors.is_value:
                    priors.append(1 / (vague / _VAGUE if is_value else vague))
            if by_set and is_anchored:  # an offset that all sets share: the model's bias
                offset = sparse.csr_array(np.ones((len(rows), 1)))
                columns.append(_scatter_rows(offset, start + np.arange(len(rows)), total))
                if anchors.any():
                    priors.append(1 / typical_square(rows.innovation[anchors]))
                else:
                    priors.append(1 / mean_square)
        matrix = sparse.csr_array(sparse.hstack([sparse.csr_array((total, 0)), *columns]))
        return cls(matrix, np.array(priors), biased)

    def remove_roughly(self, observed: list[PooledRows]) -> list[PooledRows]:
        """The rows less a first fit of the bias, which is good enough to calibrate with."""
        return self._subtract(observed, self._fit_robustly(observed)) if self.biased else observed

    def remove(
        self, observed: list[PooledRows], models: list[CovarianceModel], is_cycled: bool
    ) -> tuple[list[CovarianceModel], dict[int, Array], dict[Name, Estimate]]:
        """Fit the bias of `observed`, and take it off the `models`.

        Also gives the coefficients by set, and in a cycle the same as estimates for the next one.
        """
        if not self.biased:
            return models, {}, {}
        normal, rhs = self._sum_equations(observed, models)
        normal, rhs = self._add_past(normal, rhs)
        coefficients = np.linalg.solve(normal, rhs)
        models = [
            replace(model, rows=replace(model.rows, innovation=unbiased.innovation))
            for model, unbiased in zip(models, self._subtract(observed, coefficients), strict=True)
        ]
        estimates = self._list_estimates(coefficients, normal) if is_cycled else {}
        by_set = {number: coefficients[biased.slot] for number, biased in self.biased.items()}
        return models, by_set, estimates

    def _list_estimates(self, coefficients: Array, normal: Array) -> dict[Name, Estimate]:
        estimates: dict[Name, Estimate] = {}
        variance = np.linalg.inv(normal).diagonal()
        for at, terms, name, _, is_anchored in self.biased.values():
            estimates |= store_bias(
                terms, name, coefficients[at], normal[at, at], variance[at], is_anchored
            )
        return estimates

    def _add_past(self, normal: Array, rhs: Array) -> tuple[Array, Array]:
        """Put earlier cycles in place of the vague prior, for sets whose bias has not jumped."""
        pasts = [(biased.slot, biased.past) for biased in self.biased.values() if biased.past]
        if not pasts:
            return normal, rhs
        covariance = np.linalg.inv(normal)
        past_precision, past_rhs = np.zeros(len(rhs)), np.zeros(len(rhs))
        for at, past in pasts:
            if not past.has_jumped(covariance[at] @ rhs, covariance[at, at]):
                past_precision[at] = (past.precision - self.prior[at]).clip(0)
                past_rhs[at] = past.precision * past.values
        return normal + np.diag(past_precision), rhs + past_rhs

    def _subtract(self, observed: list[PooledRows], coefficients: Array) -> list[PooledRows]:
        of_instruments = np.zeros(len(coefficients))
        for biased in self.biased.values():
            of_instruments[biased.slot] = coefficients[biased.slot]
        parts = np.split(self.matrix @ of_instruments, _starts(observed)[1:-1])
        pairs = zip(observed, parts, strict=True)
        return [replace(rows, innovation=rows.innovation - bias) for rows, bias in pairs]

    def _fit_robustly(self, observed: list[PooledRows]) -> Array:
        """A robust first fit by iteratively reweighted least squares, with independent rows."""
        innovation = join([rows.innovation for rows in observed], 0)
        coefficients = np.zeros(len(self.prior))
        edges = _starts(observed)[1:-1]
        for _ in range(6):
            weights = []
            for residuals in np.split(innovation - self.matrix @ coefficients, edges):
                mean_square = typical_square(residuals)
                weights.append(1 / np.maximum(mean_square, (residuals / _RESISTED) ** 2))
            weighted = self.matrix.T @ sparse.diags_array(join(weights, 0))
            normal = (weighted @ self.matrix).toarray() + np.diag(self.prior)
            coefficients = np.linalg.solve(normal, weighted @ innovation)
        return coefficients

    def _sum_equations(
        self, observed: list[PooledRows], models: list[CovarianceModel]
    ) -> tuple[Array, Array]:
        """The normal equations, under the covariances of `models` within groups of near rows."""
        innovation = join([rows.innovation for rows in observed], 0)
        places = join_places([_with_level(rows.places) for rows in observed])
        lengths = models[0].lengths
        starts = _starts(observed)
        levels = places.covariates[LEVEL] / lengths.levels
        scaled = np.column_stack([places.points / lengths.horizontal, levels])
        normal, rhs = np.diag(self.prior), np.zeros(len(self.prior))
        order = order_by_place(scaled, _ROWS_TOGETHER // 4)
        for index in map(np.sort, np.array_split(order, -(-len(order) // _ROWS_TOGETHER))):
            block = self.matrix[index]
            if not len(used := np.unique(block.indices)):
                continue
            predictors = block[:, used].toarray()
            weighted = predictors.T @ invert(_covariance(models, starts, index, places[index]))
            normal[np.ix_(used, used)] += weighted @ predictors
            rhs[used] += weighted @ innovation[index]
        return normal, rhs


def _scatter_rows(values: sparse.csr_array, rows: Indices, total: int) -> sparse.csr_array:
    """A matrix of `total` rows, which holds `values` in some `rows` and is zero elsewhere."""
    shape = total, len(rows)
    return sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), shape) @ values


def _starts(observed: list[PooledRows]) -> Array:
    return np.cumsum([0, *map(len, observed)])


def _with_level(places: Places) -> Places:
    return Places(places.points, {LEVEL: places.covariates.get(LEVEL, np.zeros(len(places)))})


def _covariance(
    models: list[CovarianceModel], starts: Array, index: Indices, places: Places
) -> Array:
    """The innovation covariance of the rows in a sorted `index`. Only P links two variables."""
    edges = np.searchsorted(index, starts)
    ranges = zip(models, edges, edges[1:], starts, strict=False)
    parts = [(model, slice(a, b), index[a:b] - start) for model, a, b, start in ranges]
    anomalies = np.vstack(
        [np.sqrt(model.p_factor) * model.rows.anomalies(at) for model, _, at in parts]
    )
    total = anomalies @ anomalies.T * models[0].lengths.taper(places.distances(), rise_of(places))
    for model, block, at in parts:
        static = replace(model, p_factor=0).covariance(at)
        total[block, block] += static + np.diag((model.noise + model.qc_variance)[at])
    return total
