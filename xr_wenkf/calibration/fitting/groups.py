"""Which sets have enough rows for a fit, and which of them share one factor on their errors."""

from typing import NamedTuple

import numpy as np

from xr_wenkf.calibration.neighbours import FEWEST_SITES, has_enough_sites
from xr_wenkf.calibration.rows import Rows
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
    is_stated: bool  # whether they have errors, and no placeholders


def group_sets(rows: Rows, sets: list[Innovations], settings: CalibrationSettings) -> list[Group]:
    """Make each large set a group, and pool the small ones. Leave out a pool that is too small."""
    counts = np.bincount(rows.sets)
    ranked = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)].tolist()
    large = [number for number in ranked[:_MOST_GROUPS] if counts[number] >= FEWEST_ROWS]
    groups = [Group([number], sets[number].origin.has_errors) for number in large]
    for kind in (True, False):
        pool = [number for number in ranked[len(large) :] if sets[number].origin.has_errors == kind]
        groups += [Group(pool, kind)] if counts[pool].sum() >= _fewest(kind, settings) else []
    return groups


def label_rows(rows: Rows, groups: list[Group]) -> PerObservation:
    """The number of each row's group, or -1 if it is in none."""
    labels = np.full(len(rows), -1)
    for label, group in enumerate(groups):
        labels[np.isin(rows.sets, group.numbers)] = label
    return labels


def _fewest(is_stated: bool, settings: CalibrationSettings) -> int:
    return _FEWEST_FOR_A_SINGLE_STATE if is_stated and settings.members == 1 else FEWEST_ROWS


def list_obstacles(
    observed: list[Rows], sets: list[Innovations], settings: CalibrationSettings
) -> dict[int, str]:
    """Why nothing can be fitted to some of the sets, by their numbers."""
    if not settings.is_on:
        return {}
    found = {
        number: "the rows have no positions" if own.matrix is None else "they are correlated"
        for number, own in enumerate(sets)
        if (own.status == Status.used).any()
    }
    is_flat = not settings.is_oi and not any(rows.spread.any() for rows in observed)
    for rows in observed:
        counts, groups = np.bincount(rows.sets), group_sets(rows, sets, settings)
        reason = "the members are identical" if is_flat else _find_obstacle(rows, sets)
        for number in np.flatnonzero(counts).tolist():
            del found[number]
            if not any(number in group.numbers for group in groups):
                fewest = _fewest(sets[number].origin.has_errors, settings)
                found[number] = f"there are too few usable rows ({counts[number]} of {fewest})"
            elif reason:
                found[number] = reason
        if settings.is_oi and settings.given is None and (reason or not groups):
            reason = found[int(rows.sets[0])]
            raise ValueError(f"method='oi' cannot fit a covariance to {rows.name!r}, as {reason}.")
    return found


def _find_obstacle(rows: Rows, sets: list[Innovations]) -> str | None:
    if (rows.sites == rows.sites[0]).all():
        return "all rows are at one place"
    if not has_enough_sites(rows):
        return f"the rows are at fewer than {FEWEST_SITES} places"
    used = [sets[number] for number in np.flatnonzero(np.bincount(rows.sets))]
    if any(own.is_censored for own in used):
        return "many values lie within their errors of the transform's limit"
    if not np.ptp(np.concatenate([own.values[own.status == Status.used] for own in used])):
        return "all values are equal"
    return None if np.ptp(rows.innovation) else "all innovations are equal"
