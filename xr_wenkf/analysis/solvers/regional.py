"""The LETKF as a Solver that estimates from a sample, and then solves region by region.

A region takes the steps from `predict` to `solve` with its own observations and those of its halo.
The regions run in batches of one for each worker, and a batch shares one reading of the forecast.
The next batch waits for its solves, so H(x) is never held for all observations.
"""

import itertools
import math
import operator
from collections import Counter
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from xr_wenkf import progress
from xr_wenkf.analysis.calibrate import read_geography
from xr_wenkf.analysis.estimate import Estimates
from xr_wenkf.analysis.planning.plan import Plan
from xr_wenkf.analysis.predict import gather_observations, predict_groups
from xr_wenkf.analysis.reading import read_in_chunks
from xr_wenkf.analysis.report import Report
from xr_wenkf.analysis.screen import screen
from xr_wenkf.analysis.solvers.halos import add_halo, cut_border, list_borders
from xr_wenkf.analysis.solvers.local import LocalSolver
from xr_wenkf.analysis.solvers.region_counts import Counts, conclude
from xr_wenkf.calibration.calibrated import Geography, apply_calibration
from xr_wenkf.calibration.corrections import Corrections, multiply_errors
from xr_wenkf.calibration.learning.carried import CarriedEstimates, name_part
from xr_wenkf.calibration.settings import CalibrationSettings
from xr_wenkf.execution.cluster import list_workers, on_one_worker
from xr_wenkf.execution.limits import Limits
from xr_wenkf.execution.reading import Reader
from xr_wenkf.execution.slabs import Layer
from xr_wenkf.execution.tasks import Lazy, Task
from xr_wenkf.execution.tiles import Tile
from xr_wenkf.grids.planes import Planes
from xr_wenkf.letkf.influence import compute_influence
from xr_wenkf.letkf.learning import learn_radii
from xr_wenkf.letkf.method import Local
from xr_wenkf.letkf.nodes import NodeWeights, gather_inputs, solve_layer
from xr_wenkf.letkf.sites import Sites
from xr_wenkf.letkf.thinning import Nodes
from xr_wenkf.numerics.arrays import Indices
from xr_wenkf.observations.innovations import Innovations, Sets, select_used
from xr_wenkf.observations.locator import Locator
from xr_wenkf.observations.windows import Window


class _Shared(NamedTuple):
    """What the solves of all regions need."""

    estimates: Estimates
    nodes: Nodes | None
    locator: Locator
    geography: Geography
    settings: CalibrationSettings
    with_influence: bool
    open_radii: list[str]  # the radii that the user left for a cycle to learn
    limits: Limits
    pieces: list[tuple[Indices, Layer]]  # for each tile and layer, the nodes that the tile uses


class _Interior(NamedTuple):
    """The observations inside a region, and which of them lie in each other region's halo."""

    sets: Sets
    borders: Lazy[list[dict[int, Indices]]]


class _Region(NamedTuple):
    """What is kept of a region's solve."""

    weights: list[Lazy[NodeWeights | None]]  # for each tile and layer
    counts: Lazy[list[Counts]]
    influence: Lazy[Counter[str]]
    learnt: Lazy[CarriedEstimates]


class RegionalSolver(LocalSolver):
    """Runs the LETKF `plan.local` on each of `plan.regions`."""

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        assert plan.regions is not None
        self._regions = plan.regions
        self._solved: list[_Region] = []
        self._pieces = list(itertools.product(plan.tiles, plan.slabs.layers))
        self._workers = list_workers() if plan.run.lazy else []
        quiet = replace(plan.needs, warns_in_tasks=False, departures=False)
        self.sample = replace(plan, placements=plan.regions.sample, needs=quiet)

    def estimate_method(self, innovations: Sets) -> Lazy[Local]:
        weighted = self._run.call(_weigh_sample, innovations, self._regions.shares)
        return super().estimate_method(weighted)

    def conclude(self, estimates: Lazy[Estimates]) -> tuple[Lazy[Estimates], Lazy[Report]]:
        run, plan = self._run, self._plan
        counts = [region.counts for region in self._solve_all(estimates)]
        is_cycled = plan.cycle is not None
        outputs = run.call(conclude, estimates, counts, is_cycled, plan.key, plan.warns)
        return run.call(operator.getitem, outputs, 0), run.call(operator.getitem, outputs, 1)

    def learn(self, innovations: Sets, estimates: Lazy[Estimates]) -> Lazy[CarriedEstimates]:
        # From one region, since the sample would give the radii of a sparser network.
        return self._solve_all(estimates)[0].learnt

    def influence(self, innovations: Sets, estimates: Lazy[Estimates]) -> Lazy[Counter[str]]:
        influences = [region.influence for region in self._solve_all(estimates)]
        return self._run.call(reduce, operator.add, influences)

    def _solve_layer(
        self, innovations: Sets, estimates: Lazy[Estimates], tile: Tile, layer: Layer
    ) -> list[Lazy[NodeWeights | None]]:
        piece = self._pieces.index((tile, layer))
        return [region.weights[piece] for region in self._solve_all(estimates)]

    def _solve_all(self, estimates: Lazy[Estimates]) -> list[_Region]:
        if self._solved:
            return self._solved
        run, plan, count = self._run, self._plan, self._regions.size
        nodes = self._place_nodes(estimates)
        shift = self.estimate_shift()
        interiors = [self._gather_interior(region, nodes) for region in range(count)]
        pieces = [(self._interpolate(estimates, tile)[1], layer) for tile, layer in self._pieces]
        geography = read_geography(plan, lambda: self.coast)
        settings = run.constant(plan.calibration)
        shared = run.call(
            _Shared,
            estimates,
            nodes,
            self._locator,
            geography,
            settings,
            plan.needs.influence,
            self._open_radii,
            self._limits,
            pieces,
        )
        mismatches = run.call(operator.attrgetter("report.mismatches"), estimates)
        progress.stage("solving", count * len(self._pieces))
        size = max(len(self._workers), 1)
        gate = estimates
        windows = None if run.lazy else list(read_in_chunks(plan))
        for start in range(0, count, size):
            batch = range(start, min(start + size, count))
            groups = self._add_halos(interiors, batch, gate)
            predicted = predict_groups(plan, groups, shift, windows or self._read_after(gate))
            for region, sets in zip(batch, predicted, strict=True):
                # One task, or a cluster would copy the region's H(x) to share its solves.
                solved = run.call(_solve_region, screen(plan, sets, mismatches), region, shared)
                self._solved.append(self._take_apart(solved))
            gate = run.call(_wait, [region.influence for region in self._solved[start:]])
        return self._solved

    def _take_apart(self, solved: Lazy[_Region]) -> _Region:
        """A task for each part of a region's solve, so that each is freed once it has been used."""
        run = self._run
        return _Region(
            weights=[run.call(_pick_weights, solved, piece) for piece in range(len(self._pieces))],
            counts=run.call(getattr, solved, "counts"),
            influence=run.call(getattr, solved, "influence"),
            learnt=run.call(getattr, solved, "learnt"),
        )

    def _gather_interior(self, region: int, nodes: Lazy[Nodes | None]) -> _Interior:
        run, plan, regions = self._run, self._plan, self._regions
        region_plan = replace(plan, placements=regions.select(plan.placements, region))
        with on_one_worker(self._workers, region):
            sets = gather_observations(region_plan)
            borders = run.call(list_borders, sets, region, nodes, self._locator, regions.size)
        return _Interior(sets, borders)

    def _add_halos(self, interiors: list[_Interior], batch: range, gate: Task) -> list[Sets]:
        """The observations of each region in a batch, and of its halo, once `gate` is done."""
        sent, groups = [], []
        for number, (sets, borders) in enumerate(interiors):
            with on_one_worker(self._workers, number):
                sent.append([self._run.call(cut_border, sets, borders, to, gate) for to in batch])
        for region, received in zip(batch, zip(*sent, strict=True), strict=True):
            with on_one_worker(self._workers, region):
                groups.append(self._run.call(add_halo, interiors[region].sets, list(received)))
        return groups

    def _read_after(self, gate: Task) -> list[tuple[Window, Lazy[Planes]]]:
        """The observed planes from a separate reading, which waits for `gate`."""
        reader = Reader()
        reader.wait_for([gate])
        return list(read_in_chunks(self._plan, reader))


def _weigh_sample(sample: list[Innovations], shares: list[float]) -> list[Innovations]:
    """Shrink a sample's errors, so that it holds as much information as all observations."""
    return [
        multiply_errors(rows, math.sqrt(share)) for rows, share in zip(sample, shares, strict=True)
    ]


def _wait(tasks: object) -> None:
    """As a task, this ends after `tasks` and holds no data, so the next batch can wait for it."""


def _pick_weights(solved: _Region, piece: int) -> NodeWeights | None:
    return solved.weights[piece]


def _solve_region(sets: list[Innovations], region: int, shared: _Shared) -> _Region:
    """Calibrate a region's sets and their halos, which follow them, and solve its nodes."""
    nodes, locator, settings = shared.nodes, shared.locator, shared.settings
    inside = len(sets) // 2
    calibrated = shared.estimates.calibrated
    corrected, corrections = apply_calibration(sets, calibrated, shared.geography, settings)
    with_verdicts = settings.with_verdicts and calibrated.factors is not None
    counts = [Counts.of(sets[n], corrections[n], with_verdicts) for n in range(inside)]
    sites = Sites.of(corrected, locator)
    letkf = shared.estimates.select_local()
    inputs = gather_inputs(corrected, sites, letkf, locator, nodes, shared.limits)

    influence: Counter[str] = Counter()
    learnt = CarriedEstimates()
    if shared.with_influence and nodes:
        first = len(select_used(corrected[:inside]))
        parts = len(nodes.edges) - 1
        influence = compute_influence(inputs, corrected, first, parts)
    if region == 0 and shared.open_radii and settings.carried is not None:
        whole = [rows.values for rows in map(Corrections.apply_to_all, corrections, sets)]
        part = name_part(settings.part)
        learnt = learn_radii(inputs, corrected, whole, settings.carried, part, shared.open_radii)

    ends = nodes.edges[region : region + 2] if nodes else (0, 0)
    weights = []
    for used, layer in shared.pieces:
        chosen = used[slice(*np.searchsorted(used, ends))]
        weights.append(solve_layer(inputs, chosen, layer, part=0, parts=1))
    return _Region(weights, counts, influence, learnt)
