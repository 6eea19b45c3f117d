"""The analysis grid, the way to it from every other, and its tiles."""

import math
import uuid
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import xarray as xr

from xr_wenkf.analysis.options import Options
from xr_wenkf.analysis.planning.own_grid import on_own_grid
from xr_wenkf.analysis.windows import Window
from xr_wenkf.analysis.working.archive import Mixture
from xr_wenkf.analysis.working.ensemble import WorkingEnsemble
from xr_wenkf.execution.reading import Gate, behind
from xr_wenkf.execution.tasks import Lazy, Runner
from xr_wenkf.execution.tiles import Reach, Tile, can_be_tiled, cut, tiles_of
from xr_wenkf.grids.fields import Data, Field, is_lazy, taken
from xr_wenkf.grids.layout import Grid
from xr_wenkf.grids.levels import levels_from_surface
from xr_wenkf.grids.planes import Planes
from xr_wenkf.grids.regridding import onto_raster, raster_of, transfer_between
from xr_wenkf.kernels.arrays import Array
from xr_wenkf.kernels.geometry.transfer import Transfer
from xr_wenkf.observations.placement import Placement


class Plan:
    """All that the labels settle. No values are read.

    The analysis grid is the largest observed one. With `own_grid` it is the grid of the
    observations where they have one that spans the model's, as in the paper. Until `relate`,
    nothing is interpolated from one grid to another.
    """

    working: WorkingEnsemble
    options: Options

    def __init__(
        self,
        placements: list[Placement],
        targets: Sequence[Field] = (),
        *,
        own_grid: bool = False,
        mixture: Lazy[Mixture] | None = None,
    ) -> None:
        fields = [placement.field for placement in placements]
        arrays = [field.variable.data for field in (*fields, *targets)]
        self.runner = Runner(any(map(is_lazy, [*arrays, *(p.predicted for p in placements)])))
        self.ensemble = (targets or fields)[0].ensemble
        self.reference, self.related = max(fields, key=_rank), False
        own_grid = own_grid and not any(p.observed.options.superobs for p in placements)
        if own_grid and (resampled := on_own_grid(placements)):
            self.reference, placements = resampled
        self.resampled = self.reference not in fields
        self.placements = placements
        self.mixture = mixture
        self.grid = Grid(self.reference.grid.axes)
        if strays := [f.name for f in (*fields, *targets) if not self.is_of_its_kind(f)]:
            raise ValueError(
                f"Of {strays[0]!r} and {self.reference.name!r}, one is on a mesh and the other on "
                "a grid of another kind. Leave one out with variables=."
            )
        self.sources = {field: self.on_grid(field) for field in fields}
        self.targets = [self.on_grid(field) for field in targets]
        for field, source in self.sources.items():
            if len(source.extra) > len(field.extra):
                raise ValueError(
                    f"{field.name!r} and {self.reference.name!r} lie along different axes, and "
                    "cannot be observed together. Assimilate one after the other."
                )
        self._data: dict[object, Data] = {}
        self._levels_read: dict[Hashable, Array] = {}
        self._gate: tuple[Gate, str] | None = None
        self._transfers: dict[object, Transfer] = {}
        self.spans = cut(self.grid.lines, 1, Reach(math.inf))
        self.tiles = tiles_of(self.spans)

    @property
    def fields(self) -> list[Field]:
        """The fields that are updated, and those that are observed."""
        return [*self.targets, *self.sources.values()]

    @property
    def members(self) -> int:
        """The size of the ensemble."""
        return self.reference.variable.sizes[self.reference.ensemble.member]

    @property
    def effective_members(self) -> Lazy[float]:
        """Fewer than `members`, where those of an archive weigh differently."""
        return self.members if self.mixture is None else self.mixture.effective_members

    def is_of_its_kind(self, field: Field) -> bool:
        """Whether a field is on a mesh like that of the analysis grid, or neither is on one."""
        meshes = field.grid.mesh, self.reference.grid.mesh
        return not field.grid.axes or len({mesh and mesh.spherical for mesh in meshes}) == 1

    @cached_property
    def _raster(self) -> Field | None:
        return raster_of(self.reference) if self.reference.grid.mesh else None

    @property
    def regular(self) -> Grid:
        """The frame of a covariance, which needs rows and columns."""
        return self._raster.grid if self._raster else self.grid

    def on_grid(self, field: Field) -> Field:
        """A field with the axes of the analysis grid."""
        if field.grid.roles == self.grid.roles:
            return field
        return Field.of(field.ensemble, field.name, self.grid.roles)

    def relate(self) -> None:
        """Set up the interpolation from every grid to the analysis grid."""
        self.related = True
        for field in self.fields:
            self.transfer(field)

    def transfer(self, field: Field) -> Transfer:
        """P from a field's grid to the analysis grid."""
        if not self.related or not any(field.axes):
            return Transfer([None] * len(field.axes))
        if field.axes not in self._transfers:
            self._transfers[field.axes] = (
                onto_raster(field, self._raster)
                if self._raster
                else transfer_between(field, self.reference)
            )
        return self._transfers[field.axes]

    def shares_cells(self, field: Field) -> bool:
        """Whether a field has the points of the analysis grid, give or take one on each axis."""
        unrelated = Transfer([None] * len(field.axes))
        return all(field.axes) and can_be_tiled(field.lines, unrelated, self.grid.lines)

    def hold_back(self, tasks: list[Lazy[object]]) -> None:
        """From now on, chunks wait for `tasks`, except those that have been asked for already."""
        early = dict(self._levels_read)

        def gate(field: Field, levels: Array) -> list[Lazy[object]]:
            return [] if np.isin(levels, early.get(field.name, ())).any() else tasks

        self._data, self._gate = {}, (gate, uuid.uuid4().hex)

    def canonical(self, field: Field) -> Data:
        """The data of a field, for the prediction and all else that precedes the solve."""
        if (key := (id(field.variable), field.axes)) not in self._data:
            data = behind(field, *self._gate) if self._gate else field.variable.data
            self._data[key] = field, field.canonical(xr.Variable(field.variable.dims, data))
        return self._data[key][1]

    def read(
        self,
        field: Field,
        number: int,
        tile: Tile,
        picks: list[Array],
        checked: bool = True,
    ) -> tuple[Window, Lazy[Planes]]:
        """A window on a field that has the axes of the analysis grid, and its planes."""
        identity = Transfer([None] * len(field.lines))
        window = Window(
            number,
            field.metadata(),
            picks,
            tile,
            field.lines,
            levels_from_surface(field)[np.ix_(*picks)].reshape(-1),
            tile.transfer(self.transfer(field)) if checked else identity,
        )
        if self.resampled:
            window = replace(
                window, grid=self.grid.lines, transfer=identity, resampling=window.transfer
            )
        self._levels_read[field.name] = window.levels
        chosen = dict(zip(field.extra, picks, strict=True))
        block, mask = cropped(field, chosen, tile, self.canonical(field))
        run, read = self.runner, Window.read if checked else Window.read_if_sound
        return window, run.call(read, run.constant(window), run.operand(block), run.operand(mask))

    def cut(self, reach: Reach, planes: int) -> None:
        """Use tiles if `planes` are too many for one task, and the errors and grids allow it."""
        if self.resampled or any(placement.matrix is not None for placement in self.placements):
            return
        poles = any(field.poles().any() for field in self.targets)
        spans = cut(self.grid.lines, self.members * planes, reach, poles)
        if math.prod(map(len, spans)) > 1 and all(
            all(field.axes) and can_be_tiled(field.lines, self.transfer(field), self.grid.lines)
            for field in self.fields
            if any(field.axes)
        ):
            self.spans, self.tiles = spans, tiles_of(spans)


def cropped(
    field: Field, picks: dict[Hashable, Array], tile: Tile, canonical: Data
) -> tuple[Data, Data]:
    """The `canonical` data and the mask of a field: some planes, within a tile and its halo."""
    indices = [picks.get(dim) for dim in field.extra]
    for span, axis in zip(tile.spans, field.axes, strict=True):
        indices.append(None if span.is_whole or not axis else span.window(axis.size))

    def crop(data: Data) -> Data:
        for number, index in enumerate(indices, 1):
            if index is not None and data.shape[number] > 1:
                data = taken(data, index, number)
        return data

    mask = field.active()
    return crop(canonical), None if mask is None else crop(mask)


def _rank(field: Field) -> tuple[object, ...]:
    return len(field.axes), math.prod(line.size for line in field.lines), str(field.grid.dims)
