"""Detect unstructured meshes and cubed-sphere faces, and read their cells from the file."""

import hashlib
import re
from collections.abc import Hashable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xr_wenkf.grids.axes import Axis, is_longitude
from xr_wenkf.grids.curvilinear import Surface, cartesian
from xr_wenkf.metadata.dimensions import Dimensions
from xr_wenkf.metadata.roles import AXIS_OF, VERTICAL, role_of_name
from xr_wenkf.metadata.units import in_degrees
from xr_wenkf.models.description import Connectivity, Description, is_named
from xr_wenkf.models.library import common
from xr_wenkf.numerics.arrays import Array
from xr_wenkf.numerics.geometry.mesh import Mesh

_CACHE: dict[str, Mesh] = {}  # so that a mesh is not triangulated again in every cycle
_CACHE_SIZE = 8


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
        self._dimensions = dimensions
        self._variables = dimensions.dataset.variables

    @cached_property
    def pairs(self) -> list[Pair]:
        """The position variables of every mesh or set of faces, with those in degrees first."""
        dimensions = self._dimensions
        names: dict[tuple[tuple[Hashable, ...], str], Hashable] = {}
        labelled = [*dimensions.labels.get("x", ()), *dimensions.labels.get("y", ())]
        for name in sorted(self._variables, key=lambda name: name not in labelled):
            variable = self._variables[name]
            role = dimensions.roles.get(name)
            if role is None and variable.ndim == 1 and dimensions.member not in variable.dims:
                role = dimensions.role(name)
            if role in AXIS_OF and variable.dtype.kind in "iuf":
                all_dims = dimensions.dims_of(name)
                dims = tuple(dim for dim in all_dims if dimensions.role_of_dim(dim) != "time")
                names.setdefault((self._faces_first(dims), role), name)
        pairs = [
            Pair((names[dims, x], names[dims, y]), dims, x == "longitude")
            for x, y in (("longitude", "latitude"), ("x", "y"))
            for dims, role in names
            if role == x and (dims, y) in names and len(dims) in (1, 3)
        ]
        return [pair for pair in pairs if self._is_mesh(pair)]

    def _faces_first(self, dims: tuple[Hashable, ...]) -> tuple[Hashable, ...]:
        """Order three dimensions as (face, y, x).

        The face is the one that is neither x nor y, or the shortest if that does not decide.
        """
        if len(dims) != 3:
            return dims
        axes = {dim: AXIS_OF.get(self._dimensions.role_of_dim(dim) or "") for dim in dims}
        sizes = self._dimensions.dataset.sizes
        face = min(dims, key=lambda dim: (axes[dim] is not None, sizes[dim]))
        return face, *sorted((dim for dim in dims if dim != face), key=lambda d: axes[d] == "x")

    def _is_mesh(self, pair: Pair) -> bool:
        if len(pair.dims) == 1:  # a plane mesh of MPAS or FVCOM has zeros for its degrees
            return not pair.spherical or any(self._values(n, pair.dims).any() for n in pair.names)
        if self._dimensions.role_of_dim(pair.dims[0]) in VERTICAL:
            return False
        x, y = self._positions(pair)
        points = cartesian(x, y, pair.spherical)
        middles = np.nanmean(points, (1, 2))
        side = np.nanmax(np.linalg.norm(points[0] - middles[0], axis=-1))
        return bool(np.linalg.norm(middles - middles[0], axis=-1).max() > side / 2)

    def axis(self, dims: tuple[Hashable, ...]) -> Axis | None:
        """The axis of the mesh that a variable with `dims` lies on, if it does."""
        for pair in self.pairs:
            if set(pair.dims) <= set(dims) and not self._is_a_section(pair, dims):
                x, y = self._positions(pair)
                return self._axis(pair, pair.dims, x, y)
        if not self.pairs:
            return None
        if len(dims) > 2 and (axis := self._staggered(dims)):
            return axis
        for polygons, dim, corners in self._connectivity():
            if dim in dims:
                x, y = self._positions(corners)
                points = self._points(corners, x, y)
                centres = _centres(polygons, points)
                mesh = _get_mesh(centres, outline=_get_mesh(points, polygons), is_centres=True)
                return self._with_mesh(corners, (dim,), mesh)
        return None

    def _is_a_section(self, pair: Pair, dims: tuple[Hashable, ...]) -> bool:
        """Whether points along one dimension form a line, by its name or a lone x or y label."""
        names = {*pair.dims, *pair.names}
        labelled = [key for key in "xy" if names & set(self._dimensions.labels.get(key, ()))]
        named = len(dims) == 1 and role_of_name(dims[0]) in AXIS_OF
        return len(pair.dims) == 1 and (named or len(labelled) == 1)

    def _staggered(self, dims: tuple[Hashable, ...]) -> Axis | None:
        """The axis of points on cell edges of cube faces, placed from the cells' positions."""
        sizes = self._dimensions.dataset.sizes
        axes = {dim: AXIS_OF.get(self._dimensions.role_of_dim(dim) or "") for dim in dims}
        yx_dims = [next((dim for dim in dims if axes[dim] == key), None) for key in "yx"]
        for pair in sorted(self.pairs, key=lambda pair: sizes[pair.dims[-1]]):
            if len(pair.dims) == 3 and pair.dims[0] in dims and None not in yx_dims:
                shape = tuple(sizes[dim] for dim in yx_dims)
                if np.abs(np.subtract(shape, [sizes[d] for d in pair.dims[1:]])).max() <= 1:
                    x, y = self._positions(pair)
                    cells = Surface(x, y, pair.names, pair.spherical)
                    faces = cells.resize(shape)
                    return self._axis(pair, (pair.dims[0], *yx_dims), faces.x, faces.y)
        return None

    def _axis(self, pair: Pair, dims: tuple[Hashable, ...], x: Array, y: Array) -> Axis:
        points = self._points(pair, x, y)
        mesh = self._connected(pair, points) if len(dims) == 1 else None
        mesh = mesh or _get_mesh(points)
        may_repeat = len(dims) > 1 or self._lies_on_another(pair, mesh)
        if problem := _find_fault(mesh, may_repeat):
            raise NoGridError(f"the positions {pair.names} of its mesh {problem}.")
        return self._with_mesh(pair, dims, mesh)

    def _lies_on_another(self, pair: Pair, mesh: Mesh) -> bool:
        """Whether points are a land model's subgrid tiles, which share their cell's position.

        Then most positions repeat, or all are also those of a mesh with fewer points.
        """
        sizes = self._dimensions.dataset.sizes
        if mesh.is_a_line or not mesh.repeats:
            return False
        smaller = (
            p for p in self.pairs if len(p.dims) == 1 and sizes[p.dims[0]] < len(mesh.points)
        )
        x = self._values(pair.names[0], pair.dims)
        is_shared = any(np.isin(x, self._values(p.names[0], p.dims)).all() for p in smaller)
        return is_shared or mesh.repeats > len(mesh.points) / 2

    def _with_mesh(self, pair: Pair, dims: tuple[Hashable, ...], mesh: Mesh) -> Axis:
        index = np.arange(len(mesh.points))
        units = "km" if pair.spherical else self._variables[pair.names[0]].attrs.get("units")
        return Axis(
            dim=dims[-1],
            role="cell",
            kind="mesh",
            values=index,
            order=index,
            restore=index,
            units=units,
            mesh=mesh,
            sizes={dim: self._dimensions.dataset.sizes[dim] for dim in dims},
            names=pair.names,
        )

    def _points(self, pair: Pair, x: Array, y: Array) -> Array:
        valid = (np.abs(x) < 1e30) & (np.abs(y) < 1e30)
        if pair.spherical:
            valid &= is_longitude(x) & (np.abs(y) <= (90.001 if len(pair.dims) == 1 else 100))
        if not valid.all():
            raise NoGridError(
                f"{np.count_nonzero(~valid)} of the positions {pair.names} of its mesh are missing "
                "or impossible. Drop those points."
            )
        return cartesian(x.ravel(), y.ravel(), pair.spherical)

    def _values(self, name: Hashable, dims: tuple[Hashable, ...]) -> Array:
        variable = self._dimensions.single(name)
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
        spans_globe = 1.2 < np.abs(y).max() < 1.5709 and 5.5 < np.ptp(x) < 6.2832
        if spans_globe or is_in_radians(name, self._dimensions.model):
            return 180 / np.pi
        return 1

    def _connected(self, pair: Pair, points: Array) -> Mesh | None:
        """The Mesh of `points` with the file's own cells, from connectivity or bounds; or None."""
        for polygons, dim, corners in self._connectivity():
            if corners.spherical == pair.spherical:
                corner_x, corner_y = self._positions(corners)
                outline = _get_mesh(self._points(corners, corner_x, corner_y), polygons)
                if corners.dims == pair.dims:
                    return outline
                return _get_mesh(points, outline=outline, is_centres=dim == pair.dims[0])
        x, y = (self._bounds(name) for name in pair.names)
        if x is None or y is None or x.shape != y.shape or x.shape[1] < 3:
            return None
        centre_x, centre_y = (self._values(name, pair.dims) for name in pair.names)
        factor = self._factor(pair, centre_x, centre_y)
        bounds = cartesian(x * factor, y * factor, pair.spherical)
        key = _key(points, bounds)
        if key not in _CACHE:
            _cache(Mesh(key, points, outline=_from_bounds(bounds, points), is_centres=True))
        return _CACHE[key]

    def _bounds(self, name: Hashable) -> Array | None:
        variable = self._variables[name]
        bounds = variable.attrs.get("bounds") or variable.encoding.get("bounds")
        if bounds not in self._variables or len(self._dimensions.dims_of(bounds)) != 2:
            return None
        corners = self._dimensions.single(bounds).transpose(variable.dims[-1], ...)
        return corners.values.astype(float)

    def _connectivity(self) -> Iterator[tuple[Array, Hashable, Pair]]:
        """Yield each connectivity table, its dimension of cells, and its corners' positions."""
        models = *common(), self._dimensions.model
        described = {table.name: table for model in models for table in model.connectivity}
        for name, variable in self._variables.items():
            is_ugrid = variable.attrs.get("cf_role") == "face_node_connectivity"
            if (is_ugrid or name in described) and len(self._dimensions.dims_of(name)) == 2:
                rule = Connectivity(str(name), start=0) if is_ugrid else described[str(name)]
                polygons, dim = self._polygons(rule)
                if corners := self._corners(name, dim, int(polygons.max()) + 1):
                    yield polygons, dim, corners

    def _polygons(self, rule: Connectivity) -> tuple[Array, Hashable]:
        table = self._dimensions.single(rule.name)
        table = table.transpose(*sorted(table.dims, key=lambda dim: -table.sizes[dim]))
        numbers = np.nan_to_num(table.values, nan=-1).astype(np.int64)
        numbers[numbers == table.attrs.get("_FillValue")] = -1
        numbers -= int(table.attrs.get("start_index", rule.start))
        if rule.counts in self._variables:
            counts = self._dimensions.single(rule.counts).values
            numbers[np.arange(numbers.shape[1]) >= counts[:, None]] = -1
        return numbers.clip(-1), table.dims[0]

    def _corners(self, table: Hashable, cells: Hashable, count: int) -> Pair | None:
        sizes = self._dimensions.dataset.sizes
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
    is_corner = (polygons >= 0)[..., None]
    centres = np.sum(corners[polygons] * is_corner, 1) / is_corner.sum(1)
    if corners.shape[1] == 3:
        centres *= np.linalg.norm(corners[0]) / np.linalg.norm(centres, axis=1, keepdims=True)
    return centres


def _from_bounds(bounds: Array, centres: Array) -> Mesh | None:
    """Build the Mesh of shared corners from CF bounds (cell, corner, component)."""
    import pandas as pd

    if not np.isfinite(bounds).all():
        return None
    flat = bounds.reshape(-1, bounds.shape[-1])
    unit = 1e-3 * np.quantile(np.linalg.norm(bounds[:, 0] - centres, axis=-1), 0.01)
    rounded = np.round(flat / unit + 0.123).astype(np.int64)
    numbers = pd.factorize(rounded @ np.array([1, 2**21 + 7, 2**42 + 15])[: flat.shape[1]])[0]
    corners = np.empty((numbers.max() + 1, flat.shape[1]))
    corners[numbers] = flat
    polygons = numbers.reshape(bounds.shape[:2])
    repeated = (polygons[:, 1:] == polygons[:, :-1]) | (polygons[:, 1:] == polygons[:, :1])
    polygons[:, 1:][repeated] = -1
    # If few corners are shared, rounding has kept them apart, and they would join no cells.
    return Mesh("", corners, polygons) if len(corners) < 0.7 * len(flat) else None


def _find_fault(mesh: Mesh, may_repeat: bool) -> str | None:
    """A description of what is wrong with a mesh, or None. Points on face edges `may_repeat`."""
    if mesh.is_a_line:
        return "lie along a line. Make it an axis with label(x=...), or leave it out"
    if not may_repeat and mesh.repeats:
        return f"repeat: {mesh.repeats} points lie on another. Keep one of each"
    if not mesh.fits:
        return "do not fit its cells. After a reordering, drop the table of their corners"
    return None


def _key(*arrays: Array | str | bool | None) -> str:
    digest = hashlib.sha1(usedforsecurity=False)
    for part in arrays:
        is_array = isinstance(part, np.ndarray)
        digest.update(np.ascontiguousarray(part).data if is_array else repr(part).encode())
    return digest.hexdigest()


def _get_mesh(
    points: Array,
    polygons: Array | None = None,
    outline: Mesh | None = None,
    is_centres: bool = False,
) -> Mesh:
    key = _key(points, polygons, outline.key if outline else None, is_centres)
    return _CACHE.get(key) or _cache(Mesh(key, points, polygons, outline, is_centres))


def _cache(mesh: Mesh) -> Mesh:
    if len(_CACHE) >= _CACHE_SIZE:
        _CACHE.pop(next(iter(_CACHE)), None)
    return _CACHE.setdefault(mesh.key, mesh)
