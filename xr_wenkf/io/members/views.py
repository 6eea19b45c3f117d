"""View one group of a file by a model description: named dimensions, no halos, one time level."""

from collections.abc import Hashable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.grids.scope import MemberScope, choose_formula
from xr_wenkf.metadata.roles import role_of
from xr_wenkf.models.description import PREVIOUS, Description, is_named, look_up, matches
from xr_wenkf.models.formulas import Formula

Window = tuple[int | slice, ...]


class StoredLocation(NamedTuple):
    """Where a variable of a view lies in its file."""

    path: str  # of the stored variable, with its group
    window: Window = ()  # a time level or a slice for each stored dimension; empty for all of it


class View(NamedTuple):
    """A group as the analysis sees it, with the `stored` group under the same dimension names."""

    dataset: xr.Dataset
    places: dict[Hashable, StoredLocation]
    stored: xr.Dataset


def view_group(raw: xr.Dataset, group: str | None, model: Description, file: Path) -> View:
    """Apply the `[dimensions]`, `[halos]`, `[latest_record]` and `[time_levels]` of `model`."""
    stored = name_dimensions(raw, model, file)
    prefix = f"{group.strip('/')}/" if group else ""
    records = _find_latest(stored, model)
    latest = stored.isel(records) if records else stored
    cuts: dict[Hashable, int | slice] = {**_find_interiors(stored, model, file), **records}
    earlier: dict[Hashable, int | slice] = {}
    for dim, (present, previous) in model.time_levels.items():
        if dim in stored.dims and (index := _find_level(present, latest, dim, file)) is not None:
            cuts[dim] = index
            before = _find_level(previous, latest, dim, file) if previous else None
            if before is not None and before != index:
                earlier[dim] = before
    if not cuts:
        return View(
            stored, {name: StoredLocation(f"{prefix}{name}") for name in stored.variables}, stored
        )
    variables, places = {}, {}
    for name, variable in stored.variables.items():
        if name in model.time_levels:
            continue
        picks = {name: cuts}
        if name in stored.data_vars and earlier.keys() & set(variable.dims):
            picks[PREVIOUS.format(name)] = cuts | earlier
        for shown_name, pick in picks.items():
            window = tuple(pick.get(dim, slice(0, size)) for dim, size in variable.sizes.items())
            variables[shown_name], places[shown_name] = (
                variable[window],
                StoredLocation(f"{prefix}{name}", window),
            )
    coords = [name for name in stored.coords if name in variables]
    return View(xr.Dataset(variables, attrs=stored.attrs).set_coords(coords), places, stored)


def name_dimensions(raw: xr.Dataset, model: Description, file: Path) -> xr.Dataset:
    """Give each variable the dimensions that `model` lists for its name and its rank."""
    if not model.dimensions:
        return raw
    variables = dict(raw.variables)
    sizes: dict[Hashable, tuple[int, Hashable]] = {}  # with the first variable that has each
    for name, variable in raw.variables.items():
        fitting = (
            (pattern, dims)
            for pattern, dims in model.dimensions
            if len(dims) == variable.ndim and matches(name, [pattern]) and name not in raw.indexes
        )
        pattern, dims = next(fitting, ("", ("",) * variable.ndim))
        names = {old: new for old, new in zip(variable.dims, dims, strict=True) if new}
        variables[name] = with_dims(variable, names)
        for dim, size in variables[name].sizes.items():
            first_size, first_name = sizes.setdefault(dim, (size, name))
            if first_size != size:
                raise ValueError(
                    f"dimensions.{pattern} does not fit {file}: {dim!r} would have {size} entries "
                    f"in {name!r}, but {first_size} in {first_name!r}."
                )
    if all(variables[name].dims == variable.dims for name, variable in raw.variables.items()):
        return raw
    used = {dim for name in variables if name not in raw.indexes for dim in variables[name].dims}
    kept = {name: variables[name] for name in variables if name not in raw.indexes or name in used}
    coords = [name for name in raw.coords if name in kept]
    return xr.Dataset(kept, attrs=raw.attrs).set_coords(coords)


def with_dims(variable: xr.Variable, names: dict[Hashable, str]) -> xr.Variable:
    """An unread variable with some of its dimensions renamed."""
    if not names.keys() & set(variable.dims):
        return variable
    renamed = variable.to_base_variable().copy(deep=False)
    renamed.dims = tuple(names.get(dim, dim) for dim in variable.dims)
    chunks = renamed.encoding.get("preferred_chunks", {})
    renamed.encoding["preferred_chunks"] = {
        names.get(dim, dim): size for dim, size in chunks.items()
    }
    return renamed


def _find_interiors(stored: xr.Dataset, model: Description, file: Path) -> dict[Hashable, slice]:
    interiors = {}
    for dim, size in stored.sizes.items():
        if width := look_up(dim, model.halos):
            if size <= 2 * width:
                raise ValueError(
                    f"halos: {dim!r} has {size} entries in {file}, which leaves none between halos "
                    f"of {width}."
                )
            interiors[dim] = slice(width, size - width)
    return interiors


def _find_latest(stored: xr.Dataset, model: Description) -> dict[Hashable, slice]:
    """The latest record of a restart that has several. A model may write them in turn."""
    marks = model.latest_record.items()
    if not any(is_named(stored.attrs.get(name, ""), pattern) for name, pattern in marks):
        return {}
    records = {}
    for dim, times in stored.indexes.items():
        if len(times) > 1 and role_of(dim, stored[dim].attrs, model.meaning(dim)) == "time":
            latest = int(times.argmax())
            records[dim] = slice(latest, latest + 1)
    return records


def _find_level(formula: Formula, stored: xr.Dataset, dim: str, file: Path) -> int | None:
    """The index that a formula gives along a dimension of time levels, if it applies."""
    ensemble = Ensemble(stored)
    if not choose_formula([formula], ensemble):
        return None
    levels = np.unique(formula.evaluate(MemberScope(ensemble)).values)
    if len(levels) != 1 or levels[0] not in range(stored.sizes[dim]):
        shown = ", ".join(f"{level:g}" for level in levels[:3])
        raise ValueError(
            f"{formula.key} = {formula.text!r} is {shown} in {file}, but must be one whole number "
            f"from 0 to {stored.sizes[dim] - 1}."
        )
    return int(levels[0])
