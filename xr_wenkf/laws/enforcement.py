"""Enforce on the analysis the laws found in the forecast, and the sums in the description."""

import math
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import xarray as xr

from xr_wenkf.execution.tasks import Lazy, Runner, Task
from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.grids.fields import Field, is_lazy
from xr_wenkf.grids.scope import MemberScope, choose_formula, compute_change, follow_formula
from xr_wenkf.laws.cellwise import Law, enforce_cellwise
from xr_wenkf.laws.found import Laws
from xr_wenkf.laws.precedence import describe_law
from xr_wenkf.laws.scope import LawScope
from xr_wenkf.laws.search import find_described_sum, pick_law
from xr_wenkf.laws.sums import Cap, Fills, Sum, SumTerm, limit_sum, list_parts, share_out
from xr_wenkf.laws.vanishing import Vanishing, fill_tracer, follow_leader
from xr_wenkf.laws.variables import Variables, like, with_changed
from xr_wenkf.models.description import Total, look_up
from xr_wenkf.numerics.arrays import Array, Block

_HOLDS = 0.1  # a sum's spread over that of its parts, below which a cell is taken to obey it


@dataclass(frozen=True)
class _Roles:
    """What decides which terms of a law are adjusted, and which of their values are fills."""

    member: Hashable
    targets: Collection[Hashable]
    observed: Collection[Hashable]
    fills: Mapping[Hashable, Fills]


def enforce_laws(
    scope: LawScope | None, analysis: xr.Dataset, laws: Lazy[Laws], coupled: Task = None
) -> tuple[xr.Dataset, list[str]]:
    """The analysis with the laws enforced, and a phrase for each sum that the description adds.

    `coupled` is any task that gives the final values of the variables with laws between them.
    """
    if scope is None:
        return analysis, []
    forecast, run = scope.forecast, scope.run
    is_computed = isinstance(laws, Laws)
    old, new = dict(forecast.dataset.variables), dict(analysis.variables)
    for name in scope.selection.analysed:
        if name not in scope.selection.tracers:  # those wait for their amounts
            new[name] = enforce_in_each_cell(scope, name, new[name], laws)
    fills = {n: Field.of(forecast, n).metadata().fills for n in forecast.layout.variables}
    roles = _Roles(
        member=forecast.member,
        targets=scope.selection.analysed,
        observed=scope.observed,
        fills=fills,
    )
    derived: Variables = {}
    if not is_computed or laws.sums or forecast.model.sums:
        derived = _preview_derived(scope, new)
    if is_computed:
        new |= _enforce_coupled(new | derived, old, laws, roles)
    else:
        if coupled is None:
            coupled = _enforce_in_one_task(scope, new | derived, laws, roles)
        for name in list_couplable(scope):
            if name in roles.targets:
                whole = run.call(dict.get, coupled, name)
                new[name] = new[name].copy(data=run.overlay(new[name].data, whole))
    words: list[str] = []
    for name, total in forecast.model.sums.items():
        law = describe_law(forecast.model, name, scope.bounds.get(name))
        if name in roles.targets:
            law = pick_law(run, laws, name)
        if enforced := _enforce_described_sum(forecast, new | derived, roles, name, total, law):
            new[name], phrase = enforced
            words.append(phrase)
    return with_changed(analysis, new), words


def enforce_in_each_cell(
    scope: LawScope, name: Hashable, values: xr.Variable, laws: Lazy[Laws], keeps_mean: bool = True
) -> xr.Variable:
    """A variable with its cellwise law enforced, and unchanged where the description says."""
    forecast = scope.forecast
    old = forecast.dataset.variables[name]
    if not isinstance(laws, Laws) or laws.of(name):
        after, before = (state.transpose(forecast.member, ...) for state in (values, old))
        shared = pick_law(scope.run, laws, name), keeps_mean
        kept = scope.run.map_chunks(enforce_cellwise, [after.data, before.data], shared)
        values = like(values, xr.Variable(after.dims, kept))
    if formula := choose_formula(look_up(name, forecast.model.where) or (), forecast):
        holds = (formula.evaluate(MemberScope(forecast)) != 0).set_dims(old.sizes)
        values = like(values, values.where(holds.all([forecast.member]), old))
    return values


def _preview_derived(scope: LawScope, new: Variables) -> Variables:
    """The derived fields without levels, as `derive` will give them. A sum may depend on them."""
    forecast = scope.forecast
    derived: Variables = {}
    for name, formula in scope.selection.derived:
        if name in forecast.layout.variables and not MemberScope(forecast).vertical_dim(name):
            derived[name] = like(new[name], follow_formula(name, formula, forecast, new | derived))
    return derived


def _enforce_coupled(new: Variables, old: Variables, laws: Laws, roles: _Roles) -> Variables:
    """Enforce the laws between variables or levels. Returns the variables that changed."""
    changed: Variables = {}
    for group in laws.vanishing:
        changed |= _enforce_vanishing(new | changed, old, group, laws, roles)
    for name, dim, most in laws.caps:
        shares = changed.get(name, new[name])
        before = old[name].to_base_variable().astype(float).sum([dim]).max([roles.member])
        limit = (0 * before + most).where(before <= most * (1 + 1e-6))  # NaN where it never held
        changed[name] = like(shares, limit_sum(shares, old[name], dim, limit))
    for terms in laws.sums:
        changed |= _enforce_found_sum(new | changed, old, terms, laws, roles)
    return changed


def _enforce_vanishing(
    new: Variables, old: Variables, group: Vanishing, laws: Laws, roles: _Roles
) -> Variables:
    """Let a group follow its leader: its first observed amount, or else its first."""
    leader = min(group.amounts, key=lambda name: name not in roles.observed)
    changed = {}
    dims = old[leader].transpose(roles.member, ...).dims
    for name in group.sizes.keys() - {leader}:
        arrays = [state[n].transpose(*dims).data for n in (name, leader) for state in (new, old)]
        run = Runner(any(map(is_lazy, arrays)))
        if name in group.amounts:
            usual_ratio = group.sizes[name] / group.sizes[leader]
            kept = run.map_chunks(follow_leader, arrays, [usual_ratio, laws.of(name)])
        elif name in roles.observed:  # its observations know more than a law that was found
            continue
        else:
            kept = run.map_chunks(fill_tracer, arrays, [group.sizes[name]])
        changed[name] = like(new[name], xr.Variable(dims, kept))
    return changed


def _enforce_found_sum(
    new: Variables, old: Variables, terms: Sum, laws: Laws, roles: _Roles
) -> Variables:
    """Keep a sum by adjusting the terms of one sign. In a + b - c, those are a and b, or c.

    A side with no observed term is preferred, and then the side with fewer terms.
    """
    free = [term for term in list_parts(terms) if term.name in roles.targets]
    sides = [[term for term in free if term.sign == sign] for sign in (1, -1)]
    observed = [term for term in free if term.name in roles.observed]
    parts = min(filter(None, sides), key=lambda side: (bool(set(side) & set(observed)), len(side)))
    total = reduce(xr.Variable.__add__, (term.of(old) for term in terms))
    spreads = (_spread(old[term.name], roles.member, term.dim) for term in terms)
    holds = _spread(total, roles.member) <= _HOLDS * reduce(xr.Variable.__add__, spreads)
    change = 0 * total
    for term in terms:
        if term not in parts:
            change = change - parts[0].sign * (term.of(new) - term.of(old))
    limits = [laws.of(term.name) for term in parts]
    return _adjust(new, old, parts, change.where(holds), limits, roles)


def _spread(values: xr.Variable, member: Hashable, dim: Hashable | None = None) -> xr.Variable:
    values = values.to_base_variable().astype(float).fillna(0)
    spread = values.max([member]) - values.min([member])
    return spread if dim is None else spread.sum([dim])


def _adjust(
    new: Variables,
    old: Variables,
    parts: Sequence[SumTerm],
    change: xr.Variable,
    limits: Sequence[Lazy[Law]],
    roles: _Roles,
) -> Variables:
    """The `parts` of a sum, which are variables or one's levels, with the sum moved by `change`."""
    along = parts[0].dim or "part of the sum"
    names = [term.name for term in parts]
    stacks = [
        state[names[0]] if parts[0].dim else xr.Variable.concat([state[n] for n in names], along)
        for state in (new, old)
    ]
    stacks = [stack.to_base_variable().transpose(roles.member, ..., along) for stack in stacks]
    dims = stacks[0].dims
    change = change.set_dims(dict(stacks[0].sizes) | {along: 1}).transpose(*dims)
    arrays = [stacks[0].data, stacks[1].transpose(*dims).data, change.data]
    run = Runner(any(map(is_lazy, (*arrays, *limits))))
    fills = tuple(fill for name in names for fill in roles.fills[name])
    kept = xr.Variable(dims, run.map_chunks(share_out, arrays, [fills, *limits], whole=[-1]))
    if parts[0].dim:
        return {names[0]: like(new[names[0]], kept)}
    return {n: like(new[n], kept.isel({along: number})) for number, n in enumerate(names)}


def _enforce_described_sum(
    forecast: Ensemble, new: Variables, roles: _Roles, name: str, total: Total, law: Lazy[Law]
) -> tuple[xr.Variable, str] | None:
    """Enforce one entry of `[sums]`, if it applies. Returns the variable and a phrase for it."""
    if (dim := find_described_sum(forecast, name)) is None:
        return None
    old = dict(forecast.dataset.variables)
    formula = choose_formula(total.follows, forecast)
    inputs = {name, *(formula.names if formula else ())} & old.keys()
    if all(new[key].data is old[key].data for key in inputs):
        return None
    words = f"sum({name}, {dim})"
    if total.at_most is not None:
        limited = limit_sum(new[name], old[name], dim, total.at_most)
        return like(new[name], limited), str(Cap(name, dim, total.at_most))
    change = compute_change(formula, forecast, new) if formula else xr.Variable((), 0.0)
    words += f" in step with {formula.text}" if formula else " constant"
    if strays := set(change.dims) - (set(old[name].dims) - {dim}):
        raise ValueError(
            f"sums.{name}.follows has the dimension {strays.pop()!r}, which the sum of "
            f"{name!r} lacks."
        )
    return _adjust(new, old, [SumTerm(name, dim)], change, [law], roles)[name], words


def list_couplable(scope: LawScope) -> list[Hashable]:
    """The fields between whose levels, or between which, a law might be found."""
    forecast = scope.forecast
    names = []
    has_levels = False
    for grid in forecast.layout.grids:
        for name in grid.variables:
            is_deep = math.prod(Field.of(forecast, name).extra_shape) > 1
            if name in scope.selection.analysed or not is_deep:
                names.append(name)
                has_levels |= is_deep
    return names if has_levels or len(names) > 1 else []


def _enforce_in_one_task(
    scope: LawScope, new: Variables, laws: Lazy[Laws], roles: _Roles
) -> Lazy[dict[Hashable, Array]]:
    """Enforce the laws between variables in one task over all fields, as `laws` is still lazy."""
    run = scope.run
    old = scope.forecast.dataset.variables
    names = list_couplable(scope)
    dims = run.constant({name: old[name].dims for name in names})
    after, before = ({name: state[name].data for name in names} for state in (new, old))
    return run.call(_enforce_on_arrays, after, before, dims, laws, run.constant(roles))


def _enforce_on_arrays(
    new: Mapping[Hashable, Block],
    old: Mapping[Hashable, Block],
    dims: Mapping[Hashable, tuple[Hashable, ...]],
    laws: Laws,
    roles: _Roles,
) -> dict[Hashable, Array]:
    after, before = ({n: xr.Variable(dims[n], state[n]) for n in dims} for state in (new, old))
    return {name: kept.data for name, kept in _enforce_coupled(after, before, laws, roles).items()}
