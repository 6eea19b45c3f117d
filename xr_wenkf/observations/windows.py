"""A window is the part of an observed field that one task reads in order to compute H(x)."""

import math
from dataclasses import dataclass, replace

import numpy as np

from xr_wenkf.execution.tiles import Tile
from xr_wenkf.grids.planes import FieldMetadata, Planes, as_planes
from xr_wenkf.numerics.arrays import Array, Block, Indices, Line, Lines, Mask
from xr_wenkf.numerics.geometry.stencil import LEAST_WET_WEIGHT, Stencil
from xr_wenkf.numerics.geometry.transfer import Transfer
from xr_wenkf.observations.innovations import Innovations
from xr_wenkf.observations.status import Status


@dataclass(frozen=True)
class Window:
    """Some planes of an observed field, within a tile and its halo.

    `picks` are the entries that it holds along each extra dimension. H is linear, so an observation
    between the planes of two windows gets a share of its H(x) from each.
    """

    source: int
    metadata: FieldMetadata
    picks: list[Indices]
    tile: Tile
    grid: Lines  # the axes of the whole field
    levels: Array  # of each plane
    transfer: Transfer  # to the analysis grid
    resampling: Transfer | None = None  # to the observations' own grid, which `grid` then is

    @property
    def lines(self) -> Lines:
        """The size and periodicity of each axis within the tile and its halo."""
        return self.tile.lines(self.grid)

    def read(self, block: Block, active: Mask | None) -> Planes:
        """Split the window's data into mean, anomalies and mask, on the grid that H uses."""
        dtype = np.promote_types(block.dtype, np.float32)
        planes = as_planes(block, active, self.metadata, len(self.grid), dtype)
        return _resample(planes, self.resampling) if self.resampling else planes

    def read_or_zero(self, block: Array, active: Array | None) -> Planes:
        """Like `read`, but a blown-up field gives zero spread. Its update raises the error."""
        try:
            return self.read(block, active)
        except ValueError:
            return self.read(np.zeros_like(block), None)

    def locate(self, rows: Innovations, halo: bool = False) -> tuple[Array, list[Array]]:
        """The indices and positions of the usable observations in the tile, or also its `halo`."""
        chosen = rows.status == Status.used
        positions = list(rows.positions)
        for position, picks in zip(positions, self.picks, strict=False):
            chosen &= (position > picks[0] - 1) & (position < picks[-1] + 1)
        spans = zip(self.tile.spans, self.grid, strict=True)
        for axis, (span, line) in enumerate(spans, len(self.picks)):
            if not span.is_whole:
                positions[axis], in_window, in_core = span.local(positions[axis], line.size)
                chosen &= in_window if halo else in_window & in_core
        at = np.flatnonzero(chosen)
        return at, positions if len(at) == len(rows) else [position[at] for position in positions]

    def number_cells(self, positions: list[Array]) -> Array:
        """The flat index of each position's cell, by which to sort them in memory order."""
        sizes = [picks[-1] + 2 for picks in self.picks] + [line.size for line in self.lines]
        return np.ravel_multi_index(
            [position.astype(np.intp) for position in positions], sizes, "clip"
        )

    def stencil(
        self, positions: list[Array], planes: Planes, corners: Stencil | None
    ) -> tuple[Stencil, Array]:
        """The interpolation weights of H from wet cells, and which observations have such cells."""
        extra = len(self.picks)
        all_wet = np.ones(len(positions[0]), bool)
        split = extra + max(len(self.lines) - 2, 0)
        lines = self.lines[split - extra :]
        horizontal = corners or Stencil.at(positions[split:], lines)
        if len(planes.scale) == 1 and split == extra and self._are_all_on_first_plane(positions):
            return (horizontal, all_wet) if planes.valid is None else horizontal.wet(planes.valid)
        levels = Stencil(np.zeros((len(all_wet), 1), np.intp), np.ones((len(all_wet), 1)))
        for position, picks in zip(positions, self.picks, strict=False):
            levels = levels.then(_stencil_among(picks, position), len(picks))
        for position, line in zip(positions[extra:split], self.lines, strict=False):
            levels = levels.then(Stencil.at([position], [line]), line.size)
        cells = math.prod(line.size for line in lines)
        if planes.valid is None:
            return levels.then(horizontal, cells), all_wet
        return _wet_stencil(levels, horizontal, cells, planes.valid)

    def _are_all_on_first_plane(self, positions: list[Array]) -> bool:
        return all((at == picks[0]).all() for at, picks in zip(positions, self.picks, strict=False))


def _stencil_among(picks: Array, position: Array) -> Stencil:
    """Interpolation weights along an extra dimension. Entries outside `picks` get none."""
    along = Stencil.at([position], [Line(int(picks[-1]) + 2, False)])
    columns = np.searchsorted(picks, along.columns).clip(max=len(picks) - 1)
    return Stencil(columns, along.weights * (picks[columns] == along.columns))


def scale_stencil(stencil: Stencil, planes: Planes) -> tuple[Stencil, Array]:
    """Rescale H to act on unit-variance anomalies, and give each observation's scale factor."""
    several = len(planes.scale) > 1
    plane = stencil.columns // planes.mean[0].size if several else 0
    weights = stencil.weights * planes.scale[plane]
    unit = np.einsum("pc->p", weights)
    return Stencil(stencil.columns, weights / np.where(unit > 0, unit, 1)[:, None]), unit


def _resample(planes: Planes, transfer: Transfer) -> Planes:
    mean, anomalies = transfer.apply(planes.mean), transfer.apply(planes.anomalies)
    if planes.valid is None:
        return replace(planes, mean=mean, anomalies=anomalies)
    weight = transfer.apply(planes.valid.astype(float))
    valid = weight > LEAST_WET_WEIGHT
    weight = np.where(valid, weight, np.inf)
    anomalies = anomalies / weight.astype(anomalies.dtype)
    return replace(planes, mean=mean / weight, anomalies=anomalies, valid=valid)


def _wet_stencil(
    levels: Stencil, horizontal: Stencil, cells: int, valid: Array
) -> tuple[Stencil, Array]:
    """Interpolate from the wet corners on each level. Also say where every level had one."""
    columns, weights = [], []
    complete = np.ones(len(horizontal.columns), bool)
    for level, share in zip(levels.columns.T, levels.weights.T, strict=True):
        wet, has_wet_corner = Stencil(
            horizontal.columns + cells * level[:, None], horizontal.weights
        ).wet(valid)
        columns.append(wet.columns)
        weights.append(wet.weights * share[:, None])
        complete &= has_wet_corner | (share == 0)
    return Stencil(np.hstack(columns), np.hstack(weights)), complete
