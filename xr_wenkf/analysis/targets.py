"""Take a variable apart into problems, tiles and chunks for the update, and join it again."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from xr_wenkf.analysis.options import Options
from xr_wenkf.analysis.plan import Plan, cropped
from xr_wenkf.analysis.problems import keys_of
from xr_wenkf.analysis.report import Key, Report
from xr_wenkf.analysis.scheme import WeightsOn
from xr_wenkf.analysis.settings import Settings
from xr_wenkf.analysis.tasks import Lazy, assembled
from xr_wenkf.analysis.tiles import Tile
from xr_wenkf.analysis.update import Target, update
from xr_wenkf.containers import with_new_values
from xr_wenkf.grids.fields import Data, Field
from xr_wenkf.grids.levels import levels_from_surface

Solution = tuple[Lazy[Settings], WeightsOn]  # of one problem


def updated(
    field: Field,
    plan: Plan,
    solutions: Mapping[Key, Solution],
    options: Options,
) -> tuple[xr.Variable, list[Lazy[Report]]]:
    """The analysis of a variable, and the reports of its parts."""
    run, separate = plan.runner, options.independent_dims
    tiles = plan.tiles if any(field.axes) else plan.tiles[:1]
    targets = [_target(field, tile, plan, options) for tile in tiles]
    constants = [run.constant(target) for target in targets]
    levels = levels_from_surface(field)[(None, ..., *[None] * len(field.axes))]
    pieces, reports = [], []
    for key in keys_of(field, separate):
        picks, chosen = {dim: np.array([index]) for dim, index in key}, levels
        for dim, index in picks.items():
            chosen = chosen.take(index, 1 + field.extra.index(dim))
        for tile, target, constant in zip(tiles, targets, constants, strict=True):
            block, mask = cropped(field, picks, tile)
            piece = block[(..., *target.core)]
            if key in solutions:
                settings, weights_on = solutions[key]
                shared = weights_on(field, tile) if any(field.axes) else None, settings, constant
                core = piece.shape[piece.ndim - len(field.axes) :]
                piece, report = run.map_planes(update, block, [mask, chosen], shared, core)
                reports.append(report)
            pieces.append(piece)
    counts = [1, *(field.variable.sizes[dim] if dim in separate else 1 for dim in field.extra)]
    counts += [len(spans) if len(tiles) > 1 else 1 for spans in plan.spans]
    return _as_stored(field, assembled(pieces, counts)), reports


def _target(field: Field, tile: Tile, plan: Plan, options: Options) -> Target:
    lines, poles = field.lines, field.poles()
    core = tuple(slice(None) for _ in lines)
    if any(field.axes):
        pairs = list(zip(tile.spans, lines, strict=True))
        core = tuple(slice(None) if span.is_whole else span.core(n) for span, (n, _) in pairs)
        if poles.any():
            poles = poles[pairs[-2][0].window(len(poles))]
        lines = tile.lines(lines)
    return Target(
        metadata=field.metadata(),
        lines=lines,
        transfer=tile.transfer(plan.transfer(field)),
        core=core,
        poles=poles,
        observed=any(field.name == p.observed.variable for p in plan.placements),
        is_parameter=not any(field.axes),
        bounds=options.bounds.get(field.name),
        warn=options.warn,
    )


def _as_stored(field: Field, data: Data) -> xr.Variable:
    """The analysis in place of its variable."""
    variable, data = field.variable, field.stored(data)
    if any(axis and len(axis.restore) > axis.size for axis in field.axes):
        # A repeated column follows its twin only if it held the same values.
        twins = field.stored(field.canonical()) == variable.data
        data = np.where(twins, data, variable.data)
    return with_new_values(variable, data, variable.dims)
