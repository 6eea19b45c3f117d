"""Let the variables that depend on others follow them: tracers, layers and derived variables."""

import math
import textwrap
from collections.abc import Hashable, Iterator

import numpy as np
import xarray as xr

from xr_wenkf.execution.tasks import Lazy, Runner
from xr_wenkf.grids.fields import is_lazy
from xr_wenkf.grids.scope import MemberScope, choose_formula, follow_formula
from xr_wenkf.laws.amounts import list_layers
from xr_wenkf.laws.bounds import UNBOUNDED, Bound, evaluate_bound
from xr_wenkf.laws.cellwise import Law
from xr_wenkf.laws.enforcement import enforce_in_each_cell
from xr_wenkf.laws.found import Laws
from xr_wenkf.laws.order import enforce_order
from xr_wenkf.laws.precedence import describe_law
from xr_wenkf.laws.scope import LawScope
from xr_wenkf.laws.search import pick_law
from xr_wenkf.laws.totals import enforce_total
from xr_wenkf.laws.tracers import restore_tracer, scale_layers
from xr_wenkf.laws.variables import Variables, like, with_changed
from xr_wenkf.models.description import look_up
from xr_wenkf.models.formulas import Formula
from xr_wenkf.numerics.arrays import Array, round_inward

_ROUNDING = 1e-5  # of a bound, by which the forecast may pass it and still count as within
_LONGEST = 60  # characters of a formula in `history`


def derive(
    scope: LawScope | None, analysis: xr.Dataset, laws: Lazy[Laws]
) -> tuple[xr.Dataset, list[str]]:
    """Give each variable its final values, after those that it depends on.

    Each then meets the bounds that involve other variables, its total and its order. Also returns
    a phrase for each of those that was applied.
    """
    if scope is None:
        return analysis, []
    forecast, selection = scope.forecast, scope.selection
    words: list[str] = []
    new = dict(analysis.variables)
    moved = set(selection.analysed)
    derived, layers = dict(selection.derived), list_layers(forecast)
    for name in _list_in_turn(scope):
        if name in derived:
            follow = scale_layers if derived[name] is layers.get(name) else follow_formula
            new[name] = like(new[name], follow(name, derived[name], forecast, new))
            moved.add(name)
        elif name in selection.tracers:
            restored = restore_tracer(scope, name, new)
            new[name] = enforce_in_each_cell(scope, name, restored, laws, keeps_mean=False)
            moved.add(name)
        for sign, bound in _list_bounds(scope, name):
            if moved & {name, *(bound.names if isinstance(bound, Formula) else ())}:
                new[name] = _clip(scope, new, name, bound, sign)
                moved.add(name)
                if isinstance(bound, Formula):
                    text = textwrap.shorten(bound.text, _LONGEST)
                    words.append(f"{name} {'>' if sign < 0 else '<'}= {text}")
        if name in moved:
            words += _keep_order_and_total(scope, new, name, laws)
    return with_changed(analysis, new), words


def _keep_order_and_total(
    scope: LawScope, new: Variables, name: Hashable, laws: Lazy[Laws]
) -> list[str]:
    """Change one variable in `new` by its entries in `[totals]` and `[order]`, and say so."""
    forecast, words = scope.forecast, []
    if budget := forecast.model.totals.get(str(name)):
        limits = _find_limits(scope, new, name, laws)
        if (kept := enforce_total(forecast, new, name, budget, limits)) is not None:
            new[name] = kept
            words.append(f"the total of {name}" + (" if shared" if budget.if_shared else ""))
    order = forecast.model.order.get(str(name))
    if order and (ordered := enforce_order(forecast, new, name, order)) is not None:
        new[name] = ordered
        words.append(f"{name} in order along {order.along}")
    return words


def _find_limits(
    scope: LawScope, new: Variables, name: Hashable, laws: Lazy[Laws]
) -> tuple[xr.Variable, xr.Variable]:
    """The tightest of all lower bounds of a variable, and of all upper ones."""
    run = Runner(is_lazy(laws))
    ends = run.array(run.call(_list_ends, pick_law(run, laws, name)), (2,), float)
    low, high = xr.Variable((), ends[0]), xr.Variable((), ends[1])
    for sign, bound in _list_bounds(scope, name):
        limit = evaluate_bound(bound, name, scope.forecast, new)
        if sign < 0:
            low = xr.where(limit > low, limit, low)
        else:
            high = xr.where(limit < high, limit, high)
    return low, high


def _list_ends(law: Law) -> Array:
    return np.array([law.floor, law.ceiling])


def _list_in_turn(scope: LawScope) -> list[Hashable]:
    """The amounts, their tracers, the other variables, and last the derived ones."""
    tracers, derived = scope.selection.tracers, dict(scope.selection.derived)
    inputs = {name for tracer in tracers.values() for name in tracer.amount.names}
    free = [name for name in scope.forecast.layout.variables if name not in (*tracers, *derived)]
    amounts = [name for name in free if name in inputs]
    return [*amounts, *tracers, *(name for name in free if name not in inputs), *derived]


def _list_bounds(scope: LawScope, name: Hashable) -> Iterator[tuple[int, Bound]]:
    """The bounds that a variable's cellwise law lacks, with -1 for a lower one. The user's last."""
    forecast, selection = scope.forecast, scope.selection
    law = describe_law(forecast.model, name, scope.bounds.get(name))
    follows = name in dict(selection.derived) or name in selection.tracers
    described = look_up(name, forecast.model.bounds) or UNBOUNDED
    given = scope.bounds.get(name, UNBOUNDED)
    for side, sign in enumerate((-1, 1)):
        choices, number = described[side], (law.floor, law.ceiling)[side]
        if isinstance(choices, tuple) and (formula := choose_formula(choices, forecast)):
            yield sign, formula
        if follows and name not in selection.analysed and math.isfinite(number):
            yield sign, number
        if not isinstance(given[side], float):
            yield sign, given[side]


def _clip(scope: LawScope, new: Variables, name: Hashable, bound: Bound, sign: int) -> xr.Variable:
    """Clip a variable from below (`sign` -1) or above, where it or its limit has moved."""
    forecast = scope.forecast
    values = new[name].to_base_variable()
    old = MemberScope(forecast).value(str(name))
    limit = evaluate_bound(bound, name, forecast, new)
    old_limit = evaluate_bound(bound, name, forecast, forecast.dataset.variables)
    has_moved = (values != old) | (limit != old_limit)
    is_beyond = (sign * values.astype(float) > sign * limit) & has_moved & old.notnull()
    if _may_be_of_another_run(scope, name, bound):
        is_beyond = is_beyond & ~(sign * (old - old_limit) > _ROUNDING * abs(old_limit))
    limit = limit.copy(data=round_inward(limit.data, values.dtype, sign))
    return like(new[name], xr.where(is_beyond, limit, values))


def _may_be_of_another_run(scope: LawScope, name: Hashable, bound: Bound) -> bool:
    """Whether a shipped description reads a bound from the grid, or from a table by its codes.

    The user's model may have another table, as of porosity or of ice categories. So such a bound
    holds only for the values that met it in the forecast.
    """
    forecast = scope.forecast
    if not isinstance(bound, Formula) or any(bound is end for end in scope.bounds.get(name, ())):
        return False
    return forecast.model.optional and not set(bound.names) <= set(forecast.layout.variables)
