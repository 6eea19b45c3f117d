"""Which variables an analysis leaves alone or derives, by the description and by their names."""

import math
import re
from collections.abc import Collection, Hashable
from typing import NamedTuple

from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.grids.scope import choose_formula
from xr_wenkf.models.description import PREVIOUS, matches
from xr_wenkf.models.formulas import Formula
from xr_wenkf.warning import warn

_STEP = re.compile(  # the names of time steps and of counters
    r"(r?dt|delta_?t|delt)(_\w+|\d|bt)?|\w+_dt|kt|itt|n?iter(ations?)?"
    r"|(\w+_)?((t|time|n|num|i)?steps?|count(er)?)(_\w+)?"
)
_FEW_PARAMETERS = 64  # values. More than this beside a grid may well be a field without positions


class Selection(NamedTuple):
    """The variables to analyse, those that follow from them, and those that are left alone."""

    analysed: tuple[Hashable, ...] = ()
    derived: tuple[tuple[Hashable, Formula], ...] = ()  # in the order in which they are computed
    left: tuple[Hashable, ...] = ()


def select_variables(
    ensemble: Ensemble,
    candidates: tuple[Hashable, ...],
    named: Collection[Hashable],
    observed: Collection[Hashable],
) -> Selection:
    """Sort the `candidates`. Those that the user has `named` are never left alone."""
    left = [n for n in candidates if n not in named and is_left_alone(ensemble, n, observed)]
    if held := [name for name in left if name in observed]:
        warn(
            f"{held[0]!r} is observed, but the description of {ensemble.model.name or 'the model'} "
            "has it as fixed, and so it is left alone. To analyse it, name it in variables=."
        )
    left += [n for n in candidates if n not in (*named, *left) and _is_unplaced(ensemble, n)]
    formulas = list_derived(ensemble)
    moving, derived = [name for name in candidates if name not in left], dict[Hashable, Formula]()
    for name, formula in formulas.items():
        inputs = set(formula.names) - {name}
        if inputs & {*moving, *derived}:
            derived[name] = formula
    analysed = tuple(name for name in moving if name not in derived)
    if not analysed:
        raise ValueError(
            f"None of {list(candidates)} is to be analysed, by the description of "
            f"{ensemble.model.name or 'the model'}. Name some with variables=, or pass laws=False."
        )
    return Selection(analysed, tuple(derived.items()), tuple(n for n in left if n not in derived))


def list_derived(ensemble: Ensemble) -> dict[Hashable, Formula]:
    """The formula of each derived variable that is present, and of each earlier time level."""
    variables, formulas = ensemble.dataset.variables, dict[Hashable, Formula]()
    for name, choices in ensemble.model.derived.items():
        is_float = name in variables and variables[name].dtype.kind == "f"
        if is_float and (formula := choose_formula(choices, ensemble)):
            formulas[name] = formula
    for present in variables if ensemble.model.time_levels else ():
        if (earlier := PREVIOUS.format(present)) in variables:
            formulas[earlier] = Formula.parse(f"variable({present!r})", "time_levels")
    return formulas


def is_left_alone(ensemble: Ensemble, name: Hashable, observed: Collection[Hashable]) -> bool:
    """Whether a variable is fixed, is a time step or a clock, or is outside the model's state."""
    model, layout = ensemble.model, ensemble.layout
    if matches(name, model.fixed):
        return True
    if name in observed or matches(name, model.state):
        return False
    if not model.analyses_others and any(matches(own, model.state) for own in layout.variables):
        return True
    if name not in layout.parameters or ensemble.dataset.variables[name].size > 4 * layout.members:
        return False
    words = str(ensemble.dataset.variables[name].attrs.get("long_name", "")).lower()
    is_step = _STEP.fullmatch(str(name).lower()) or re.search(r"\btime[ _-]?step\b", words)
    return bool(is_step) or ensemble.role(name) == "time"


def _is_unplaced(ensemble: Ensemble, name: Hashable) -> bool:
    """Whether a parameter looks like a field without positions. Any large one gets a warning."""
    layout, sizes = ensemble.layout, ensemble.dataset.sizes
    if name not in layout.parameters or not layout.grids:
        return False
    dims = tuple(dim for dim in ensemble.dims_of(name) if sizes[dim] > 1)
    if math.prod(sizes[dim] for dim in dims) <= _FEW_PARAMETERS:
        return False
    fate = "it is left alone" if len(dims) > 1 else "every observation acts on all its values"
    warn(
        f"{name!r} has no positions along {dims}, and so {fate}. If it is a field, give them with "
        "grid= or label(). If it holds parameters, name it in variables=."
    )
    return len(dims) > 1
