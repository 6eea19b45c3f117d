"""Match observations to the ensemble's times, and to the labels of its other dimensions."""

import re
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xr_wenkf.grids.dating import list_times, valid_time
from xr_wenkf.grids.fields import Field
from xr_wenkf.metadata.dates import calendar_of, dates_of, looks_like_dates, seconds
from xr_wenkf.metadata.roles import role_of
from xr_wenkf.numerics.arrays import Array
from xr_wenkf.observations.locating.coordinates import Coordinates
from xr_wenkf.observations.sets import Observations, window_seconds
from xr_wenkf.warning import warn

_LONE_WINDOW = 86400.0  # seconds, around a single time that has no bounds


class UnplacedError(ValueError):
    """Observations lack a coordinate along one of their field's dimensions."""


class Timing(NamedTuple):
    """Each observation's index along the time dimensions."""

    indices: dict[Hashable, Array]
    is_outside: Array  # of every time window
    seconds: Array
    description: str
    lag: Array  # seconds after the model's time
    is_period: bool  # whether the model's time has bounds, and so stands for a period


def locate_in_time(
    coords: Coordinates, field: Field, options: Observations, cycle: tuple[float, float] | None
) -> Timing | None:
    """Assign observations to model times. `cycle` is the previous time and its window's end."""
    names = list_times(coords.variables) if options.match_time else []
    dated = [n for n, v in coords.variables.items() if n in names or looks_like_dates(v)]
    model = valid_time(field) if dated and options.match_time else None
    readable = ((n, dates) for n in names if (dates := dates_of(coords.variables[n])) is not None)
    name, dates = next(readable, (None, None)) if model else (None, None)
    if model is None or dates is None:
        _check_unused(coords, field, options, names, dated, model[0] if model else None)
        return None
    if role_of(name, coords.variables[name].attrs) != "time" and len(names) > 1:
        raise ValueError(f"Each of {names} could be the time of {coords.name!r}. Call it 'time'.")
    if np.all(pd.isna(dates)) and _holds_text(coords.variables[name]):
        raise ValueError(
            f"The times in {name!r} of {coords.name!r} are no dates. Write them as YYYY-MM-DD "
            "hh:mm, or ignore them with match_time=False."
        )
    model_name, variable, model_dates = model
    calendar = calendar_of(model_dates)
    times = np.asarray(coords.shaped(coords.variables[name].dims, seconds(dates, calendar)))
    coords.missing = coords.missing | np.isnan(times)
    centres = seconds(model_dates, calendar).reshape(-1)
    width = window_seconds(options.window)
    edges = None
    bounds = variable.attrs.get("bounds") or variable.encoding.get("bounds")
    is_period = bounds in field.ensemble.dataset.variables
    if width is None and is_period:
        stored = field.ensemble.single(bounds).transpose(*variable.dims, ...)
        if (ends := dates_of(stored, variable.attrs)) is not None:
            edges = np.sort(seconds(ends, calendar).reshape(-1, 2))
    if width is None and edges is None and len(centres) == 1:
        edges = _lone_window(times, centres[0], cycle, coords.name)
    entries = np.arange(len(centres))
    if variable.ndim > 1:  # of several forecasts for one time, take the one that started last
        entries = entries[::-1][np.unique(centres[::-1], return_index=True)[1]]
    index = _window_of(times, centres[entries], width, None if edges is None else edges[entries])
    entry = entries[np.nan_to_num(index).astype(int)]
    along = np.unravel_index(entry, variable.shape or (1,))
    indices = {dim: at.astype(float) for dim, at in zip(variable.dims, along, strict=False)}
    lag = (times - centres[entry]).astype(np.float32)
    return Timing(
        indices=indices,
        is_outside=np.isnan(index),
        seconds=times,
        description=f"{name} to {model_name}",
        lag=lag,
        is_period=is_period,
    )


def _holds_text(variable: xr.Variable) -> bool:
    return variable.dtype.kind in "SUO" and bool(re.search(r"\d", str(variable.values)))


def _lone_window(
    times: Array, centre: float, cycle: tuple[float, float] | None, subject: Hashable
) -> Array | None:
    """The window for one model time in a cycle, such that each observation is used once."""
    finite = times[np.isfinite(times)]
    if not len(finite):
        return None
    if cycle and centre > cycle[0]:
        interval = centre - cycle[0]
        return np.array([[cycle[1], centre + interval / 2]]) if np.ptp(finite) > interval else None
    near = np.abs(finite - centre) <= _LONE_WINDOW / 2
    if not near.all() and near.any() and np.ptp(finite[near]) > _LONE_WINDOW / 4:
        warn(
            f"The observations of {subject!r} span more than a day, and those within 12 hours of "
            "the ensemble's time are used. If your cycle is shorter, pass its length as window."
        )
    return None


def _check_unused(
    coords: Coordinates,
    field: Field,
    options: Observations,
    names: list[Hashable],
    dated: list[Hashable],
    model: Hashable | None,
) -> None:
    """Raise or warn where times cannot be matched. `model` names the ensemble's time, if any."""
    variables = field.ensemble.dataset.variables
    if model and names and all(name not in variables or name == model for name in names):
        raise ValueError(
            f"The ensemble has dates, but {names[0]!r} of {coords.name!r} holds plain numbers. "
            "Give it dates, or ignore it with match_time=False."
        )
    if options.window is not None:
        raise ValueError(f"window has no effect: {coords.name!r} or the ensemble has no dates.")
    if model and not names:
        warn(
            f"The dates in {dated[0]!r} of {coords.name!r} are not taken for its valid time. If "
            "they are the valid time, call them 'time'. If not, pass match_time=False."
        )
    if names and options.match_time and not model:
        name = names[0]
        dates = None if name in field.extra else dates_of(coords.variables[name])
        times = np.zeros(0) if dates is None else seconds(dates, calendar_of(dates))
        if np.isfinite(times).any() and np.ptp(times[np.isfinite(times)]) > _LONE_WINDOW:
            warn(
                f"The observations of {coords.name!r} span more than a day, and all are used: "
                "the ensemble has no date. Give it a time coordinate, or pass match_time=False."
            )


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


def locate_label(coords: Coordinates, field: Field, dim: Hashable, match_time: bool) -> Array:
    """The index along a dimension that is neither vertical nor dated; NaN for no such label."""
    variables = field.ensemble.dataset.variables
    size = field.variable.sizes[dim]
    is_time = field.ensemble.role_of_dim(dim) == "time"
    if dim in coords.variables and (match_time or not is_time):
        coord = coords.variables[dim]
        labels = variables[dim].values if dim in variables else np.arange(size)
        if is_time and labels.dtype.kind in "iuf" and coord.dtype.kind in "iuf":
            if size == 1:
                return np.zeros(())
            units = variables[dim].attrs.get("units") if dim in variables else None
            return _window_of(coords.numbers(dim, units), labels.astype(float), None, None)
        if size > 1 or not is_time:
            index = (
                pd.Index(labels).get_indexer(pd.Index(coord.values.ravel())).reshape(coord.shape)
            )
            return coords.shaped(coord.dims, np.where(index < 0, np.nan, index))
    if size == 1:
        return np.zeros(())
    if coords.sizes.get(dim) == size:
        return coords.counted(dim).astype(float)
    raise UnplacedError(
        f"{field.name!r} has {size} entries along {dim!r}. Say which one is meant with a {dim!r} "
        "coordinate on the observations or the point, or select one entry of the ensemble."
    )
