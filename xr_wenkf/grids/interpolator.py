"""Interpolation between the grids of two variables, on labelled and possibly lazy arrays."""

from collections.abc import Callable, Hashable
from functools import partial

import numpy as np
import xarray as xr
from scipy import sparse

from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.grids.fields import Field, take
from xr_wenkf.grids.layout import Grid
from xr_wenkf.grids.planes import is_missing
from xr_wenkf.grids.regridding import build_transfer, surface_of
from xr_wenkf.numerics.arrays import Array, Lines
from xr_wenkf.numerics.geometry.stencil import LEAST_WET_WEIGHT
from xr_wenkf.numerics.geometry.transfer import Factor, Transfer
from xr_wenkf.numerics.wavelets.smoothing import fill_gaps


class Interpolator:
    """The sparse multilinear map P from one grid or mesh to another.

    Masked cells of the source, as NaN or under a mask variable, take no part: the weights of the
    others are scaled to sum to one.

    Examples
    --------
    >>> fine = forecast.surface_temperature[0]
    >>> to_coarse = forecast.wenkf.interpolator(fine, fine[::4, ::4])
    >>> coarse = to_coarse.apply(fine)
    >>> coarse.shape, to_coarse.adjoint(coarse).shape, to_coarse.pinv(coarse).shape
    ((37, 48), (145, 192), (145, 192))
    """

    def __init__(self, source: Field, target: Field, regularization: float) -> None:
        if not regularization >= 0:
            raise ValueError(f"regularization must be zero or positive, not {regularization!r}.")
        roles = [("y", "x") if side.grid.mesh else side.grid.roles for side in (source, target)]
        if roles[0] != roles[1]:
            raise ValueError(
                f"Cannot interpolate from ({source.grid.name}) to ({target.grid.name}): "
                "the grids have different axes."
            )
        self._source, self._target = source, target
        self._transfer = build_transfer(source, target, regularization)
        self._regularization = regularization

    def __repr__(self) -> str:
        return f"<xr_wenkf.Interpolator ({self._source.grid.name}) to ({self._target.grid.name})>"

    def apply(self, field: xr.DataArray) -> xr.DataArray:
        """Interpolate a field from the source grid to the target grid; NaN beyond its reach."""
        return self._map(partial(_apply, self._transfer), field, self._source, self._target)

    def adjoint(self, field: xr.DataArray) -> xr.DataArray:
        """Apply the transposed interpolation, from target grid to source. NaN counts as 0."""
        return self._map(partial(_adjoint, self._transfer), field, self._target, self._source)

    def pinv(self, field: xr.DataArray) -> xr.DataArray:
        """Find the field on the source grid whose interpolation is nearest to `field`.

        It is zero beyond the target grid, and NaN on the masked cells of the source.
        """
        solve = partial(
            _pinv, self._transfer, self._source.lines, self._target.lines, self._regularization
        )
        return self._map(solve, field, self._target, self._source)

    def _wet(self, like: xr.DataArray) -> xr.Variable:
        """The source's mask, along the dimensions that it shares with `like`."""
        source = self._source
        wet = source.variable.to_base_variable().notnull()
        if (active := source.active_cells()) is not None and source.metadata().mask_is_certain:
            wet = wet & active
        shared = [dim for dim in source.extra if like.sizes.get(dim) == wet.sizes[dim]]
        return wet.any([dim for dim in wet.dims if dim not in (*source.grid.dims, *shared)])

    def _map(
        self,
        operator: Callable[[Array, Array], Array],
        field: xr.DataArray,
        start: Field,
        end: Field,
    ) -> xr.DataArray:
        field = _align(field, start)
        dtype = np.promote_types(field.dtype, np.float32)
        wet = self._wet(field)
        old, new = start.grid.dims, end.grid.dims
        if field.chunks is None:
            wet = wet.compute()
        core = {dim: f"{dim} of the source" for dim in self._source.grid.dims}
        wet = xr.Variable([core.get(dim, dim) for dim in wet.dims], wet.data)
        result = xr.apply_ufunc(
            partial(_in_stored_order, operator, [start.grid, self._source.grid], end.grid),
            field.variable.astype(dtype),
            wet,
            input_core_dims=[old, list(core.values())],
            output_core_dims=[new],
            exclude_dims=set(old),
            dask="parallelized",
            output_dtypes=[dtype],
            dask_gufunc_kwargs={
                "allow_rechunk": True,
                "output_sizes": {dim: end.variable.sizes[dim] for dim in new},
            },
        )
        renamed = [[dim] for dim in new] if len(new) == len(old) else [new, *[()] * (len(old) - 1)]
        order = dict(zip(old, renamed, strict=True))
        result = result.transpose(*(n for dim in field.dims for n in order.get(dim, [dim])))
        coords = {
            name: coord.variable
            for name, coord in field.coords.items()
            if not set(coord.dims) & set(old)
        }
        for name, coord in end.ensemble.dataset.coords.items():
            fits = all(result.sizes.get(dim) == size for dim, size in coord.sizes.items())
            if fits and set(coord.dims) & set(new):
                coords[name] = coord.variable
        coords |= _mesh_positions(end)
        return xr.DataArray(result.data, coords, result.dims, field.name, field.attrs)


def _mesh_positions(field: Field) -> dict[Hashable, xr.Variable]:
    """A mesh's positions as CF coordinates, whichever way its file stores them."""
    if not field.grid.mesh or (surface := surface_of(field.grid)) is None:
        return {}
    sizes, units = field.grid.axes[0].sizes, field.grid.axes[0].units
    if surface.spherical:
        xy_attrs = [{"units": "degrees_east"}, {"units": "degrees_north"}]
    elif units:
        xy_attrs = [{"axis": "X", "units": units}, {"axis": "Y", "units": units}]
    else:
        xy_attrs = [{"axis": "X"}, {"axis": "Y"}]
    return {
        name: xr.Variable(tuple(sizes), values.reshape(tuple(sizes.values())), attrs)
        for name, values, attrs in zip(surface.names, (surface.x, surface.y), xy_attrs, strict=True)
        if name not in field.ensemble.dataset.coords
    }


def field_on_grid(ensemble: Ensemble, what: Hashable | xr.DataArray) -> Field:
    """The Field of a variable given by name, or of a DataArray on a grid of its own."""
    if isinstance(what, xr.DataArray):
        name = "array" if what.name is None or what.name in what.coords else what.name
        ensemble = Ensemble(what.to_dataset(name=name))
        what = name
    elif what not in ensemble.dataset.data_vars:
        raise ValueError(f"{what!r} is not among the variables {list(ensemble.dataset.data_vars)}.")
    field = Field.of(ensemble, what)
    if not field.axes:
        raise ValueError(f"{what!r} has no horizontal dimension among {field.variable.dims}.")
    return field


def _align(field: xr.DataArray, grid_of: Field) -> xr.DataArray:
    """Check that `field` lies on the grid of `grid_of`, and put it in that grid's stored order."""
    dataset = grid_of.ensemble.dataset
    for dim in grid_of.grid.dims:
        if field.sizes.get(dim) != dataset.sizes[dim]:
            raise ValueError(
                f"Expected a field on ({grid_of.grid.name}), not on {dict(field.sizes)}."
            )
        if dim in field.indexes and dim in dataset.indexes:
            have, want = field[dim].values, dataset[dim].values
            order = np.argsort(have, kind="stable")[np.argsort(np.argsort(want, kind="stable"))]
            if have.dtype.kind in "iuf" and not np.allclose(have[order], want, rtol=1e-6, atol=0):
                raise ValueError(f"The field's {dim!r} differs from that of {grid_of.name!r}.")
            if (order != np.arange(len(order))).any():
                field = field.isel({dim: order})
    return field


def _in_stored_order(
    operator: Callable[[Array, Array], Array], grids: list[Grid], end: Grid, *arrays: Array
) -> Array:
    def canonical(data: Array, grid: Grid) -> Array:
        if grid.mesh:
            return data.reshape(*data.shape[: -len(grid.dims)], -1)
        for number, axis in enumerate(grid.axes, data.ndim - len(grid.axes)):
            data = take(data, axis.order, number)
        return data

    result = operator(*map(canonical, arrays, grids))
    if end.mesh:
        return result.reshape(*result.shape[:-1], *end.axes[0].sizes.values())
    for number, axis in enumerate(end.axes, result.ndim - len(end.axes)):
        result = take(result, axis.restore, number)
    return result


def _reciprocal_weight(transfer: Transfer, wet: Array, dtype: np.dtype) -> Array:
    total = transfer.apply(wet.astype(dtype))
    return 1 / np.where(total > LEAST_WET_WEIGHT, total, np.nan)


def _apply(transfer: Transfer, values: Array, wet: Array) -> Array:
    gaps = is_missing(values)
    wet = wet & ~gaps if gaps.any() else wet
    weight = _reciprocal_weight(transfer, wet, values.dtype)
    return transfer.apply(np.where(wet, values, 0)) * weight


def _adjoint(transfer: Transfer, values: Array, wet: Array) -> Array:
    weighted = values * _reciprocal_weight(transfer, wet, values.dtype)
    return transfer.adjoint(np.nan_to_num(weighted)) * wet


def _pinv(
    transfer: Transfer,
    source: Lines,
    target: Lines,
    regularization: float,
    values: Array,
    wet: Array,
) -> Array:
    weight = _reciprocal_weight(transfer, wet, np.dtype(float))
    has_value = ~is_missing(values) & np.isfinite(weight)
    values = np.where(has_value, values, 0)
    reached = transfer.apply(np.ones([line.size for line in source])) > 0
    if wet.all() and (has_value == reached).all():
        return transfer.pinv(values)
    if regularization:
        return np.where(wet, transfer.pinv(fill_gaps(values, has_value, target)), np.nan)
    matrix = transfer.flattened(source)
    extra_shape = values.shape[: -len(target)]
    out = np.empty((*extra_shape, *wet.shape[-len(source) :]), values.dtype)
    wet = np.broadcast_to(wet, out.shape)
    weight = np.where(has_value, weight, 0)
    for plane in np.ndindex(extra_shape):
        rows = sparse.diags_array(weight[plane].ravel() * 1.0)
        columns = sparse.diags_array(wet[plane].ravel() * 1.0)
        shape = values.shape[-len(target) :]
        masked = Factor(rows @ matrix @ columns, source, shape, wet[plane], regularization=0)
        out[plane] = Transfer([masked]).pinv(values[plane])
    return np.where(wet, out, np.nan)
