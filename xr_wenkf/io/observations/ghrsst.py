"""GHRSST swaths (L2P) and grids (L3), by the GDS 2 specification."""

import numpy as np
import xarray as xr

from xr_wenkf.containers import RANGE_ATTRIBUTES
from xr_wenkf.observations.quality import ACCEPTED, without_invalid

_SST, _ERROR, _BIAS = "sea_surface_temperature", "sses_standard_deviation", "sses_bias"
_ACCEPTED = "4 5"  # acceptable and best


def recognises(table: xr.Dataset) -> bool:
    """Whether a Dataset is a GHRSST L2P or L3 file as it was downloaded."""
    known = {_SST, "quality_level"} <= set(table.data_vars)
    is_raw = known and ACCEPTED not in table["quality_level"].attrs
    return is_raw and bool({_ERROR, "sst_dtime"} & set(table))


def read(table: xr.Dataset) -> xr.Dataset:
    """Subtract the bias from the SST, and link its error, quality level and pixel times to it.

    The other fields of the file become coordinates, since they observe nothing.
    """
    stored = table[_SST]
    attrs = {key: value for key, value in stored.attrs.items() if key not in RANGE_ATTRIBUTES}
    attrs.setdefault("standard_name", _SST)
    values = xr.Variable(stored.dims, without_invalid(stored))
    if _BIAS in table:
        values = values - table[_BIAS].variable.fillna(0)
    attrs["ancillary_variables"] = f"quality_level {_ERROR}"
    plain = table.assign({_SST: (values.dims, values.data, attrs)}).copy()
    plain["quality_level"].attrs[ACCEPTED] = _ACCEPTED
    if _ERROR in plain:
        plain[_ERROR].attrs["standard_name"] = f"{attrs['standard_name']} standard_error"
    if "sst_dtime" in plain and "time" in plain.variables and plain["time"].dtype.kind == "M":
        offset = plain["sst_dtime"].variable
        if offset.dtype.kind != "m":
            offset = (offset.fillna(0) * 1e3).round().astype(np.int64) * np.timedelta64(1, "ms")
        times = (offset + plain["time"].variable).drop_encoding()
        plain.coords["valid_time"] = times.dims, times.data, {"standard_name": "time"}
    kept = (_SST, _ERROR, "quality_level")
    plain = plain.drop_vars(["sst_dtime", "l2p_flags"], errors="ignore")
    return plain.set_coords([name for name in plain.data_vars if name not in kept])
