"""Ensemble variance by scale."""

from functools import partial, reduce

import numpy as np
import xarray as xr

from xr_wenkf.diagnostics.rastered import rasterize
from xr_wenkf.execution.tasks import Runner
from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.grids.fields import Data, Field, is_lazy
from xr_wenkf.grids.layout import Grid
from xr_wenkf.grids.planes import FieldMetadata, as_planes
from xr_wenkf.metadata.units import conversion, product_units
from xr_wenkf.numerics.arrays import Array, Lines
from xr_wenkf.numerics.wavelets.bases import Basis, check_basis, most_levels
from xr_wenkf.numerics.wavelets.smoothing import fill_gaps


def variance_by_scale(ensemble: Ensemble, basis: str, by_place: bool) -> xr.Dataset:
    """Sum coefficient variances by octave, each by its shortest wavelength on any axis."""
    ensemble.require_ensemble()
    ensemble = rasterize(ensemble, keep_size=True)
    grids = ensemble.layout.grids
    name = check_basis(basis)
    bases = [Basis(name, g.lines, tuple(most_levels(line.size) for line in g.lines)) for g in grids]
    units = grids[0].spacing(grids[0].axes[-1])[1]
    wavelengths = [
        _wavelengths(grid, functions, units) for grid, functions in zip(grids, bases, strict=True)
    ]
    finest = 2 * min(min(_steps(grid, units)) for grid in grids)
    octaves = [np.floor(np.log2(lengths / finest) + 1e-6).astype(int) for lengths in wavelengths]
    present = np.unique(np.concatenate([octave.ravel() for octave in octaves]))
    spectra = xr.Dataset(ensemble.dataset.coords if by_place else None)
    for grid, functions, octave in zip(grids, bases, octaves, strict=True):
        for variable in grid.variables:
            field = Field.of(ensemble, variable)
            numbers = np.searchsorted(present, octave)
            data = _spectrum(field, functions, numbers, len(present), by_place)
            dims = ensemble.dims_of(variable) if by_place else ()
            if by_place:
                data = field.stored(data[:-1], (ensemble.member, *dims))
            else:
                totals = data.reshape(len(data), -1).sum(1)
                data = totals[:-1] / np.maximum(totals[-1], 1)
            field_units = field.variable.attrs.get("units")
            attrs = {
                "long_name": f"variance of {variable}",
                **product_units(field_units, field_units),
            }
            spectra[variable] = ("scale", *dims), data, attrs
    attrs = {"long_name": "shortest wavelength of the octave", "units": units or "1"}
    spectra = spectra.drop_dims([ensemble.member], errors="ignore")
    return spectra.assign_coords(scale=("scale", finest * 2.0**present, attrs))


def _steps(grid: Grid, units: str | None) -> list[float]:
    """The spacing of each axis in `units`; infinite for one that sets no horizontal scale."""
    counting = [axis for axis in grid.axes if axis.role != "z" and axis.size > 1] or grid.axes
    return [
        step * conversion(axis_units, units, repr(axis.dim))[0] if axis in counting else np.inf
        for axis, (step, axis_units) in zip(grid.axes, map(grid.spacing, grid.axes), strict=True)
    ]


def _wavelengths(grid: Grid, basis: Basis, units: str | None) -> Array:
    pairs = zip(basis.axes, _steps(grid, units), strict=True)
    return reduce(np.minimum, np.ix_(*(axis.wavelength * step for axis, step in pairs)))


def _spectrum(field: Field, basis: Basis, octave: Array, count: int, by_place: bool) -> Data:
    compute = partial(_sum_octaves, field.metadata(), field.lines, basis, octave, count, by_place)
    shape = count + 1, *(line.size if by_place else 1 for line in field.lines)
    arrays = field.canonical(), field.active()
    return Runner(is_lazy(arrays[0])).map_planes(compute, arrays, (), shape, float)


def _sum_octaves(
    metadata: FieldMetadata,
    lines: Lines,
    basis: Basis,
    octave: Array,
    count: int,
    by_place: bool,
    block: Array,
    active: Array | None,
) -> Array:
    """The variance in each octave, followed by the wet-cell count: as maps, or plane totals."""
    planes = as_planes(block, active, metadata, len(lines), np.promote_types(block.dtype, "f4"))
    anomalies = planes.anomalies
    grid = tuple(range(-len(lines), 0))
    wet = np.ones(planes.mean.shape, bool) if planes.valid is None else planes.valid
    if planes.valid is not None:
        anomalies = fill_gaps(anomalies, wet, lines)
    diagonal = np.sum(basis.forward(anomalies) ** 2, axis=0, dtype=float)
    if by_place or planes.valid is not None:
        bands = np.array([basis.variance(diagonal * (octave == i)) * wet for i in range(count)])
    else:
        sums = [np.bincount(octave.ravel(), plane.ravel(), count) for plane in diagonal]
        bands = np.expand_dims(np.transpose(sums), grid)
    # The scaled anomalies have a mean variance of one, and filling must not add to it.
    cells, total = wet.sum(grid, keepdims=True), bands.sum((0, *grid), keepdims=True)
    bands = bands * cells * planes.scale_like(np.dtype(float)) ** 2 / np.where(total > 0, total, 1)
    if by_place:
        stacked = np.concatenate([np.where(wet, bands, np.nan), wet[None]])
    else:
        stacked = np.concatenate([bands.sum(grid, keepdims=True), cells[None]])
    return stacked.reshape(count + 1, *block.shape[1 : -len(lines)], *stacked.shape[2:])
