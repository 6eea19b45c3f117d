"""The user's `bounds`: numbers, DataArrays, or formulas such as the name of another variable."""

import math
from collections.abc import Hashable, Mapping
from typing import TypeAlias

import xarray as xr

from xr_wenkf.aliases import BoundPair
from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.grids.fields import declared_fills
from xr_wenkf.grids.scope import MemberScope, check_dims, mask_fills
from xr_wenkf.metadata.coordinates import same_positions
from xr_wenkf.metadata.units import conversion
from xr_wenkf.models.formulas import Formula
from xr_wenkf.numerics.arrays import Interval

Bound: TypeAlias = float | Formula | xr.DataArray
BoundEnds: TypeAlias = tuple[Bound, Bound]  # lower and upper. An infinite number is no limit
UNBOUNDED: Interval = -math.inf, math.inf


def parse_bounds(name: Hashable, pair: BoundPair) -> BoundEnds:
    """Check one variable's (lower, upper), as far as that needs no data."""
    try:
        lower, upper = pair
        low, high = _parse(name, lower, -math.inf), _parse(name, upper, math.inf)
    except (TypeError, ValueError) as problem:
        raise ValueError(
            f"The bounds of {name!r} must be (lower, upper), each a number, a DataArray, the name "
            f"of a variable or None: {problem}"
        ) from None
    floor, ceiling = as_numbers((low, high))
    if not floor <= ceiling:
        raise ValueError(f"The bounds of {name!r} must be (lower, upper), not {pair!r}.")
    return low, high


def _parse(name: Hashable, bound: float | str | xr.DataArray | None, default: float) -> Bound:
    if isinstance(bound, xr.DataArray):
        return bound
    try:
        return float(default if bound is None else bound)
    except ValueError:
        return Formula.parse(str(bound), f"bounds.{name}")


def as_numbers(limits: tuple[object, object] | None) -> Interval:
    """The limits that are plain numbers. The others become infinite."""
    low, high = limits or UNBOUNDED
    return (
        low if isinstance(low, float) else -math.inf,
        high if isinstance(high, float) else math.inf,
    )


def evaluate_bound(
    bound: Bound, name: Hashable, forecast: Ensemble, state: Mapping[Hashable, xr.Variable]
) -> xr.Variable:
    """A bound's values, on some of the variable's dimensions. NaN is no limit."""
    if isinstance(bound, float):
        return xr.Variable((), bound)
    if isinstance(bound, xr.DataArray):
        return _match_grid(bound, forecast.dataset[name])
    scope = MemberScope(forecast, state)
    if absent := [needed for needed in bound.names if not scope.has(needed)]:
        raise ValueError(
            f"The bounds of {name!r} name {absent[0]!r}, which is neither in the members nor in "
            "their grid file."
        )
    if bound.is_a_name and bound.names[0] in state:
        values = _as_limit(state[bound.names[0]], forecast.dataset[name], forecast.model.fill)
    else:
        values = bound.evaluate(scope)
    check_dims(forecast, name, values, bound)
    return values


def check_bounds(forecast: Ensemble, bounds: Mapping[Hashable, BoundEnds]) -> None:
    """Refuse bounds that do not fit their variables, before any work is done."""
    for name, ends in bounds.items():
        for bound in ends:
            evaluate_bound(bound, name, forecast, forecast.dataset.variables)


def _match_grid(bound: xr.DataArray, members: xr.DataArray) -> xr.Variable:
    """A DataArray in the order and the units of the members, or an error if its grid differs."""
    bound = bound.squeeze([d for d, n in bound.sizes.items() if n == 1 != members.sizes.get(d)])
    for dim, size in bound.sizes.items():
        if members.sizes.get(dim) != size:
            raise ValueError(
                f"A bound of {members.name!r} is on {dict(bound.sizes)}, but the variable is on "
                f"{dict(members.sizes)}."
            )
        if dim in bound.indexes and dim in members.indexes:
            ranks = members[dim].values.argsort().argsort()
            bound = bound.isel({dim: bound[dim].values.argsort()[ranks]})
            if not same_positions(members[dim].values, bound[dim].values):
                raise ValueError(
                    f"The coordinate {dim!r} of a bound of {members.name!r} is not the members'."
                )
    return _as_limit(bound.variable, members)


def _as_limit(
    field: xr.Variable, members: xr.DataArray, fills: tuple[float, ...] = ()
) -> xr.Variable:
    """A field in the units of the members, with NaN for its fill values, declared or not."""
    label = f"a bound of {members.name!r}"
    factor, offset = conversion(field.attrs.get("units"), members.attrs.get("units"), label)
    return mask_fills(field, (*declared_fills(field), *fills)) * factor + offset


def is_open(bound: Bound) -> bool:
    """Whether a bound is no limit at all."""
    return isinstance(bound, float) and math.isinf(bound)
