"""Find the laws that all members of the forecast obey.

Floors, ceilings, codes and angles come from a tally of every chunk. Laws between variables come
from a sample of columns, and a sum is checked again in each cell when it is enforced.
"""

import math
import operator
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import xarray as xr

from xr_wenkf.aliases import Attrs
from xr_wenkf.execution.tasks import Lazy, Runner
from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.grids.fields import Data, Field, is_lazy
from xr_wenkf.grids.layout import Grid
from xr_wenkf.grids.planes import is_any_fill
from xr_wenkf.grids.scope import MemberScope, choose_formula
from xr_wenkf.laws.cellwise import Law
from xr_wenkf.laws.found import Laws
from xr_wenkf.laws.precedence import Claims, gather_claims, measure_observed_range, settle_law
from xr_wenkf.laws.scope import LawScope
from xr_wenkf.laws.sums import STEP, find_caps, find_sums, list_parts
from xr_wenkf.laws.tally import Tally, take_tally
from xr_wenkf.laws.vanishing import find_vanishing
from xr_wenkf.models.description import look_up
from xr_wenkf.numerics.arrays import Array, Interval

_SAMPLED_MEMBERS, _SAMPLED_COLUMNS = 4, 900


@dataclass(frozen=True)
class _VariableInfo:
    """What is known of a variable before its values are read."""

    claims: Claims
    attrs: Attrs
    dims: tuple[Hashable, ...]  # with the members first, and the grid last
    axes: int  # of the grid
    along: tuple[Hashable, ...]  # the dimensions over which it may be summed
    fills: tuple[float, ...]
    is_described: bool  # whether a rule of the description ties it to other values


def find_laws(scope: LawScope | None, at_once: bool) -> Lazy[Laws]:
    """The laws of the variables to update. Unless `at_once`, lazy data give a task."""
    if scope is None:
        return Laws()
    forecast, run = scope.forecast, scope.run
    targets = scope.selection.analysed
    gridded = [name for grid in forecast.layout.grids for name in grid.variables]
    infos = {name: _describe(scope, name) for name in dict.fromkeys((*targets, *gridded))}
    tallies, samples = {}, {}
    for name, info in infos.items():
        data = forecast.dataset.variables[name].transpose(*info.dims).data
        if name in targets:
            tallies[name] = run.list_planes(take_tally, data, info.axes, info.fills, info.axes)
        # A field without levels is cheap to read, and may be a term in the sum of an updated one.
        if name in gridded and (name in targets or not info.along):
            samples[name] = _take_sample(data, info.dims, forecast.layout.grid_of(name))
    if len(samples) == 1 and not any(infos[name].along for name in samples):
        samples = {}
    described = run.constant(infos)
    coupled = run.call(_find_coupled, described, targets, samples)
    observed = {name: _measure_observed(scope, name) for name in targets}
    laws = run.call(_find_laws, described, tallies, observed, coupled)
    return run.compute(laws) if at_once else laws


def pick_law(run: Runner, laws: Lazy[Laws], name: Hashable) -> Lazy[Law]:
    """The law of each value of one variable."""
    return laws.of(name) if isinstance(laws, Laws) else run.call(Laws.of, laws, name)


def _describe(scope: LawScope, name: Hashable) -> _VariableInfo:
    forecast = scope.forecast
    field = Field.of(forecast, name)
    sizes = field.variable.sizes
    along = [dim for dim in field.extra if sizes[dim] > 1 and forecast.role_of_dim(dim) != "time"]
    return _VariableInfo(
        claims=gather_claims(scope, name),
        attrs=field.variable.attrs | {STEP: abs(field.variable.encoding.get("scale_factor", 0))},
        dims=field.ordered_dims,
        axes=len(field.grid.dims),
        along=tuple(dim for dim in along if dim not in scope.independent_dims),
        fills=field.metadata().fills,
        is_described=_is_described(scope, name),
    )


def _is_described(scope: LawScope, name: Hashable) -> bool:
    """Whether an amount, a sum or a formula bound of the description applies to a variable."""
    forecast = scope.forecast
    limits = look_up(name, forecast.model.bounds) or ()
    return (
        name in scope.selection.tracers
        or find_described_sum(forecast, name) is not None
        or any(isinstance(limit, tuple) and choose_formula(limit, forecast) for limit in limits)
    )


def find_described_sum(forecast: Ensemble, name: Hashable) -> Hashable | None:
    """The dimension of a variable's entry in `[sums]`, if it has one that applies."""
    total = forecast.model.sums.get(str(name))
    if total is None or name not in forecast.layout.variables:
        return None
    if total.follows and not choose_formula(total.follows, forecast):
        return None
    dim = total.along or MemberScope(forecast).vertical_dim(name)
    return dim if dim in forecast.dims_of(name) else None


def _measure_observed(scope: LawScope, name: Hashable) -> Lazy[Interval]:
    sets = [
        (scope.run.operand(rows.values), scope.run.operand(rows.errors), rows.is_used)
        for rows in scope.measured
        if rows.name == name
    ]
    is_a_task = any(is_lazy(column) for columns in sets for column in columns)
    return Runner(is_a_task).call(measure_observed_range, sets)


def _take_sample(data: Data, dims: tuple[Hashable, ...], grid: Grid) -> Data:
    """Evenly spaced columns of the first members, copied so that the chunks can be freed."""
    plane = grid.plane[-2:]
    sizes = dict(zip(dims, data.shape, strict=True))
    side = _SAMPLED_COLUMNS ** (1 / len(plane))
    steps = (math.ceil(sizes[dim] / side) if dim in plane else 1 for dim in dims[1:])
    return np.positive(data[(slice(_SAMPLED_MEMBERS), *(slice(None, None, n) for n in steps))])


def _find_laws(
    infos: Mapping[Hashable, _VariableInfo],
    tallies: Mapping[Hashable, Sequence[Tally]],
    observed: Mapping[Hashable, Interval],
    coupled: Laws,
) -> Laws:
    totals = {name: reduce(operator.add, chunks) for name, chunks in tallies.items()}
    cellwise = {
        name: settle_law(name, infos[name].claims, tally, observed[name])
        for name, tally in totals.items()
    }
    return replace(coupled, cellwise={name: law for name, law in cellwise.items() if law})


def _find_coupled(
    infos: Mapping[Hashable, _VariableInfo],
    targets: Collection[Hashable],
    samples: Mapping[Hashable, Array],
) -> Laws:
    """The laws between variables."""
    sample = {}
    for name, values in samples.items():
        info = infos[name]
        gaps = is_any_fill(values, info.fills, info.axes).any(0)
        is_code = info.claims.may_be_code and not (values[:, ~gaps] % 1).any()
        if len(values) > 1 and info.claims.is_searched and not (info.is_described or is_code):
            sample[name] = xr.Variable(info.dims, np.where(gaps, np.nan, values), info.attrs)
    along = {name: infos[name].along for name in sample}
    sums = [
        terms
        for terms in find_sums(sample, along)
        if any(term.name in targets for term in list_parts(terms))
    ]
    updated = {name: variable for name, variable in sample.items() if name in targets}
    summed = {term.name for terms in sums for term in terms}
    caps = tuple(cap for cap in find_caps(updated, along) if cap.name not in summed)
    unsigned = {
        name: updated[name] for name in updated if not infos[name].claims.physical.is_signed
    }
    return Laws(sums=tuple(sums), vanishing=tuple(find_vanishing(unsigned)), caps=caps)
