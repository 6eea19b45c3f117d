"""One separate problem of an analysis: its observations, and the planes that they touch."""

import itertools
import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from xr_wenkf.analysis.planning.plan import Plan
from xr_wenkf.analysis.predict import predict
from xr_wenkf.analysis.report import Key
from xr_wenkf.analysis.screen import average_early
from xr_wenkf.analysis.windows import Window
from xr_wenkf.execution.chunks import CHUNK_BYTES
from xr_wenkf.execution.tasks import Lazy
from xr_wenkf.execution.tiles import Tile
from xr_wenkf.grids.fields import Data, Field, is_lazy
from xr_wenkf.grids.levels import vertical_dim
from xr_wenkf.grids.planes import Planes
from xr_wenkf.kernels.arrays import Array, Line
from xr_wenkf.observations.innovations import Innovations, anomalies_of
from xr_wenkf.observations.placement import Placement
from xr_wenkf.observations.status import Status

_LAZY_COLUMNS = ("values", "errors", "matrix", "rejected", "anomalies")


class Problem:
    """Placements that are solved together. `key` is their index along the dimensions `apart`."""

    def __init__(
        self, plan: Plan, placements: list[Placement], key: Key = (), apart: Sequence[Hashable] = ()
    ) -> None:
        self._apart = apart
        self.plan, self.runner, self.placements, self.key = plan, plan.runner, placements, key
        self.fields = list(dict.fromkeys(placement.field for placement in placements))
        self.picks = {field: self._picks(field) for field in self.fields}

    @property
    def planes(self) -> int:
        """How many planes it reads."""
        return sum(math.prod(map(len, picks)) for picks in self.picks.values())

    @cached_property
    def state(self) -> list[Field]:
        """Every field of the ensemble that takes part in it, whether it is updated or not."""
        ensemble, own = self.plan.ensemble, {dim for dim, _ in self.key}
        names = [name for grid in ensemble.layout.grids for name in grid.variables]
        every = (Field.of(ensemble, name) for name in names)
        fields = (self.plan.on_grid(f) for f in every if self.plan.is_of_its_kind(f))
        return [field for field in fields if set(field.extra) & set(self._apart) == own]

    @cached_property
    def is_one_level(self) -> bool:
        """Whether no field has levels within it."""
        return not any(
            (dim := vertical_dim(field))
            and dim not in self._apart
            and field.variable.sizes[dim] > 1
            for field in (*self.state, *self.fields)
        )

    @cached_property
    def rows(self) -> Lazy[list[Innovations]]:
        """The observations, not yet predicted."""
        lazy: list[Data] = []

        def set_aside(data: Data) -> Data:
            if not is_lazy(data):
                return data
            lazy.append(self.runner.operand(data))
            return len(lazy) - 1

        sets = [_mapped(self._unpredicted(p), set_aside) for p in self.placements]
        return self.runner.call(_gathered, self.runner.constant(sets), lazy)

    def predict(self, steps: Lazy[tuple[int, ...]] = ()) -> Lazy[list[Innovations]]:
        """The observations with their predictions, and those of shifts by `steps`."""
        windows = [
            self.read(field, tile, picks)
            for tile in self.tiles()
            for field in self.fields
            if self._interpolated(field)
            for picks in self._groups(field, tile)
        ]
        return self.predicted_in(windows, steps)

    def predicted_in(
        self, windows: list[tuple[Window, Lazy[Planes]]], steps: Lazy[tuple[int, ...]]
    ) -> Lazy[list[Innovations]]:
        """The same, from windows that have been read."""
        sources = [self.fields.index(placement.field) for placement in self.placements]
        return predict(self.runner, self.rows, sources, windows, steps)

    def tiles(self) -> list[Tile]:
        """The first tile, and any other that sees an observation."""
        first, *others = self.plan.tiles
        return [first, *filter(self.seen_by, others)]

    def read(self, field: Field, tile: Tile, picks: list[Array]) -> tuple[Window, Lazy[Planes]]:
        """A window on an observed field, and its planes."""
        return self.plan.read(self.plan.sources[field], self.fields.index(field), tile, picks)

    def seen_by(self, tile: Tile) -> int:
        """How many rows lie in a tile or its halo."""
        count = 0
        for placement in self.placements:
            inside = placement.status == Status.used
            for span, axis in zip(tile.spans, self.plan.sources[placement.field].axes, strict=True):
                at = placement.positions.get(axis.dim) if axis and not span.is_whole else None
                if axis and at is not None and not is_lazy(at):
                    inside = inside & span.local(at, axis.size)[1]
            count += int(np.count_nonzero(inside))
        return count

    def _interpolated(self, field: Field) -> list[Placement]:
        return [p for p in self.placements if p.field is field and p.predicted is None]

    def _picks(self, field: Field) -> list[Array]:
        """Along each extra dimension, the entries that some row touches."""
        picks = []
        for dim in self.plan.sources[field].extra:
            touched = np.zeros(field.variable.sizes[dim], bool)
            for placement in self._interpolated(field):
                if is_lazy(position := placement.positions[dim]):
                    touched[:] = True
                    continue
                position = position[(placement.status == Status.used) & (position >= 0)]
                touched[position.astype(int)] = touched[np.ceil(position).astype(int)] = True
            picks.append(np.flatnonzero(touched) if touched.any() else np.zeros(1, int))
        return picks

    def _groups(self, field: Field, tile: Tile) -> Iterator[list[Array]]:
        """The picks in groups of a chunk's size."""
        source = self.plan.sources[field]
        points = math.prod(line.size for line in tile.lines(source.lines))
        room = CHUNK_BYTES // (self.plan.members * points * source.variable.dtype.itemsize)
        along: list[list[Array]] = []
        for entries, picks in zip(source.extra_shape[::-1], self.picks[field][::-1], strict=True):
            room //= (size := min(max(room, 1), entries))
            along.insert(0, np.split(picks, np.flatnonzero(np.diff(picks // size)) + 1))
        return map(list, itertools.product(*along))

    def _unpredicted(self, placement: Placement) -> Innovations:
        field, options = self.plan.sources[placement.field], placement.observed.options
        model = "independent" if placement.matrix is None else "covariance"
        given, known = placement.predicted is not None, placement.positions
        lines = (*(Line(size, False) for size in field.extra_shape), *field.lines)
        return Innovations(
            str(placement.observed.variable),
            self.fields.index(placement.field),
            [
                known[dim] if dim in known else np.zeros(len(placement.status))
                for dim in field.dims[1:]
            ],
            placement.status,
            placement.rejected,
            placement.identity,
            placement.values,
            placement.errors,
            options.outlier_threshold,
            model if options.perturbations is None else options.perturbation_covariance,
            placement.matrix,
            self.plan.members,
            np.zeros(0),
            np.zeros(0),
            np.zeros(0) if placement.predicted is None else placement.predicted,
            given=given,
            is_derived=given or placement.observed.operator is not None,
            has_place=not given or any(dim in known for dim in field.grid.dims),
            has_level=not given or vertical_dim(field) in known,
            corners=placement.corners,
            cells=lines if options.superobs else None,
        )


def _mapped(rows: Innovations, change: Data) -> Innovations:
    arrays = {name: change(getattr(rows, name)) for name in _LAZY_COLUMNS}
    return replace(rows, positions=list(map(change, rows.positions)), **arrays)


def _gathered(sets: list[Innovations], lazy: list[Array]) -> list[Innovations]:
    """The sets with their lazy arrays back in place, and the status that those imply."""
    if lazy:
        sets = [
            _mapped(r, lambda data: lazy[data] if isinstance(data, int) else data) for r in sets
        ]
    sets = [replace(rows, status=_status(rows)) for rows in sets]
    return [average_early(_as_given(r) if r.given else r) for r in sets]


def _as_given(rows: Innovations) -> Innovations:
    mean, unit, anomalies = anomalies_of(rows.anomalies)
    status = np.where(np.isnan(mean), np.int8(Status.missing), rows.status)
    return replace(rows, status=status, mean=mean, unit=unit, anomalies=anomalies)


def _status(rows: Innovations) -> Array:
    status = rows.status.copy()
    for position in rows.positions:
        status[np.isnan(position) & ((status == Status.used) | (status > Status.outside))] = (
            Status.outside
        )
        status[(position < 0) & (status == Status.used)] = Status.masked
    return status


def separate(plan: Plan, independent_dims: Sequence[Hashable]) -> list[Problem]:
    """The problems that have observations."""
    groups: dict[Key, list[Placement]] = {}
    for placement in plan.placements:
        for key, part in _by_key(placement, independent_dims):
            groups.setdefault(key, []).append(part)
    return [Problem(plan, placements, key, independent_dims) for key, placements in groups.items()]


def keys_of(field: Field, independent_dims: Sequence[Hashable]) -> Iterator[Key]:
    """The problems that a field takes part in, in the C order of its dimensions."""
    dims = [dim for dim in field.extra if dim in independent_dims]
    for index in itertools.product(*(range(field.variable.sizes[dim]) for dim in dims)):
        pairs = zip(dims, index, strict=True)
        yield tuple(sorted(pairs, key=lambda pair: independent_dims.index(pair[0])))


def _by_key(
    placement: Placement, independent_dims: Sequence[Hashable]
) -> Iterator[tuple[Key, Placement]]:
    dims = [dim for dim in independent_dims if dim in placement.field.extra]
    if not dims:
        yield (), placement
        return
    usable, indices = placement.status == Status.used, []
    for dim in dims:
        if (position := placement.positions.get(dim)) is None:
            raise ValueError(
                f"With independent_dims, the observations of {placement.observed.variable!r} must "
                f"say which entry of {dim!r} they belong to, by a coordinate or by window."
            )
        if is_lazy(position) or (position[usable] % 1).any():
            raise ValueError(
                f"Observations of {placement.field.name!r} lie between the entries of "
                f"{dim!r}, so it cannot be among independent_dims."
            )
        fallback = position[usable][0] if usable.any() else 0
        indices.append(np.where(usable, position, fallback).clip(0).astype(int))
    flat = np.ravel_multi_index(indices, [placement.field.variable.sizes[dim] for dim in dims])
    order = np.argsort(flat, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(flat[order])) + 1):
        if len(rows):
            key = tuple((dim, int(i[rows[0]])) for dim, i in zip(dims, indices, strict=True))
            yield key, placement[rows]
