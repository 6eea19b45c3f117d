"""Learn the size of each set's errors over many cycles, even from a few rows in each.

Each cycle compares the innovations with the members and the errors, scale by scale, as calibration
does. The factor on the spread is left free, so that a wrong spread is not blamed on the errors.

A model error that no member shows can look like noise within one cycle. Raising the errors for it
would weaken the analysis, and let the model error grow. But unlike noise it lasts, so the
covariance of the innovations from one cycle to the next is taken off the measured variance.
"""

import math
from collections.abc import Iterator

import numpy as np

from xr_wenkf.calibration.fitting.bands import PRIOR_WIDTH, Bands, fit_bands
from xr_wenkf.calibration.fitting.choice import LEAST_FACTOR
from xr_wenkf.calibration.fitting.sizes import FAR, MATERIAL, SURE
from xr_wenkf.calibration.learning.carried import CarriedEstimates, Estimate, Name
from xr_wenkf.calibration.model import CovarianceModel
from xr_wenkf.calibration.neighbours import standard_departures
from xr_wenkf.calibration.rows import PooledRows, hash_places
from xr_wenkf.numerics.arrays import Indices
from xr_wenkf.observations.innovations import Innovations
from xr_wenkf.observations.status import Status

_FEWEST_ROWS = 3  # of a set
_MOST_ROWS, _MOST_SETS = 4000, 16  # of a variable
_FROM_CYCLE_TO_CYCLE = 0.25  # the scatter of log(variance) that no number of rows removes
# A spread that is wrong stays wrong for many cycles, so its prior is far wider than calibration's.
_SPREAD_PRIOR_WIDTH = 6.0
_COMPARED = 200  # rows of a set, from one cycle to the next; a fixed network gives the same ones
_SHARE_THAT_LASTS = 0.7  # the share of a forecast's error that is taken to last into the next cycle
_VISIBLE = 0.7  # times the spread: the least to which learning lowers a stated error
_LEAST_NOISE = 0.3  # of the measured variance, however much of it lasts
_LARGEST_CHANGE, _LEAST_KEPT = 5.0, 0.4  # of the factor, in one cycle
_JUMP_LIMIT = 4.0  # standard deviations, beyond which the errors are taken to have changed


def recall_errors(
    sets: list[Innovations], names: list[Name], learnt: CarriedEstimates
) -> dict[int, float]:
    """The factor on the errors of each set, by its number, where earlier cycles call for one."""
    factors = {}
    for number, (rows, name) in enumerate(zip(sets, names, strict=True)):
        if (estimate := learnt.errors.get(name)) is None:
            continue
        lasting = learnt.persistence[name].value if name in learnt.persistence else 0.0
        log_factor = estimate.value + math.log(
            np.clip(1 - lasting / _SHARE_THAT_LASTS, _LEAST_NOISE, 1)
        )
        if not rows.origin.has_errors:
            factors[number] = math.exp(log_factor / 2)
            continue
        log_factor = max(
            log_factor, min(estimate.value, 0)
        )  # persistence alone lowers no stated error
        if abs(log_factor) > max(SURE * math.sqrt(estimate.variance), MATERIAL):
            factors[number] = max(math.exp(log_factor / 2), _find_least_factor(rows))
    return factors


def _find_least_factor(rows: Innovations) -> float:
    """Errors far below the spread hardly show, so a stated error is not lowered that far."""
    signal = (rows.spread() / rows.scale)[rows.status == Status.used]
    return float(np.clip(_VISIBLE * np.median(signal), LEAST_FACTOR, 1)) if len(signal) else 1.0


def learn_errors(
    models: list[CovarianceModel],
    sets: list[Innovations],
    factors: list[float],
    names: list[Name],
    learnt: CarriedEstimates,
) -> CarriedEstimates:
    """Update the estimates of the sets' errors. `factors` are those that this analysis applies."""
    updated = CarriedEstimates()
    for model, number, index in _list_sound_rows(models, sets):
        name = names[number]
        log_applied = 2 * math.log(factors[number])
        first = Estimate(0.0 if sets[number].origin.has_errors else log_applied, PRIOR_WIDTH**2)
        factor, variance = _measure(Bands.of(model, index), model.inflation, log_applied)
        updated.errors[name] = _update(learnt.errors.get(name, first), factor, variance)

        before = learnt.innovations.get(name, {})
        now = updated.innovations[name] = _sample_innovations(model.rows[index[:_COMPARED]])
        if pairs := [(now[place], before[place]) for place in now if place in before]:
            error_variance = math.exp(updated.errors[name].value)
            products = np.prod(pairs, axis=1) / error_variance
            squares = np.square(pairs) / error_variance
            uncertainty = max(squares.mean(), 1) ** 2 / len(pairs) + _FROM_CYCLE_TO_CYCLE**2
            lasting = learnt.persistence.get(name, Estimate(0.0, 1.0))
            updated.persistence[name] = lasting.combine(float(products.mean()), float(uncertainty))
    return updated


def _list_sound_rows(
    models: list[CovarianceModel], sets: list[Innovations]
) -> Iterator[tuple[CovarianceModel, int, Indices]]:
    """For each set that can be measured: its variable's model, its number, and its rows there."""
    for model in (whole.select(slice(_MOST_ROWS)) for whole in models):
        if len(model.rows) < _FEWEST_ROWS or not model.rows.spread.any():
            continue
        is_sound = np.abs(standard_departures(model)) < FAR
        for number in np.unique(model.rows.sets)[:_MOST_SETS].tolist():
            index = np.flatnonzero((model.rows.sets == number) & is_sound)
            if len(index) >= _FEWEST_ROWS and _shows_its_errors(sets[number]):
                yield model, number, index


def _sample_innovations(rows: PooledRows) -> dict[int, float]:
    """Innovations over their stated errors, by place. Few digits keep a carry file small."""
    places = hash_places(rows.sites, rows.places) % np.uint64(10**8)
    scaled = (rows.innovation / np.sqrt(rows.variance)).tolist()
    return {
        place: float(f"{innovation:.3g}")
        for place, innovation in zip(places.tolist(), scaled, strict=True)
    }


def _shows_its_errors(rows: Innovations) -> bool:
    return not rows.is_censored and bool(np.ptp(rows.values[rows.status == Status.used]))


def _measure(bands: Bands, inflation: float, start: float) -> tuple[float, float]:
    """This cycle's factor on R, and its relative variance: one scoring step from exp(`start`).

    Unlike the maximum of the likelihood, that has no bias with few rows. It may be negative.
    """
    centre = np.array([2 * math.log(inflation), start])
    fitted, deviations = fit_bands([bands], centre, np.array([True, False]))
    # Chance raises a fitted spread more than it lowers one, which would bias the errors downward.
    at = fitted if abs(fitted[0] - centre[0]) > _JUMP_LIMIT * deviations[0] else centre
    p_factor, r_factor = np.exp(at)
    gradient, information = bands.score(p_factor, r_factor, bands.sizes())
    gradient[0] += (at[0] - centre[0]) / _SPREAD_PRIOR_WIDTH**2
    covariance = np.linalg.inv(information + np.diag([_SPREAD_PRIOR_WIDTH**-2, 1e-6]))
    step = -covariance[1] @ gradient
    variance = float(covariance[1, 1])
    return r_factor * (1 + step), variance + _FROM_CYCLE_TO_CYCLE**2


def _update(prior: Estimate, factor: float, variance: float) -> Estimate:
    """Update the estimate. It averages the factors, as a mean of logarithms would be too low."""
    ratio = Estimate(1.0, prior.variance)
    change = float(np.clip(factor / math.exp(prior.value), -_LARGEST_CHANGE, _LARGEST_CHANGE))
    if (jump := math.log(max(change, 1 / _LARGEST_CHANGE)) ** 2) > _JUMP_LIMIT**2 * variance:
        ratio = Estimate(1.0, max(prior.variance, jump))
    ratio = ratio.combine(change, variance)
    return Estimate(prior.value + math.log(max(ratio.value, _LEAST_KEPT)), ratio.variance)
