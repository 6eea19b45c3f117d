"""What was detected in an ensemble: its member dimension and its grids."""

import html
import math
import textwrap
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

from xr_wenkf.grids.axes import Axis
from xr_wenkf.grids.curvilinear import EARTH_RADIUS_KM, Surface
from xr_wenkf.numerics.arrays import Lines
from xr_wenkf.numerics.geometry.mesh import Mesh


@dataclass(frozen=True, eq=False, repr=False)
class Grid:
    """A set of axes with their coordinates and mask, and the variables that lie on it."""

    axes: tuple[Axis, ...]
    variables: tuple[Hashable, ...] = ()
    mask: Hashable | None = None
    surface: Surface | None = None

    @property
    def dims(self) -> tuple[Hashable, ...]:
        """The dimensions that the transform runs along, in the order z, y, x; or a mesh's."""
        return tuple(dim for axis in self.axes for dim in axis.stored_sizes)

    @property
    def plane(self) -> tuple[Hashable, ...]:
        """The horizontal dimensions."""
        return self.dims if self.mesh else self.dims[-2:]

    @property
    def mesh(self) -> Mesh | None:
        """The Mesh of an unstructured or multi-face grid, or None for rows and columns."""
        return self.axes[-1].mesh if self.axes else None

    @property
    def periodic(self) -> tuple[Hashable, ...]:
        """The dimensions whose ends meet."""
        return tuple(axis.dim for axis in self.axes if axis.period)

    @property
    def name(self) -> str:
        """The dimensions and their sizes as text, such as "lat: 145, lon: 192"."""
        return ", ".join(f"{d}: {n}" for axis in self.axes for d, n in axis.stored_sizes.items())

    @cached_property
    def lines(self) -> Lines:
        """The size and periodicity of each axis."""
        return tuple(axis.line for axis in self.axes)

    @property
    def roles(self) -> tuple[str, ...]:
        """Which of z, y and x the axes are."""
        return tuple(axis.role for axis in self.axes)

    def axis(self, role: str) -> Axis | None:
        """The axis with `role`, if there is one."""
        return next((axis for axis in self.axes if axis.role == role), None)

    def per_axis(self, option: str, value: object, default: float | None = None) -> list[Any]:
        """One value of `option` for each axis: from a single one, a sequence, or a mapping."""
        dims = tuple(axis.dim for axis in self.axes)
        has_unknown_keys = isinstance(value, Mapping) and not set(value) <= {*dims, *self.roles}
        if isinstance(value, Mapping):
            values = [value.get(axis.dim, value.get(axis.role, default)) for axis in self.axes]
        elif isinstance(value, Sequence) and not isinstance(value, str):
            values = list(value)
        else:
            values = [value] * len(dims)
        if has_unknown_keys or None in values or len(values) != len(dims):
            raise ValueError(f"{option}={value!r} does not fit the grid's dimensions {dims}.")
        return values

    def spacing(self, axis: Axis) -> tuple[float, str | None]:
        """The typical length of a step along an axis and its units: km on the sphere."""
        if axis.mesh:
            return axis.mesh.step, axis.units
        if self.surface and axis.role != "z" and (self.surface.spherical or not axis.units):
            units = "km" if self.surface.spherical else self.surface.units
            return self.surface.spacing(int(axis.role == "x")), units
        if axis.kind not in ("longitude", "latitude"):
            return axis.step, axis.units
        y = self.axis("y")
        cos_latitude = 1.0
        if axis.kind == "longitude" and y and y.kind == "latitude":
            cos_latitude = max(math.cos(math.radians(y.values.mean())), 0.01)
        return EARTH_RADIUS_KM * math.radians(axis.step) * cos_latitude, "km"

    def __repr__(self) -> str:
        notes = [f"periodic in {dim}" for dim in self.periodic]
        if self.surface:
            notes.append("curvilinear ({}, {})".format(*self.surface.names))
        if self.mesh:
            kind = "faces" if len(self.dims) > 1 else "mesh"
            notes.append("{} ({}, {})".format(kind, *self.axes[0].names))
        if self.mask:
            notes.append(f"mask {self.mask}")
        return "; ".join([f"({self.name})", *notes])


@dataclass(frozen=True, repr=False)
class Layout:
    """What `ds.wenkf.layout` shows: the member dimension, the grids, and the other variables."""

    member_dim: Hashable | None
    members: int
    grids: tuple[Grid, ...]
    parameters: tuple[Hashable, ...]
    passthrough: tuple[Hashable, ...]
    refused: dict[Hashable, str]

    @property
    def variables(self) -> list[Hashable]:
        """The names of the fields and parameters that an analysis can update."""
        return [*(name for grid in self.grids for name in grid.variables), *self.parameters]

    def grid_of(self, name: Hashable) -> Grid:
        """The grid of a variable."""
        for grid in self.grids:
            if name in grid.variables:
                return grid
        if name in self.refused:
            raise ValueError(self.refused[name])
        gridded = [name for name in self.variables if name not in self.parameters]
        raise ValueError(f"{name!r} is not among the fields on a grid: {gridded}.")

    def _rows(self) -> list[tuple[str, str]]:
        rows = [("members", f"{self.members} along {self.member_dim!r}")]
        for grid in self.grids:
            rows += [("grid", repr(grid)), ("", ", ".join(map(str, grid.variables)))]
        others = {
            "parameters": self.parameters,
            "untouched": self.passthrough,
            "unsupported": self.refused,
        }
        return rows + [(k, ", ".join(map(str, names))) for k, names in others.items() if names]

    def __repr__(self) -> str:
        return as_text("Layout", self._rows())

    def _repr_html_(self) -> str:
        return as_html("Layout", self._rows())


def as_text(title: str, rows: list[tuple[str, str]]) -> str:
    """Labelled rows, wrapped for a terminal."""
    width = max(len(label) for label, _ in rows) + 4
    fill = partial(textwrap.fill, width=100, subsequent_indent=" " * width)
    lines = [fill(text, initial_indent=f"  {label}".ljust(width)) for label, text in rows]
    return "\n".join([f"<xr_wenkf.{title}>", *lines])


def as_html(title: str, rows: list[tuple[str, str]]) -> str:
    """Labelled rows, as a table for a notebook."""
    cell = '<{0} style="text-align:left">{1}</{0}>'
    body = "".join(
        f"<tr>{cell.format('th', html.escape(label))}{cell.format('td', html.escape(text))}</tr>"
        for label, text in rows
    )
    return f"<table><caption>xr_wenkf.{title}</caption>{body}</table>"
