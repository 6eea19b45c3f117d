"""The ensemble that the filter works on, which the other steps take as if it were the forecast."""

import uuid
from collections.abc import Hashable, Sequence

import xarray as xr

from xr_wenkf.alignment.moving import Motion
from xr_wenkf.analysis.options import Options
from xr_wenkf.analysis.working.archive import (
    append_archive,
    append_to_operators,
    match_archive,
    weigh_archive,
)
from xr_wenkf.analysis.working.transforms import fit_transforms, transform_fields
from xr_wenkf.execution.reading import Gate, apply_gate, delay_reading
from xr_wenkf.execution.tasks import Lazy, Runner
from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.grids.fields import Field, is_lazy
from xr_wenkf.laws.amounts import Tracer
from xr_wenkf.laws.selection import VariableSelection
from xr_wenkf.laws.tracers import weigh_tracers
from xr_wenkf.models.formulas import Formula
from xr_wenkf.numerics.statistics.mixture import Mixture
from xr_wenkf.observations.placement import Placement, move_to, rebind


class WorkingEnsemble:
    """The ensemble at each stage of preparation: `forecast`, `prior`, `transformed`, `ensemble`.

    The prior is aligned, or else has its tracers weighted by their amounts. The last also has an
    archive's states. Usually all are the same object. `placements` are the observations, placed in
    `ensemble`. `back_transform` removes the archive and undoes the transforms, and `derive` the
    weighting.
    """

    def __init__(
        self,
        forecast: Ensemble,
        placements: Sequence[Placement],
        selection: VariableSelection,
        options: Options | None = None,
        motion: Motion | None = None,
    ) -> None:
        options = options or Options()
        variables = selection.analysed
        observed = [p.field.name for p in placements if p.field.ensemble is forecast]
        self._names = list(dict.fromkeys([*sorted(observed, key=str), *variables]))
        archive = None
        if options.archive is not None:
            archive = match_archive(options.archive, forecast, self._names, placements)
            # The estimates then do not depend on which variables are updated, nor on their order.
            shared = sorted(
                set(archive.layout.variables) - set(forecast.layout.parameters), key=str
            )
            self._names = list(dict.fromkeys([*sorted(observed, key=str), *shared, *self._names]))
        datasets = [ensemble.dataset for ensemble in (forecast, archive) if ensemble]
        read = [dataset.variables[n] for dataset in datasets for n in self._names if n in dataset]
        self.run = Runner(
            any(variable.chunks for variable in read)
            or any(p.field.variable.chunks or is_lazy(p.predicted) for p in placements)
        )
        fitted_on = archive if archive and forecast.layout.members == 1 else forecast
        kinds = {name: kind for name, kind in options.transforms.items() if name in variables}
        self.transforms = fit_transforms(fitted_on, kinds, self.run)
        self.mixture: Lazy[Mixture] | None = None
        self._gate: tuple[Gate, str] | None = None
        self.motion = motion
        self.weighted = _list_weighted(selection, observed, options)
        self._convert(forecast, archive)
        placed_in = self.prior if motion else forecast
        placements = move_to(list(placements), placed_in) if motion else placements
        self.placements = rebind(placements, placed_in, self.ensemble)
        if archive:
            self.placements = append_to_operators(
                self.placements, self.ensemble, archive, self.mixture, self.run
            )

    @property
    def is_the_forecast(self) -> bool:
        """Whether there is no transform and no archive, and so nothing to undo."""
        return self.ensemble is self.prior

    def read_again(self, gate: Gate) -> None:
        """Replace the lazy arrays by a second reading of the same values, which awaits `gate`."""
        self._gate = gate, uuid.uuid4().hex
        archive = self._archive and delay_reading(self._archive, *self._gate)
        self._convert(delay_reading(self.forecast, *self._gate), archive)

    def read_beside(self, field: Field, other: xr.Variable) -> xr.Variable:
        """An array on the dimensions of `field`, whose chunks wait as those of the field do."""
        return other.copy(data=apply_gate(field, *self._gate, other.data)) if self._gate else other

    def _convert(self, forecast: Ensemble, archive: Ensemble | None) -> None:
        self.forecast, self._archive = forecast, archive
        self.prior = weigh_tracers(forecast, self.weighted)
        if self.motion:
            self.prior = self.motion.apply(forecast, self.run, is_first=self._gate is None)
        self.ensemble = self.transformed = transform_fields(self.prior, self.transforms, self.run)
        if archive:
            archive = transform_fields(archive, self.transforms, self.run)
            if self.mixture is None:
                self.mixture = weigh_archive(self.transformed, archive, self._names, self.run)
            self.ensemble = append_archive(
                self.transformed, archive, self._names, self.mixture, self.run
            )


def _list_weighted(
    selection: VariableSelection, observed: Sequence[Hashable], options: Options
) -> dict[Hashable, Tracer]:
    """The tracers to weight: those whose stored values no option and no observation needs."""
    if options.align or options.archive is not None or options.recentre is not None:
        return {}
    formulas = [end for ends in options.bounds.values() for end in ends if isinstance(end, Formula)]
    needed = {*options.transforms, *options.bounds}.union(*(end.names for end in formulas))
    return {
        name: tracer
        for name, tracer in selection.tracers.items()
        if name in selection.analysed
        and name not in needed
        and not (tracer.is_content and name in observed)
    }
