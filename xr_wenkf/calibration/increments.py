"""Add the static part to a chunk of the analysis: to its mean, and to the spread of its members."""

import math
from dataclasses import dataclass, replace
from types import EllipsisType
from typing import NamedTuple

import numpy as np

from xr_wenkf.calibration.landscape import Landscape
from xr_wenkf.calibration.model import CovarianceModel
from xr_wenkf.calibration.rows import is_an_index
from xr_wenkf.calibration.space import FORECAST, LEVEL, Places
from xr_wenkf.calibration.static import StaticSolution
from xr_wenkf.grids.planes import Planes, is_missing
from xr_wenkf.numerics.arrays import Array, Indices, PlaneStack
from xr_wenkf.observations.innovations import Innovations
from xr_wenkf.observations.status import Status

_VERTICAL_RADIUS = 4.0  # in levels, for a method that has none
_MOST_WIDENING = 10  # the largest factor on the anomalies, reached where the members nearly agree
_MOST_OVER_THE_PLANE = 3  # the factor by which the profile may exceed a level's own spread


class StaticIncrements(NamedTuple):
    """The static part on some planes, as (plane, *grid)."""

    mean: Array
    std: Array  # its uncertainty after the analysis
    spread: Array | None  # (plane,): the members' spread, as the profile of the rows predicts it

    def add(
        self, changes: PlaneStack, part: slice, planes: Planes, core: tuple[slice, ...]
    ) -> None:
        """Add to the `changes` of the members on some of the planes, within a tile's `core`.

        The members' anomalies are scaled up until they hold the static part's variance too. That
        keeps their shapes, which random noise would not.
        """
        mean, std = self.mean[part], self.std[part]
        in_core: tuple[EllipsisType | slice, ...] = (..., *core)
        if self.spread is not None:  # humidity, say, is far smaller above the highest observation
            reduction = np.minimum(_MOST_OVER_THE_PLANE * planes.scale / self.spread[part], 1)
            mean = np.einsum("p,p...->p...", reduction, mean)
            std = np.einsum("p,p...->p...", reduction, std)
        if planes.valid is not None:
            is_valid = planes.valid[in_core]
            mean, std = np.where(is_valid, mean, 0), np.where(is_valid, std, 0)
        if len(changes) > 1 and std.any():
            scale = planes.scale_like(changes.dtype) * math.sqrt(len(changes) - 1)
            anomalies = planes.anomalies[in_core] * scale + changes - changes.mean(0)
            variance = np.einsum("k...,k...->...", anomalies, anomalies, dtype=float) / (
                len(anomalies) - 1
            )
            static_variance = np.square(std, dtype=float)
            variance += static_variance / _MOST_WIDENING**2
            factor = np.sqrt(1 + static_variance / np.where(variance > 0, variance, 1))
            changes += (factor - 1).astype(changes.dtype) * anomalies
        changes += mean.astype(changes.dtype)


@dataclass(frozen=True)
class StaticField:
    """The static part of one observed field's error, which can be evaluated on the field's grid."""

    solution: StaticSolution
    landscape: Landscape
    source: int
    std: float  # the fitted one, less what the inflated members already hold of it
    spread: float  # of the members, where the solution's profile is 1
    spans: dict[str, tuple[int, int]]  # the first and last observed level, time and so on

    @classmethod
    def of(cls, model: CovarianceModel, landscape: Landscape, inflation: float) -> "StaticField":
        """Solve for the static part. `inflation` is that of the members, or 0 for the model's."""
        rows = model.rows
        solution = StaticSolution.of(model)
        assert rows.source is not None
        in_members = max(inflation**2 - model.p_factor, 0) * rows.typical_variance
        std = math.sqrt(max(model.static_variance - in_members, 0))
        spans = {
            name: (math.floor(values.min()), math.ceil(values.max()))
            for name, values in rows.places.covariates.items()
            if is_an_index(name)
        }
        return cls(
            solution=solution,
            landscape=landscape,
            source=rows.source,
            std=std,
            spread=math.sqrt(rows.typical_variance),
            spans=spans,
        )

    def subtract_from(self, rows: Innovations) -> Innovations:
        """Subtract the static part from the values of a set, if that observes this field."""
        space = self.landscape.space
        used = np.flatnonzero(rows.status == Status.used)
        if rows.source != self.source or not space.is_direct(rows) or not len(used):
            return rows
        places = space.of_rows(replace(rows, anomalies=np.zeros(0))[used])
        values = rows.values.copy()
        values[used] -= self.solution.at(self.landscape.situate(places))
        return replace(rows, values=values)

    def on(
        self,
        forecast: PlaneStack,
        entries: list[Indices],
        windows: list[Indices],
        vertical_radius: float | None,
    ) -> StaticIncrements:
        """Evaluate on the planes of a `forecast`, at `entries` along its extra dimensions.

        `windows` are the indices of its cells along each axis of the grid.
        """
        shape = forecast.shape[1:]
        solution, space = self.solution, self.landscape.space
        if len(windows) == 3:  # each level of a z axis is a plane of its own
            levels = len(windows[0])
            entries = [*(np.repeat(e, levels) for e in entries), np.tile(windows[0], shape[0])]
            forecast = forecast.reshape(len(forecast), -1, *shape[2:])
        along = {
            name: covariate.at(entries) for name, covariate in space.along[self.source].items()
        }
        count = forecast.shape[1]
        points = space.of_cells(self.source, windows)
        planes = Places(np.zeros((count, 0)), along)
        cells = np.flatnonzero(np.isfinite(points).all(1) & ~is_missing(forecast[0]).all(0).ravel())
        places = self.landscape.situate(Places(points[cells]))
        moments = np.zeros((2, count, len(points)), np.promote_types(forecast.dtype, np.float32))
        if FORECAST in solution.scales:  # a covariate that differs from plane to plane
            for plane in range(count):
                with np.errstate(invalid="ignore", over="ignore"):
                    mean = np.nan_to_num(forecast[:, plane].mean(0, dtype=float).ravel()[cells])
                with_mean = Places(places.points, places.covariates | {FORECAST: mean})
                on_plane = solution.on_planes(with_mean, planes[plane : plane + 1])
                moments[:, plane, cells] = np.vstack(on_plane)
        else:
            moments[..., cells] = solution.on_planes(places, planes)
        moments *= self._fade(along, count, vertical_radius or _VERTICAL_RADIUS)[:, None]
        spread = None
        if LEVEL in along and self.spread and len(windows) < 3:
            spread = self.spread * solution.profile.at(along, count)
        return StaticIncrements(
            mean=moments[0].reshape(shape), std=self.std * moments[1].reshape(shape), spread=spread
        )

    def _fade(self, along: dict[str, Array], count: int, vertical_radius: float) -> Array:
        """A factor for each plane, which falls to zero outside the observed levels and times.

        A bias at the surface says nothing of the deep sea. So it reaches only as far as the
        members' own correlations do, for which the vertical radius is about four lengths.
        """
        fade = np.ones(count)
        for name, (first, last) in self.spans.items():
            beyond = np.maximum(first - along[name], along[name] - last).clip(0)
            fade *= np.exp(-((4 * beyond / vertical_radius) ** 2)) if name == LEVEL else beyond == 0
        return fade
