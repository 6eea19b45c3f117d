"""The ensemble smoother with multiple data assimilation."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xr_wenkf.analysis.options import check_options, check_seed
from xr_wenkf.calls import as_ensemble, finish, prepare, run_analysis
from xr_wenkf.checks import check_number
from xr_wenkf.containers import Container, with_history
from xr_wenkf.execution.computing import persist
from xr_wenkf.kernels.arrays import Array
from xr_wenkf.observations.placement import Placement, require_errors
from xr_wenkf.observations.sets import Observations, ObservationSets, as_sets

Equivalents = xr.DataArray | xr.Dataset | Array | Sequence[xr.DataArray | xr.Dataset | Array]


def iterate(
    ensemble: Container,
    forward: Callable[[Container], Equivalents],
    observations: ObservationSets,
    *,
    steps: int = 4,
    **options: Any,
) -> Container:
    """Fit fields and parameters behind a nonlinear model, by ES-MDA (Emerick and Reynolds, 2013).

    The observations are assimilated `steps` times, each time with their error variance multiplied
    by `steps`, and the model is run again in between. For a linear model that is one analysis.

    Parameters
    ----------
    ensemble : Dataset or DataArray
        The prior.
    forward : callable
        Takes the ensemble and returns each member's H(x), as for ``predicted=`` or as a
        NumPy array that leads with the members. For a list of sets it returns a list, or a Dataset
        with the names of their values.
    observations
        As in `assimilate`. Those with positions are localized by them.
    steps : int
        How many times the model is run.
    **options
        Those of `assimilate`. There is no calibration.

    Examples
    --------
    >>> import numpy as np, xarray as xr, xr_wenkf as wk
    >>> prior = xr.Dataset({"rate": ("member", np.linspace(0.1, 2, 40))})
    >>> seen = xr.DataArray(np.exp(0.7), name="growth")
    >>> fitted = wk.iterate(prior, lambda e: np.exp(e.rate), seen, steps=8, error_std=0.05, seed=0)
    >>> round(float(fitted.rate.mean()), 1)
    0.7
    """
    steps, sets = check_number("steps", steps, 1, whole=True), as_sets(observations)
    if not callable(forward):
        raise TypeError(f"forward must be a function of the ensemble, not {forward!r}.")
    if any(s.operator or s.predicted is not None or s.perturbations is not None for s in sets):
        raise ValueError(
            "forward gives H(x), so the sets may have no operator, predicted or perturbations."
        )
    error_std, seed = options.pop("error_std", None), check_seed(options.pop("seed", None))
    if check_options(as_ensemble(ensemble, single=False).layout, **options).insists_on_calibration:
        raise ValueError("iterate inflates the errors on purpose, and so cannot calibrate them.")
    seeds, history = np.random.default_rng(seed), ensemble.attrs
    for _ in range(steps):
        prior, placements = prepare(ensemble, _with_equivalents(sets, forward(ensemble)), error_std)
        require_errors(placements)
        placements = [_inflate_errors(placement, steps) for placement in placements]
        checked = check_options(prior.layout, **options, seed=check_seed(seeds))
        checked = replace(checked, calibrate=False, calibration=None)
        recorded = {"error_std": error_std, **options}
        analysis, report = persist(*run_analysis(ensemble, prior, placements, checked, recorded))
        line = analysis.attrs["history"].rsplit("\n", 1)[-1]
        call = f"iterate(steps={steps}, seed={seed}), last: assimilate("
        analysis.attrs = with_history(history, line.replace("assimilate(", call))
        ensemble = finish(ensemble, analysis, report)
    return ensemble


def _with_equivalents(sets: list[Observations], equivalents: Equivalents) -> list[Observations]:
    if isinstance(equivalents, Mapping):
        equivalents = [xr.Dataset(dict(equivalents))] * len(sets)
    elif not isinstance(equivalents, list | tuple):
        equivalents = [equivalents]  # type: ignore[list-item]
    if len(equivalents) != len(sets):
        raise ValueError(
            f"forward gave {len(equivalents)} sets of equivalents for {len(sets)} observation sets."
        )
    pairs = zip(sets, equivalents, strict=True)
    return [replace(item, predicted=_as_array(own, item)) for item, own in pairs]


def _as_array(equivalents: Any, observations: Observations) -> Any:
    """Label H(x) from `forward` that is a plain array, whose first axis must be the members."""
    if not isinstance(equivalents, np.ndarray):
        return equivalents
    dims = tuple(getattr(observations.values, "dims", ["observation"]))
    return xr.DataArray(equivalents, dims=("member", *dims)[: equivalents.ndim])


def _inflate_errors(placement: Placement, steps: int) -> Placement:
    matrix = None if placement.matrix is None else steps * placement.matrix
    return replace(placement, errors=math.sqrt(steps) * placement.errors, matrix=matrix)
