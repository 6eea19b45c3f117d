"""Observations that come with each member's prediction of them."""

import warnings
from collections.abc import Hashable

import numpy as np
import xarray as xr

from xr_wenkf.grids.ensemble import Geometry, member_dimension
from xr_wenkf.grids.fields import Data, Field
from xr_wenkf.grids.levels import vertical_dim
from xr_wenkf.grids.planes import missing
from xr_wenkf.grids.true_levels import levels_of
from xr_wenkf.kernels.arrays import Array
from xr_wenkf.metadata.roles import AXIS_OF
from xr_wenkf.metadata.units import conversion
from xr_wenkf.models.base import ELEVATION
from xr_wenkf.observations.coordinates import Coordinates
from xr_wenkf.observations.errors import aligned
from xr_wenkf.observations.matching import matches, vertical_coordinates
from xr_wenkf.observations.vertical import Vertical, along_best


def as_rows(predicted: object, values: xr.DataArray, geometry: Geometry) -> Data:
    """The equivalents as (member, row), in the order of the ensemble and of the values."""
    member, dataset = geometry.member, geometry.dataset
    if not isinstance(predicted, xr.DataArray):
        raise ValueError(f"predicted must be a DataArray, not {type(predicted).__name__}.")
    units = predicted.attrs.get("units"), values.attrs.get("units")
    factor, offset = conversion(*units, f"the equivalents of {values.name!r}")
    own = member if member in predicted.dims else member_dimension(predicted.to_dataset(name="p"))
    if own is None or predicted.sizes[own] != dataset.sizes[member]:
        raise ValueError(
            f"The equivalents of {values.name!r} have {dict(predicted.sizes)}, but need the "
            f"ensemble's {dataset.sizes[member]} members along {member!r}."
        )
    if own in predicted.indexes and member in dataset.indexes:
        labels, wanted = predicted.indexes[own], dataset.indexes[member]
        if not labels.equals(wanted):
            if not labels.is_unique or set(labels) != set(wanted):
                raise ValueError(
                    f"The equivalents of {values.name!r} are those of the members {list(labels)}, "
                    f"but the ensemble has {list(wanted)}."
                )
            predicted = predicted.sel({own: wanted.values})
    others = [dim for dim in predicted.dims if dim != own]
    if len(others) == values.ndim == 1 and others[0] != values.dims[0]:  # a table's has no name
        predicted = xr.DataArray(predicted.transpose(own, ...).data, dims=(own, *values.dims))
    if predicted.size != predicted.sizes[own] * values.size:
        raise ValueError(
            f"The equivalents of {values.name!r} have {dict(predicted.sizes)}, but need one for "
            f"each member and each of the values, which have {dict(values.sizes)}."
        )
    if values.size > 1:
        predicted = aligned(predicted, values, "predicted", own).transpose(own, *values.dims)
    else:
        predicted = predicted.transpose(own, ...)
    rows = predicted.data.reshape(dataset.sizes[member], -1)
    return rows if (factor, offset) == (1, 0) else rows * factor + offset


def are_equivalents(result: object, values: xr.DataArray, geometry: Geometry) -> bool:
    """Whether an operator gave one number for each row, and not a field to interpolate."""
    if not isinstance(result, xr.DataArray) or geometry.member not in result.dims:
        return False
    own = {dim for dim in result.dims if dim != geometry.member}
    gridded = {dim for grid in geometry.layout.grids for dim in grid.dims}
    if own & gridded or any(geometry.role_of_dim(dim) in AXIS_OF for dim in own):
        return False
    return own <= set(values.dims) or len(own) == values.ndim == 1 or values.size == 1


def has_place(coords: Coordinates, geometry: Geometry) -> bool:
    """Whether the rows have any horizontal position."""
    dims = {dim for grid in geometry.layout.grids for dim in grid.dims}
    named = {*dims, *geometry.labels.get("x", ()), *geometry.labels.get("y", ())}
    names = [name for name, role in coords.roles.items() if role in AXIS_OF or name in named]
    found = any(_is_given(coords, name) for name in names)
    return bool(dims) and (found or bool(dims & set(coords.dims)))


def _is_given(coords: Coordinates, name: Hashable) -> bool:
    """A table of several kinds has a column for positions that only some of them have."""
    return bool(coords.variables[name].notnull().any())


def levels_met(coords: Coordinates, field: Field) -> Vertical | None:
    """How the rows meet the levels of their locating field, if they have any."""
    found = matches(coords, levels_of(field)) if vertical_dim(field) and _levels(coords) else []
    return along_best(found, coords) if found else None


def _levels(coords: Coordinates) -> list[Hashable]:
    kinds = vertical_coordinates(coords).items()
    return [name for name, kind in kinds if kind != ELEVATION and _is_given(coords, name)]


def locating_field(name: Hashable, coords: Coordinates, geometry: Geometry) -> Field:
    """The field in whose grid and levels the rows are given their place."""
    layout = geometry.layout
    names = [own for grid in layout.grids for own in grid.variables] or list(layout.parameters)
    fields = [Field.of(geometry, own) for own in names]
    fields.sort(key=lambda field: (field.name != name, -len(field.axes)))
    levels = _levels(coords)
    if not levels or not (deep := [field for field in fields if vertical_dim(field)]):
        return fields[0]
    tried: set[Hashable] = set()
    for field in deep:
        if vertical_dim(field) not in tried and matches(coords, levels_of(field)):
            return field
        tried.add(vertical_dim(field))
    warnings.warn(
        f"Nothing in the ensemble converts {levels} of {name!r} to its levels, so "
        "these observations act on all levels alike. Name such a field with label(z=...) or --z.",
        stacklevel=2,
    )
    return fields[0]


def anomalies_of(predicted: Array) -> tuple[Array, Array, Array]:
    """The mean, unit and anomalies of `Departures`. A gap in any member gives a NaN mean."""
    whole = ~missing(predicted.astype(float)).any(0)
    values = np.where(whole, predicted, 0).astype(float)
    mean = values.mean(0)
    unit = values.std(0, ddof=1) * (values != values[0]).any(0)
    anomalies = (values - mean) / np.where(unit > 0, unit * np.sqrt(len(values) - 1), np.inf)
    dtype = np.promote_types(predicted.dtype, np.float32)
    return np.where(whole, mean, np.nan), unit, anomalies.astype(dtype)
