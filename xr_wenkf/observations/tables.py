"""Take a Dataset or a table apart into arrays that each observe one variable."""

import re
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from numbers import Real

import numpy as np
import xarray as xr

from xr_wenkf.aliases import Error, ErrorStd, Operator
from xr_wenkf.grids.dating import list_times
from xr_wenkf.grids.fields import Field
from xr_wenkf.grids.projections import is_grid_mapping, name_grid_mapping
from xr_wenkf.metadata.dimensions import member_dimension
from xr_wenkf.metadata.quantities import SALINITY, Quantity, identify
from xr_wenkf.metadata.roles import is_mask, substance_of
from xr_wenkf.metadata.units import UNNAMED_SUBSTANCE
from xr_wenkf.models.names import standard_name_of
from xr_wenkf.numerics.arrays import Array
from xr_wenkf.observations.error_columns import find_error, is_error
from xr_wenkf.observations.frames import unpack_ragged
from xr_wenkf.observations.positions import align_positions, with_positions
from xr_wenkf.observations.quality import (
    Columns,
    as_texts,
    is_flag,
    list_links,
    read_flags,
    refuse_absent_flags,
)
from xr_wenkf.observations.quantities.column import Column, list_names
from xr_wenkf.observations.quantities.components import with_components
from xr_wenkf.observations.quantities.counterparts import (
    Counterpart,
    explain_no_match,
    find_counterpart,
)
from xr_wenkf.observations.quantities.offers import Offers, fields_of
from xr_wenkf.observations.quantities.selection import select_columns
from xr_wenkf.observations.sets import HAS_DATUM, PRODUCT, Observations
from xr_wenkf.observations.stored_equivalents import take_equivalents
from xr_wenkf.observations.unread_columns import refuse_mixed_quantities, refuse_unread_times
from xr_wenkf.warning import warn

_UNITS_OF_SALT = {"1", "1e-3", "0.001", "g/kg", "g kg-1"}


@dataclass(frozen=True, eq=False)
class ObservedVariable:
    """One variable's values out of a set, with their error and what they observe."""

    options: Observations
    values: xr.DataArray
    error: Error | None  # a number or an array
    variable: Hashable
    counterpart: Counterpart
    column: Column
    rows: Array | None = None  # where they stood in a table of several variables
    operator: Operator | None = None
    flags: Mapping[Hashable, xr.Variable] = field(default_factory=dict)
    predicted: xr.DataArray | None = None
    bias_columns: dict[Hashable, xr.DataArray] | None = None  # None where no bias is fitted
    left_out: tuple[str, ...] = ()  # why columns were not used; kept on a set's first variable
    label: str = ""  # names these values in messages, apart from all others of the analysis

    @classmethod
    def of_point(cls, point: xr.DataArray, variable: Hashable) -> "ObservedVariable":
        """A direct observation of `variable`, with an error of one."""
        column = Column.of(point, point.coords)
        return cls(
            options=Observations(point),
            values=point,
            error=1.0,
            variable=variable,
            counterpart=Counterpart(variable),
            column=column,
        )

    @property
    def names(self) -> tuple[Hashable, ...]:
        """The names by which a mapping of errors may refer to these values, the nearest first."""
        return list_names(self.values, self.variable)

    def modelled(self, field: Field) -> Quantity:
        """The quantity of the observed `field`, identified here if it was matched by name alone."""
        matched = self.counterpart.modelled
        return identify(field.name, field.variable.attrs) if matched == Quantity() else matched

    def substance(self, field: Field) -> str | None:
        """The substance that is measured, such as salt, on which some unit conversions depend."""
        sides = (field.name, field.variable.attrs), (self.values.name, self.values.attrs)
        for name, attrs in sides:
            if stated := substance_of(name, attrs):
                return stated
        units = {str(attrs.get("units")).lower() for _, attrs in sides}
        is_called_so = str(field.name).lower() in ("s", "sal") and units <= _UNITS_OF_SALT
        if is_called_so or any(identify(name, attrs).what == SALINITY for name, attrs in sides):
            return "salt"
        has_standard_name = any(standard_name_of(name, attrs) for name, attrs in sides)
        return None if has_standard_name else UNNAMED_SUBSTANCE


def _make_variable(
    options: Observations,
    table: Columns,
    values: xr.DataArray,
    counterpart: Counterpart,
    error_std: ErrorStd,
    rows: Array | None = None,
) -> ObservedVariable:
    error = find_error(error_std, table, values, list_names(values, counterpart.variable))
    column = Column.of(values, table, options.quality)
    flags = read_flags(table, values, options.quality)
    refuse_absent_flags(table, values, options.quality)
    ancillaries = list(flags)
    if (mapping := name_grid_mapping(values)) in table:
        ancillaries.append(mapping)
    if absent := {name: table[name].variable for name in ancillaries if name not in values.coords}:
        values = values.assign_coords(absent)
    predicted = options.predicted
    if isinstance(predicted, xr.Dataset):
        names = [
            name for name in (values.name, counterpart.variable) if name in predicted.data_vars
        ]
        if not names:
            raise ValueError(f"predicted has {list(predicted.data_vars)}, but no {values.name!r}.")
        predicted = predicted[names[0]]
    if isinstance(predicted, str):
        raise ValueError(f"predicted={predicted!r} names a column, so the values must be a table.")
    return ObservedVariable(
        options=options,
        values=values,
        error=error,
        variable=counterpart.variable,
        counterpart=counterpart,
        column=column,
        rows=rows,
        operator=counterpart.operator,
        flags=flags,
        predicted=predicted,
        bias_columns=_find_bias_columns(options, table, values),
    )


def _find_bias_columns(
    options: Observations, table: Columns, values: xr.DataArray
) -> dict[Hashable, xr.DataArray] | None:
    if (names := options._bias_columns) is None:
        has_datum = options.bias is None and HAS_DATUM in values.attrs
        return {} if has_datum and not options._has_matrix else None
    columns = getattr(table, "variables", table)
    candidates = [name for name in columns if name not in (values.name, "value")]
    if absent := [name for name in names if name not in candidates]:
        raise ValueError(f"bias={absent[0]!r} is not among the other columns {candidates}.")
    return {name: table[name] for name in names}


def split_set(options: Observations, offers: Offers, error_std: ErrorStd) -> list[ObservedVariable]:
    """Split a set into its variables. `error_std` serves if the set has no error of its own."""
    error_std = options.error_std if options._has_errors else error_std
    values, model = options.values, offers.dataset
    if isinstance(values, xr.DataArray):
        column = Column.of(values, values.coords)
        if (counterpart := find_counterpart(column, options, offers, sole=True)) is None:
            raise ValueError(explain_no_match({values.name: column.quantity}, offers))
        return [_make_variable(options, values.coords, values, counterpart, error_std)]
    assert isinstance(values, xr.Dataset)
    named = options.variable if isinstance(options.variable, Mapping) else ()
    table, stored = take_equivalents(align_positions(unpack_ragged(values)), options)
    table = with_positions(table, model, named)
    if "variable" in table.variables and "value" in table.data_vars:
        given = _with_stored_equivalents(
            options, stored, model, table["variable"].values.astype(str)
        )
        variables = list(_split_long(table, given, offers, error_std))
    else:
        given = _with_stored_equivalents(options, stored, model, stored)
        variables = _split_wide(table, given, offers, error_std)
    if len(variables) > 1 and options._has_matrix:
        raise ValueError("error_covariance and perturbations need a set with one variable.")
    return variables


def _with_stored_equivalents(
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


def _list_measured(
    table: xr.Dataset, options: Observations, model: xr.Dataset, error_std: ErrorStd
) -> list[Hashable]:
    """The numeric columns of a table, without its errors, flags, masks and predictors."""
    named = error_std.values() if isinstance(error_std, Mapping) else [error_std]
    ancillaries = [name for name in named if isinstance(name, str)]
    for column in table.variables.values():
        ancillaries += list_links(column.attrs)
        ancillaries.append(str(column.attrs.get("bounds")))
    if isinstance(options.quality, Mapping):
        ancillaries.extend(options.quality)
    ancillaries += [name for name in options._bias_columns or () if name not in fields_of(model)]
    names = [
        name
        for name, variable in table.data_vars.items()
        if variable.dtype.kind in "iuf"
        and name not in ancillaries
        and not (is_flag(name, variable.attrs) and name not in model.data_vars)
        and not is_mask(name, variable.attrs)
        and not is_error(name, variable.attrs, model.data_vars)
        and not is_grid_mapping(variable.attrs)
    ]
    for name in fields_of(model):
        if name in table.data_vars and table[name].dtype.kind not in "iuf":
            raise ValueError(
                f"The observations of {name!r} are not numbers, but {table[name].dtype}."
            )
    return [name for name in names if name in fields_of(model) or name not in model.data_vars]


def _split_wide(
    table: xr.Dataset, options: Observations, offers: Offers, error_std: ErrorStd
) -> list[ObservedVariable]:
    """Split a table with one column for each variable."""
    refuse_mixed_quantities(table, options)
    if options.match_time and list_times(offers.dataset.variables):
        refuse_unread_times(table)
    table = _with_all_units(table)
    if options._is_unmapped and not options._has_matrix:  # a matrix is of one column alone
        table = with_components(table, offers)
    names = _list_measured(table, options, offers.dataset, error_std)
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
        if (predicted_name := getattr(options.predicted, "name", None)) not in floats:
            raise ValueError(f"Say with variable= which of {floats} is predicted.")
        names = floats = [predicted_name]
    names = floats if options.operator or options.predicted is not None else names
    table, matches, left_out = select_columns(table, names, floats, options, offers, error_std)
    first, *others = (
        _make_variable(options, table, table[name], counterpart, error_std)
        for name, counterpart in matches.items()
    )
    return [replace(first, left_out=tuple(left_out)), *others]


def _split_long(
    table: xr.Dataset, options: Observations, offers: Offers, error_std: ErrorStd
) -> Iterator[ObservedVariable]:
    """Split a table with the columns `variable` and `value`."""
    row_names = table["variable"].values.astype(str)
    if row_names.ndim != 1:
        raise ValueError("A table with the columns 'variable' and 'value' must be one-dimensional.")
    names = list(dict.fromkeys(row_names.tolist()))
    if isinstance(options.variable, Mapping):
        if not set(options.variable) & set(names):
            raise ValueError(f"None of {list(options.variable)} is among the observed {names}.")
        names = [name for name in names if name in options.variable]
    units = _read_units(table["value"], table, is_alone=True)
    units = np.full(len(row_names), "") if units is None else units
    unmatched = {}
    for name in names:
        all_units = sorted(set(units[row_names == name]) - {""}) or [""]
        error = error_std.get(name) if isinstance(error_std, Mapping) else error_std
        is_numeric = isinstance(error, Real)
        if len(all_units) > 1 and (is_numeric or "" in units[row_names == name]):
            raise ValueError(
                f"The rows of {name!r} have several units: {all_units}. Give each row its units, "
                "and its error in a column."
            )
        for unit in all_units:
            rows = np.flatnonzero((row_names == name) & ((units == unit) | (len(all_units) == 1)))
            part = table.drop_vars("variable").isel({table["variable"].dims[0]: rows})
            values = part["value"].rename(name)
            if unit:
                values = values.assign_attrs(units=unit)
            column = Column.of(values, part)
            if (
                counterpart := find_counterpart(column, options, offers, sole=len(names) == 1)
            ) is None:
                unmatched[name] = column.quantity
                continue
            by_row = np.shape(error_std) == (len(row_names),)  # type: ignore[arg-type]
            given = np.asarray(error_std)[rows] if by_row else error_std
            observed = _make_variable(options, part, values, counterpart, given, rows)
            yield replace(
                observed, predicted=_select_rows(observed.predicted, rows, len(row_names))
            )
    if unmatched and (len(unmatched) == len(names) or PRODUCT not in table.variables):
        raise ValueError(explain_no_match(unmatched, offers))
    if unmatched:
        warn(
            f"Ignoring the observations of {list(unmatched)}. {explain_no_match(unmatched, offers)}"
        )


def _read_units(values: xr.DataArray, table: xr.Dataset, is_alone: bool) -> Array | None:
    """Each row's units, from a column of text: NAME_units, or `units` if the values are alone."""
    prefix = rf"({re.escape(str(values.name))}[_ ])"
    pattern = f"{prefix}?units?" if is_alone else f"{prefix}units?"
    for name, column in table.variables.items():
        if column.dtype.kind in "SUO" and re.fullmatch(pattern, str(name), re.IGNORECASE):
            return as_texts(column).set_dims(values.sizes).values.astype(object)
    return None


def _with_all_units(table: xr.Dataset) -> xr.Dataset:
    """Copy the units that a wide table has in columns of text to the attributes of its values."""
    if not any(str(name).lower().endswith(("unit", "units")) for name in table.variables):
        return table
    numeric = {n: v for n, v in table.data_vars.items() if v.dtype.kind in "iuf"}
    floats = [n for n, v in numeric.items() if v.dtype.kind == "f" and not is_error(n, v.attrs)]
    for name in (name for name, column in numeric.items() if "units" not in column.attrs):
        by_row = _read_units(table[name], table, floats == [name])
        units = [] if by_row is None else sorted(set(by_row.flat) - {""})
        if len(units) > 1:
            raise ValueError(f"The rows of {name!r} have several units: {units}.")
        if units:
            table = table.assign({name: table[name].assign_attrs(units=units[0])})
    return table


def _select_rows(predicted: xr.DataArray | None, rows: Array, count: int) -> xr.DataArray | None:
    """Select `rows` from precomputed H(x), if that was given for all `count` rows of a table."""
    if predicted is None:
        return None
    member = member_dimension(predicted.to_dataset(name="equivalents"))
    along = [dim for dim, size in predicted.sizes.items() if size == count and dim != member]
    return predicted.isel({along[-1]: rows}) if along else predicted
