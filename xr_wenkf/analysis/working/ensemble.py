"""An analysis of other fields than the forecast's own: transformed ones, or with an archive."""

import copy
import uuid
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xr_wenkf.analysis.inflation import Inflation
from xr_wenkf.analysis.options import Interval, Options
from xr_wenkf.analysis.report import Report
from xr_wenkf.analysis.update import clip
from xr_wenkf.analysis.working import archive, transforms
from xr_wenkf.analysis.working.archive import Mixture
from xr_wenkf.containers import replaced, with_new_values
from xr_wenkf.execution.reading import Gate, held_back
from xr_wenkf.execution.tasks import Lazy, Runner
from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.grids.fields import Field, is_lazy
from xr_wenkf.grids.planes import missing
from xr_wenkf.kernels.arrays import Array
from xr_wenkf.kernels.statistics.anamorphosis import Transform
from xr_wenkf.observations.innovations import Innovations, screen
from xr_wenkf.observations.placement import Placement, moved_to
from xr_wenkf.observations.superobs import with_superobs


class Stage:
    """The `ensemble`, `placements` and `options` to analyse, and the way back from the result."""

    def __init__(self, ensemble: Ensemble, placements: list[Placement], options: Options) -> None:
        self.forecast, self._options = ensemble, options
        self._given = placements
        self._past: Ensemble | None = None
        self.ensemble, self.placements, self.options = ensemble, placements, options
        self.transforms: dict[str, Lazy[Transform]] = {}
        self.mixture: Lazy[Mixture] | None = None
        self._is_plain = not options.transforms and options.archive is None
        if self._is_plain:
            return
        own = [p.field.name for p in placements if p.field.ensemble is ensemble]
        names = list(dict.fromkeys([*own, *options.variables]))
        past = None if options.archive is None else _archive(ensemble, names, placements, options)
        arrays = [p.field.variable.data for p in placements] + [p.predicted for p in placements]
        arrays += [
            g.dataset[n].data for g in (ensemble, past) if g for n in names if n in g.dataset
        ]
        self._run = Runner(any(map(is_lazy, arrays)))
        for name, (kind, dim) in options.transforms.items():
            field = Field.of(past if past and options.members == 1 else ensemble, name)
            self.transforms[str(name)] = transforms.transform_of(kind, dim, field, self._run)
        self.options = replace(options, bounds={}, archive=None)
        self._names, self._past = names, past
        self._derive()

    def _derive(self) -> None:
        self.ensemble = self._scores = self._transformed(self.forecast)
        self.placements = _moved(self._given, self.forecast, self.ensemble)
        if (past := self._past) is not None:
            self._join(self._names, self._transformed(past), moved_to(self._given, past))

    def behind(self, gate: Gate) -> "Stage":
        """The same, from a second reading of the forecast and the archive."""
        stage, seed = copy.copy(self), uuid.uuid4().hex
        stage.ensemble = stage.forecast = held_back(self.forecast, gate, seed)
        if not self._is_plain:
            stage._given = _moved(self._given, self.forecast, stage.forecast)
            stage._past = self._past and held_back(self._past, gate, seed)
            stage._derive()
        return stage

    def _transformed(self, ensemble: Ensemble) -> Ensemble:
        scores = {
            name: transforms.forward(
                Field.of(ensemble, name), kind, self.transforms[str(name)], self._run
            )
            for name, (kind, _) in self._options.transforms.items()
            if name in ensemble.dataset
        }
        return Ensemble(replaced(ensemble.dataset, scores), gridless=True) if scores else ensemble

    def _join(self, names: list[Hashable], past: Ensemble, archived: list[Placement]) -> None:
        own, run, states = self.ensemble, self._run, past.layout.members
        first = next(name for name in names if name in past.dataset)
        if (mixture := self.mixture) is None:
            mixture = archive.mixture_of(Field.of(own, first), Field.of(past, first), run)

        def joint(pairs: list[tuple[Field, Field | None]]) -> Ensemble:
            rest = archive.without_members(pairs[0][0].ensemble)
            variables = {
                pair[0].name: archive.joined(*pair, mixture, states, run) for pair in pairs
            }
            return Ensemble(rest.assign(variables), gridless=True)

        self.mixture, self.ensemble = (
            mixture,
            joint(
                [
                    (Field.of(own, n), Field.of(past, n) if n in past.dataset else None)
                    for n in names
                ]
            ),
        )
        placements, derived = _moved(self.placements, own, self.ensemble), {}
        for number, (placement, other) in enumerate(zip(placements, archived, strict=True)):
            field = placement.field
            if field.ensemble is not self.ensemble:
                if field not in derived:
                    derived[field] = Field.of(joint([(field, other.field)]), field.name)
                placements[number] = replace(placement, field=derived[field])
            elif placement.predicted is not None:
                blocks = [placement.predicted, other.predicted]
                rows = archive.with_states(blocks, 0, mixture, states, run)
                placements[number] = replace(placement, predicted=rows)
        self.placements = placements
        if self.options.members == 1 and self.options.inflation == Inflation():
            self.options = replace(self.options, inflation=Inflation.parse("adaptive"))

    def restored(
        self, changed: dict[Hashable, xr.Variable], warn: bool
    ) -> tuple[xr.Dataset, list[Lazy[Report]]]:
        """The analysis of the forecast's own members, in their own units, within its bounds."""
        if self._is_plain:
            return replaced(self.forecast.dataset, changed), []
        run, variables, reports = self._run, {}, []
        for name, analysis in changed.items():
            field = Field.of(self.forecast, name)
            stages = (
                g.dataset.variables[name] for g in (self.ensemble, self._scores, self.forecast)
            )
            block, *companions = (
                v.transpose(*field.ordered_dims).data for v in (analysis, *stages)
            )
            way = _Way(str(name), self._options.bounds.get(name), warn)
            shared = self.transforms.get(str(name)), self.mixture, run.constant(way)
            grid = block.shape[block.ndim - len(field.grid.dims) :]
            data, report = run.unzip(
                run.map_planes(
                    _restore, [block, *companions], shared, (self.options.members, *grid)
                )
            )
            variable = xr.Variable(field.ordered_dims, data).transpose(*field.variable.dims)
            if dim := self._options.transforms.get(name, ("", None))[1]:
                variable = transforms.within_one(variable, field.variable, dim)
            variables[name] = with_new_values(field.variable, variable.data, variable.dims)
            reports.append(report)
        return replaced(self.forecast.dataset, variables), reports


def screened(
    sets: list[Innovations], spaces: Mapping[str, Transform], mixture: Mixture | None
) -> list[Innovations]:
    """Predicted rows as the solve takes them: transformed, screened and averaged."""
    sets = with_superobs(screen(transforms.carried_over(sets, spaces)), predicted=True)
    return [replace(rows, noise=mixture.own) for rows in sets] if mixture else sets


def _archive(
    ensemble: Ensemble, names: list[Hashable], placements: list[Placement], options: Options
) -> Ensemble:
    past = options.archive
    assert past is not None
    if any(p.observed.options.perturbations is not None for p in placements):
        raise ValueError("perturbations hold no draws for the states of an archive.")
    for placement in placements:
        if placement.observed.predicted is not None:
            raise ValueError(
                f"The equivalents of {placement.observed.variable!r} are not known for the "
                "states of an archive, which so has no effect. Give an operator instead."
            )
    layout = ensemble.layout
    needed = [name for name in names if name not in layout.parameters]
    shared = [name for name in layout.variables if name in past.data_vars]
    states = archive.as_members(past, ensemble, list(dict.fromkeys(needed + shared or names)))
    return Ensemble(states, gridless=True)


def _moved(placements: list[Placement], old: Ensemble, new: Ensemble) -> list[Placement]:
    fields = {
        p.field: replace(p.field, ensemble=new) for p in placements if p.field.ensemble is old
    }
    return [replace(p, field=fields.get(p.field, p.field)) for p in placements]


@dataclass(frozen=True)
class _Way:
    name: str
    bounds: Interval | None
    warn: bool


def _restore(
    analysis: Array,
    joint: Array,
    scores: Array,
    forecast: Array,
    transform: Transform | None,
    mixture: Mixture | None,
    way: _Way,
) -> tuple[Array, Report]:
    """What did not move comes back bit for bit, and is not bounded where all members agree."""
    report = Report()
    if mixture:
        report.archive = f"the {mixture.states} archived states have weight {mixture.weight:g}"
        analysis = archive.own_members(analysis, joint, scores, mixture)
    moved = (analysis != scores) & ~missing(scores)
    values = transform.inverse(analysis.astype(float)) if transform else analysis
    values = np.where(moved, values, forecast).astype(forecast.dtype)
    if way.bounds:
        valid = ~missing(scores).any(0) & (moved | (scores != scores[0])).any(0)
        bounded = values.copy()
        report.clipped[way.name] = clip(bounded, valid, way.bounds)
        np.copyto(values, bounded, where=valid)
    if way.warn:
        report.announce()
    return values, report
