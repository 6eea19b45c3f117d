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
        counts = (math.ceil((n - (not ring)) / stride) + (not ring) for n, ring in grid)
        return cls(grid, tuple(Line(n, own.periodic) for n, own in zip(counts, grid, strict=True)))

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of nodes along each axis."""
        return tuple(line.size for line in self.lines)

    @cached_property
    def steps(self) -> Array:
        """The distance between nodes along each axis, in cells."""
        pairs = zip(self.grid, self.lines, strict=True)
        return np.array(
            [max(n - (not ring), 1) / max(m - (not ring), 1) for (n, ring), (m, _) in pairs]
        )

    @cached_property
    def periods(self) -> Array:
        """The length of each periodic axis in cells, and zero for a bounded one."""
        return np.array([size * periodic for size, periodic in self.grid], float)

    @cached_property
    def places(self) -> Array:
        """The places (2, *shape) of the nodes."""
        return (np.indices(self.shape) * self.steps[:, None, None]).astype(np.float32)

    def at(self, fields: Array, places: Array) -> Array:
        """Interpolate `fields` (member, field, *shape) bilinearly to `places` (member, 2, ...).

        Either may have one member, which then serves for all. Beyond an edge, its values go on.
        """
        flat = for_kernel(places.astype(np.float32, copy=False)).reshape(len(places), 2, -1)
        count = max(len(fields), len(places))
        out = np.empty((count, fields.shape[1], flat.shape[2]), np.float32)
        known = *(1 / self.steps), *(line.periodic for line in self.lines)
        _interpolate(for_kernel(fields.astype(np.float32, copy=False)), flat, *known, out)
        return out.reshape(*out.shape[:2], *places.shape[2:])

    def nearest(self, values: Array, places: Array) -> Array:
        """The `values` (*shape) at the node that is nearest to each of `places` (2, ...)."""
        index = []
        for along, step, (size, periodic) in zip(places, self.steps, self.lines, strict=True):
            own = np.floor(along / step + 0.5).astype(np.intp)
            index.append(own % size if periodic else own.clip(0, size - 1))
        return values[tuple(index)]

    def onto(self, other: "Lattice", fields: Array) -> Array:
        """Interpolate `fields` (member, field, *shape) to the nodes of an `other` lattice."""
        return fields if other == self else self.at(fields, other.places[None])

    def blur(self, fields: Array, width: float) -> Array:
        """The Gaussian average of `fields` (..., *shape), over `width` nodes."""
        return blur(fields, self.lines, width)

    def average(self, fields: Array, places: tuple[Array, ...]) -> Array:
        """Average fine `fields` about each node. `places` has their rows' and columns' places."""
        known = zip(places, self.lines, self.steps, strict=True)
        maps = [_averaging(own.astype(float).tobytes(), line, step) for own, line, step in known]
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
    index = min(index, size - 1 + periodic) if index > 0 else 0.0  # so NaN reads no foreign memory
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
        own, at = fields[member % len(fields)], places[member % len(places)]
        for point in range(out.shape[2]):
            i, k, up = bracket(at[0, point] * per_row, own.shape[1], wraps_y)
            j, m, right = bracket(at[1, point] * per_column, own.shape[2], wraps_x)
            for f in range(len(own)):
                lower = own[f, i, j] + right * (own[f, i, m] - own[f, i, j])
                upper = own[f, k, j] + right * (own[f, k, m] - own[f, k, j])
                out[member, f, point] = lower + up * (upper - lower)
