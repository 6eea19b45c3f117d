"""The steps of a local analysis: a sample, runs of nodes, and a spreading for each grid."""

import math
from collections import Counter
from dataclasses import replace
from functools import cache, cached_property

from xr_wenkf.analysis.local.coast import Coast, wet_cells
from xr_wenkf.analysis.local.domain import Domain
from xr_wenkf.analysis.local.estimate import estimate
from xr_wenkf.analysis.local.influence import influence
from xr_wenkf.analysis.local.sample import Sample, Scales, sampled
from xr_wenkf.analysis.local.solve import solve, system_of
from xr_wenkf.analysis.local.weights import LocalWeights, spreading
from xr_wenkf.analysis.problems import Problem
from xr_wenkf.analysis.scheme import WeightsOn
from xr_wenkf.analysis.settings import Settings
from xr_wenkf.analysis.tasks import Lazy
from xr_wenkf.analysis.tiles import Tile
from xr_wenkf.covariance.base import Frame
from xr_wenkf.covariance.local import Local
from xr_wenkf.grids.space import embedding
from xr_wenkf.observations.departures import Departures

_VALUES_IN_A_TASK = 2**17  # of the observations, times the members
_MOST_TASKS = 256


class LocalScheme:
    """The analysis of `method`. What that leaves open is estimated, and with `shifts` a shift."""

    def __init__(self, problem: Problem, method: Local, shifts: bool = False) -> None:
        self._problem, self._run, self._shifts = problem, problem.runner, shifts
        domain = Domain.of(problem)
        if method.radius is not None:
            domain.lengths(method)  # a radius that does not fit is refused before any work
        method._steps(domain.frame)
        self._grid = domain.grids[0]
        self._method, self._domain = self._run.constant(method), self._run.constant(domain)

    @cached_property
    def coast(self) -> Lazy[Coast | None]:
        """The land that distances go round."""
        return self._run.call(Coast.of, wet_cells(self._problem), self._run.constant(self._grid))

    @cached_property
    def _sample(self) -> Lazy[Sample]:
        return sampled(self._problem)

    @cached_property
    def _scales(self) -> Lazy[Scales]:
        return self._run.call(Scales.of, self._sample, self._problem.plan.effective_members)

    @cached_property
    def _shifted(self) -> Lazy[Local]:
        if not self._shifts:
            return self._method
        frame = self._run.constant(self._problem.plan.frame)
        return self._run.call(_with_shift, self._method, self._scales, frame)

    def steps(self) -> Lazy[tuple[int, ...]]:
        """The shift along each axis."""
        return self._run.call(
            Local._steps, self._shifted, self._run.constant(self._problem.plan.frame)
        )

    def predict(self) -> Lazy[list[Departures]]:
        return self._problem.predict(self.steps())

    def estimate(self, departures: Lazy[list[Departures]]) -> Lazy[Local]:
        known = self._sample, self._scales, self._domain, self._shifted
        return self._run.call(estimate, departures, *known, self._problem.plan.mixture)

    def solve(self, departures: Lazy[list[Departures]], settings: Lazy[Settings]) -> WeightsOn:
        run, plan = self._run, self._problem.plan
        system = run.call(system_of, departures, settings, self._domain, self.coast)
        work = plan.members * sum(len(p.status) for p in self._problem.placements)
        count = min(math.ceil(work / _VALUES_IN_A_TASK) + 1, _MOST_TASKS) if run.lazy else 1
        parts = [run.call(solve, system, part, count) for part in range(count)]
        fields = {field.axes: field for field in plan.targets}

        @cache
        def weights_on(axes: object, tile: Tile) -> Lazy[LocalWeights | None]:
            field = fields[axes]  # type: ignore[index]
            spans = zip(tile.spans, field.lines, strict=True)
            windows = [span.window(line.size) for span, line in spans]
            grid = embedding(field, plan.reference), windows, tuple(map(len, windows))
            onto = run.call(spreading, system, self._domain, run.constant(grid))
            return run.call(LocalWeights.of, onto, parts)

        return lambda field, tile: weights_on(field.axes, tile)

    def influence(
        self, departures: Lazy[list[Departures]], settings: Lazy[Settings]
    ) -> Lazy[Counter[str]]:
        system = self._run.call(system_of, departures, settings, self._domain, self.coast)
        return self._run.call(influence, system, departures)


def _with_shift(method: Local, scales: Scales, frame: Frame) -> Local:
    steps = zip(frame.roles, scales.shift(frame.roles), frame.lines, strict=True)
    shift = {
        role: min(step, line.size // 4) for role, step, line in steps if step and line.size > 3
    }
    return replace(method, shift=shift.get("cell", shift) or None)
