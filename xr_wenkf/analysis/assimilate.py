"""One analysis, from a labelled forecast to a labelled analysis."""

import operator
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xr_wenkf.analysis.decision import decide, surveyed
from xr_wenkf.analysis.inflation import Inflation
from xr_wenkf.analysis.options import Options
from xr_wenkf.analysis.plan import Plan, Region
from xr_wenkf.analysis.report import Problem, Report
from xr_wenkf.analysis.solve import solve
from xr_wenkf.analysis.spread import Target, update
from xr_wenkf.analysis.tasks import Runner, assembled
from xr_wenkf.analysis.tiles import Tile
from xr_wenkf.containers import replaced, with_new_values
from xr_wenkf.covariance.auto import TILED_REACH
from xr_wenkf.covariance.base import Frame
from xr_wenkf.covariance.sample import Sample
from xr_wenkf.covariance.spectral import Spectral
from xr_wenkf.grids.detection import Geometry
from xr_wenkf.grids.fields import Data, Field, is_lazy
from xr_wenkf.observations.placement import Placement, require_errors
from xr_wenkf.observations.vertical import levels_from_surface


@dataclass(frozen=True)
class Outcome:
    """The analysis, and its `Report`: a delayed one where the analysis is lazy."""

    analysis: xr.Dataset
    report: Any


class Analysis:
    """The steps of one analysis, each run at once or added to a graph."""

    def __init__(
        self,
        geometry: Geometry,
        placements: list[Placement],
        options: Options,
        carried: Mapping[Problem, Inflation] | None = None,
    ) -> None:
        self.geometry, self.options, self.carried = geometry, options, carried or {}
        require_errors(placements)
        fields = [Field.of(geometry, name) for name in options.variables]
        observed = [placement.field for placement in placements]
        self.runner = Runner(any(is_lazy(field.variable.data) for field in (*fields, *observed)))
        method = options.method
        self.plan = Plan(
            placements,
            self.runner,
            options.independent_dims,
            own_grid=isinstance(method, Spectral) and method._is_diagonal,
            related=method != Sample(),
        )
        self.targets = [self.plan.on_frame(field) for field in fields]
        self._check([*self.targets, *self.plan.sources.values()])
        self.plan.cut(method._reach(self.plan.frame) if method else TILED_REACH, self.targets)
        self._observed = {placement.observed.variable for placement in placements}
        self._reports: list[Any] = []

    def run(self, loud: bool = True) -> Outcome:
        """Solve every problem and update every target. `loud` lets lazy tasks warn."""
        self._loud = loud and self.runner.lazy
        solutions = {problem: self._solved(problem) for problem in self.plan.regions}
        changed = {target.name: self._updated(target, solutions) for target in self.targets}
        report = self.runner.call(Report.total, self._reports)
        return Outcome(replaced(self.geometry.dataset, changed), report)

    def decided(self, problem: Problem, loud: bool = False) -> tuple[Any, list[Any], Any]:
        """The decision of a problem, the network of each tile, and the options as a constant."""
        run, regions = self.runner, self.plan.regions[problem]
        inflation = self.carried.get(problem, self.options.inflation)
        options = run.constant(replace(self.options, inflation=inflation))
        parameters = any(not any(target.axes) for target in self.targets)
        pairs = [
            run.call(surveyed, self.plan.screened(region), self._frame(region), options, parameters)
            if region.rows
            else None
            for region in regions
        ]
        surveys = [pair[1] for pair in pairs if pair is not None]
        frame, tiled = run.constant(self.plan.frame), len(regions) > 1
        decision = run.call(decide, surveys, run.constant(problem), frame, options, tiled, loud)
        return decision, [None if pair is None else pair[0] for pair in pairs], options

    def _solved(self, problem: Problem) -> list[Any]:
        decision, networks, options = self.decided(problem, self._loud)
        self._reports.append(self.runner.call(operator.attrgetter("report"), decision))
        return [
            self.runner.call(solve, network, decision, self._frame(region), options)
            for network, region in zip(networks, self.plan.regions[problem], strict=True)
        ]

    def _frame(self, region: Region) -> Frame:
        frame = self.plan.frame
        return self.runner.constant(frame._replace(lines=region.tile.lines(frame.lines)))

    def _updated(self, field: Field, solutions: dict[Problem, list[Any]]) -> xr.Variable:
        tiles = self.plan.tiles if any(field.axes) else self.plan.tiles[:1]
        targets = [self._target(field, tile) for tile in tiles]
        constants = [self.runner.constant(target) for target in targets]
        levels = levels_from_surface(field)[(None, ..., *[None] * len(field.axes))]
        pieces = []
        for problem in self.plan.problems_of(field):
            picks = {dim: np.array([index]) for dim, index in problem}
            chosen = levels
            for dim, index in picks.items():
                chosen = chosen.take(index, 1 + field.extra.index(dim))
            for number, (tile, target) in enumerate(zip(tiles, targets, strict=True)):
                block, mask = self.plan.cropped(field, picks, tile)
                piece = block[(..., *target.core)]
                if problem in solutions:
                    shared = solutions[problem][number], constants[number]
                    core = piece.shape[piece.ndim - len(field.axes) :]
                    piece, report = self.runner.map_planes(
                        update, block, [mask, chosen], shared, core
                    )
                    self._reports.append(report)
                pieces.append(piece)
        separate = self.options.independent_dims
        counts = [1, *(field.variable.sizes[dim] if dim in separate else 1 for dim in field.extra)]
        counts += [len(spans) if len(tiles) > 1 else 1 for spans in self.plan.spans]
        return _as_stored(field, assembled(pieces, counts))

    def _target(self, field: Field, tile: Tile) -> Target:
        lines, poles = field.lines, field.poles()
        core = tuple(slice(None) for _ in lines)
        if any(field.axes):
            pairs = list(zip(tile.spans, lines, strict=True))
            core = tuple(slice(None) if span.is_whole else span.core(n) for span, (n, _) in pairs)
            if poles.any():
                poles = poles[pairs[-2][0].window(len(poles))]
            lines = tile.lines(lines)
        return Target(
            reading=field.reading(),
            lines=lines,
            transfer=tile.transfer(self.plan.transfer(field)),
            core=core,
            poles=poles,
            observed=field.name in self._observed,
            is_parameter=not any(field.axes),
            bounds=self.options.bounds.get(field.name),
            loud=self._loud,
        )

    def _check(self, fields: list[Field]) -> None:
        options, extra = self.options, {dim for field in fields for dim in field.extra}
        for dim in options.independent_dims:
            if dim not in extra or any(
                dim in field.dims[1 + len(field.extra) :] for field in fields
            ):
                raise ValueError(
                    f"independent_dims={dim!r} has no effect. It must be among the dimensions "
                    f"that are not transformed: {sorted(map(str, extra))}."
                )
        if options.vertical_radius and not any(levels_from_surface(f).any() for f in fields):
            raise ValueError("vertical_radius has no effect: no variable has several levels.")
        sets = [placement.observed.options for placement in self.plan.placements]
        if options.update != "stochastic" and any(s.perturbations is not None for s in sets):
            raise ValueError(f"perturbations have no effect with update={options.update!r}.")
        for field in fields:
            self.plan.transfer(field)


def analyse(
    geometry: Geometry,
    placements: list[Placement],
    options: Options,
    carried: Mapping[Problem, Inflation] | None = None,
    loud: bool = True,
) -> Outcome:
    """Run an analysis. `carried` holds the adaptive inflation of earlier cycles."""
    if not placements:
        return Outcome(geometry.dataset.copy(), Report(Counter(used=0)))
    return Analysis(geometry, placements, options, carried).run(loud)


def _as_stored(field: Field, data: Data) -> xr.Variable:
    """The analysis in place of its variable."""
    variable, data = field.variable, field.stored(data)
    if any(axis and len(axis.restore) > axis.size for axis in field.axes):
        # A repeated column follows its twin only if it held the same values.
        twins = field.stored(field.canonical()) == variable.data
        data = np.where(twins, data, variable.data)
    return with_new_values(variable, data, variable.dims)
