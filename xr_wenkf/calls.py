"""From a user's call to an analysis and back, for a Dataset or a DataArray, with its history."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import xarray as xr

from xr_wenkf import progress
from xr_wenkf.aliases import ErrorStd
from xr_wenkf.analysis.algorithm import analyse, predict_and_estimate
from xr_wenkf.analysis.estimate import Estimates
from xr_wenkf.analysis.increments import INCREMENTS, note_increments
from xr_wenkf.analysis.options import Options, check_options, takes_a_single_state
from xr_wenkf.analysis.planning.build import list_stages, make_plan
from xr_wenkf.analysis.planning.plan import Plan
from xr_wenkf.analysis.report import Report, add_up, report_departures
from xr_wenkf.containers import Container, as_dataset, as_type_of, replace_variables, with_history
from xr_wenkf.covariance.hybrid import Method
from xr_wenkf.execution.tasks import Lazy, Runner
from xr_wenkf.grids.direction import note_directions
from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.io.products.tables import as_cf_set
from xr_wenkf.laws.derivation import derive
from xr_wenkf.laws.found import Laws
from xr_wenkf.metadata.dimensions import find_described_units, with_described_units
from xr_wenkf.metadata.labels import read_labels
from xr_wenkf.metadata.masking import mask_invalid
from xr_wenkf.observations.locating.location import Cycle
from xr_wenkf.observations.placement import Placement, move_to, number_rows, place_all
from xr_wenkf.observations.sets import ObservationSets, as_sets, describe
from xr_wenkf.version import __version__


def prepare(
    data: Container,
    observations: ObservationSets,
    error_std: ErrorStd,
    cycle: Cycle | None = None,
    single: bool = False,
) -> tuple[Ensemble, list[Placement]]:
    """Detect the grids of an ensemble, and place the observations in them."""
    sets = list(map(as_cf_set, as_sets(observations)))
    ensemble = as_ensemble(data, single, gridless=any(s._has_equivalents for s in sets))
    return ensemble, place_all(ensemble, sets, error_std, cycle, isinstance(data, xr.DataArray))


def as_ensemble(data: Container, single: bool, gridless: bool = True) -> Ensemble:
    """Require at least two members; or, with `single`, make one state an ensemble of one."""
    dataset = with_described_units(mask_invalid(as_dataset(data)))
    ensemble = Ensemble(dataset, gridless)
    if single and ensemble.member is None:
        member, members = next(iter(read_labels(dataset).get("member", ())), "member"), {}
        for name in ensemble.layout.variables:
            own: xr.Variable = dataset.variables[name]
            members[name] = (member, *own.dims), own.data[None], own.attrs, own.encoding
        ensemble = Ensemble(dataset.drop_vars([member], errors="ignore").assign(members), gridless)
    ensemble.require_ensemble(1 if single else 2)
    note_directions(ensemble)
    return ensemble


def run_analysis(
    data: Container,
    forecast: Ensemble,
    placements: list[Placement],
    options: Options,
    recorded: Mapping[str, object],
) -> tuple[xr.Dataset, Lazy[Report]]:
    """Analyse the `forecast` from `prepare`, and add the `recorded` arguments to the history.

    `data` is the user's original, from which the attributes and a single state's shape are kept.
    """
    is_lazy = any(forecast.dataset.variables[name].chunks for name in options.variables)
    with progress.hide() if is_lazy else progress.show():
        analysis, report = analyse_in_stages(forecast, placements, options)
    if forecast.member not in data.dims:
        members = (item for item in analysis.variables.items() if forecast.member in item[1].dims)
        states = {name: own.squeeze([forecast.member]) for name, own in members}
        increments = analysis.encoding.get(INCREMENTS)
        analysis = replace_variables(as_dataset(data), states)
        analysis.encoding |= {INCREMENTS: increments} if increments else {}
    analysis = _with_units_of(as_dataset(data), analysis)
    recorded = {"error_std": None, "method": "auto", **recorded, "seed": options.seed}
    arguments = [_describe_sets(placements)] + [
        f"{name}={_describe(value)}"
        for name, value in recorded.items()
        if value is not None and not (isinstance(value, tuple) and not value)
    ]
    notes: list[str] = report.notes() if isinstance(report, Report) else []
    line = "; ".join([f"xr-wenkf {__version__}: assimilate({', '.join(arguments)})", *notes])
    analysis.attrs = with_history(data.attrs, line)
    return analysis, report


def _with_units_of(original: xr.Dataset, analysis: xr.Dataset) -> xr.Dataset:
    """The analysis without the units that `as_ensemble` took from the description."""
    result = analysis.copy()
    for name in find_described_units(original):
        attrs, original_attrs = result.variables[name].attrs, original.variables[name].attrs
        if "units" in original_attrs:
            attrs["units"] = original_attrs["units"]
        else:
            attrs.pop("units", None)
    return result


def analyse_in_stages(
    forecast: Ensemble, placements: list[Placement], options: Options
) -> tuple[xr.Dataset, Lazy[Report]]:
    """Run each of `list_stages` on the result of the one before, and add up their reports."""
    if not placements:
        return forecast.dataset.copy(), Report(Counter(used=0))
    placements = number_rows(placements) if options.departures else placements
    first, *later = list_stages(placements, options)
    if not later:
        return analyse(forecast, *first)
    # Later stages read all that the archive has, so `variables=` only chooses what is kept.
    read = {*options.variables, *(options.archive or ()), *(p.field.name for p in placements)}
    everything = replace(
        first[1], variables=tuple(n for n in forecast.layout.variables if n in read)
    )
    analysis, report = analyse(forecast, first[0], everything)
    reports = [report]
    for rest, stage_options in later:
        analysis, report = analyse(prior := Ensemble(analysis), move_to(rest, prior), stage_options)
        reports.append(report)
    if set(options.variables) != set(everything.variables):
        analysis = _keep_chosen(make_plan(forecast, *first), analysis)
    if options.departures:
        reports.append(report_departures(placements, forecast, analysis))
    return analysis, Runner(not isinstance(report, Report)).call(add_up, reports)


def _keep_chosen(plan: Plan, analysis: xr.Dataset) -> xr.Dataset:
    """The forecast with those variables of `analysis` that `plan` updates, and what they derive."""
    names = plan.options.variables
    kept = replace_variables(
        plan.working.forecast.dataset, {n: analysis[n].variable for n in names}
    )
    kept = note_increments(plan, derive(plan, kept)[0], Laws())
    if noted := analysis.encoding.get(INCREMENTS):
        kept.encoding[INCREMENTS] |= {name: noted[name] for name in names if name in noted}
    return kept


def _describe(value: object) -> str:
    return repr(value) if isinstance(value, list | tuple) and len(value) < 100 else describe(value)


def _describe_sets(placements: list[Placement]) -> str:
    sets = []
    for placement in placements:
        options = placement.observed.options._options()
        words = [f"{len(placement.status)} of {placement.observed.variable}"]
        sets.append(" ".join([*words, *(f"{name}={text}" for name, text in options.items())]))
    return f"<{', '.join(sets)}>"


def finish(
    data: Container, analysis: xr.Dataset, report: Lazy[Report], told: set[str] | None = None
) -> Container:
    """Give the report's warnings, if it is not lazy, and return the type that `data` has."""
    if isinstance(report, Report):
        report.announce(told)
    result = as_type_of(data, analysis)
    result.attrs["history"] = analysis.attrs["history"]
    return result


def assimilate(
    data: Container, observations: ObservationSets, error_std: ErrorStd, **given: Any
) -> Container:
    """`ds.wenkf.assimilate`, whose other keyword arguments are `given`."""
    forecast, placements = prepare(
        data, observations, error_std, single=takes_a_single_state(given)
    )
    options = replace(check_options(forecast.layout, **given), warn=True)
    recorded = {"error_std": error_std, **given}
    return finish(data, *run_analysis(data, forecast, placements, options, recorded))


def estimate_method(data: Container, observations: ObservationSets, error_std: ErrorStd) -> Method:
    """What method="auto" chooses for these observations."""
    forecast, placements = prepare(data, observations, error_std)
    if placements:
        plan = make_plan(forecast, placements, check_options(forecast.layout))
        *_, estimates = predict_and_estimate(*plan.parts)
        if chosen := plan.run.compute(plan.run.call(_chosen_method, estimates)):
            return chosen
    raise ValueError("There is nothing to estimate from: no usable observation, or no spread.")


def _chosen_method(estimates: Estimates) -> Method | None:
    return next(iter(estimates.report.methods.values()), estimates.method)
