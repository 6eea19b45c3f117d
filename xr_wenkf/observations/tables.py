"""Take a Dataset or a table apart into arrays that each observe one variable."""

import re
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xr_wenkf.aliases import Attrs, ErrorStd, Operator
from xr_wenkf.grids.fields import Field
from xr_wenkf.kernels.arrays import Array
from xr_wenkf.metadata.dates import looks_like_dates
from xr_wenkf.metadata.dimensions import member_dimension
from xr_wenkf.metadata.roles import VERTICAL, is_mask, role_of, role_of_name, substance_of
from xr_wenkf.models.base import LEVEL
from xr_wenkf.models.known import quantity_of
from xr_wenkf.observations.frames import unpack_ragged
from xr_wenkf.observations.naming import Counterpart, explain_no_match, fields_of, find_counterpart
from xr_wenkf.observations.quality import Columns, find_flags, is_flag
from xr_wenkf.observations.sets import Observations, check_error_std
from xr_wenkf.observations.stored_equivalents import take_equivalents
from xr_wenkf.warning import warn

_LABELS = ("station", "station_id", "station_name", "id", "name", "site", "platform")
_ERROR = r"(obs_)?(error_std|standard_error|std_error|stderr|error|err|std|sigma|uncertainty)"


@dataclass(frozen=True, eq=False)
class ObservedVariable:
    """One variable's values out of a set, with their error and what they observe."""

    options: Observations
    values: xr.DataArray
    error: Any  # a number, an array, or None
    variable: Hashable
    rows: Array | None = None  # where they stood in a table of several variables
    operator: Operator | None = None
    flags: tuple[Hashable, ...] = ()  # among the coordinates of the values
    predicted: xr.DataArray | None = None
    bias_columns: dict[Hashable, xr.DataArray] | None = None  # None where no bias is fitted

    def substance(self, field: Field) -> str:
        """Whether the values measure "salt", "ice" or "water", which some units depend on."""
        own = substance_of(self.values.name, self.values.attrs)
        return substance_of(field.name, field.variable.attrs) or own or "water"


def _make_variable(
    options: Observations,
    table: Columns,
    values: xr.DataArray,
    found: Counterpart,
    error_std: ErrorStd,
    rows: Array | None = None,
) -> ObservedVariable:
    error = _error(error_std, table, values, found.variable)
    flags = find_flags(table, values, options.quality)
    if absent := {name: table[name].variable for name in flags if name not in values.coords}:
        values = values.assign_coords(absent)
    predicted = options.predicted
    if isinstance(predicted, xr.Dataset):
        names = [name for name in (values.name, found.variable) if name in predicted.data_vars]
        if not names:
            raise ValueError(f"predicted has {list(predicted.data_vars)}, but no {values.name!r}.")
        predicted = predicted[names[0]]
    if isinstance(predicted, str):
        raise ValueError(f"predicted={predicted!r} names a column, so the values must be a table.")
    name, operator = found
    extras = tuple(flags), predicted, _find_bias_columns(options, table, values)
    return ObservedVariable(options, values, error, name, rows, operator, *extras)


def _find_bias_columns(
    options: Observations, table: Columns, values: xr.DataArray
) -> dict[Hashable, xr.DataArray] | None:
    if (names := options._bias_columns) is None:
        return None
    columns = getattr(table, "variables", table)
    known = [name for name in columns if name not in (values.name, "value")]
    if absent := [name for name in names if name not in known]:
        raise ValueError(f"bias={absent[0]!r} is not among the other columns {known}.")
    return {name: table[name] for name in names}


def split_set(
    options: Observations, model: xr.Dataset, error_std: ErrorStd
) -> list[ObservedVariable]:
    """Split a set into its variables. `error_std` serves if the set has no error of its own."""
    error_std = options.error_std if options._has_errors else error_std
    values = options.values
    if isinstance(values, xr.DataArray):
        if (own := find_counterpart(values.name, values.variable, options, model, True)) is None:
            raise ValueError(explain_no_match([values.name], model))
        return [_make_variable(options, values.coords, values, own, error_std)]
    assert isinstance(values, xr.Dataset)
    named = options.variable if isinstance(options.variable, Mapping) else ()
    table, stored = take_equivalents(unpack_ragged(values), options)
    table = with_positions(table, model, named)
    if "variable" in table.variables and "value" in table.data_vars:
        given = _with_stored(options, stored, model, table["variable"].values.astype(str))
        found = list(_split_long(table, given, model, error_std))
    else:
        given = _with_stored(options, stored, model, stored)
        found = list(_split_wide(table, given, model, error_std))
    if len(found) > 1 and options._has_errors and options.error_std is None:
        raise ValueError("error_covariance and perturbations need a set with one variable.")
    return found


def _with_stored(
    options: Observations,
    stored: dict[Hashable, xr.DataArray],
    model: xr.Dataset,
    names: Iterable[Hashable],
) -> Observations:
    """Use the H(x) stored in a file, unless the options or column names point to a variable."""
    if None in stored:
        return replace(options, predicted=stored[None])
    chosen = (options.variable, options.operator, options.predicted)
    if not stored or any(c is not None for c in chosen) or set(names) <= set(model.data_vars):
        return options
    return replace(options, predicted=stored.get("value", xr.Dataset(stored)))


def with_positions(
    table: xr.Dataset, model: xr.Dataset | None = None, observed: Collection[Hashable] = ()
) -> xr.Dataset:
    """Make a table's position, time and label columns into coordinates.

    A height, a pressure or an `eta` may be a position or an observed value. Unless CF marks it as
    an axis, only the `model`, or the names of what is `observed`, can settle that.
    """
    roles = {name: role_of(name, v.attrs) for name, v in table.variables.items()}
    known = {} if model is None else {str(name).lower(): model[name] for name in fields_of(model)}
    fields = {n: known[str(n).lower()] for n in table.data_vars if str(n).lower() in known}
    names = []
    for name, variable in table.data_vars.variables.items():
        role, attrs = roles[name], variable.attrs
        if name in observed:
            is_position = False
        elif role not in VERTICAL:
            placing = role not in (None, "member") or str(name).lower() in _LABELS
            may_be_observed = model is None and name == "eta"
            placing = (placing or looks_like_dates(variable)) and not may_be_observed
            is_position = "cf_role" in attrs or (placing and name not in fields)
            is_position |= role in ("longitude", "latitude")
            is_position |= model is not None and (name in model.dims or name in model.coords)
        elif name not in fields:
            # `positive` is also the sign of a flux or of the sea surface.
            named = role_of_name(name) in VERTICAL or "axis" in attrs
            stated = "axis" in attrs or (named and "positive" in attrs)
            measured = named or quantity_of(name, attrs) != LEVEL
            is_surface = "height" in _kind(attrs)
            is_position = stated or (model is not None and measured and not is_surface)
        else:
            alone = sum(role in VERTICAL for role in roles.values()) == 1
            levels = any(role_of_name(dim) in VERTICAL for dim in fields[name].dims)
            is_position = alone and levels and len(fields) > 1 and role_of_name(name) in VERTICAL
        if is_position:
            names.append(name)
    return table.set_coords(names)


def names_a_site(name: Hashable, attrs: Attrs) -> bool:
    """Whether a column tells which station, platform or profile an observation comes from."""
    return str(name).lower() in _LABELS or attrs.get("cf_role") in ("timeseries_id", "profile_id")


def _kind(attrs: Attrs) -> str:
    """A variable's standard name if it begins with "sea_surface", and else an empty string."""
    standard = str(attrs.get("standard_name"))
    return standard if standard.startswith("sea_surface") else ""


def _split_wide(
    table: xr.Dataset, options: Observations, model: xr.Dataset, error_std: ErrorStd
) -> Iterator[ObservedVariable]:
    named = error_std.values() if isinstance(error_std, Mapping) else [error_std]
    helpers = [name for name in named if isinstance(name, str)]
    for column in table.variables.values():
        helpers += str(column.attrs.get("ancillary_variables", "")).split()
        helpers.append(str(column.attrs.get("bounds")))
    helpers += options.quality if isinstance(options.quality, Mapping) else ()
    helpers += [name for name in options._bias_columns or () if name not in fields_of(model)]
    names = [
        name
        for name, variable in table.data_vars.items()
        if variable.dtype.kind in "iuf"
        and name not in helpers
        and not (is_flag(name, variable.attrs) and name not in model.data_vars)
        and not is_mask(name, variable.attrs)
        and not is_error(name, variable.attrs, model.data_vars)
        and "grid_mapping_name" not in variable.attrs
    ]
    for name in fields_of(model):
        if name in table.data_vars and table[name].dtype.kind not in "iuf":
            raise ValueError(
                f"The observations of {name!r} are not numbers, but {table[name].dtype}."
            )
    names = [name for name in names if name in fields_of(model) or name not in model.data_vars]
    if isinstance(options.predicted, xr.Dataset):
        names = [name for name in names if name in options.predicted.data_vars] or names
    floats = [name for name in names if table[name].dtype.kind == "f"] or names
    if isinstance(options.variable, Mapping):
        if absent := [name for name in options.variable if name not in table.variables]:
            raise ValueError(f"{absent[0]!r} is not among the observed variables {names}.")
        table = table.reset_coords([name for name in options.variable if name in table.coords])
        names = floats = list(options.variable)
    elif options.variable in names:
        names = floats = [options.variable]
    elif "value" in names and options.variable is not None:
        names = floats = ["value"]
    elif (options.operator or isinstance(options.predicted, xr.DataArray)) and len(floats) > 1:
        if (own := getattr(options.predicted, "name", None)) not in floats:
            raise ValueError(f"Say with variable= which of {floats} is predicted.")
        names = floats = [own]
    own_values = options.operator or options.predicted is not None
    matched = {
        name: find_counterpart(name, table.variables[name], options, model, sole=floats == [name])
        for name in (floats if own_values else names)
    }
    if not any(matched.values()):
        raise ValueError(explain_no_match(list(table.data_vars), model))
    by_name = options.variable is None and not own_values
    outdone = _find_outranked(table, matched, model) if by_name else set()
    twins = {"TEMP", "THETA"} if {"TEMP", "THETA"} <= set(matched) else set()
    outdone |= {name for name in twins if matched[name] is None and any(map(matched.get, twins))}
    left = [name for name in floats if matched[name] is None and name not in outdone]
    if left and options.variable is None:
        warn(f"Ignoring the observations of {left}. {explain_no_match(left, model)}")
    for name, found in matched.items():
        if found is not None and name not in outdone:
            yield _make_variable(options, table, table[name], found, error_std)


def _find_outranked(
    table: xr.Dataset, matched: Mapping[Hashable, Counterpart | None], model: xr.Dataset
) -> set[Hashable]:
    """The columns to ignore, because another matches their model variable more exactly."""

    def fit(name: Hashable, found: Counterpart) -> tuple[bool, bool]:
        theirs = model.variables[found.variable].attrs if not found.operator else {}
        stated = theirs.get("standard_name", "") == table.variables[name].attrs.get("standard_name")
        return stated, str(name).lower() == str(found.variable).lower()

    fits = {name: (found.variable, fit(name, found)) for name, found in matched.items() if found}
    return {
        n
        for n, (v, own) in fits.items()
        if any(v == w and own < other for w, other in fits.values())
    }


def _split_long(
    table: xr.Dataset, options: Observations, model: xr.Dataset, error_std: ErrorStd
) -> Iterator[ObservedVariable]:
    kinds = table["variable"].values.astype(str)
    if kinds.ndim != 1:
        raise ValueError("A table with the columns 'variable' and 'value' must be one-dimensional.")
    names = list(dict.fromkeys(kinds.tolist()))
    if isinstance(options.variable, Mapping):
        if not set(options.variable) & set(names):
            raise ValueError(f"None of {list(options.variable)} is among the observed {names}.")
        names = [name for name in names if name in options.variable]
    for name in names:
        rows = np.flatnonzero(kinds == name)
        part = table.drop_vars("variable").isel({table["variable"].dims[0]: rows})
        values = part["value"].rename(name)
        if "units" in part.variables:
            units = np.unique(part["units"].values.astype(str))
            if len(units) > 1:
                raise ValueError(f"The rows of {name!r} have several units: {units.tolist()}.")
            values = values.assign_attrs(units=str(units[0]))
        found = find_counterpart(name, values.variable, options, model, len(names) == 1)
        if found is None:
            raise ValueError(explain_no_match([name], model))
        by_row = np.shape(error_std) == (len(kinds),)  # type: ignore[arg-type]
        given = np.asarray(error_std)[rows] if by_row else error_std
        observed = _make_variable(options, part, values, found, given, rows)
        yield replace(observed, predicted=_of_rows(observed.predicted, rows, len(kinds)))


def _of_rows(predicted: xr.DataArray | None, rows: Array, count: int) -> xr.DataArray | None:
    """Select `rows` from precomputed H(x), if that was given for all `count` rows of a table."""
    if predicted is None:
        return None
    member = member_dimension(predicted.to_dataset(name="equivalents"))
    along = [dim for dim, size in predicted.sizes.items() if size == count and dim != member]
    return predicted.isel({along[-1]: rows}) if along else predicted


def is_error(name: Hashable, attrs: Attrs, fields: Collection[Hashable] = ()) -> bool:
    """Whether a column holds errors, and is not named for one of the model's `fields`."""
    named = name not in fields and re.fullmatch(rf"(.+[_ ])?{_ERROR}", str(name).lower())
    return bool(named) or str(attrs.get("standard_name", "")).endswith("standard_error")


def _error(given: Any, table: Columns, values: xr.DataArray, variable: Hashable) -> Any:
    """The error that was given for `values`, or else the one that their table links to them."""
    if isinstance(given, Mapping):
        given = given.get(values.name, given.get(variable))
    if isinstance(given, str):
        if given not in table:
            raise ValueError(f"error_std={given!r} is not among the columns {list(table)}.")
        given = table[given]
    elif given is None:
        given = linked_error(table, values)
    check_error_std(given)
    return given


def linked_error(table: Columns, values: xr.DataArray) -> xr.DataArray | None:
    """The column of errors that CF attributes or its name link to `values`."""
    variables = getattr(table, "variables", table)
    standard = {name: str(v.attrs.get("standard_name", "")) for name, v in variables.items()}
    linked = str(values.attrs.get("ancillary_variables", "")).split()
    own = re.escape(str(values.name).lower())
    choices = (
        [name for name in linked if standard.get(name, "").endswith("standard_error")],
        [
            n
            for n in standard
            if standard[n] == f"{values.attrs.get('standard_name')} standard_error"
        ],
        [name for name in standard if re.fullmatch(rf"{own}[_ ]{_ERROR}", str(name).lower())],
        [name for name in standard if re.fullmatch(_ERROR, str(name).lower()) and name != "sigma"],
    )
    found = next(filter(None, choices), [])
    if len(found) > 1:
        raise ValueError(f"Each of {found} could be the error of {values.name!r}. Set error_std.")
    return table[found[0]] if found else None
