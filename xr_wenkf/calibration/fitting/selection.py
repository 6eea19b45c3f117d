"""Test whether the innovations call for a static part, by leave-members-out experiments."""

from collections.abc import Callable

import numpy as np

from xr_wenkf.calibration.fitting.likelihood import NEIGHBOURHOOD_ROWS, NEIGHBOURHOODS
from xr_wenkf.calibration.model import CovarianceModel, rise_of
from xr_wenkf.calibration.rows import list_neighbourhoods
from xr_wenkf.calibration.space import FORECAST, Places
from xr_wenkf.calibration.whitening import whiten
from xr_wenkf.numerics.arrays import Array, Indices, PerObservation
from xr_wenkf.numerics.statistics.noise import draw_normal

_TRIED, _ROUNDS = 12, 5  # the members that serve as the truth, and the folds they are left out in
# The more inflation the members need, the less their patterns are trusted. The limit on the gain,
# in standard deviations of the members' gains, is interpolated between those at two inflations.
_LIMITS = {1.0: 2.0, 4.0: 1.0}
_LIMITS_IF_DOMINANT = {1.0: 2.0, 1.7: -2.0}  # where the static part takes most of the variance


def favours_static(
    plain: CovarianceModel, static: CovarianceModel, qc_variance: PerObservation, tests: int
) -> bool:
    """Whether `static` improves on `plain` clearly more for the innovations than for the members.

    A member's innovations are simulated as `plain` says, and it is left out of both covariances.
    Rows with a `qc_variance` do not count. `tests` is the number of variables that are tested.
    """
    rows, count = static.rows, static.rows.members
    if count < 4:
        return True  # too few to test, and to do without a static part
    folds = np.array_split(np.arange(min(count, _TRIED)), min(count, _ROUNDS))
    real = 0.0
    simulated = np.zeros(min(count, _TRIED))
    for index in list_neighbourhoods(static.coordinates(), NEIGHBOURHOOD_ROWS, NEIGHBOURHOODS):
        index = index[qc_variance[index] == 0]
        if not len(index):
            continue
        members = rows.anomalies(index) * np.sqrt(count - 1)
        identities = np.arange(len(rows), dtype=np.uint64)[index]
        noise = draw_normal(0, identities, len(simulated)).T * np.sqrt(plain.noise[index, None])
        covariances = [_covariance_function(model, index) for model in (plain, static)]
        for tried in folds:
            others = np.delete(members, tried, axis=1)
            mean = others.mean(1)
            anomalies = (others - mean[:, None]) / np.sqrt(others.shape[1] - 1)
            sample = anomalies @ anomalies.T.copy()
            misses = (members[:, tried] - mean[:, None]) * plain.inflation + noise[:, tried]
            vectors = np.column_stack([rows.innovation[index] - mean * plain.inflation, misses])
            shift = mean * plain.inflation
            before, after = (
                _misfit(covariance(sample, shift), vectors) for covariance in covariances
            )
            real += (before - after)[0] / len(folds)
            simulated[tried] += (before - after)[1:]
    is_dominant = static.static_variance > static.p_factor * rows.typical_variance
    limits = _LIMITS_IF_DOMINANT if is_dominant else _LIMITS
    limit = np.interp(np.log(plain.inflation), np.log(list(limits)), list(limits.values()))
    limit += np.log(tests) / 2
    fitted = 3 + len(static.scales)  # each parameter gains a half by being fitted to these rows
    return bool(real - fitted / 2 > simulated.mean() + limit * simulated.std(ddof=1))


def _covariance_function(model: CovarianceModel, index: Indices) -> Callable[[Array, Array], Array]:
    """The innovation covariance, given the other members' sample covariance and shift of mean."""
    places, std = model.rows.places[index], model.std[index]
    distance = places.distances()
    sizes = np.outer(std, std)
    taper = model.p_factor * model.lengths.taper(distance, rise_of(places))
    fixed = None if FORECAST in model.scales else model.correlation(places, distance) * sizes

    def covariance(sample: Array, shift: Array) -> Array:
        total = taper * sample
        if fixed is None:
            covariates = places.covariates | {FORECAST: places.covariates[FORECAST] + shift}
            total += model.correlation(Places(places.points, covariates), distance) * sizes
        else:
            total += fixed
        np.einsum("ii->i", total)[:] += model.noise[index]
        return total

    return covariance


def _misfit(covariance: Array, vectors: Array) -> Array:
    """Minus the log-likelihood of each column of `vectors`."""
    whitened, log_determinant = whiten(covariance, vectors)
    return (np.sum(whitened**2, axis=0) + log_determinant) / 2
