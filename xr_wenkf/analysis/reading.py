"""Read the planes that H(x) and the estimates need, before the solve."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from xr_wenkf.analysis.planning.plan import Plan
from xr_wenkf.execution.chunks import group_planes
from xr_wenkf.execution.reading import Reader
from xr_wenkf.execution.tasks import Lazy
from xr_wenkf.execution.tiles import Tile
from xr_wenkf.grids.fields import Field
from xr_wenkf.grids.levels import level_of_slice, levels_along, levels_from_surface, vertical_dim
from xr_wenkf.grids.planes import Planes
from xr_wenkf.numerics.arrays import Array, Indices
from xr_wenkf.numerics.geometry.transfer import Transfer
from xr_wenkf.observations.windows import Window

Windows = Iterable[tuple[Window, Lazy[Planes]]]
_MOST_VARIABLES, _MOST_LEVELS, _MOST_BYTES = 8, 8, 2**28


def read_window(
    plan: Plan,
    field: Field,
    tile: Tile,
    picks: list[Indices],
    for_sample: bool = False,
    reader: Reader | None = None,
) -> tuple[Window, Lazy[Planes]]:
    """Read some planes of an observed field, or with `for_sample` of any field on the grid."""
    number = -1
    if not for_sample:
        number = plan.observed.index(field)
        field = plan.sources[field]
    identity = Transfer([None] * len(field.lines))
    transfer = identity if for_sample else tile.transfer(plan.transfer(field))
    window = Window(
        source=number,
        metadata=field.metadata(),
        picks=picks,
        tile=tile,
        grid=field.lines,
        levels=levels_from_surface(field)[np.ix_(*picks)].reshape(-1),
        transfer=transfer,
    )
    if plan.reference not in plan.sources:  # the analysis grid is that of the observations
        window = replace(window, grid=plan.grid.lines, transfer=identity, resampling=transfer)
    run = plan.run
    read = Window.read_or_zero if for_sample else Window.read
    block, active = map(run.operand, (reader or plan.reader).read(field, picks, tile))
    return window, run.call(read, run.constant(window), block, active)


def read_in_chunks(plan: Plan, reader: Reader | None = None) -> Windows:
    """The observed planes, a few at a time, read by the plan's Reader unless another is given."""
    needed = {p.field for p in plan.placements if p.predicted is None}
    for tile, field in itertools.product(plan.observed_tiles, plan.observed):
        source = plan.sources[field]
        size = plan.members * math.prod(n for n, _ in tile.lines(source.lines))
        plane_bytes = size * source.variable.dtype.itemsize
        groups = group_planes(plan.picks[field], source.extra_shape, plane_bytes)
        if field in needed:
            for picks in groups:
                yield read_window(plan, field, tile, picks, reader=reader)


def read_sample(plan: Plan, brief: bool = False) -> list[tuple[Lazy[Window], Lazy[Planes]]]:
    """Read a few planes of the variables on the analysis grid, in the best observed tile.

    Variables that are not updated count too, so that `variables=` does not change the radii. With
    `brief`, only two levels of each are read.
    """
    run = plan.run
    observed = [plan.sources[field] for field in plan.observed]
    observed = [field for field in observed if level_of_slice(field, plan.working.ensemble) is None]
    names = {field.name for field in observed}
    others = [field for field in plan.state if field.name not in names]
    observed.sort(key=lambda field: str(field.name))
    others.sort(key=lambda field: (vertical_dim(field) is None, str(field.name)))
    fields = [field for field in (*observed, *others) if plan.shares_cells(field)]
    fields = fields[:_MOST_VARIABLES] or [plan.reference]
    tile = max(plan.tiles, key=plan.count_in)
    plane_bytes = 4 * plan.members * math.prod(line.size for line in tile.lines(plan.grid.lines))
    count = int(np.clip(_MOST_BYTES // (plane_bytes * len(fields)), 2, _MOST_LEVELS))
    picks = {field: _pick_planes(plan, field, 0 if brief else count) for field in fields}
    pairs = (read_window(plan, field, tile, picks[field], for_sample=True) for field in fields)
    return [(run.constant(window), planes) for window, planes in pairs]


def _pick_planes(plan: Plan, field: Field, count: int) -> list[Array]:
    """Pick `count` levels, denser near the surface, at an observed time or other entry."""
    entries = {
        dim: picks[len(picks) // 2]
        for source in plan.observed
        for dim, picks in zip(plan.sources[source].extra, plan.picks[source], strict=True)
    } | dict(plan.key)
    picks = {dim: np.array([entries.get(dim, 0)]) for dim in field.extra}
    if (dim := vertical_dim(field)) is not None and not plan.is_one_level:
        upward = np.argsort(levels_along(field.ensemble, dim))
        steps = np.linspace(0, 1, count) ** 1.3 * (len(upward) - 1)
        picks[dim] = np.unique(upward[steps.round().astype(int) if count else _brief_levels(field)])
    return list(picks.values())


def _brief_levels(field: Field) -> Array:
    """Two levels, 15% and 65% of the way from the surface, on which to estimate the shift."""
    dim = vertical_dim(field)
    return (np.array([0.15, 0.65]) * (field.variable.sizes[dim] if dim else 0)).astype(int)
