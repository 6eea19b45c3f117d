"""Where each observation lies in a field: in time, on the grid and among the levels."""

import zlib
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.grids.fields import Data, Field, is_lazy
from xr_wenkf.grids.levels import levels_along, vertical_dim
from xr_wenkf.grids.regridding import extent
from xr_wenkf.grids.true_levels import find_levels
from xr_wenkf.metadata.quantities import ALONG_X, ALONG_Y
from xr_wenkf.metadata.roles import AXIS_OF
from xr_wenkf.models.base import ELEVATION
from xr_wenkf.numerics.arrays import Array
from xr_wenkf.numerics.statistics.noise import hash_into
from xr_wenkf.observations.locating.air import Air
from xr_wenkf.observations.locating.columns import DRY
from xr_wenkf.observations.locating.coordinates import Coordinates
from xr_wenkf.observations.locating.horizontal import locate_horizontally
from xr_wenkf.observations.locating.matching import find_matches, vertical_coordinates
from xr_wenkf.observations.locating.projected import reproject
from xr_wenkf.observations.locating.terrain import (
    FARTHEST_METRES,
    Rise,
    find_aloft,
    measure_rise,
)
from xr_wenkf.observations.locating.times import locate_in_time, locate_label
from xr_wenkf.observations.locating.vertical import (
    Vertical,
    choose_vertical,
    locate_vertically,
    match_vertical,
)
from xr_wenkf.observations.status import Status
from xr_wenkf.observations.tables import ObservedVariable
from xr_wenkf.warning import warn

_PLACES_IN_A_CELL = 2**14  # the resolution at which two positions count as the same
PreviousWindow = tuple[
    float, float
]  # the time of the last analysis and the end of its window, in seconds


class Location(NamedTuple):
    """The result of `locate`. `Placement` describes these fields."""

    positions: dict[Hashable, Data]
    status: Array
    identity: Array
    lattice: list[Array] | None
    rejected: Data | None
    matched: list[str]
    by_column: Hashable | None
    lag: Array | None
    is_instant: bool
    air: Air
    rise: Rise | None


def locate(
    coords: Coordinates,
    field: Field,
    observed: ObservedVariable,
    cycle: PreviousWindow | None,
    interpolated: bool,
) -> Location:
    """Find the observations' indices in a field, and mark those outside its grid or times.

    If H(x) is precomputed they are not `interpolated`, and may lack any coordinate.
    """
    timing = None
    if interpolated or observed.options.window is not None:
        timing = locate_in_time(coords, field, observed.options, cycle)
    indices: dict[Hashable, Array] = {}
    is_outside_window: Array = np.zeros((), bool)
    keys: list[Array] = []  # what each observation's identity is hashed from
    matched = []
    if timing:
        indices.update(timing.indices)
        is_outside_window = timing.is_outside
        keys.append(timing.seconds)
        matched.append(timing.description)
    counterpart = observed.counterpart
    if interpolated:
        vertical = match_vertical(coords, field, counterpart.observed, observed.modelled(field))
    else:
        vertical = _match_levels(coords, field)
    z = field.grid.axis("z")
    for dim in [*field.extra, *([z.dim] if z else [])]:
        is_time = field.ensemble.role_of_dim(dim) == "time"
        labelled = interpolated or (dim in coords.variables and not is_time)
        if labelled and dim not in indices and not (vertical and dim == vertical.dim):
            index = locate_label(coords, field, dim, observed.options.match_time)
            if is_time:
                is_outside_window = is_outside_window | np.isnan(index)
                index = np.nan_to_num(index)
            indices[dim] = index
            keys.append(_from_surface(field, dim, index))
    coords.used.clear()
    horizontal = {}
    lattice = None
    if interpolated or has_place(coords, field.ensemble):
        projected = reproject(observed.values, coords, field)
        if projected is not None and counterpart.observed.kind in (ALONG_X, ALONG_Y):
            raise ValueError(
                f"{coords.name!r} lies along the axes of its own projection, and {field.name!r} "
                "along the model's. Turn the observations to east and north first."
            )
        horizontal = locate_horizontally(coords, field, indices)
        words = f"{', '.join(map(str, coords.used)) or 'the order'} to ({field.grid.name})"
        if projected:
            words = f"{projected}, and {words}"
        lattice = None if field.grid.mesh else _lattice(coords, field, list(horizontal.values()))
    matched.insert(0, words if horizontal else "no position, so acting everywhere")
    indices |= horizontal
    positions = {dim: coords.flat(index) for dim, index in indices.items()}
    status = coords.flat(is_outside_window * Status.outside_window).astype(np.int8)
    for position in positions.values():
        status[np.isnan(position)] = Status.outside
    if vertical:
        keys += [np.arcsinh(match.in_usual_units()) * 64 for match in vertical.matches]
        matched += vertical.describe()
        # Without a place or a time, the levels are those in the middle of the field.
        middle = {d: np.array(field.variable.sizes[d] // 2.0) for d in field.dims[1:]}
        columns = indices if interpolated else middle | indices
        index = locate_vertically(vertical, coords, field, columns, nearest=not interpolated)
        if not is_lazy(index):
            status[np.isnan(index)] = Status.outside
        if vertical.dim is not None:
            positions[vertical.dim] = index
    if z and z.order[0] and z.dim in positions:
        positions[z.dim] = np.where(positions[z.dim] < 0, DRY, z.size - 1 - positions[z.dim])
    status[coords.flat(coords.missing)] = Status.missing
    air = Air(coords, field, indices)
    rejected, rise = None, None
    if interpolated and not vertical:
        rejected, rise = _compare_with_ground(air, observed)
        if rise:
            matched.append(f"{rise.name} within {FARTHEST_METRES} m of the ground")
    identity = coords.flat(_identity(observed.variable, [*keys, *horizontal.values()], coords))
    if coords.corners:
        within = np.sum(coords.corners.weights * (coords.corners.columns % 97), 1)
        identity = hash_into(identity, np.round(within * _PLACES_IN_A_CELL).astype(np.int64))
    by_column = None
    if vertical and any(match.levels.varies for match in vertical.matches):
        by_column = vertical.dim
    return Location(
        positions=positions,
        status=status,
        identity=identity,
        lattice=lattice,
        rejected=rejected,
        matched=matched,
        by_column=by_column,
        lag=coords.flat(timing.lag) if interpolated and timing else None,
        is_instant=not (timing and timing.is_period),
        air=air,
        rise=rise,
    )


def _compare_with_ground(air: Air, observed: ObservedVariable) -> tuple[Data | None, Rise | None]:
    """For a field without levels, reject the rows that are far from the model's ground.

    Returns their status, and the stations' heights above that ground.
    """
    modelled = observed.modelled(air.field)
    rejected = None
    if not vertical_coordinates(air.coords) or air.is_above_the_ground():
        return None, None
    if rise := measure_rise(air, modelled):
        is_far = abs(rise.metres) > FARTHEST_METRES
        rejected = np.where(is_far, np.int8(Status.off_terrain), np.int8(Status.used))
    if (aloft := find_aloft(air, observed.column.quantity, modelled)) is not None:
        others = np.int8(Status.used) if rejected is None else rejected
        rejected = np.where(aloft, np.int8(Status.outside), others)
    return rejected, rise


def _from_surface(field: Field, dim: Hashable, index: Array) -> Array:
    """An index along a vertical dimension as a count from the surface; any other as it is."""
    if dim != vertical_dim(field):
        return index
    levels = levels_along(field.ensemble, dim)
    return len(levels) - 1 - index if levels[0] > levels[-1] else index


def _identity(variable: Hashable, keys: list[Array], coords: Coordinates) -> Array:
    """Hash each observation's variable, time and place, to key random draws and find repeats."""
    identity = np.full([1] * (len(coords.dims) + 1), zlib.crc32(str(variable).encode()), np.uint64)
    for key in keys:
        key = np.where(np.isfinite(key), key, 0)
        identity = hash_into(identity, np.round(key * _PLACES_IN_A_CELL).astype(np.int64))
    return identity[0]


def _lattice(coords: Coordinates, field: Field, indices: list[Array]) -> list[Array] | None:
    """For gridded observations, their indices along each model axis. None for scattered ones."""
    along = [[d for d, n in zip(coords.dims, i.shape, strict=False) if n > 1] for i in indices]
    dims = {dim for index_dims in along for dim in index_dims}
    # On a 1-D grid, scattered points also vary along one dimension, but it is not a spatial one.
    spatial = len(dims) > 1 or all(coords.roles.get(dim) in AXIS_OF for dim in dims)
    one_each = len(dims) == len(indices) and len({len(index_dims) for index_dims in along}) <= 1
    if not (indices and spatial and one_each):
        return None
    if any(np.isnan(index).all() for index in indices):
        raise ValueError(
            f"The grids of the observations of {coords.name!r} and of the model "
            f"({extent(field.grid)}) do not overlap."
        )
    return [index.ravel() for index in indices] if len(along[0]) == 1 else None


def has_place(coords: Coordinates, ensemble: Ensemble) -> bool:
    """Whether the observations have any horizontal position."""
    dims = {dim for grid in ensemble.layout.grids for dim in grid.dims}
    named = {*dims, *ensemble.labels.get("x", ()), *ensemble.labels.get("y", ())}
    names = [name for name, role in coords.roles.items() if role in AXIS_OF or name in named]
    has_position = any(_is_given(coords, name) for name in names)
    return bool(dims) and (has_position or bool(dims & set(coords.dims)))


def _is_given(coords: Coordinates, name: Hashable) -> bool:
    """Whether a coordinate holds any value. A mixed table has columns that some kinds lack."""
    return bool(coords.variables[name].notnull().any())


def _match_levels(coords: Coordinates, field: Field) -> Vertical | None:
    """Match the levels of observations with precomputed H(x) to a field's, if possible."""
    has_levels = vertical_dim(field) and _levels(coords)
    matches = find_matches(coords, find_levels(field)) if has_levels else []
    return choose_vertical(matches, coords) if matches else None


def _levels(coords: Coordinates) -> list[Hashable]:
    kinds = vertical_coordinates(coords).items()
    return [name for name, kind in kinds if kind != ELEVATION and _is_given(coords, name)]


def choose_field(name: Hashable, coords: Coordinates, ensemble: Ensemble) -> Field:
    """Choose the field whose grid and levels localize observations with precomputed H(x)."""
    layout = ensemble.layout
    grids = sorted(layout.grids, key=lambda grid: (-len(grid.variables), grid.name))
    variables = [variable for grid in grids for variable in sorted(grid.variables, key=str)]
    fields = [Field.of(ensemble, variable) for variable in variables or layout.parameters]
    fields.sort(key=lambda field: (field.name != name, -len(field.axes)))
    levels = _levels(coords)
    if not levels or not (deep := [field for field in fields if vertical_dim(field)]):
        return fields[0]
    tried: set[Hashable] = set()
    for field in deep:
        if vertical_dim(field) not in tried and find_matches(coords, find_levels(field)):
            return field
        tried.add(vertical_dim(field))
    warn(
        f"Nothing in the ensemble converts {levels} of {name!r} to its levels, so "
        "these observations act on all levels alike. Name such a field with label(z=...) or --z."
    )
    return fields[0]
