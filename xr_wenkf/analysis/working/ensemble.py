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
from xr_wenkf.numerics.statistics.mixture import Mixture
from xr_wenkf.observations.placement import Placement, move_to, rebind


class WorkingEnsemble:
    """The ensemble at each stage of preparation: `forecast`, `aligned`, `transformed`, `ensemble`.

    The last also has an archive's states. Without alignment, transforms or an archive, all are the
    same object. `placements` are the observations, placed in `ensemble`. The step `back_transform`
    removes the archive and undoes the transforms.
    """

    def __init__(
        self,
        forecast: Ensemble,
        placements: Sequence[Placement],
        variables: Sequence[Hashable],
        options: Options | None = None,
        motion: Motion | None = None,
    ) -> None:
        options = options or Options()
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
        self._convert(forecast, archive)
        placements = move_to(list(placements), self.aligned) if motion else placements
        self.placements = rebind(placements, self.aligned, self.ensemble)
        if archive:
            self.placements = append_to_operators(
                self.placements, self.ensemble, archive, self.mixture, self.run
            )

    @property
    def is_the_forecast(self) -> bool:
        """Whether there is no transform and no archive, and so nothing to undo."""
        return self.ensemble is self.aligned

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
        self.aligned = forecast
        if self.motion:
            self.aligned = self.motion.apply(forecast, self.run, is_first=self._gate is None)
        self.ensemble = self.transformed = transform_fields(self.aligned, self.transforms, self.run)
        if archive:
            archive = transform_fields(archive, self.transforms, self.run)
            if self.mixture is None:
                self.mixture = weigh_archive(self.transformed, archive, self._names, self.run)
            self.ensemble = append_archive(
                self.transformed, archive, self._names, self.mixture, self.run
            )
