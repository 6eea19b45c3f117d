"""What predicts each array of observations: a field, a derived one, or equivalents."""

import numpy as np
import xarray as xr

from xr_wenkf.grids.ensemble import Geometry
from xr_wenkf.grids.fields import Field
from xr_wenkf.metadata.labels import with_labels
from xr_wenkf.observations.equivalents import are_equivalents
from xr_wenkf.observations.tables import Observed


def sources_of(geometry: Geometry, arrays: list[Observed]) -> list[Field | xr.DataArray]:
    """Arrays that observe the same share one field."""
    known: dict[object, Field | xr.DataArray] = {}
    for array in arrays:
        if (
            array.predicted is None
            and (key := (array.variable, array.options.operator)) not in known
        ):
            known[key] = _source(geometry, array)
    return [
        known[array.variable, array.options.operator]
        if array.predicted is None
        else array.predicted
        for array in arrays
    ]


def _source(geometry: Geometry, observed: Observed) -> Field | xr.DataArray:
    dataset, name = geometry.dataset, observed.variable
    if observed.operator is not None:
        derived = observed.operator(dataset)
        if are_equivalents(derived, observed.values, geometry):
            return derived
        name = f"{name} (derived)"
        geometry = _with_derived(geometry, name, derived)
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
