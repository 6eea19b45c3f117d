"""Tabulate observed values against an ensemble's H(x), for the O-B and O-A diagnostics."""

from dataclasses import replace

import numpy as np

from xr_wenkf.analysis.planning.plan import Plan
from xr_wenkf.analysis.predict import predict
from xr_wenkf.analysis.screen import detect_mismatches, mark_outliers, mark_unusable
from xr_wenkf.execution.limits import get_limits
from xr_wenkf.execution.tasks import Lazy, Runner
from xr_wenkf.grids.fields import Data, Field, is_lazy
from xr_wenkf.numerics.arrays import Array, Indices
from xr_wenkf.observations.innovations import Innovations
from xr_wenkf.observations.placement import Placement, require_errors
from xr_wenkf.observations.screening.mismatch import MOST_ROWS, Mismatches

Columns = dict[str, Data]
MEMBERS_COLUMN = "predicted_members"
STATED = "value", "error_std"  # the columns that do not depend on the ensemble


class Batches:
    """A table in the batches that it was computed in. `order` gives each row's final position.

    A worker that merged the parts would hold the whole table twice, so that is left to the client.
    """

    def __init__(self, tables: list[Columns], order: Indices | None) -> None:
        self._tables, self._order = tables, order

    def merge(self) -> Columns:
        """The whole table, which then replaces its parts."""
        if self._order is not None:
            self._tables, self._order = [_merge(self._tables, self._order)], None
        return self._tables[0]


def tabulate(placements: list[Placement], members: bool) -> Lazy[Columns]:
    """A row for each observation: mean H(x), spread, status, `STATED`, and if asked each H(x)."""
    batches = tabulate_in_batches(placements, members, stated=True)
    return Runner(is_lazy(batches)).call(Batches.merge, batches)


def tabulate_in_batches(placements: list[Placement], members: bool, stated: bool) -> Lazy[Batches]:
    """As `tabulate`, computing H(x) in batches, and with the `STATED` columns only if asked."""
    require_errors([p for p in placements if p.observed.options.outlier_threshold])
    placements = [replace(_without_superobs(placement), numbers=None) for placement in placements]
    plan = Plan.of(placements)
    if members or len(batches := _cut_batches(plan)) == 1:
        return plan.run.call(Batches, [_tabulate(plan, members, stated)], None)
    sample = replace(plan, placements=list(map(_thin, placements)))
    mismatches = detect_mismatches(sample, predict(sample))
    tables = []
    for batch in batches:
        chosen = [
            placement[rows] for placement, rows in zip(placements, batch, strict=True) if len(rows)
        ]
        tables.append(_tabulate(replace(plan, placements=chosen), members, stated, mismatches))
    return plan.run.call(Batches, tables, plan.run.constant(_order(batches, placements)))


def _thin(placement: Placement) -> Placement:
    count = len(placement.status)
    return placement[np.arange(0, count, count // (10 * MOST_ROWS) + 1)]  # many may be gaps


def _tabulate(
    plan: Plan, members: bool, stated: bool, mismatches: Lazy[Mismatches] | None = None
) -> Lazy[Columns]:
    screened = plan.run.call(mark_outliers, mark_unusable(plan, predict(plan), mismatches))
    return plan.run.call(_collect_columns, screened, members, stated)


def _cut_batches(plan: Plan) -> list[list[Indices]]:
    """Batches of few enough observations to hold their H(x), as the rows of each set.

    A batch is of one field, and of as few of its planes as can be. Duplicates stay together.
    """
    size = max(get_limits().batch_values // plan.members, 1)
    if sum(len(p.status) for p in plan.placements) <= 2 * size:
        return [[]]
    batches = []
    for field in plan.observed:
        keys = [_find_keys(p, field) if p.field is field else np.zeros(0) for p in plan.placements]
        ends = np.unique(np.sort(np.concatenate(keys))[size::size])
        labels = [np.searchsorted(ends, set_keys, "right").astype(np.int32) for set_keys in keys]
        for number in range(len(ends) + 1):
            batch = [np.flatnonzero(set_labels == number) for set_labels in labels]
            if any(map(len, batch)):
                batches.append(batch)
    return batches


def _find_keys(placement: Placement, field: Field) -> Array:
    """A sort key that orders the observations by plane, and is equal for duplicates."""
    keys = placement.identity / 2.0**64
    for dim in reversed(field.extra):
        if (position := placement.positions.get(dim)) is not None and not is_lazy(position):
            keys = (np.floor(np.nan_to_num(position)) + keys) / field.variable.sizes[dim]
    return keys


def _order(batches: list[list[Indices]], placements: list[Placement]) -> Indices:
    """Where the rows of the batches, one after another, lie among those of all sets."""
    starts = np.cumsum([0, *(len(placement.status) for placement in placements)])
    indices = [
        rows + start for batch in batches for rows, start in zip(batch, starts, strict=False)
    ]
    return np.concatenate(indices, dtype=np.min_scalar_type(starts[-1]), casting="unsafe")


def _merge(tables: list[Columns], order: Indices) -> Columns:
    merged = {name: np.empty(len(order), column.dtype) for name, column in tables[0].items()}
    start = 0
    for table in tables:
        stop = start + len(table["status"])
        for name, column in table.items():
            merged[name][order[start:stop]] = column
        start = stop
    return merged


def _without_superobs(placement: Placement) -> Placement:
    observed = placement.observed
    if not observed.options.superobs:
        return placement
    options = replace(observed.options, superobs=False)
    return replace(placement, observed=replace(observed, options=options))


def _collect_columns(departures: list[Innovations], members: bool, stated: bool) -> Columns:
    tables = [
        {
            "value": rows.values,
            "error_std": rows.errors,
            "predicted": rows.mean,
            "spread": np.where(np.isnan(rows.mean), np.nan, rows.spread()),
            "status": rows.status,
        }
        for rows in departures
    ]
    if members:
        for table, rows in zip(tables, departures, strict=True):
            table[MEMBERS_COLUMN] = rows.equivalents()
    names = (name for name in tables[0] if stated or name not in STATED)
    return {name: np.concatenate([table[name] for table in tables], -1) for name in names}
