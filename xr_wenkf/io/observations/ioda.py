"""JEDI's IODA files, whose groups hold the positions, values, errors and flags."""

import re
from collections.abc import Mapping

import numpy as np
import xarray as xr

from xr_wenkf.metadata.roles import role_of_name
from xr_wenkf.metadata.units import COLDEST_KELVIN
from xr_wenkf.numerics.arrays import Array
from xr_wenkf.observations.sets import PREDICTS, SET_ASIDE

_FLAGS = "PreQC", "QualityMarker", "EffectiveQC", "EffectiveQC0"
_MISSING_BELOW = -3e38  # JEDI's own missing floats


def recognises(groups: list[str]) -> bool:
    """Whether the names of a NetCDF file's groups are those of an IODA file."""
    return "/ObsValue" in groups


def read(groups: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """Make a table of the variables in ObsValue, each beside its error, flags and H(x)."""
    table = xr.Dataset()
    for name, column in groups.get("MetaData", xr.Dataset()).variables.items():
        if column.notnull().any():
            table[name] = column.dims, _mask(column.data), column.attrs | {SET_ASIDE: 1}
    for stored, values in groups["ObsValue"].data_vars.variables.items():
        name = f"observed_{stored}" if stored in table or role_of_name(stored) else str(stored)
        for group in ("ObsError", *_FLAGS):
            if stored in groups.get(group, ()):
                column = groups[group][stored].variable
                suffix = group.replace("ObsError", "error")
                table[f"{name}_{suffix}"] = column.dims, _mask(column.data), column.attrs
        floats = _mask(values.data.astype(np.promote_types(values.dtype, "f4")))
        table[name] = values.dims, floats, _guess_units(name, floats) | values.attrs
        members = [group for group in _list_member_groups(groups) if stored in groups[group]]
        if len(members) > 1:
            for group in members:
                column = groups[group][stored].variable
                table[f"{name}_{group}"] = column.dims, _mask(column.data), {PREDICTS: name}
    return table


def _mask(values: Array) -> Array:
    return np.where(values < _MISSING_BELOW, np.nan, values) if values.dtype.kind == "f" else values


def _guess_units(name: str, values: Array) -> dict[str, object]:
    """The conventions ask for kelvins, but marine converters write Celsius, some without units."""
    finite = values[np.isfinite(values)]
    if not re.fullmatch(r"(?i)(air|water|sea|ocean)\w*temperature", name) or not len(finite):
        return {}
    return {"units": "K" if np.median(finite) > COLDEST_KELVIN else "degC"}


def _list_member_groups(groups: Mapping[str, xr.Dataset]) -> list[str]:
    """The names of the groups with each member's prior H(x), in member order."""
    matches = (re.fullmatch(r"hofx0?_(\d+)", group, re.IGNORECASE) for group in groups)
    return [match[0] for match in sorted(filter(None, matches), key=lambda match: int(match[1]))]
