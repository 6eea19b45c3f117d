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
    """The 2-D coordinates of a grid, as (time, y, x). A fixed grid has one time.

    The ends of a periodic channel meet although they lie apart. Its `jumps` are what one period
    along y and along x adds to the coordinates, as x + iy. They are zero for any other axis.
    """

    x: Array
    y: Array
    names: tuple[Hashable, Hashable]
    spherical: bool
    moves_along: Hashable | None = None
    units: str | None = None
    jumps: tuple[complex, complex] = (0, 0)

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
        if any(self.jumps):
            indices = np.divmod(stencil.columns, self.x.shape[2])
            for jump, index in zip(self.jumps, indices, strict=True):
                is_beyond = index < index[:, :1]
                x, y = x + jump.real * is_beyond, y + jump.imag * is_beyond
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

    def with_jumps(self, y: Axis, x: Axis) -> "Surface":
        """Measure the `jumps` of those of its axes that are periodic."""
        return replace(
            self, jumps=(self._jump(0) if y.period else 0, self._jump(1) if x.period else 0)
        )

    def _jump(self, axis: int) -> complex:
        """The change of the coordinates over one period; zero if they close on themselves."""
        x, y = (np.moveaxis(values[0], axis, 0) for values in (self.x, self.y))
        if len(x) < 3:
            return 0
        ends = cartesian(x[[1, 0, -1, -2]], y[[1, 0, -1, -2]], self.spherical)
        first, gap, last = np.nanmedian(np.linalg.norm(np.diff(ends, axis=0), axis=-1), axis=1)
        if not gap >= 1.9 * max(first, last):
            return 0
        east = np.diff(x, axis=0)
        steps = (wrap_degrees(east) if self.spherical else east) + 1j * np.diff(y, axis=0)
        jumps = steps.sum(0) + (steps[0] + steps[-1]) / 2
        return complex(np.nanmedian(jumps.real), np.nanmedian(jumps.imag))

    def flattened(self, frame: "Surface") -> "Surface":
        """The surface on a plane whose x and y lie along the jumps of `frame`.

        A sphere is projected to km, with true distances at the mean latitude of `frame`.
        """
        x, scale_x, scale_y = self.x, 1.0, 1.0
        if self.spherical:
            middle = np.degrees(np.angle(np.nansum(np.exp(1j * np.radians(frame.x[0])))))
            x = wrap_degrees(x - middle)
            scale_y = np.radians(EARTH_RADIUS_KM)
            scale_x = scale_y * np.cos(np.radians(np.nanmean(frame.y[0])))
        along = frame.jumps[1] or frame.jumps[0] / 1j
        turn = np.exp(-1j * np.angle(complex(scale_x * along.real, scale_y * along.imag)))
        places = turn * (scale_x * x + 1j * scale_y * self.y)
        jumps = [turn * complex(scale_x * jump.real, scale_y * jump.imag) for jump in self.jumps]
        return replace(
            self,
            x=places.real,
            y=places.imag,
            spherical=False,
            units="km" if self.spherical else self.units,
            jumps=(jumps[0], jumps[1]),
        )

    def _with_ghosts(self) -> "Surface":
        """The surface with one more line of points beyond each end that has a jump."""
        places = self.x + 1j * self.y
        for axis, jump in enumerate(self.jumps, 1):
            if jump:
                before, after = places.take([-1], axis) - jump, places.take([0], axis) + jump
                places = np.concatenate([before, places, after], axis)
        return replace(self, x=places.real, y=places.imag, jumps=(0, 0))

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
        if any(self.jumps):
            row, column = self._with_ghosts().locate(x, y, periodic and not self.jumps[1], time)
            return (row - bool(self.jumps[0])) % rows, (column - bool(self.jumps[1])) % columns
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
