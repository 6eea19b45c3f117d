"""Back-transform: return the analysis to the forecast's members and units, and apply the bounds.

Bounds apply to physical values. Without a transform or an archive, `update` already has those and
calls `clip` itself, which saves a pass over the state.
"""

from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

from xr_wenkf.analysis.planning.plan import Plan
from xr_wenkf.analysis.report import Report
from xr_wenkf.analysis.working.archive import remove_archive
from xr_wenkf.containers import replace_variables, with_new_values
from xr_wenkf.execution.tasks import Lazy
from xr_wenkf.grids.fields import Field
from xr_wenkf.grids.planes import is_missing
from xr_wenkf.laws.sums import limit_sum
from xr_wenkf.numerics.arrays import Array, Block, Interval, Mask, round_inward
from xr_wenkf.numerics.statistics.anamorphosis import Transform
from xr_wenkf.numerics.statistics.mixture import Mixture


def back_transform(
    plan: Plan, updated: Mapping[Hashable, xr.Variable]
) -> tuple[xr.Dataset, list[Lazy[Report]]]:
    """The forecast with the `updated` variables put in, and counts of the values clipped."""
    working, options, run = plan.working, plan.options, plan.run
    variables = dict(updated)
    if working.is_the_forecast:
        return replace_variables(working.forecast.dataset, variables), []
    counts = []
    for name in updated:
        field = Field.of(working.forecast, name)
        dims = field.ordered_dims
        stages = working.ensemble, working.transformed, working.aligned
        inputs = updated[name], *(stage.dataset.variables[name] for stage in stages)
        arrays = [variable.transpose(*dims).data for variable in inputs]
        clipping = run.constant((str(name), options.bounds.get(name), plan.warns))
        shared = working.transforms.get(str(name)), working.mixture, clipping
        shape = plan.forecast_members, *(field.variable.sizes[dim] for dim in field.grid.dims)
        data, clipped = run.unzip(run.map_planes(_restore_chunk, arrays, shared, shape))
        restored = xr.Variable(dims, data).transpose(*field.variable.dims)
        share_dim = options.find_shares_dim(name)
        if share_dim:
            restored = limit_sum(restored, field.variable, share_dim)
        variables[name] = with_new_values(field.variable, restored.data, restored.dims)
        counts.append(clipped)
    return replace_variables(working.forecast.dataset, variables), counts


def clip(values: Array, valid: Mask | bool, bounds: Interval) -> int:
    """Clip `values` in place, and count the `valid` ones that were out of bounds."""
    low, high = round_inward(bounds[0], values.dtype, -1), round_inward(bounds[1], values.dtype, 1)
    count = int((((values < low) | (values > high)) & valid).sum())
    np.clip(values, low, high, out=values)
    return count


def _restore_chunk(
    analysis: Block,
    enlarged: Block,
    transformed: Block,
    forecast: Block,
    transform: Transform | None,
    mixture: Mixture | None,
    clipping: tuple[str, Interval | None, bool],
) -> tuple[Block, Report]:
    """Drop the archive's states, undo the transform, and clip.

    A value that did not move comes back bit for bit, and is not clipped where all members agree.
    """
    name, bounds, warn = clipping
    report = Report()
    if mixture:
        report.archive = f"the {mixture.states} archived states have weight {mixture.weight:g}"
        analysis = remove_archive(analysis, enlarged, transformed, mixture)
    moved = (analysis != transformed) & ~is_missing(transformed)
    values = transform.inverse(analysis.astype(float)) if transform else analysis
    values = np.where(moved, values, forecast).astype(forecast.dtype)
    if bounds:
        valid = ~is_missing(transformed).any(0) & (moved | (transformed != transformed[0])).any(0)
        bounded = values.copy()
        report.clipped[name] = clip(bounded, valid, bounds)
        np.copyto(values, bounded, where=valid)
    if warn:
        report.announce()
    return values, report
