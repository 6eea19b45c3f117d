"""Back-transform: return the analysis to the forecast's members and units."""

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
from xr_wenkf.numerics.arrays import Block
from xr_wenkf.numerics.statistics.anamorphosis import Transform
from xr_wenkf.numerics.statistics.mixture import Mixture
from xr_wenkf.warning import Told


def back_transform(
    plan: Plan, updated: Mapping[Hashable, xr.Variable]
) -> tuple[xr.Dataset, list[Lazy[Report]]]:
    """The forecast with the `updated` variables put in, and the weight of any archive."""
    working, options, run = plan.working, plan.options, plan.run
    variables = dict(updated)
    if working.is_the_forecast:
        return replace_variables(working.forecast.dataset, variables), []
    reports = []
    for name in updated:
        field = Field.of(working.forecast, name)
        dims = field.ordered_dims
        stages = working.ensemble, working.transformed, working.prior
        inputs = updated[name], *(stage.dataset.variables[name] for stage in stages)
        arrays = [variable.transpose(*dims).data for variable in inputs]
        shared = working.transforms.get(str(name)), working.mixture, plan.warns
        shape = plan.forecast_members, *(field.variable.sizes[dim] for dim in field.grid.dims)
        data, report = run.unzip(run.map_planes(_restore_chunk, arrays, shared, shape))
        restored = xr.Variable(dims, data).transpose(*field.variable.dims)
        share_dim = options.find_shares_dim(name)
        if share_dim:
            restored = limit_sum(restored, field.variable, share_dim)
        variables[name] = with_new_values(field.variable, restored.data, restored.dims)
        reports.append(report)
    return replace_variables(working.forecast.dataset, variables), reports


def _restore_chunk(
    analysis: Block,
    enlarged: Block,
    transformed: Block,
    forecast: Block,
    transform: Transform | None,
    mixture: Mixture | None,
    warn: Told | None,
) -> tuple[Block, Report]:
    """Drop the archive's states, and undo the transform. What did not move stays bit for bit."""
    report = Report()
    if mixture:
        report.archive = f"the {mixture.states} archived states have weight {mixture.weight:g}"
        analysis = remove_archive(analysis, enlarged, transformed, mixture)
    moved = (analysis != transformed) & ~is_missing(transformed)
    values = transform.inverse(analysis.astype(float)) if transform else analysis
    values = np.where(moved, values, forecast).astype(forecast.dtype)
    if warn:
        report.announce()
    return values, report
