"""Leave-one-member-out cross-validation of the LETKF, in closed form.

Each member in turn is the truth, with synthetic observations at the real places and errors.
The score is how well the other members recover it at the probes, in all variables.
"""

import math
from dataclasses import replace

import numpy as np

from xr_wenkf.letkf.kernels.etkf import node_products
from xr_wenkf.letkf.kernels.holdout import holdout_errors
from xr_wenkf.letkf.probes import Probes
from xr_wenkf.letkf.sites import Sites
from xr_wenkf.numerics.arrays import Array
from xr_wenkf.numerics.statistics.mixture import Mixture
from xr_wenkf.numerics.statistics.noise import draw_normal
from xr_wenkf.numerics.statistics.shifts import shift_factors
from xr_wenkf.numerics.threads import run_slices
from xr_wenkf.observations.innovations import Innovations

_DRAWS = 6
_CUTOFF = 0.04  # relative to the largest taper; it leaves out a third of the rows
_MOST_SIGNAL = 30.0  # spread over error is capped here, as more precision changes no radius


class CrossValidation:
    """Scores trial radii and shift weights, by the analysis error of held-out members."""

    def __init__(
        self,
        innovations: list[Innovations],
        sites: Sites,
        probes: Probes,
        spacing: float | None,
        mixture: Mixture | None,
    ) -> None:
        def columns(rows: Innovations) -> list[Array]:
            if mixture:
                tried = mixture.larger_part(rows.anomalies)
                rows = replace(rows, members=probes.members, anomalies=tried)
            signal = rows.inflation * rows.spread() / rows.scale
            capped_inflation = rows.inflation / np.maximum(signal / _MOST_SIGNAL, 1)
            predicted = rows.predicted(shifted=True) * capped_inflation.astype("f4")
            draws = math.sqrt(_DRAWS / (_DRAWS - 1)) * draw_normal(0, rows.identity, _DRAWS)
            return [rows.correlation().whiten(predicted), draws]

        targets = probes.targets
        width = targets.shape[1] + _DRAWS
        table = sites.table(innovations, columns, width, np.dtype("f4"), spacing)
        self._table = table._replace(cutoff=_CUTOFF)
        self._sites, self._probes = sites, probes
        votes = np.sqrt(np.count_nonzero(targets.any(1), axis=0))
        # A few points of great spread would otherwise decide alone.
        variance = np.sum(targets**2, axis=1)
        typical = variance.sum(0) / np.maximum(votes**2, 1)
        self._shares = probes.areas[:, None] / np.sqrt(variance + typical + 1e-30)
        unshifted_variance = np.sum(targets[:, : probes.members] ** 2, axis=1)
        self._prior = np.sum(self._shares * unshifted_variance, 0) + 1e-30
        self._votes = votes / max(votes.sum(), 1)
        self._products: dict[object, list[Array]] = {}  # of the last three radii, by run

    def error(self, lengths: Array, vertical_radius: float, weight: float) -> float:
        """log(analysis error / forecast error), both squared, averaged over the variables."""
        probes = self._probes
        count = len(probes.where)
        if not count:
            return 0.0
        key = (*lengths, vertical_radius)
        factors = shift_factors(probes.targets.shape[1] // probes.members, weight)
        errors = np.empty(probes.targets.shape[::2])
        products = self._products.pop(key, None)
        if is_new := products is None:
            products = [np.zeros(0)] * count
            search = self._sites.search(lengths)
            points = self._sites.metric.scale(probes.where, lengths)

        def work(run: slice) -> None:
            if is_new:
                tapers = search.tapers(points[run])[0]
                products[run.start] = node_products(
                    self._table, tapers, probes.levels[run], float(vertical_radius)
                )
            errors[run] = holdout_errors(products[run.start], _DRAWS, probes.targets[run], factors)

        run_slices(work, count, 128)
        self._products = dict([*self._products.items()][-2:]) | {key: products}
        return float(self._votes @ np.log(np.sum(self._shares * errors, 0) / self._prior + 1e-30))
