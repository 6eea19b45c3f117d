"""Stage two: spread B H' z to a block of one variable, then inflate and bound it."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from xr_wenkf.analysis.options import Bounds
from xr_wenkf.analysis.report import Report
from xr_wenkf.analysis.solve import Solution
from xr_wenkf.covariance.prior import Stack
from xr_wenkf.grids.planes import Planes, Reading, flattened, planes_of
from xr_wenkf.kernels.arrays import Array, Lines
from xr_wenkf.kernels.transfer import Transfer

_BATCH_VALUES = 2**21


@dataclass(frozen=True)
class Target:
    """A variable to update, within one tile."""

    reading: Reading
    lines: Lines
    transfer: Transfer
    core: tuple[slice, ...]
    poles: Array
    observed: bool
    is_parameter: bool
    bounds: Bounds | None
    loud: bool


def update(
    block: Array, active: Array | None, levels: Array, solution: Solution, target: Target
) -> tuple[Array, Report]:
    """The analysis of the core of a canonical block (member, *extra, *grid)."""
    report, name = Report(), target.reading.name
    core: Any = (..., *target.core)
    if solution.decision.method is None:
        return block[core].copy(), report
    forecast, active = flattened(block, active, len(target.lines))
    members, _, *grid = forecast.shape
    levels = levels.reshape(-1)
    dtype = solution.dtype or np.promote_types(block.dtype, np.float32)
    analysis = np.empty(forecast[core].shape, block.dtype)
    sources = len(solution.prior.levels) if solution.prior else 1
    step = max(_BATCH_VALUES // (max(members, sources) * math.prod(grid)), 1)
    for start in range(0, len(levels), step):
        part = slice(start, start + step)
        old, new = forecast[:, part], analysis[:, part]
        planes = planes_of(old, None if active is None else active[part], target.reading, dtype)
        changes = _changes(old, planes, levels[part], solution, target)
        np.add(old[core], changes[core], out=new, casting="same_kind")
        valid = True if planes.valid is None else planes.valid[core]
        if target.bounds:
            report.clipped[name] += _clip(new, valid, target.bounds)
        if planes.valid is not None:
            np.copyto(new, old[core], where=~planes.valid[core])
        if planes.incomplete is not None:
            report.incomplete[name] += int(planes.incomplete[core].sum())
    if target.loud:
        report.announce()
    return analysis.reshape(block[core].shape), report


def _changes(
    old: Array, planes: Planes, levels: Array, solution: Solution, target: Target
) -> Array:
    """Analysis less forecast, in the units of the variable."""
    anomalies, decision = planes.anomalies, solution.decision
    members, inflation = len(anomalies), decision.inflation
    if target.is_parameter and decision.parameter_weights is not None:
        increments = np.tensordot(decision.parameter_weights, anomalies, 1)
    elif solution.prior and solution.projection:
        stack = Stack(
            anomalies, planes.valid, target.lines, target.transfer, levels, target.observed
        )
        increments = solution.prior.times(solution.projection, members, stack)
    else:
        increments = np.zeros_like(anomalies)
    for row in np.flatnonzero(target.poles):
        _level_pole(old[..., row, :], increments[..., row, :])
    scale = planes.scale_like(np.promote_types(old.dtype, increments.dtype))
    if not inflation.is_off:
        increments *= inflation.factor
        increments = inflation.finished(math.sqrt(members - 1) * anomalies, increments)
    return np.multiply(
        increments, scale, out=increments if scale.dtype == increments.dtype else None
    )


def _level_pole(forecast: Array, increments: Array) -> None:
    """Keep a pole single-valued where it was so. Wind components there are not."""
    with np.errstate(invalid="ignore"):
        spread = np.ptp(forecast, axis=0).max(-1, keepdims=True)
        level = (np.ptp(forecast, axis=-1, keepdims=True) <= 1e-3 * spread).all(0)
    np.copyto(increments, increments.mean(-1, keepdims=True), where=level)


def _clip(values: Array, valid: Array | bool, bounds: Bounds) -> int:
    """Bring values within bounds that are rounded inward to their precision, and count them."""
    low, high = np.array(bounds).astype(values.dtype)
    low = low if float(low) >= bounds[0] else np.nextafter(low, high)
    high = high if float(high) <= bounds[1] else np.nextafter(high, low)
    count = int((((values < low) | (values > high)) & valid).sum())
    np.clip(values, low, high, out=values)
    return count
