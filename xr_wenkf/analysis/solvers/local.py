"""The LETKF as a Solver: estimate its radii, solve at the nodes, and interpolate to each grid."""

import itertools
import math
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property, partial

from xr_wenkf import progress
from xr_wenkf.analysis.estimate import Estimates
from xr_wenkf.analysis.geometry import make_locator
from xr_wenkf.analysis.planning.plan import Plan
from xr_wenkf.analysis.reading import read_sample
from xr_wenkf.analysis.solvers.base import Solver, TileWeights, WeightsLookup
from xr_wenkf.calibration.learning.carried import CarriedEstimates, name_part
from xr_wenkf.execution.limits import get_limits
from xr_wenkf.execution.slabs import Layer
from xr_wenkf.execution.tasks import Lazy
from xr_wenkf.execution.tiles import Tile
from xr_wenkf.filters import Filter
from xr_wenkf.grids.distances import grid_points
from xr_wenkf.grids.layout import Grid
from xr_wenkf.letkf.influence import compute_influence
from xr_wenkf.letkf.learning import HORIZONTAL, VERTICAL, learn_radii, recall_radii
from xr_wenkf.letkf.method import Local
from xr_wenkf.letkf.nodes import (
    NodeInputs,
    NodeWeights,
    gather_inputs,
    place_nodes,
    solve_layer,
)
from xr_wenkf.letkf.probes import Probes
from xr_wenkf.letkf.radii import estimate_radii
from xr_wenkf.letkf.scales import SampledPlanes, Scales
from xr_wenkf.letkf.sites import Sites
from xr_wenkf.letkf.thinning import Nodes, measure_radii
from xr_wenkf.letkf.weights import (
    LocalWeights,
    WeightInterpolation,
    build_interpolation,
    list_used_nodes,
)
from xr_wenkf.numerics.arrays import Indices
from xr_wenkf.numerics.statistics.shifts import Steps
from xr_wenkf.observations.innovations import Sets

_MOST_TASKS = 256
# From the nodes to each grid within a tile, by its axes; and the nodes that those use.
_Interpolations = tuple[dict[object, Lazy[WeightInterpolation | None]], Lazy[Indices]]


class LocalSolver(Solver):
    """Runs the LETKF `plan.local`, and estimates any radii or shift that were not given."""

    def __init__(self, plan: Plan) -> None:
        assert plan.local is not None
        radius = plan.options.vertical_radius or plan.local.vertical_radius
        method = replace(plan.local, vertical_radius=radius)
        locator = make_locator(plan)
        if method.radius is not None:
            measure_radii(locator, method)  # a radius that does not fit is refused before any work
        method._steps(plan.grid)  # and so is a shift
        super().__init__(plan)
        self._method, self._locator = plan.run.constant(method), plan.run.constant(locator)
        self._limits = get_limits()
        self._part = name_part(plan.key)
        self._learnt = plan.calibration.carried if plan.calibration.fits else None
        self._open_radii: list[str] = []  # the radii that the user left for a cycle to learn
        if self._learnt is not None and method.radius is None and plan.stretch == 1:
            self._open_radii = [HORIZONTAL] if radius else [HORIZONTAL, VERTICAL]
        self._sites: Lazy[Sites | None] = None
        self._nodes: Lazy[Nodes | None] = None
        self._interpolations: dict[Tile, _Interpolations] = {}
        self._inputs: Lazy[NodeInputs | None] = None

    @cached_property
    def _sample(self) -> Lazy[SampledPlanes]:
        return read_sample(self._plan)

    @cached_property
    def _scales(self) -> Lazy[Scales]:
        return self._run.call(Scales.of, self._sample, self._plan.effective_members)

    @cached_property
    def _shifted(self) -> Lazy[Local]:
        run, plan = self._run, self._plan
        if not plan.estimates_shift:
            return self._method
        if not plan.slabs.is_cut:
            scales = self._scales
        else:  # the whole sample would keep most chunks waiting
            scales = run.call(Scales.of, read_sample(plan, brief=True), plan.effective_members)
        return run.call(
            _with_shift, self._method, scales, run.constant(plan.grid), plan.anomaly_power
        )

    def estimate_shift(self) -> Lazy[Steps]:
        return self._run.call(Local._steps, self._shifted, self._run.constant(self._plan.grid))

    def estimate_method(self, innovations: Sets) -> Lazy[Local]:
        run, plan = self._run, self._plan
        locator, method, mixture = self._locator, self._shifted, plan.working.mixture
        moves_mean = not plan.uses_covariance or plan.local_weight > 0
        # A separate task, so that the sample can be freed after it.
        probes = run.call(
            Probes.of, innovations, self._sample, locator, method, mixture, moves_mean
        )
        sites = self._find_sites(innovations)
        factors = tuple(factor * plan.stretch for factor in recall_radii(self._learnt, self._part))
        may_widen = bool(plan.anomaly_power) and not plan.uses_covariance
        return run.call(
            estimate_radii,
            innovations,
            sites,
            probes,
            self._scales,
            locator,
            method,
            mixture,
            factors,
            may_widen,
        )

    def solve(self, innovations: Sets, estimates: Lazy[Estimates]) -> WeightsLookup:
        run, plan = self._run, self._plan
        pieces = list(itertools.product(plan.tiles, plan.slabs.layers))
        solve: Callable[..., list[Lazy[NodeWeights | None]]] = cache(
            partial(self._solve_layer, innovations, estimates)
        )
        interpolate: Callable[[Tile], _Interpolations] = partial(self._interpolate, estimates)
        # In memory, solve at once, so that only the weights are kept. A graph gets only the tasks
        # that the update asks for.
        if not run.lazy:
            progress.stage("solving", len(pieces))
            solved = {(tile, layer): solve(tile, layer) for tile, layer in pieces}
            solve, interpolate = lambda *piece: solved[piece], self._interpolations.__getitem__

        @cache
        def collect(
            axes: object, tile: Tile, layers: tuple[Layer, ...]
        ) -> Lazy[TileWeights | None]:
            interpolations, nodes = interpolate(tile)
            batches = [solve(tile, layer) for layer in layers]
            return run.call(LocalWeights.of, interpolations[axes], nodes, batches)

        return lambda field, tile, levels: collect(field.axes, tile, plan.slabs.about(levels))

    def learn(self, innovations: Sets, estimates: Lazy[Estimates]) -> Lazy[CarriedEstimates]:
        if not self._open_radii:
            return super().learn(innovations, estimates)
        run = self._run
        whole_values = run.call(getattr, estimates, "whole_values")
        inputs = self._gather(innovations, estimates)
        learnt = run.constant(self._learnt)
        return run.call(
            learn_radii, inputs, innovations, whole_values, learnt, self._part, self._open_radii
        )

    def influence(self, innovations: Sets, estimates: Lazy[Estimates]) -> Lazy[Counter[str]]:
        return self._run.call(compute_influence, self._gather(innovations, estimates), innovations)

    def _solve_layer(
        self, innovations: Sets, estimates: Lazy[Estimates], tile: Tile, layer: Layer
    ) -> list[Lazy[NodeWeights | None]]:
        """The weights at the nodes that a tile uses, in consecutive batches."""
        run, plan = self._run, self._plan
        work = plan.members * sum(len(p.status) for p in plan.placements)
        work //= len(plan.tiles) * len(plan.slabs.layers)
        tasks = min(math.ceil(work / self._limits.solve_values) + 1, _MOST_TASKS) if run.lazy else 1
        inputs = self._gather(innovations, estimates)
        _, nodes = self._interpolate(estimates, tile)
        return [run.call(solve_layer, inputs, nodes, layer, part, tasks) for part in range(tasks)]

    def _interpolate(self, estimates: Lazy[Estimates], tile: Tile) -> _Interpolations:
        if tile in self._interpolations:
            return self._interpolations[tile]
        run, plan = self._run, self._plan
        interpolations: dict[object, Lazy[WeightInterpolation | None]] = {}
        for axes, field in {f.axes: f for f in plan.targets if any(f.axes)}.items():
            windows = [s.window(n) for s, (n, _) in zip(tile.spans, field.lines, strict=True)]
            part = grid_points(field, plan.reference), windows, tile.core(field.lines)
            interpolations[axes] = run.call(
                build_interpolation,
                self._place_nodes(estimates),
                self._select_local(estimates),
                self._locator,
                run.constant(part),
            )
        used_nodes = run.call(list_used_nodes, list(interpolations.values()))
        return self._interpolations.setdefault(tile, (interpolations, used_nodes))

    def _select_local(self, estimates: Lazy[Estimates]) -> Lazy[Filter[Local] | None]:
        return self._run.call(Estimates.select_local, estimates)

    def _place_nodes(self, estimates: Lazy[Estimates]) -> Lazy[Nodes | None]:
        if self._nodes is None:
            regions = self._plan.regions
            cut = self._run.constant((regions.cut, regions.size) if regions else None)
            self._nodes = self._run.call(
                place_nodes, self._select_local(estimates), self._locator, self.coast, cut
            )
        return self._nodes

    def _find_sites(self, innovations: Sets) -> Lazy[Sites]:
        if self._sites is None:
            self._sites = self._run.call(Sites.of, innovations, self._locator)
        return self._sites

    def _gather(self, innovations: Sets, estimates: Lazy[Estimates]) -> Lazy[NodeInputs | None]:
        if self._inputs is None:
            self._inputs = self._run.call(
                gather_inputs,
                innovations,
                self._find_sites(innovations),
                self._select_local(estimates),
                self._locator,
                self._place_nodes(estimates),
                self._limits,
            )
        return self._inputs


def _with_shift(method: Local, scales: Scales, grid: Grid, power: float | None) -> Local:
    steps = zip(grid.roles, scales.shift(grid.roles), grid.lines, strict=True)
    shift = {role: min(step, size // 4) for role, step, (size, _) in steps if step and size > 3}
    if not shift:
        return method
    return replace(method, shift=shift.get("cell", shift), anomaly_power=power)
