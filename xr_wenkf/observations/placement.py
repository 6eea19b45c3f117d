"""Place observations on the model's grid. Only coordinates are read, so values may stay lazy."""

import warnings
import zlib
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xr_wenkf.aliases import ErrorStd, ObservationSets
from xr_wenkf.containers import as_dataset
from xr_wenkf.grids.detection import Geometry
from xr_wenkf.grids.fields import Data, Field, declared_fills, is_lazy
from xr_wenkf.grids.labels import with_labels
from xr_wenkf.grids.pairs import extent
from xr_wenkf.grids.roles import AXIS_OF
from xr_wenkf.grids.units import conversion
from xr_wenkf.grids.vectors import grid_angle, grid_vectors
from xr_wenkf.kernels.arrays import Array
from xr_wenkf.kernels.noise import mixed
from xr_wenkf.observations.columns import DRY
from xr_wenkf.observations.coordinates import Coordinates
from xr_wenkf.observations.errors import stated_errors
from xr_wenkf.observations.horizontal import horizontal_positions
from xr_wenkf.observations.naming import warn_of_another_quantity
from xr_wenkf.observations.quality import flagged, without_invalid
from xr_wenkf.observations.sets import as_sets, check_error_std
from xr_wenkf.observations.status import Status
from xr_wenkf.observations.tables import Observed, split
from xr_wenkf.observations.terrain import off_terrain
from xr_wenkf.observations.vertical import match_vertical, vertical_position
from xr_wenkf.observations.windows import label_position, time_position

MOST_OBSERVATIONS = 10**9
_TURNED = 0.035  # radians: two degrees
_PLACES_IN_A_CELL = 2**14  # two positions closer than this resolves are one


@dataclass(frozen=True, eq=False)
class Placement:
    """The values of one variable, flat and in the model's units, with their places in `field`."""

    observed: Observed
    field: Field
    positions: dict[Hashable, Data]  # canonical fractional indices, by dimension
    status: Array
    identity: Array
    values: Data
    errors: Data  # None where no error was stated
    matrix: Data | None  # the error covariance, or the perturbations as (member, row)
    lattice: list[Array] | None  # the positions along each axis, if they form a grid
    rejected: Data | None = None  # the status by flags and terrain, which still get predictions
    matched: tuple[str, ...] = ()  # what met what, in words

    def __getitem__(self, rows: Array) -> "Placement":
        """Some of the rows, by their rising numbers."""
        if len(rows) == len(self.status):
            return self
        arrays = {n: getattr(self, n)[rows] for n in ("status", "identity", "values", "errors")}
        if self.matrix is not None:
            square = self.observed.options.perturbations is None
            arrays["matrix"] = (self.matrix[rows] if square else self.matrix)[:, rows]
        if self.rejected is not None:
            arrays["rejected"] = self.rejected[rows]
        positions = {dim: position[rows] for dim, position in self.positions.items()}
        return replace(self, positions=positions, lattice=None, **arrays)


def require_errors(placements: list[Placement]) -> None:
    """Refuse observations whose error is not known."""
    for placement in placements:
        if placement.errors is None:
            raise ValueError(
                f"The observations of {placement.observed.variable!r} have no error. Pass "
                "error_std (--error-std), or link a CF standard_error variable to them."
            )


def place_all(
    geometry: Geometry,
    ensemble: xr.Dataset | xr.DataArray,
    observations: ObservationSets,
    error_std: ErrorStd,
    cycle: tuple[float, float] | None = None,
) -> list[Placement]:
    """Place every set. `ensemble` is what an operator is called with.

    In a cycle, `cycle` is the time of the last one and the end of its window, in seconds.
    """
    sets = as_sets(observations)
    check_error_std(error_std)
    if error_std is not None and sets and all(item._has_errors for item in sets):
        raise ValueError("error_std has no effect: every set of observations has its own error.")
    arrays = [array for item in sets for array in split(item, geometry.dataset, error_std)]
    if isinstance(error_std, Mapping):
        names = {name for array in arrays for name in (array.variable, array.values.name)}
        if unused := [name for name in error_std if name not in names]:
            raise ValueError(f"error_std has no effect on {unused}, which is not observed.")
    if (count := sum(array.values.size for array in arrays)) > MOST_OBSERVATIONS:
        raise ValueError(
            f"{count:,} observations are more than the limit of {MOST_OBSERVATIONS:,}."
        )
    pairs = zip(arrays, _observed_fields(geometry, ensemble, arrays), strict=True)
    return [place(array, field, cycle) for array, field in pairs]


def moved_to(placements: list[Placement], ensemble: xr.Dataset | xr.DataArray) -> list[Placement]:
    """The same places in another ensemble on the same grids, such as the analysis."""
    arrays = [placement.observed for placement in placements]
    fields = _observed_fields(Geometry(as_dataset(ensemble)), ensemble, arrays)
    return [replace(p, field=field) for p, field in zip(placements, fields, strict=True)]


def _observed_fields(
    geometry: Geometry, ensemble: xr.Dataset | xr.DataArray, arrays: list[Observed]
) -> list[Field]:
    fields: dict[object, Field] = {}
    for array in arrays:
        if (key := (array.variable, array.options.operator)) not in fields:
            fields[key] = _observed_field(geometry, ensemble, array)
    return [fields[array.variable, array.options.operator] for array in arrays]


def _observed_field(
    geometry: Geometry, ensemble: xr.Dataset | xr.DataArray, observed: Observed
) -> Field:
    dataset, name = geometry.dataset, observed.variable
    if observed.operator is not None:
        source = ensemble if observed.options.operator else dataset
        name = f"{name} (derived)"
        geometry = _with_derived(geometry, name, observed.operator(source))
    elif geometry.member not in dataset.variables[name].dims and dataset[name].dtype.kind == "f":
        static = dataset[name].expand_dims({geometry.member: dataset.sizes[geometry.member]})
        geometry = Geometry(dataset.assign({name: static.variable}))
    geometry.layout.grid_of(name)
    return Field.of(geometry, name)


def _with_derived(geometry: Geometry, name: str, derived: object) -> Geometry:
    """What an operator returned, beside all of the ensemble that still fits its dimensions."""
    dataset, member = geometry.dataset, geometry.member
    if not isinstance(derived, xr.DataArray) or derived.sizes.get(member) != dataset.sizes[member]:
        raise ValueError(
            f"An operator must return a DataArray with all members along {member!r}, not "
            f"{getattr(derived, 'sizes', type(derived).__name__)}."
        )
    field = derived.astype(np.promote_types(derived.dtype, np.float32))
    field.encoding = {}
    sliced = [
        dim
        for dim in dataset.dims
        if (dim in field.dims or dim in field.coords)
        and not field[dim].variable.equals(dataset[dim].variable)
    ]
    parts = [with_labels(field.to_dataset(name=name), geometry.labels), dataset.drop_dims(sliced)]
    return Geometry(xr.merge(parts, compat="override", join="exact"))


def place(observed: Observed, field: Field, cycle: tuple[float, float] | None = None) -> Placement:
    """Place one array of values."""
    values, member = observed.values, field.geometry.member
    if values.sizes.get(member, 1) > 1:
        raise ValueError(
            f"The observations of {values.name!r} must not have the dimension {member!r}."
        )
    if values.dtype.kind not in "iuf":
        raise ValueError(
            f"The observations of {values.name!r} are not numbers, but {values.dtype}."
        )
    coords = Coordinates(values)
    placement = _located(coords, field, observed, cycle)
    units = values.attrs.get("units"), field.variable.attrs.get("units")
    subject = f"the observations of {values.name!r}"
    factor, offset = conversion(*units, subject, observed.substance(field))
    data = without_invalid(values).reshape(-1)
    for fill in declared_fills(values):
        data = np.where(data == np.asarray(fill, data.dtype), np.nan, data)
    errors, matrix = stated_errors(observed, coords, field, factor)
    warn_of_another_quantity(values, field.name, field.variable.attrs)
    _warn_of_a_turned_grid(observed, field, coords)
    words = f"{values.name} to {field.name}, in {units[0] or 'unstated units'}"
    words += f" taken as {units[1] or 'the same'}" if None in units else f" to {units[1]}"
    matched, rejected = [words, *placement.matched], placement.rejected
    if (bad := flagged(values, list(observed.flags), observed.options.quality)) is not None:
        others = np.int8(Status.used) if rejected is None else rejected
        rejected = np.where(
            coords.flat(coords.shaped(bad.dims, bad.data)), np.int8(Status.flagged), others
        )
        matched.append(f"flags {', '.join(map(str, observed.flags))}")
    data = data.astype(float) * factor + offset
    return replace(
        placement,
        values=data,
        errors=errors,
        matrix=matrix,
        rejected=rejected,
        matched=tuple(matched),
    )


def _warn_of_a_turned_grid(observed: Observed, field: Field, coords: Coordinates) -> None:
    """Stations measure toward east and north, and a name such as U does not say that these do."""
    along_grid = any(field.name in pair for pair in grid_vectors(field.geometry.dataset))
    stations = "longitude" in coords.roles.values() and not set(field.grid.dims) & set(coords.dims)
    if along_grid and stations and "standard_name" not in coords.attrs:
        angle = grid_angle(field)
        if angle.chunks or float(abs(angle).max()) > _TURNED:
            warnings.warn(
                f"{observed.values.name!r} is compared with {field.name!r} as it is, along a "
                "turned grid. If it points east or north, give it its standard_name, or map it to "
                "one, as in variable={'u': 'eastward_wind'}.",
                stacklevel=2,
            )


def _located(
    coords: Coordinates, field: Field, observed: Observed, cycle: tuple[float, float] | None
) -> Placement:
    """The positions, statuses and identities of the values, and their lattice if they have one."""
    known: dict[Hashable, Array] = {}
    late, outside, keys, matched = np.zeros((), bool), np.zeros((), bool), [], []
    if time := time_position(coords, field, observed.options, cycle):
        known, late, keys, matched = (
            dict(time.indices),
            time.late,
            [time.seconds],
            [time.description],
        )
    vertical = match_vertical(coords, field)
    z = field.grid.axis("z")
    for dim in [*field.extra, *([z.dim] if z else [])]:
        if dim not in known and not (vertical and dim == vertical.dim):
            index = label_position(coords, field, dim, observed.options.match_time)
            if field.geometry.role_of_dim(dim) == "time":
                late, index = late | np.isnan(index), np.nan_to_num(index)
            known[dim] = index
            keys.append(index)
    coords.used.clear()
    horizontal = horizontal_positions(coords, field, known)
    matched.insert(0, f"{', '.join(map(str, coords.used)) or 'the order'} to ({field.grid.name})")
    known |= horizontal
    lattice = _lattice(coords, field, list(horizontal.values()))
    for index in known.values():
        outside = outside | np.isnan(index)
    positions = {dim: coords.flat(index) for dim, index in known.items()}
    status = coords.flat(late * Status.outside_window).astype(np.int8)
    if vertical:
        keys += [np.arcsinh(match.targets) * 64 for match in vertical.matches]
        index, matched = (
            vertical_position(vertical, coords, field, known),
            matched + vertical.describe(),
        )
        if not is_lazy(index):
            status[np.isnan(index)] = Status.outside
        if vertical.dim is not None:
            positions[vertical.dim] = index
    if z and z.order[0]:
        positions[z.dim] = np.where(positions[z.dim] < 0, DRY, z.size - 1 - positions[z.dim])
    status[coords.flat(outside)] = Status.outside
    status[coords.flat(coords.missing)] = Status.missing
    rejected = None
    if not vertical and (far := off_terrain(coords, field, known)):
        rejected = np.where(far[0], np.int8(Status.off_terrain), np.int8(Status.used))
        matched.append(far[1])
    identity = coords.flat(_identity(observed.variable, [*keys, *horizontal.values()], coords))
    return Placement(
        observed,
        field,
        positions,
        status,
        identity,
        None,
        None,
        None,
        lattice,
        rejected,
        tuple(matched),
    )


def _identity(variable: Hashable, keys: list[Array], coords: Coordinates) -> Array:
    """A hash of the variable, the time and the place."""
    identity = np.full([1] * (len(coords.dims) + 1), zlib.crc32(str(variable).encode()), np.uint64)
    for key in keys:
        key = np.where(np.isfinite(key), key, 0)
        identity = mixed(identity, np.round(key * _PLACES_IN_A_CELL).astype(np.int64))
    return identity[0]


def _lattice(coords: Coordinates, field: Field, indices: list[Array]) -> list[Array] | None:
    """The positions along each axis, where every axis follows a dimension of its own."""
    along = [[d for d, n in zip(coords.dims, i.shape, strict=False) if n > 1] for i in indices]
    dims = {dim for found in along for dim in found}
    # Points also follow one dimension each on a 1-D grid, but not a dimension of space.
    spatial = len(dims) > 1 or all(coords.roles.get(dim) in AXIS_OF for dim in dims)
    if (
        not (indices and spatial)
        or len(dims) != len(indices)
        or len({len(found) for found in along}) > 1
    ):
        return None
    if any(np.isnan(index).all() for index in indices):
        raise ValueError(
            f"The grids of the observations of {coords.name!r} and of the model "
            f"({extent(field.grid)}) do not overlap."
        )
    return [index.ravel() for index in indices] if len(along[0]) == 1 else None
