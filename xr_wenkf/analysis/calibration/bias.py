"""Fit the bias of instruments by generalized least squares, anchored by the sets without one.

Where a variable has both kinds of set, they share one more offset, which is the model's own bias.
That stays in the innovations, so only the difference from the anchors is taken off.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from xr_wenkf.analysis.calibration.model import Model, invert, rise_of
from xr_wenkf.analysis.calibration.rows import Rows, join_places, order_by_place, typical_square
from xr_wenkf.analysis.calibration.space import LEVEL, Places
from xr_wenkf.kernels.arrays import Array, Indices, join
from xr_wenkf.observations.innovations import Innovations

_ROWS_TOGETHER = 96
_VAGUE = 100.0  # the prior variance of an offset or a slope's effect, over that of the innovations
_RESISTED = 2.5  # standard deviations, beyond which a row's pull stops growing in the first fit


class Design(NamedTuple):
    """The predictors of all rows, variable after variable, and a prior for each coefficient."""

    matrix: sparse.csr_array  # (row, coefficient)
    prior: Array  # the precision of the coefficients
    slots: dict[int, slice]  # the coefficients of each set; the others are the model's own bias

    @classmethod
    def of(cls, observed: list[Rows], sets: list[Innovations]) -> "Design":
        """Lay out the coefficients of every set that has predictors."""
        if not any(rows.predictors for rows in sets):
            return cls(sparse.csr_array((0, 0)), np.zeros(0), {})
        columns, slots, total = [], {}, sum(map(len, observed))
        priors: list[float] = []
        for rows, start in zip(observed, _starts(observed), strict=False):
            size, anchors = typical_square(rows.innovation), np.ones(len(rows), bool)
            for number in np.unique(rows.sets).tolist():
                if (own := sets[number].predictors) is None:
                    continue
                anchors[at := np.flatnonzero(rows.sets == number)] = False
                values = own.matrix[rows.index[at]]
                slots[number] = slice(len(priors), len(priors) + values.shape[1])
                columns.append(_spread_out(values, start + at, total))
                vague = _VAGUE * max(typical_square(rows.innovation[at]), size)
                priors += [1 / (vague / _VAGUE if is_value else vague) for is_value in own.is_value]
            if anchors.any() and not anchors.all():
                offset = sparse.csr_array(np.ones((len(rows), 1)))
                columns.append(_spread_out(offset, start + np.arange(len(rows)), total))
                priors.append(1 / typical_square(rows.innovation[anchors]))
        matrix = sparse.csr_array(sparse.hstack([sparse.csr_array((total, 0)), *columns]))
        return cls(matrix, np.array(priors), slots)

    def remove_roughly(self, observed: list[Rows]) -> list[Rows]:
        """The rows less a first fit of the bias, which is good enough to calibrate with."""
        return self._subtract(observed, self._guess(observed)) if self.slots else observed

    def remove(
        self, observed: list[Rows], models: list[Model]
    ) -> tuple[list[Model], dict[int, Array]]:
        """Fit the bias of `observed`. Give the `models` without it, and its coefficients by set."""
        if not self.slots:
            return models, {}
        coefficients = self._fit(observed, models)
        pairs = zip(models, self._subtract(observed, coefficients), strict=True)
        models = [replace(m, rows=replace(m.rows, innovation=r.innovation)) for m, r in pairs]
        return models, {number: coefficients[slot] for number, slot in self.slots.items()}

    def _subtract(self, observed: list[Rows], coefficients: Array) -> list[Rows]:
        own = np.zeros(len(coefficients))
        for slot in self.slots.values():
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

    def _fit(self, observed: list[Rows], models: list[Model]) -> Array:
        """The coefficients, under the covariances of `models` within groups of near rows."""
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
        return np.linalg.solve(normal, pull)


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
