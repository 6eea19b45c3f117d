"""Transform fields to labelled coefficients in a basis, and back.

Coefficients keep the dimensions of their field. Along each, `<dim>_scale`, `<dim>_position` and
`<dim>_order` describe them, and the field's own coordinates are kept as `grid_<name>`.
"""

import json
from collections.abc import Hashable
from functools import partial

import numpy as np
import xarray as xr

from xr_wenkf.aliases import Keywords, PerAxis
from xr_wenkf.containers import with_new_values
from xr_wenkf.covariance.spectral import Spectral
from xr_wenkf.diagnostics.rastered import rasterize
from xr_wenkf.grids.axes import Axis, index_axis
from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.grids.fields import declared_fills, take
from xr_wenkf.grids.planes import is_missing
from xr_wenkf.metadata.labels import parse_attribute
from xr_wenkf.numerics.arrays import Array, Line
from xr_wenkf.numerics.wavelets.bases import AxisBasis, axis_basis
from xr_wenkf.numerics.wavelets.linear import apply_in_batches

ATTRIBUTE = "wenkf_transform"
VERSION = 1
_GRID_PREFIX = "grid_"


def transform(ensemble: Ensemble, basis: str, levels: PerAxis | None) -> xr.Dataset:
    """Replace every gridded field by its coefficients in `basis`."""
    if _read_records(ensemble.dataset):
        raise ValueError("These are coefficients already. Call inverse_transform first.")
    ensemble = rasterize(ensemble)
    method = Spectral(basis, levels=levels)
    dataset = ensemble.dataset
    axes: dict[Hashable, tuple[Axis, int]] = {}
    for grid in ensemble.layout.grids:
        depths = method._depths(grid)
        for axis, depth in zip(grid.axes, depths, strict=True):
            if len(axis.restore) > axis.size:  # repeated columns must come back as they were
                axis = index_axis(axis.dim, axis.role, len(axis.restore))
            axes.setdefault(axis.dim, (axis, depth))
    bases = {dim: axis_basis(method.basis, axis.line, depth) for dim, (axis, depth) in axes.items()}
    orders = {dim: axis.order for dim, (axis, _) in axes.items()}
    names = [name for grid in ensemble.layout.grids for name in grid.variables]
    mapped = {n: _map_variable(n, dataset.variables[n], bases, orders, True) for n in names}
    coefficients = dataset.assign(mapped)
    grid_coords = [name for name, c in dataset.coords.items() if set(c.dims) & set(axes)]
    indexed = [name for name in grid_coords if name in dataset.xindexes]
    coefficients = coefficients.drop_indexes(indexed)
    coefficients = coefficients.rename_vars({name: f"{_GRID_PREFIX}{name}" for name in grid_coords})
    for dim, (axis, depth) in axes.items():
        record = {
            "version": VERSION,
            "basis": method.basis,
            "levels": depth,
            "periodic": axis.line.periodic,
            "untouched": [name for name in dataset.data_vars if name not in names],
            "parked": grid_coords,
        }
        units = {"units": axis.units} if axis.units else {}
        scale = {"long_name": f"wavelength along {dim}", ATTRIBUTE: json.dumps(record)}
        coefficients.coords[f"{dim}_scale"] = dim, bases[dim].wavelength * axis.step, scale | units
        position = {"long_name": f"centre along {dim}"}
        centres = axis.coordinate_at(bases[dim].centres())
        coefficients.coords[f"{dim}_position"] = dim, centres, position
        order = {"long_name": "order of the grid points"}
        coefficients.coords[f"{dim}_order"] = dim, axis.order, order
    return coefficients


def inverse_transform(dataset: xr.Dataset) -> xr.Dataset:
    """Rebuild the fields and their coordinates from the result of `transform`."""
    if not (records := _read_records(dataset)):
        raise ValueError("These are not coefficients: no coordinate comes from transform.")
    bases, orders = {}, {}
    for dim, record in records.items():
        order = dataset[f"{dim}_order"].values
        if order.ndim != 1 or not np.array_equal(np.sort(order), np.arange(len(order))):
            raise ValueError(f"Coefficients along {dim!r} are missing. Set them to zero instead.")
        line = Line(len(order), record["periodic"])
        bases[dim] = axis_basis(record["basis"], line, record["levels"])
        orders[dim] = np.argsort(order)
        scale = dataset[f"{dim}_scale"].values
        if not np.allclose(scale / scale[-1], bases[dim].wavelength / bases[dim].wavelength[-1]):
            raise ValueError(f"Coefficients along {dim!r} are missing or out of order.")
    record = next(iter(records.values()))
    names = [name for name in dataset.data_vars if name not in record["untouched"]]
    mapped = {n: _map_variable(n, dataset.variables[n], bases, orders, False) for n in names}
    fields = dataset.assign(mapped)
    added = [f"{dim}_{kind}" for dim in records for kind in ("scale", "position", "order")]
    grid_coords = {name: f"{_GRID_PREFIX}{name}" for name in record["parked"]}
    coords = {
        name: fields.variables[old] for name, old in grid_coords.items() if old in fields.coords
    }
    return fields.drop_vars([*added, *grid_coords.values()], errors="ignore").assign_coords(coords)


def _read_records(dataset: xr.Dataset) -> dict[Hashable, Keywords]:
    return {
        str(name).removesuffix("_scale"): parse_attribute(c.attrs[ATTRIBUTE], ATTRIBUTE, VERSION)
        for name, c in dataset.coords.variables.items()
        if ATTRIBUTE in c.attrs
    }


def _map_variable(
    name: Hashable,
    variable: xr.Variable,
    bases: dict[Hashable, AxisBasis],
    orders: dict[Hashable, Array],
    forward: bool,
) -> xr.Variable:
    dims = [dim for dim in variable.dims if dim in bases]
    if not dims:
        return variable
    steps = [(bases[dim], orders[dim]) for dim in dims]
    values = variable.chunk(dict.fromkeys(dims, -1)) if variable.chunks else variable
    result = xr.apply_ufunc(
        partial(_transform_values, name, declared_fills(variable), steps, forward),
        values,
        input_core_dims=[dims],
        output_core_dims=[dims],
        dask="parallelized",
        output_dtypes=[np.promote_types(variable.dtype, np.float32)],
    )
    return with_new_values(variable, result.transpose(*variable.dims).data, variable.dims)


def _transform_values(
    name: Hashable,
    fills: tuple[float, ...],
    steps: list[tuple[AxisBasis, Array]],
    forward: bool,
    values: Array,
) -> Array:
    values = values.astype(np.promote_types(values.dtype, np.float32), copy=False)
    if is_missing(values if fills else np.array([values.min(), values.max()]), fills).any():
        raise ValueError(
            f"{name!r} has missing values, and one would spoil the whole transform. Fill them "
            "first, as with fillna(0)."
        )
    if not forward:
        values = apply_in_batches([basis.inverse for basis, _ in steps], values)
    for axis, (_, order) in enumerate(steps, values.ndim - len(steps)):
        values = take(values, order, axis)
    return apply_in_batches([basis.forward for basis, _ in steps], values) if forward else values
