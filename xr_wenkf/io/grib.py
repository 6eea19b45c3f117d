"""GRIB, read by cfgrib."""

from pathlib import Path

import numpy as np
import xarray as xr

_LAGGED = ("number", "time", "step")


def open_grib(path: Path) -> xr.Dataset:
    """Open all messages of a GRIB file as one Dataset, and leave no index file behind."""
    try:
        import cfgrib
    except ImportError:
        raise ImportError(f"{path} is a GRIB file. Install xr-wenkf[grib].") from None
    options = {"indexpath": "", "errors": "raise"}
    try:
        try:
            return _without_gaps(xr.open_dataset(path, engine="cfgrib", backend_kwargs=options))
        except cfgrib.DatasetBuildError:  # several kinds of level, or a control beside its members
            parts = cfgrib.open_datasets(str(path), backend_kwargs=options)
    except (EOFError, KeyError, cfgrib.messages.eccodes.GribInternalError) as problem:
        raise ValueError(f"Cannot read {path}: it is truncated or damaged ({problem}).") from None
    parts = [
        part.expand_dims("number") if part.get("number", np.zeros(1)).ndim == 0 else part
        for part in parts
    ]
    try:
        return xr.merge(parts, compat="no_conflicts", join="outer", combine_attrs="override")
    except ValueError as problem:
        raise ValueError(
            f"The messages of {path} do not make one Dataset ({problem}). Choose some with "
            "xarray.open_dataset(..., engine='cfgrib', filter_by_keys=...)."
        ) from None


def _without_gaps(dataset: xr.Dataset) -> xr.Dataset:
    """Compact a lagged ensemble, so that each member has only its own starts and steps.

    cfgrib crosses all starts with all steps for all members, and fills most of that with NaN.
    """
    if not set(_LAGGED) <= set(dataset.dims):
        return dataset
    first = next(iter(dataset.data_vars.values()))
    first_level = {dim: 0 for dim in first.dims[:-2] if dim not in _LAGGED}
    has_values = first.isel(first_level).chunk(number=1).notnull().any(first.dims[-2:])
    present = has_values.transpose(*_LAGGED).values
    starts, steps = present.any(2).sum(1), present.sum(2)
    if present.all() or np.ptp(starts) or np.ptp(steps[steps > 0]):
        return dataset
    indices = (index.reshape(len(present), starts[0], -1) for index in np.nonzero(present))
    dims = "number", "start", "lead"
    indexers = {
        dim: xr.Variable(dims, positions) for dim, positions in zip(_LAGGED, indices, strict=True)
    }
    packed = dataset.chunk(number=1).isel(indexers)
    valid = packed["valid_time"].variable.compute()
    if (valid != valid[0]).any():
        return dataset
    packed = packed.drop_vars([*_LAGGED, "valid_time"]).rename(start="time", lead="step")
    valid_time = _LAGGED[1:], valid[0].values, valid.attrs
    return packed.assign_coords(number=dataset["number"].variable, valid_time=valid_time)
