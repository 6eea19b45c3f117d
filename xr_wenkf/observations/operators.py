"""Observation operators that the user supplies: as a function, or as precomputed H(x)."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.grids.fields import Data, Field
from xr_wenkf.metadata.dimensions import member_dimension
from xr_wenkf.metadata.labels import with_labels
from xr_wenkf.metadata.roles import AXIS_OF
from xr_wenkf.metadata.units import conversion
from xr_wenkf.models.library import ATTRIBUTE, as_attribute
from xr_wenkf.observations.errors import align_with
from xr_wenkf.observations.tables import ObservedVariable


def as_rows(predicted: object, values: xr.DataArray, ensemble: Ensemble) -> Data:
    """Arrange precomputed H(x) as (member, observation), in the values' order and units."""
    member, dataset = ensemble.member, ensemble.dataset
    if not isinstance(predicted, xr.DataArray):
        raise ValueError(f"predicted must be a DataArray, not {type(predicted).__name__}.")
    subject = f"the equivalents of {values.name!r}"
    factor, offset = conversion(predicted.attrs.get("units"), values.attrs.get("units"), subject)
    member_dim: Hashable | None = member
    if member not in predicted.dims:
        member_dim = member_dimension(predicted.to_dataset(name="p"))
    if member_dim is None or predicted.sizes[member_dim] != dataset.sizes[member]:
        raise ValueError(
            f"The equivalents of {values.name!r} have {dict(predicted.sizes)}, but need the "
            f"ensemble's {dataset.sizes[member]} members along {member!r}."
        )
    if member_dim in predicted.indexes and member in dataset.indexes:
        labels, wanted = predicted.indexes[member_dim], dataset.indexes[member]
        if not labels.equals(wanted):
            if not labels.is_unique or set(labels) != set(wanted):
                raise ValueError(
                    f"The equivalents of {values.name!r} are those of the members {list(labels)}, "
                    f"but the ensemble has {list(wanted)}."
                )
            predicted = predicted.sel({member_dim: wanted.values})
    other_dims = [dim for dim in predicted.dims if dim != member_dim]
    # A DataFrame does not name its dimension, so a single dimension matches under any name.
    if len(other_dims) == values.ndim == 1 and other_dims[0] != values.dims[0]:
        predicted = xr.DataArray(
            predicted.transpose(member_dim, ...).data, dims=(member_dim, *values.dims)
        )
    if predicted.size != predicted.sizes[member_dim] * values.size:
        raise ValueError(
            f"The equivalents of {values.name!r} have {dict(predicted.sizes)}, but need one for "
            f"each member and each of the values, which have {dict(values.sizes)}."
        )
    if values.size > 1:
        predicted = align_with(predicted, values, "predicted", member_dim).transpose(
            member_dim, *values.dims
        )
    else:
        predicted = predicted.transpose(member_dim, ...)
    rows = predicted.data.reshape(dataset.sizes[member], -1)
    return rows if (factor, offset) == (1, 0) else rows * factor + offset


def are_equivalents(result: object, values: xr.DataArray, ensemble: Ensemble) -> bool:
    """Whether an operator returned H(x) itself, and not a field to interpolate."""
    if not isinstance(result, xr.DataArray) or ensemble.member not in result.dims:
        return False
    dims = {dim for dim in result.dims if dim != ensemble.member}
    grid_dims = {dim for grid in ensemble.layout.grids for dim in grid.dims}
    if dims & grid_dims or any(ensemble.role_of_dim(dim) in AXIS_OF for dim in dims):
        return False
    return dims <= set(values.dims) or len(dims) == values.ndim == 1 or values.size == 1


def find_sources(ensemble: Ensemble, arrays: list[ObservedVariable]) -> list[Field | xr.DataArray]:
    """For each observed variable, the Field to interpolate, or its H(x). Operators run once."""
    by_key: dict[object, Field | xr.DataArray] = {}
    sources: list[Field | xr.DataArray] = []
    for observed in arrays:
        if observed.predicted is not None:
            sources.append(observed.predicted)
            continue
        key = observed.variable, observed.operator
        if key not in by_key:
            by_key[key] = _find_source(ensemble, observed)
        sources.append(by_key[key])
    return sources


def _find_source(ensemble: Ensemble, observed: ObservedVariable) -> Field | xr.DataArray:
    dataset, name = ensemble.dataset, observed.variable
    if observed.operator is not None:
        derived = observed.operator(dataset)
        if are_equivalents(derived, observed.values, ensemble):
            return derived
        name = f"{name} (derived)"
        ensemble = _with_derived(ensemble, name, derived)
    elif ensemble.member not in dataset.variables[name].dims and dataset[name].dtype.kind == "f":
        static = dataset[name].expand_dims({ensemble.member: dataset.sizes[ensemble.member]})
        ensemble = Ensemble(dataset.assign({name: static.variable}))
    ensemble.layout.grid_of(name)
    return Field.of(ensemble, name)


def _with_derived(ensemble: Ensemble, name: str, derived: object) -> Ensemble:
    """An Ensemble of an operator's result, plus the variables that still fit its dimensions."""
    dataset, member = ensemble.dataset, ensemble.member
    if not isinstance(derived, xr.DataArray) or derived.sizes.get(member) != dataset.sizes[member]:
        raise ValueError(
            f"An operator must return a DataArray with all members along {member!r}, not "
            f"{getattr(derived, 'sizes', type(derived).__name__)}."
        )
    field = derived.astype(np.promote_types(derived.dtype, np.float32))
    field.encoding = {}
    shared = [dim for dim in dataset.dims if dim in field.dims or dim in field.coords]
    sliced = [dim for dim in shared if not field[dim].variable.equals(dataset[dim].variable)]
    parts = [with_labels(field.to_dataset(name=name), ensemble.labels), dataset.drop_dims(sliced)]
    merged = xr.merge(parts, compat="override", join="exact")
    merged.attrs = {**dataset.attrs, ATTRIBUTE: as_attribute(ensemble.model)}
    merged.encoding = dict(dataset.encoding)
    return Ensemble(merged)
