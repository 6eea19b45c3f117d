"""Let each measurement count once: find exact repeats, rounded copies, and a site's other times."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import scipy  # its parts load at their first use

from xr_wenkf.grids.distances import Metric
from xr_wenkf.grids.layout import Grid
from xr_wenkf.numerics.arrays import Array, Indices, Mask
from xr_wenkf.numerics.geometry.stencil import Stencil
from xr_wenkf.numerics.statistics.noise import hash_into
from xr_wenkf.observations.innovations import Innovations
from xr_wenkf.observations.status import Status

_PLACES_IN_A_CELL = 2**14
_BOXES_IN_A_CELL = 8  # along each axis
_ONE_TIME = 1800  # seconds: in a box, reports this close to the timeliest one are kept too
_CLOCKS_DIFFER = 120  # seconds: two times this close count as one, unless there is a third
_MOST_SOURCES = 4  # that may each carry a copy of one report
_SAME_SITE = 0.05  # rows within this share of the distance to the next site are at one site
_ROUNDED_KM, _ROUNDED_CELLS = 1.6, 0.1  # a hundredth of a degree each way; or without degrees
_ALIKE = 0.3  # of the stated error. Independent errors agree so well in a fifth of the pairs
_BY_CHANCE, _FALSE_ALARM = 0.2, 0.01
_ROUNDINGS = (  # (step, zero): powers of ten, and temperatures that were converted after rounding
    *((10.0**power, 0.0) for power in range(-8, 3)),
    *itertools.product((0.1, 1.0), (273.15, -273.15)),
    *itertools.product((5 / 9,), (0.0, 273.15)),
)


def mark_duplicates(sets: Sequence[Innovations]) -> None:
    """Mark exact repeats. Different values at one place get different random-draw identities."""
    usable = [np.flatnonzero(rows.status == Status.used) for rows in sets]
    identity = np.concatenate([rows.identity[at] for rows, at in zip(sets, usable, strict=True)])
    if np.diff(np.sort(identity)).all():
        return
    keys = np.hstack([_make_row_keys(rows, at) for rows, at in zip(sets, usable, strict=True)])
    keys = keys[keys.any(1)]
    order = np.lexsort((*keys[::-1], identity))
    new_place = np.append(True, np.diff(identity[order]) != 0)
    new_row = new_place | np.append(True, np.diff(keys[:, order]).any(0))
    count = np.cumsum(new_row)
    rank, repeated = np.empty_like(order), np.empty_like(new_row)
    rank[order] = count - np.maximum.accumulate(count * new_place)
    repeated[order] = ~new_row
    identity = np.where(rank > 0, hash_into(identity, rank), identity)
    ends = np.cumsum(list(map(len, usable)))[:-1]
    for rows, at, part in zip(sets, usable, np.split(identity, ends), strict=True):
        rows.identity[at] = part
    _mark(sets, usable, repeated)


def _make_row_keys(rows: Innovations, at: Indices) -> Array:
    """What tells rows at one place apart, as (key, row): value, error, and any given H(x).

    Rows of one set with given H(x) may be replicates of an experiment, so they are numbered too.
    """
    keys = np.zeros((6, len(at)))
    keys[:2] = rows.values[at], rows.errors[at]
    if rows.origin.is_precomputed and len(at):
        keys[2:5] = rows.mean[at], rows.unit[at], rows.anomalies[0, at]
        order = np.lexsort((*keys[::-1], rows.identity[at]))
        is_new = np.diff(keys[:, order]).any(0) | (np.diff(rows.identity[at][order]) != 0)
        count = np.arange(len(at))
        keys[5, order] = count - np.maximum.accumulate(count * np.append(True, is_new))
    return keys


def mark_other_times(sets: Sequence[Innovations]) -> None:
    """Of a site's usable reports in one time window, keep those nearest to the model's time."""
    timed = [rows for rows in sets if rows.screening.lag is not None and rows.screening.is_instant]
    for rows in timed:
        _keep_one_of_a_series(rows)
    # A mooring's position wanders, and each hour may be a set of its own, so compare rows within
    # small boxes. A second, shifted grid of boxes joins the sites that the first one splits.
    for group, shift in itertools.product(_by_variable(timed), (0, 0.5)):
        usable = [np.flatnonzero(rows.status == Status.used) for rows in group]
        parts = [rows[at] for rows, at in zip(group, usable, strict=True)]
        distance = np.concatenate([np.abs(np.asarray(rows.screening.lag)) for rows in parts])
        if len(distance) and np.ptp(distance) > _ONE_TIME:
            boxes = _hash_places(parts, _BOXES_IN_A_CELL, shift)
            numbers = pd.factorize(boxes)[0]
            nearest = np.full(len(boxes), np.inf, distance.dtype)
            np.minimum.at(nearest, numbers, distance)
            _mark(group, usable, distance > nearest[numbers] + _ONE_TIME)


def _keep_one_of_a_series(rows: Innovations) -> None:
    usable = np.flatnonzero(rows.status == Status.used)
    lag = np.asarray(rows.screening.lag, float)[usable]
    if not len(lag) or not np.ptp(lag):
        return
    sites = _hash_places([rows[usable]], _PLACES_IN_A_CELL)
    if np.diff(np.sort(sites)).all():
        return
    distance = pd.Series(np.abs(lag + 0.25))  # a tie goes to the earlier report
    apart = np.abs(lag - lag[distance.groupby(sites).transform("idxmin")])
    is_near = apart <= _CLOCKS_DIFFER
    is_a_series = pd.Series(lag).where(is_near).groupby(sites).transform("nunique").values > 2
    _mark([rows], [usable], ~is_near | (is_a_series & (apart > 0)))


def mark_rounded_copies(sets: Sequence[Innovations]) -> None:
    """Mark the later of two rows at one site, if most such pairs agree better than chance allows.

    Two sources often give one report with other rounding, of its value and of its position.
    """
    plain = [rows for rows in sets if _has_plain_rows(rows)]
    for group in _by_variable(plain):
        if len(group) == 1 and not group[0].screening.site_width:
            continue
        width = max(1 / _PLACES_IN_A_CELL, *(rows.screening.site_width for rows in group))
        usable = [np.flatnonzero(rows.status == Status.used) for rows in group]
        parts = [rows[at] for rows, at in zip(group, usable, strict=True)]
        values = np.concatenate([rows.values for rows in parts])
        errors = np.concatenate([rows.errors * rows.origin.has_errors for rows in parts])
        pairs = _pair_by_site(_list_places(parts).T, width)
        if all(rows.screening.lag is not None for rows in parts):
            lag = np.concatenate([np.asarray(rows.screening.lag) for rows in parts])
            pairs = pairs[:, np.abs(lag[pairs[0]] - lag[pairs[1]]) < _ONE_TIME]
        is_nonzero = values[pairs].any(0)  # two gauges agree when both are dry
        if not is_nonzero.any():
            continue
        rounding = np.median(_find_rounding_step(values[pairs[:, is_nonzero]]).max(0)) / 2
        tolerance = np.maximum(rounding, _ALIKE * errors[pairs].min(0))
        is_alike = np.isclose(values[pairs[0]], values[pairs[1]], rtol=1e-6, atol=tolerance)
        alike, count = np.sum(is_alike & is_nonzero), np.sum(is_nonzero)
        chance = scipy.special.bdtrc(alike - 1, count, _BY_CHANCE)
        if 2 * alike > count and chance < _FALSE_ALARM:
            _mark(group, usable, np.isin(np.arange(len(values)), pairs[1, is_alike]))


def find_site_width(grid: Grid) -> float:
    """By how many cells two sources may differ in the position of one site."""
    if grid.axes and (metric := Metric.of(grid)).spherical and metric.steps[-2:].min() > 0:
        return min(_ROUNDED_KM / float(metric.steps[-2:].min()), 1)
    return _ROUNDED_CELLS


def _has_plain_rows(rows: Innovations) -> bool:
    return not rows.origin.is_precomputed and rows.superobs is None and rows.matrix is None


def _by_variable(sets: Sequence[Innovations]) -> Iterator[list[Innovations]]:
    for source in dict.fromkeys(rows.source for rows in sets):
        yield [rows for rows in sets if rows.source == source]


def _mark(sets: Sequence[Innovations], usable: list[Indices], is_repeat: Mask) -> None:
    """Mark duplicates. `is_repeat` has an entry for each `usable` row, through all sets."""
    parts = np.split(is_repeat, np.cumsum(list(map(len, usable)))[:-1])
    for rows, at, part in zip(sets, usable, parts, strict=True):
        rows.status[at[part]] = Status.duplicate


def _list_places(sets: Sequence[Innovations]) -> Array:
    """The fractional indices of all rows, as (axis, row).

    A mesh has only the index of the nearest point. Interpolating a few arbitrary numbers from its
    points gives more axes, along which a row moves by about one in a cell.
    """
    indices = np.hstack([np.array(rows.positions) for rows in sets])
    if not any(rows.corners for rows in sets):
        return indices
    within = []
    for rows in sets:
        corners = rows.corners or Stencil(rows.positions[-1][:, None], np.ones((len(rows), 1)))
        numbers = np.multiply.outer(np.sqrt([2, 3, 5, 7]), corners.columns) % 1
        within.append(np.sum(2 * numbers * corners.weights, -1))
    return np.vstack([indices, np.hstack(within)])


def _hash_places(sets: Sequence[Innovations], per_cell: int, shift: float = 0) -> Array:
    boxes = np.floor(_list_places(sets) * per_cell + 0.25 + shift).astype(np.int64)
    return hash_into(np.zeros(boxes.shape[1], np.uint64), *boxes)


def _pair_by_site(points: Array, width: float) -> Indices:
    """Pairs (earlier, later) of rows that lie far nearer to each other than to the next site."""
    if len(points) <= _MOST_SOURCES:
        return np.zeros((2, 0), np.intp)
    tree = scipy.spatial.KDTree(points, balanced_tree=False, compact_nodes=False)
    # Few rows have any neighbour so near, and in the tree's order they are found fastest.
    nearest = tree.query(points[tree.indices], [2], distance_upper_bound=width)[0][:, 0]
    rows = np.sort(tree.indices[np.isfinite(nearest)])
    distances, neighbours = tree.query(points[rows], _MOST_SOURCES + 1)
    is_near = distances < np.minimum(_SAME_SITE * distances[:, -1:], width)
    first = np.where(is_near, neighbours, len(points)).min(1)
    return np.array([first, rows])[:, first < rows]


def _find_rounding_step(values: Array) -> Array:
    """The largest step of rounding that each value lies on, or else zero."""
    steps = np.zeros(values.shape)
    for step, zero in _ROUNDINGS:
        multiples = (values - zero) / step
        is_whole = np.abs(multiples - np.round(multiples)) < 1e-3
        steps[is_whole & (np.abs(multiples) > 0.5) & (step > steps)] = step
    return steps
