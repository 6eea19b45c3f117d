"""Match observations to the ensemble's times, and to the labels of its other dimensions."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from xr_wenkf.grids.dates import calendar_of, dates_of, seconds
from xr_wenkf.grids.fields import Field
from xr_wenkf.grids.roles import role_of
from xr_wenkf.kernels.arrays import Array
from xr_wenkf.observations.coordinates import Coordinates
from xr_wenkf.observations.sets import Observations, window_seconds

_LONE_WINDOW = 86400.0  # seconds, around a single time that has no bounds


def _is_reference(variable: xr.Variable) -> bool:
    return variable.attrs.get("standard_name") == "forecast_reference_time"


def _times(variables: Mapping[Hashable, xr.Variable]) -> list[Hashable]:
    """The variables that may hold the valid time, the likeliest first."""
    names = [
        name
        for name, variable in variables.items()
        if role_of(name, variable.attrs) == "time"
        or (variable.dtype.kind == "M" and "ref" not in str(name) and "init" not in str(name))
    ]
    return sorted(
        names,
        key=lambda name: (
            _is_reference(variables[name]),
            name != "valid_time" and variables[name].attrs.get("standard_name") != "time",
            role_of(name, variables[name].attrs) != "time",
            variables[name].dtype.kind in "SU",
        ),
    )


def _model_time(field: Field) -> tuple[xr.Variable, Array] | None:
    geometry = field.geometry
    dataset = geometry.dataset
    names = [n for n in dataset.variables if n in dataset.coords or n == "Times"]
    for name in _times({name: dataset.variables[name] for name in names}):
        variable = dataset.variables[name]
        along = variable.ndim == 1 and variable.dims[0] in field.extra
        if along or (variable.ndim == 0 and not _is_reference(variable)):
            dates = dates_of(variable)
            if dates is not None and not pd.isna(dates.ravel()).all():
                return variable, dates
    return None


def time_position(
    coords: Coordinates, field: Field, options: Observations
) -> tuple[Hashable | None, Array, Array] | None:
    """The model's time dimension, the index along it (NaN outside), and the times in seconds."""
    names = _times(coords.variables) if options.match_time else []
    model = _model_time(field) if names else None
    found = ((n, dates) for n in names if (dates := dates_of(coords.variables[n])) is not None)
    name, dates = next(found, (None, None)) if model else (None, None)
    if model is None or dates is None:
        variables = field.geometry.dataset.variables
        if model and all(n not in variables or variables[n] is model[0] for n in names):
            raise ValueError(
                f"The ensemble has dates, but {names[0]!r} of {coords.name!r} holds plain numbers. "
                "Give it dates, or ignore it with match_time=False."
            )
        if options.window is not None:
            raise ValueError(f"window has no effect: {coords.name!r} or the ensemble has no dates.")
        return None
    variable, model_dates = model
    calendar = calendar_of(model_dates)
    times = np.asarray(coords.shaped(coords.variables[name].dims, seconds(dates, calendar)))
    coords.missing = coords.missing | np.isnan(times)
    centres = seconds(model_dates, calendar).reshape(-1)
    width, edges = window_seconds(options.window), None
    bounds = variable.attrs.get("bounds") or variable.encoding.get("bounds")
    if width is None and bounds in field.geometry.dataset.variables:
        stored = field.geometry.single(bounds).transpose(*variable.dims, ...)
        if (ends := dates_of(stored, variable.attrs)) is not None:
            edges = np.sort(seconds(ends, calendar).reshape(-1, 2))
    dim = variable.dims[0] if variable.ndim else None
    return dim, _window_of(times, centres, width, edges), times


def _window_of(times: Array, centres: Array, width: float | None, edges: Array | None) -> Array:
    """The index of the half-open window that holds each time."""
    order = np.argsort(centres)
    centres = centres[order]
    if (np.diff(centres) == 0).any():
        raise ValueError("The ensemble holds one time twice, so observations cannot be matched.")
    between = (centres[1:] + centres[:-1]) / 2
    index = np.searchsorted(between, times, side="right")
    if edges is not None and (edges[:, 1] > edges[:, 0]).all():
        starts, stops = edges[order].T
        holding = np.maximum(np.searchsorted(starts, times, side="right") - 1, 0)
        index = np.where(times == centres[index], index, holding)
    elif width or len(centres) == 1:
        starts, stops = (centres + side * (width or _LONE_WINDOW) / 2 for side in (-1, 1))
    else:
        starts = np.append(2 * centres[0] - between[0], between)
        stops = np.append(between, 2 * centres[-1] - between[-1])
    inside = ((times >= starts[index]) & (times < stops[index])) | (times == centres[index])
    return np.where(inside, order[index], np.nan)


def label_position(coords: Coordinates, field: Field, dim: Hashable, match_time: bool) -> Array:
    """The index along a dimension that is neither vertical nor dated; NaN for no such label."""
    variables, size = field.geometry.dataset.variables, field.variable.sizes[dim]
    is_time = field.geometry.role_of_dim(dim) == "time"
    if dim in coords.variables and (match_time or not is_time):
        own = coords.variables[dim]
        labels = variables[dim].values if dim in variables else np.arange(size)
        if is_time and labels.dtype.kind in "iuf" and own.dtype.kind in "iuf":
            if size == 1:
                return np.zeros(())
            units = variables[dim].attrs.get("units") if dim in variables else None
            return _window_of(coords.numbers(dim, units), labels.astype(float), None, None)
        if size > 1 or not is_time:
            index = pd.Index(labels).get_indexer(pd.Index(own.values.ravel())).reshape(own.shape)
            return coords.shaped(own.dims, np.where(index < 0, np.nan, index))
    if size == 1:
        return np.zeros(())
    if coords.sizes.get(dim) == size:
        return coords.counted(dim).astype(float)
    raise ValueError(
        f"{field.name!r} has {size} entries along {dim!r}. Say which one is meant with a {dim!r} "
        "coordinate on the observations or the point, or select one entry of the ensemble."
    )
