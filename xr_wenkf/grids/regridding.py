"""How two grids relate, and the interpolation from one to the other."""

import math
from dataclasses import replace

import numpy as np
import xarray as xr

from xr_wenkf.grids.axes import Axis
from xr_wenkf.grids.curvilinear import EARTH_RADIUS_KM, Surface, cartesian, degrees_of
from xr_wenkf.grids.ensemble import Ensemble, is_index_like
from xr_wenkf.grids.fields import Field
from xr_wenkf.grids.layout import Grid
from xr_wenkf.metadata.units import conversion
from xr_wenkf.numerics.arrays import Array, Line
from xr_wenkf.numerics.geometry.stencil import Stencil
from xr_wenkf.numerics.geometry.transfer import DEFAULT_REGULARIZATION, Factor, Transfer

_MOST_CELLS = 4  # of a raster per mesh point, where a mesh fills little of its bounding box


def build_transfer(
    source: Field, target: Field, regularization: float = DEFAULT_REGULARIZATION
) -> Transfer:
    """The interpolation P from the grid of `source` to that of `target`."""
    if source.grid.mesh or target.grid.mesh:
        same = source.lines == target.lines and source.grid.mesh is target.grid.mesh
        factor = None if same else _surface_factor(source.grid, target.grid, regularization)
        return _check_overlap(Transfer([factor]), source, target)
    pairs = list(zip(source.axes, target.axes, strict=True))
    by_index = share_cells(source.grid, target.grid)
    needs_surface = not by_index and not _separable(source, target)
    separate = pairs[:-2] if needs_surface else pairs
    factors = [
        _axis_factor(source_axis, target_axis, by_index, regularization)
        for source_axis, target_axis in separate
    ]
    if needs_surface:
        factors.append(_surface_factor(source.grid, target.grid, regularization))
    return _check_overlap(Transfer(factors), source, target)


def _check_overlap(transfer: Transfer, source: Field, target: Field) -> Transfer:
    if any(factor and not factor.matrix.nnz for factor in transfer.factors):
        raise ValueError(
            f"The grids of {source.name!r} ({extent(source.grid)}) and {target.name!r} "
            f"({extent(target.grid)}) do not overlap."
        )
    return transfer


def share_cells(one: Grid, other: Grid) -> bool:
    """Whether two curvilinear grids are the same cells, seen at their centres, faces or corners."""
    if not (one.surface and other.surface) or one.surface.spherical != other.surface.spherical:
        return False
    if np.abs(np.subtract(one.surface.x.shape[1:], other.surface.x.shape[1:])).max() > 1:
        return False
    if one.surface is other.surface:
        return True
    step = max(one.surface.spacing(0), one.surface.spacing(1))
    moved = one.surface.resize(other.surface.x.shape[1:]).points()
    distance = np.nanmedian(np.linalg.norm(moved - other.surface.points(), axis=-1))
    # A model's own staggered grids of equal size share dimensions, and lie half a cell apart.
    # So do periodic ones, once their copies are left out.
    offsets = [[axis.offset for axis in grid.axes[-2:]] for grid in (one, other)]
    is_staggered = set(one.dims) & set(other.dims) or offsets[0] != offsets[1]
    return bool(distance < (0.75 if is_staggered else 0.05) * step)


def locate_axis(source: Axis, target: Axis, by_index: bool = False, margin: float = 0.5) -> Array:
    """Find the fractional index in `source` of each point of `target`.

    A point that lies more than `margin` cells outside `source` gets NaN.
    """
    difference = source.size - target.size
    counted = is_index_like(source) and is_index_like(target) and source.dim != target.dim
    staggered = counted and abs(difference) == 1 and source.values[0] == target.values[0]
    staggered |= counted and source.offset != target.offset
    if (by_index and source.role != "z") or staggered or "index" in (source.kind, target.kind):
        if abs(difference) > 1:
            raise ValueError(
                f"Cannot tell how {source.dim!r} ({source.size} points) and {target.dim!r} "
                f"({target.size}) lie to each other. Give both a coordinate."
            )
        place = np.arange(target.size) + difference / 2 + target.offset - source.offset
        return place % source.size if source.period else np.clip(place, 0, source.size - 1)
    points = target.sign * target.values
    if source.kind == target.kind == "plain":
        points = points * conversion(target.units, source.units, repr(target.dim))[0]
    return replace(source, single=source.single or target.single).locate(points, margin)


def _separable(source: Field, target: Field) -> bool:
    """Whether one grid can be interpolated to the other axis by axis, by 1-D coordinates."""
    pairs = [(a, b) for a, b in zip(source.axes[-2:], target.axes[-2:], strict=True) if a and b]
    if len(pairs) < 2:
        return True
    if source.grid.surface or target.grid.surface:
        return all(
            a.kind == b.kind and not (is_index_like(a) or is_index_like(b)) for a, b in pairs
        )
    return all(a.kind == b.kind or "index" in (a.kind, b.kind) for a, b in pairs)


def _axis_factor(
    source: Axis | None, target: Axis | None, by_index: bool, regularization: float
) -> Factor | None:
    if source is target or not target:
        return None
    if source:
        line = source.line
        place = locate_axis(source, target, by_index)
    else:
        line = Line(1, False)
        place = np.zeros(target.size)
    if len(place) == line.size and np.array_equal(place, np.arange(line.size)):
        return None
    matrix = _weights([place], (line,)).matrix(line.size)
    covered = np.bincount(matrix.indices, minlength=line.size) > 0
    if source and not by_index and "index" not in (source.kind, target.kind):
        covered |= np.isfinite(locate_axis(target, source, margin=0.999))
    return Factor(matrix, (line,), (target.size,), covered, regularization)


def _weights(positions: list[Array], lines: tuple[Line, ...]) -> Stencil:
    inside = np.isfinite(np.sum(positions, axis=0))
    stencil = Stencil.at([np.where(inside, position, 0) for position in positions], lines)
    return Stencil(stencil.columns, stencil.weights * inside[:, None])


def surface_of(grid: Grid) -> Surface | None:
    """The 2-D coordinates of a grid, if need be from its 1-D ones."""
    y, x = grid.axis("y"), grid.axis("x")
    if mesh := grid.mesh:
        east, north = degrees_of(mesh.points) if mesh.spherical else mesh.points.T
        return Surface(east[None], north[None], grid.axes[0].names, mesh.spherical)  # type: ignore[arg-type]
    if grid.surface or not (y and x) or "index" in (y.kind, x.kind):
        return grid.surface
    east, north = np.meshgrid(x.sign * x.values, y.sign * y.values)
    return Surface(east[None], north[None], (x.coordinate, y.coordinate), x.kind == "longitude")


def _surface_factor(source: Grid, target: Grid, regularization: float) -> Factor:
    old, new = surface_of(source), surface_of(target)
    if not (old and new) or old.spherical != new.spherical:
        raise ValueError(
            f"The grids ({source.name}) and ({target.name}) have no kind of coordinate in "
            "common. Give both longitude and latitude, or both x and y."
        )
    matrix = weights_at(source, new).matrix(old.x[0].size)
    covered = np.bincount(matrix.indices, minlength=old.x[0].size) > 0
    covered |= weights_at(target, old).weights.any(1)
    return Factor(matrix, source.lines[-2:], new.x.shape[1:], covered, regularization)


def weights_at(grid: Grid, points: Surface) -> Stencil:
    """Horizontal interpolation from a grid to all the points of another; zero beyond it."""
    east, north = points.x[0].ravel(), points.y[0].ravel()
    if grid.mesh:
        stencil, inside = grid.mesh.locate(cartesian(east, north, points.spherical))
        return Stencil(stencil.columns, stencil.weights * inside[:, None])
    if grid.surface:
        positions = grid.surface.locate(east, north, grid.lines[-1].periodic)
        return _weights(list(positions), grid.lines[-2:])
    return _weights([grid.axes[-2].locate(north), grid.axes[-1].locate(east)], grid.lines[-2:])


def extent(grid: Grid) -> str:
    """The range of each coordinate, for messages."""
    if (grid.surface or grid.mesh) and (surface := surface_of(grid)):
        spans = zip(surface.names, (surface.x, surface.y), strict=True)
    else:
        spans = zip(grid.dims, (axis.sign * axis.values for axis in grid.axes), strict=True)
    return ", ".join(f"{name} {np.nanmin(v):g} to {np.nanmax(v):g}" for name, v in spans)


def build_raster(field: Field) -> Field:
    """An empty field on a regular grid that covers a mesh.

    The grid is as fine as the mesh, but has at most about `_MOST_CELLS` cells per mesh point.
    """
    mesh = field.grid.mesh
    assert mesh is not None
    if mesh.spherical:
        x, y = degrees_of(mesh.points)
        step = math.degrees(mesh.step / EARTH_RADIUS_KM)
        names = "latitude", "longitude"
        attrs = {"units": "degrees"}
        ring = np.sort(x)
        gaps = np.diff(ring, append=ring[0] + 360)
        circles_globe = gaps.max() < 3 * step
        west = ring[(gaps.argmax() + 1) % len(ring)]
        x = (x - west) % 360 + west
    else:
        x, y = mesh.points.T[:2]
        step = mesh.step
        names = "y", "x"
        attrs = {"units": units} if (units := field.grid.axes[0].units) else {}
        circles_globe = False
    lowest_latitude = np.clip(0, y.min(), y.max())
    stretch = 1 / max(math.cos(math.radians(lowest_latitude)), 0.05) if mesh.spherical else 1
    cells = np.ptp(x) * np.ptp(y) / (stretch * step**2)
    step *= math.sqrt(max(cells / (_MOST_CELLS * len(x)), 1))
    along = _span(y, step), _span(x, stretch * step)
    if circles_globe:
        count = 16 * math.ceil(360 / (16 * stretch * step))
        along = along[0], np.arange(count) * 360 / count
    coords = {name: (name, values, attrs) for name, values in zip(names, along, strict=True)}
    empty = np.broadcast_to(np.float32(0), [len(values) for values in along])
    return Field.of(Ensemble(xr.Dataset({"raster": (names, empty)}, coords)), "raster")


def _span(values: Array, step: float) -> Array:
    """The middles of equal cells from the least value to the greatest."""
    count = max(math.ceil(np.ptp(values) / step), 2)
    return values.min() + (np.arange(count) + 0.5) * np.ptp(values) / count


def raster_transfer(field: Field, raster: Field) -> Transfer:
    """The interpolation P from a mesh to its raster. Its pseudoinverse reaches every point."""
    points, cells = surface_of(field.grid), surface_of(raster.grid)
    assert points is not None and cells is not None
    matrix = weights_at(field.grid, cells).matrix(points.x.size)
    pairs = zip(raster.grid.axes, (points.y[0], points.x[0]), strict=True)
    places = np.array([np.nan_to_num(axis.locate(at, 1e9)) / axis.size for axis, at in pairs])
    factor = Factor(
        matrix=matrix,
        source=field.lines,
        target=cells.x.shape[1:],
        covered=np.ones(points.x.size, bool),
        regularization=DEFAULT_REGULARIZATION,
        places=places,
    )
    return Transfer([factor])
