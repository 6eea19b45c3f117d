"""`cycle`: alternate the user's forecast model with analyses."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xr_wenkf.aliases import ErrorStd, Keywords
from xr_wenkf.analysis.learning.learnt import Learnt
from xr_wenkf.analysis.options import check_options, check_seed, takes_a_single_state
from xr_wenkf.calls import as_ensemble, finish, prepare, run_analysis
from xr_wenkf.containers import Container, as_dataset, as_type_of
from xr_wenkf.execution.computing import persist
from xr_wenkf.grids.fields import Field
from xr_wenkf.metadata.dates import calendar_of, seconds
from xr_wenkf.metadata.labels import read_labels, with_labels
from xr_wenkf.observations.locating.times import valid_time
from xr_wenkf.observations.sets import ObservationSets


def cycle(
    ensemble: Container,
    model: Callable[[Container], Container],
    observations: Iterable[ObservationSets | None],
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

    Examples
    --------
    >>> import numpy as np, xarray as xr, xr_wenkf as wk
    >>> flat = xr.DataArray(np.zeros(50), dims="x", name="q")
    >>> start = flat.wenkf.perturb(10, std=1, length_scale=4, seed=0)
    >>> *_, last = wk.cycle(start, lambda q: q.roll(x=1), [flat + 1] * 5, error_std=0.1)
    >>> round(float(last.mean()), 1)
    1.0
    """
    if isinstance(observations, xr.DataArray | xr.Dataset) and not observations.dims:
        raise ValueError("observations must hold one item for each cycle.")
    if isinstance(observations, xr.Dataset):
        raise ValueError("Pass one item for each cycle, as in (obs.sel(time=t) for t in obs.time).")
    error_std, seed = options.pop("error_std", None), check_seed(options.pop("seed", None))
    check_options(as_ensemble(ensemble, takes_a_single_state(options)).layout, **options)
    return _run_cycles(ensemble, model, observations, error_std, seed, options)


def _run_cycles(
    ensemble: Container,
    model: Callable[[Container], Container],
    observations: Iterable[ObservationSets | None],
    error_std: ErrorStd,
    seed: int,
    options: Keywords,
) -> Iterator[Container]:
    seeds, history = np.random.default_rng(seed), ensemble.attrs.get("history", "")
    carried = Learnt()
    labels = read_labels(as_dataset(ensemble))
    time, edge = _seconds(ensemble), None
    for item in observations:
        forecast = model(ensemble)
        if not isinstance(forecast, xr.Dataset | xr.DataArray):
            raise TypeError(f"The model must return the ensemble, not {type(forecast).__name__}.")
        if labels and not read_labels(as_dataset(forecast)):  # a model may well drop attributes
            forecast = as_type_of(forecast, with_labels(as_dataset(forecast), labels))
        # The forecast is read twice, and the model must run once.
        ensemble = forecast.persist() if forecast.chunksizes else forecast
        last, previous, time = None, time, _seconds(ensemble)
        if time is not None and previous is not None:
            last = previous, (previous + time) / 2 if edge is None else edge
            edge = time + (time - previous) / 2
        if item is not None:
            data = ensemble.assign_attrs(history=history)
            prior, placements = prepare(data, item, error_std, last, takes_a_single_state(options))
            checked = check_options(prior.layout, **options, seed=check_seed(seeds))
            checked, recorded = (
                replace(checked, carried=carried),
                {"error_std": error_std, **options},
            )
            analysis, report = persist(*run_analysis(data, prior, placements, checked, recorded))
            carried = (carried + report.learnt).age()
            ensemble = finish(data, analysis, report)
        yield ensemble


def _seconds(data: Container) -> float | None:
    """The ensemble's valid time in seconds since 1970, or None unless it has exactly one."""
    ensemble = as_ensemble(data, single=True)
    found = valid_time(Field.of(ensemble, ensemble.layout.variables[0]))
    return seconds(found[2], calendar_of(found[2])).item() if found and found[2].size == 1 else None
