"""Use the grid of gridded observations as the analysis grid, as Beezley et al. (2011) do."""

from dataclasses import replace

import numpy as np

from xr_wenkf.grids.axes import Axis
from xr_wenkf.grids.fields import Field
from xr_wenkf.grids.layout import Grid
from xr_wenkf.numerics.arrays import Array
from xr_wenkf.observations.placement import Placement


def find_observation_grid(placements: list[Placement]) -> tuple[Field, list[Placement]] | None:
    """A field on the observations' grid, and their indices in it. None if they share none."""
    lattice, field = placements[0].lattice, placements[0].field
    if lattice is None or field.grid.surface or len(lattice) != len(field.axes):
        return None
    averaged = any(placement.observed.options.superobs for placement in placements)
    if averaged or all(map(_is_all_of, field.grid.axes, lattice)):
        return None
    nodes = [np.unique(index) for index in lattice]
    for other in placements[1:]:
        same = other.field.lines == field.lines and other.field.grid.dims == field.grid.dims
        if other.lattice is None or not same:
            return None
        if not all(map(np.array_equal, nodes, map(np.unique, other.lattice))):
            return None
    axes = tuple(filter(None, map(_resample, field.grid.axes, nodes)))
    if len(axes) < len(nodes):
        return None
    moved = []
    for placement in placements:
        positions = {
            axis.dim: np.searchsorted(index, placement.positions[axis.dim]).astype(float)
            for axis, index in zip(axes, nodes, strict=True)
        }
        moved.append(replace(placement, positions=placement.positions | positions))
    return replace(field, grid=Grid(axes), axes=axes), moved


def _is_all_of(axis: Axis, index: Array) -> bool:
    return len(index) in (axis.size, len(axis.restore)) and not np.count_nonzero(index % 1)


def _resample(axis: Axis, index: Array) -> Axis | None:
    """The axis at the fractional indices `index`, or None unless those span it evenly."""
    if _is_all_of(axis, index):
        return axis
    steps = np.diff(index)
    step = steps.max(initial=0)
    if axis.period:
        spans = axis.size + index[0] - index[-1] < 1.5 * step
    else:
        spans = max(index[0], axis.size - 1 - index[-1]) < step
    if axis.kind == "index" or not spans or step > 2 * steps.min():
        return None
    values = np.append(axis.values, axis.values[0] + (axis.period or 0))
    values, order = np.interp(index, np.arange(axis.size + 1), values), np.arange(len(index))
    return replace(axis, values=values, order=order, restore=order)
