"""Which variables the description's amounts carry, and in what order they are to follow them."""

import graphlib
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import NamedTuple

from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.grids.scope import probe_formula
from xr_wenkf.models.description import Amount, matches
from xr_wenkf.models.formulas import Formula


class Tracer(NamedTuple):
    """A variable that has a meaning only where its amount is above zero."""

    amount: Formula
    is_content: bool  # whether it is stored times its amount
    is_observed: bool


def list_tracers(
    ensemble: Ensemble,
    analysed: Collection[Hashable],
    derived: Collection[Hashable],
    observed: Mapping[Hashable, Collection[Hashable]],
) -> dict[Hashable, Tracer]:
    """The tracers and contents that an analysis changes, each after what its amount reads.

    `observed` gives the variables behind each observed quantity. Of two amounts that are each
    other's content, as the water and the depth of snow are, the observed one leads.
    """
    model = ensemble.model
    inputs = {name for names in observed.values() for name in names}
    excluded = {*derived, *model.sums, *model.totals}
    tracers: dict[Hashable, Tracer] = {}
    for amount in sorted(model.amounts, key=lambda amount: _rank(amount, analysed, inputs)):
        for name in _list_carried(ensemble, amount, (*amount.tracers, *amount.contents)):
            leader = tracers.get(amount.formula.named)
            if name not in (*tracers, *excluded) and not (leader and name in leader.amount.names):
                tracers[name] = Tracer(
                    amount.formula, matches(name, amount.contents), name in inputs
                )
    reads = {
        name: sorted(tracers.keys() & set(tracer.amount.names), key=str)
        for name, tracer in tracers.items()
    }
    try:
        ordered = list(graphlib.TopologicalSorter(reads).static_order())
    except graphlib.CycleError as problem:
        raise ValueError(
            f"The description's amounts carry each other: {problem.args[1]}."
        ) from None
    changed: dict[Hashable, Tracer] = {}
    for name in ordered:
        if {name, *tracers[name].amount.names} & {*analysed, *changed}:
            changed[name] = tracers[name]
    return changed


def _rank(
    amount: Amount, analysed: Collection[Hashable], observed: Collection[Hashable]
) -> tuple[bool, bool]:
    return amount.formula.named not in analysed, amount.formula.named not in observed


def list_layers(ensemble: Ensemble) -> dict[Hashable, Formula]:
    """The amount of each variable that holds layers of one."""
    return {
        name: amount.formula
        for amount in ensemble.model.amounts
        for name in _list_carried(ensemble, amount, amount.layers)
    }


def _list_carried(ensemble: Ensemble, amount: Amount, patterns: Sequence[str]) -> list[Hashable]:
    """The members' variables that fit `patterns`, if the amount is present and fits them."""
    variables = ensemble.dataset.variables
    names = [name for name in ensemble.layout.variables if matches(name, patterns)]
    if not names or (values := probe_formula(amount.formula, ensemble)) is None:
        return []
    misfits = [name for name in names if not set(values.dims) <= set(variables[name].dims)]
    if misfits and not ensemble.model.optional:
        raise ValueError(
            f"The description's {amount.formula.key} is on {values.dims}, but {misfits[0]!r}, "
            f"which it is to carry, only on {variables[misfits[0]].dims}."
        )
    return [name for name in names if name not in (*misfits, *amount.formula.names)]
