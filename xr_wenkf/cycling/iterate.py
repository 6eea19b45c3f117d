"""The ensemble smoother with multiple data assimilation."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Generic, NamedTuple, Unpack

import numpy as np
import xarray as xr

from xr_wenkf.analysis.driver import analyse
from xr_wenkf.analysis.options import Arguments, Needs, check_options, check_seed
from xr_wenkf.analysis.planning.plan import Plan
from xr_wenkf.analysis.predict import predict
from xr_wenkf.analysis.screen import detect_mismatches
from xr_wenkf.calls import as_ensemble, place_observations, present
from xr_wenkf.checks import check_number
from xr_wenkf.containers import Container, with_history
from xr_wenkf.cycling.damping import Comparison
from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.numerics.arrays import Array
from xr_wenkf.observations.placement import Placement, require_errors
from xr_wenkf.observations.sets import Observations, ObservationSets, as_sets
from xr_wenkf.warning import warn

_DAMPINGS = 0.0, 0.25, 1.0, 4.0, 16.0, math.inf  # at first, and after each step that has failed
Equivalents = xr.DataArray | xr.Dataset | Array | Sequence[xr.DataArray | xr.Dataset | Array]


def iterate(
    ensemble: Container,
    forward: Callable[[Container], Equivalents],
    observations: ObservationSets,
    *,
    steps: int = 4,
    **options: Unpack[Arguments],
) -> Container:
    """Fit fields and parameters behind a nonlinear model, by ES-MDA (Emerick and Reynolds, 2013).

    The observations are assimilated `steps` times, each time with their error variance multiplied
    by `steps`, and the model is run again in between. For a linear model that is one analysis,
    up to the noise of a stochastic update.
    A step after which the misfit has grown is taken back, and all later steps are damped. A
    warning says if the misfit stays far above what the spread and the errors explain.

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
        How many times the model is run. Steps that are taken back or checked add up to six runs.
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
    steps = check_number("steps", steps, 1, whole=True)
    sets = as_sets(observations)
    if not callable(forward):
        raise TypeError(f"forward must be a function of the ensemble, not {forward!r}.")
    if any(s.operator or s.predicted is not None or s.perturbations is not None for s in sets):
        raise ValueError(
            "forward gives H(x), so the sets may have no operator, predicted or perturbations."
        )
    error_std = options.get("error_std")
    seed = check_seed(options.pop("seed", None))
    given = check_options(as_ensemble(ensemble, single=False).layout, **options)
    if given.align:
        raise ValueError(
            "iterate runs the model for H(x) of the members, and so cannot align them."
        )
    if given.recentre is not None:
        raise ValueError("iterate fits the mean, so recentre would undo each of its steps.")
    if given.insists_on_calibration:
        raise ValueError("iterate inflates the errors on purpose, and so cannot calibrate them.")
    seeds = np.random.default_rng(seed)
    call = f"iterate(steps={steps}, seed={seed})"

    def run_model(members: Container) -> _Iterate[Container]:
        compared = _with_equivalents(sets, forward(members))
        if members is ensemble:
            _refuse_mismatches(place_observations(members, compared, error_std)[1])
        # A step may overshoot by any amount, and is then taken back.
        compared = [replace(observed, allow_mismatch=True) for observed in compared]
        prior, placements = place_observations(members, compared, error_std)
        require_errors(placements)
        return _Iterate(members, prior, Comparison.of(placements))

    def take_step(start: _Iterate[Container], damping: float) -> Container:
        options["seed"] = check_seed(seeds)
        checked = check_options(start.prior.layout, **options)
        uncalibrated = replace(checked, calibrate=False, calibration=None)
        weakened = start.comparison.weaken(steps, damping)
        result = analyse(start.prior, weakened, uncalibrated, needs=Needs(computes_at_once=True))
        result = result.persist()
        words = f"{call}, damped, last: " if damping else f"{call}, last: "
        members = present(start.members, replace(result, call=words + result.call))
        line = members.attrs["history"].rsplit("\n", 1)[-1]  # only the last step is recorded
        return members.assign_attrs(history=with_history(ensemble.attrs, line)["history"])

    return _take_steps(ensemble, steps, run_model, take_step)


def _refuse_mismatches(placements: list[Placement]) -> None:
    plan = Plan.of(placements)
    if mismatches := plan.run.compute(detect_mismatches(plan, predict(plan))):
        raise ValueError(" ".join(mismatches.values()))


class _Iterate(NamedTuple, Generic[Container]):
    """An ensemble that the model has been run on, and how it fits the observations."""

    members: Container
    prior: Ensemble
    comparison: Comparison


def _take_steps(
    ensemble: Container,
    steps: int,
    run_model: Callable[[Container], _Iterate[Container]],
    take_step: Callable[[_Iterate[Container], float], Container],
) -> Container:
    """Run ES-MDA. A step after which the misfit grew is taken again, with more damping."""
    best = first = run_model(ensemble)
    dampings = iter(_DAMPINGS)
    damping = next(dampings)
    taken = 0
    while taken < steps:
        ensemble = take_step(best, damping)
        is_sound = steps == 1 or not (damping or best.comparison.is_unexplained(steps))
        if taken == steps - 1 and is_sound:  # no run is spent on checking its last step
            break
        trial = run_model(ensemble)
        if not trial.comparison.is_worse_than(best.comparison, steps):
            best = trial
            taken += 1
        elif math.isinf(damping := next(dampings)):
            ensemble = best.members
            break
    if math.isinf(damping) or (
        steps > 1 and best.comparison.is_unexplained(1 if damping else steps)
    ):
        before, after = first.comparison.misfit(), best.comparison.misfit()
        warn(
            f"iterate did not converge in {steps} steps: the misfit went from "
            f"{before:.3g} to {after:.3g} times the observation errors, "
            "which the spread does not explain. Try more steps or more members, a prior that "
            "covers the data, or observations in which the model is more linear, such as their "
            "logarithms."
        )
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
    return [
        replace(observed, predicted=_as_array(predicted, observed)) for observed, predicted in pairs
    ]


def _as_array(equivalents: Any, observations: Observations) -> Any:
    """Label H(x) from `forward` that is a plain array, whose first axis must be the members."""
    if not isinstance(equivalents, np.ndarray):
        return equivalents
    dims = tuple(getattr(observations.values, "dims", ["observation"]))
    return xr.DataArray(equivalents, dims=("member", *dims)[: equivalents.ndim])
