"""Choose the columns of a table to assimilate, and say why the others are left out."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import NamedTuple

import xarray as xr

from xr_wenkf.aliases import ErrorStd
from xr_wenkf.metadata.quantities import (
    ALONG_X,
    ALONG_Y,
    EASTWARD,
    FROM,
    NORTHWARD,
    SPEED,
    TOWARD,
    Quantity,
)
from xr_wenkf.observations.quantities.column import DERIVED_FROM, OPTIONAL, Column, list_names
from xr_wenkf.observations.quantities.copies import (
    MODELLED,
    drop_copies,
    name_auxiliary,
)
from xr_wenkf.observations.quantities.counterparts import (
    Counterpart,
    NoCounterpartError,
    explain_no_match,
    find_counterpart,
)
from xr_wenkf.observations.quantities.offers import Offers
from xr_wenkf.observations.sets import SET_ASIDE, Observations
from xr_wenkf.warning import warn

_COMPONENTS = EASTWARD, NORTHWARD, ALONG_X, ALONG_Y
Matches = dict[Hashable, Counterpart]


class ChosenColumns(NamedTuple):
    """A table without its repeated values, its columns' counterparts, and those left out."""

    table: xr.Dataset
    matches: Matches
    left_out: list[str]


def select_columns(
    table: xr.Dataset,
    names: Sequence[Hashable],
    expected: Sequence[Hashable],
    options: Observations,
    offers: Offers,
    error_std: ErrorStd,
) -> ChosenColumns:
    """Match the columns `names`. Those that are `expected` to match give a warning if they do not.

    Unless the options say what is observed, copies and auxiliary columns are left out.
    """
    columns = {name: Column.of(table[name], table) for name in names}
    given = [name for name in names if not columns[name].is_optional]
    left_out: dict[Hashable, str] = {}
    if options._is_unmapped:
        left_out = {name: "auxiliary" for name in names if SET_ASIDE in table[name].attrs}
    matches: Matches = {}
    refused = {}
    for name in (name for name in names if name not in left_out):
        try:
            if counterpart := find_counterpart(
                columns[name], options, offers, list(expected) == [name]
            ):
                matches[name] = counterpart
        except NoCounterpartError as problem:
            refused[name] = str(problem)
    if options._is_unmapped:
        errors = error_std if isinstance(error_std, Mapping) else None
        left_out |= dict.fromkeys(
            _find_repeated_vectors(table, matches, offers), "a form of the components"
        )
        matches = {
            name: counterpart
            for name, counterpart in matches.items()
            if _has_error(table[name], counterpart, errors)
        }
        left_out |= _find_auxiliary(
            {n: columns[n] for n in given if n not in left_out}, matches, offers
        )
        candidates = {name: matches.get(name) for name in names if name not in left_out}
        table, copies = drop_copies(table, candidates, offers.dataset, errors or ())
        left_out |= {name: f"a form of {other}" for name, other in copies.items()}
        matches = {
            name: counterpart for name, counterpart in matches.items() if name not in left_out
        }
    unmatched = [n for n in (expected if matches else given) if n in given and n not in left_out]
    unmatched = [name for name in unmatched if name not in matches]
    reasons = [refused[name] for name in unmatched if name in refused]
    others = {name: columns[name].quantity for name in unmatched if name not in refused}
    if not matches:
        reasons += [f"{name!r} is {kind}." for name, kind in list(left_out.items())[:3]]
        others = others or {name: Quantity() for name in table.data_vars if not reasons}
    if others:
        reasons.append(explain_no_match(others, offers))
    elif not (matches or reasons):
        reasons.append(
            f"No column is left to observe, since {list(table.coords)} are taken for positions. "
            "Name an observed one with variable={'column': 'model variable'} or --variable."
        )
    if not matches and isinstance(options.variable, str) and len(expected) > 1:
        reasons = [
            f"variable={options.variable!r} does not say which of {list(expected)} is observed. "
            f"Leave it out, or give a mapping such as {{{expected[0]!r}: {options.variable!r}}}."
        ]
    if not matches:
        raise ValueError(" ".join(reasons))
    if unmatched and options.variable is None:
        warn(f"Ignoring the observations of {unmatched}. {' '.join(reasons)}")
    left_out |= dict.fromkeys(unmatched, "without a counterpart")
    return ChosenColumns(
        table, matches, [f"{n} is {kind}" for n, kind in left_out.items() if n in given]
    )


def _find_repeated_vectors(table: xr.Dataset, matches: Matches, offers: Offers) -> list[Hashable]:
    """A speed, a direction and what is computed from them, where the components are given too."""
    kinds = {}
    for name, counterpart in matches.items():
        offer = offers.stored.get(counterpart.variable)
        kinds[name] = counterpart.modelled if offer is None else offer.quantity
    places = {name: (kind.media[0], table[name].dims) for name, kind in kinds.items()}
    is_given = {name: OPTIONAL not in table[name].attrs for name in kinds}
    components = [
        places[name] for name, kind in kinds.items() if is_given[name] and kind.kind in _COMPONENTS
    ]
    forms = (
        n for n, kind in kinds.items() if kind.kind in (SPEED, FROM, TOWARD) or not is_given[n]
    )
    names = [name for name in forms if components.count(places[name]) > 1]
    return names + [n for name in names for n in table[name].attrs.get(DERIVED_FROM, "").split()]


def _has_error(
    values: xr.DataArray, counterpart: Counterpart, errors: Collection[Hashable] | None
) -> bool:
    """False for a speed or a component computed from one, if a mapping of `errors` lacks it."""
    if errors is None or not counterpart.is_optional:
        return True
    return bool(set(errors) & set(list_names(values, counterpart.variable)))


def _find_auxiliary(
    columns: Mapping[Hashable, Column], matches: Matches, offers: Offers
) -> dict[Hashable, str]:
    """The auxiliary columns, such as corrections and climatologies, each with what it is.

    A column with the name of a model variable is never auxiliary. A model's value is auxiliary
    only beside a measurement of the same variable, and a climatology only beside some measurement.
    """
    others = (column for name, column in columns.items() if name not in offers.dataset.data_vars)
    auxiliary = {c.name: kind for c in others if (kind := name_auxiliary(c.name, c.values.attrs))}
    measured = {
        counterpart.variable for name, counterpart in matches.items() if name not in auxiliary
    }
    has_others = any(c.values.dtype.kind == "f" for n, c in columns.items() if n not in auxiliary)
    for name in [n for n in auxiliary if n in matches and matches[n].variable not in measured]:
        if auxiliary[name] == MODELLED or matches[name].is_by_name:
            del auxiliary[name]
        elif has_others:
            warn(
                f"{name!r} is {auxiliary[name]}, and so is not used. To use it, name it in "
                "variable=."
            )
        else:
            warn(
                f"{name!r} is {auxiliary.pop(name)}, but is used, as its table holds nothing else."
            )
    return auxiliary
