"""Choose the model description for some files, check a user's one, and add what it supplies."""

import os
import re
from collections.abc import Hashable, Iterable, Iterator, Sequence

import xarray as xr

from xr_wenkf.grids.cube import FACES, gnomonic_centres
from xr_wenkf.grids.dating import find_date
from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.grids.scope import MemberScope, choose_formula
from xr_wenkf.io.members.grouping import Tiles
from xr_wenkf.io.members.joining import TILE
from xr_wenkf.io.text import read_named
from xr_wenkf.metadata.dimensions import with_described_units
from xr_wenkf.metadata.roles import AXIS_OF
from xr_wenkf.models.description import Choices, Description, is_named, matches
from xr_wenkf.models.library import (
    ATTRIBUTE,
    NONE,
    UNKNOWN,
    count_matched_patterns,
    names_in,
    recognize,
    shipped,
)
from xr_wenkf.models.parsing import parse_description
from xr_wenkf.spelling import suggest
from xr_wenkf.warning import warn

Model = str | os.PathLike[str] | None


def read_description(model: Model) -> Description | None:
    """A shipped description by its name, or the user's own by its path."""
    return read_named("model", model, shipped() | {NONE: UNKNOWN}, parse_description)


def choose_description(member: Sequence[Tiles], given: Description | None) -> Description:
    """The description that says how a member is stored: the `given` one, or the one that fits.

    A file in which this package wrote a whole ensemble has no halos or time levels, and needs none.
    """
    if ATTRIBUTE in member[0][0].attrs:
        return UNKNOWN
    names = frozenset().union(*(tiles[0].names() for tiles in member))
    model = given or recognize(names)
    path = member[0][0].path
    if model is UNKNOWN or model in shipped().values():  # which may be chosen for any files
        return model
    if model.groups and not any(tiles[0].groups(model.groups).keys() - {""} for tiles in member):
        raise ValueError(f"The description has groups = {list(model.groups)}, which {path} lacks.")
    for tiles in member:
        for group in tiles[0].groups(model.groups).values():
            names = names.union(names_in(group))
    if model.recognize and not count_matched_patterns(model.recognize, names):
        signs = list(map(list, model.recognize))
        raise ValueError(f"The description has recognize = {signs}, which does not fit {path}.")
    return model


def check_description(ensemble: Ensemble) -> None:
    """Refuse a user's description that names what the files lack. It is most likely a slip."""
    model, dataset = ensemble.model, ensemble.dataset
    if model is UNKNOWN or model.optional:
        return
    for key, name in _find_absent(ensemble):
        names = map(str, (*dataset.variables, *dataset.dims))
        candidates = [candidate for candidate in names if "member_file" not in candidate]
        raise ValueError(
            f"The description's {key} names {name!r}, which the files lack. "
            f"{suggest(name, dict.fromkeys(candidates))} To skip such entries, add "
            "optional = true."
        )
    for name, order in model.order.items():
        if order.along not in (dims := ensemble.dims_of(name)):
            raise ValueError(f"The description's order.{name} must be along one of {dims}.")
    for name, total in model.sums.items():
        along = total.along or MemberScope(ensemble).vertical_dim(name)
        dims = ensemble.dims_of(name)
        if along not in dims:
            wanted = repr(total.along) if total.along else "levels"
            raise ValueError(
                f"The description's sums.{name}.along must be among {dims}: {name!r} has no "
                f"{wanted}."
            )


def _find_absent(ensemble: Ensemble) -> Iterator[tuple[str, str]]:
    """Each key of the description that names something absent, with that name."""
    model, dataset = ensemble.model, ensemble.dataset
    variables, dims = list(dataset.variables), list(dataset.dims)
    tables: dict[str, Iterable[str]] = {
        "state": model.state,
        "fixed": model.fixed,
        "unconstrained": model.unconstrained,
        "totals": model.totals,
        "order": model.order,
        "amounts": [
            pattern
            for amount in model.amounts
            for pattern in (*amount.tracers, *amount.contents, *amount.layers)
        ],
        "bounds": model.bounds,
        "angles": model.angles,
        "sums": model.sums,
        "derived": model.derived,
        "where": model.where,
        "halos": model.halos,
    }
    for key, patterns in tables.items():
        present = dims if key == "halos" else variables
        for alternative in _split_alternatives(patterns):
            if not any(matches(name, [alternative]) for name in present):
                yield key, alternative
    for key, pattern in {**model.names, "surface_last": model.surface_last}.items():
        if not pattern:
            continue
        for alternative in _split_alternatives([pattern]):
            if not any(is_named(name, alternative) for name in (*variables, *dims)):
                yield f"grid.{key}", alternative
    limits = (limit for pair in model.bounds.values() for limit in pair)
    all_choices: list[Choices] = [
        *(*model.derived.values(), *model.observed.values(), model.day, model.seconds),
        *((levels.present,) for dim, levels in model.time_levels.items() if dim in dims),
        *(total.follows for total in model.sums.values()),
        *((formula,) for _, formula in model.levels),
        *(limit for limit in limits if isinstance(limit, tuple)),
        *model.where.values(),
        *(budget.weights for budget in model.totals.values()),
        *((order.per,) for order in model.order.values() if order.per),
        *((amount.formula,) for amount in model.amounts),
    ]
    for choices in filter(None, all_choices):
        absent = [
            [name for name in formula.names if not MemberScope(ensemble).has(name)]
            for formula in choices
        ]
        if all(absent):
            yield choices[0].key, absent[0][0]
        elif choose_formula(choices, ensemble) is None and "only_if" not in choices[0].text:
            raise ValueError(
                f"The description's {choices[0].key} = {choices[0].text!r} works along a dimension "
                "that its variable lacks. Name the vertical one with grid.level."
            )


def _split_alternatives(patterns: Iterable[str]) -> Iterator[str]:
    """Each name of a pattern such as "u|v" on its own, so that a slip in one of them shows."""
    for pattern in patterns:
        yield from pattern.split("|") if re.fullmatch(r"[\w|]+", pattern) else [pattern]


def add_described(dataset: xr.Dataset) -> xr.Dataset:
    """The ensemble with the units, the date and the positions that its description supplies."""
    ensemble = Ensemble(with_described_units(dataset))
    return ensemble.dataset.assign_coords(find_date(ensemble) | _find_cube_positions(ensemble))


def _find_cube_positions(ensemble: Ensemble) -> dict[Hashable, xr.Variable]:
    sizes = ensemble.dataset.sizes
    has_positions = "longitude" in ensemble.roles.values()
    if not ensemble.model.cube or sizes.get(TILE) != FACES or has_positions:
        return {}
    tiled = (field for field in ensemble.dataset.data_vars.variables.values() if TILE in field.dims)
    squares = {field.dims[-2:] for field in tiled if field.shape[-1] == field.shape[-2]}
    horizontal = [
        dims
        for dims in squares
        if [AXIS_OF.get(ensemble.role_of_dim(dim) or "") for dim in dims] == ["y", "x"]
    ]
    if not horizontal:
        return {}
    plane = min(horizontal, key=lambda dims: sizes[dims[0]])
    warn(
        f"The tiles have no positions, so those of the standard C{sizes[plane[0]]} cube are used. "
        "If the grid is stretched or turned, give its grid_spec files with grid= or --grid."
    )
    longitude, latitude = gnomonic_centres(sizes[plane[0]])
    return {
        "longitude": xr.Variable((TILE, *plane), longitude, {"units": "degrees_east"}),
        "latitude": xr.Variable((TILE, *plane), latitude, {"units": "degrees_north"}),
    }
