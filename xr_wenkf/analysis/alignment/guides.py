"""Guides: the few observed planes in which alignment looks for features."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xr_wenkf.analysis.alignment.frames import MOST_VALUES, Frame, as_planar
from xr_wenkf.analysis.planning.plan import Plan
from xr_wenkf.execution.tasks import Lazy
from xr_wenkf.grids.fields import Data, Field, is_lazy, take
from xr_wenkf.grids.planes import Metadata, as_planes
from xr_wenkf.kernels.arrays import Array, Block, Mask
from xr_wenkf.kernels.wavelets.smoothing import fill_gaps
from xr_wenkf.observations.placement import Placement
from xr_wenkf.observations.status import Status

_MOST_GUIDES = 12


class Origin(NamedTuple):
    """Which plane of which field a guide is."""

    source: int  # the number of the observed field
    frame: Frame
    axes: tuple[int | None, ...]  # which of the observations' positions run along y and x
    entry: dict[int, int]  # its index along each of their other positions
    sizes: dict[int, int]  # and the lengths of those
    metadata: Metadata


@dataclass(frozen=True)
class Guide:
    """One plane of all members, less its mean and over its spread, and continued over land."""

    origin: Origin
    values: Array  # (member, 1, y, x)
    scale: float
    wet: Mask  # (y, x)


def read_guides(plan: Plan, reference: Field) -> list[Lazy[Guide | None]]:
    """Read some planes of each observed field, spread out as its observations are."""
    room = MOST_VALUES // (plan.members * math.prod(line.size for line in reference.lines[-2:]))
    fields = sorted(plan.observed, key=lambda field: str(field.name))
    total, guides = min(max(room, 1), _MOST_GUIDES), []
    for field in fields[:total]:
        planar, dims = as_planar(field), plan.sources[field].dims[1:]
        frame, others = Frame.of(planar, reference), planar.dims[1:-2]
        axes = tuple(dims.index(dim) if dim else None for dim in planar.dims[-2:])
        sizes = {dims.index(dim): field.variable.sizes[dim] for dim in others}
        own = [p for p in plan.placements if p.field is field]
        for entry in _choose_entries(own, planar, max(total // len(fields), 1)):
            indices = dict(zip(sizes, entry, strict=True))
            origin = Origin(
                plan.observed.index(field), frame, axes, indices, sizes, field.metadata()
            )
            arrays = (_take_plane(data, entry) for data in (planar.canonical(), planar.active()))
            known = *map(plan.run.operand, arrays), plan.run.constant(origin)
            guides.append(plan.run.call(_make_guide, *known))
    return guides


def can_guide(placement: Placement) -> bool:
    """Whether observations are interpolated from a horizontal field, which is no angle."""
    field = placement.field
    return placement.predicted is None and bool(set(field.grid.roles) - {"z"}) and not field.period


def _choose_entries(placements: list[Placement], field: Field, count: int) -> list[tuple[int, ...]]:
    """Up to `count` planes, at even quantiles of those that the observations are nearest to."""
    dims = field.dims[1:-2]
    shape = [field.variable.sizes[dim] for dim in dims]
    if not dims:
        return [()]
    weights = np.zeros(shape)
    for placement in placements:
        positions = [placement.positions.get(dim, np.zeros(len(placement.status))) for dim in dims]
        used = placement.status == Status.used
        for position in (own for own in positions if not is_lazy(own)):
            used &= position >= 0
        # A level that follows from a lazy pressure or height is not known yet, and may be any.
        index = (0 * used[used] if is_lazy(p) else np.round(p[used]) for p in positions)
        own = np.zeros([1 if is_lazy(p) else n for p, n in zip(positions, shape, strict=True)])
        np.add.at(own, tuple(each.astype(int) for each in index), 1)
        weights += own * own.size / weights.size
    flat = np.flatnonzero(weights)
    if len(flat) > count:
        shares = np.cumsum(weights) / weights.sum()
        flat = np.unique(np.searchsorted(shares, (np.arange(count) + 0.5) / count))
    return [tuple(map(int, np.unravel_index(number, shape))) for number in flat]


def _take_plane(data: Data | None, entry: tuple[int, ...]) -> Data | None:
    for axis, index in enumerate(entry, 1):
        if data is not None and data.shape[axis] > 1:
            data = take(data, np.array([index]), axis)
    return data


def _make_guide(block: Block, active: Mask | None, origin: Origin) -> Guide | None:
    planes = as_planes(block, active, origin.metadata, 2, np.dtype(np.float32))
    wet = np.ones(planes.mean.shape[1:], bool) if planes.valid is None else planes.valid[0]
    if not (scale := float(planes.scale[0])) or not wet.any():
        return None
    mean = np.where(wet, planes.mean - planes.mean[0, wet].mean(), 0) / scale
    values = mean.astype(np.float32) + math.sqrt(len(block) - 1) * planes.anomalies
    if not wet.all():
        values = fill_gaps(values, wet[None], origin.frame.lines)
    return Guide(origin, values, scale, wet)
