"""The cells among which a variable's values may move. One coast serves for all its levels."""

from typing import NamedTuple

import numpy as np

from xr_wenkf.execution.reading import take_top_and_bottom
from xr_wenkf.execution.tasks import Lazy, Runner
from xr_wenkf.grids.distances import link_wet_cells
from xr_wenkf.grids.fields import Field
from xr_wenkf.grids.planes import FieldMetadata, Planes, flatten_planes, split_planes
from xr_wenkf.numerics.arrays import Array, Block, Indices, Lines, Mask

_ISLET = 9  # cells, up to which land is passed over
_RESTING = 0.02  # the least share of cells with spread in which some member has the calm value


class WaterMasks(NamedTuple):
    """Two masks (y, x) of a variable, each true where it holds at the top or the bottom level."""

    wet: Mask
    varying: Mask  # where the members differ


def read_water_masks(field: Field, run: Runner) -> Lazy[WaterMasks]:
    """The WaterMasks of a field whose last axes are y and x."""
    block = run.operand(take_top_and_bottom(field.canonical(), field, axes=2))
    active = run.operand(take_top_and_bottom(field.active(), field, axes=2))
    return run.call(_find_water, block, active, run.constant(field.metadata()))


def find_free_cells(members: Array, planes: Planes) -> Mask:
    """The cells of one plane that may be written: not land, and not a wall.

    A wall is a cell in which all `members` (member, y, x) agree, unless their value is a calm
    background to the features. Such a value is recognized by also occurring in cells with spread.
    """
    free = np.ones(members.shape[1:], bool) if planes.valid is None else planes.valid[0]
    if planes.agreed is None:
        return free
    walls = planes.agreed[0]
    if planes.dry is not None:
        walls = walls & ~planes.dry[0]
    if walls.any():
        calm = np.median(members[0, walls])
        varying = members[:, free & ~planes.agreed[0]]
        if np.count_nonzero((varying == calm).any(0)) > _RESTING * varying.shape[1]:
            walls = walls & (members[0] != calm)
    return np.asarray(free & ~walls)


def scale_mean(planes: Planes, wet: Mask) -> Array:
    """The mean (1, y, x) of one plane, centred and divided by its spread; zero where not wet."""
    centred = np.where(wet, planes.mean - planes.mean[0, wet].mean(), 0)
    return np.asarray(centred / planes.scale[0], np.float32)


def flood_islets(wet: Mask, lines: Lines) -> Mask:
    """`wet`, with the specks of land that a storm or an eddy passes over."""
    if wet.all() or min(wet.shape) <= _ISLET:  # across a narrow grid, a speck may be a dam
        return wet
    islands = label_parts(~wet, lines) + 1
    return np.asarray(wet | (np.bincount(islands.ravel())[islands] <= _ISLET))


def label_parts(cells: Mask, lines: Lines) -> Indices:
    """Number the connected parts of `cells`, across a periodic seam too. Other cells get -1."""
    from scipy.sparse.csgraph import connected_components

    links = link_wet_cells(cells, lines, np.zeros((2, 0), int))[0]
    return np.where(cells, connected_components(links, directed=False)[1].reshape(cells.shape), -1)


def _find_water(block: Block, active: Mask | None, metadata: FieldMetadata) -> WaterMasks:
    values, active = flatten_planes(block, active, 2)
    wet, varying, valid = np.zeros((3, *values.shape[2:]), bool)
    for number in range(values.shape[1]):
        part = slice(number, number + 1)
        mask = None if active is None else active[part]
        planes = split_planes(values[:, part], mask, metadata, np.dtype(np.float32))
        valid |= True if planes.valid is None else planes.valid[0]
        if planes.scale[0]:
            wet |= find_free_cells(values[:, number], planes)
            varying |= planes.variance[0] > 0
    return WaterMasks(wet, varying) if wet.any() else WaterMasks(valid, valid)
