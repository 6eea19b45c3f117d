"""The steps of the solve in observation space: one task for each tile, on its observed planes."""

import operator
from collections import Counter
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from xr_wenkf.analysis.estimate import Settings
from xr_wenkf.analysis.planning.plan import Plan
from xr_wenkf.analysis.predict import predict
from xr_wenkf.analysis.solver import WeightsOn
from xr_wenkf.analysis.variational.influence import influence
from xr_wenkf.analysis.variational.network import Network, network_of
from xr_wenkf.analysis.variational.weights import solve
from xr_wenkf.analysis.windows import read_window
from xr_wenkf.covariance.auto import LagStatistics, choose, lag_statistics
from xr_wenkf.covariance.hybrid import Hybrid
from xr_wenkf.execution.tasks import Lazy
from xr_wenkf.execution.tiles import Tile
from xr_wenkf.grids.layout import Grid
from xr_wenkf.kernels.arrays import Lines, joined
from xr_wenkf.observations.innovations import Innovations


class Variational:
    """z = (H B H' + R)^-1 (d + e - H u), for a `Spectral`, `Sample` or `Hybrid` B."""

    def __init__(self, plan: Plan, keep_agreed: bool = False) -> None:
        self._keep_agreed = keep_agreed
        self._plan, self._run, self._grid = plan, plan.run, plan.raster or plan.grid
        self._windows = {
            tile: [read_window(plan, field, tile, plan.picks[field]) for field in plan.observed]
            for tile in plan.observed_tiles
        }
        self._networks: dict[Tile, Lazy[Network | None]] = {}

    def predict(self, steps: Lazy[tuple[int, ...]] = ()) -> Lazy[list[Innovations]]:
        windows = [window for windows in self._windows.values() for window in windows]
        return predict(self._plan, steps, windows)

    def estimate(self, innovations: Lazy[list[Innovations]]) -> Lazy[Hybrid | None]:
        run, plan = self._run, self._plan
        tiled = len(plan.tiles) > 1
        parts = [
            run.call(_statistics, network, run.constant(tile.lines(self._grid.lines)), tiled)
            for tile, network in self._networks_of(innovations).items()
        ]
        return run.call(
            _chosen, parts, plan.effective_members, run.constant(plan.raster or plan.grid), tiled
        )

    def solve(self, innovations: Lazy[list[Innovations]], settings: Lazy[Settings]) -> WeightsOn:
        solutions = self._on_tiles(solve, innovations, settings)
        return lambda _, tile, __: solutions.get(tile)

    def influence(
        self, innovations: Lazy[list[Innovations]], settings: Lazy[Settings]
    ) -> Lazy[Counter[str]]:
        parts = list(self._on_tiles(influence, innovations, settings).values())
        return self._run.call(reduce, operator.add, parts)

    def _on_tiles(
        self,
        step: Callable[..., Any],
        innovations: Lazy[list[Innovations]],
        settings: Lazy[Settings],
    ) -> dict[Tile, Any]:
        run, grid = self._run, self._grid
        return {
            tile: run.call(step, network, settings, run.constant(tile.grid(grid)))
            for tile, network in self._networks_of(innovations).items()
        }

    def _networks_of(
        self, innovations: Lazy[list[Innovations]]
    ) -> dict[Tile, Lazy[Network | None]]:
        for tile, pairs in self._windows.items():
            if tile not in self._networks:
                windows, planes = map(list, zip(*pairs, strict=True))
                self._networks[tile] = self._run.call(
                    network_of, innovations, self._run.constant(windows), planes, self._keep_agreed
                )
        return self._networks


def _statistics(network: Network | None, lines: Lines, tiled: bool) -> LagStatistics | None:
    if network is None:
        return None
    stacks, wet = network.stacks, None
    if any(stack.valid is not None for stack in stacks):
        valid = (np.ones(s.anomalies.shape[1:]) if s.valid is None else s.valid for s in stacks)
        wet = joined(
            [s.transfer.apply(v * 1.0) > 0.5 for s, v in zip(stacks, valid, strict=True)], 0
        )
    anomalies = joined([stack.on_analysis_grid for stack in stacks])
    return lag_statistics(anomalies, wet, lines, len(network.innovation), tiled)


def _chosen(
    parts: list[LagStatistics | None], members: float, grid: Grid, tiled: bool
) -> Hybrid | None:
    found = [part for part in parts if part]
    return choose(reduce(operator.add, found), members, grid, tiled) if found else None
