"""Analyse a tracer t weighted by its amount A, as the salinity of ice is by its volume.

With T the members' mean of t, weighted by A, the filter gets

    z = T + (t - T) A / mean(A).

This is the content A t, in the tracer's units. A member without the amount tells nothing, and where
the amounts are equal z is t. The tracer comes back by dividing by the analysed amount A'. That is
singular as A' vanishes, so for A' under mean(A) the rest is filled up with the member's own tracer.

Observations see t and not its content. So for an observed tracer, amounts count only up to a small
share of mean(A), which also takes that mean's place. Members that hold more then have z = t.
"""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from xr_wenkf.containers import replace_variables
from xr_wenkf.execution.tasks import Runner
from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.grids.fields import Field, is_lazy
from xr_wenkf.grids.planes import is_any_fill
from xr_wenkf.grids.scope import MemberScope
from xr_wenkf.laws.amounts import Tracer
from xr_wenkf.laws.scope import LawScope
from xr_wenkf.laws.variables import like
from xr_wenkf.models.formulas import Formula
from xr_wenkf.numerics.arrays import Array, Block, Mask

_TRACE = 1e-6  # of a plane's largest amount. A tracer in less than this may hold anything
_ENOUGH = 0.25  # of the mean amount: the share in which an observed tracer counts in full
_OBSERVED_RANGE = 2  # the factor by which an observed content may pass the forecast's ratios


@dataclass(frozen=True)
class _Job:
    """How to read one tracer, and what the filter did with it."""

    tracer: Tracer
    fills: tuple[float, ...]
    axes: int
    is_analysed: bool = True
    is_weighted: bool = True


class _Forecast(NamedTuple):
    """Some planes of the forecast, in float64."""

    amount: Block  # zero where there is none, and in the `gaps`
    mean: Array  # T. Where no member has the amount, that of the plane, or else NaN
    deviation: Block  # t - T, and zero where there is no amount
    gaps: Mask
    unit: Array  # the amount in which z is t
    most: Array | float  # up to which an amount counts


def weigh_tracers(forecast: Ensemble, tracers: Mapping[Hashable, Tracer]) -> Ensemble:
    """The ensemble with z in place of each of the `tracers`."""
    weighted = {}
    for name, tracer in tracers.items():
        field = Field.of(forecast, name)
        job = _Job(tracer, field.metadata().fills, len(field.grid.dims))
        amount = tracer.amount.evaluate(MemberScope(forecast))
        weighted[name] = _map_planes(_weigh, field, [amount], job)
    if not weighted:
        return forecast
    return Ensemble(replace_variables(forecast.dataset, weighted), gridless=True)


def restore_tracer(
    scope: LawScope, name: Hashable, analysis: Mapping[Hashable, xr.Variable]
) -> xr.Variable:
    """The final values of a tracer, once `analysis` has those of its amount."""
    forecast, tracer = scope.forecast, scope.selection.tracers[name]
    field = Field.of(forecast, name)
    job = _Job(
        tracer=tracer,
        fills=field.metadata().fills,
        axes=len(field.grid.dims),
        is_analysed=name in scope.selection.analysed,
        is_weighted=name in scope.weighted,
    )
    old_amount = tracer.amount.evaluate(MemberScope(forecast))
    new_amount = tracer.amount.evaluate(MemberScope(forecast, analysis))
    return _map_planes(_restore, field, [old_amount, analysis[name], new_amount], job)


def _map_planes(
    kernel: Callable[..., Block], field: Field, others: list[xr.Variable], job: _Job
) -> xr.Variable:
    dims = field.ordered_dims
    arrays = [values.to_base_variable().set_dims(dims).data for values in (field.variable, *others)]
    run = Runner(any(map(is_lazy, arrays)))
    values = run.map_planes(kernel, arrays, [run.constant(job)], field.plane_shape)
    return like(field.variable, xr.Variable(dims, values))


def _read(stored: Block, amount: Block, job: _Job) -> _Forecast:
    amount = np.broadcast_to(amount, stored.shape)
    is_missing_tracer = (amount > 0) & is_any_fill(stored, job.fills, job.axes)
    gaps = np.asarray((is_any_fill(amount, (), job.axes) | is_missing_tracer).any(0))
    amount = np.where((amount > 0) & ~gaps, amount, 0)
    values = np.where(amount > 0, stored, 0).astype(float)
    content = values if job.tracer.is_content else values * amount
    plane = _list_plane_axes(stored, job)
    of_plane = _divide(content.sum(plane, keepdims=True), amount.sum(plane, keepdims=True), np.nan)
    mean = _divide(content.sum(0), amount.sum(0), of_plane[0])
    is_seen_itself = job.tracer.is_observed and not job.tracer.is_content
    unit = amount.mean(0) * (_ENOUGH if is_seen_itself else 1)
    return _Forecast(
        amount=amount,
        mean=mean,
        deviation=np.where(amount > 0, _divide(content, amount) - mean, 0),
        gaps=gaps,
        unit=unit,
        most=unit if is_seen_itself else np.inf,
    )


def _list_plane_axes(block: Block, job: _Job) -> tuple[int, ...]:
    return 0, *range(block.ndim - job.axes, block.ndim)


def _divide(top: Array, bottom: Array, otherwise: Array | float = 0.0) -> Array:
    return np.where(bottom > 0, top / np.where(bottom > 0, bottom, 1), otherwise)


def _weigh(stored: Block, amount: Block, job: _Job) -> Block:
    return _compute_z(stored, _read(stored, amount, job), job)


def _compute_z(stored: Block, old: _Forecast, job: _Job) -> Block:
    """z for some planes. Where no member has the amount, all get the first one's value."""
    weighted = old.mean + old.deviation * _divide(np.minimum(old.amount, old.most), old.unit)
    if not job.tracer.is_content:  # so that rounding makes no spread
        weighted = np.where((stored == stored[0]).all(0), stored, weighted)
    without = np.where(old.gaps, stored, stored[0])
    return np.where(old.amount.any(0), weighted, without).astype(stored.dtype)


def _restore(stored: Block, old_amount: Block, updated: Block, amount: Block, job: _Job) -> Block:
    """The tracer for some planes, from what the filter has `updated` and the new `amount`."""
    old = _read(stored, old_amount, job)
    amount = np.where((amount > 0) & ~old.gaps, amount, 0)
    before = _compute_z(stored, old, job) if job.is_weighted else stored
    is_updated = (updated != before) & ~np.isnan(before)
    if job.is_weighted:
        values = _dilute(old, amount, old.unit * (updated - old.mean))
    else:
        values = _read_unweighted(old, updated, amount, is_updated, job)
    values = _keep_in_range(values, old, job)
    if job.tracer.is_content:
        values = np.where(amount > 0, values * amount, 0)
        has_changed = is_updated | (amount != old.amount)
    else:
        has_changed = (is_updated | (amount != old.amount)) & (amount > 0)
    return np.where(has_changed & ~old.gaps & ~np.isnan(values), values, stored).astype(
        stored.dtype
    )


def _read_unweighted(
    old: _Forecast, updated: Block, amount: Block, is_updated: Mask, job: _Job
) -> Block:
    """The tracer, if the filter had its stored values, or did not have it at all."""
    plain = _divide(updated, amount) if job.tracer.is_content else updated
    if job.is_analysed and job.tracer.is_content:
        values = _dilute(old, amount, updated - amount * old.mean)
    else:  # the plain analysis is sound only where all members had the amount
        values = np.where(is_updated & old.amount.all(0), plain, old.mean + old.deviation)
    # If no member had any amount on the plane, a centre or an archive brought it, with its tracer.
    return np.where(np.isnan(old.mean), plain, values)


def _dilute(old: _Forecast, amount: Block, excess: Block) -> Block:
    """The tracer, from the analysed `excess` of its content over A' T."""
    before, after = np.minimum(old.amount, old.most), np.minimum(amount, old.most)
    divisor = np.maximum(after, old.unit)
    remaining = old.deviation * _divide(before, np.maximum(after, before))
    excess = np.where(old.amount.any(0), excess, 0)
    return old.mean + _divide(excess + (divisor - after) * remaining, divisor)


def _keep_in_range(values: Block, old: _Forecast, job: _Job) -> Block:
    """Keep a tracer within what its plane held in any member, unless observations speak for it.

    The model made those values, so it accepts them, whatever its categories and melting points.
    """
    if job.tracer.is_observed and not job.tracer.is_content:
        return values
    plane = _list_plane_axes(values, job)
    is_held = old.amount > _TRACE * old.amount.max(plane, keepdims=True)
    tracer = old.mean + old.deviation
    low = tracer.min(plane, keepdims=True, where=is_held, initial=np.inf)
    high = tracer.max(plane, keepdims=True, where=is_held, initial=-np.inf)
    if job.tracer.is_observed:
        low = np.minimum(low / _OBSERVED_RANGE, low * _OBSERVED_RANGE)
        high = np.maximum(high / _OBSERVED_RANGE, high * _OBSERVED_RANGE)
    return np.where(low <= high, values.clip(low, high), values)


def scale_layers(
    name: Hashable, amount: Formula, forecast: Ensemble, analysis: Mapping[Hashable, xr.Variable]
) -> xr.Variable:
    """Each member's layers, changed in proportion to their amount. Empty ones stay empty."""
    stored = forecast.dataset.variables[name].to_base_variable()
    old = amount.evaluate(MemberScope(forecast))
    factor = amount.evaluate(MemberScope(forecast, analysis)) / old.where(old > 0)
    scaled = MemberScope(forecast).value(str(name)) * factor
    return xr.where(scaled.notnull(), scaled, stored)
