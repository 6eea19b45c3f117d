"""Screen: give each observation its final status, and average those that ask for superobs."""

import itertools
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from xr_wenkf.analysis.planning.plan import Plan
from xr_wenkf.analysis.working.transforms import transform_observations
from xr_wenkf.execution.tasks import Lazy
from xr_wenkf.grids.planes import is_missing
from xr_wenkf.numerics.statistics.anamorphosis import Transform
from xr_wenkf.numerics.statistics.mixture import Mixture
from xr_wenkf.observations.innovations import Innovations
from xr_wenkf.observations.screening.mismatch import Mismatches, SetMetadata, find_mismatches
from xr_wenkf.observations.screening.repeats import (
    mark_duplicates,
    mark_other_times,
    mark_rounded_copies,
)
from xr_wenkf.observations.screening.superobs import average_in_cells
from xr_wenkf.observations.status import Status


def screen(
    plan: Plan, predicted: Lazy[list[Innovations]], mismatches: Lazy[Mismatches] | None = None
) -> Lazy[list[Innovations]]:
    """The innovations as the solve takes them: checked, transformed, and averaged if asked."""
    marked = mark_unusable(plan, predicted, mismatches)
    return plan.run.call(_screen, marked, plan.working.transforms, plan.working.mixture)


def detect_mismatches(plan: Plan, predicted: Lazy[list[Innovations]]) -> Lazy[Mismatches]:
    """Find the sets whose values cannot be of the model's quantity, as with wrong units."""
    subjects = plan.run.constant(list(map(SetMetadata.of, plan.placements)))
    return plan.run.call(_detect_mismatches, predicted, subjects, plan.working.transforms)


def mark_unusable(
    plan: Plan, predicted: Lazy[list[Innovations]], mismatches: Lazy[Mismatches] | None
) -> Lazy[list[Innovations]]:
    """Mark the rows that are missing, flagged or repeated, or whose set does not match the model.

    If `predicted` holds only some of the rows, pass the `mismatches` that all of them give.
    """
    mismatches = detect_mismatches(plan, predicted) if mismatches is None else mismatches
    labels = plan.run.constant([placement.observed.label for placement in plan.placements])
    return plan.run.call(_mark_unusable, predicted, labels, mismatches)


def average_early(rows: Innovations) -> Innovations:
    """Form superobs before H(x) is computed, which saves work, unless an outlier test needs it."""
    if not rows.screening.cells or rows.screening.outlier_threshold:
        return rows
    checked = _check_values(rows)
    mark_other_times([checked])
    mark_duplicates([checked])
    return average_in_cells(checked, rows.screening.cells)


def mark_outliers(sets: list[Innovations]) -> list[Innovations]:
    """Mark the rows beyond their set's `outlier_threshold`."""
    marked = []
    for rows in sets:
        if rows.screening.outlier_threshold:
            expected = np.hypot(rows.spread(), rows.errors)
            is_far = np.abs(rows.values - rows.mean) > rows.screening.outlier_threshold * expected
            is_outlier = is_far & (rows.status == Status.used)
            rows = replace(rows, status=np.where(is_outlier, np.int8(Status.outlier), rows.status))
        marked.append(rows)
    return marked


def _detect_mismatches(
    sets: list[Innovations], subjects: list[SetMetadata], transforms: Mapping[str, Transform]
) -> Mismatches:
    return find_mismatches(list(map(_check_values, sets)), subjects, transforms)


def _mark_unusable(
    sets: list[Innovations], labels: list[str], mismatches: Mismatches
) -> list[Innovations]:
    checked = []
    # A region's list has each set twice: its rows inside the region, and later those in the halo.
    for rows, label in zip(map(_check_values, sets), itertools.cycle(labels)):
        if label in mismatches:
            rows.status[rows.status == Status.used] = Status.mismatch
            mismatch = label, mismatches[label]
            rows = replace(rows, screening=rows.screening._replace(mismatch=mismatch))
        checked.append(rows)
    mark_other_times(checked)
    mark_duplicates(checked)
    mark_rounded_copies(checked)
    return checked


def _screen(
    sets: list[Innovations], transforms: Mapping[str, Transform], mixture: Mixture | None
) -> list[Innovations]:
    sets = mark_outliers([transform_observations(rows, transforms.get(rows.name)) for rows in sets])
    if any(rows.screening.cells for rows in sets):
        sets = [
            average_in_cells(rows, rows.screening.cells) if rows.screening.cells else rows
            for rows in sets
        ]
        sets = list(map(_check_values, sets))
        mark_duplicates(sets)  # two sets may have superobs in one cell
    return [replace(rows, noise=mixture.member_factor) for rows in sets] if mixture else sets


def _check_values(rows: Innovations) -> Innovations:
    status = rows.status.copy()
    errors = rows.errors
    if rows.origin.error_model in ("sample", "spectral") and rows.matrix is not None:
        variance = rows.matrix.var(0, ddof=1)
        finite = np.isfinite(variance)
        errors = np.where(finite, np.sqrt(variance[finite].sum() / max(finite.sum(), 1)), np.nan)
    if (rejected := rows.screening.rejected) is not None:
        takes_precedence = (status == Status.used) | (status > rejected)
        np.copyto(status, rejected, where=takes_precedence & (rejected != Status.used))
    status[(is_missing(errors) | ~(errors > 0)) & (status != Status.missing)] = Status.invalid_error
    status[is_missing(rows.values)] = Status.missing
    return replace(
        rows,
        status=status,
        screening=rows.screening._replace(rejected=None),
        errors=errors,
        identity=rows.identity.copy(),
    )
