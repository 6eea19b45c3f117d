"""Profiles with raw and adjusted values side by side, as Argo and OceanSITES have them."""

import xarray as xr

from xr_wenkf.observations.quality import ARGO_GOOD, as_texts, valid_values
from xr_wenkf.observations.quantities.column import DERIVED_FROM
from xr_wenkf.observations.quantities.conversions import USUAL_SALINITY

_MODES = "A", "D"  # adjusted and delayed


def read(table: xr.Dataset) -> xr.Dataset:
    """Give each parameter one column and one flag: the adjusted ones, where a profile has them."""
    for name in [str(name) for name in table.variables if f"{name}_ADJUSTED" in table.variables]:
        raw, adjusted = valid_values(table[name]), valid_values(table[f"{name}_ADJUSTED"])
        is_adjusted = _is_adjusted(table, name, adjusted)
        merged = {
            name: xr.Variable(adjusted.dims, adjusted.where(is_adjusted, raw).data, raw.attrs)
        }
        if {f"{name}_QC", f"{name}_ADJUSTED_QC"} <= set(table.variables):
            raw_flags, adjusted_flags = (
                table.variables[f"{name}{suffix}"] for suffix in ("_QC", "_ADJUSTED_QC")
            )
            merged[f"{name}_QC"] = adjusted_flags.where(is_adjusted, raw_flags)
        merged_away = [f"{name}_ADJUSTED{suffix}" for suffix in ("", "_QC", "_DM")]
        table = table.drop_vars(merged_away, errors="ignore").assign(merged)
    if "N_PROF" in table.dims and {"TEMP", "PSAL", "PSAL_QC", "PRES"} <= set(table.variables):
        table = table.assign(THETA=_potential_temperature(table))
    return table


def _is_adjusted(table: xr.Dataset, name: str, adjusted: xr.Variable) -> xr.Variable:
    """Whether each profile is adjusted: by its data mode, or else by having adjusted values."""
    variables = table.variables
    if "PARAMETER_DATA_MODE" in variables:
        modes = variables["PARAMETER_DATA_MODE"]
        if modes.ndim == 1:  # xarray has joined its letters
            letters = [
                list(bytes(text).decode().ljust(table.sizes["N_PARAM"])) for text in modes.values
            ]
            modes = xr.Variable(("N_PROF", "N_PARAM"), letters)
        is_named = as_texts(variables["STATION_PARAMETERS"]) == name
        return (is_named & as_texts(modes, _MODES.__contains__)).any("N_PARAM")
    if "N_PROF" in table.dims and "DATA_MODE" in variables:
        return as_texts(variables["DATA_MODE"], _MODES.__contains__)
    return adjusted.notnull().any(adjusted.dims[1:])


def _potential_temperature(table: xr.Dataset) -> xr.Variable:
    """Argo's temperature as ocean models store it."""
    import gsw

    is_good = as_texts(table.variables["PSAL_QC"], ARGO_GOOD.__contains__)
    practical = table.variables["PSAL"].where(is_good).fillna(USUAL_SALINITY)
    measured = table.variables["TEMP"]
    values = gsw.pt0_from_t(gsw.SR_from_SP(practical.values), measured.values, table["PRES"].values)
    attrs = {
        "standard_name": "sea_water_potential_temperature",
        "long_name": "potential temperature",
    }
    return xr.Variable(measured.dims, values, measured.attrs | attrs | {DERIVED_FROM: "TEMP"})
