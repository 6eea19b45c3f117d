"""Give each region its halo: the observations of other regions within reach of its nodes."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from xr_wenkf.aliases import Keywords
from xr_wenkf.letkf.thinning import Nodes
from xr_wenkf.numerics.arrays import Array, Indices, Points
from xr_wenkf.numerics.geometry.neighbours import build_tree
from xr_wenkf.numerics.geometry.stencil import Stencil
from xr_wenkf.observations.innovations import Innovations
from xr_wenkf.observations.locator import Locator
from xr_wenkf.observations.status import Status

Border = list[Innovations | None]  # of each set, the observations that one region sends to another
_COLUMNS = "status", "identity", "values", "errors"
_PREDICTED = "mean", "unit", "anomalies"  # at this stage, filled only for precomputed H(x)


def list_borders(
    sets: list[Innovations], region: int, nodes: Nodes | None, locator: Locator, count: int
) -> list[dict[int, Indices]]:
    """For each of `count` regions, the rows of this `region` within its reach, by their set."""
    borders: list[dict[int, Indices]] = [{} for _ in range(count)]
    if nodes is None:
        return borders
    for number, rows in enumerate(sets):
        if not len(used := np.flatnonzero(rows.status == Status.used)):
            continue
        points = locator.metric.scale(locator.sites(rows[used])[0], nodes.lengths)
        periods = locator.metric.periods / nodes.lengths
        reach = 1.0
        if rows.screening.cells:  # superobs still to be formed need all the rows of their cells
            reach += 1.5 * locator.metric.steps.max() / nodes.lengths.min()
        for other in set(range(count)) - {region}:
            theirs = nodes.points[nodes.of_region(other)]
            if len(near := _find_near(points, theirs, periods, reach)):
                borders[other][number] = used[near].astype(np.int32)
    return borders


def cut_border(
    sets: list[Innovations], borders: list[dict[int, Indices]], to: int, gate: object
) -> Border:
    """The observations that a region sends `to` another, once the task `gate` is done."""
    return [rows[borders[to][n]] if n in borders[to] else None for n, rows in enumerate(sets)]


def _find_near(points: Points, nodes: Points, periods: Array, reach: float) -> Indices:
    """The points that lie within `reach` of any node."""
    if not len(points) or not len(nodes):
        return np.arange(0)
    near = np.arange(len(points))
    for component in np.flatnonzero(periods == 0):
        along, ends = points[near, component], nodes[:, component]
        near = near[(along > ends.min() - reach) & (along < ends.max() + reach)]
    if not len(near):
        return near
    distance = build_tree(nodes, periods).query(points[near], distance_upper_bound=reach)[0]
    return near[np.isfinite(distance)]


def add_halo(sets: list[Innovations], borders: list[Border]) -> list[Innovations]:
    """A region's own sets, and after them one more for each with its observations in the halo."""
    halo = []
    for number, rows in enumerate(sets):
        parts = [part for border in borders if (part := border[number]) is not None]
        joined = _join(parts) if parts else rows[np.zeros(0, np.intp)]
        halo.append(replace(joined, numbers=None))
    return [*sets, *halo]


def _join(parts: list[Innovations]) -> Innovations:
    first = parts[0]
    candidates = _COLUMNS + _PREDICTED if first.origin.is_precomputed else _COLUMNS
    names = [name for name in candidates if getattr(first, name) is not None]
    joined: Keywords = {n: np.concatenate([getattr(p, n) for p in parts], -1) for n in names}
    joined["positions"] = list(map(np.concatenate, zip(*(p.positions for p in parts), strict=True)))
    columns = [part.screening.list_columns() for part in parts]
    screened: Keywords = {
        name: np.concatenate([of_part[name] for of_part in columns]) for name in columns[0]
    }
    joined["screening"] = first.screening._replace(**screened)
    if first.superobs:
        counts = np.concatenate([part.superobs.counts for part in parts if part.superobs])
        joined["superobs"] = first.superobs._replace(counts=counts)
    if corners := [part.corners for part in parts if part.corners]:
        joined["corners"] = Stencil(
            np.vstack([stencil.columns for stencil in corners]),
            np.vstack([stencil.weights for stencil in corners]),
        )
    if first.predictors:
        matrix = sparse.vstack([p.predictors.matrix for p in parts if p.predictors], "csr")
        joined["predictors"] = first.predictors._replace(matrix=matrix)
    return replace(first, **joined)
