"""From a user's call to an analysis and back: either xarray type, and a line of history."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import xarray as xr

from xr_wenkf import progress
from xr_wenkf.aliases import ErrorStd
from xr_wenkf.analysis.algorithm import Outcome, analyse, settled
from xr_wenkf.analysis.inflation import Inflation
from xr_wenkf.analysis.options import checked_options
from xr_wenkf.analysis.planning.build import make_plan
from xr_wenkf.analysis.report import Report
from xr_wenkf.analysis.solve import choose_solver
from xr_wenkf.containers import Container, as_dataset, like, replaced, with_history
from xr_wenkf.covariance.hybrid import Method
from xr_wenkf.execution.pieces import Key
from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.io.observations.products import as_cf_set
from xr_wenkf.metadata.labels import read_labels
from xr_wenkf.observations.placement import Placement, place_all
from xr_wenkf.observations.sets import ObservationSets, as_sets, described
from xr_wenkf.version import __version__


def prepare(
    data: Container,
    observations: ObservationSets,
    error_std: ErrorStd,
    cycle: tuple[float, float] | None = None,
    single: bool = False,
) -> tuple[Ensemble, list[Placement]]:
    """The geometry of an ensemble, and the observations placed in it."""
    sets = list(map(as_cf_set, as_sets(observations)))
    ensemble = as_ensemble(data, single, gridless=any(s._has_equivalents for s in sets))
    return ensemble, place_all(ensemble, sets, error_std, cycle, isinstance(data, xr.DataArray))


def as_ensemble(data: Container, single: bool, gridless: bool = True) -> Ensemble:
    """That of an ensemble. With `single`, one state will do, and gets a member dimension."""
    ensemble = Ensemble(dataset := as_dataset(data), gridless)
    if single and ensemble.member is None:
        member = next(iter(read_labels(dataset).get("member", ())), "member")
        members = {}
        for name in ensemble.layout.variables:
            own: xr.Variable = dataset.variables[name]
            members[name] = xr.Variable(
                (member, *own.dims), own.data[None], own.attrs, own.encoding
            )
        ensemble = Ensemble(dataset.drop_vars([member], errors="ignore").assign(members), gridless)
    ensemble.require_ensemble(1 if single else 2)
    return ensemble


def run(
    data: Container,
    placed: tuple[Ensemble, list[Placement]],
    error_std: ErrorStd,
    given: Mapping[str, Any],
    carried: Mapping[Key, Inflation] | None = None,
    warn: bool = True,
    influence: bool = False,
) -> Outcome:
    """An analysis with its history line. `given` are the other options of `assimilate`."""
    ensemble, placements = placed
    options = checked_options(ensemble.layout, **given)
    options = replace(options, is_cycled=carried is not None, influence=influence)
    is_lazy = any(ensemble.dataset.variables[name].chunks for name in options.variables)
    with progress.hidden() if is_lazy else progress.shown():
        outcome = analyse(ensemble, placements, options, carried, warn)
    if ensemble.member not in data.dims:
        states = {
            n: outcome.analysis.variables[n].squeeze([ensemble.member]) for n in options.variables
        }
        outcome = replace(outcome, analysis=replaced(as_dataset(data), states))
    recorded = {"error_std": error_std, "method": "auto", **given, "seed": options.seed}
    arguments = [_described_sets(placements)] + [
        f"{name}={_described(value)}"
        for name, value in recorded.items()
        if value is not None and not (isinstance(value, tuple) and not value)
    ]
    notes: list[str] = outcome.report.notes() if isinstance(outcome.report, Report) else []
    line = "; ".join([f"xr-wenkf {__version__}: assimilate({', '.join(arguments)})", *notes])
    outcome.analysis.attrs = with_history(data.attrs, line)
    return outcome


def _described(value: Any) -> str:
    return repr(value) if isinstance(value, list | tuple) and len(value) < 100 else described(value)


def _described_sets(placements: list[Placement]) -> str:
    sets = []
    for placement in placements:
        options = placement.observed.options._options()
        words = [f"{len(placement.status)} of {placement.observed.variable}"]
        sets.append(" ".join([*words, *(f"{name}={text}" for name, text in options.items())]))
    return f"<{', '.join(sets)}>"


def finished(data: Container, outcome: Outcome) -> Container:
    """The analysis as the type of the forecast. A lazy one warns when it is computed."""
    if isinstance(outcome.report, Report):
        outcome.report.announce()
    result = like(data, outcome.analysis)
    result.attrs["history"] = outcome.analysis.attrs["history"]
    return result


def persisted(outcome: Outcome) -> Outcome:
    """A lazy analysis held in memory, with its report."""
    if isinstance(outcome.report, Report):
        return outcome
    import dask

    analysis, report = dask.persist(outcome.analysis, outcome.report, optimize_graph=False)
    return replace(outcome, analysis=analysis, report=report.compute())


def estimate_method(data: Container, observations: ObservationSets, error_std: ErrorStd) -> Method:
    """What method="auto" chooses."""
    ensemble, placements = prepare(data, observations, error_std)
    method = None
    if placements:
        plan = make_plan(ensemble, placements, checked_options(ensemble.layout))
        (problem,), options, run = plan.parts, plan.options, plan.run
        scheme = choose_solver(problem)
        method = run.computed(settled(scheme, problem, options)[1]).method
    if method is None:
        raise ValueError("There is nothing to estimate from: no usable observation, or no spread.")
    return method
