"""Cut the map into regions of equally many observations, and draw a sample of them.

Both depend on positions and sizes alone, so lazy and NumPy results are the same.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xr_wenkf.execution.limits import get_limits
from xr_wenkf.grids.distances import GridPoints, Metric, grid_points
from xr_wenkf.grids.fields import Field, is_lazy
from xr_wenkf.grids.planes import is_missing
from xr_wenkf.numerics.arrays import Indices, Mask, Points
from xr_wenkf.numerics.geometry.bisection import Cut, bisect, find_regions
from xr_wenkf.numerics.statistics.noise import hash_into
from xr_wenkf.observations.placement import Placement
from xr_wenkf.observations.status import Status

_SAMPLED_REGIONS = 3  # about one with its halo. A sparser sample would call for too long a radius
_MOST_REGIONS = 128  # each sends a border to every other
_FEWEST_CELLS, _FEWEST_OF_A_VALUE = 1000, 200  # that the sample keeps, if there are as many
_ROW_BYTES = 100  # beside H(x)


class Regions(NamedTuple):
    """The regions of an analysis, and a sample of its observations to estimate from."""

    cut: Cut
    size: int  # the number of regions
    labels: list[Indices]  # for each set, the region of each observation
    sample: list[Placement]
    shares: list[float]  # of each set's usable observations, that the sample holds

    def select(self, placements: Sequence[Placement], region: int) -> list[Placement]:
        """The observations of each set that lie in one region."""
        pairs = zip(placements, self.labels, strict=True)
        return [placement[np.flatnonzero(labels == region)] for placement, labels in pairs]


def cut_regions(
    placements: Sequence[Placement], sources: dict[Field, Field], reference: Field, columns: int
) -> Regions | None:
    """The Regions for observations with `columns` values of H(x) each. None if one suffices."""
    limits = get_limits()
    row_bytes = _ROW_BYTES + columns * max(reference.variable.dtype.itemsize, 4)
    if sum(len(p.status) for p in placements) * row_bytes <= limits.whole_bytes:
        return None
    fields = [sources[placement.field] for placement in placements]
    if not all(map(_can_be_cut, placements, fields)):
        return None
    usable = list(map(find_usable, placements))
    if (total := sum(map(np.count_nonzero, usable)) * row_bytes) <= limits.whole_bytes:
        return None
    cells = list(map(_find_cells, placements, fields))
    grids = {field: _list_points(grid_points(field, reference)) for field in set(fields)}
    counts = {field: np.zeros(len(grid), int) for field, grid in grids.items()}
    for field, set_cells, is_usable in zip(fields, cells, usable, strict=True):
        counts[field] += np.bincount(set_cells[is_usable], minlength=len(grids[field]))
    occupied = {field: np.flatnonzero(counts[field]) for field in dict.fromkeys(fields)}
    points = np.vstack([grids[field][indices] for field, indices in occupied.items()])
    weights = np.concatenate([counts[field][indices] for field, indices in occupied.items()])
    side = limits.least_side * Metric.of(reference.grid).steps[-2:][0]
    wanted = min(math.ceil(total / limits.region_bytes), _MOST_REGIONS)
    cut, size = bisect(points, weights, wanted, side, 0)
    if isinstance(cut, int):
        return None
    cell_regions = {field: find_regions(cut, grid) for field, grid in grids.items()}
    labels = [
        cell_regions[field][set_cells] for field, set_cells in zip(fields, cells, strict=True)
    ]
    capacity = _SAMPLED_REGIONS * limits.region_bytes / row_bytes
    shares = _share_out(list(map(np.count_nonzero, usable)), capacity)
    sample = list(map(_draw, placements, cells, usable, shares))
    shares = [
        len(drawn.status) / max(is_usable.sum(), 1) or 1.0
        for drawn, is_usable in zip(sample, usable, strict=True)
    ]
    return Regions(cut=cut, size=size, labels=labels, sample=sample, shares=shares)


def find_usable(placement: Placement) -> Mask:
    """Which observations may be used, as far as that shows without computing a lazy column."""
    usable = placement.status == Status.used
    if placement.rejected is not None and not is_lazy(placement.rejected):
        usable &= placement.rejected == Status.used
    return usable if is_lazy(placement.values) else usable & ~is_missing(placement.values)


def _can_be_cut(placement: Placement, field: Field) -> bool:
    """Whether the positions are in memory, and the errors are independent."""
    positions = [placement.positions.get(axis.dim) if axis else None for axis in field.axes]
    return placement.matrix is None and not any(at is None or is_lazy(at) for at in positions)


def _find_cells(placement: Placement, field: Field) -> Indices:
    """The flat index of the nearest cell of each observation, as for superobs."""
    positions = (placement.positions[dim] for dim in field.dims[-len(field.axes) :])
    nearest = [(np.nan_to_num(position) + 0.5).astype(np.intp) for position in positions]
    return np.ravel_multi_index(nearest, [line.size for line in field.lines], mode="wrap")


def _list_points(grid: GridPoints) -> Points:
    points = grid.points()
    return np.nan_to_num(points.reshape(-1, points.shape[-1]))


def _share_out(counts: list[int], capacity: float) -> list[float]:
    """The share of each set that fits into `capacity` rows. Small sets stay whole."""
    most = math.inf
    for left, count in zip(range(len(counts), 0, -1), sorted(counts), strict=True):
        if count > capacity / left:
            most = capacity / left
            break
        capacity -= count
    return [min(most / max(count, 1), 1.0) for count in counts]


def _draw(placement: Placement, cells: Indices, usable: Mask, share: float) -> Placement:
    """A `share` of the usable observations, whatever their order, or more if a fit needs more.

    Superobs are drawn by whole cells. Each category of a bias predictor keeps some rows.
    """
    keys = placement.identity
    shares = np.array(share)
    if placement.observed.options.superobs:
        keys = cells.astype(np.uint64)
        shares = np.maximum(shares, _FEWEST_CELLS / max(len(np.unique(cells[usable])), 1))
    if placement.predictors and any(placement.predictors.is_value):
        categories = np.flatnonzero(placement.predictors.is_value)
        has_value = placement.predictors.matrix[:, categories] != 0
        counts = has_value.T @ usable.astype(float)
        shares = np.maximum(shares, has_value @ (_FEWEST_OF_A_VALUE / counts.clip(1)))
    return placement[np.flatnonzero(usable & (hash_into(keys, 1) / 2.0**64 <= shares))]
