"""Longitudes and latitudes on a CF grid mapping, through pyproj."""

from collections.abc import Hashable
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xr_wenkf.aliases import Attrs, Keywords
from xr_wenkf.grids.axes import Axis, is_longitude
from xr_wenkf.grids.fields import Field
from xr_wenkf.metadata.units import conversion, period_of_units
from xr_wenkf.numerics.arrays import Array

if TYPE_CHECKING:
    import pyproj

_WKT = {"crs_wkt", "spatial_ref"}
_OTHER_TEXTS = "proj4_string", "proj4text", "proj4", "epsg_code"  # which are not CF's


def is_grid_mapping(attrs: Attrs) -> bool:
    """Whether a variable describes a map projection."""
    return "grid_mapping_name" in attrs or bool({*_WKT, *_OTHER_TEXTS} & set(attrs))


def name_grid_mapping(variable: xr.Variable | xr.DataArray) -> str | None:
    """The name in a variable's `grid_mapping`: the first, if that lists several."""
    text = variable.attrs.get("grid_mapping") or variable.encoding.get("grid_mapping")
    return str(text).split()[0].rstrip(":") if str(text or "").strip() else None


def find_mapping(values: xr.DataArray) -> Hashable | None:
    """The coordinate that holds the map projection of some values."""
    if (name := name_grid_mapping(values)) is not None:
        return name if name in values.coords else None
    coords = values.coords.variables
    mappings = [name for name, coord in coords.items() if is_grid_mapping(coord.attrs)]
    return mappings[0] if len(mappings) == 1 else None


def name_mapping_of(field: Field) -> Hashable | None:
    """A field's grid mapping: the one that it names, or else its only coordinate that is one."""
    return name_grid_mapping(field.variable) or find_mapping(field.ensemble.dataset[field.name])


def same_grid_mapping(one: Attrs, other: Attrs) -> bool:
    """Whether the attributes of two grid mappings are equal."""
    keys = (one.keys() | other.keys()) - {"long_name", "comment", "GeoTransform", "coordinates"}
    for key in keys:
        first, second = (xr.Variable("i", np.ravel(attrs.get(key, ()))) for attrs in (one, other))
        if not first.equals(second):
            return False
    return True


class Projection:
    """The map between degrees and an x and y in `units`. For a model's grid, `axis` is its x."""

    def __init__(
        self, name: Hashable, attrs: Attrs, units: str | None, axis: Axis | None = None
    ) -> None:
        import pyproj

        self.name = name
        self._x = axis
        crs = _parse(name, given := dict(attrs))
        self._factor = 1.0
        if "perspective_point_height" in attrs and period_of_units({"units": units}):
            height = float(attrs["perspective_point_height"])  # x and y are angles of a scan
            self._factor = conversion("radian", units, "the projection")[0] / height
        elif crs.is_projected:
            crs_units = crs.axis_info[0].unit_name.replace("US survey foot", "survey_foot")
            self._factor = conversion(crs_units, units, "the projection")[0]
            if not _WKT & set(attrs):  # CF states these in the axes' units
                offsets = {"false_easting", "false_northing"} & set(attrs)
                crs = _parse(name, given | {key: given[key] / self._factor for key in offsets})
        # Where the mapping states a datum shift to WGS 84, observations are taken to be on WGS 84.
        origin = crs.target_crs if crs.is_bound else crs.source_crs or crs
        self._transformer = pyproj.Transformer.from_crs(origin, crs, always_xy=True)
        self._is_angular = not crs.is_projected

    @classmethod
    def of(cls, field: Field) -> "Projection | None":
        """The Projection of a field with a CF grid mapping and y and x axes, or None."""
        name = name_mapping_of(field)
        variables = field.ensemble.dataset.variables
        if name not in variables or field.grid.roles[-2:] != ("y", "x"):
            return None
        x = field.grid.axes[-1]
        return cls(name, variables[name].attrs, x.units, x)

    def forward(self, east: Array, north: Array) -> tuple[Array, Array]:
        """Project longitudes and latitudes to the grid's (y, x)."""
        east = np.where(is_longitude(east), east, np.nan)
        projected = self._transformer.transform(east, north * 1.0)
        x, y = (np.asarray(values) * self._factor for values in projected)
        return y, wrap_to_axis(self._x, x) if self._x and self._is_angular else x

    def inverse(self, y: Array, x: Array) -> tuple[Array, Array]:
        """The longitudes and latitudes of points given as the grid's y and x."""
        return self._transformer.transform(x / self._factor, y / self._factor, direction="INVERSE")


def _parse(name: Hashable, attrs: Keywords) -> "pyproj.CRS":
    values = (np.asarray(value).tolist() for value in attrs.values())
    frozen = (tuple(value) if isinstance(value, list) else value for value in values)
    return _parse_once(name, tuple(zip(attrs, frozen, strict=True)))


@lru_cache(maxsize=16)  # PROJ takes half a second to look up a datum
def _parse_once(name: Hashable, items: tuple[tuple[str, object], ...]) -> "pyproj.CRS":
    import pyproj

    attrs = dict(items)
    texts = [attrs[key] for key in _OTHER_TEXTS if key in attrs]
    is_cf = {"grid_mapping_name", *_WKT} & set(attrs) or not texts
    try:
        return pyproj.CRS.from_cf(attrs) if is_cf else pyproj.CRS.from_user_input(texts[0])
    except (pyproj.exceptions.CRSError, KeyError) as problem:
        raise ValueError(f"Cannot read the grid_mapping {name!r}: {problem}") from None


def wrap_to_axis(axis: Axis, degrees: Array) -> Array:
    """Wrap rotated longitudes to within 180 degrees of the middle of their axis."""
    west = axis.sign * (axis.values[0] + axis.values[-1]) / 2 - 180
    with np.errstate(invalid="ignore"):
        return degrees - 360 * np.floor((degrees - west) / 360)
