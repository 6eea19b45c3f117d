"""The plain EnKF in ensemble space, for parameters, which have no place on a grid.

No localized covariance holds a parameter's relation to the observations, and dividing its sample
covariance by a localized H B H' would overshoot when observations are many.
"""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from xr_wenkf.analysis.estimate import Estimates
from xr_wenkf.analysis.solvers.base import Solver, WeightsLookup
from xr_wenkf.covariance.hybrid import Method
from xr_wenkf.covariance.sample import Sample
from xr_wenkf.execution.tasks import Lazy
from xr_wenkf.filters import Filter
from xr_wenkf.grids.stack import Stack
from xr_wenkf.numerics.arrays import Array, PlaneStack, join
from xr_wenkf.numerics.gain import Gain
from xr_wenkf.observations.innovations import Innovations, Sets, draw_perturbations, select_used


class ParameterSolver(Solver):
    """The solver for parameters alone, and for "oi". It gives no weights on a grid."""

    def estimate_method(self, innovations: Sets) -> Lazy[Sample]:
        return self._run.constant(Sample())

    def solve(self, innovations: Sets, estimates: Lazy[Estimates]) -> WeightsLookup:
        return lambda *_: None  # "oi" has only the static part, which `update` adds

    def influence(self, innovations: Sets, estimates: Lazy[Estimates]) -> Lazy[Counter[str]]:
        return self._run.call(_compute_influence, innovations)


@dataclass(frozen=True)
class ParameterWeights:
    """Two matrices (member, rank). The increments are `left` `right`' times the anomalies."""

    left: Array
    right: Array
    dtype = None
    sources = 1

    def increments(self, stack: Stack) -> PlaneStack:
        return np.tensordot(self.left, np.tensordot(self.right.T, stack.anomalies, 1), 1)

    def coverage(self, stack: Stack) -> None:
        return None


def solve_parameters(
    sets: list[Innovations], chosen: Filter[Method] | None
) -> ParameterWeights | None:
    """The weights of the unlocalized EnKF, or None if no observation can move the forecast."""
    if chosen is None:
        return None
    sets = select_used(sets)
    factor = chosen.inflation.factor
    predicted = join([rows.predicted() for rows in sets]).astype(float)
    weighted = join([rows.correlation().divide(rows.predicted()) for rows in sets])
    innovation = join([rows.innovation() for rows in sets], 0)
    if chosen.update == "stochastic":
        innovation = innovation + draw_perturbations(sets, chosen.seed, weighted.dtype)
    gain = Gain.of(factor**2 * predicted, weighted)
    weights = gain.mean_weights(factor * weighted @ np.atleast_2d(innovation).T)
    share = np.sqrt(len(predicted) - 1) * (0.5 if chosen.update == "denkf" else 1)
    weights = weights + share * gain.anomaly_weights(chosen.update == "square_root")
    return ParameterWeights(weights.T, gain.vectors)


def _compute_influence(innovations: list[Innovations]) -> Counter[str]:
    total: Counter[str] = Counter()
    if sets := select_used(innovations):
        whitened = [rows.correlation().whiten(rows.predicted().astype(float)) for rows in sets]
        joined = join(whitened)
        gain = Gain.of(joined, joined)
        for rows, columns in zip(sets, whitened, strict=True):
            total[rows.name] += np.sum(gain.vectors.T @ columns * gain.mean_weights(columns))
    return total
