"""Divide an analysis into separate problems and tiles, and gather what each of them reads."""

import itertools
import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from xr_wenkf.analysis.own_grid import on_own_grid
from xr_wenkf.analysis.report import Problem
from xr_wenkf.analysis.tasks import Runner
from xr_wenkf.analysis.tiles import Tile, can_be_tiled, cut, tiles_of
from xr_wenkf.covariance.base import Frame, Reach
from xr_wenkf.grids.fields import Data, Field, is_lazy, taken
from xr_wenkf.grids.pairs import transfer_between
from xr_wenkf.kernels.arrays import Array
from xr_wenkf.kernels.transfer import Transfer
from xr_wenkf.observations.placement import Placement
from xr_wenkf.observations.screening import Rows, Screened, Source, screen
from xr_wenkf.observations.status import Status
from xr_wenkf.observations.vertical import levels_from_surface


@dataclass(frozen=True)
class Region:
    """A tile of one problem, and the rows of each placement that it sees."""

    tile: Tile
    rows: dict[int, Array]  # by the number of the placement
    own: dict[int, Array]


class Plan:
    """The analysis grid, and how the work on it is divided.

    The analysis grid is the largest observed one. With `own_grid` it is the grid of the
    observations where they have one that spans the model's, as in the paper.
    """

    def __init__(
        self,
        placements: list[Placement],
        runner: Runner,
        independent_dims: Sequence[Hashable] = (),
        *,
        own_grid: bool = False,
        related: bool = True,
    ) -> None:
        self.runner, self.independent_dims, self.related = runner, independent_dims, related
        fields = [placement.field for placement in placements]
        self.reference = max(fields, key=_rank)
        if own_grid and (resampled := on_own_grid(placements)):
            self.reference, placements = resampled
        self.resampled = self.reference not in fields
        self.placements = placements
        self.frame = Frame(
            self.reference.lines, self.reference.grid.dims, self.reference.grid.roles
        )
        self.sources = {field: self.on_frame(field) for field in fields}
        for field, source in self.sources.items():
            if len(source.extra) > len(field.extra):
                raise ValueError(
                    f"{field.name!r} and {self.reference.name!r} lie along different axes, and "
                    "cannot be observed together. Assimilate one after the other."
                )
        self._transfers: dict[object, Transfer] = {}
        self.spans = cut(self.frame.lines, 1, Reach(math.inf))

    def on_frame(self, field: Field) -> Field:
        """A field with the axes of the analysis grid."""
        if field.grid.roles == self.frame.roles:
            return field
        return Field.of(field.geometry, field.name, self.frame.roles)

    def transfer(self, field: Field) -> Transfer:
        """P from a field's grid to the analysis grid."""
        if not self.related or not any(field.axes):
            return Transfer([None] * len(field.axes))
        if field.axes not in self._transfers:
            self._transfers[field.axes] = transfer_between(field, self.reference)
        return self._transfers[field.axes]

    @property
    def members(self) -> int:
        """The size of the ensemble."""
        return self.reference.variable.sizes[self.reference.geometry.member]

    def observed_planes(self) -> int:
        """How many planes one problem reads, at the most."""
        picks = (self._picks(field, {}).items() for field in self.sources)
        return sum(math.prod(len(i) for d, i in p if d not in self.independent_dims) for p in picks)

    def cut(self, reach: Reach, targets: Sequence[Field] = ()) -> None:
        """Use tiles if the planes are large, and the covariance, errors and grids allow it."""
        if self.resampled or any(placement.matrix is not None for placement in self.placements):
            return
        poles = any(field.poles().any() for field in targets)
        spans = cut(self.frame.lines, self.members * self.observed_planes(), reach, poles)
        fields = [field for field in (*self.sources.values(), *targets) if any(field.axes)]
        if math.prod(map(len, spans)) > 1 and all(
            all(field.axes) and can_be_tiled(self.transfer(field), self.frame.lines)
            for field in fields
        ):
            self.spans = spans

    @property
    def tiles(self) -> list[Tile]:
        """Every tile, in C order."""
        return tiles_of(self.spans)

    def problems_of(self, field: Field) -> Iterator[Problem]:
        """The problems that a field takes part in, in the C order of its dimensions."""
        dims = [dim for dim in field.extra if dim in self.independent_dims]
        for index in itertools.product(*(range(field.variable.sizes[dim]) for dim in dims)):
            pairs = zip(dims, index, strict=True)
            yield tuple(sorted(pairs, key=lambda pair: self.independent_dims.index(pair[0])))

    @cached_property
    def regions(self) -> dict[Problem, list[Region]]:
        """The tiles of each problem that has observations. Every row is owned by exactly one."""
        groups: dict[Problem, dict[int, Array]] = {}
        for number, placement in enumerate(self.placements):
            for problem, rows in self._by_problem(placement):
                groups.setdefault(problem, {})[number] = rows
        return {
            problem: [self._region(tile, rows, first=i == 0) for i, tile in enumerate(self.tiles)]
            for problem, rows in groups.items()
        }

    def screened(self, region: Region) -> Any:
        """The `Screened` of a region that has rows."""
        fields = list(dict.fromkeys(self.placements[number].field for number in region.rows))
        picks = {field: self._picks(field, region.rows) for field in fields}
        sources, blocks, masks = [], [], []
        for field in fields:
            source = self.sources[field]
            transfer, lines = self.transfer(source), region.tile.lines(source.lines)
            levels = levels_from_surface(source)[np.ix_(*picks[field].values())].reshape(-1)
            if self.resampled:
                identity = Transfer([None] * len(lines))
                sources.append(
                    Source(source.reading(), self.frame.lines, identity, levels, transfer)
                )
            else:
                sources.append(
                    Source(source.reading(), lines, region.tile.transfer(transfer), levels)
                )
            block, mask = self.cropped(source, picks[field], region.tile)
            blocks.append(block)
            masks.append(self.runner.operand(mask))
        sets: list[Rows] = []
        lazy: list[Data] = []
        for number in region.rows:
            field = self.placements[number].field
            rows = self._rows(number, region, fields.index(field), picks[field])
            sets.append(_without_lazy(rows, lazy))
        lazy = [self.runner.operand(data) for data in lazy]
        return self.runner.call(_screen, self.runner.constant((sources, sets)), blocks, masks, lazy)

    def cropped(self, field: Field, picks: dict[Hashable, Array], tile: Tile) -> tuple[Data, Data]:
        """The canonical data and mask of a field: some planes, within a tile and its halo."""
        indices = [picks.get(dim) for dim in field.extra]
        for span, axis in zip(tile.spans, field.axes, strict=True):
            indices.append(None if span.is_whole or not axis else span.window(axis.size))

        def crop(data: Data) -> Data:
            for number, index in enumerate(indices, 1):
                if index is not None and data.shape[number] > 1:
                    data = taken(data, index, number)
            return data

        mask = field.active()
        return crop(field.canonical()), None if mask is None else crop(mask)

    def _by_problem(self, placement: Placement) -> Iterator[tuple[Problem, Array]]:
        dims = [dim for dim in self.independent_dims if dim in placement.field.extra]
        if not dims:
            yield (), np.arange(len(placement.status))
            return
        usable, indices = placement.status == Status.used, []
        for dim in dims:
            position = placement.positions[dim]
            if is_lazy(position) or (position[usable] % 1).any():
                raise ValueError(
                    f"Observations of {placement.field.name!r} lie between the entries of "
                    f"{dim!r}, so it cannot be among independent_dims."
                )
            fallback = position[usable][0] if usable.any() else 0
            indices.append(np.where(usable, position, fallback).clip(0).astype(int))
        sizes = [placement.field.variable.sizes[dim] for dim in dims]
        flat = np.ravel_multi_index(indices, sizes)
        order = np.argsort(flat, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(flat[order])) + 1):
            if len(rows):
                yield (
                    tuple((dim, int(i[rows[0]])) for dim, i in zip(dims, indices, strict=True)),
                    rows,
                )

    def _region(self, tile: Tile, groups: dict[int, Array], first: bool) -> Region:
        seen, own = {}, {}
        for number, rows in groups.items():
            placement = self.placements[number]
            inside, core = np.ones((2, len(rows)), bool)
            for span, axis in zip(tile.spans, self.sources[placement.field].axes, strict=True):
                if axis and not span.is_whole:
                    _, near, owned = span.local(placement.positions[axis.dim][rows], axis.size)
                    inside, core = inside & near, core & owned
                    unplaced = placement.status[rows] != Status.used
                    inside[unplaced] = core[unplaced] = first
            if inside.any() or first:
                seen[number], own[number] = rows[inside], core[inside]
        return Region(tile, seen, own)

    def _picks(self, field: Field, rows: dict[int, Array]) -> dict[Hashable, Array]:
        """Along each extra dimension, the entries that `rows` touch: by default all rows."""
        picks = {}
        for dim in field.extra:
            touched = np.zeros(field.variable.sizes[dim], bool)
            for number, placement in enumerate(self.placements):
                if placement.field is not field or (rows and number not in rows):
                    continue
                if is_lazy(position := placement.positions[dim]):
                    touched[:] = True
                    continue
                at = rows.get(number, slice(None))
                position = position[at][(placement.status[at] == Status.used) & (position[at] >= 0)]
                touched[position.astype(int)] = touched[np.ceil(position).astype(int)] = True
            picks[dim] = np.flatnonzero(touched) if touched.any() else np.zeros(1, int)
        return picks

    def _rows(self, number: int, region: Region, source: int, picks: dict[Hashable, Array]) -> Rows:
        placement, at = self.placements[number], region.rows[number]
        field, options = self.sources[placement.field], placement.observed.options

        def part(data: Data, axis: int = 0) -> Data:
            whole = len(at) == data.shape[axis]
            return data if whole else data[(*[slice(None)] * axis, at)]

        positions = []
        for dim in field.extra:
            position = part(placement.positions[dim])
            if len(picks[dim]) < field.variable.sizes[dim]:
                shift = np.searchsorted(picks[dim], np.floor(position)) - np.floor(position)
                position = np.where(position < 0, position, position + shift)
            positions.append(position)
        status = part(placement.status)
        for span, axis in zip(region.tile.spans, field.axes, strict=True):
            position = part(placement.positions[axis.dim]) if axis else np.zeros(len(at))
            if axis and not span.is_whole:
                position = span.local(position, axis.size)[0]
            positions.append(position)
        model, matrix = "independent", placement.matrix
        if options.perturbations is not None:
            model, matrix = options.perturbation_covariance, part(matrix, 1)
        elif matrix is not None:
            model, matrix = "covariance", part(part(matrix), 1)
        identity, values, errors = map(
            part, (placement.identity, placement.values, placement.errors)
        )
        own, threshold = region.own[number], options.outlier_threshold
        return Rows(
            source, positions, status, identity, values, errors, own, threshold, model, matrix
        )


def _rank(field: Field) -> tuple[object, ...]:
    return len(field.axes), math.prod(line.size for line in field.lines), str(field.grid.dims)


def _without_lazy(rows: Rows, lazy: list[Data]) -> Rows:
    """Move the lazy arrays of `rows` to `lazy`, leaving their numbers in their place."""

    def moved(data: Data) -> Data:
        if not is_lazy(data):
            return data
        lazy.append(data)
        return len(lazy) - 1

    return _mapped(rows, moved)


def _mapped(rows: Rows, change: Any) -> Rows:
    arrays = {name: change(getattr(rows, name)) for name in ("values", "errors", "matrix")}
    return rows._replace(positions=list(map(change, rows.positions)), **arrays)


def _screen(
    known: tuple[list[Source], list[Rows]], blocks: list[Array], masks: list[Any], read: list[Array]
) -> Screened:
    restore = partial(_mapped, change=lambda data: read[data] if isinstance(data, int) else data)
    return screen(known[0], blocks, masks, list(map(restore, known[1])))
