"""Cut a plane that is too large for one task into aligned tiles with halos.

The cut depends on sizes alone, never on chunks, so lazy and NumPy results are the same.
"""

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xr_wenkf.execution.limits import get_limits
from xr_wenkf.grids.axes import index_axis
from xr_wenkf.grids.layout import Grid
from xr_wenkf.numerics.arrays import Array, Indices, Line, Lines
from xr_wenkf.numerics.geometry.mesh import mesh_of
from xr_wenkf.numerics.geometry.transfer import Transfer

_LONGEST_SIDE = 2**16


class Reach(NamedTuple):
    """How many grid steps a covariance reaches, and the multiple that a tile must start on."""

    distance: float
    alignment: int = 1


@dataclass(frozen=True)
class Span:
    """A tile's extent along one axis: it updates [start, stop), and reads `halo` points more."""

    line: Line
    start: int
    stop: int
    halo: int

    @property
    def is_whole(self) -> bool:
        """Whether the axis is not cut."""
        return self.stop - self.start == self.line.size

    @property
    def first(self) -> int:
        """The index at which the halo begins. It is negative where a periodic axis wraps."""
        return self.start - self.halo if self.line.periodic else max(self.start - self.halo, 0)

    def window(self, size: int) -> Indices:
        """The indices of the span and its halo, on this axis or a staggered one of that `size`."""
        if self.is_whole:
            return np.arange(size)
        last = self.stop + self.halo + size - self.line.size
        return np.arange(self.first, last if self.line.periodic else min(last, size)) % size

    def core(self, size: int) -> slice:
        """The slice of `window` that leaves out the halo."""
        stop = size if self.stop == self.line.size else self.stop
        return slice(self.start - self.first, stop - self.first)

    def local(self, position: Array, size: int) -> tuple[Array, Array, Array]:
        """Positions relative to `window`, a mask of those inside it, and of those in the core."""
        moved = (position - self.first) % size if self.line.periodic else position - self.first
        core = self.core(size)
        inside = (moved >= 0) & (moved <= len(self.window(size)) - 1)
        return moved, inside, (moved >= core.start) & (moved < core.stop)


@dataclass(frozen=True)
class Tile:
    """A rectangle of the analysis grid with its halo, as one Span for each axis."""

    spans: tuple[Span, ...]

    def lines(self, lines: Lines) -> Lines:
        """The sizes of a grid's axes within the tile and its halo."""
        if all(span.is_whole for span in self.spans):
            return lines
        return tuple(
            line if span.is_whole else Line(len(span.window(line.size)), False)
            for span, line in zip(self.spans, lines, strict=True)
        )

    def grid(self, grid: Grid) -> Grid:
        """The part of `grid` in the tile and its halo. An axis that is cut loses its coordinate."""
        if all(span.is_whole for span in self.spans):
            return grid
        parts = zip(self.spans, grid.axes, self.lines(grid.lines), strict=True)
        axes = (
            axis if span.is_whole else index_axis(axis.dim, axis.role, line.size)
            for span, axis, line in parts
        )
        return Grid(tuple(axes))

    def core(self, lines: Lines) -> tuple[slice, ...]:
        """Slices that cut the halo from the tile's part of a grid."""
        pairs = zip(self.spans, lines, strict=True)
        return tuple(slice(None) if span.is_whole else span.core(n) for span, (n, _) in pairs)

    def cells(self, lines: Lines) -> list[Indices]:
        """The indices along each axis of a grid that lie in the tile itself."""
        axes = zip(self.spans, lines, self.core(lines), strict=True)
        return [span.window(size)[core] for span, (size, _), core in axes]

    def transfer(self, transfer: Transfer) -> Transfer:
        """The tile's part of an interpolation to the analysis grid."""
        if transfer.is_identity or all(span.is_whole for span in self.spans):
            return transfer
        factors = list(transfer.factors)
        for axis, (span, factor) in enumerate(zip(self.spans, transfer.factors, strict=True)):
            if factor:
                factors[axis] = factor.crop(
                    span.window(span.line.size), span.window(factor.source[0].size)
                )
        return Transfer(factors)


def can_be_tiled(source: Lines, transfer: Transfer, lines: Lines) -> bool:
    """Whether the grid `source` is the analysis grid `lines`, or is staggered against it."""
    if mesh_of(source) or mesh_of(lines):
        return source == lines
    if len(transfer.factors) != len(lines):
        return False
    for (size, _), factor, line in zip(source, transfer.factors, lines, strict=True):
        if abs(size - line.size) > (0 if line.periodic else 1):
            return False
        if factor:
            rows, columns = factor.matrix.nonzero()
            if ((rows - columns + 1) % line.size > 2).any():
                return False
    return True


def whole_spans(lines: Lines) -> list[list[Span]]:
    """The spans of a grid that is not cut."""
    return [[Span(line, 0, line.size, 0)] for line in lines]


def cut_spans(
    lines: Lines, values_at_a_point: int, reach: Reach, poles: bool = False
) -> list[list[Span]]:
    """Cut each axis into spans, so that a tile holds about `Limits.tile_values` values.

    The x axis stays whole if there is a pole row, and so does a periodic axis on which the tiles
    could not stay aligned across the seam.
    """
    whole = whole_spans(lines)
    if math.isinf(reach.distance) or mesh_of(lines):
        return whole
    halo = _round_up(max(reach.distance, get_limits().least_halo), reach.alignment)
    points_left = get_limits().tile_values / values_at_a_point
    free = [not (line.periodic and line.size % reach.alignment) for line in lines]
    if poles:
        free[-1] = False
    for done, axis in enumerate(sorted(range(len(lines)), key=lambda i: (free[i], lines[i].size))):
        line = lines[axis]
        side = max(min(points_left ** (1 / (len(lines) - done)), _LONGEST_SIDE), 4 * halo)
        if free[axis] and line.size > side + 2 * halo:
            step = _round_up(line.size / math.ceil(line.size / side), reach.alignment)
            starts = range(0, line.size - 1, step)
            stops = [*starts[1:], line.size]
            whole[axis] = [
                Span(line, start, stop, halo) for start, stop in zip(starts, stops, strict=True)
            ]
        points_left /= whole[axis][0].stop
    return whole


def list_tiles(spans: list[list[Span]]) -> list[Tile]:
    """Every tile, in C order."""
    return [Tile(combination) for combination in itertools.product(*spans)]


def _round_up(value: float, multiple: int) -> int:
    return math.ceil(value / multiple) * multiple
