"""Where observations lie along the horizontal axes of a grid."""

from collections.abc import Hashable

import numpy as np

from xr_wenkf.grids.axes import Axis, is_longitude
from xr_wenkf.grids.curvilinear import Surface, cartesian
from xr_wenkf.grids.fields import Field
from xr_wenkf.grids.projections import Projection, wrap_to_axis
from xr_wenkf.models.description import is_named
from xr_wenkf.models.library import common
from xr_wenkf.numerics.arrays import Array
from xr_wenkf.numerics.geometry.mesh import Mesh
from xr_wenkf.observations.locating.coordinates import Coordinates
from xr_wenkf.warning import warn

_GEOGRAPHIC = {"x": "longitude", "y": "latitude"}
_TRIPOLAR_FROM, _NEAR_THE_POLE = 65, 80  # degrees north
Positions = dict[Hashable, Array]


def locate_horizontally(coords: Coordinates, field: Field, indices: Positions) -> Positions:
    """Fractional indices along each horizontal dimension, NaN outside the grid.

    `indices` holds the indices along time, which a moving nest needs.
    """
    axes = [axis for axis in field.grid.axes if axis.role != "z"]
    if field.grid.mesh:
        return {axes[0].dim: _on_mesh(coords, field, field.grid.mesh, axes[0])}
    surface = field.grid.surface
    if surface:
        roles = ("longitude", "latitude") if surface.spherical else ("x", "y")
        x, y = (coords.find([n], [role]) for n, role in zip(surface.names, roles, strict=True))
        if x is not None and y is not None:
            return _on_surface(coords, surface, axes, (x, y), indices)
    names = [_find_coordinate(coords, field, axis) for axis in axes]
    degrees = [coords.find([], [role]) for role in ("longitude", "latitude")]
    if names == [None, None] and None not in degrees and (projection := Projection.of(field)):
        east, north = np.broadcast_arrays(*(coords.numbers(name, "degree") for name in degrees))
        places = projection.forward(east, north)
        return {axis.dim: axis.locate(at) for axis, at in zip(axes, places, strict=True)}
    return {axis.dim: _on_axis(coords, field, axis, n) for axis, n in zip(axes, names, strict=True)}


def _on_mesh(coords: Coordinates, field: Field, mesh: Mesh, axis: Axis) -> Array:
    """Each observation's nearest mesh point. Its triangle's weights go to `coords.corners`."""
    roles = ("longitude", "latitude") if mesh.spherical else ("x", "y")
    names = [coords.find([name], [role]) for name, role in zip(axis.names, roles, strict=True)]
    variables = field.ensemble.dataset.variables
    if all(coords.sizes.get(dim) == size for dim, size in axis.sizes.items()) and all(
        name is None or (name in variables and coords.variables[name].equals(variables[name]))
        for name in names
    ):
        index = axis.order.reshape(tuple(axis.sizes.values())) * 1.0
        return coords.shaped(tuple(axis.sizes), index)
    if None in names:
        raise ValueError(
            f"The observations of {coords.name!r} need {' and '.join(roles)} to meet the model's "
            f"mesh. They have {list(coords.variables)}. Add them with assign_coords or set_coords."
        )
    if len(axis.sizes) == 1 and mesh.repeats:
        warn(
            f"Several points of {field.name!r} share each position, and an observation meets only "
            "one of them. To compare it with their mean, pass an operator."
        )
    units = "degree" if mesh.spherical else axis.units
    x, y = np.broadcast_arrays(*(coords.numbers(name, units).astype(float) for name in names))
    if mesh.spherical:
        x = np.where(is_longitude(x) & (np.abs(y) <= 90), x, np.nan)
    corners, inside = mesh.locate(cartesian(x.ravel(), y.ravel(), mesh.spherical))
    if corners.weights[:, 1:].any():
        coords.corners = corners[coords.flat(np.arange(x.size).reshape(x.shape))]
    nearest = np.take_along_axis(corners.columns, corners.weights.argmax(1)[:, None], 1)[:, 0]
    return np.where(inside, nearest, np.nan).reshape(x.shape)


def _find_coordinate(coords: Coordinates, field: Field, axis: Axis) -> Hashable | None:
    geographic = _GEOGRAPHIC[axis.role]
    if axis.kind == geographic:
        name = coords.find([axis.coordinate], [geographic, axis.role])
        return name if name != axis.dim or name == axis.coordinate else None
    labelled = {axis.dim, axis.coordinate} & set(field.ensemble.labels.get(axis.role, ()))
    accepts_degrees = (
        labelled and axis.kind == "plain" and not axis.units and not field.grid.surface
    )
    roles = [axis.role, geographic] if accepts_degrees else [axis.role]
    return coords.find([axis.coordinate, axis.dim], roles)


def _on_axis(coords: Coordinates, field: Field, axis: Axis, name: Hashable | None) -> Array:
    if name is not None:
        angular = axis.kind in ("longitude", "latitude")
        points = coords.numbers(name, "degree" if angular else axis.units)
        model_coord = field.ensemble.dataset.variables.get(axis.coordinate)
        if model_coord is not None and model_coord.attrs.get("standard_name") == "grid_longitude":
            points = wrap_to_axis(axis, points)
        position = axis.locate(points)
        x = field.grid.axis("x")
        if axis.kind == "latitude" and x and x.period and axis.size > 1:
            # Between the last row of a global grid and the pole, the last row is the best there is.
            for row, inner, pole in ((0, 1, -90), (axis.size - 1, axis.size - 2, 90)):
                edge = axis.values[row]
                if abs(pole - edge) <= 1.001 * abs(edge - axis.values[inner]):
                    position = np.where((points - edge) * (pole - points) >= 0, row, position)
        return _exclude_nominal_arctic(coords, field, axis, points, position)
    has_degrees = any(role in ("longitude", "latitude") for role in coords.roles.values())
    if coords.sizes.get(axis.dim) == len(axis.restore) and not (has_degrees and axis.coordinate):
        return axis.restore[coords.counted(axis.dim)].astype(float)
    if axis.size == 1:
        return np.zeros(())
    if has_degrees and not field.grid.surface and axis.kind == "index":
        raise ValueError(
            f"The observations of {coords.name!r} have no coordinate that matches the model's "
            f"{axis.dim!r}, which has no positions. Give a file of them, with grid= or --grid."
        )
    wanted = axis.coordinate or axis.dim
    if field.grid.surface:
        wanted = field.grid.surface.names[axis.role == "y"]
    raise ValueError(
        f"The observations of {coords.name!r} have no coordinate that matches the model's "
        f"{wanted!r}. They have {list(coords.variables)}. Add one with assign_coords or set_coords."
    )


def _exclude_nominal_arctic(
    coords: Coordinates, field: Field, axis: Axis, points: Array, position: Array
) -> Array:
    """Mark Arctic observations as outside, if a global ocean grid has only nominal axes.

    A tripolar grid leaves the meridians and parallels north of about 65 degrees.
    """
    ensemble, x = field.ensemble, field.grid.axis("x")
    if axis.kind != "latitude" or not (x and x.period) or axis.values[-1] < _NEAR_THE_POLE:
        return position
    name = axis.coordinate
    long_name = ensemble.dataset.variables[name].attrs.get("long_name")
    models = ensemble.model, *common()
    is_nominal = "nominal" in str(long_name).lower() or any(
        is_named(name, m.nominal) for m in models
    )
    is_trusted = axis.dim in coords.dims or name in ensemble.labels.get("y", ())
    if is_trusted or not is_nominal or not (north := points > _TRIPOLAR_FROM).any():
        return position
    warn(
        f"{name!r} is a nominal axis, and no position north of {_TRIPOLAR_FROM} degrees on a "
        f"tripolar grid. So {coords.flat(north).sum()} observations of {coords.name!r} count as "
        "outside. Give the file with geolon and geolat as grid= or --grid. If the axes are true, "
        f"say so with label(y={name!r}) or --y."
    )
    return np.where(north, np.nan, position)


def _on_surface(
    coords: Coordinates,
    surface: Surface,
    axes: list[Axis],
    names: tuple[Hashable, Hashable],
    indices: Positions,
) -> Positions:
    units = "degree" if surface.spherical else surface.units
    steps = np.nan_to_num(indices.get(surface.moves_along, np.zeros(()))).astype(int)
    x, y, time = np.broadcast_arrays(*(coords.numbers(name, units) for name in names), steps)
    if all(coords.sizes.get(axis.dim) == len(axis.restore) for axis in axes):
        rows, columns = (axis.restore[coords.counted(axis.dim)] for axis in axes)
        cells = time, rows, columns
        apart = np.abs(surface.x[cells] - x) + np.abs(surface.y[cells] - y)
        if not (apart > 0).any():
            return {axes[0].dim: rows.astype(float), axes[1].dim: columns.astype(float)}
    positions = np.full((2, *x.shape), np.nan)
    for step in np.unique(time):
        is_at_step = time == step
        positions[:, is_at_step] = surface.locate(
            x[is_at_step], y[is_at_step], axes[1].period is not None, step
        )
    return {axes[0].dim: positions[0], axes[1].dim: positions[1]}
