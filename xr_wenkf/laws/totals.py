"""Keep a weighted total over the domain, such as the water of a closed basin."""

import math
from collections.abc import Hashable

import numpy as np
import xarray as xr

from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.grids.scope import MemberScope, check_dims, choose_formula
from xr_wenkf.laws.variables import like
from xr_wenkf.models.description import Budget

_SHARED = 1e-3  # the spread of a total over that of its parts, below which the members share it


def enforce_total(
    forecast: Ensemble, analysis: xr.Variable, name: Hashable, budget: Budget, floor: float
) -> xr.Variable | None:
    """The variable with each member's total as in the forecast, or None without the weights.

    The cells give back the change in proportion to their spread, and so land gives none. With a
    `floor` they do so in proportion to what they hold above it. Each time has its own total.
    """
    formula = choose_formula(budget.weights, forecast)
    if budget.weights and not formula:
        return None
    scope, member = MemberScope(forecast), forecast.member
    weights = xr.Variable((), 1.0)
    if formula:
        weights = formula.evaluate(scope).fillna(0)
        check_dims(forecast, name, weights, formula)
    old, new = scope.value(str(name)), analysis.to_base_variable().astype(float)
    dims = [dim for dim in forecast.dims_of(name) if forecast.role_of_dim(dim) != "time"]
    spread = old.max([member]) - old.min([member])
    is_free = (weights > 0) & ((spread > 0) | (new != old)) & old.notnull()
    gained = (weights * (new - old)).where(is_free, 0).sum(dims)
    if budget.if_shared:
        totals = (weights * (old - old.isel({member: 0}))).sum(dims)
        parts = np.sqrt(((weights * spread) ** 2).sum(dims))
        gained = gained.where((abs(totals) < _SHARED * parts).all([member]), 0)
    if math.isfinite(floor):
        shares = (new - floor).where(is_free, 0)
    else:
        shares = (spread if old.sizes[member] > 1 else abs(new - old)).where(is_free, 0)
    available = (weights * shares).sum(dims)
    return like(analysis, new - shares * (gained / available.where(available > 0)).fillna(0))
