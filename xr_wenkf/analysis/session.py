"""From a user's call to an analysis and back: either xarray type, a history line, and cycles."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xr_wenkf.analysis.assimilate import Analysis, Outcome, analyse
from xr_wenkf.analysis.inflation import Inflation
from xr_wenkf.analysis.options import checked_options, checked_seed
from xr_wenkf.analysis.report import Problem, Report
from xr_wenkf.containers import Container, as_dataset, like, with_history
from xr_wenkf.covariance.base import Covariance
from xr_wenkf.grids.detection import Geometry
from xr_wenkf.grids.labels import read_labels, with_labels
from xr_wenkf.observations.placement import Placement, place_all
from xr_wenkf.observations.sets import described
from xr_wenkf.version import __version__


def prepare(
    ensemble: Container, observations: Any, error_std: Any
) -> tuple[Geometry, list[Placement]]:
    """The geometry of an ensemble, and the observations placed in it."""
    geometry = Geometry(as_dataset(ensemble))
    geometry.require_ensemble()
    return geometry, place_all(geometry, ensemble, observations, error_std)


def run(
    ensemble: Container,
    observations: Any,
    error_std: Any,
    given: Mapping[str, Any],
    carried: Mapping[Problem, Inflation] | None = None,
    loud: bool = True,
) -> Outcome:
    """An analysis with its history line. `given` are the other options of `assimilate`."""
    geometry, placements = prepare(ensemble, observations, error_std)
    options = checked_options(geometry.layout, **given)
    outcome = analyse(geometry, placements, options, carried, loud)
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


def estimate_method(ensemble: Container, observations: Any, error_std: Any) -> Covariance:
    """What method="auto" chooses."""
    geometry, placements = prepare(ensemble, observations, error_std)
    method = None
    if placements:
        decision = Analysis(geometry, placements, checked_options(geometry.layout)).decided(())[0]
        method = (decision.compute() if hasattr(decision, "dask") else decision).method
    if method is None:
        raise ValueError("There is nothing to estimate from: no usable observation, or no spread.")
    return method


def cycle(
    ensemble: Container,
    model: Callable[[Container], Container],
    observations: Iterable[Any],
    **options: Any,
) -> Iterator[Container]:
    """For each item of `observations`, advance the ensemble, assimilate and yield the analysis.

    Parameters
    ----------
    ensemble : Dataset or DataArray
        The members at the start.
    model : callable
        Takes the ensemble and returns it at the time of the next observations.
    observations : iterable
        One item for each cycle, in any form that `assimilate` takes. None skips the analysis.
    **options
        Those of `assimilate`. One `seed` gives fresh noise in every cycle, and
        ``inflation="adaptive"`` carries its estimate along.

    A lazy analysis is persisted before it is yielded, so its graph does not grow.
    """
    if isinstance(observations, xr.DataArray | xr.Dataset) and not observations.dims:
        raise ValueError("observations must hold one item for each cycle.")
    if isinstance(observations, xr.Dataset):
        raise ValueError("Pass one item for each cycle, as in (obs.sel(time=t) for t in obs.time).")
    error_std, seed = options.pop("error_std", None), checked_seed(options.pop("seed", None))
    checked_options(Geometry(as_dataset(ensemble)).require_ensemble(), **options)
    return _cycles(ensemble, model, observations, error_std, seed, options)


def _cycles(
    ensemble: Container,
    model: Callable[[Container], Container],
    observations: Iterable[Any],
    error_std: Any,
    seed: int,
    options: dict[str, Any],
) -> Iterator[Container]:
    seeds, history = np.random.default_rng(seed), ensemble.attrs.get("history", "")
    carried: dict[Problem, Inflation] = {}
    labels = read_labels(as_dataset(ensemble))
    for item in observations:
        forecast = model(ensemble)
        if not isinstance(forecast, xr.Dataset | xr.DataArray):
            raise TypeError(f"The model must return the ensemble, not {type(forecast).__name__}.")
        if labels and not read_labels(as_dataset(forecast)):  # a model may well drop attributes
            forecast = like(forecast, with_labels(as_dataset(forecast), labels))
        # The forecast is read twice, and the model must run once.
        ensemble = forecast.persist() if forecast.chunksizes else forecast
        if item is not None:
            given = {**options, "seed": checked_seed(seeds)}
            forecast = ensemble.assign_attrs(history=history)
            outcome = run(forecast, item, error_std, given, carried, loud=False)
            if not isinstance(outcome.report, Report):
                outcome = _persisted(outcome)
            carried |= outcome.report.inflations
            ensemble = finished(forecast, outcome)
        yield ensemble


def _persisted(outcome: Outcome) -> Outcome:
    import dask

    analysis, report = dask.persist(outcome.analysis, outcome.report, optimize_graph=False)
    return Outcome(analysis, report.compute())
