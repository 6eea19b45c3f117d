"""Weather radar sweeps in CfRadial, versions 1 and 2."""

import numpy as np
import xarray as xr

from xr_wenkf.grids.curvilinear import EARTH_RADIUS_KM
from xr_wenkf.metadata.units import conversion, in_degrees
from xr_wenkf.observations.quality import valid_values

_BEAM = "range", "azimuth", "elevation"
_RADIUS = 1e3 * EARTH_RADIUS_KM
_EFFECTIVE_RADIUS = 4 / 3 * _RADIUS  # on which a beam is straight, in a standard atmosphere


def read(table: xr.Dataset) -> xr.Dataset:
    """Give each gate its own longitude, latitude and altitude."""
    if "ray_n_gates" in table.variables:
        table = _select_gates(table)
    positions = _locate_gates(table)
    dims = set(positions["altitude"].dims)
    fields = [
        name
        for name, field in table.items()
        if set(field.dims) == dims and name not in (*_BEAM, *positions)
    ]
    plain = xr.Dataset({name: valid_values(table[name]) for name in fields}, positions, table.attrs)
    kept = {"time": "time", "range": "range", "azimuth": "azimuth", "elevation": "beam_elevation"}
    for name in kept.keys() & table.variables.keys():
        if set(table[name].dims) <= dims:
            units = {key: value for key, value in table[name].attrs.items() if key == "units"}
            plain.coords[kept[name]] = table[name].dims, table[name].data, units
    for variable in plain.data_vars.variables.values():
        variable.attrs.pop("coordinates", None)
    return plain


def _select_gates(table: xr.Dataset) -> xr.Dataset:
    """Index the rays and ranges by gate, for a ragged sweep whose rays differ in length."""
    counts = table["ray_n_gates"].values.astype(int)
    starts = table["ray_start_index"].values.astype(int)
    rays = np.repeat(np.arange(len(counts)), counts)
    gates = np.arange(len(rays)) - np.repeat(np.cumsum(counts) - counts, counts)
    indexers = {
        table["ray_n_gates"].dims[0]: xr.Variable("n_points", rays),
        table["range"].dims[-1]: xr.Variable("n_points", gates),
        "n_points": xr.Variable("n_points", starts[rays] + gates),
    }
    return table.isel(indexers).drop_vars(["ray_n_gates", "ray_start_index"])


def _locate_gates(table: xr.Dataset) -> dict[str, xr.Variable]:
    """The gates' positions, by the four-thirds model of the Earth (Doviak and Zrnic, 1993)."""

    def metres(name: str) -> xr.Variable:
        length = table[name].variable.to_base_variable()
        return length.astype(float) * conversion(length.attrs.get("units"), "m", repr(name))[0]

    def radians(name: str) -> xr.Variable:
        angle = table[name].variable.to_base_variable()
        return angle.astype(float) * (in_degrees(angle.attrs.get("units")) * np.pi / 180)

    if "altitude" not in table.variables:
        raise ValueError("The radar has no altitude, so its gates have none. Add that variable.")
    slant_range = metres("range")
    antenna_radius = _EFFECTIVE_RADIUS + metres("altitude")
    azimuth, tilt, latitude, longitude = map(
        radians, ("azimuth", "elevation", "latitude", "longitude")
    )
    out, up = np.cos(tilt) * slant_range, np.sin(tilt) * slant_range + antenna_radius
    arc = np.arctan2(out, up) * (_EFFECTIVE_RADIUS / _RADIUS)
    sin_latitude = np.cos(arc) * np.sin(latitude) + np.sin(arc) * np.cos(latitude) * np.cos(azimuth)
    longitude_offset = np.arctan2(
        np.sin(arc) * np.sin(azimuth) * np.cos(latitude),
        np.cos(arc) - sin_latitude * np.sin(latitude),
    )
    positions = {
        "longitude": (np.degrees(longitude_offset + longitude), "degrees_east"),
        "latitude": (np.degrees(np.arcsin(sin_latitude)), "degrees_north"),
        "altitude": (np.hypot(out, up) - _EFFECTIVE_RADIUS, "m"),
    }
    return {
        coord: xr.Variable(position.dims, position.data, {"units": units})
        for coord, (position, units) in positions.items()
    }
