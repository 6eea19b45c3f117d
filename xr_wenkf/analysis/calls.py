"""From a user's call to an analysis and back: either xarray type, and a line of history."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from xr_wenkf.aliases import ErrorStd, ObservationSets
from xr_wenkf.analysis.assimilate import Outcome, analyse, planned
from xr_wenkf.analysis.choice import scheme_for
from xr_wenkf.analysis.inflation import Inflation
from xr_wenkf.analysis.options import checked_options
from xr_wenkf.analysis.report import Key, Report
from xr_wenkf.analysis.settings import settle
from xr_wenkf.containers import Container, as_dataset, like, with_history
from xr_wenkf.covariance.hybrid import Method
from xr_wenkf.grids.detection import Geometry
from xr_wenkf.observations.departures import screen
from xr_wenkf.observations.placement import Placement, place_all
from xr_wenkf.observations.sets import described
from xr_wenkf.version import __version__


def prepare(
    ensemble: Container,
    observations: ObservationSets,
    error_std: ErrorStd,
    cycle: tuple[float, float] | None = None,
) -> tuple[Geometry, list[Placement]]:
    """The geometry of an ensemble, and the observations placed in it."""
    geometry = Geometry(as_dataset(ensemble))
    geometry.require_ensemble()
    return geometry, place_all(geometry, ensemble, observations, error_std, cycle)


def run(
    ensemble: Container,
    placed: tuple[Geometry, list[Placement]],
    error_std: ErrorStd,
    given: Mapping[str, Any],
    carried: Mapping[Key, Inflation] | None = None,
    warn: bool = True,
) -> Outcome:
    """An analysis with its history line. `given` are the other options of `assimilate`."""
    geometry, placements = placed
    options = replace(checked_options(geometry.layout, **given), is_cycled=carried is not None)
    outcome = analyse(geometry, placements, options, carried, warn)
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


def estimate_method(
    ensemble: Container, observations: ObservationSets, error_std: ErrorStd
) -> Method:
    """What method="auto" chooses."""
    geometry, placements = prepare(ensemble, observations, error_std)
    method = None
    if placements:
        options = checked_options(geometry.layout)
        plan, (problem,), recipe = planned(geometry, placements, options)
        run, scheme = plan.runner, scheme_for(problem, options, recipe)
        departures = run.call(screen, scheme.predict())
        found = scheme.estimate(departures), run.constant(options)
        method = run.computed(run.call(settle, departures, *found, ())).method
    if method is None:
        raise ValueError("There is nothing to estimate from: no usable observation, or no spread.")
    return method
