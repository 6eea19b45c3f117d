"""Relate each variable's horizontal plane to the one on which displacements are found."""

from typing import NamedTuple

import numpy as np

from xr_wenkf.grids.axes import Axis
from xr_wenkf.grids.fields import Field
from xr_wenkf.grids.regridding import locate_axis, share_cells
from xr_wenkf.numerics.arrays import Array, Lines

MOST_VALUES = 2**28  # in one plane of all members, which a task must hold
_EVEN = 0.3  # cells: how far a grid may depart from even steps within the other


class Frame(NamedTuple):
    """A variable's plane. Its cell (i, j) is at origin + ratio * (i, j) in the reference plane."""

    lines: Lines
    origin: Array
    ratio: Array

    @classmethod
    def of(cls, field: Field, reference: Field) -> "Frame":
        """The Frame of `field`. Both fields must come from `as_planar`."""
        by_index = share_cells(field.grid, reference.grid)
        are_different_surfaces = bool(
            field.grid.surface and reference.grid.surface and not by_index
        )
        fits = [
            None if are_different_surfaces else _fit_axis(axis, reference_axis, by_index)
            for axis, reference_axis in zip(field.axes[-2:], reference.axes[-2:], strict=True)
        ]
        if None in fits:
            raise ValueError(
                f"align=True moves all variables together, but the grid of {field.name!r} is "
                f"neither that of {reference.name!r}, nor staggered against it, nor an even "
                "refinement of it. Leave one out with variables=, or do not align."
            )
        origin, ratio = np.array(fits, np.float32).T
        return cls(field.lines[-2:], origin, ratio)

    @property
    def axes(self) -> tuple[Array, ...]:
        """The places of the rows, and those of the columns."""
        along = zip(self.lines, self.origin, self.ratio, strict=True)
        return tuple(origin + ratio * np.arange(line.size) for line, origin, ratio in along)

    @property
    def places(self) -> Array:
        """The places (2, y, x) of the cells."""
        return np.array(np.meshgrid(*self.axes, indexing="ij", copy=False), np.float32)

    def place(self, indices: Array) -> Array:
        """Turn this plane's fractional indices (..., 2, point) into places."""
        return self.origin[:, None] + self.ratio[:, None] * indices

    def locate(self, places: Array) -> Array:
        """Turn places (..., 2, point) into this plane's fractional indices."""
        return (places - self.origin[:, None]) / self.ratio[:, None]


def as_planar(field: Field) -> Field:
    """The field with the axes y and x last. On a line, one of them has length one."""
    roles = ["z", "y", "x"] if "z" in field.grid.roles else ["y", "x"]
    return Field.of(field.ensemble, field.name, roles)


def spans_the_plane(field: Field, reference: Field) -> bool:
    """Whether a field has the reference's horizontal axes. A zonal mean or a profile has not."""
    horizontal = set(field.grid.roles) - {"z"}
    return bool(field.grid.mesh) or horizontal == set(reference.grid.roles) - {"z"}


def check_grid(field: Field, least: int = 1) -> None:
    """Refuse a grid that cannot be warped, or that has fewer than `least` cells along both axes."""
    if field.grid.mesh:
        raise ValueError(
            f"align=True needs a grid of rows and columns, but {field.name!r} is on a mesh or a "
            f"cubed sphere ({field.grid.name}). Analyse it without align."
        )
    sizes = [line.size for line in as_planar(field).lines[-2:]]
    if max(sizes) < least:
        raise ValueError(
            f"align=True needs at least {least} cells along x or y, but {field.name!r} is on "
            f"({field.grid.name}). Analyse it without align."
        )
    if (count := field.ensemble.layout.members * sizes[0] * sizes[1]) > MOST_VALUES:
        raise ValueError(
            f"align=True holds one whole plane of all members, but that of {field.name!r} has "
            f"{count:,} values, and the limit is {MOST_VALUES:,}. Analyse it without align."
        )


def _fit_axis(
    axis: Axis | None, reference: Axis | None, by_index: bool
) -> tuple[float, float] | None:
    """The origin and the ratio of an axis along the reference's, or None if no such pair fits."""
    if axis is None or reference is None or axis is reference:
        return 0, 1
    if axis.line.periodic != reference.line.periodic:
        return None
    if by_index or "index" in (axis.kind, reference.kind):
        return (
            ((reference.size - axis.size) / 2, 1) if abs(reference.size - axis.size) <= 1 else None
        )
    if axis.kind != reference.kind:
        return None
    places = locate_axis(reference, axis, margin=0)
    index = np.arange(axis.size)
    if reference.period:
        places = np.unwrap(places, period=reference.size)
    inside = np.isfinite(places) & (
        bool(reference.period) | ((places > 0) & (places < reference.size - 1))
    )
    if inside.sum() < 2:
        return (0, 1) if axis.size == reference.size <= 3 else None
    ratio, origin = np.polyfit(index[inside], places[inside], 1)
    is_even = np.abs(origin + ratio * index - places)[inside].max() <= _EVEN
    return (origin, ratio) if is_even and ratio > 0 else None
