"""Keep a weighted total over the domain, such as the water of a closed basin."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.grids.scope import MemberScope, check_dims, choose_formula
from xr_wenkf.laws.variables import Variables, like
from xr_wenkf.models.description import Budget

_SHARED = 1e-3  # the spread of a total over that of its parts, below which the members share it


def enforce_total(
    forecast: Ensemble,
    analysis: Variables,
    name: Hashable,
    budget: Budget,
    limits: tuple[xr.Variable, xr.Variable],
) -> xr.Variable | None:
    """The variable with each member's total as in the forecast, or None without the weights.

    Only the cells that the analysis moved give back its change, so land gives none. They do so in
    proportion to their distance from the `limits`, or else to their spread. Each time has its own
    total.
    """
    formula = choose_formula(budget.weights, forecast)
    if budget.weights and not formula:
        return None
    before, after, member = MemberScope(forecast), MemberScope(forecast, analysis), forecast.member
    old_weights = weights = xr.Variable((), 1.0)
    if formula:
        old_weights, weights = formula.evaluate(before), formula.evaluate(after)
        check_dims(forecast, name, weights, formula)
    old, new = before.value(str(name)), after.value(str(name))
    dims = [dim for dim in forecast.dims_of(name) if forecast.role_of_dim(dim) != "time"]
    gained = (weights * new - old_weights * old).sum(dims)
    spread = old.max([member]) - old.min([member]) if old.sizes[member] > 1 else abs(new - old)
    if budget.if_shared:
        parts = old_weights * old
        differences = (parts - parts.isel({member: 0})).sum(dims)
        is_shared = abs(differences) < _SHARED * np.sqrt(((old_weights * spread) ** 2).sum(dims))
        gained = gained.where(is_shared.all([member]), 0)
    low, high = limits
    room = xr.where(gained > 0, new - low, high - new)
    is_free = (weights > 0) & (abs(new - old) > 0).any([member])
    shares = room.where(np.isfinite(room), (new - low).where(np.isfinite(low), spread))
    shares = shares.clip(0).where(is_free, 0)
    available = (weights * shares).sum(dims)
    change = np.minimum(shares * abs(gained) / available.where(available > 0), room.clip(0))
    return like(
        analysis[name], xr.where(change > 0, new - np.sign(gained) * change, analysis[name])
    )
