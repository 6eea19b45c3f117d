"""The steps of a local analysis: a sample, runs of nodes, and a spreading for each grid."""

import itertools
import math
from collections import Counter
from dataclasses import replace
from functools import cache, cached_property
from typing import Any

from xr_wenkf import progress
from xr_wenkf.analysis.estimate import Settings
from xr_wenkf.analysis.local.coast import Coast, wet_cells
from xr_wenkf.analysis.local.influence import influence
from xr_wenkf.analysis.local.locator import Locator
from xr_wenkf.analysis.local.nodes import Solved, System, solve, system_of
from xr_wenkf.analysis.local.probes import Probes
from xr_wenkf.analysis.local.radii import estimate
from xr_wenkf.analysis.local.sample import Sample, Scales, sampled
from xr_wenkf.analysis.local.sites import Sites
from xr_wenkf.analysis.local.weights import LocalWeights, Part, Spreading, drawn_on, spreading
from xr_wenkf.analysis.planning.plan import Plan
from xr_wenkf.analysis.predict import predict
from xr_wenkf.analysis.solver import Weights, WeightsOn
from xr_wenkf.covariance.local import Local
from xr_wenkf.execution.slabs import Layer
from xr_wenkf.execution.tasks import Lazy
from xr_wenkf.execution.tiles import Tile
from xr_wenkf.grids.distances import grid_points
from xr_wenkf.grids.fields import Field
from xr_wenkf.grids.layout import Grid
from xr_wenkf.kernels.arrays import Array
from xr_wenkf.observations.innovations import Innovations

_VALUES_IN_A_TASK = 2**17  # of the observations, times the members
_MOST_TASKS = 256


class LocalScheme:
    """The analysis of `method`. What that leaves open is estimated, and with `shifts` a shift."""

    def __init__(self, plan: Plan, method: Local, shifts: bool = False) -> None:
        self._plan, self._run, self._shifts = plan, plan.run, shifts
        locator = Locator.of(plan)
        if method.radius is not None:
            locator.lengths(method)  # a radius that does not fit is refused before any work
        method._steps(locator.grid)
        self._grid, self._slabs = locator.grids[0], locator.slabs
        self._sites: Lazy[Sites | None] = None
        self._system: Lazy[System | None] = None
        self._method, self._locator = self._run.constant(method), self._run.constant(locator)

    @cached_property
    def coast(self) -> Lazy[Coast | None]:
        """The land that distances go round."""
        return self._run.call(Coast.of, wet_cells(self._plan), self._run.constant(self._grid))

    @cached_property
    def _sample(self) -> Lazy[Sample]:
        return sampled(self._plan)

    @cached_property
    def _scales(self) -> Lazy[Scales]:
        return self._run.call(Scales.of, self._sample, self._plan.effective_members)

    @cached_property
    def _shifted(self) -> Lazy[Local]:
        if not self._shifts:
            return self._method
        run, plan = self._run, self._plan
        if len(self._slabs.layers) == 1:
            scales = self._scales
        else:  # the whole sample would keep most chunks waiting
            scales = run.call(Scales.of, sampled(self._plan, brief=True), plan.effective_members)
        return run.call(_with_shift, self._method, scales, run.constant(plan.grid))

    def steps(self) -> Lazy[tuple[int, ...]]:
        """The shift along each axis."""
        return self._run.call(Local._steps, self._shifted, self._run.constant(self._plan.grid))

    def predict(self) -> Lazy[list[Innovations]]:
        return predict(self._plan, self.steps())

    def estimate(self, innovations: Lazy[list[Innovations]]) -> Lazy[Local]:
        run, mixture = self._run, self._plan.working.mixture
        known = self._locator, self._shifted, mixture
        probes = run.call(Probes.of, innovations, self._sample, *known)  # the sample can then go
        return run.call(
            estimate, innovations, self._sites_of(innovations), probes, self._scales, *known
        )

    def solve(self, innovations: Lazy[list[Innovations]], settings: Lazy[Settings]) -> WeightsOn:
        run, plan = self._run, self._plan
        system = self._system_of(innovations, settings)
        rows = sum(len(p.status) for p in self._plan.placements)
        work = plan.members * rows / (len(plan.tiles) * len(self._slabs.layers))
        parts = min(math.ceil(work / _VALUES_IN_A_TASK) + 1, _MOST_TASKS) if run.lazy else 1
        grids = {field.axes: field for field in plan.targets if any(field.axes)}

        @cache
        def onto(tile: Tile) -> tuple[dict[Any, Lazy[Spreading | None]], Lazy[Array]]:
            found = {
                axes: run.call(spreading, system, self._locator, self._part(field, tile))
                for axes, field in grids.items()
            }
            return found, run.call(drawn_on, list(found.values()))

        @cache
        def solved(tile: Tile, layer: Layer) -> list[Lazy[Solved | None]]:
            return [run.call(solve, system, onto(tile)[1], layer, i, parts) for i in range(parts)]

        @cache
        def weights(axes: object, tile: Tile, layers: tuple[Layer, ...]) -> Lazy[Weights | None]:
            spreadings, chosen = onto(tile)
            runs = [solved(tile, layer) for layer in layers]
            return run.call(LocalWeights.of, spreadings[axes], chosen, runs)

        if not run.lazy:  # a graph gets only the tasks that some plane needs
            progress.stage("solving", len(plan.tiles) * len(self._slabs.layers))
            for tile, layer in itertools.product(plan.tiles, self._slabs.layers):
                solved(tile, layer)
        return lambda field, tile, levels: weights(field.axes, tile, self._slabs.about(levels))

    def _sites_of(self, innovations: Lazy[list[Innovations]]) -> Lazy[Sites]:
        if self._sites is None:
            self._sites = self._run.call(Sites.of, innovations, self._locator)
        return self._sites

    def _system_of(
        self, innovations: Lazy[list[Innovations]], settings: Lazy[Settings]
    ) -> Lazy[System | None]:
        if self._system is None:
            self._system = self._run.call(
                system_of,
                innovations,
                self._sites_of(innovations),
                settings,
                self._locator,
                self.coast,
            )
        return self._system

    def _part(self, field: Field, tile: Tile) -> Lazy[Part]:
        spans = zip(tile.spans, field.lines, strict=True)
        windows = [span.window(line.size) for span, line in spans]
        grid = grid_points(field, self._plan.reference)
        return self._run.constant(Part(grid, windows, tile.core(field.lines)))

    def influence(
        self, innovations: Lazy[list[Innovations]], settings: Lazy[Settings]
    ) -> Lazy[Counter[str]]:
        return self._run.call(influence, self._system_of(innovations, settings), innovations)


def _with_shift(method: Local, scales: Scales, grid: Grid) -> Local:
    steps = zip(grid.roles, scales.shift(grid.roles), grid.lines, strict=True)
    shift = {
        role: min(step, line.size // 4) for role, step, line in steps if step and line.size > 3
    }
    return replace(method, shift=shift.get("cell", shift) or None)
