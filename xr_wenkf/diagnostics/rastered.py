"""Fields on a mesh as fields on a regular grid, for the diagnostics that need a basis."""

from collections.abc import Hashable

import xarray as xr

from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.grids.fields import Field
from xr_wenkf.grids.interpolator import Interpolator
from xr_wenkf.grids.regridding import build_raster
from xr_wenkf.numerics.geometry.transfer import DEFAULT_REGULARIZATION


def rasterize(ensemble: Ensemble, keep_size: bool = False) -> Ensemble:
    """Interpolate all fields on meshes to one regular grid, which spans the first mesh.

    Interpolation smooths. With `keep_size`, the anomalies are scaled back to their variance.
    """
    dataset = ensemble.dataset
    grids = [grid for grid in ensemble.layout.grids if grid.mesh]
    if not grids:
        return ensemble
    raster = build_raster(Field.of(ensemble, grids[0].variables[0]))
    moved = {}
    for name in (name for grid in grids for name in grid.variables):
        onto = Interpolator(Field.of(ensemble, name), raster, DEFAULT_REGULARIZATION)
        moved[name] = onto.apply(dataset[name])
        if keep_size:
            before, after = (_variance(a, ensemble.member) for a in (dataset[name], moved[name]))
            factor = (before / after.where(after > 0)).fillna(1) ** 0.5
            moved[name] = moved[name].copy(data=(moved[name].variable * factor.variable).data)
    return Ensemble(dataset.drop_dims({dim for grid in grids for dim in grid.dims}).assign(moved))


def _variance(field: xr.DataArray, member: Hashable) -> xr.DataArray:
    """The ensemble variance, averaged over the cells that have values."""
    squares = (field - field.mean([member], skipna=False)) ** 2
    return squares.sum() / squares.count().clip(min=1)
