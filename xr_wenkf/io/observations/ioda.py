"""JEDI's IODA files, whose groups hold the positions, values, errors and flags."""

import re
from collections.abc import Mapping

import numpy as np
import xarray as xr

from xr_wenkf.observations.quality import BELOW
from xr_wenkf.observations.sets import PREDICTS

_POSITIONS = {
    "latitude": ("latitude", {"units": "degrees_north"}),
    "longitude": ("longitude", {"units": "degrees_east"}),
    "dateTime": ("time", {}),
    "datetime": ("time", {}),
    "depth": ("depth", {"units": "m"}),
    "pressure": ("pressure", {"units": "Pa"}),
    "air_pressure": ("pressure", {"units": "Pa"}),
    "height": ("height", {"units": "m"}),
    "stationElevation": ("elevation", {"units": "m"}),
    "stationIdentification": ("station", {}),
}
# The marine converters mark a good value by 0, and those of the atmosphere by 0 to 3.
_MARINE, _GOOD_BELOW = ("sea", "water", "salinity", "absoluteDynamic"), 4
_UNITS = {"waterTemperature": "degC", "seaSurfaceTemperature": "degC", "airTemperature": "K"}
_ERRORS, _FLAGS = ("ObsError",), ("PreQC", "EffectiveQC")


def recognises(groups: list[str]) -> bool:
    """Whether the names of a NetCDF file's groups are those of an IODA file."""
    return "/ObsValue" in groups


def read(groups: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """Make a table of the variables in ObsValue, each linked to its error, flags and H(x)."""
    table = xr.Dataset()
    for stored, (own, units) in _POSITIONS.items():
        if stored in groups.get("MetaData", ()) and groups["MetaData"][stored].notnull().any():
            column = groups["MetaData"][stored].variable
            table.coords[own] = column.dims, column.data, units | column.attrs
    for name, values in groups["ObsValue"].data_vars.variables.items():
        links = []
        for group in (*_ERRORS, *_FLAGS):
            if name in groups.get(group, ()):
                column = groups[group][name].variable
                attrs = _attributes(group, str(name)) | column.attrs
                links.append(f"{name}_{'error' if group in _ERRORS else group}")
                table[links[-1]] = column.dims, column.data, attrs
        floats = values.data.astype(np.promote_types(values.dtype, "f4"))
        table[name] = values.dims, floats, values.attrs
        if name in _UNITS:
            table[name].attrs.setdefault("units", _UNITS[str(name)])
        table[name].attrs["ancillary_variables"] = " ".join(links)
        members = [group for group in _members(groups) if name in groups[group]]
        for group in members if len(members) > 1 else ():
            column = groups[group][name].variable
            table[f"{name}_{group}"] = column.dims, column.data, {PREDICTS: name}
    return table


def _members(groups: Mapping[str, xr.Dataset]) -> list[str]:
    """The names of the groups with each member's prior H(x), in member order."""
    found = (re.fullmatch(r"hofx0?_(\d+)", group, re.IGNORECASE) for group in groups)
    return [match[0] for match in sorted(filter(None, found), key=lambda match: int(match[1]))]


def _attributes(group: str, name: str) -> dict[str, object]:
    if group in _ERRORS:
        return {}
    return {BELOW: _GOOD_BELOW if group == "PreQC" and not name.startswith(_MARINE) else 1}
