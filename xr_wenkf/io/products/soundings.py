"""MADIS's radiosondes, which keep the levels of one ascent in several lists."""

import numpy as np
import xarray as xr

from xr_wenkf.numerics.arrays import Array
from xr_wenkf.observations.quality import as_texts, valid_values

# Each list gives these columns, or None for one that it lacks.
_COLUMNS = "pressure", "altitude", "temperature", "depression", "windSpeed", "windDir"
_LISTS = (
    ("prMan", "htMan", "tpMan", "tdMan", "wsMan", "wdMan"),
    ("prSigT", None, "tpSigT", "tdSigT", None, None),
    (None, "htSigW", None, None, "wsSigW", "wdSigW"),
    ("prSigW", None, None, None, "wsSigPrW", "wdSigPrW"),
)
_FILLS = -9999, 99999
_FAILED = "X", "Q", "B", "k"


def read(table: xr.Dataset) -> xr.Dataset:
    """Put the lists along one dimension, and give each level both a pressure and an altitude."""
    dims = table["prMan"].dims[0], "level_of_report"
    parts = []
    for names in _LISTS:
        stored = {
            column: stored_name
            for column, stored_name in zip(_COLUMNS, names, strict=True)
            if stored_name and stored_name in table
        }
        if stored.keys() & _COLUMNS[:2] and stored.keys() & _COLUMNS[2:]:
            parts.append(_read_list(table, stored, dims))
    levels = xr.concat(parts, dims[1])
    for name in _COLUMNS[:2]:  # a position that failed quality control is not used
        levels[name] = levels[name].where(~levels[f"{name}DD"].isin(_FAILED))
    for pressure, altitude in zip(
        levels["pressure"].values, levels["altitude"].values, strict=True
    ):
        _fill_positions(pressure, altitude)
    station = {
        name: variable for name, variable in table.variables.items() if variable.dims == dims[:1]
    }
    return levels.drop_vars(["pressureDD", "altitudeDD"]).assign(station).assign_attrs(table.attrs)


def _read_list(table: xr.Dataset, stored: dict[str, str], dims: tuple[object, str]) -> xr.Dataset:
    """One list of levels, with every column of a sounding and its quality flags (NAME + "DD")."""
    shape = table[next(iter(stored.values()))].shape
    part = xr.Dataset()
    for column in _COLUMNS:
        name = stored.get(column)
        values = valid_values(table[name]).values if name else np.full(shape, np.nan)
        is_fill = np.isin(values, _FILLS) | (np.abs(values) > 1e30)
        part[column] = dims, np.where(is_fill, np.nan, values).astype(float)
        flags = table.variables.get(f"{name}DD")
        part[f"{column}DD"] = dims, np.full(shape, "") if flags is None else as_texts(flags).values
    return part


def _fill_positions(pressure: Array, altitude: Array) -> None:
    """Interpolate what a level lacks between those that have both, linearly in log(pressure)."""
    has_both = (pressure > 0) & np.isfinite(altitude)
    if not has_both.any():
        return
    order = np.argsort(altitude[has_both])
    heights, minus_log_pressure = altitude[has_both][order], -np.log(pressure[has_both][order])
    by_height, by_pressure = np.isnan(pressure), np.isnan(altitude) & (pressure > 0)
    pressure[by_height] = np.exp(
        -np.interp(altitude[by_height], heights, minus_log_pressure, np.nan, np.nan)
    )
    altitude[by_pressure] = np.interp(
        -np.log(pressure[by_pressure]), minus_log_pressure, heights, np.nan, np.nan
    )
