"""Describe in words how observations were read and matched, for `inspect` and the report."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr

from xr_wenkf.analysis.report import format_counts
from xr_wenkf.diagnostics.innovations import input_order
from xr_wenkf.grids.fields import is_lazy
from xr_wenkf.grids.layout import as_text
from xr_wenkf.metadata.roles import VERTICAL, role_of
from xr_wenkf.models.names import quantity_of
from xr_wenkf.observations.error_columns import is_error, linked_error
from xr_wenkf.observations.locating.coordinates import Coordinates
from xr_wenkf.observations.placement import Placement
from xr_wenkf.observations.quality import apply_flags, is_flag, read_flags
from xr_wenkf.observations.quantities.copies import name_auxiliary
from xr_wenkf.observations.sets import PREDICTS, PRODUCT, SET_ASIDE, Observations
from xr_wenkf.observations.status import STATUS_NAMES

_MOST_COLUMNS = 12
_REASONS = {
    "invalid_error": "their errors are zero, negative or missing",
    "outside_window": "their times are in no window of the ensemble",
    "masked": "they lie on land or below the sea floor",
    "off_terrain": "their elevation is far from the model's ground",
    "mismatch": "they cannot be of what the model holds",
    "duplicate": "they repeat other rows, or their site has a report nearer in time",
    "outlier": "their innovations exceed outlier_threshold",
}


def name_set(observations: Observations) -> str:
    """The file that a set was read from, and the product that it was read as."""
    values = observations.values
    source = getattr(values, "encoding", {}).get("source", "a table")
    return f"{source} ({values.attrs[PRODUCT]})" if PRODUCT in values.attrs else str(source)


def describe_matches(placements: list[Placement], table: xr.Dataset) -> list[str]:
    """For each variable of each set: what it is matched to, any conversions, and unused rows.

    `table` holds the innovations of the `placements`.
    """
    ordered = table.isel(observation=np.argsort(input_order(placements)))
    lines = []
    start = 0
    last_name = None
    for placement in placements:
        observed = placement.observed
        stop = start + len(placement.status)
        rows = ordered.isel(observation=slice(start, stop))
        start = stop
        if (name := name_set(observed.options)) != last_name:
            lines.append(f"from {name}")
            last_name = name
        if observed.left_out:
            lines.append(f"  not used: {_shorten(observed.left_out)}")
        counts = format_counts(Counter(rows["status"].values.tolist())) or "none"
        lines.append(f"observations of {observed.variable}: {counts}")
        phrases = [
            *placement.matched,
            *_explain_losses(placement, rows),
            *_summarize(rows, placement),
        ]
        lines += [f"  {words}" for words in phrases]
    return lines


def _shorten(phrases: Sequence[str]) -> str:
    text = "; ".join(phrases[:_MOST_COLUMNS])
    more = len(phrases) - _MOST_COLUMNS
    return f"{text}; and {more} more" if more > 0 else text


def _explain_losses(placement: Placement, rows: xr.Dataset) -> Iterator[str]:
    """Why rows are not used, with a line for each reason."""
    status, has_value = rows["status"].values, np.isfinite(rows["value"].values)
    plane = [at for dim, at in placement.positions.items() if dim in placement.field.grid.plane]
    is_beyond = np.any([np.isnan(at) for at in plane if not is_lazy(at)], axis=0)
    reasons = {
        ("missing", "they have no value"): ~has_value,
        ("missing", "they lack a position, a level, a time, H(x) or a predictor"): has_value,
        ("outside", "they lie beyond the grid"): is_beyond,
        ("outside", "they lie above or below the levels"): ~is_beyond,
    }
    others = (name for name in STATUS_NAMES[1:] if name not in ("missing", "outside", "flagged"))
    reasons |= {(name, _REASONS[name]): np.True_ for name in others}
    observed = placement.observed
    coords = Coordinates(observed.values)
    for name, flag in observed.flags.items():
        if (bad := apply_flags({name: flag}, observed.options.quality)) is not None:
            reasons["flagged", f"{name} rejects them"] = coords.by_row(bad)
    for (name, words), applies in sorted(
        reasons.items(), key=lambda r: STATUS_NAMES.index(r[0][0])
    ):
        if count := np.count_nonzero((status == name) & applies):
            yield f"{count} {name}: {words}"


def _summarize(rows: xr.Dataset, placement: Placement) -> Iterator[str]:
    """The size of the innovations, which shows a wrong quantity or unit at a glance."""
    is_compared = np.isin(rows["status"].values, ("used", "mismatch"))
    if len(used := rows["innovation"].values[is_compared]):
        size = f"mean {used.mean():.3g}, RMS {np.sqrt(np.mean(used**2)):.3g}"
        units = "" if placement.units in (None, "1") else f" {placement.units}"
        yield f"observed less predicted: {size}{units}"


def describe_table(table: xr.Dataset) -> str:
    """Summarize a table without a model: its positions, variables, errors and flags."""
    rows = [("dimensions", ", ".join(f"{dim}: {size}" for dim, size in table.sizes.items()))]
    if PRODUCT in table.attrs:
        rows.append(("product", table.attrs[PRODUCT]))
    for name, variable in table.variables.items():
        role = role_of(name, variable.attrs)
        if (
            role
            and SET_ASIDE not in variable.attrs
            and variable.dtype.kind in "iufM"
            and variable.size
        ):
            kind = quantity_of(name, variable.attrs) if role in VERTICAL else role
            rows.append((kind, f"{name}: {_span(variable)}"))
    if "variable" in table.variables:
        kinds = Counter(table["variable"].values.astype(str).tolist())
        rows.append(("types", format_counts(kinds)))
    for name, values in table.data_vars.items():
        helper = is_flag(name, values.attrs) or is_error(name, values.attrs)
        helper |= PREDICTS in values.attrs
        helper |= bool(role_of(name, values.attrs) or name_auxiliary(name, values.attrs))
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
    if flags := read_flags(table, values, True):
        try:
            bad = apply_flags(flags, True)
            count = int((values.variable.notnull() & bad).sum())
            notes.append(f"{count} flagged by {', '.join(map(str, flags))}")
        except ValueError as problem:
            notes.append(str(problem))
    if members := sum(v.attrs.get(PREDICTS) == values.name for v in table.variables.values()):
        notes.append(f"equivalents of {members} members")
    return "; ".join(notes)
