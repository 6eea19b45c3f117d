"""Compare the size of the innovations with the spread and the errors, scale by scale.

The innovations are split into Haar wavelets along an order in which neighbours follow each other.
Their energy in each band is compared with that of leave-one-member-out experiments. So the
comparison allows for whatever correlations, tails and sampling error the ensemble has.
"""

from typing import NamedTuple

import numpy as np

from xr_wenkf.calibration.model import CovarianceModel
from xr_wenkf.calibration.rows import list_neighbourhoods, order_by_place
from xr_wenkf.calibration.space import Places
from xr_wenkf.numerics.arrays import Array, Indices, Points

PRIOR_WIDTH = 1.5  # of every prior, in the logarithm of a variance or a length
_NEIGHBOURHOOD_ROWS, _NEIGHBOURHOODS = 256, 8  # the sample that is taken of many rows
_RUN, _RUNS = 24, 24  # the rows among which rough patterns are found, and how many such runs
_BANDS = np.array([0, 1, 3, 5, 7])  # the first Haar level of each
_FLOOR = 0.3  # of the typical variance, which keeps a row without spread from deciding alone
_NO_SPREAD = 1e-120  # the variance in the far tail of a Gaussian, whose weight would overflow
_MOST_STEPS = 30
_MATERIAL = 1.25  # the ratio of energies below which a difference does not matter


class Bands(NamedTuple):
    """The energy in each band of some rows, and what the members and the errors would give."""

    energy: Array  # of the innovations
    members: Array  # (band, member), without inflation
    noise: Array
    # With a factor a on `members` and s on `noise`, the variance of the energy is at least
    # a^2 scatter[0] + a s scatter[1] + s^2 scatter[2].
    scatter: Array

    @classmethod
    def of(cls, model: CovarianceModel, index: Indices) -> "Bands":
        """Measure the bands of some of a model's rows, or of a sample of them."""
        rows, count = model.rows, model.rows.members
        points = model.coordinates()
        if len(index) > _NEIGHBOURHOOD_ROWS * _NEIGHBOURHOODS:
            groups = list_neighbourhoods(points[index], _NEIGHBOURHOOD_ROWS, _NEIGHBOURHOODS)
            index = index[np.unique(np.concatenate(groups))]
        index = index[order_by_place(points[index])]
        # The truth differs from the mean of the members by more than they do themselves.
        members = rows.anomalies(index) * np.sqrt(count + 1)
        variance = rows.variance[index]
        values = np.column_stack([rows.innovation[index], members])
        typical = rows.typical_variance * rows.amplitude[index] ** 2
        floor = _FLOOR * (typical + np.median(typical) * variance / np.median(variance))
        weights = np.sqrt(_weigh_by_others(members**2, floor[:, None]))
        energy, noise, bands = _haar(values * weights, variance * weights[:, 0] ** 2)
        rough = _project_on_rough(values, variance, points[index], rows.amplitude[index])
        floor = _FLOOR * np.median(rough[:, 1:].mean(1)) if len(rough) else 1
        weights = _weigh_by_others(rough[:, 1:], floor)
        energy = np.vstack([energy, rough * weights])
        noise = np.append(noise, weights[:, 0])
        bands = np.append(bands, np.full(len(rough), -1))
        signal = energy[:, 1:].mean(1)
        by_band = bands == np.unique(bands)[:, None]
        scatter_terms = 2 * signal**2, 4 * noise * signal, 2 * noise**2
        return cls(
            energy=by_band @ energy[:, 0],
            members=by_band @ energy[:, 1:],
            noise=by_band @ noise,
            scatter=np.array([by_band @ term for term in scatter_terms]),
        )

    @property
    def signal(self) -> Array:
        """The mean energy of the members."""
        return self.members.mean(1)

    def sizes(self) -> Array:
        """Each member's energy over the mean, in all bands together."""
        weights = self.signal / np.maximum(self.members.var(1) + self.scatter[0], 1e-300)
        return (weights @ self.members + 1e-300) / (weights @ self.signal + 1e-300)

    def expect(
        self, p_factor: Array | float, r_factor: float, sizes: Array | float
    ) -> tuple[Array, Array]:
        """The energy and its relative variance, for factors on the members' variance and on R.

        The members are divided by `sizes`, before their scatter is measured.
        """
        between = np.maximum((self.members / sizes).var(1, ddof=1), self.scatter[0])
        between *= 1 + 1 / self.members.shape[1]
        expected = p_factor * self.signal + r_factor * self.noise
        with_noise = p_factor * r_factor * self.scatter[1] + r_factor**2 * self.scatter[2]
        return expected, (p_factor**2 * between + with_noise) / expected**2

    def score(self, p_factor: float, r_factor: float, sizes: Array) -> tuple[Array, Array]:
        """The gradient of minus the log-likelihood, and the Fisher information, in log(factor)."""
        expected, relative = self.expect(p_factor, r_factor, sizes)
        slopes = np.array([p_factor * self.signal, r_factor * self.noise]) / expected
        return slopes @ ((1 - self.energy / expected) / relative), slopes / relative @ slopes.T

    def misfit(self, p_factor: float, r_factor: float) -> float:
        """The largest deviation of a band's energy from its expectation, in standard deviations.

        The truth may be further from the mean than most members, or nearer, in all bands at once.
        So the bands are also compared at other overall sizes, which shows wrong errors sooner.
        """
        sizes = self.sizes()
        logs = np.linspace(-6, 6, 241)
        by_size = np.abs(logs) / max(np.log(sizes).std(ddof=1), 0.05)
        by_shape = self._largest_deviation(p_factor * np.exp(logs)[:, None], r_factor, sizes)
        as_given = self._largest_deviation(p_factor, r_factor, 1)
        worst = max(np.maximum(by_size, by_shape).min(), as_given)
        return float(worst) / (1 + 2 / len(sizes))  # the scatter of a few members is unsure

    def _largest_deviation(
        self, p_factor: Array | float, r_factor: float, sizes: Array | float
    ) -> Array:
        """The largest deviation of a band's energy, among those that differ enough to matter."""
        expected, relative = self.expect(p_factor, r_factor, sizes)
        ratio = self.energy / expected
        # The cube root of a sum of squares is nearly Gaussian (Wilson and Hilferty).
        deviations = np.abs(np.cbrt(ratio) - 1 + relative / 9) / np.sqrt(relative / 9)
        return np.max(deviations * ((ratio > _MATERIAL) | (ratio < 1 / _MATERIAL)), axis=-1)


def fit_bands(groups: list[Bands], centre: Array, is_free: Array) -> tuple[Array, Array]:
    """Fit the logarithms of the factor on the members' variance, and of that on each group's R.

    `centre` is that of their priors, where the values that are not `is_free` stay. Returns the
    values and their standard deviations.
    """
    values = centre.copy()
    free = np.flatnonzero(is_free)
    deviations = np.zeros(len(values))
    sizes = [bands.sizes() for bands in groups]
    for _ in range(_MOST_STEPS):
        if not len(free):
            break
        gradient = (values - centre) / PRIOR_WIDTH**2
        information = np.eye(len(values)) / PRIOR_WIDTH**2
        for number, bands in enumerate(groups, 1):
            at = [0, number]
            p_factor, r_factor = np.exp(values[at])
            group_gradient, group_information = bands.score(p_factor, r_factor, sizes[number - 1])
            gradient[at] += group_gradient
            information[np.ix_(at, at)] += group_information
        covariance = np.linalg.inv(information[np.ix_(free, free)])
        step = covariance @ gradient[free]
        deviations[free] = covariance.diagonal() ** 0.5
        values[free] -= 0.8 * step / max(np.abs(step).max(), 1)
        if np.abs(step).max() < 1e-3:
            break
    deviations[0] = np.hypot(deviations[0], np.log(sizes).mean(0).std(ddof=1))
    return values, deviations


def _weigh_by_others(squares: Array, floor: Array | float) -> Array:
    """One over the members' mean `squares` (row, member), for the innovations and for each member.

    A member's weights come from the other members alone, so that it stands in fairly for the truth.
    """
    total, count = squares.sum(1, keepdims=True), squares.shape[1]
    means = np.hstack([total / count, (total - squares).clip(0) / (count - 1)]) + floor
    return 1 / np.where(means > _NO_SPREAD, means, 1)


def _project_on_rough(values: Array, variance: Array, points: Points, amplitude: Array) -> Array:
    """The squared coefficients of each column on the patterns that a smooth field holds least of.

    Those are eigenvectors of a Gaussian covariance within runs of rows. In them the observation
    errors, whose variance is scaled to 1, stand out better than in the finest Haar wavelets.
    """
    size = min(_RUN, len(values))
    starts = np.unique(np.linspace(0, len(values) // size - 1, _RUNS).astype(int)) * size
    runs = starts[:, None] + np.arange(size)
    errors = np.sqrt(variance[runs])
    smooth = np.exp(-(Places(points[runs]).distances() ** 2) / 4)
    signal = amplitude[runs] / errors
    smooth += 1e-3 * np.exp(-Places(points[runs]).distances())  # separates equal eigenvalues
    spectrum, patterns = np.linalg.eigh(smooth * signal[:, :, None] * signal[:, None])
    coefficients = patterns.mT @ (values[runs] / errors[..., None])
    # Rows that are far apart, or at one place, share an eigenvalue, and any basis of it would do.
    is_rough = spectrum < np.minimum(0.99 * spectrum[:, [size // 2]], 0.1 * spectrum[:, -1:])
    return coefficients[is_rough] ** 2


def _haar(values: Array, noise: Array) -> tuple[Array, Array, Array]:
    """The squared Haar coefficients of each column, the variance that `noise` adds, their bands."""
    details, variances = [], []
    levels: list[Array] = []
    while len(values) > 1:
        even = len(values) - len(values) % 2
        left, right = values[0:even:2], values[1:even:2]
        paired = (noise[0:even:2] + noise[1:even:2]) / 2
        details.append((left - right) ** 2 / 2)
        variances.append(paired)
        levels.append(np.full(len(paired), len(levels)))
        values = np.vstack([(left + right) / np.sqrt(2), values[even:]])
        noise = np.append(paired, noise[even:])
    bands = np.searchsorted(_BANDS, np.concatenate(levels), "right")
    return np.vstack([*details, values**2]), np.hstack([*variances, noise]), np.append(bands, 0)
