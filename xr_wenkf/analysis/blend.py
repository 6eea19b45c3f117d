"""A hybrid covariance for the mean, and a local analysis for the members about it."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xr_wenkf.analysis.estimate import Settings
from xr_wenkf.analysis.local.solver import LocalScheme
from xr_wenkf.analysis.local.weights import LocalWeights
from xr_wenkf.analysis.planning.plan import Plan
from xr_wenkf.analysis.solver import Weights, WeightsOn
from xr_wenkf.analysis.variational.solver import Variational
from xr_wenkf.covariance.hybrid import Hybrid
from xr_wenkf.covariance.local import Local
from xr_wenkf.covariance.prior import Stack
from xr_wenkf.execution.tasks import Lazy
from xr_wenkf.execution.tiles import Tile
from xr_wenkf.grids.fields import Field
from xr_wenkf.kernels.arrays import Array
from xr_wenkf.kernels.threads import side_by_side
from xr_wenkf.observations.innovations import Innovations


class Blend:
    """Both schemes on the same departures. Without a `hybrid`, one is estimated."""

    def __init__(
        self, plan: Plan, hybrid: Hybrid | None, local: LocalScheme, local_weight: float
    ) -> None:
        self._run, self._hybrid, self._weight = plan.run, hybrid, local_weight
        self._mean, self._local = Variational(plan, keep_agreed=True), local

    def predict(self) -> Lazy[list[Innovations]]:
        return self._mean.predict(self._local.steps())

    def estimate(self, innovations: Lazy[list[Innovations]]) -> Lazy[Hybrid | None]:
        run = self._run
        local, hybrid = run.together(
            lambda: self._local.estimate(innovations),
            lambda: (
                run.constant(self._hybrid) if self._hybrid else self._mean.estimate(innovations)
            ),
        )
        return run.call(_with_local, hybrid, local, self._weight)

    def solve(self, innovations: Lazy[list[Innovations]], settings: Lazy[Settings]) -> WeightsOn:
        steps = [partial(part.solve, innovations, settings) for part in (self._mean, self._local)]
        mean, local = self._run.together(*steps)
        made: dict[object, tuple[object, ...]] = {}

        def weights_on(field: Field, tile: Tile, levels: Array) -> Lazy[Weights | None]:
            parts = mean(field, tile, levels), local(field, tile, levels)
            if (key := tuple(map(id, parts))) not in made:
                made[key] = self._run.call(_Blended.of, *parts, self._weight), parts
            return made[key][0]

        return weights_on

    def influence(
        self, innovations: Lazy[list[Innovations]], settings: Lazy[Settings]
    ) -> Lazy[Counter[str]]:
        mean = self._mean.influence(innovations, settings)
        local = self._local.influence(innovations, settings) if self._weight else Counter()
        return self._run.call(_mixed, mean, local, self._weight)


def _mixed(mean: Counter[str], local: Counter[str], weight: float) -> Counter[str]:
    return Counter(
        {name: (1 - weight) * mean[name] + weight * local[name] for name in mean | local}
    )


def _with_local(hybrid: Hybrid | None, local: Local, weight: float) -> Hybrid | None:
    return hybrid and replace(hybrid, local=local, local_weight=weight)


@dataclass(frozen=True)
class _Blended:
    mean: Weights | None
    local: LocalWeights
    local_weight: float

    @classmethod
    def of(
        cls, mean: Weights | None, local: LocalWeights | None, weight: float
    ) -> "_Blended | None":
        return None if local is None else cls(mean, local, weight)

    @property
    def dtype(self) -> np.dtype | None:
        return (self.mean or self.local).dtype

    @property
    def sources(self) -> int:
        return (self.mean or self.local).sources

    def increments(self, stack: Stack) -> Array:
        increments, mean = side_by_side(
            [
                lambda: self.local.increments(stack),
                lambda: self.mean and self.mean.increments(stack),
            ]
        )
        increments, mean = (
            increments.astype(stack.anomalies.dtype, copy=False),
            0 if mean is None else mean,
        )
        rest = (1 - self.local_weight) * (1 - self.local.share(stack))
        increments += rest.astype(increments.dtype) * (mean - increments.mean(0))
        return increments

    def coverage(self, stack: Stack) -> Array | None:
        return self.local.coverage(stack)
