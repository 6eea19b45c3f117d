"""The solve with a covariance B as a Solver: one task for each tile, on its observed planes."""

import operator
from collections import Counter
from collections.abc import Callable
from functools import reduce

import numpy as np

from xr_wenkf.analysis.estimate import Estimates
from xr_wenkf.analysis.planning.plan import Plan
from xr_wenkf.analysis.reading import read_window
from xr_wenkf.analysis.solvers.base import Solver, WeightsLookup
from xr_wenkf.covariance.auto import LagStatistics, choose_hybrid, measure_lags
from xr_wenkf.covariance.hybrid import Hybrid
from xr_wenkf.covariance.influence import compute_influence
from xr_wenkf.covariance.network import Network, build_network
from xr_wenkf.covariance.weights import solve_tile
from xr_wenkf.execution.tasks import Lazy, T
from xr_wenkf.execution.tiles import Tile
from xr_wenkf.grids.layout import Grid
from xr_wenkf.numerics.arrays import Lines, join
from xr_wenkf.observations.innovations import Sets


class VariationalSolver(Solver):
    """Solves z = (H B H' + R)^-1 (d + e - H u), for a `Spectral`, `Sample` or `Hybrid` B."""

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        self._grid = plan.raster or plan.grid
        self._tiles = {
            tile: [read_window(plan, field, tile, plan.picks[field]) for field in plan.observed]
            for tile in plan.observed_tiles
        }
        self.windows = [window for windows in self._tiles.values() for window in windows]
        self._networks: dict[Tile, Lazy[Network | None]] = {}

    def estimate_method(self, innovations: Sets) -> Lazy[Hybrid | None]:
        run = self._run
        tiled = len(self._plan.tiles) > 1
        parts = [
            run.call(_measure_lags, network, run.constant(tile.lines(self._grid.lines)), tiled)
            for tile, network in self._connect(innovations).items()
        ]
        members = self._plan.effective_members
        return run.call(_choose_for_all, parts, members, run.constant(self._grid), tiled)

    def solve(self, innovations: Sets, estimates: Lazy[Estimates]) -> WeightsLookup:
        weights = self._on_tiles(solve_tile, innovations, estimates)
        return lambda field, tile, levels: weights.get(tile)

    def influence(self, innovations: Sets, estimates: Lazy[Estimates]) -> Lazy[Counter[str]]:
        parts = self._on_tiles(compute_influence, innovations, estimates)
        return self._run.call(reduce, operator.add, list(parts.values()))

    def _on_tiles(
        self, step: Callable[..., T], innovations: Sets, estimates: Lazy[Estimates]
    ) -> dict[Tile, Lazy[T]]:
        run = self._run
        chosen = self.select_filter(estimates)
        return {
            tile: run.call(step, network, chosen, run.constant(tile.grid(self._grid)))
            for tile, network in self._connect(innovations).items()
        }

    def _connect(self, innovations: Sets) -> dict[Tile, Lazy[Network | None]]:
        """H and R for each tile, which are built once."""
        if self._networks:
            return self._networks
        run = self._run
        keep_agreed = self._plan.method is None or self._plan.local is not None
        for tile, pairs in self._tiles.items():
            windows, planes = map(list, zip(*pairs, strict=True))
            self._networks[tile] = run.call(
                build_network, innovations, run.constant(windows), planes, keep_agreed
            )
        return self._networks


def _measure_lags(network: Network | None, lines: Lines, tiled: bool) -> LagStatistics | None:
    if network is None:
        return None
    stacks = network.stacks
    wet = None
    if any(stack.valid is not None for stack in stacks):
        valid = (np.ones(s.anomalies.shape[1:]) if s.valid is None else s.valid for s in stacks)
        wet = join([s.transfer.apply(v * 1.0) > 0.5 for s, v in zip(stacks, valid, strict=True)], 0)
    anomalies = join([stack.on_analysis_grid for stack in stacks])
    return measure_lags(anomalies, wet, lines, len(network.innovation), tiled)


def _choose_for_all(
    parts: list[LagStatistics | None], members: float, grid: Grid, tiled: bool
) -> Hybrid | None:
    measured = [part for part in parts if part]
    return choose_hybrid(reduce(operator.add, measured), members, grid, tiled) if measured else None
