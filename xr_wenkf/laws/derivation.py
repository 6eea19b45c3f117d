"""Recompute the variables that the model's description derives from analysed ones."""

from collections.abc import Hashable

import xarray as xr

from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.grids.scope import MemberScope, check_dims, choose_formula, follow_formula
from xr_wenkf.laws.enforcement import Variables, like, with_changed
from xr_wenkf.laws.scope import LawScope
from xr_wenkf.laws.search import describe_law
from xr_wenkf.models.description import look_up, matches
from xr_wenkf.models.formulas import Formula
from xr_wenkf.numerics.arrays import round_inward


def derive(scope: LawScope | None, analysis: xr.Dataset) -> tuple[xr.Dataset, list[str]]:
    """Recompute the derived variables, and apply the bounds that are formulas.

    Also returns a phrase for each such bound that was applied.
    """
    if scope is None or not (scope.selection.derived or scope.forecast.model.bounds):
        return analysis, []
    forecast = scope.forecast
    words: list[str] = []
    new = dict(analysis.variables)
    moved = set(scope.selection.analysed)
    derived = dict(scope.selection.derived)
    others = [n for n in forecast.layout.variables if n not in derived]
    for name in [*others, *derived]:
        if name in derived:
            new[name] = like(new[name], follow_formula(name, derived[name], forecast, new))
            moved.add(name)
        elif name not in moved and matches(name, forecast.model.fixed):
            continue
        law = describe_law(forecast.model, name, scope.bounds.get(name))
        stated = look_up(name, forecast.model.bounds) or (None, None)
        for sign, limit, number in zip((-1, 1), stated, (law.floor, law.ceiling), strict=True):
            formula = choose_formula([limit], forecast) if isinstance(limit, Formula) else None
            if formula and moved & {name, *formula.names}:
                new[name] = _bound(forecast, new, name, formula, sign)
                words.append(f"{name} {'>' if sign < 0 else '<'}= {formula.text}")
                moved.add(name)
            if name in derived and abs(number) < float("inf"):
                new[name] = _bound(forecast, new, name, Formula.parse(repr(number), "bounds"), sign)
    return with_changed(analysis, new), words


def _bound(
    forecast: Ensemble, new: Variables, name: Hashable, formula: Formula, sign: int
) -> xr.Variable:
    """Clip a variable from below (`sign` -1) or above, where it or its limit has moved."""
    values = new[name].to_base_variable()
    old = MemberScope(forecast).value(str(name))
    limit = formula.evaluate(MemberScope(forecast, new))
    check_dims(forecast, name, limit, formula)
    has_moved = (values != old) | (limit != formula.evaluate(MemberScope(forecast)))
    is_beyond = (sign * values.astype(float) > sign * limit) & has_moved & old.notnull()
    limit = limit.copy(data=round_inward(limit.data, values.dtype, sign))
    return like(new[name], xr.where(is_beyond, limit, values))
