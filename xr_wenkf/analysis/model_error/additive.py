"""Add model error as additive inflation, and cap the growth of the spread. The mean is kept.

An imperfect model adds errors that the ensemble does not represent. Past analysis increments are a
sample of those errors that respects the model's balance and its coasts. So each member gets a
random combination of them.

The inflation is fitted at the observations, and would blow up the spread between them. So its
effect on each cell's spread is capped. A parameter, or a field whose spread the cycle has found to
run away, may gain no spread at all, from the inflation or from the noise.
"""

import math
import uuid
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xr_wenkf.analysis.planning.plan import Plan
from xr_wenkf.analysis.state import Feedback, ModelError
from xr_wenkf.containers import replace_variables
from xr_wenkf.execution.pieces import as_stored
from xr_wenkf.execution.tasks import Lazy
from xr_wenkf.grids.fields import Data, Field
from xr_wenkf.grids.planes import FieldMetadata, as_planes, is_missing
from xr_wenkf.laws.bounds import UNBOUNDED, as_numbers
from xr_wenkf.laws.cellwise import Law, clip_keeping_mean
from xr_wenkf.laws.found import Laws
from xr_wenkf.laws.search import pick_law
from xr_wenkf.numerics.arrays import Array, Block, Interval, Mask
from xr_wenkf.numerics.statistics.angles import unwrap

_MOST_GROWTH = 1.05  # of a cell's spread, from the forecast to the analysis without its noise


@dataclass(frozen=True)
class _Target:
    """How one variable's spread is to be changed."""

    metadata: FieldMetadata
    axes: int
    mixing: Array | None  # (member, increment), or None for no noise
    is_capped: bool
    bounds: Interval


def add_model_error(
    plan: Plan, analysis: xr.Dataset, model_error: ModelError | None, laws: Lazy[Laws]
) -> tuple[xr.Dataset, Lazy[Feedback]]:
    """The analysis with capped spread and model error, and its increments and spreads."""
    if model_error is None:
        return analysis, Feedback()
    run, options, forecast = plan.run, plan.options, plan.working.prior
    observed = plan.observed_names
    # An operator or precomputed H(x) may observe any field.
    is_direct = all(p.predicted is None and p.observed.operator is None for p in plan.placements)
    perturbed, increments = {}, {}
    unobserved = []
    for name in (name for name in plan.variables if name not in options.transforms):
        field, new = Field.of(forecast, name), analysis.variables[name]
        is_capped = name not in observed and not field.axes
        if field.axes:
            increments[name] = _mean_increment(field, new)
            if name not in observed and is_direct:
                unobserved.append(field)
                is_capped = str(name) in model_error.runaways
        past = model_error.increments.get(name, []) if model_error.scales.get(name) else []
        mixing = sample = None
        if past:
            mixing = _draw_mixing(plan.forecast_members, len(past) + 1, model_error.cycle)
            mixing *= model_error.scales[name]
            sample = field.canonical(_stack(plan, field, past, increments[name]))
        arrays = [field.canonical(new), field.canonical(), field.active(), sample]
        shape = plan.forecast_members, *(line.size for line in field.lines)
        target = run.constant(
            _Target(
                metadata=field.metadata(),
                axes=len(field.axes),
                mixing=mixing,
                is_capped=is_capped,
                bounds=as_numbers(options.bounds.get(name)),
            )
        )
        law = pick_law(run, laws, name)
        values = run.map_planes(_perturb_chunk, arrays, [target, law], shape)
        perturbed[name] = as_stored(field, values)
    analysis = replace_variables(analysis, perturbed)
    variances = {
        field.name: [
            _mean_variance(field, field.variable),
            _mean_variance(field, analysis.variables[field.name]),
        ]
        for field in unobserved
    }
    arrays_and_dims = {name: (change.dims, change.data) for name, change in increments.items()}
    return analysis, run.call(_give_feedback, arrays_and_dims, variances)


def _mean_variance(field: Field, members: xr.Variable) -> Data:
    values = members.to_base_variable()
    values = values.where(~is_missing(values.data)).astype(float)
    return values.var([field.ensemble.member], skipna=False).fillna(0).mean().data


def _mean_increment(field: Field, analysis: xr.Variable) -> xr.Variable:
    change = analysis.to_base_variable() - field.variable.to_base_variable()
    return change.mean([field.ensemble.member], skipna=False).fillna(0).astype(np.float32)


def _give_feedback(
    increments: Mapping[Hashable, tuple[tuple[Hashable, ...], Array]],
    variances: Mapping[Hashable, list[Array]],
) -> Feedback:
    return Feedback(
        increments={name: xr.Variable(dims, data) for name, (dims, data) in increments.items()},
        spreads={name: (math.sqrt(old), math.sqrt(new)) for name, (old, new) in variances.items()},
    )


def _stack(plan: Plan, field: Field, past: list[xr.Variable], latest: xr.Variable) -> xr.Variable:
    """The increments along the member dimension. Lazy ones are read when the forecast is."""
    member, like = field.ensemble.member, field.variable
    if not plan.run.lazy:
        return xr.Variable.concat([change.compute() for change in (*past, latest)], member)
    chunks = {dim: like.chunksizes.get(dim, -1) for dim in latest.dims}
    # A random name saves dask from hashing the values.
    parts = [change.chunk(chunks, name=uuid.uuid4().hex) for change in past]
    stored = xr.Variable.concat(parts, member)
    stored = plan.working.read_beside(field, stored.transpose(*like.dims))
    return xr.Variable.concat([stored, latest.set_dims(stored.dims)], member)


def _draw_mixing(members: int, increments: int, cycle: int) -> Array:
    """Weights (member, increment) that give noise of mean zero and the increments' mean square.

    They are orthogonal, which leaves the least sampling error. They depend on the cycle's number
    alone, so a cycle needs no seed to be repeatable.
    """
    draws = np.random.default_rng(cycle).standard_normal((members, increments))
    left, _, right = np.linalg.svd(draws - draws.mean(0), full_matrices=False)
    rank = min(members - 1, increments)
    return left[:, :rank] @ right[:rank] * math.sqrt((members - 1) / rank)


def _perturb_chunk(
    analysis: Block,
    forecast: Block,
    active: Mask | None,
    sample: Block | None,
    target: _Target,
    law: Law,
) -> Block:
    """Change the anomalies of one chunk, except in masked cells and where all members agreed."""
    metadata = replace(target.metadata, period=law.period)
    if law.period:  # add the whole turns that bring members on both sides of the seam together
        analysis = analysis + (unwrap(forecast, law.period) - forecast)
    planes = as_planes(forecast, active, metadata, target.axes, analysis.dtype)
    valid = planes.mask_no_spread(observed=False).valid
    valid = np.broadcast_to(True if valid is None else valid, planes.mean.shape)
    valid = valid.reshape(analysis.shape[1:])
    values = np.where(valid, analysis, 0)
    mean = values.mean(0, dtype=float)
    anomalies = (values - mean).astype(np.promote_types(analysis.dtype, np.float32))
    before = (np.sqrt(planes.variance) * planes.scale_like(np.dtype(float))).reshape(mean.shape)
    is_changed = _cap_spread(anomalies, _MOST_GROWTH * before)
    if sample is not None and target.mixing is not None:
        noise = np.tensordot(target.mixing.astype(anomalies.dtype), sample, 1)
        anomalies += noise
        is_changed |= noise.any(0)
    if target.is_capped:
        is_changed |= _cap_spread(anomalies, before)
    perturbed = (mean + anomalies).astype(analysis.dtype)
    if target.bounds != UNBOUNDED:  # the step that clips to these would move the mean
        perturbed = clip_keeping_mean(perturbed, *target.bounds)
    return np.where(valid & is_changed, perturbed, analysis)


def _cap_spread(anomalies: Block, most: Array) -> Mask:
    """Shrink the anomalies in place where their spread exceeds `most`, and give those cells."""
    spread = anomalies.std(0, ddof=1, dtype=float)
    anomalies *= np.divide(most, spread, out=np.ones(most.shape), where=spread > most)
    return np.asarray(spread > most * (1 + 1e-4))
