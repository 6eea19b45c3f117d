"""Detect unstructured meshes and cubed-sphere faces, and read their cells from the file."""

import hashlib
import re
from collections.abc import Hashable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xr_wenkf.aliases import Keywords
from xr_wenkf.grids.axes import Axis, is_longitude
from xr_wenkf.grids.curvilinear import Surface, cartesian
from xr_wenkf.metadata.dimensions import Dimensions
from xr_wenkf.metadata.roles import AXIS_OF, VERTICAL, role_of_name
from xr_wenkf.metadata.units import in_degrees
from xr_wenkf.models.description import Connectivity, Description, is_named
from xr_wenkf.models.library import common
from xr_wenkf.numerics.arrays import Array
from xr_wenkf.numerics.geometry.mesh import Mesh

_KEPT: dict[str, Mesh] = {}  # so that every cycle finds its triangles made
_MOST_KEPT = 8


class NoGridError(ValueError):
    """A variable's coordinates form no grid or mesh that can be analysed."""


class Pair(NamedTuple):
    """The x and y, or longitude and latitude, variables of one set of mesh points."""

    names: tuple[Hashable, Hashable]
    dims: tuple[Hashable, ...]
    spherical: bool


class Meshes:
    """The meshes of a dataset."""

    def __init__(self, dimensions: Dimensions) -> None:
        self._known, self._variables = dimensions, dimensions.dataset.variables

    @cached_property
    def pairs(self) -> list[Pair]:
        """The position variables of every mesh or set of faces, with those in degrees first."""
        known = self._known
        found: dict[tuple[tuple[Hashable, ...], str], Hashable] = {}
        labelled = [*known.labels.get("x", ()), *known.labels.get("y", ())]
        for name in sorted(self._variables, key=lambda name: name not in labelled):
            variable, role = self._variables[name], known.roles.get(name)
            if role is None and variable.ndim == 1 and known.member not in variable.dims:
                role = known.role(name)
            if role in AXIS_OF and variable.dtype.kind in "iuf":
                dims = tuple(d for d in known.dims_of(name) if known.role_of_dim(d) != "time")
                found.setdefault((self._faces_first(dims), role), name)
        pairs = [
            Pair((found[dims, x], found[dims, y]), dims, x == "longitude")
            for x, y in (("longitude", "latitude"), ("x", "y"))
            for dims, role in found
            if role == x and (dims, y) in found and len(dims) in (1, 3)
        ]
        return [pair for pair in pairs if self._is_mesh(pair)]

    def _faces_first(self, dims: tuple[Hashable, ...]) -> tuple[Hashable, ...]:
        """Order three dimensions as (face, y, x). The face is no axis, or else the shortest."""
        if len(dims) != 3:
            return dims
        axes = {dim: AXIS_OF.get(self._known.role_of_dim(dim) or "") for dim in dims}
        face = min(dims, key=lambda dim: (axes[dim] is not None, self._known.dataset.sizes[dim]))
        return face, *sorted((dim for dim in dims if dim != face), key=lambda d: axes[d] == "x")

    def _is_mesh(self, pair: Pair) -> bool:
        if len(pair.dims) == 1:  # a plane mesh of MPAS or FVCOM has zeros for its degrees
            return not pair.spherical or any(self._values(n, pair.dims).any() for n in pair.names)
        if self._known.role_of_dim(pair.dims[0]) in VERTICAL:
            return False
        points = cartesian(*self._positions(pair), pair.spherical)
        middles = np.nanmean(points, (1, 2))
        side = np.nanmax(np.linalg.norm(points[0] - middles[0], axis=-1))
        return bool(np.linalg.norm(middles - middles[0], axis=-1).max() > side / 2)

    def axis(self, dims: tuple[Hashable, ...]) -> Axis | None:
        """The axis of the mesh that a variable with `dims` lies on, if it does."""
        for pair in self.pairs:
            if set(pair.dims) <= set(dims) and not self._is_a_section(pair, dims):
                return self._axis(pair, pair.dims, *self._positions(pair))
        if self.pairs and len(dims) > 2 and (axis := self._staggered(dims)):
            return axis
        for polygons, dim, corners in self._connectivity() if self.pairs else ():
            if dim in dims:
                points = self._points(corners, *self._positions(corners))
                centres = _centres(polygons, points)
                mesh = _get_mesh(centres, None, _get_mesh(points, polygons), True)
                return self._with_mesh(corners, (dim,), mesh)
        return None

    def _is_a_section(self, pair: Pair, dims: tuple[Hashable, ...]) -> bool:
        """Whether points along one dimension form a line, by its name or a lone x or y label."""
        own = {*pair.dims, *pair.names}
        labelled = [key for key in "xy" if own & set(self._known.labels.get(key, ()))]
        named = len(dims) == 1 and role_of_name(dims[0]) in AXIS_OF
        return len(pair.dims) == 1 and (named or len(labelled) == 1)

    def _staggered(self, dims: tuple[Hashable, ...]) -> Axis | None:
        """The axis of points on cell edges of cube faces, placed from the cells' positions."""
        sizes, roles = self._known.dataset.sizes, self._known.role_of_dim
        own = [next((d for d in dims if AXIS_OF.get(roles(d) or "") == key), None) for key in "yx"]
        for pair in sorted(self.pairs, key=lambda pair: sizes[pair.dims[-1]]):
            if len(pair.dims) == 3 and pair.dims[0] in dims and None not in own:
                shape = tuple(sizes[dim] for dim in own)
                if np.abs(np.subtract(shape, [sizes[d] for d in pair.dims[1:]])).max() <= 1:
                    cells = Surface(*self._positions(pair), pair.names, pair.spherical)
                    faces = cells.resize(shape)
                    return self._axis(pair, (pair.dims[0], *own), faces.x, faces.y)
        return None

    def _axis(self, pair: Pair, dims: tuple[Hashable, ...], x: Array, y: Array) -> Axis:
        points = self._points(pair, x, y)
        mesh = self._connected(pair, points) if len(dims) == 1 else None
        mesh = mesh or _get_mesh(points)
        if problem := _find_fault(
            mesh, may_repeat=len(dims) > 1 or self._lies_on_another(pair, mesh)
        ):
            raise NoGridError(f"the positions {pair.names} of its mesh {problem}.")
        return self._with_mesh(pair, dims, mesh)

    def _lies_on_another(self, pair: Pair, mesh: Mesh) -> bool:
        """Whether points are the parts of a land model's cells, which share the cell's position.

        They then repeat all over, or each lies on a point of a mesh that is smaller.
        """
        sizes = self._known.dataset.sizes
        if mesh.is_a_line or not mesh.repeats:
            return False
        smaller = (
            p for p in self.pairs if len(p.dims) == 1 and sizes[p.dims[0]] < len(mesh.points)
        )
        own = self._values(pair.names[0], pair.dims)
        is_shared = any(np.isin(own, self._values(p.names[0], p.dims)).all() for p in smaller)
        return is_shared or mesh.repeats > len(mesh.points) / 2

    def _with_mesh(self, pair: Pair, dims: tuple[Hashable, ...], mesh: Mesh) -> Axis:
        index, sizes = np.arange(len(mesh.points)), self._known.dataset.sizes
        units = "km" if pair.spherical else self._variables[pair.names[0]].attrs.get("units")
        stored: Keywords = {
            "mesh": mesh,
            "sizes": {dim: sizes[dim] for dim in dims},
            "names": pair.names,
        }
        return Axis(dims[-1], "cell", "mesh", index, index, index, units=units, **stored)

    def _points(self, pair: Pair, x: Array, y: Array) -> Array:
        real = (np.abs(x) < 1e30) & (np.abs(y) < 1e30)
        if pair.spherical:
            real &= is_longitude(x) & (np.abs(y) <= (90.001 if len(pair.dims) == 1 else 100))
        if not real.all():
            raise NoGridError(
                f"{np.count_nonzero(~real)} of the positions {pair.names} of its mesh are missing "
                "or impossible. Drop those points."
            )
        return cartesian(x.ravel(), y.ravel(), pair.spherical)

    def _values(self, name: Hashable, dims: tuple[Hashable, ...]) -> Array:
        variable = self._known.single(name)
        first = variable.isel({dim: 0 for dim in variable.dims if dim not in dims})
        return first.transpose(*dims).values

    def _positions(self, pair: Pair) -> tuple[Array, Array]:
        x, y = (self._values(name, pair.dims).astype(float) for name in pair.names)
        factor = self._factor(pair, x, y)
        return x * factor, y * factor

    def _factor(self, pair: Pair, x: Array, y: Array) -> float:
        """The factor to degrees. Unitless positions that span about 2 pi are taken as radians."""
        name = pair.names[0]
        if not pair.spherical or "units" in self._variables[name].attrs:
            units = self._variables[name].attrs.get("units")
            return abs(in_degrees(units)) if pair.spherical else 1
        filling = 1.2 < np.abs(y).max() < 1.5709 and 5.5 < np.ptp(x) < 6.2832
        return 180 / np.pi if filling or is_in_radians(name, self._known.model) else 1

    def _connected(self, pair: Pair, points: Array) -> Mesh | None:
        """The Mesh of `points` with the file's own cells, from connectivity or bounds; or None."""
        for polygons, dim, corners in self._connectivity():
            if corners.spherical == pair.spherical:
                outline = _get_mesh(self._points(corners, *self._positions(corners)), polygons)
                if corners.dims == pair.dims:
                    return outline
                return _get_mesh(points, None, outline, dim == pair.dims[0])
        x, y = (self._bounds(name) for name in pair.names)
        if x is None or y is None or x.shape != y.shape or x.shape[1] < 3:
            return None
        factor = self._factor(pair, *(self._values(name, pair.dims) for name in pair.names))
        ends = cartesian(x * factor, y * factor, pair.spherical)
        key = _key(points, ends)
        if key not in _KEPT:
            _keep(Mesh(key, points, None, _from_bounds(ends, points), True))
        return _KEPT[key]

    def _bounds(self, name: Hashable) -> Array | None:
        variable = self._variables[name]
        bounds = variable.attrs.get("bounds") or variable.encoding.get("bounds")
        if bounds not in self._variables or len(self._known.dims_of(bounds)) != 2:
            return None
        return self._known.single(bounds).transpose(variable.dims[-1], ...).values.astype(float)

    def _connectivity(self) -> Iterator[tuple[Array, Hashable, Pair]]:
        """Yield each connectivity table, its dimension of cells, and its corners' positions."""
        known = {c.name: c for model in (*common(), self._known.model) for c in model.connectivity}
        for name, variable in self._variables.items():
            is_ugrid = variable.attrs.get("cf_role") == "face_node_connectivity"
            if (is_ugrid or name in known) and len(self._known.dims_of(name)) == 2:
                rule = Connectivity(str(name), 0) if is_ugrid else known[str(name)]
                polygons, dim = self._polygons(rule)
                if corners := self._corners(name, dim, int(polygons.max()) + 1):
                    yield polygons, dim, corners

    def _polygons(self, rule: Connectivity) -> tuple[Array, Hashable]:
        table = self._known.single(rule.name)
        table = table.transpose(*sorted(table.dims, key=lambda dim: -table.sizes[dim]))
        numbers = np.nan_to_num(table.values, nan=-1).astype(np.int64)
        numbers[numbers == table.attrs.get("_FillValue")] = -1
        numbers -= int(table.attrs.get("start_index", rule.start))
        if rule.counts in self._variables:
            counts = self._known.single(rule.counts).values
            numbers[np.arange(numbers.shape[1]) >= counts[:, None]] = -1
        return numbers.clip(-1), table.dims[0]

    def _corners(self, table: Hashable, cells: Hashable, count: int) -> Pair | None:
        sizes = self._known.dataset.sizes
        pairs = [pair for pair in self.pairs if len(pair.dims) == 1 and pair.dims != (cells,)]
        stated = " ".join(str(v.attrs.get("node_coordinates")) for v in self._variables.values())
        named = [p for p in pairs if p.names[0] in stated.split() or _is_of_corners(p)] or pairs
        fitting = [pair for pair in named if sizes[pair.dims[0]] >= count]
        if named and not fitting:
            raise NoGridError(
                f"its mesh does not fit: {table!r} counts {count} corners, but {named[0].names} "
                f"has {sizes[named[0].dims[0]]}. After a selection, drop {table!r}."
            )
        return min(fitting, key=lambda pair: sizes[pair.dims[0]], default=None)


def is_in_radians(name: Hashable, *models: Description) -> bool:
    """Whether a common model, or one of `models`, stores `name` in radians, without units."""
    return any(is_named(name, model.radians) for model in (*common(), *models))


def _is_of_corners(pair: Pair) -> bool:
    return bool(re.search("vert|nod", str(pair.dims[0]).lower()))


def _centres(polygons: Array, corners: Array) -> Array:
    real = (polygons >= 0)[..., None]
    centres = np.sum(corners[polygons] * real, 1) / real.sum(1)
    if corners.shape[1] == 3:
        centres *= np.linalg.norm(corners[0]) / np.linalg.norm(centres, axis=1, keepdims=True)
    return centres


def _from_bounds(ends: Array, centres: Array) -> Mesh | None:
    """Build the Mesh of shared corners from CF bounds (cell, corner, component)."""
    import pandas as pd

    if not np.isfinite(ends).all():
        return None
    flat = ends.reshape(-1, ends.shape[-1])
    unit = 1e-3 * np.quantile(np.linalg.norm(ends[:, 0] - centres, axis=-1), 0.01)
    rounded = np.round(flat / unit + 0.123).astype(np.int64)
    numbers = pd.factorize(rounded @ np.array([1, 2**21 + 7, 2**42 + 15])[: flat.shape[1]])[0]
    corners = np.empty((numbers.max() + 1, flat.shape[1]))
    corners[numbers] = flat
    polygons = numbers.reshape(ends.shape[:2])
    repeated = (polygons[:, 1:] == polygons[:, :-1]) | (polygons[:, 1:] == polygons[:, :1])
    polygons[:, 1:][repeated] = -1
    # Corners that do not recur were rounded apart, and join no cells.
    return Mesh("", corners, polygons) if len(corners) < 0.7 * len(flat) else None


def _find_fault(mesh: Mesh, may_repeat: bool) -> str | None:
    """Words for what is wrong with a mesh, or None. Points on face edges `may_repeat`."""
    if mesh.is_a_line:
        return "lie along a line. Make it an axis with label(x=...), or leave it out"
    if not may_repeat and mesh.repeats:
        return f"repeat: {mesh.repeats} points lie on another. Keep one of each"
    if not mesh.fits:
        return "do not fit its cells. After a reordering, drop the table of their corners"
    return None


def _key(*arrays: Array | str | bool | None) -> str:
    digest = hashlib.sha1(usedforsecurity=False)
    for item in arrays:
        is_array = isinstance(item, np.ndarray)
        digest.update(np.ascontiguousarray(item).data if is_array else repr(item).encode())
    return digest.hexdigest()


def _get_mesh(
    points: Array, polygons: Array | None = None, outline: Mesh | None = None, centres: bool = False
) -> Mesh:
    key = _key(points, polygons, outline.key if outline else None, centres)
    return _KEPT.get(key) or _keep(Mesh(key, points, polygons, outline, centres))


def _keep(mesh: Mesh) -> Mesh:
    if len(_KEPT) >= _MOST_KEPT:
        _KEPT.pop(next(iter(_KEPT)), None)
    return _KEPT.setdefault(mesh.key, mesh)
