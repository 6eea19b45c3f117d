"""Read a table by its product's description, which leaves it in plain CF terms."""

import itertools
import re
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xr_wenkf.aliases import Attrs
from xr_wenkf.io.products import adjusted, radar, soundings
from xr_wenkf.io.products.description import NO_PRODUCT, Entry, Product
from xr_wenkf.metadata.dates import calendar_of, dates_of, seconds
from xr_wenkf.metadata.quantities import AT_SURFACE
from xr_wenkf.metadata.roles import role_of_name
from xr_wenkf.models.description import matches
from xr_wenkf.models.formulas import Formula, InapplicableError
from xr_wenkf.observations.positions import align_positions, with_true_times
from xr_wenkf.observations.quality import RULES, as_texts, list_links, valid_values
from xr_wenkf.observations.quantities.column import DERIVED_FROM
from xr_wenkf.observations.sets import HAS_DATUM, PRODUCT, SET_ASIDE

_STRUCTURES = {"adjusted": adjusted.read, "radar": radar.read, "soundings": soundings.read}


@dataclass(frozen=True)
class _Scope:
    """The columns of a table as a formula sees them: valid numbers, or seconds since 1970."""

    table: xr.Dataset

    def value(self, name: str) -> xr.Variable:
        variable = self.table.variables[name]
        if variable.dtype.kind == "m":
            return xr.Variable(variable.dims, variable.data / np.timedelta64(1, "s"))
        if variable.dtype.kind in "iuf" and " since " not in str(variable.attrs.get("units")):
            return valid_values(self.table[name])
        if (dates := dates_of(variable)) is None:
            raise ValueError(f"{name!r} holds no numbers.")
        return xr.Variable(variable.dims, seconds(dates, calendar_of(dates)))

    def vertical(self, values: xr.Variable) -> None:
        return None

    def from_surface(self, dim: Hashable) -> slice:
        return slice(None)

    def compute(self, choices: Iterable[str], name: str) -> xr.Variable | None:
        """The first formula that applies, in the units of the first column that it reads."""
        for formula in list_formulas(choices, name):
            if not set(formula.names) <= set(self.table.variables):
                continue
            try:
                values = formula.evaluate(self)
            except InapplicableError:
                continue
            first = self.table.variables[formula.names[0]].attrs if formula.names else {}
            return xr.Variable(values.dims, values.data, _pick(first, "units", "grid_mapping"))
        return None


def list_formulas(choices: Iterable[str], name: Hashable) -> list[Formula]:
    """An entry's formulas for the column `name`."""

    def spell(placeholder: re.Match[str]) -> str:
        return f"variable({f'{name}{placeholder[1]}'!r})"

    texts = (re.sub(r"\{name\}(\w*)", spell, text) for text in choices)
    return [Formula.parse(text, str(name)) for text in texts]


def match_entry(entry: Entry, name: Hashable, variable: xr.Variable) -> re.Match[str] | None:
    """Match an entry with a column's name or standard name. {name} is the flagged column."""
    pattern = re.compile(entry.pattern.replace("{name}", "(?P<owner>.+)"))
    return pattern.fullmatch(str(name)) or pattern.fullmatch(
        variable.attrs.get("standard_name", ":")
    )


def read_as(table: xr.Dataset, product: Product) -> xr.Dataset:
    """Apply a description. Each column follows the first entry that fits it."""
    if product.refusal:
        raise ValueError(f"This is {product.name}, which is not read: {product.refusal}")
    if product is not NO_PRODUCT:
        table = _rename(align_positions(with_true_times(table)), product)
        if product.structure:
            table = _STRUCTURES[product.structure](table)
        table = _describe_columns(table, product)
    # A coordinate outlasts arithmetic and selection, so that no table is corrected twice.
    return table.assign_coords({PRODUCT: product.name}).assign_attrs({PRODUCT: product.name})


def restore_attributes(table: xr.Dataset, product: Product) -> xr.Dataset:
    """Give back the units and flag rules that a table lost as a DataFrame. No value changes."""
    entries = []
    for entry in product.entries:
        keys = {key: entry.keys[key] for key in entry.keys.keys() - {"value", "error", "fill"}}
        entries.append(entry._replace(keys=keys))
    return _describe_columns(table, replace(product, entries=tuple(entries)))


def _rename(table: xr.Dataset, product: Product) -> xr.Dataset:
    for pattern, replacement in product.rename.items():
        for name in list(table.variables):
            match = re.fullmatch(pattern, str(name))
            if match and match.expand(replacement) not in table.variables:
                table = table.rename_vars({name: match.expand(replacement)})
    return table


def _describe_columns(table: xr.Dataset, product: Product) -> xr.Dataset:
    scope = _Scope(table)
    cf_table = table.copy()
    entry_of: dict[Hashable, Entry] = {}
    for entry in product.entries:
        for name in _list_fitting(entry, table) or [entry.pattern]:
            if name not in entry_of and (column := _read_column(scope, entry, name)) is not None:
                cf_table[name] = column
                entry_of[name] = entry
    if not product.optional:
        _check_fit(product, entry_of, scope)
    positions = [name for name, entry in entry_of.items() if entry.table == "positions"]
    flags = [name for name, entry in entry_of.items() if entry.table == "flags"]
    cf_table = cf_table.set_coords(positions)
    for name, entry in entry_of.items():
        if (error := scope.compute(entry.keys.get("error", ()), str(name))) is not None:
            attrs = _pick(cf_table[name].attrs, "units") | {
                "standard_name": f"{name} standard_error"
            }
            cf_table[f"{name}_error"] = error.dims, error.data, attrs
            _link(cf_table, [name], f"{name}_error")
    for name in flags:
        owner = _find_owner(entry_of[name], name, cf_table)
        pattern = re.escape(owner) if owner else entry_of[name].keys.get("of", ".*")
        owners = [other for other in cf_table.variables if matches(other, [pattern])]
        if not (owners or product.optional):
            raise ValueError(f"The flag {name!r} is of none of {list(cf_table.variables)}.")
        if not owners:
            cf_table.variables[name].attrs[SET_ASIDE] = 1
        _link(
            cf_table,
            [other for other in owners if other in cf_table.data_vars.keys() - flags],
            name,
        )
    return cf_table.drop_vars([name for name in table.variables if matches(name, product.drop)])


def _list_fitting(entry: Entry, table: xr.Dataset) -> list[Hashable]:
    """The columns that an entry fits. A {name} in its pattern must stand for another column."""
    may_be_coordinates = entry.table in ("positions", "flags")
    columns = table.variables if may_be_coordinates else table.data_vars.variables
    names = (name for name, column in columns.items() if match_entry(entry, name, column))
    return [name for name in names if _find_owner(entry, name, table) in (None, *table.variables)]


def _check_fit(product: Product, entry_of: dict[Hashable, Entry], scope: _Scope) -> None:
    """Refuse a description that names what the table lacks, which is most likely a slip."""
    columns = list(scope.table.variables)
    for entry in product.entries:
        if entry not in entry_of.values():
            raise ValueError(f"{entry.table}.{entry.pattern} fits none of {columns}.")
    for (name, entry), key in itertools.product(entry_of.items(), ("value", "error")):
        if key in entry.keys and scope.compute(entry.keys[key], str(name)) is None:
            raise ValueError(f"{entry.table}.{entry.pattern}.{key} needs more than {columns}.")


def _find_owner(entry: Entry, name: Hashable, table: xr.Dataset) -> str | None:
    """The column that a flag is named for."""
    match = match_entry(entry, name, table.variables[name])
    return match.groupdict().get("owner") if match else None


def _read_column(scope: _Scope, entry: Entry, name: Hashable) -> xr.Variable | None:
    """A column as an entry describes it; None if it is not there and cannot be computed."""
    keys = entry.keys
    stored = scope.table.variables.get(name)
    column = scope.compute(keys.get("value", ()), str(name))
    if column is not None and stored is not None:
        column.attrs = valid_values(scope.table[name]).attrs | column.attrs
    elif column is None and stored is not None:
        column = stored.copy(deep=False)
    if column is None:
        return None
    if "fill" in keys and column.dtype.kind in "iuf":
        numbers = valid_values(xr.DataArray(column.to_base_variable(), name=name))
        fills = np.array(keys["fill"], np.result_type(numbers.dtype, np.float32))
        column = numbers.copy(data=np.where(np.isin(numbers.data, fills), np.nan, numbers.data))
    if entry.table == "positions" and column.dtype.kind in "SO":
        column = as_texts(column)
    sources = [source for source in keys.get("derived_from", ()) if source in scope.table]
    marks = {
        AT_SURFACE: int(keys["at_surface"]) if "at_surface" in keys else None,
        HAS_DATUM: 1 if keys.get("own_zero") else None,
        SET_ASIDE: 1 if entry.table == "auxiliary" and not role_of_name(name) else None,
        DERIVED_FROM: " ".join(sources) or None,
    }
    defaults = {"units": keys["default_units"]} if "default_units" in keys else {}
    stated = _pick(keys, "units", "standard_name", *RULES) | _pick(marks, *marks)
    unmarked = {key: value for key, value in column.attrs.items() if key != SET_ASIDE}
    column.attrs = defaults | unmarked | stated
    if " since " in keys.get("units", "") and column.dtype.kind != "M":
        return xr.Variable(column.dims, dates_of(column), _pick(stated, "standard_name"))
    return column


def _pick(attrs: Attrs, *keys: str) -> dict[str, object]:
    return {key: attrs[key] for key in keys if attrs.get(key) is not None}


def _link(table: xr.Dataset, names: Iterable[Hashable], ancillary: Hashable) -> None:
    for name in names:
        attrs = table.variables[name].attrs
        attrs["ancillary_variables"] = " ".join(dict.fromkeys([*list_links(attrs), str(ancillary)]))
