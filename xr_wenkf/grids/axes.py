"""One axis of a grid, in its canonical order.

Wavelets are not symmetric, so the result would depend on how a file happens to be stored. Every
axis is therefore read in ascending order, and a global longitude from Greenwich eastward.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
import xarray as xr

from xr_wenkf.metadata.units import in_degrees
from xr_wenkf.numerics.arrays import Array, Indices, Line
from xr_wenkf.numerics.geometry.mesh import Mesh, MeshLine

_SAME_LONGITUDE = 1e-4
_LARGEST_LONGITUDE = 540  # beyond this a longitude is a fill value or a typing error


@dataclass(frozen=True, eq=False)
class Axis:
    """One horizontal or transformed axis of a grid, with its coordinate; or a whole mesh."""

    dim: Hashable
    role: str  # x, y or z; or cell on a mesh
    kind: str  # longitude, latitude, plain, mesh, or index where it has no coordinate
    values: Array  # ascending: the coordinate times `sign`
    order: Indices  # the stored index of each canonical point
    restore: Indices  # the canonical index of each stored point
    coordinate: Hashable | None = None
    units: str | None = None
    period: float | None = None
    sign: int = 1
    single: bool = False  # stored in single precision
    offset: float = 0.0  # in steps: the middle of the points, less that of the stored entries
    mesh: Mesh | None = None
    sizes: dict[Hashable, int] = field(default_factory=dict)  # of the dimensions that store a mesh
    names: tuple[Hashable, ...] = ()  # of the variables that hold a mesh's positions

    @property
    def stored_sizes(self) -> dict[Hashable, int]:
        """The size of each dimension that stores this axis: several for the faces of a cube."""
        return self.sizes or {self.dim: len(self.restore)}

    @property
    def size(self) -> int:
        """The number of distinct points."""
        return len(self.values)

    @property
    def line(self) -> Line:
        """The size and periodicity of the axis, which is all that the kernels need."""
        return MeshLine(self.mesh) if self.mesh else Line(self.size, self.period is not None)

    @property
    def step(self) -> float:
        """The mean spacing."""
        return float(self.values[-1] - self.values[0]) / (self.size - 1) if self.size > 1 else 1.0

    def as_periodic(self) -> "Axis":
        """A periodic copy, whose last point lies one step before its first."""
        return self if self.period else replace(self, period=self.size * self.step)

    def without_copies(self, count: int) -> "Axis":
        """The periodic axis that is left if the last `count` entries repeat the first."""
        size = self.size - count
        first = count // 2  # of two copies, one is a ghost cell at each end
        return replace(
            self,
            values=self.values[first : first + size],
            order=self.order[first : first + size],
            restore=(self.restore - first) % size,
            period=float(self.values[first + size] - self.values[first]),
            offset=first - count / 2,
        )

    def reversed(self) -> "Axis":
        """The same axis, read from its other end."""
        return replace(
            self,
            values=-self.values[::-1],
            order=self.order[::-1],
            restore=self.size - 1 - self.restore,
            sign=-self.sign,
            offset=-self.offset,
        )

    def locate(self, points: Array, margin: float = 0.0) -> Array:
        """The fractional index of each coordinate value; NaN if more than `margin` cells out."""
        precision = 2.5e-7 if self.single or points.dtype == np.float32 else 1e-12
        slack = precision * max(abs(self.values[0]), abs(self.values[-1]), self.step)
        at = self.sign * np.where(np.isfinite(points), points, np.nan).astype(float)
        nodes = self.values
        if self.kind == "longitude":
            slack = max(slack, precision * 360)
            at = np.where(is_longitude(at), at, np.nan)
            west = (nodes[0] + nodes[-1]) / 2 - 180
            at = at - 360 * np.floor((at - west) / 360)
        if self.period:
            at = at - self.period * np.floor((at - nodes[0]) / self.period)
            nodes = np.append(nodes, nodes[0] + self.period)
        elif self.size > 1:
            first, last = margin * (nodes[1] - nodes[0]), margin * (nodes[-1] - nodes[-2])
            inside = (at >= nodes[0] - first - slack) & (at <= nodes[-1] + last + slack)
            at = np.where(inside, at, np.nan)
        else:
            return np.where(np.abs(at - nodes[0]) <= slack, 0.0, np.nan)
        index = np.interp(at, nodes, np.arange(len(nodes), dtype=float))
        return snap(index, slack / self.step) % self.size

    def coordinate_at(self, index: Array) -> Array:
        """The coordinate at fractional canonical indices."""
        return self.sign * np.interp(index, np.arange(self.size), self.values)


def snap(index: Array, slack: float) -> Array:
    """Round the fractional indices that lie within `slack` of a whole number."""
    nearest = np.round(index)
    return np.where(np.abs(index - nearest) <= slack, nearest, index)


def is_longitude(degrees: Array) -> Array:
    """True for the plausible longitudes, so that wrapping does not turn a fill value into one."""
    return np.abs(degrees) <= _LARGEST_LONGITUDE


def index_axis(dim: Hashable, role: str, size: int) -> Axis:
    """An axis without a coordinate."""
    index = np.arange(size)
    return Axis(dim, role, kind="index", values=index.astype(float), order=index, restore=index)


def coordinate_axis(name: Hashable, coordinate: xr.Variable, role: str, kind: str) -> Axis:
    """The Axis of a 1-D coordinate, or an index axis if its values are not distinct numbers."""
    dim = coordinate.dims[0]
    stored = coordinate.values
    units = coordinate.attrs.get("units")
    if stored.dtype.kind not in "iuf":
        return index_axis(dim, role, len(stored))
    units = None if units is None else str(units)
    if kind != "plain" and (factor := in_degrees(units)) != 1:
        stored = stored * factor
        units = "degrees"
    return _numeric_axis(name, dim, stored.tobytes(), stored.dtype, units, role, kind)


@lru_cache(maxsize=32)  # every cycle asks for the same axes
def _numeric_axis(
    name: Hashable,
    dim: Hashable,
    contents: bytes,
    dtype: np.dtype,
    units: str | None,
    role: str,
    kind: str,
) -> Axis:
    stored = np.frombuffer(contents, dtype)
    if not np.isfinite(stored).all():
        return index_axis(dim, role, len(stored))
    values = stored.astype(float)
    period = None
    if kind == "longitude" and len(values) > 1:
        if np.ptp(values) > 360 + 2.5 * np.median(np.abs(np.diff(values))):
            kind = "plain"
        else:
            values, period = _unwrap(values)
    order = np.argsort(values, kind="stable")
    distinct = np.append(True, np.diff(values[order]) > (_SAME_LONGITUDE if period else 0))
    if not period and not distinct.all():
        return index_axis(dim, role, len(stored))
    restore = np.empty_like(order)
    restore[order] = np.cumsum(distinct) - 1
    order = order[distinct]
    return Axis(
        dim=dim,
        role=role,
        kind=kind,
        values=values[order],
        order=order,
        restore=restore,
        coordinate=name,
        units=units,
        period=period,
        single=stored.dtype == "f4",
    )


def _unwrap(longitudes: Array) -> tuple[Array, float | None]:
    """Remove the jump of 360 degrees from longitudes, and give the period if they are global.

    They then count eastward from the western edge, or from Greenwich if they circle the globe.
    """
    east = longitudes - 360 * np.floor((longitudes + _SAME_LONGITUDE) / 360)
    ring = np.sort(east)
    gaps = np.diff(ring, append=ring[0] + 360)
    second, widest = np.argsort(gaps)[-2:]
    if len(ring) > 3 and gaps[widest] < 1.5 * gaps[second]:
        return east, 360.0
    west = longitudes[np.argmin(np.abs(east - ring[(widest + 1) % len(ring)]))]
    return longitudes - 360 * np.floor((longitudes - west) / 360), None
