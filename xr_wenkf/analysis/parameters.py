"""The scheme for parameters alone, whose weights are already among the settings."""

from collections import Counter

import numpy as np

from xr_wenkf.analysis.estimate import Settings
from xr_wenkf.analysis.planning.plan import Plan
from xr_wenkf.analysis.predict import predict
from xr_wenkf.analysis.solver import WeightsOn
from xr_wenkf.covariance.sample import Sample
from xr_wenkf.execution.tasks import Lazy
from xr_wenkf.kernels.arrays import joined
from xr_wenkf.observations.innovations import Innovations, used


class Gridless:
    """The plain EnKF, on equivalents."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._run = plan, plan.run

    def predict(self) -> Lazy[list[Innovations]]:
        return predict(self._plan)

    def estimate(self, innovations: Lazy[list[Innovations]]) -> Lazy[Sample]:
        return self._run.constant(Sample())

    def solve(self, innovations: Lazy[list[Innovations]], settings: Lazy[Settings]) -> WeightsOn:
        return lambda *_: None

    def influence(
        self, innovations: Lazy[list[Innovations]], settings: Lazy[Settings]
    ) -> Lazy[Counter[str]]:
        return self._run.call(_influence, innovations)


def _influence(innovations: list[Innovations]) -> Counter[str]:
    total: Counter[str] = Counter()
    if sets := used(innovations):
        whitened = [rows.correlation().whiten(rows.predicted().astype(float)) for rows in sets]
        inverse = np.linalg.inv(joined(whitened) @ joined(whitened).T + np.eye(sets[0].members))
        for rows, own in zip(sets, whitened, strict=True):
            total[rows.name] += np.sum(own * (inverse @ own))
    return total
