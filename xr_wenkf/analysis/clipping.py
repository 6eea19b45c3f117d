"""Clip the analysis to the user's `bounds`, and count the values that were beyond them."""

from collections import Counter

import numpy as np
import xarray as xr

from xr_wenkf.analysis.planning.plan import Plan
from xr_wenkf.analysis.report import Report
from xr_wenkf.containers import replace_variables
from xr_wenkf.execution.pieces import as_stored
from xr_wenkf.execution.tasks import Lazy
from xr_wenkf.grids.fields import Field
from xr_wenkf.grids.planes import FieldMetadata, as_planes
from xr_wenkf.laws.bounds import evaluate_bound
from xr_wenkf.numerics.arrays import Array, Block, Mask, clip_inward
from xr_wenkf.warning import Told


def clip_to_bounds(plan: Plan, analysis: xr.Dataset) -> tuple[xr.Dataset, list[Lazy[Report]]]:
    """The analysis within its bounds, and the counts."""
    forecast, run = plan.working.forecast, plan.run
    clipped, counts = {}, []
    for name in (name for name in plan.variables if name in plan.options.bounds):
        field, new = Field.of(forecast, name), analysis.variables[name]
        ends = plan.options.bounds[name]
        low, high = (evaluate_bound(end, name, forecast, analysis.variables) for end in ends)
        stored = forecast.dataset.variables
        old_low, old_high = (evaluate_bound(end, name, forecast, stored) for end in ends)
        # Only bounds that cross in the forecast are an error. An analysed one may pass the other.
        high = high.where(~(high < low) | (old_high < old_low), low)
        arrays = [field.canonical(new), field.canonical(), field.active()]
        arrays += [field.canonical(low), field.canonical(high)]
        shared = run.constant(field.metadata()), len(field.axes), plan.warns
        shape = plan.forecast_members, *(line.size for line in field.lines)
        values, count = run.unzip(run.map_planes(_clip_chunk, arrays, shared, shape))
        clipped[name] = as_stored(field, values)
        counts.append(count)
    return replace_variables(analysis, clipped), counts


def _clip_chunk(
    analysis: Block,
    forecast: Block,
    active: Mask | None,
    low: Array,
    high: Array,
    metadata: FieldMetadata,
    axes: int,
    warns: Told | None,
) -> tuple[Block, Report]:
    """Clip one chunk, except in masked cells, and where all members agreed and none has moved."""
    planes = as_planes(forecast, active, metadata, axes, analysis.dtype)
    planes = planes.mask_no_spread(observed=False) if len(forecast) > 1 else planes
    valid = True if planes.valid is None else planes.valid.reshape(analysis.shape[1:])
    has_moved = ((analysis != forecast) & ~np.isnan(forecast)).any(0)
    if ((low > high) & (valid | has_moved)).any():
        raise ValueError(f"The lower bound of {metadata.name!r} is above the upper in some cells.")
    is_beyond = ((analysis < low) | (analysis > high)) & (valid | has_moved)
    report = Report(clipped=Counter({metadata.name: int(is_beyond.sum())}))
    if warns:
        report.announce()
    return np.where(is_beyond, clip_inward(analysis, low, high), analysis), report
