"""Describe in words how observations were read and matched, for `inspect` and the report."""

from collections import Counter

import numpy as np
import xarray as xr

from xr_wenkf.analysis.report import format_counts
from xr_wenkf.diagnostics.innovations import input_order
from xr_wenkf.grids.layout import as_text
from xr_wenkf.metadata.roles import VERTICAL, role_of
from xr_wenkf.models.known import quantity_of
from xr_wenkf.observations.placement import Placement
from xr_wenkf.observations.quality import apply_flags, find_flags, is_flag
from xr_wenkf.observations.sets import PREDICTS
from xr_wenkf.observations.tables import is_error, linked_error


def describe_matches(placements: list[Placement], table: xr.Dataset) -> list[str]:
    """For each variable of each set: its rows by status, and what was matched to what."""
    statuses = np.empty_like(table["status"].values)
    statuses[input_order(placements)] = table["status"].values
    lines, start = [], 0
    for placement in placements:
        own = statuses[start : (start := start + len(placement.status))]
        counts = format_counts(Counter(own.tolist())) or "none"
        lines.append(f"observations of {placement.observed.variable}: {counts}")
        lines += [f"  {words}" for words in placement.matched]
    return lines


def describe_table(table: xr.Dataset) -> str:
    """Summarize a table without a model: its positions, variables, errors and flags."""
    rows = [("dimensions", ", ".join(f"{dim}: {size}" for dim, size in table.sizes.items()))]
    for name, variable in table.variables.items():
        role = role_of(name, variable.attrs)
        if role and variable.dtype.kind in "iufM" and variable.size:
            kind = quantity_of(name, variable.attrs) if role in VERTICAL else role
            rows.append((kind, f"{name}: {_span(variable)}"))
    if "variable" in table.variables:
        kinds = Counter(table["variable"].values.astype(str).tolist())
        rows.append(("types", format_counts(kinds)))
    for name, values in table.data_vars.items():
        helper = is_flag(name, values.attrs) or is_error(name, values.attrs)
        helper |= PREDICTS in values.attrs
        helper |= bool(role_of(name, values.attrs))
        if values.dtype.kind == "f" and values.ndim and not helper:
            rows.append(("values", f"{name}: {_notes(table, values)}"))
    return as_text("Observations", rows)


def _span(variable: xr.Variable) -> str:
    low, high = (end.values for end in (variable.min(), variable.max()))
    if variable.dtype.kind == "M":
        return f"{low.astype('M8[s]')} to {high.astype('M8[s]')}"
    return f"{low:.6g} to {high:.6g} {variable.attrs.get('units', '')}".strip()


def _notes(table: xr.Dataset, values: xr.DataArray) -> str:
    notes = [f"{int(values.count())} from {_span(values.variable)}"]
    error = linked_error(table, values)
    notes.append("no error of its own" if error is None else f"error {error.name}")
    if flags := find_flags(table, values, True):
        bad = apply_flags(values.assign_coords({n: table[n].variable for n in flags}), flags, True)
        count = 0 if bad is None else int((bad & values.variable.notnull()).sum())
        notes.append(f"{count} flagged by {', '.join(map(str, flags))}")
    if members := sum(v.attrs.get(PREDICTS) == values.name for v in table.variables.values()):
        notes.append(f"equivalents of {members} members")
    return "; ".join(notes)
