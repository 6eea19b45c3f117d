"""Which variables an analysis leaves alone or derives, by the description and by their names."""

import math
import re
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field

from xr_wenkf.aliases import Attrs
from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.grids.scope import choose_formula
from xr_wenkf.laws.amounts import Tracer, list_layers, list_tracers
from xr_wenkf.metadata.units import is_stated
from xr_wenkf.models.description import PREVIOUS, matches
from xr_wenkf.models.formulas import Formula
from xr_wenkf.warning import warn

_TIME_STEP = re.compile(r"(r?dt|delta_?t|delt|t(ime)?_?step)(_\w+|\d|bt)?|\w+_(dt|time_?step)")
_TIME_UNITS = re.compile(r"s|sec(ond)?s?|min(ute)?s?|h|hours?|days?")
_FEW_PARAMETERS = 64  # values. More than this beside a grid may well be a field without positions


@dataclass(frozen=True)
class VariableSelection:
    """The variables to analyse, those that follow from them, and those that are left alone."""

    analysed: tuple[Hashable, ...] = ()
    derived: tuple[tuple[Hashable, Formula], ...] = ()  # in the order in which they are computed
    left: tuple[Hashable, ...] = ()
    tracers: Mapping[Hashable, Tracer] = field(default_factory=dict)  # each after its amount


def select_variables(
    ensemble: Ensemble,
    candidates: tuple[Hashable, ...],
    named: Collection[Hashable],
    observed: Mapping[Hashable, Collection[Hashable]],
) -> VariableSelection:
    """Sort the `candidates`. Those that the user has `named` are never left alone.

    `observed` gives, for each observed quantity, the variables that it is or is computed from.
    """
    observed_inputs = {name for inputs in observed.values() for name in inputs}
    left = [n for n in candidates if n not in named and is_left_alone(ensemble, n, observed_inputs)]
    for inputs in observed.values():
        if (updatable := [name for name in inputs if name in candidates]) and set(updatable) <= set(
            left
        ):
            warn(
                f"{updatable[0]!r} is observed, but the model's description has it as fixed, and "
                "so it is left alone: the model may not start if it changes. It still corrects "
                "the other variables."
            )
    left += [n for n in candidates if n not in (*named, *left) and _is_unplaced(ensemble, n)]
    formulas = list_derived(ensemble)
    moving = [name for name in candidates if name not in left]
    carried = list_tracers(ensemble, moving, {}, observed)
    derived: dict[Hashable, Formula] = {}
    for name, formula in formulas.items():
        inputs = set(formula.names) - {name}
        if inputs & {*moving, *carried, *derived} and (
            name in moving or not matches(name, ensemble.model.fixed)
        ):
            derived[name] = formula
    analysed = tuple(name for name in moving if name not in derived)
    layers = list_layers(ensemble)
    if alone := [name for name in analysed if name in layers and name in named]:
        raise ValueError(
            f"{alone[0]!r} holds layers of {layers[alone[0]].text}, and cannot change without it. "
            "Name that in variables=, and the layers will follow."
        )
    if not analysed:
        raise ValueError(
            f"None of {list(candidates)} is to be analysed, by the description of "
            f"{ensemble.model.name or 'the model'}. Name some with variables=, or pass laws=False."
        )
    tracers = list_tracers(ensemble, analysed, derived, observed)
    return VariableSelection(
        analysed=analysed,
        derived=tuple(derived.items()),
        left=tuple(name for name in left if name not in (*derived, *tracers)),
        tracers=tracers,
    )


def list_derived(ensemble: Ensemble) -> dict[Hashable, Formula]:
    """The formula of each layer of an amount, derived variable and earlier time level."""
    variables = ensemble.dataset.variables
    formulas: dict[Hashable, Formula] = list_layers(ensemble)
    for name, choices in ensemble.model.derived.items():
        is_float = name in variables and variables[name].dtype.kind == "f"
        if is_float and (formula := choose_formula(choices, ensemble)):
            formulas[name] = formula
    if ensemble.model.time_levels:
        for present in variables:
            if (earlier := PREVIOUS.format(present)) in variables:
                formulas[earlier] = Formula.parse(f"variable({present!r})", "time_levels")
    return formulas


def is_left_alone(ensemble: Ensemble, name: Hashable, observed: Collection[Hashable]) -> bool:
    """Whether a variable is fixed, is a time step or a clock, or is outside the model's state."""
    model, layout = ensemble.model, ensemble.layout
    is_earlier = model.time_levels and any(name == PREVIOUS.format(n) for n in layout.variables)
    if is_earlier or matches(name, model.fixed):  # an earlier time level is only ever derived
        return True
    if name in observed or matches(name, model.state):
        return False
    if not model.analyses_others and any(matches(other, model.state) for other in layout.variables):
        return True
    if name not in layout.parameters or ensemble.dataset.variables[name].size > 4 * layout.members:
        return False
    return (
        _is_time_step(name, ensemble.dataset.variables[name].attrs) or ensemble.role(name) == "time"
    )


def _is_time_step(name: Hashable, attrs: Attrs) -> bool:
    """Whether a variable is named as a time step, and any units are of time.

    A name of mixed case, such as dT, does not count.
    """
    text = str(name)
    units = attrs.get("units")
    if is_stated(units) and not _TIME_UNITS.fullmatch(str(units).strip().lower()):
        return False
    is_named = text in (text.lower(), text.upper()) and _TIME_STEP.fullmatch(text.lower())
    return bool(is_named or re.search(r"\btime[ _-]?step\b", str(attrs.get("long_name")).lower()))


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
