"""Warp every variable of each member by that member's displacement."""

import uuid
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xr_wenkf.alignment.displacement import Alignment
from xr_wenkf.alignment.frames import Frame, as_planar
from xr_wenkf.alignment.kernels.background import BackgroundSplitter
from xr_wenkf.alignment.kernels.lattice import Lattice
from xr_wenkf.alignment.kernels.warping import warp
from xr_wenkf.alignment.water import WaterMasks, find_free_cells, flood_islets, scale_mean
from xr_wenkf.containers import replace_variables
from xr_wenkf.execution.pieces import as_stored
from xr_wenkf.execution.reading import delay_reading, is_large
from xr_wenkf.execution.tasks import Lazy, Runner
from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.grids.fields import Field
from xr_wenkf.grids.planes import FieldMetadata, Planes, flatten_planes, split_planes
from xr_wenkf.laws.cellwise import Law
from xr_wenkf.numerics.arrays import Array, Block, Mask
from xr_wenkf.numerics.statistics.angles import shortest_turn
from xr_wenkf.numerics.wavelets.smoothing import fill_gaps


@dataclass(frozen=True)
class Motion:
    """An alignment, with what is needed to apply it to each variable that moves."""

    alignment: Lazy[Alignment]
    frames: Mapping[Hashable, Frame]
    laws: Mapping[Hashable, Lazy[Law]]
    waters: Mapping[Hashable, Lazy[WaterMasks]]

    def apply(self, forecast: Ensemble, run: Runner, is_first: bool) -> Ensemble:
        """The forecast with its members moved.

        `is_first` says that the forecast is being read for H(x). A large lazy one is then not read
        until the alignment is found, since its chunks would be held in memory until then.
        """
        alignment = self.alignment
        moved = {}
        if is_first and is_large(forecast):
            forecast = delay_reading(forecast, lambda *_: [alignment], uuid.uuid4().hex)
        for name, frame in self.frames.items():
            field = as_planar(Field.of(forecast, name))
            shape = forecast.layout.members, *(line.size for line in frame.lines)
            metadata = run.constant(field.metadata())
            shared = alignment, run.constant(frame), metadata, self.laws[name], self.waters[name]
            values = run.map_planes(_move_chunk, [field.canonical(), field.active()], shared, shape)
            moved[name] = as_stored(field, values)
        return Ensemble(replace_variables(forecast.dataset, moved), gridless=True)


def _move_chunk(
    block: Block,
    active: Mask | None,
    alignment: Alignment,
    frame: Frame,
    metadata: FieldMetadata,
    law: Law,
    water: WaterMasks,
) -> Block:
    displacement = alignment.displacement
    if displacement is None or law.is_code:
        return block
    metadata = replace(metadata, period=law.period or metadata.period)
    old, active = flatten_planes(block, active, 2)
    # Sea ice, say, is often 0 on land and not missing. The observed field then gives the coast.
    sea = water.wet & (water.varying | ~displacement.look_up(displacement.land, frame))
    passable = flood_islets(sea, frame.lines)
    new = old.copy()
    splitter = displacement.features.make_splitter(frame)
    warper = _Warper(displacement.on(frame, passable), passable, splitter)
    for number in range(old.shape[1]):
        part = slice(number, number + 1)
        mask = None if active is None else active[part]
        planes = split_planes(old[:, part], mask, metadata, np.dtype(np.float32))
        wet = sea if planes.valid is None else sea & planes.valid[0]
        if not planes.scale[0] or not wet.any():  # it is the same in all members, as terrain is
            continue
        values = old[:, number].astype(np.promote_types(old.dtype, np.float32), copy=False)
        if metadata.period:
            moved = warper.move_angles(values, wet, metadata.period)
        else:
            moved = warper.move(values, wet, planes)
        np.copyto(new[:, number], moved, "same_kind", where=wet & find_free_cells(values, planes))
    return new.reshape(block.shape)


@dataclass(frozen=True)
class _Warper:
    """Warps the planes of one variable, as (member, y, x), all by the same shifts."""

    shifts: Array
    sea: Mask  # the cells that values may come from
    splitter: BackgroundSplitter

    @cached_property
    def _is_shifted(self) -> Mask:
        return np.asarray(self.shifts.any(1))

    def move_angles(self, angles: Array, wet: Mask, period: float) -> Array:
        """Warp angles through their sines and cosines."""
        radians = np.where(wet, angles, 0).astype(float) * (2 * np.pi / period)
        sines, cosines = self._warp(np.sin(radians), wet), self._warp(np.cos(radians), wet)
        turn = shortest_turn(np.arctan2(sines, cosines) * (period / (2 * np.pi)) - angles, period)
        return np.where(self._is_shifted, angles + turn, angles)

    def move(self, values: Array, wet: Mask, planes: Planes) -> Array:
        """Warp the members, but leave their background in place."""
        nodes = self.splitter.nodes
        scale = values.dtype.type(planes.scale[0])
        mean = scale_mean(planes, wet)
        if not wet.all():
            mean = fill_gaps(mean, wet[None], nodes.grid)
        anomalies = planes.anomalies * np.float32((len(values) - 1) ** 0.5)
        background = self.splitter.split(anomalies, mean[0], wet)
        if not background.staying.any():
            return self._warp(values, wet)
        coarse = np.array([[background.staying, *background.slopes]])
        staying, along_y, along_x = nodes.onto(Lattice.of(nodes.grid), coarse)[0]
        static = scale * background.values
        over_static = self._warp(values - static, wet, staying > 0)
        over_static += static + scale * (along_y * self.shifts[:, 0] + along_x * self.shifts[:, 1])
        moved = self._warp(values, wet, staying < 1)
        np.add(moved, staying * (over_static - moved), out=moved, where=self._is_shifted)
        first = values[0][wet][0]
        lowest = np.min(values, where=wet, initial=first)
        highest = np.max(values, where=wet, initial=first)
        return moved.clip(lowest, highest)

    def _warp(self, values: Array, wet: Mask, where: Mask | None = None) -> Array:
        lines = self.splitter.nodes.grid
        if (self.sea & ~wet).any():  # fill islets and seamounts from the water round them
            centre = values[0][wet].mean(dtype=float).astype(values.dtype)
            filled = fill_gaps(np.where(wet, values - centre, 0)[:, None], wet[None], lines)
            values = np.where(wet, values, centre + filled[:, 0])
        return warp(values, self.shifts, lines, None if self.sea.all() else self.sea, where)
