"""DART observation sequences, read by pyDARTdiags."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

_MISSING = -888888.0
_VERTICAL = {"pressure (Pa)": ("pressure", "Pa"), "height (m)": ("height", "m")}


def read_obs_sequence(path: Path) -> xr.Dataset:
    """A long table: DART's observation type is the `variable` of each row."""
    try:
        from pydartdiags.obs_sequence.obs_sequence import ObsSequence
    except ImportError:
        raise ImportError(f"{path} is a DART obs_seq file. Install xr-wenkf[dart].") from None
    try:
        sequence = ObsSequence(str(path))
        frame = sequence.df
        values, variance = (frame[name].to_numpy(float) for name in ("observation", "obs_err_var"))
    except Exception as problem:  # its parser raises errors of many kinds
        raise ValueError(f"Cannot read {path}: it is truncated or damaged ({problem!r}).") from None
    stated = re.search(r"num_obs:\s*(\d+)", " ".join(sequence.header))
    if stated and int(stated[1]) != len(frame):
        raise ValueError(
            f"Cannot read {path}: it holds {len(frame)} of its {stated[1]} observations."
        )
    columns: dict[str, tuple[Any, dict[str, str]]] = {
        "variable": (frame["type"].to_numpy().astype(str), {}),
        "time": (frame["time"].to_numpy("datetime64[us]"), {}),
    }
    if "location" in frame:
        columns["x"] = frame["location"].to_numpy(float), {}
    else:
        columns["longitude"] = frame["longitude"].to_numpy(float), {"units": "degrees_east"}
        columns["latitude"] = frame["latitude"].to_numpy(float), {"units": "degrees_north"}
        for kind, (name, units) in _VERTICAL.items():
            if (rows := (frame["vert_unit"] == kind).to_numpy()).any():
                columns[name] = (
                    np.where(rows, frame["vertical"].to_numpy(float), np.nan),
                    {"units": units},
                )
    data = {
        "value": ("observation", np.where(values == _MISSING, np.nan, values)),
        "error_std": ("observation", np.sqrt(np.where(variance > 0, variance, np.nan))),
    }
    return xr.Dataset(data, {name: ("observation", *column) for name, column in columns.items()})
