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
from xr_wenkf.grids.fields import Data, Field
from xr_wenkf.grids.layout import Grid
from xr_wenkf.grids.planes import is_any_fill
from xr_wenkf.laws.bounds import BoundEnds, as_numbers
from xr_wenkf.laws.cellwise import Law, find_law, is_counter, is_measured
from xr_wenkf.laws.found import Laws
from xr_wenkf.laws.scope import LawScope
from xr_wenkf.laws.sums import STEP, find_caps, find_sums, list_parts
from xr_wenkf.laws.tally import Tally, take_tally
from xr_wenkf.laws.vanishing import find_vanishing
from xr_wenkf.models.description import Description, look_up
from xr_wenkf.models.formulas import Formula
from xr_wenkf.models.library import ATTRIBUTE
from xr_wenkf.numerics.arrays import Array
from xr_wenkf.warning import warn

_SAMPLED_MEMBERS, _SAMPLED_COLUMNS = 4, 900


@dataclass(frozen=True)
class _VariableInfo:
    """What is known of a variable before its values are read."""

    attrs: Attrs
    dims: tuple[Hashable, ...]  # with the members first, and the grid last
    axes: int  # of the grid
    along: tuple[Hashable, ...]  # the dimensions over which it may be summed
    fills: tuple[float, ...]
    given: Law  # by the user's bounds, or else by the description
    stated: Law  # by a description that was only recognized, and so may be the wrong one
    model: str
    may_be_code: bool
    is_named: bool  # by the user, as a variable to update
    is_parameter: bool
    is_observed_as_plain: bool  # with no sign of being an angle
    is_described: bool  # whether the description gives its sum, or a bound by a formula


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
    laws = run.call(_find_laws, described, tallies, coupled)
    return run.compute(laws) if at_once else laws


def pick_law(run: Runner, laws: Lazy[Laws], name: Hashable) -> Lazy[Law]:
    """The law of each value of one variable."""
    return laws.of(name) if isinstance(laws, Laws) else run.call(Laws.of, laws, name)


def describe_law(model: Description, name: Hashable, bounds: BoundEnds | None) -> Law:
    """The law that the user's `bounds` or the description give a variable, with numbers alone."""
    stated = look_up(name, model.bounds) or (-math.inf, math.inf)
    floor, ceiling = (
        given if math.isfinite(given) or isinstance(limit, Formula) else limit
        for given, limit in zip(as_numbers(bounds), stated, strict=True)
    )
    return Law(floor, ceiling, circle=look_up(name, model.angles))


def _describe(scope: LawScope, name: Hashable) -> _VariableInfo:
    forecast = scope.forecast
    field = Field.of(forecast, name)
    model = forecast.model
    is_parameter = name in forecast.layout.parameters
    sizes = field.variable.sizes
    along = [dim for dim in field.extra if sizes[dim] > 1 and forecast.role_of_dim(dim) != "time"]
    is_continuous = name in scope.observed or name in scope.transformed
    limits = look_up(name, model.bounds) or ()
    is_named = name in scope.named
    is_a_guess = ATTRIBUTE not in forecast.dataset.attrs and name not in scope.bounds
    return _VariableInfo(
        attrs=field.variable.attrs | {STEP: abs(field.variable.encoding.get("scale_factor", 0))},
        dims=field.ordered_dims,
        axes=len(field.grid.dims),
        along=tuple(dim for dim in along if dim not in scope.independent_dims),
        fills=field.metadata().fills,
        given=describe_law(model, name, scope.bounds.get(name)),
        stated=describe_law(model, name, None) if is_a_guess else Law(),
        model=model.name or "the model",
        may_be_code=not (
            is_continuous or (is_parameter and is_named) or is_measured(field.variable.attrs)
        ),
        is_named=is_named,
        is_parameter=is_parameter,
        is_observed_as_plain=name in scope.observed and not field.period,
        is_described=name in model.sums or any(isinstance(limit, Formula) for limit in limits),
    )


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
    coupled: Laws,
) -> Laws:
    totals = {name: reduce(operator.add, chunks) for name, chunks in tallies.items()}
    cellwise = {name: _find_cellwise(name, infos[name], tally) for name, tally in totals.items()}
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
        is_code = info.may_be_code and not (values[:, ~gaps] % 1).any()
        if len(values) > 1 and not (info.is_described or is_code):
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
    return Laws(sums=tuple(sums), vanishing=tuple(find_vanishing(updated)), caps=caps)


def _find_cellwise(name: Hashable, info: _VariableInfo, tally: Tally) -> Law:
    """Combine the law that the members show with the one that the user or description gives."""
    detected = find_law(tally, name, info.attrs, info.may_be_code)
    given = info.given
    if detected.is_code:
        if info.is_named:
            warn(
                f"{name!r} holds a few whole numbers, and so is left alone as codes. If it is a "
                "measured quantity, give it units."
            )
        elif info.is_parameter and not is_counter(name):
            warn(
                f"{name!r} is a whole number in every member, and so is left alone as a counter. "
                "To estimate it, name it in variables=."
            )
        return detected
    lowest, highest = tally.low.differing.value, -tally.high.differing.value
    overshoot = max(info.stated.floor - lowest, highest - info.stated.ceiling)
    if overshoot > (highest - lowest) / 4 > 0:
        warn(
            f"{name!r} runs from {lowest:.4g} to {highest:.4g}, far beyond its bounds in the "
            f"description of {info.model}, which are therefore not applied. If this is another "
            "model, pass model='none' or --model none."
        )
        return detected
    if detected.circle and info.is_observed_as_plain:
        warn(
            f"{name!r} wraps round as an angle, but is compared with its observations as a plain "
            "number. Give it units of degrees and a standard_name of a direction."
        )
    if given.circle or (detected.circle and not given):
        return Law(circle=given.circle or detected.circle)
    floor = given.floor if math.isfinite(given.floor) else detected.floor
    ceiling = given.ceiling if math.isfinite(given.ceiling) else detected.ceiling
    return replace(given, floor=floor, ceiling=ceiling) if floor < ceiling else given
