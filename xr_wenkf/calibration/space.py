"""Where observations and grid cells lie, in the terms in which the static covariance compares them.

A place is a Cartesian point, in grid steps, and some covariates: its level, the height of the
ground, the forecast's value, and its index along dimensions such as time.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy  # its parts load at their first use

from xr_wenkf.grids.distances import Metric, parse_length
from xr_wenkf.grids.fields import Field
from xr_wenkf.grids.levels import vertical_dim
from xr_wenkf.grids.true_levels import level_heights
from xr_wenkf.metadata.units import conversion
from xr_wenkf.numerics.arrays import Array, Indices, Points
from xr_wenkf.observations.innovations import Innovations
from xr_wenkf.observations.locator import Locator

LEVEL, HEIGHT, GROUND, FORECAST = "level", "height", "ground", "forecast"


@dataclass(frozen=True)
class Places:
    """Points, with the value of each covariate at each."""

    points: Points
    covariates: dict[str, Array] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, index: Indices | slice) -> "Places":
        points = self.points[index] if isinstance(index, slice) else self.points.take(index, 0)
        return Places(points, {name: values[index] for name, values in self.covariates.items()})

    def distances(self) -> Array:
        """The distances (..., place, place) among places, which may come in batches."""
        if self.points.ndim == 2:
            return scipy.spatial.distance.cdist(self.points, self.points)
        along = np.moveaxis(self.points, -1, 0)
        return np.sqrt(sum(np.square(x[..., :, None] - x[..., None, :]) for x in along))

    def differences(self, name: str) -> Array:
        """How far apart (..., place, place) the places are in one covariate."""
        values = self.covariates[name]
        return np.abs(values[..., :, None] - values[..., None, :])


class Along(NamedTuple):
    """A covariate that is the same over a plane: its values along one of a field's dimensions."""

    axis: int  # among the canonical dimensions after the member's
    values: Array

    def at(self, positions: list[Array]) -> Array:
        """The covariate at fractional indices along the field's dimensions."""
        return np.interp(positions[self.axis], np.arange(len(self.values)), self.values)


@dataclass(frozen=True)
class Space:
    """Gives the Places of observations, and of the cells of the observed fields."""

    locator: Locator
    steps: Array  # the length of a grid step along each Cartesian component
    along: list[dict[str, Along]]  # for each observed field
    is_whole: list[bool]  # whether each has all the axes of the analysis grid

    @property
    def metric(self) -> Metric:
        """How the analysis grid measures distance."""
        return self.locator.metric

    def horizontal(self, points: Points) -> Points:
        """Convert the Metric's points to grid steps. A periodic axis is bent into a circle."""
        first = int(len(self.locator.grid.axes) == 3)  # a z axis is a covariate
        points, periods = points / self.steps, self.metric.periods / self.steps
        if not periods[first:].any():
            return points[:, first:]
        columns = []
        for values, period in zip(points.T[first:], periods[first:], strict=True):
            radius = period / (2 * np.pi)
            if period:
                angles = values / radius
                columns += [radius * np.cos(angles), radius * np.sin(angles)]
            else:
                columns.append(values)
        return np.column_stack(columns)

    def is_direct(self, rows: Innovations) -> bool:
        """Whether H only interpolates a field on the grid, which can then take a static part."""
        return not rows.origin.is_derived and self.is_whole[rows.source]

    def of_rows(self, rows: Innovations) -> Places:
        """The Places of observations that have a position."""
        covariates = {
            name: covariate.at(rows.positions)
            for name, covariate in self.along[rows.source].items()
            if rows.origin.has_level or name not in (LEVEL, HEIGHT)
        }
        if LEVEL not in covariates:
            covariates[FORECAST] = rows.mean
        return Places(self.horizontal(self.locator.sites(rows)[0]), covariates)

    def of_cells(self, source: int, windows: list[Indices]) -> Points:
        """The points of an observed field's cells, at some indices along each axis."""
        lowest = [windows[0][:1], *windows[1:]] if len(windows) == 3 else windows
        points = self.locator.sources[source].points(lowest)
        return self.horizontal(points.reshape(-1, points.shape[-1]))

    def describe_length(self, steps: float) -> float | str:
        """A length to two digits: as text in km or m if the grid has such units, else in steps."""
        if (units := self._units) not in ("km", "m"):
            return float(f"{steps:.2g}")
        return f"{float(f'{steps * self.steps[-1]:.2g}'):g} {units}"

    def in_steps(self, length: float | str) -> float:
        """Convert a result of `describe_length` back to grid steps."""
        if not isinstance(length, str):
            return length
        number, units = parse_length("length", length)
        if not self._units:
            raise ValueError(f"The length {length!r} needs units on the grid's coordinates.")
        return number * conversion(units, self._units, "the static length")[0] / self.steps[-1]

    @property
    def _units(self) -> str | None:
        return self.metric.units[-1]


def list_covariates(observed: Field, levels: Array, key: dict[object, int]) -> dict[str, Along]:
    """The covariates along an observed field's extra dimensions, but for those that `key` fixes."""
    covariates = {}
    for axis, (dim, size) in enumerate(zip(observed.extra, observed.extra_shape, strict=True)):
        if size == 1 or dim in key:
            continue
        if dim != vertical_dim(observed):
            covariates[str(dim)] = Along(axis, np.arange(size, dtype=float))
            continue
        covariates[LEVEL] = Along(axis, levels)
        if (heights := level_heights(observed, dim)) is not None:
            covariates[HEIGHT] = Along(axis, heights)
    if len(observed.axes) == 3:
        covariates[LEVEL] = Along(
            len(observed.extra), np.arange(observed.lines[0].size, dtype=float)
        )
    return covariates
