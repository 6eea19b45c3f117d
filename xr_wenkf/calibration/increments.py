"""Add the static part to a chunk of the analysis: to its mean, and to the spread of its members."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from xr_wenkf.calibration.landscape import Landscape
from xr_wenkf.calibration.model import Model
from xr_wenkf.calibration.rows import is_an_index
from xr_wenkf.calibration.space import FORECAST, LEVEL, Places
from xr_wenkf.calibration.static import StaticSolution
from xr_wenkf.grids.planes import Planes, is_missing
from xr_wenkf.numerics.arrays import Array, Indices, PlaneStack
from xr_wenkf.observations.innovations import Innovations
from xr_wenkf.observations.status import Status

_VERTICAL_RADIUS = 4.0  # in levels, for a method that has none
_MOST_WIDENING = 10  # the factor on a member's anomaly, where the members nearly agree
_MOST_OVER_THE_PLANE = 3  # the factor by which the profile may exceed a level's own spread


class StaticIncrements(NamedTuple):
    """The static part on some planes, as (plane, *grid)."""

    mean: Array
    std: Array  # the uncertainty that is left
    spread: Array | None  # (plane,): the members' spread that the observed levels suggest

    def add(
        self, changes: PlaneStack, part: slice, planes: Planes, core: tuple[slice, ...]
    ) -> None:
        """Add to the `changes` of the members on some of the planes, within a tile's `core`.

        The members' anomalies are scaled up until they hold the static part's variance too. That
        keeps their shapes, which random noise would not.
        """
        mean, std = self.mean[part], self.std[part]
        at: Any = (..., *core)
        if self.spread is not None:  # humidity, say, is far smaller above the highest observation
            cut = np.minimum(_MOST_OVER_THE_PLANE * planes.scale / self.spread[part], 1)
            mean, std = (np.einsum("p,p...->p...", cut, own) for own in (mean, std))
        if planes.valid is not None:
            mean, std = (np.where(planes.valid[at], own, 0) for own in (mean, std))
        if len(changes) > 1 and std.any():
            scale = planes.scale_like(changes.dtype) * math.sqrt(len(changes) - 1)
            after = planes.anomalies[at] * scale + changes - changes.mean(0)
            variance = np.einsum("k...,k...->...", after, after, dtype=float) / (len(after) - 1)
            added = np.square(std, dtype=float)
            variance += added / _MOST_WIDENING**2
            factor = np.sqrt(1 + added / np.where(variance > 0, variance, 1))
            changes += (factor - 1).astype(changes.dtype) * after
        changes += mean.astype(changes.dtype)


@dataclass(frozen=True)
class StaticField:
    """The static part of one observed field's error, with the means to find it on its grid."""

    solution: StaticSolution
    landscape: Landscape
    source: int
    std: float  # the fitted one, less what the inflated members already hold of it
    spread: float  # of the members, where the solution's profile is 1
    spans: dict[str, tuple[int, int]]  # the first and last observed level, time and so on

    @classmethod
    def of(cls, model: Model, landscape: Landscape, inflation: float) -> "StaticField":
        """Solve for the static part. The members get an `inflation`, or 0 for the model's own."""
        rows, solution = model.rows, StaticSolution.of(model)
        assert rows.source is not None
        carried = max(inflation**2 - model.share, 0) * rows.typical_variance
        std = math.sqrt(max(model.static_variance - carried, 0))
        indices = {n: own for n, own in rows.places.covariates.items() if is_an_index(n)}
        spans = {n: (math.floor(own.min()), math.ceil(own.max())) for n, own in indices.items()}
        return cls(solution, landscape, rows.source, std, math.sqrt(rows.typical_variance), spans)

    def take_off(self, rows: Innovations) -> Innovations:
        """Subtract the static part from the values of a set, if that observes this field."""
        space, used = self.landscape.space, np.flatnonzero(rows.status == Status.used)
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
        shape, solution, space = forecast.shape[1:], self.solution, self.landscape.space
        if len(windows) == 3:  # each level of a z axis is a plane of its own
            levels = len(windows[0])
            entries = [*(np.repeat(e, levels) for e in entries), np.tile(windows[0], shape[0])]
            forecast = forecast.reshape(len(forecast), -1, *shape[2:])
        along = {name: own.at(entries) for name, own in space.along[self.source].items()}
        count, points = forecast.shape[1], space.of_cells(self.source, windows)
        planes = Places(np.zeros((count, 0)), along)
        cells = np.flatnonzero(np.isfinite(points).all(1) & ~is_missing(forecast[0]).all(0).ravel())
        places = self.landscape.situate(Places(points[cells]))
        found = np.zeros((2, count, len(points)), np.promote_types(forecast.dtype, np.float32))
        if FORECAST not in solution.scales:
            found[..., cells] = solution.on_planes(places, planes)
        for plane in range(count) if FORECAST in solution.scales else ():
            with np.errstate(invalid="ignore", over="ignore"):
                mean = np.nan_to_num(forecast[:, plane].mean(0, dtype=float).ravel()[cells])
            own = Places(places.points, places.covariates | {FORECAST: mean})
            found[:, plane, cells] = np.vstack(solution.on_planes(own, planes[plane : plane + 1]))
        found *= self._fade(along, count, vertical_radius or _VERTICAL_RADIUS)[:, None]
        spread = None
        if LEVEL in along and self.spread and len(windows) < 3:
            spread = self.spread * solution.profile.at(along, count)
        return StaticIncrements(found[0].reshape(shape), self.std * found[1].reshape(shape), spread)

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
