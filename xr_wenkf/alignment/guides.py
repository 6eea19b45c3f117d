"""Guide images: the few planes of observed fields on which the members are registered."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xr_wenkf.alignment.frames import MOST_VALUES, Frame, as_planar
from xr_wenkf.alignment.kernels.background import BackgroundSplitter
from xr_wenkf.alignment.water import scale_mean
from xr_wenkf.execution.tasks import Lazy, Runner
from xr_wenkf.grids.fields import Data, Field, take
from xr_wenkf.grids.levels import levels_along
from xr_wenkf.grids.planes import FieldMetadata, as_planes
from xr_wenkf.metadata.roles import VERTICAL
from xr_wenkf.numerics.arrays import Array, Block, Mask
from xr_wenkf.numerics.wavelets.smoothing import fill_gaps
from xr_wenkf.observations.placement import Placement
from xr_wenkf.observations.status import Status

_MOST_GUIDES = 12


class GuideOrigin(NamedTuple):
    """Which plane of which field a guide is."""

    source: int  # the number of the observed field
    frame: Frame
    axes: tuple[int | None, ...]  # which of the observations' positions run along y and x
    entry: dict[int, int]  # the plane's index along each other axis of those positions
    sizes: dict[int, int]  # the length of each such axis
    metadata: FieldMetadata


@dataclass(frozen=True)
class GuideImage:
    """One plane of all members, centred, divided by its spread `scale`, and filled in on land."""

    origin: GuideOrigin
    values: Array  # (member, 1, y, x)
    scale: float
    wet: Mask  # (y, x)

    def without_background(self, splitter: BackgroundSplitter) -> "GuideImage":
        """The same, less any part of its mean that does not move with the features."""
        mean = self.values.mean(0)
        background = splitter.split(self.values - mean, mean[0], self.wet)
        stays = background.overall > 0.5
        return replace(self, values=self.values - background.values) if stays else self


def read_guides(
    placements: Sequence[Placement], sources: Mapping[Field, Field], reference: Field, run: Runner
) -> list[Lazy[GuideImage | None]]:
    """Read a few planes of each observed field, distributed like its observations.

    `sources` gives each observed field with the axes of the analysis grid.
    """
    observed = list(dict.fromkeys(placement.field for placement in placements))
    planes_that_fit = MOST_VALUES // (
        reference.ensemble.layout.members * math.prod(line.size for line in reference.lines[-2:])
    )
    fields = sorted(observed, key=lambda field: str(field.name))
    total = min(max(planes_that_fit, 1), _MOST_GUIDES)
    guides = []
    for field in fields[:total]:
        planar = as_planar(field)
        dims = sources[field].dims[1:]
        frame = Frame.of(planar, reference)
        axes = tuple(dims.index(dim) if dim else None for dim in planar.dims[-2:])
        sizes = {dims.index(dim): field.variable.sizes[dim] for dim in planar.dims[1:-2]}
        of_field = [placement for placement in placements if placement.field is field]
        for entry in _choose_entries(of_field, planar, max(total // len(fields), 1)):
            origin = GuideOrigin(
                source=observed.index(field),
                frame=frame,
                axes=axes,
                entry=dict(zip(sizes, entry, strict=True)),
                sizes=sizes,
                metadata=field.metadata(),
            )
            block = run.operand(_take_plane(planar.canonical(), entry))
            active = run.operand(_take_plane(planar.active(), entry))
            guides.append(run.call(_make_guide, block, active, run.constant(origin)))
    return guides


def can_guide(placement: Placement) -> bool:
    """Whether observations are interpolated from a horizontal field, and not from an angle."""
    field = placement.field
    return placement.predicted is None and bool(set(field.grid.roles) - {"z"}) and not field.period


def _choose_entries(placements: list[Placement], field: Field, count: int) -> list[tuple[int, ...]]:
    """Up to `count` planes, at even quantiles of those that the observations are nearest to.

    Levels are counted from the surface. An observation's level that depends on a field of pressure
    or height is unknown while that field is lazy, so it always counts evenly towards all levels.
    """
    if not (dims := field.dims[1:-2]):
        return [()]
    shape = np.array([field.variable.sizes[dim] for dim in dims])
    is_reversed = np.array([_ends_at_the_surface(field, dim) for dim in dims])
    weights = np.zeros(shape)
    for placement in placements:
        positions = np.zeros((len(dims), len(placement.status)))
        is_known = [dim != placement.by_column for dim in dims]
        for axis in np.flatnonzero(is_known):
            positions[axis] = placement.positions.get(dims[axis], 0)
        if placement.by_column is None:
            positions = positions[:, (placement.status == Status.used) & (positions >= 0).all(0)]
        positions = np.nan_to_num(positions).clip(0)
        positions = np.where(
            (is_reversed & is_known)[:, None], shape[:, None] - 1 - positions, positions
        )
        counts = np.zeros(np.where(is_known, shape, 1))
        np.add.at(counts, tuple((positions + 0.5).astype(int)), 1)
        weights += counts * counts.size / weights.size
    flat = np.flatnonzero(weights)
    if len(flat) > count:
        shares = np.cumsum(weights) / weights.sum()
        flat = np.unique(np.searchsorted(shares, (np.arange(count) + 0.25) / count))
    entries = np.transpose(np.unravel_index(flat, shape))
    return list(map(tuple, np.where(is_reversed, shape - 1 - entries, entries).tolist()))


def _ends_at_the_surface(field: Field, dim: Hashable) -> bool:
    is_vertical = dim in field.extra and field.ensemble.role_of_dim(dim) in VERTICAL
    return is_vertical and bool(levels_along(field.ensemble, dim).argmin())


def _take_plane(data: Data | None, entry: tuple[int, ...]) -> Data | None:
    for axis, index in enumerate(entry, 1):
        if data is not None and data.shape[axis] > 1:
            data = take(data, np.array([index]), axis)
    return data


def _make_guide(block: Block, active: Mask | None, origin: GuideOrigin) -> GuideImage | None:
    planes = as_planes(block, active, origin.metadata, 2, np.dtype(np.float32))
    wet = np.ones(planes.mean.shape[1:], bool) if planes.valid is None else planes.valid[0]
    if not (scale := float(planes.scale[0])) or not wet.any():
        return None
    values = scale_mean(planes, wet) + math.sqrt(len(block) - 1) * planes.anomalies
    if not wet.all():
        values = fill_gaps(values, wet[None], origin.frame.lines)
    return GuideImage(origin, values, scale, wet)
