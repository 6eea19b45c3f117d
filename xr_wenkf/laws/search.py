"""Find the laws that all members of the forecast obey.

Floors, ceilings, codes and angles come from a tally of every chunk. Laws between variables come
from a sample of columns, and a sum is checked again in each cell when it is kept.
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
from xr_wenkf.laws.cellwise import Law, find_law, is_counter, is_measured
from xr_wenkf.laws.found import Laws
from xr_wenkf.laws.scope import LawScope
from xr_wenkf.laws.sums import STEP, find_caps, find_sums, list_parts
from xr_wenkf.laws.tally import Tally, take_tally
from xr_wenkf.laws.vanishing import find_vanishing
from xr_wenkf.models.description import Description, look_up
from xr_wenkf.models.formulas import Formula
from xr_wenkf.models.library import ATTRIBUTE
from xr_wenkf.numerics.arrays import Array, Interval
from xr_wenkf.warning import warn

_SAMPLED_MEMBERS, _SAMPLED_COLUMNS = 4, 900


@dataclass(frozen=True)
class _Subject:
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
    forecast, run, targets = scope.forecast, scope.run, scope.selection.analysed
    gridded = [name for grid in forecast.layout.grids for name in grid.variables]
    subjects = {name: _describe(scope, name) for name in dict.fromkeys((*targets, *gridded))}
    tallies, samples = {}, {}
    for name, subject in subjects.items():
        data = forecast.dataset.variables[name].transpose(*subject.dims).data
        if name in targets:
            tallies[name] = run.list_planes(
                take_tally, data, subject.axes, subject.fills, subject.axes
            )
        # A field without levels is cheap to read, and may be a term in the sum of an updated one.
        if name in gridded and (name in targets or not subject.along):
            samples[name] = _take_sample(data, subject.dims, forecast.layout.grid_of(name))
    if len(samples) == 1 and not any(subjects[name].along for name in samples):
        samples = {}
    described = run.constant(subjects)
    coupled = run.call(_find_coupled, described, targets, samples)
    laws = run.call(_find_laws, described, tallies, coupled)
    return run.compute(laws) if at_once else laws


def pick_law(run: Runner, laws: Lazy[Laws], name: Hashable) -> Lazy[Law]:
    """The law of each value of one variable."""
    return laws.of(name) if isinstance(laws, Laws) else run.call(Laws.of, laws, name)


def describe_law(model: Description, name: Hashable, bounds: Interval | None) -> Law:
    """The law that the user's `bounds` or the description give a variable, with numbers alone."""
    stated = look_up(name, model.bounds) or (-math.inf, math.inf)
    floor, ceiling = (
        given if math.isfinite(given) or isinstance(limit, Formula) else limit
        for given, limit in zip(bounds or (-math.inf, math.inf), stated, strict=True)
    )
    return Law(floor, ceiling, circle=look_up(name, model.angles))


def _describe(scope: LawScope, name: Hashable) -> _Subject:
    forecast = scope.forecast
    field, model = Field.of(forecast, name), forecast.model
    is_parameter = name in forecast.layout.parameters
    sizes = field.variable.sizes
    along = [dim for dim in field.extra if sizes[dim] > 1 and forecast.role_of_dim(dim) != "time"]
    is_free = name in scope.observed or name in scope.transformed
    limits, is_named = look_up(name, model.bounds) or (), name in scope.named
    is_a_guess = ATTRIBUTE not in forecast.dataset.attrs and name not in scope.bounds
    return _Subject(
        attrs=field.variable.attrs | {STEP: abs(field.variable.encoding.get("scale_factor", 0))},
        dims=field.ordered_dims,
        axes=len(field.grid.dims),
        along=tuple(dim for dim in along if dim not in scope.independent_dims),
        fills=field.metadata().fills,
        given=describe_law(model, name, scope.bounds.get(name)),
        stated=describe_law(model, name, None) if is_a_guess else Law(),
        model=model.name or "the model",
        may_be_code=not (
            is_free or (is_parameter and is_named) or is_measured(field.variable.attrs)
        ),
        is_named=is_named,
        is_parameter=is_parameter,
        is_observed_as_plain=name in scope.observed and not field.period,
        is_described=name in model.sums or any(isinstance(own, Formula) for own in limits),
    )


def _take_sample(data: Data, dims: tuple[Hashable, ...], grid: Grid) -> Data:
    """Evenly spaced columns of the first members, as a copy, which holds on to no chunk."""
    plane, sizes = grid.plane[-2:], dict(zip(dims, data.shape, strict=True))
    side = _SAMPLED_COLUMNS ** (1 / len(plane))
    steps = (math.ceil(sizes[dim] / side) if dim in plane else 1 for dim in dims[1:])
    return np.positive(data[(slice(_SAMPLED_MEMBERS), *(slice(None, None, n) for n in steps))])


def _find_laws(
    subjects: Mapping[Hashable, _Subject],
    tallies: Mapping[Hashable, Sequence[Tally]],
    coupled: Laws,
) -> Laws:
    totals = {name: reduce(operator.add, chunks) for name, chunks in tallies.items()}
    found = {name: _find_cellwise(name, subjects[name], own) for name, own in totals.items()}
    return replace(coupled, cellwise={name: law for name, law in found.items() if law})


def _find_coupled(
    subjects: Mapping[Hashable, _Subject],
    targets: Collection[Hashable],
    samples: Mapping[Hashable, Array],
) -> Laws:
    """The laws between variables."""
    sample = {}
    for name, values in samples.items():
        subject = subjects[name]
        gaps = is_any_fill(values, subject.fills, subject.axes).any(0)
        is_code = subject.may_be_code and not (values[:, ~gaps] % 1).any()
        if len(values) > 1 and not (subject.is_described or is_code):
            sample[name] = xr.Variable(subject.dims, np.where(gaps, np.nan, values), subject.attrs)
    along = {name: subjects[name].along for name in sample}
    sums = [
        own for own in find_sums(sample, along) if any(t.name in targets for t in list_parts(own))
    ]
    updated = {name: own for name, own in sample.items() if name in targets}
    summed = {term.name for terms in sums for term in terms}
    caps = tuple(cap for cap in find_caps(updated, along) if cap.name not in summed)
    return Laws({}, tuple(sums), tuple(find_vanishing(updated)), caps)


def _find_cellwise(name: Hashable, subject: _Subject, tally: Tally) -> Law:
    found, given = find_law(tally, name, subject.attrs, subject.may_be_code), subject.given
    if found.is_code:
        if subject.is_named:
            warn(
                f"{name!r} holds a few whole numbers, and so is left alone as codes. If it is a "
                "measured quantity, give it units."
            )
        elif subject.is_parameter and not is_counter(name):
            warn(
                f"{name!r} is a whole number in every member, and so is left alone as a counter. "
                "To estimate it, name it in variables=."
            )
        return found
    lowest, highest = tally.low.differing.value, -tally.high.differing.value
    if (
        max(subject.stated.floor - lowest, highest - subject.stated.ceiling)
        > (highest - lowest) / 4
        > 0
    ):
        warn(
            f"{name!r} runs from {lowest:.4g} to {highest:.4g}, far beyond its bounds in the "
            f"description of {subject.model}, which are therefore not applied. If this is another "
            "model, pass model='none' or --model none."
        )
        return found
    if found.circle and subject.is_observed_as_plain:
        warn(
            f"{name!r} wraps round as an angle, but is compared with its observations as a plain "
            "number. Give it units of degrees and a standard_name of a direction."
        )
    if given.circle or (found.circle and not given):
        return Law(circle=given.circle or found.circle)
    floor = given.floor if math.isfinite(given.floor) else found.floor
    ceiling = given.ceiling if math.isfinite(given.ceiling) else found.ceiling
    return replace(given, floor=floor, ceiling=ceiling) if floor < ceiling else given
