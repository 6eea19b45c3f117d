"""Cartesian positions of grid points, and true distances between them, for localization."""

import re
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from xr_wenkf.checks import check_number
from xr_wenkf.grids.axes import Axis
from xr_wenkf.grids.curvilinear import EARTH_RADIUS_KM, Surface, cartesian
from xr_wenkf.grids.ensemble import is_index_like
from xr_wenkf.grids.fields import Field
from xr_wenkf.grids.layout import Grid
from xr_wenkf.grids.regridding import locate_axis, surface_of
from xr_wenkf.metadata.units import conversion
from xr_wenkf.numerics.arrays import Array, Lines, Points
from xr_wenkf.numerics.geometry.mesh import mesh_of
from xr_wenkf.numerics.geometry.stencil import Stencil

_COPIES = 8  # a field is repeated at this many positions along an axis that it lacks
_SEAM_WIDTH = 3.5  # in rows: cells this close across the edge of a grid are neighbours


def parse_length(option: str, text: str) -> tuple[float, str]:
    """Split a length such as "300 km" into its number and its units."""
    match = re.fullmatch(r"\s*(\d*\.?\d+\.?(?:e[+-]?\d+)?)\s*([A-Za-z]+)\s*", text)
    if not match:
        raise ValueError(f"{option}={text!r} must be a number with units, such as '300 km'.")
    return check_number(option, float(match[1])), match[2]


@dataclass(frozen=True, eq=False)
class GridPoints:
    """The Cartesian positions of one grid's points, computed from its coordinates on demand.

    A periodic axis has one more coordinate, beyond its end. The last two axes are in degrees if
    `spherical`, and a `surface` replaces them with 2-D coordinates.
    """

    coordinates: list[Array]
    lines: Lines
    spherical: bool = False
    surface: Surface | None = None
    indices: list[Array] | None = None  # into `coordinates`, if those are another grid's

    def at(self, positions: list[Array]) -> Points:
        """The points (point, component) at fractional indices along each axis."""
        if mesh := mesh_of(self.lines):
            return mesh.points[positions[0].astype(np.intp)]
        if self.indices:
            positions = list(map(_interpolate, positions, self.indices))
        pairs = zip(positions, self.coordinates, strict=True)
        along = [_interpolate(position, coordinate) for position, coordinate in pairs]
        if self.surface is not None:
            points = self.surface.at(Stencil.at(positions[-2:], self.lines[-2:]))
        elif self.spherical:
            points = cartesian(along[-1], along[-2], True)
        else:
            return np.stack(along, axis=-1)
        return np.column_stack([*along[:-2], points])

    def points(self, windows: list[Array] | None = None) -> Array:
        """The points (*grid, component) of the whole grid, or of some indices along each axis."""
        indices = windows or [np.arange(line.size) for line in self.lines]
        if self.indices:  # a field is repeated along an axis that it lacks
            indices = [
                np.arange(len(copies)) if len(window) == 1 else window
                for window, copies in zip(indices, self.indices, strict=True)
            ]
        if not (self.indices or self.surface or self.spherical or mesh_of(self.lines)):
            along = (values[index] for values, index in zip(self.coordinates, indices, strict=True))
            return np.stack(np.meshgrid(*along, indexing="ij", copy=False), -1, dtype=float)
        mesh = np.meshgrid(*indices, indexing="ij")
        return self.at([index.ravel() * 1.0 for index in mesh]).reshape(*mesh[0].shape, -1)

    @cached_property
    def seams(self) -> Array:
        """The pairs of cells that meet across a pole or a fold."""
        if not self.spherical or len(self.lines) != 2 or self.lines[0].size < 4:
            return np.zeros((2, 0), int)
        rows, columns = (line.size for line in self.lines)
        ends = self.points([np.array([0, 1, rows - 2, rows - 1]), np.arange(columns)])
        return find_seams(ends, self.lines)


def select_finite(points: Array) -> Array | slice:
    """An index that selects the points whose coordinates are all finite."""
    finite = np.isfinite(points)
    return slice(None) if finite.all() else np.flatnonzero(finite.all(1))


def _interpolate(positions: Array, values: Array) -> Array:
    return np.interp(positions, np.arange(len(values)), values)


@dataclass(frozen=True, eq=False)
class Metric:
    """Measures distance on the analysis grid: in km on a sphere, else in the units of the axes."""

    spherical: bool
    joint: bool  # whether the last two axes are one surface, with one measure of distance
    steps: Array  # the typical length of a step along each axis
    units: tuple[str | None, ...]
    periods: Array  # of each component; zero where it is bounded

    @classmethod
    def of(cls, grid: Grid) -> "Metric":
        """The Metric that fits a grid's coordinates."""
        grid = _flatten(grid, grid)
        steps, units = zip(*map(grid.spacing, grid.axes), strict=True)
        if mesh := grid.mesh:
            return cls(
                spherical=mesh.spherical,
                joint=True,
                steps=np.array(steps),
                units=units,
                periods=np.zeros(3 if mesh.spherical else 2),
            )
        spherical = _is_spherical(grid)
        joint = spherical or grid.surface is not None
        periods = [
            axis.size * step * bool(axis.period)
            for axis, step in zip(grid.axes, steps, strict=True)
        ]
        if joint and (surface := surface_of(grid)):
            chords = np.array([surface.spacing(0), surface.spacing(1)])
            steps = (*steps[:-2], *(_arc(chords, EARTH_RADIUS_KM) if spherical else chords))
            horizontal_units = "km" if spherical else surface.units
            units = (*units[:-2], horizontal_units, horizontal_units)
            along_y, along_x = surface.jumps
            periods[-2:] = [0, 0, 0] if spherical else [abs(along_x.real), abs(along_y.imag)]
        return cls(
            spherical=spherical,
            joint=joint,
            steps=np.array(steps),
            units=units,
            periods=np.array(periods, float),
        )

    @property
    def rank(self) -> int:
        """The number of spatial dimensions: 1 on a line, 2 on a plane, sphere or mesh."""
        return max(len(self.steps), 2) if self.joint else len(self.steps)

    def lengths(self, radii: list[float | str]) -> Array:
        """Convert radii by axis, in grid steps or as text, to lengths by Cartesian component."""
        if self.joint and radii[-1] != radii[-2:][0]:
            raise ValueError(
                f"radius={tuple(radii)} differs between y and x, but distances on this grid do not "
                "follow its axes. Give one radius."
            )
        lengths = [self._length(radius, axis) for axis, radius in enumerate(radii)]
        if self.joint:
            lengths[-2:] = lengths[-2:][:1] * (3 if self.spherical else 2)
        return np.array(lengths)

    def _length(self, radius: float | str, axis: int) -> float:
        if not isinstance(radius, str):
            return radius * self.steps[axis]
        number, units = parse_length("radius", radius)
        if not self.units[axis]:
            raise ValueError(
                f"radius={radius!r} needs units on the grid's coordinates. Give them a units "
                "attribute, or give the radius as a number of grid steps."
            )
        return number * conversion(units, self.units[axis], "the radius")[0]

    def scale(self, points: Points, lengths: Array) -> Points:
        """Divide points by `lengths`, and wrap their periodic components to start at zero."""
        scaled = np.empty(points.shape)
        for component, period in enumerate(self.periods / lengths):  # NumPy is slow on short rows
            column = scaled[..., component]
            np.divide(points[..., component], lengths[component], out=column)
            if period:
                column %= period
                column %= period  # the first rounds a tiny negative value up to the period itself
        return scaled

    def arc(self, chords: Array, lengths: Array) -> Array:
        """Convert chords between scaled points to great-circle distances, if on a sphere."""
        return chords if (radius := self.sphere(lengths)) == np.inf else _arc(chords, radius)

    def sphere(self, lengths: Array) -> float:
        """The Earth's radius in the units of scaled points. Infinite if distances are straight."""
        return EARTH_RADIUS_KM / lengths[-1] if self.spherical and len(lengths) <= 3 else np.inf


def _arc(chords: Array, radius: float) -> Array:
    return 2 * radius * np.arcsin(np.minimum(chords / (2 * radius), 1))


def _is_spherical(grid: Grid) -> bool:
    if grid.surface:
        return grid.surface.spherical
    return [axis.kind for axis in grid.axes[-2:]] == ["latitude", "longitude"]


def _flatten(grid: Grid, reference: Grid) -> Grid:
    """The grid on a plane, if the `reference` is a periodic channel: only there distances wrap."""
    surface, frame = grid.surface, reference.surface
    if surface and frame and any(frame.jumps) and surface.spherical == frame.spherical:
        return replace(grid, surface=surface.flattened(frame))
    return grid


def grid_points(field: Field, reference: Field) -> GridPoints:
    """The positions of a field's points, in the coordinates of the `reference` field's grid."""
    if field.grid.mesh:
        return GridPoints([], field.lines)
    pairs = list(zip(field.axes, reference.grid.axes, strict=True))
    grid = _flatten(field.grid, reference.grid)
    spherical = _is_spherical(_flatten(reference.grid, reference.grid))
    joint = spherical or reference.grid.surface is not None
    if spherical:
        is_same_kind = _is_spherical(grid)
    else:
        is_same_kind = grid.surface is not None and not grid.surface.spherical
    if not all(field.axes) or (joint and not is_same_kind):
        indices = [
            _indices(axis, reference_axis, field, reference) for axis, reference_axis in pairs
        ]
        return replace(grid_points(reference, reference), indices=indices)
    separate = pairs[:-2] if joint else pairs
    along = [
        _coordinates(axis, reference_axis, reference.grid)
        for axis, reference_axis in separate
        if axis
    ]
    if not joint:
        return GridPoints(along, field.lines)
    if grid.surface:
        return GridPoints([*along, np.zeros(1), np.zeros(1)], field.lines, spherical, grid.surface)
    degrees = [_close_ring(axis, axis.sign * axis.values, axis.period) for axis in grid.axes[-2:]]
    return GridPoints([*along, *degrees], field.lines, spherical=True)


def _indices(axis: Axis | None, reference_axis: Axis, field: Field, reference: Field) -> Array:
    """The fractional index of each point of a field's `axis` along `reference_axis`."""
    if axis is None:
        return np.linspace(0, reference_axis.size - 1, min(reference_axis.size, _COPIES))
    if axis.kind != reference_axis.kind and "index" not in (axis.kind, reference_axis.kind):
        raise ValueError(
            f"The grids of {field.name!r} and {reference.name!r} have no kind of coordinate in "
            "common. Give both longitude and latitude, or both x and y."
        )
    return np.nan_to_num(locate_axis(reference_axis, axis, margin=1e9))


def _coordinates(axis: Axis, reference_axis: Axis, grid: Grid) -> Array:
    """The coordinates of a field's `axis`, in the units of `reference_axis`, an axis of `grid`."""
    if axis is reference_axis:
        values = reference_axis.values
    elif "index" in (axis.kind, reference_axis.kind) or (
        is_index_like(axis)
        and is_index_like(reference_axis)
        and abs(axis.size - reference_axis.size) == 1
    ):
        indices = locate_axis(reference_axis, axis, margin=1e9)
        values = np.interp(indices, np.arange(reference_axis.size), reference_axis.values)
    else:
        factor = 1.0
        if axis.kind == "plain":
            factor = conversion(axis.units, reference_axis.units, repr(axis.dim))[0]
        values = reference_axis.sign * axis.sign * axis.values * factor
    step = grid.spacing(reference_axis)[0]
    period = reference_axis.size * step if reference_axis.period else None
    # Uneven steps keep their share of the period.
    if period and reference_axis.period:
        stretch = period / reference_axis.period
    else:
        stretch = step / reference_axis.step
    return _close_ring(axis, (values - reference_axis.values[0]) * stretch, period)


def _close_ring(axis: Axis, values: Array, period: float | None) -> Array:
    return np.append(values, values[0] + period) if axis.period and period else values


def find_seams(points: Array, lines: Lines) -> Array:
    """Find the pairs (2, pair) of edge cells that meet across a pole or a tripolar seam.

    `points` (row, x, component) are the positions of the first two rows and the last two.
    """
    (rows, _), (size, periodic) = lines
    if not periodic:
        return np.zeros((2, 0), int)
    pairs = [np.zeros((2, 0), int)]
    column = np.arange(size)
    for row, inner in ((0, 1), (-1, -2)):
        step = np.nanmedian(np.linalg.norm(points[row] - points[inner], axis=-1))
        for partner in ((column + size // 2) % size, column[::-1]):
            apart = np.linalg.norm(points[row] - points[row, partner], axis=-1)
            if np.nanmedian(apart) < _SEAM_WIDTH * step:
                pairs.append(row % rows * size + np.stack([column, partner]))
                break
    return np.hstack(pairs)


def link_wet_cells(wet: Array, lines: Lines, across: Array) -> tuple[sparse.csr_array, Array]:
    """The links between wet cells and their eight neighbours, and which cells lie beside land.

    A diagonal link needs a wet cell beside it, so that it cannot cross a wall one cell thick.
    `across` are the pairs of cells that meet at a seam.
    """
    index = np.arange(wet.size).reshape(wet.shape)
    for axis, line in enumerate(lines):
        widths = [(1, 1) if other == axis else (0, 0) for other in range(2)]
        index = np.pad(index, widths, "wrap" if line.periodic else "edge")
    here = index[1:-1, 1:-1]
    is_wet = wet.ravel()
    pairs = [across[:, is_wet[across].all(0)]]
    shore = np.zeros(wet.shape, bool)
    for down, right in ((1, 2), (2, 1), (2, 2), (2, 0), (1, 0), (0, 1)):
        rows, columns = slice(down, down + wet.shape[0]), slice(right, right + wet.shape[1])
        there = index[rows, columns]
        shore |= wet & ~is_wet[there]
        is_linked = wet & is_wet[there] & (is_wet[index[rows, 1:-1]] | is_wet[index[1:-1, columns]])
        if 2 in (down, right):  # the opposite links come from the transpose
            pairs.append(np.stack([here[is_linked], there[is_linked]]))
    first, second = np.hstack(pairs)
    links = sparse.csr_array((np.ones(len(first), bool), (first, second)), (wet.size, wet.size))
    return links + links.T, shore.ravel()
