"""Choose each variable's floor and ceiling, or its circle, among the sources that give one.

At each end, the user's bound comes first, then the description's, and then the tighter of what the
quantity is and what the members show. Only the user's is beyond doubt. The others give way to a
forecast, or to observations, that are clearly beyond them.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from xr_wenkf.aliases import Attrs
from xr_wenkf.grids.fields import Field
from xr_wenkf.grids.sentinels import is_customary_fill
from xr_wenkf.laws.bounds import UNBOUNDED, BoundEnds, as_numbers, is_open
from xr_wenkf.laws.cellwise import Law, find_law, is_counter, is_measured
from xr_wenkf.laws.scope import LawScope
from xr_wenkf.laws.tally import Tally
from xr_wenkf.metadata.ranges import PhysicalRange, find_physical_range
from xr_wenkf.models.description import Description, look_up, matches
from xr_wenkf.models.library import ATTRIBUTE
from xr_wenkf.numerics.arrays import Array, Interval, Mask
from xr_wenkf.warning import warn

# By how much of its range the forecast may pass a bound from a description, a standard name, or a
# usual name. Gaussian noise on a true amount can pass it by much.
_FAR, _MOSTLY, _RIPPLE = 0.25, 0.4, 0.02
# An observation must pass a bound by these multiples of its error and of its set's scatter.
_ERRORS, _SCATTER = 3, 0.25
_OUTLIERS = 0.05  # the share of observations that may do so all the same
_MOST_ROWS = 10_000


@dataclass(frozen=True)
class Claims:
    """What is said of a variable before its values are read."""

    attrs: Attrs
    given: BoundEnds  # by the user
    described: Law
    model: str | None  # its name, if it was only recognized, and so may be the wrong one
    physical: PhysicalRange
    is_searched: bool  # unless the description vetoes what is found
    may_be_code: bool
    is_named: bool  # by the user, as a variable to update
    is_parameter: bool
    is_observed_as_plain: bool  # with no sign of being an angle


def describe_law(model: Description, name: Hashable, bounds: BoundEnds | None = None) -> Law:
    """The law that the user's `bounds` or the description give a variable, with numbers alone."""
    given, stated = as_numbers(bounds), as_numbers(look_up(name, model.bounds))
    floor, ceiling = (a if math.isfinite(a) else b for a, b in zip(given, stated, strict=True))
    return Law(floor, ceiling, circle=look_up(name, model.angles))


def gather_claims(scope: LawScope, name: Hashable) -> Claims:
    """Read a variable's attributes, its entries in the description, and the user's options."""
    forecast, model = scope.forecast, scope.forecast.model
    field = Field.of(forecast, name)
    attrs = field.variable.attrs
    is_parameter = name in forecast.layout.parameters
    is_named = name in scope.named
    is_searched = not matches(name, model.unconstrained)
    continuous = {*scope.observed, *scope.transformed, *scope.selection.tracers}
    is_continuous = name in continuous or is_measured(attrs)
    return Claims(
        attrs=attrs,
        given=scope.bounds.get(name, UNBOUNDED),
        described=describe_law(model, name),
        model=None if ATTRIBUTE in forecast.dataset.attrs else model.name,
        physical=_find_range(scope, name) if is_searched else PhysicalRange(),
        is_searched=is_searched,
        may_be_code=not (is_continuous or (is_parameter and is_named)),
        is_named=is_named,
        is_parameter=is_parameter,
        is_observed_as_plain=name in scope.observed and not field.period,
    )


def _find_range(scope: LawScope, name: Hashable) -> PhysicalRange:
    """The range from the first name that gives one: in the description, the file or a set."""
    model, attrs = scope.forecast.model, scope.forecast.dataset.variables[name].attrs
    if any(name in pair for pair in model.vectors):
        return PhysicalRange(is_signed=True)
    ranges = [
        find_physical_range(name, attrs | {"standard_name": standard})
        for standard, choices in model.observed.items()
        if any(formula.named == name for formula in choices)
    ]
    ranges.append(find_physical_range(name, attrs, name not in scope.forecast.layout.parameters))
    for rows in (rows for rows in scope.measured if rows.name == name):
        observed = find_physical_range(rows.column, {"units": attrs.get("units", "")}, False)
        ranges.append(observed._replace(is_stated=False))
    return next((physical for physical in ranges if physical != PhysicalRange()), PhysicalRange())


def measure_observed_range(sets: Sequence[tuple[Array, Array | None, Mask]]) -> Interval:
    """The range that the truth clearly covers, from the values, errors and use of each set."""
    lowest, highest = math.inf, -math.inf
    for values, errors, is_used in sets:
        rows = np.flatnonzero(is_used & np.isfinite(values if errors is None else values + errors))
        rows = rows[:: len(rows) // _MOST_ROWS + 1]
        rows = rows[~is_customary_fill(values[rows].astype(float))]
        if len(rows):
            scatter = values[rows].std()
            margin = scatter if errors is None else _ERRORS * errors[rows] + _SCATTER * scatter
            lowest = min(lowest, np.quantile(values[rows] + margin, _OUTLIERS, method="higher"))
            highest = max(highest, -np.quantile(margin - values[rows], _OUTLIERS, method="higher"))
    return float(lowest), float(highest)


def settle_law(name: Hashable, claims: Claims, tally: Tally, observed: Interval) -> Law:
    """The law of each value of one variable. `observed` is from `measure_observed_range`."""
    detected = Law()
    if claims.is_searched:
        detected = find_law(tally, name, claims.attrs, claims.may_be_code)
    _warn_of_detected(name, claims, detected)
    if detected.is_code:
        return detected
    span = tally.low.value, -tally.high.value  # without the cells that agree, which may be land
    if not tally.low.counts:
        span = tally.lowest, tally.highest
    described = _check_described(name, claims, span if tally.members > 1 else (0.0, 0.0))
    if described.circle or (detected.circle and not described and all(map(is_open, claims.given))):
        return Law(circle=described.circle or detected.circle)
    floors, ceilings = zip(
        _check_physical(claims.physical, span, observed),
        _check_detected(claims, detected, observed),
        strict=True,
    )
    floor = described.floor if math.isfinite(described.floor) else max(floors)
    ceiling = described.ceiling if math.isfinite(described.ceiling) else min(ceilings)
    lower, upper = as_numbers(claims.given)
    floor = floor if is_open(claims.given[0]) else lower
    ceiling = ceiling if is_open(claims.given[1]) else upper
    return Law(floor, ceiling) if floor < ceiling else Law(lower, upper)


def _check_physical(physical: PhysicalRange, span: Interval, observed: Interval) -> Interval:
    """The quantity's ends, without any that the forecast or the observations clearly pass."""

    def holds(overshoot: float, is_refuted: bool) -> bool:
        if physical.is_stated:
            return overshoot <= _MOSTLY * (span[1] - span[0]) and not (overshoot > 0 and is_refuted)
        return overshoot <= _RIPPLE * (span[1] - span[0]) and not is_refuted

    floor, ceiling = physical.floor, physical.ceiling
    return (
        floor if holds(floor - span[0], observed[0] < floor) else -math.inf,
        ceiling if holds(span[1] - ceiling, observed[1] > ceiling) else math.inf,
    )


def _check_detected(claims: Claims, detected: Law, observed: Interval) -> Interval:
    """The ends that the members show, less those that the quantity or the observations deny."""
    if claims.physical.is_signed:
        return UNBOUNDED
    return (
        detected.floor if detected.floor <= observed[0] else -math.inf,
        detected.ceiling if detected.ceiling >= observed[1] else math.inf,
    )


def _check_described(name: Hashable, claims: Claims, span: Interval) -> Law:
    """The description's law, unless its model is a guess and the forecast is far beyond it."""
    law, (lowest, highest) = claims.described, span
    overshoot = max(law.floor - lowest, highest - law.ceiling)
    is_a_guess = claims.model and all(map(is_open, claims.given))
    if not (is_a_guess and overshoot > _FAR * (highest - lowest) > 0):
        return law
    warn(
        f"{name!r} runs from {lowest:.4g} to {highest:.4g}, far beyond its bounds in the "
        f"description of {claims.model}, which are therefore not applied. If this is another "
        "model, pass model='none' or --model none."
    )
    return Law()


def _warn_of_detected(name: Hashable, claims: Claims, detected: Law) -> None:
    if detected.is_code and claims.is_named:
        warn(
            f"{name!r} holds a few whole numbers, and so is left alone as codes. If it is a "
            "measured quantity, give it units."
        )
    elif detected.is_code and claims.is_parameter and not is_counter(name):
        warn(
            f"{name!r} is a whole number in every member, and so is left alone as a counter. "
            "To estimate it, name it in variables=."
        )
    if detected.circle and claims.is_observed_as_plain:
        warn(
            f"{name!r} wraps round as an angle, but is compared with its observations as a plain "
            "number. Give it units of degrees and a standard_name of a direction."
        )
