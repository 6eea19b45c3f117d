"""DART observation sequences, read by pyDARTdiags."""

import re
from pathlib import Path

import numpy as np
import xarray as xr

from xr_wenkf.aliases import Keywords
from xr_wenkf.numerics.arrays import Array
from xr_wenkf.observations.sets import PREDICTS
from xr_wenkf.warning import warn

_MISSING = -888888.0
_VERTICAL = {
    "pressure (Pa)": ("pressure", "Pa"),
    "height (m)": ("height", "m"),
    "surface (m)": ("elevation", "m"),
}
# The default limit of DART's filter on incoming QC values. Its own codes for usable rows are lower.
_GOOD_BELOW = 4


def recognises(start: bytes) -> bool:
    """Whether the first bytes of a file are those of a DART observation sequence."""
    return b"obs_sequence" in start


def read(path: Path) -> xr.Dataset:
    """Read an obs_seq file as a long table, with DART's observation type as each `variable`."""
    try:
        from pydartdiags.obs_sequence.obs_sequence import ObsSequence
    except ImportError:
        raise ImportError(f"{path} is a DART obs_seq file. Install xr-wenkf[dart].") from None
    try:
        sequence = ObsSequence(str(path))
        frame = sequence.df
        value_column = next(
            name for name in frame if "observation" in name.lower()
        )  # as filter does
        values, variance = (frame[name].to_numpy(float) for name in (value_column, "obs_err_var"))
    except Exception as problem:  # its parser raises errors of many kinds
        raise ValueError(f"Cannot read {path}: it is truncated or damaged ({problem!r}).") from None
    stated = re.search(r"num_obs:\s*(\d+)", " ".join(sequence.header))
    if stated and int(stated[1]) != len(frame):
        raise ValueError(
            f"Cannot read {path}: it holds {len(frame)} of its {stated[1]} observations."
        )
    columns: dict[str, tuple[Array, dict[str, str]]] = {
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
                vertical = np.where(rows, frame["vertical"].to_numpy(float), np.nan)
                columns[name] = vertical, {"units": units}
    if unread := set(frame.get("vert_unit", ())) & {"model level", "scale height"}:
        warn(f"{path} has rows placed by {min(unread)}, which is not read.")
    data: Keywords = {
        "value": ("observation", np.where(values == _MISSING, np.nan, values)),
        "error_std": ("observation", np.sqrt(np.where(variance > 0, variance, np.nan))),
    }
    for name in sequence.qc_copie_names:
        data[name] = "observation", frame[name].to_numpy(float), {"accepted_below": _GOOD_BELOW}
    for name in frame:
        if re.fullmatch(r"prior_ensemble_member_+\d+", name):
            prior = frame[name].to_numpy(float)
            prior = np.where(prior == _MISSING, np.nan, prior)
            data[name] = "observation", prior, {PREDICTS: "value"}
    return xr.Dataset(data, {name: ("observation", *column) for name, column in columns.items()})
