"""Longitudes and latitudes on a CF grid mapping, through pyproj."""

import numpy as np

from xr_wenkf.aliases import Keywords
from xr_wenkf.grids.axes import Axis, is_longitude
from xr_wenkf.grids.fields import Field
from xr_wenkf.kernels.arrays import Array
from xr_wenkf.metadata.units import conversion


class Projection:
    """The map between degrees and the x and y of a field, in the units of its axes."""

    def __init__(self, field: Field, name: str) -> None:
        try:
            import pyproj
        except ImportError:
            raise ImportError(
                f"Longitudes and latitudes on the projection {name!r} need pyproj. Install "
                "xr-wenkf[projections], or give the observations the model's x and y."
            ) from None
        self.name, self._x = name, field.grid.axes[-1]
        attrs: Keywords = dict(field.ensemble.dataset.variables[name].attrs)
        crs = pyproj.CRS.from_cf(attrs)
        self._factor = 1.0
        if crs.is_projected:
            units = crs.axis_info[0].unit_name.replace("US survey foot", "survey_foot")
            self._factor = conversion(units, self._x.units, "the projection")[0]
            if not {"crs_wkt", "spatial_ref"} & set(attrs):  # CF states these in the axes' units
                offsets = {"false_easting", "false_northing"} & set(attrs)
                in_metres = {key: attrs[key] / self._factor for key in offsets}
                crs = pyproj.CRS.from_cf(attrs | in_metres)
        # A datum with a shift to WGS 84 is one that observations are not on.
        origin = crs.target_crs if crs.is_bound else crs.source_crs or crs
        self._transformer = pyproj.Transformer.from_crs(origin, crs, always_xy=True)
        self._is_angular = not crs.is_projected

    @classmethod
    def of(cls, field: Field) -> "Projection | None":
        """The Projection of a field with a CF grid mapping and y and x axes, or None."""
        variable = field.variable
        name = variable.attrs.get("grid_mapping") or variable.encoding.get("grid_mapping")
        known = name in field.ensemble.dataset.variables and field.grid.roles[-2:] == ("y", "x")
        return cls(field, str(name)) if known else None

    def forward(self, east: Array, north: Array) -> tuple[Array, Array]:
        """Project longitudes and latitudes to the grid's (y, x)."""
        east = np.where(is_longitude(east), east, np.nan)
        projected = self._transformer.transform(east, north * 1.0)
        x, y = (np.asarray(values) * self._factor for values in projected)
        return y, wrap_to_axis(self._x, x) if self._is_angular else x

    def inverse(self, y: Array, x: Array) -> tuple[Array, Array]:
        """The longitudes and latitudes of points given as the grid's y and x."""
        return self._transformer.transform(x / self._factor, y / self._factor, direction="INVERSE")


def wrap_to_axis(axis: Axis, degrees: Array) -> Array:
    """Wrap rotated longitudes to within 180 degrees of the middle of their axis."""
    west = axis.sign * (axis.values[0] + axis.values[-1]) / 2 - 180
    with np.errstate(invalid="ignore"):
        return degrees - 360 * np.floor((degrees - west) / 360)
