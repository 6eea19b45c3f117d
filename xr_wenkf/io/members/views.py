"""See one group of a file as a description says: named dimensions, no halos, one time level."""

from collections.abc import Hashable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.grids.scope import Members, choose_formula
from xr_wenkf.models.description import PREVIOUS, Description, look_up, matches
from xr_wenkf.models.formulas import Formula

Window = tuple[int | slice, ...]


class Place(NamedTuple):
    """Where a variable of a view lies in its file."""

    path: str  # of the stored variable, with its group
    window: Window = ()  # a time level or a slice for each stored dimension; empty for all of it


class View(NamedTuple):
    """A group as the analysis sees it, with the `stored` group under the same dimension names."""

    dataset: xr.Dataset
    places: dict[Hashable, Place]
    stored: xr.Dataset


def view_group(raw: xr.Dataset, group: str | None, model: Description, file: Path) -> View:
    """Apply the `[dimensions]`, `[halos]` and `[time_levels]` of `model` to an opened group."""
    stored = name_dimensions(raw, model, file)
    prefix = f"{group.strip('/')}/" if group else ""
    cuts: dict[Hashable, int | slice] = dict(_find_interiors(stored, model, file))
    earlier = {}
    for dim, (present, previous) in model.time_levels.items():
        if dim in stored.dims and (index := _find_level(present, stored, dim, file)) is not None:
            cuts[dim] = index
            if previous and (before := _find_level(previous, stored, dim, file)) not in (
                None,
                index,
            ):
                earlier[dim] = before
    if not cuts:
        return View(stored, {name: Place(f"{prefix}{name}") for name in stored.variables}, stored)
    variables, places = {}, {}
    for name, variable in stored.variables.items():
        picks = {name: cuts}
        if name in stored.data_vars and earlier.keys() & set(variable.dims):
            picks[PREVIOUS.format(name)] = cuts | earlier
        for own, pick in picks.items() if name not in model.time_levels else ():
            window = tuple(pick.get(dim, slice(0, n)) for dim, n in variable.sizes.items())
            variables[own], places[own] = variable[window], Place(f"{prefix}{name}", window)
    coords = [name for name in stored.coords if name in variables]
    return View(xr.Dataset(variables, attrs=stored.attrs).set_coords(coords), places, stored)


def name_dimensions(raw: xr.Dataset, model: Description, file: Path) -> xr.Dataset:
    """Give each variable the dimensions that `model` lists for its name and its rank."""
    variables, sizes = dict(raw.variables), dict[Hashable, tuple[int, Hashable]]()
    for name, variable in raw.variables.items() if model.dimensions else ():
        fitting = (
            (pattern, dims)
            for pattern, dims in model.dimensions
            if len(dims) == variable.ndim and matches(name, [pattern]) and name not in raw.indexes
        )
        pattern, dims = next(fitting, ("", ("",) * variable.ndim))
        names = {old: new for old, new in zip(variable.dims, dims, strict=True) if new}
        variables[name] = with_dims(variable, names)
        for dim, size in variables[name].sizes.items():
            known, other = sizes.setdefault(dim, (size, name))
            if known != size:
                raise ValueError(
                    f"dimensions.{pattern} does not fit {file}: {dim!r} would have {size} entries "
                    f"in {name!r}, but {known} in {other!r}."
                )
    if all(variables[name].dims == variable.dims for name, variable in raw.variables.items()):
        return raw
    used = {dim for name, own in variables.items() if name not in raw.indexes for dim in own.dims}
    kept = {name: own for name, own in variables.items() if name not in raw.indexes or name in used}
    return xr.Dataset(kept, attrs=raw.attrs).set_coords([n for n in raw.coords if n in kept])


def with_dims(variable: xr.Variable, names: dict[Hashable, str]) -> xr.Variable:
    """An unread variable with some of its dimensions renamed."""
    if not names.keys() & set(variable.dims):
        return variable
    result = variable.to_base_variable().copy(deep=False)
    result.dims = tuple(names.get(dim, dim) for dim in variable.dims)
    chunks = result.encoding.get("preferred_chunks", {})
    result.encoding["preferred_chunks"] = {names.get(dim, dim): n for dim, n in chunks.items()}
    return result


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


def _find_level(formula: Formula, stored: xr.Dataset, dim: str, file: Path) -> int | None:
    """The index that a formula gives along a dimension of time levels, if it applies."""
    if not choose_formula([formula], ensemble := Ensemble(stored)):
        return None
    found = np.unique(formula.evaluate(Members(ensemble)).values)
    if len(found) != 1 or found[0] not in range(stored.sizes[dim]):
        raise ValueError(
            f"{formula.key} = {formula.text!r} is {', '.join(f'{x:g}' for x in found[:3])} in "
            f"{file}, but must be one whole number from 0 to {stored.sizes[dim] - 1}."
        )
    return int(found[0])
