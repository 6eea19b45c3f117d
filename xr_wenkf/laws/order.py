"""Keep an order along a dimension, as of the thickness of ice categories or of interfaces."""

from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

from xr_wenkf.execution.tasks import Runner
from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.grids.fields import is_lazy
from xr_wenkf.grids.scope import MemberScope, choose_formula
from xr_wenkf.laws.variables import like
from xr_wenkf.models.description import Order
from xr_wenkf.numerics.arrays import Block

_APART = 8  # rounding errors between two entries that may not be equal


def enforce_order(
    forecast: Ensemble, analysis: Mapping[Hashable, xr.Variable], name: Hashable, order: Order
) -> xr.Variable | None:
    """The variable with its columns in order, or None if the entry does not apply."""
    new, old = analysis[name], forecast.dataset.variables[name]
    if order.along not in new.dims or (order.per and not choose_formula([order.per], forecast)):
        return None
    before, after = MemberScope(forecast), MemberScope(forecast, analysis)
    old_amount = order.per.evaluate(before) if order.per else xr.Variable((), 1.0)
    amount = order.per.evaluate(after) if order.per else xr.Variable((), 1.0)
    dims = new.transpose(forecast.member, ..., order.along).dims
    inputs = new, after.value(str(name)), amount, before.value(str(name)), old_amount
    arrays = [values.to_base_variable().set_dims(dims).data for values in inputs]
    run = Runner(any(map(is_lazy, arrays)))
    return like(old, xr.Variable(dims, run.map_chunks(_sort, arrays, [order.sign], whole=[-1])))


def _sort(
    stored: Block, new: Block, amount: Block, old: Block, old_amount: Block, sign: int
) -> Block:
    """Sort the columns that have lost the forecast's order. Gaps, as NaN, keep their places."""
    ratios = sign * new / np.where(amount > 0, amount, np.nan)
    old_step = _least_step(sign * old / np.where(old_amount > 0, old_amount, np.nan))
    step = _least_step(ratios)
    is_lost = ((step < 0) & (old_step >= 0)) | ((step == 0) & (old_step > 0))
    ordered = np.sort(ratios, -1)
    apart = _APART * np.finfo(stored.dtype).eps * (old_step[..., 0] > 0)
    for entry in range(1, ordered.shape[-1]):
        below = ordered[..., entry - 1]
        ordered[..., entry] = np.maximum(ordered[..., entry], below + apart * np.abs(below))
    ranks = np.cumsum(~np.isnan(ratios), -1) - 1
    placed = np.take_along_axis(ordered, ranks, -1)
    has_moved = is_lost & ~np.isnan(ratios) & (placed != ratios)
    return np.where(has_moved, sign * placed * amount, stored).astype(stored.dtype)


def _least_step(values: Block) -> Block:
    """For each column, the least rise of an entry over all that come before it."""
    steps = values[..., 1:] - np.fmax.accumulate(values, -1)[..., :-1]
    return np.fmin.reduce(steps, -1, keepdims=True, initial=np.inf)
