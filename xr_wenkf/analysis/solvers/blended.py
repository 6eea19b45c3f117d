"""Blend two solvers: a hybrid B updates the ensemble mean, and the LETKF the anomalies."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xr_wenkf.analysis.estimate import Estimates
from xr_wenkf.analysis.planning.plan import Plan
from xr_wenkf.analysis.solvers.base import Solver, TileWeights, WeightsLookup
from xr_wenkf.analysis.solvers.local import LocalSolver
from xr_wenkf.analysis.solvers.variational import VariationalSolver
from xr_wenkf.calibration.learning.carried import CarriedEstimates
from xr_wenkf.covariance.hybrid import Hybrid
from xr_wenkf.execution.tasks import Lazy
from xr_wenkf.execution.tiles import Tile
from xr_wenkf.grids.fields import Field
from xr_wenkf.grids.stack import Stack
from xr_wenkf.letkf.method import Local
from xr_wenkf.letkf.weights import LocalWeights
from xr_wenkf.numerics.arrays import Array, PlaneStack
from xr_wenkf.numerics.statistics.shifts import Steps
from xr_wenkf.numerics.threads import run_together
from xr_wenkf.observations.innovations import Sets


class BlendedSolver(Solver):
    """Runs both solvers on the same innovations, and blends their means by `plan.local_weight`."""

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        self._given = plan.method
        self._weight = plan.local_weight
        self._local = LocalSolver(plan)
        self._mean = VariationalSolver(plan)
        self.windows = self._mean.windows
        self.coast = self._local.coast

    def estimate_shift(self) -> Lazy[Steps]:
        return self._local.estimate_shift()

    def estimate_method(self, innovations: Sets) -> Lazy[Hybrid | None]:
        estimate = self._mean.estimate_method
        local, hybrid = self._run.together(
            lambda: self._local.estimate_method(innovations),
            lambda: self._run.constant(self._given) if self._given else estimate(innovations),
        )
        return self._run.call(_with_local, hybrid, local, self._weight)

    def solve(self, innovations: Sets, estimates: Lazy[Estimates]) -> WeightsLookup:
        steps = [partial(part.solve, innovations, estimates) for part in (self._mean, self._local)]
        mean, local = self._run.together(*steps)
        # By the identity of both parts, which the entry keeps alive so that no id is reused.
        blends: dict[object, tuple[object, ...]] = {}

        def lookup(field: Field, tile: Tile, levels: Array) -> Lazy[TileWeights | None]:
            of_mean, of_local = mean(field, tile, levels), local(field, tile, levels)
            key = id(of_mean), id(of_local)
            if key not in blends:
                blend = self._run.call(_blend, of_mean, of_local, self._weight)
                blends[key] = blend, of_mean, of_local
            return blends[key][0]

        return lookup

    def learn(self, innovations: Sets, estimates: Lazy[Estimates]) -> Lazy[CarriedEstimates]:
        return self._local.learn(innovations, estimates)

    def influence(self, innovations: Sets, estimates: Lazy[Estimates]) -> Lazy[Counter[str]]:
        mean = self._mean.influence(innovations, estimates)
        local = self._local.influence(innovations, estimates) if self._weight else Counter()
        return self._run.call(_blend_influence, mean, local, self._weight)


def _blend(
    mean: TileWeights | None, local: LocalWeights | None, weight: float
) -> TileWeights | None:
    return _BlendedWeights(mean, local, weight) if local else None


def _blend_influence(mean: Counter[str], local: Counter[str], weight: float) -> Counter[str]:
    return Counter({n: (1 - weight) * mean[n] + weight * local[n] for n in mean | local})


def _with_local(hybrid: Hybrid | None, local: Local, weight: float) -> Hybrid | None:
    return replace(hybrid, local=local, local_weight=weight) if hybrid else None


@dataclass(frozen=True)
class _BlendedWeights:
    mean: TileWeights | None
    local: LocalWeights
    local_weight: float

    @property
    def dtype(self) -> np.dtype | None:
        return (self.mean or self.local).dtype

    @property
    def sources(self) -> int:
        return (self.mean or self.local).sources

    def increments(self, stack: Stack) -> PlaneStack:
        steps = [partial(part.increments, stack) for part in (self.local, self.mean) if part]
        local, *others = run_together(steps)
        mean = others[0] if others else 0
        increments = local.astype(stack.anomalies.dtype, copy=False)
        rest = (1 - self.local_weight) * (1 - self.local.share(stack))
        increments += rest.astype(increments.dtype) * (mean - increments.mean(0))
        return increments

    def coverage(self, stack: Stack) -> Array | None:
        return self.local.coverage(stack)
