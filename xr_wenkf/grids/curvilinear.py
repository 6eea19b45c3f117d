"""Grids with 2-D coordinates: their orientation and seam, and where points lie on them."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from xr_wenkf.grids.axes import Axis, is_longitude, snap
from xr_wenkf.numerics.arrays import Array, Points
from xr_wenkf.numerics.geometry.stencil import Stencil

EARTH_RADIUS_KM = 6371.0
_NEAREST_NODES = 6
_POLAR_LATITUDE = 80
_SAMPLED_LINES = 256


def wrap_degrees(degrees: Array) -> Array:
    """Wrap a difference of longitudes to the range from -180 to 180."""
    return (degrees + 180) % 360 - 180


@dataclass(frozen=True, eq=False)
class Surface:
    """The 2-D coordinates of a grid, as (time, y, x). A fixed grid has one time."""

    x: Array
    y: Array
    names: tuple[Hashable, Hashable]
    spherical: bool
    moves_along: Hashable | None = None
    units: str | None = None

    def points(self, time: int = 0) -> Array:
        """Cartesian positions (y, x, component): in km on the sphere."""
        return cartesian(self.x[time], self.y[time], self.spherical)

    def spacing(self, axis: int) -> float:
        """The typical distance between neighbours along y (0) or x (1)."""
        columns = np.s_[0, :, :: max(self.x.shape[2] // _SAMPLED_LINES, 1)]
        sampled = np.s_[0, :: max(self.x.shape[1] // _SAMPLED_LINES, 1)] if axis else columns
        points = cartesian(self.x[sampled], self.y[sampled], self.spherical)
        steps = np.linalg.norm(np.diff(points, axis=axis), axis=-1)
        return float(np.nanmedian(steps)) if steps.size else 1.0

    def at(self, stencil: Stencil) -> Array:
        """The Cartesian positions that a stencil interpolates to: the inverse of `locate`."""
        x, y = (values[0].reshape(-1)[stencil.columns] for values in (self.x, self.y))
        if self.spherical:
            x = x[:, :1] + wrap_degrees(x - x[:, :1])
        east, north = (np.einsum("pc,pc->p", stencil.weights, values) for values in (x, y))
        points = cartesian(east, north, self.spherical)
        if self.spherical and (polar := np.abs(north) > _POLAR_LATITUDE).any():
            corners = cartesian(x[polar], y[polar], True)
            inner = np.einsum("pc,pcx->px", stencil.weights[polar], corners)
            points[polar] = EARTH_RADIUS_KM * inner / np.linalg.norm(inner, axis=1, keepdims=True)
        return points

    def canonical(self, y: Axis, x: Axis) -> "Surface":
        """Reorder the coordinates from the file's order to the canonical order of the axes."""
        pick = np.ix_(np.arange(len(self.x)), y.order, x.order)
        return replace(self, x=self.x[pick], y=self.y[pick])

    def resize(self, shape: tuple[int, ...]) -> "Surface":
        """Interpolate the coordinates to a staggered grid, with one point more or less."""
        x, y = self.x, self.y
        for axis, size in enumerate(shape, 1):
            if size != x.shape[axis]:
                place = np.arange(size) + (x.shape[axis] - size) / 2
                below = np.clip(place.astype(int), 0, x.shape[axis] - 2)
                fraction = (place - below).reshape(-1, *[1] * (2 - axis))
                dx, dy = (np.diff(values, axis=axis).take(below, axis) for values in (x, y))
                x = x.take(below, axis) + fraction * (wrap_degrees(dx) if self.spherical else dx)
                y = y.take(below, axis) + fraction * dy
        return replace(self, x=x, y=y)

    def locate(self, x: Array, y: Array, periodic: bool, time: int = 0) -> tuple[Array, Array]:
        """The fractional (row, column) of flat arrays of points; NaN for those in no cell."""
        from scipy.spatial import KDTree

        rows, columns = self.x.shape[1:]
        indices = np.full((2, len(x)), np.nan)
        is_valid = np.isfinite(x) & np.isfinite(y)
        if self.spherical:
            is_valid &= is_longitude(x) & (np.abs(y) <= 90)
        nodes = self.points(time).reshape(rows * columns, -1)
        finite_nodes = np.flatnonzero(np.isfinite(nodes).all(1))
        pending = np.flatnonzero(is_valid)
        x, y = x.astype(float), y.astype(float)
        sites = cartesian(x[pending], y[pending], self.spherical)
        ranks = range(1, min(_NEAREST_NODES, len(finite_nodes)) + 1)
        distance, near = KDTree(nodes[finite_nodes], balanced_tree=False).query(sites, ranks)
        near = finite_nodes[near]
        on_node = distance[:, 0] <= 1e-6 * distance[:, -1]
        indices[:, pending[on_node]] = np.divmod(near[on_node, 0], columns)
        pending, near = pending[~on_node], near[~on_node]
        if min(rows, columns) <= 1:  # there are nodes, but no cells between them
            return indices[0], indices[1] % columns
        for rank in range(len(ranks)):
            for down, left in ((0, 0), (0, 1), (1, 0), (1, 1)):
                row, column = np.divmod(near[:, rank], columns)
                row = np.clip(row - down, 0, rows - 2)
                column = column - left
                column = column % columns if periodic else np.clip(column, 0, columns - 2)
                up, right = np.array([[0, 0, 1, 1], [0, 1, 0, 1]])[..., None]
                corners = time, row + up, (column + right) % columns
                offsets = self._offsets(self.x[corners], self.y[corners], x[pending], y[pending])
                within = _inverse_bilinear(offsets)
                inside = np.isfinite(within[0])
                indices[:, pending[inside]] = (within + np.stack([row, column]))[:, inside]
                pending, near = pending[~inside], near[~inside]
        indices = snap(indices, 1e-9)
        return indices[0], indices[1] % columns

    def _offsets(self, corner_x: Array, corner_y: Array, x: Array, y: Array) -> Array:
        """Corners relative to their point, as complex numbers on a local plane."""
        if not self.spherical:
            return corner_x - x + 1j * (corner_y - y)
        east = wrap_degrees(corner_x - x)
        # A cell on the far side of the globe must not seem to surround the point.
        plane = np.where(np.abs(east) < 90, east + 1j * (corner_y - y), np.nan)
        pole = np.sign(y)
        polar = (90 - pole * corner_y) * np.exp(1j * np.radians(east)) - (90 - pole * y)
        return np.where(np.abs(y) > _POLAR_LATITUDE, polar, plane)


def cartesian(x: Array, y: Array, spherical: bool) -> Points:
    """Cartesian points (..., component) from x and y, or in km from longitude and latitude."""
    if not spherical:
        return np.stack([x, y], axis=-1)
    east, north = np.radians(x), np.radians(y)
    unit = np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)
    return EARTH_RADIUS_KM * np.stack(unit, axis=-1)


def degrees_of(points: Array) -> tuple[Array, Array]:
    """The longitudes and latitudes of Cartesian points."""
    x, y, z = np.moveaxis(points, -1, 0)
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))


def _inverse_bilinear(corners: Array) -> Array:
    """Locate a point in each cell, as fractions (v, u) of its sides, or NaN if it is outside.

    `corners` are complex and relative to the point. Newton's method inverts the bilinear map.
    """
    base, along, across = corners[0], corners[1] - corners[0], corners[2] - corners[0]
    twist = corners[3] - corners[2] - along
    u, v = np.full((2, len(base)), 0.5)
    with np.errstate(all="ignore"):
        for _ in range(8):
            residual = base + u * along + v * across + u * v * twist
            by_u, by_v = along + v * twist, across + u * twist
            area = (by_u.conj() * by_v).imag
            u = u - (residual.conj() * by_v).imag / area
            v = v - (by_u.conj() * residual).imag / area
        has_converged = np.abs(residual) <= 1e-6 * (np.abs(along) + np.abs(across))
        inside = has_converged & (np.abs(u - 0.5) <= 0.5001) & (np.abs(v - 0.5) <= 0.5001)
    return np.where(inside, np.clip([v, u], 0, 1), np.nan)


def with_seam(surface: Surface, x: Axis) -> Axis:
    """Make the x axis periodic if the columns circle the globe, and drop repeated columns."""
    points = surface.points()
    columns = points.shape[1]
    if not surface.spherical or columns < 6:
        return x
    longitude_span = np.abs(wrap_degrees(np.diff(surface.x[0], axis=1)).sum(1))
    if not (longitude_span > 270).any():
        return x

    def separation(a: int, b: int) -> float:
        return float(np.nanmedian(np.linalg.norm(points[:, a] - points[:, b], axis=-1)))

    step = max(separation(0, 1), separation(-1, -2))
    repeated = next((count for count in (1, 2) if separation(0, -count) < 0.01 * step), 0)
    if not repeated and separation(0, -1) > 1.5 * step:
        return x
    size, first = columns - repeated, repeated // 2  # NEMO has one spare column at each end
    order = first + np.arange(size)
    restore = (np.arange(columns) - first) % size
    return replace(x, values=order.astype(float), order=order, restore=restore, period=float(size))


def runs_backward(surface: Surface, axis: int) -> bool:
    """Whether the main coordinate decreases along the y (0) or x (1) axis."""
    east, north = (np.diff(values[0], axis=axis) for values in (surface.x, surface.y))
    changes = np.nansum(wrap_degrees(east) if surface.spherical else east), np.nansum(north)
    return bool(max(changes, key=abs) < 0)
