"""Which sets have enough rows for a fit, and which of them share one factor on their errors."""

from typing import NamedTuple

import numpy as np

from xr_wenkf.calibration.neighbours import FEWEST_SITES, has_enough_sites
from xr_wenkf.calibration.rows import PooledRows
from xr_wenkf.calibration.settings import CalibrationSettings
from xr_wenkf.numerics.arrays import PerObservation
from xr_wenkf.observations.innovations import Innovations
from xr_wenkf.observations.status import Status

FEWEST_ROWS = 20
_FEWEST_FOR_A_SINGLE_STATE = 10  # it has no spread to fall back on, so even a rough fit is better
_MOST_GROUPS = 8  # sets of one variable that get an error of their own; smaller ones share one


class Group(NamedTuple):
    """Sets of one variable whose errors get the same factor."""

    numbers: list[int]
    is_stated: bool  # whether their errors were stated, and are not placeholders


def group_sets(
    rows: PooledRows, sets: list[Innovations], settings: CalibrationSettings
) -> list[Group]:
    """Make each large set a group, and pool the small ones. Leave out a pool that is too small."""
    counts = np.bincount(rows.sets)
    ranked = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)].tolist()
    large = [number for number in ranked[:_MOST_GROUPS] if counts[number] >= FEWEST_ROWS]
    groups = [Group([number], sets[number].origin.has_errors) for number in large]
    for is_stated in (True, False):
        pool = [
            number for number in ranked[len(large) :] if sets[number].origin.has_errors == is_stated
        ]
        if counts[pool].sum() >= _fewest(is_stated, settings):
            groups.append(Group(pool, is_stated))
    return groups


def label_rows(rows: PooledRows, groups: list[Group]) -> PerObservation:
    """The number of each row's group, or -1 if it is in none."""
    labels = np.full(len(rows), -1)
    for label, group in enumerate(groups):
        labels[np.isin(rows.sets, group.numbers)] = label
    return labels


def _fewest(is_stated: bool, settings: CalibrationSettings) -> int:
    return _FEWEST_FOR_A_SINGLE_STATE if is_stated and settings.members == 1 else FEWEST_ROWS


def list_skip_reasons(
    observed: list[PooledRows], sets: list[Innovations], settings: CalibrationSettings
) -> dict[int, str]:
    """Why nothing can be fitted to some of the sets, by their numbers."""
    if not settings.is_on:
        return {}
    # Sets that are not among the `observed` rows keep this reason.
    reasons = {
        number: "the rows have no positions" if rows.matrix is None else "they are correlated"
        for number, rows in enumerate(sets)
        if (rows.status == Status.used).any()
    }
    is_flat = not settings.is_oi and not any(rows.spread.any() for rows in observed)
    for rows in observed:
        counts = np.bincount(rows.sets)
        groups = group_sets(rows, sets, settings)
        reason = "the members are identical" if is_flat else _find_skip_reason(rows, sets)
        for number in np.flatnonzero(counts).tolist():
            del reasons[number]
            if not any(number in group.numbers for group in groups):
                fewest = _fewest(sets[number].origin.has_errors, settings)
                reasons[number] = f"there are too few usable rows ({counts[number]} of {fewest})"
            elif reason:
                reasons[number] = reason
        if settings.is_oi and settings.given is None and (reason or not groups):
            reason = reasons[int(rows.sets[0])]
            raise ValueError(f"method='oi' cannot fit a covariance to {rows.name!r}, as {reason}.")
    return reasons


def _find_skip_reason(rows: PooledRows, sets: list[Innovations]) -> str | None:
    if (rows.sites == rows.sites[0]).all():
        return "all rows are at one place"
    if not has_enough_sites(rows):
        return f"the rows are at fewer than {FEWEST_SITES} places"
    used = [sets[number] for number in np.flatnonzero(np.bincount(rows.sets))]
    if any(part.is_censored for part in used):
        return "many values lie within their errors of the transform's limit"
    if not np.ptp(np.concatenate([part.values[part.status == Status.used] for part in used])):
        return "all values are equal"
    return None if np.ptp(rows.innovation) else "all innovations are equal"
