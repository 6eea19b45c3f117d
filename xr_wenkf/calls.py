"""From a user's call to an analysis and back: either xarray type, and a line of history."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import xarray as xr

from xr_wenkf import progress
from xr_wenkf.aliases import ErrorStd
from xr_wenkf.analysis.algorithm import Outcome, analyse, planned, settled
from xr_wenkf.analysis.inflation import Inflation
from xr_wenkf.analysis.options import checked_options
from xr_wenkf.analysis.planning.choice import scheme_for
from xr_wenkf.analysis.report import Key, Report
from xr_wenkf.containers import Container, as_dataset, like, replaced, with_history
from xr_wenkf.covariance.hybrid import Method
from xr_wenkf.grids.ensemble import Geometry
from xr_wenkf.io.observations.products import as_cf_set
from xr_wenkf.metadata.labels import read_labels
from xr_wenkf.observations.placement import Placement, place_all
from xr_wenkf.observations.sets import ObservationSets, as_sets, described
from xr_wenkf.version import __version__


def prepare(
    ensemble: Container,
    observations: ObservationSets,
    error_std: ErrorStd,
    cycle: tuple[float, float] | None = None,
    single: bool = False,
) -> tuple[Geometry, list[Placement]]:
    """The geometry of an ensemble, and the observations placed in it."""
    sets = list(map(as_cf_set, as_sets(observations)))
    geometry = geometry_of(ensemble, single, gridless=any(s._has_equivalents for s in sets))
    return geometry, place_all(geometry, sets, error_std, cycle, isinstance(ensemble, xr.DataArray))


def geometry_of(ensemble: Container, single: bool, gridless: bool = True) -> Geometry:
    """That of an ensemble. With `single`, one state will do, and gets a member dimension."""
    geometry = Geometry(dataset := as_dataset(ensemble), gridless)
    if single and geometry.member is None:
        member = next(iter(read_labels(dataset).get("member", ())), "member")
        members = {}
        for name in geometry.layout.variables:
            own: xr.Variable = dataset.variables[name]
            members[name] = xr.Variable(
                (member, *own.dims), own.data[None], own.attrs, own.encoding
            )
        geometry = Geometry(dataset.drop_vars([member], errors="ignore").assign(members), gridless)
    geometry.require_ensemble(1 if single else 2)
    return geometry


def run(
    ensemble: Container,
    placed: tuple[Geometry, list[Placement]],
    error_std: ErrorStd,
    given: Mapping[str, Any],
    carried: Mapping[Key, Inflation] | None = None,
    warn: bool = True,
    influence: bool = False,
) -> Outcome:
    """An analysis with its history line. `given` are the other options of `assimilate`."""
    geometry, placements = placed
    options = checked_options(geometry.layout, **given)
    options = replace(options, is_cycled=carried is not None, influence=influence)
    is_lazy = any(geometry.dataset.variables[name].chunks for name in options.variables)
    with progress.hidden() if is_lazy else progress.shown():
        outcome = analyse(geometry, placements, options, carried, warn)
    if geometry.member not in ensemble.dims:
        states = {
            n: outcome.analysis.variables[n].squeeze([geometry.member]) for n in options.variables
        }
        outcome = replace(outcome, analysis=replaced(as_dataset(ensemble), states))
    recorded = {"error_std": error_std, "method": "auto", **given, "seed": options.seed}
    arguments = [_described_sets(placements)] + [
        f"{name}={_described(value)}"
        for name, value in recorded.items()
        if value is not None and not (isinstance(value, tuple) and not value)
    ]
    notes: list[str] = outcome.report.notes() if isinstance(outcome.report, Report) else []
    line = "; ".join([f"xr-wenkf {__version__}: assimilate({', '.join(arguments)})", *notes])
    outcome.analysis.attrs = with_history(ensemble.attrs, line)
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


def finished(ensemble: Container, outcome: Outcome) -> Container:
    """The analysis as the type of the forecast. A lazy one warns when it is computed."""
    if isinstance(outcome.report, Report):
        outcome.report.announce()
    result = like(ensemble, outcome.analysis)
    result.attrs["history"] = outcome.analysis.attrs["history"]
    return result


def persisted(outcome: Outcome) -> Outcome:
    """A lazy analysis held in memory, with its report."""
    if isinstance(outcome.report, Report):
        return outcome
    import dask

    analysis, report = dask.persist(outcome.analysis, outcome.report, optimize_graph=False)
    return replace(outcome, analysis=analysis, report=report.compute())


def estimate_method(
    ensemble: Container, observations: ObservationSets, error_std: ErrorStd
) -> Method:
    """What method="auto" chooses."""
    geometry, placements = prepare(ensemble, observations, error_std)
    method = None
    if placements:
        known = planned(geometry, placements, checked_options(geometry.layout))
        (problem,), options = known.problems, known.options
        scheme = scheme_for(problem, options, known.recipe)
        method = problem.runner.computed(settled(scheme, problem, known.stage, options)[1]).method
    if method is None:
        raise ValueError("There is nothing to estimate from: no usable observation, or no spread.")
    return method
