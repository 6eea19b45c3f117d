"""The operators H and R for the usable observations of one tile, scaled by their errors."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xr_wenkf.covariance.prior import plane_slices
from xr_wenkf.grids.planes import Planes
from xr_wenkf.grids.stack import Stack
from xr_wenkf.numerics.arrays import (
    Array,
    Mask,
    ObservationVectors,
    PerObservation,
    PlaneStack,
    join,
)
from xr_wenkf.numerics.geometry.stencil import Stencil
from xr_wenkf.observations.errors import Errors
from xr_wenkf.observations.innovations import Innovations, draw_perturbations
from xr_wenkf.observations.windows import Window, scale_stencil

_ON_A_NODE = 0.75  # the least mean weight of H on the nearest grid point


class Block(NamedTuple):
    """The block of H and of R that belongs to one set."""

    stack: int
    rows: slice
    stencil: Stencil
    errors: Errors


@dataclass(frozen=True)
class Network:
    """The observing network of a tile: H, R and the innovations, all divided by the errors."""

    stacks: list[Stack]
    blocks: list[Block]
    predicted: ObservationVectors  # H a: the anomalies of the predictions, divided by sqrt(N - 1)
    innovation: PerObservation  # d - H mean
    identity: PerObservation
    sets: list[Innovations]
    places: Array  # (observation, axis): fractions of the way along each axis
    in_tile: Mask  # whether each observation lies in the tile itself, and not in its halo

    @property
    def is_white(self) -> bool:
        """Whether R is the identity."""
        return all(type(block.errors) is Errors for block in self.blocks)

    def observe(self, fields: list[PlaneStack]) -> ObservationVectors:
        """Apply H: from the observed planes to the observations."""
        return join([block.stencil.apply(fields[block.stack]) for block in self.blocks])

    def adjoint(self, vectors: ObservationVectors) -> list[PlaneStack]:
        """Apply H': from the observations to the observed planes."""
        shapes = ((len(vectors), *stack.anomalies.shape[1:]) for stack in self.stacks)
        fields = [np.zeros(shape, vectors.dtype) for shape in shapes]
        for block in self.blocks:
            block.stencil.add_adjoint(vectors[:, block.rows], fields[block.stack])
        return fields

    def errors_times(self, vectors: ObservationVectors) -> ObservationVectors:
        """Multiply by R, which after the scaling is the errors' correlation matrix."""
        if self.is_white:
            return vectors
        return join([block.errors.times(vectors[:, block.rows]) for block in self.blocks])

    def perturbations(self, seed: int) -> ObservationVectors:
        """Random observation errors for each member, with zero mean over the members."""
        return draw_perturbations(self.sets, seed, self.predicted.dtype)

    def planes(self) -> Array:
        """For each observation, the index of its nearest plane among all the observed planes."""
        if len(self.stacks) == len(self.stacks[0].levels) == 1:
            return np.zeros(len(self.innovation), int)
        parts = plane_slices(self.stacks)
        plane_numbers = []
        for stack, _, stencil, _ in self.blocks:
            nearest = np.take_along_axis(stencil.columns, stencil.weights.argmax(1)[:, None], 1)
            cells = self.stacks[stack].anomalies[0, 0].size
            plane_numbers.append(parts[stack].start + nearest[:, 0] // cells)
        return join(plane_numbers, 0)

    def with_weights(self, weights: list[Array]) -> "Network":
        """A copy whose H reads the same cells with other interpolation weights."""
        blocks = [
            block._replace(stencil=Stencil(block.stencil.columns, new))
            for block, new in zip(self.blocks, weights, strict=True)
        ]
        return replace(self, blocks=blocks)

    def on_nodes(self) -> "Network | None":
        """A copy whose H reads only the nearest grid point; None unless that is nearly so."""
        blocks = []
        for block in self.blocks:
            columns, weights = block.stencil.columns, block.stencil.weights
            total = weights.sum(1, keepdims=True)
            if weights.max(1).sum() < _ON_A_NODE * total.sum():
                return None
            nearest = np.take_along_axis(columns, weights.argmax(1)[:, None], 1)
            blocks.append(block._replace(stencil=Stencil(nearest, total)))
        return replace(self, blocks=blocks)

    def inflate(self, factor: float, dtype: np.dtype) -> "Network":
        """This network with the spread multiplied by `factor`, in the precision `dtype`."""
        if factor == 1 and all(stack.anomalies.dtype == dtype for stack in self.stacks):
            return self
        stacks = [
            stack
            if stack.anomalies.dtype == dtype
            else replace(stack, anomalies=stack.anomalies.astype(dtype))
            for stack in self.stacks
        ]
        network = self.with_weights([factor * block.stencil.weights for block in self.blocks])
        predicted = network.observe([stack.anomalies for stack in stacks])
        return replace(network, stacks=stacks, predicted=predicted)


def build_network(
    innovations: list[Innovations], windows: list[Window], planes: list[Planes], keep_agreed: bool
) -> Network | None:
    """Build the Network of the usable observations in a tile and its halo; None without any.

    With `keep_agreed`, B is zero in the cells where all members have the same value.
    """
    free = [source.mask_no_spread() for source in planes] if keep_agreed else planes
    blocks, sets, places, in_tile = [], [], [], []
    start = 0
    tiled = not all(span.is_whole for span in windows[0].tile.spans)
    for rows in innovations:
        window, source = windows[rows.source], planes[rows.source]
        at, positions = window.locate(rows, halo=True)
        corners = rows.corners[at] if rows.corners else None
        stencil = window.stencil(positions, source, corners)[0]
        stencil, unit = scale_stencil(stencil, source)
        if (valid := free[rows.source].valid) is not source.valid and valid is not None:
            stencil = Stencil(stencil.columns, stencil.weights * valid.reshape(-1)[stencil.columns])
            kept = np.flatnonzero(stencil.weights.any(1))
            at, stencil, unit = at[kept], stencil[kept], unit[kept]
            positions = [position[kept] for position in positions]
        if not len(at):
            continue
        in_tile.append(np.isin(at, window.locate(rows)[0]) if tiled else np.ones(len(at), bool))
        rows = rows[at]
        sets.append(rows)
        stencil = Stencil(stencil.columns, stencil.weights * (unit / rows.scale)[:, None])
        part = slice(start, start + len(at))
        start = part.stop
        blocks.append(Block(rows.source, part, stencil, rows.correlation()))
        places.append(_places(positions[len(window.picks) :], window))
    if not blocks:
        return None
    stacks, blocks = _drop_untouched(windows, free, blocks)
    return Network(
        stacks=stacks,
        blocks=blocks,
        predicted=join([rows.predicted() for rows in sets]),
        innovation=join([rows.innovation() for rows in sets], 0),
        identity=join([rows.identity for rows in sets], 0),
        sets=sets,
        places=join(places).T,
        in_tile=join(in_tile, 0),
    )


def _places(positions: list[Array], window: Window) -> Array:
    """Each observation's position (axis, observation), as a fraction of the analysis grid."""
    if (factor := window.transfer.factors[-1]) and factor.places is not None:
        return factor.places[:, positions[0].astype(np.intp)]
    return np.array([at / line.size for at, line in zip(positions, window.lines, strict=True)])


def _drop_untouched(
    windows: list[Window], sources: list[Planes], blocks: list[Block]
) -> tuple[list[Stack], list[Block]]:
    """Drop the planes that no observation touches, and renumber the blocks of H to match."""
    stacks: list[Stack] = []
    renumbered = list(blocks)
    for number, (window, planes) in enumerate(zip(windows, sources, strict=True)):
        block_numbers = [i for i, block in enumerate(blocks) if block.stack == number]
        if not block_numbers:
            continue
        cells = planes.mean[0].size
        touched = np.zeros(len(planes.mean), bool)
        for i in block_numbers:
            touched[blocks[i].stencil.columns // cells if len(touched) > 1 else 0] = True
        keep = slice(None) if touched.all() else np.flatnonzero(touched)
        for i in block_numbers:
            stencil = blocks[i].stencil
            if not touched.all():
                dropped = np.cumsum(~touched)[stencil.columns // cells]
                stencil = Stencil(stencil.columns - cells * dropped, stencil.weights)
            renumbered[i] = blocks[i]._replace(stack=len(stacks), stencil=stencil)
        valid = None if planes.valid is None or planes.valid[keep].all() else planes.valid[keep]
        anomalies = np.ascontiguousarray(planes.anomalies[:, keep])
        stacks.append(Stack(anomalies, valid, window.lines, window.transfer, window.levels[keep]))
    return stacks, renumbered
