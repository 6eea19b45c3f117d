"""Coarse, evenly spaced nodes over a plane, on which displacements are held."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from xr_wenkf.numerics.arrays import Array, Line, Lines
from xr_wenkf.numerics.compiled import for_kernel, inner, jit
from xr_wenkf.numerics.wavelets.linear import LineMap, apply_maps
from xr_wenkf.numerics.wavelets.smoothing import blur

_BLUR = 0.6  # steps of a lattice: the Gaussian width that keeps shorter waves from aliasing


@dataclass(frozen=True)
class Lattice:
    """Nodes that span the plane `grid`, from its first cell to its last or round a periodic axis.

    A place on the plane is (row, column), in fractional indices of the grid.
    """

    grid: Lines
    lines: Lines

    @classmethod
    def of(cls, grid: Lines, stride: float = 1) -> "Lattice":
        """The nodes about `stride` cells apart. By default they are the cells themselves."""
        lines = []
        for size, periodic in grid:
            end = 0 if periodic else 1  # a bounded axis has one node more than it has steps
            lines.append(Line(math.ceil((size - end) / stride) + end, periodic))
        return cls(grid, tuple(lines))

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of nodes along each axis."""
        return tuple(line.size for line in self.lines)

    @cached_property
    def steps(self) -> Array:
        """The distance between nodes along each axis, in cells."""
        steps = []
        for cells, nodes in zip(self.grid, self.lines, strict=True):
            end = 0 if cells.periodic else 1
            steps.append(max(cells.size - end, 1) / max(nodes.size - end, 1))
        return np.array(steps)

    @cached_property
    def periods(self) -> Array:
        """The length of each periodic axis in cells, and zero for a bounded one."""
        return np.array([size if periodic else 0 for size, periodic in self.grid], float)

    @cached_property
    def places(self) -> Array:
        """The places (2, *shape) of the nodes."""
        return (np.indices(self.shape) * self.steps[:, None, None]).astype(np.float32)

    def at(self, fields: Array, places: Array) -> Array:
        """Interpolate `fields` (member, field, *shape) bilinearly to `places` (member, 2, ...).

        Either may have one member, which is broadcast. Places beyond an edge get the edge's values.
        """
        flat = for_kernel(places.astype(np.float32, copy=False)).reshape(len(places), 2, -1)
        count = max(len(fields), len(places))
        out = np.empty((count, fields.shape[1], flat.shape[2]), np.float32)
        per_row, per_column = 1 / self.steps
        wraps_y, wraps_x = (line.periodic for line in self.lines)
        fields = for_kernel(fields.astype(np.float32, copy=False))
        _interpolate(fields, flat, per_row, per_column, wraps_y, wraps_x, out)
        return out.reshape(*out.shape[:2], *places.shape[2:])

    def nearest(self, values: Array, places: Array) -> Array:
        """The `values` (*shape) at the node that is nearest to each of `places` (2, ...)."""
        index = []
        for along, step, (size, periodic) in zip(places, self.steps, self.lines, strict=True):
            node = np.floor(along / step + 0.5).astype(np.intp)
            index.append(node % size if periodic else node.clip(0, size - 1))
        return values[tuple(index)]

    def onto(self, other: "Lattice", fields: Array) -> Array:
        """Interpolate `fields` (member, field, *shape) to the nodes of an `other` lattice."""
        return fields if other == self else self.at(fields, other.places[None])

    def blur(self, fields: Array, width: float) -> Array:
        """The Gaussian average of `fields` (..., *shape), over `width` nodes."""
        return blur(fields, self.lines, width)

    def average(self, fields: Array, places: tuple[Array, ...]) -> Array:
        """Average fine `fields` about each node. `places` has their rows' and columns' places."""
        maps = [
            _averaging(along.astype(float).tobytes(), line, step)
            for along, line, step in zip(places, self.lines, self.steps, strict=True)
        ]
        return apply_maps(maps, fields)

    @property
    def axes(self) -> tuple[Array, ...]:
        """The places of the nodes' rows, and those of their columns."""
        return tuple(np.arange(n) * step for n, step in zip(self.shape, self.steps, strict=True))


@lru_cache(maxsize=64)
def _averaging(contents: bytes, line: Line, step: float) -> LineMap:
    """The Gaussian weights, for each node of an axis, of points at the places in `contents`."""
    places = np.frombuffer(contents) / step
    nodes = np.round(places).astype(int)[:, None] + np.arange(-2, 3)
    weights = np.exp(-0.5 * ((nodes - places[:, None]) / _BLUR) ** 2)
    weights *= line.periodic | ((nodes >= 0) & (nodes < line.size))
    points = np.repeat(np.arange(len(places)), nodes.shape[1])
    entries = weights.ravel(), (nodes.ravel() % line.size, points)
    matrix = sparse.csr_array(entries, (line.size, len(places)))
    matrix.eliminate_zeros()
    return LineMap.of(sparse.diags_array(1 / np.maximum(matrix.sum(1), 1e-30)) @ matrix)


@inner
def bracket(index: float, size: int, periodic: bool) -> tuple[np.uintp, np.uintp, float]:
    """The points on either side of a fractional index, and the weight of the second.

    They are unsigned, which spares Numba the test for an index from the end.
    """
    if periodic and not 0 <= index < size:
        index -= size * np.floor(index / size)
    index = min(index, size - 1 + periodic) if index > 0 else 0.0  # NaN too stays within bounds
    below = min(int(index), size - 1)
    above = below + 1 if below < size - 1 else (0 if periodic else below)
    return np.uintp(below), np.uintp(above), index - below


@jit
def _interpolate(
    fields: Array,
    places: Array,
    per_row: float,
    per_column: float,
    wraps_y: bool,
    wraps_x: bool,
    out: Array,
) -> None:
    for member in range(len(out)):
        planes, at = fields[member % len(fields)], places[member % len(places)]
        for point in range(out.shape[2]):
            i, k, up = bracket(at[0, point] * per_row, planes.shape[1], wraps_y)
            j, m, right = bracket(at[1, point] * per_column, planes.shape[2], wraps_x)
            for f in range(len(planes)):
                lower = planes[f, i, j] + right * (planes[f, i, m] - planes[f, i, j])
                upper = planes[f, k, j] + right * (planes[f, k, m] - planes[f, k, j])
                out[member, f, point] = lower + up * (upper - lower)
