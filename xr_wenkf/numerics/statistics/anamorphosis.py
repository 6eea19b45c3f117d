"""Maps from a skewed or bounded quantity to one that is nearer to Gaussian. Zero maps to zero."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from xr_wenkf.numerics.arrays import Array

KINDS = ("log", "logit", "rank")
_QUANTILES = 201
_ATOM = 0.005  # an extreme value is a bound if more than this share of the sample equals it
_DEVIATIONS = np.linspace(-4.5, 4.5, 31)  # quadrature points, in standard deviations
_WEAK = 0.05  # the prior's variance over the error's, below which a likelihood is nearly linear


class Transform(Protocol):
    """An increasing map of values within `limits`. Its inverse takes any number into them."""

    @property
    def limits(self) -> tuple[float, float]:
        """The least and the greatest physical value."""

    def forward(self, values: Array) -> Array:
        """Map physical values to scores, which are nearer to Gaussian."""

    def inverse(self, scores: Array) -> Array:
        """Map scores back to physical values."""


@dataclass(frozen=True)
class Log:
    """log(1 + x / offset): a logarithm, with an offset that keeps the score of zero finite."""

    offset: float
    limits = 0.0, np.inf

    def forward(self, values: Array) -> Array:
        return np.log1p(values / self.offset)

    def inverse(self, scores: Array) -> Array:
        return self.offset * np.expm1(scores.clip(0, 80))


@dataclass(frozen=True)
class Logit:
    """The logit of a fraction, with an offset that keeps the scores of 0 and 1 finite."""

    offset: float
    limits = 0.0, 1.0

    def forward(self, values: Array) -> Array:
        return np.log1p(values / self.offset) - np.log1p(-values / (1 + self.offset))

    def inverse(self, scores: Array) -> Array:
        grown = np.expm1(scores.clip(0, 80))
        return np.minimum(grown / (1 / self.offset + (1 + grown) / (1 + self.offset)), 1)


@dataclass(frozen=True)
class Rank:
    """The normal score of a value among all those of its field: Gaussian anamorphosis.

    Values on a bound, such as zero rain, are tied. All get the score of their middle rank, and the
    score of any of their ranks maps back to the bound.
    """

    values: Array
    scores: Array
    resting: tuple[float, float]  # the scores of values on each limit
    limits: tuple[float, float]

    def forward(self, values: Array) -> Array:
        scores = _extrapolate(values, self.values, self.scores)
        for limit, resting in zip(self.limits, self.resting, strict=True):
            scores = np.where(values == limit, resting, scores)
        return scores

    def inverse(self, scores: Array) -> Array:
        return _extrapolate(scores, self.scores, self.values).clip(*self.limits)


def _extrapolate(at: Array, x: Array, y: Array) -> Array:
    """Linear interpolation, which goes on beyond each end with the slope of the last tenth."""
    inner = max(len(x) // 10, 1)
    first, last = ((y[a] - y[b]) / (x[a] - x[b]) for a, b in ((inner, 0), (-1, -1 - inner)))
    return np.interp(at, x, y) + first * np.minimum(at - x[0], 0) + last * np.maximum(at - x[-1], 0)


def fit_transform(kind: str, sample: Array) -> Transform:
    """Fit a log, logit or rank transform to a sample of a field's finite values."""
    sample = np.sort(sample.astype(float))
    if kind == "rank":
        return _fit_ranks(sample)
    to_bound = sample if kind == "log" else np.minimum(sample, 1 - sample)
    inside = to_bound[to_bound > 0]
    if not len(inside):
        offset = 0.01
    elif (to_bound == 0).any():
        offset = max(np.quantile(inside, 0.05), 0.02 * np.median(inside))
    else:
        offset = max(0.01 * inside.min(), 1e-12 * np.median(inside))
    return Log(offset) if kind == "log" else Logit(offset)


def _fit_ranks(sample: Array) -> Rank:
    from scipy.special import ndtr, ndtri

    if not len(sample) or sample[0] == sample[-1]:
        return Rank(np.array([0.0, 1]), np.array([0.0, 1]), (0, 0), (-np.inf, np.inf))
    count = len(sample)
    ends = sample[[0, -1]]
    shares = np.array([np.mean(sample == end) for end in ends])
    bounded = (shares > _ATOM) & (shares * count > 1)
    edge = -ndtri(0.5 / count)
    picks = (ndtr(np.linspace(-edge, edge, _QUANTILES)) * count).astype(int).clip(0, count - 1)
    values = np.unique(sample[picks])
    below, upto = (np.searchsorted(sample, values, side) / count for side in ("left", "right"))
    scores = ndtri((below + upto) / 2)
    resting = scores[[0, -1]]
    if len(values) > 2:
        scores[[0, -1]] = np.where(bounded, ndtri([upto[0], below[-1]]), resting)
    limits = np.where(bounded, ends, [0 if ends[0] >= 0 else -np.inf, np.inf])
    at_limits = _extrapolate(np.nan_to_num(limits, posinf=0, neginf=0), values, scores)
    resting = np.where(bounded, resting, at_limits)
    at_zero = _extrapolate(np.zeros(1), values, scores)[0] * (ends[0] < 0 < ends[1])
    origin = resting[0] if limits[0] == 0 else at_zero
    return Rank(
        values=values, scores=scores - origin, resting=tuple(resting - origin), limits=tuple(limits)
    )


def as_gaussian(
    transform: Transform, values: Array, errors: Array, mean: Array, spread: Array
) -> tuple[Array, Array]:
    """Convert observations of physical values to observations of scores, with new errors.

    Each moves its prior N(mean, spread^2) to the mean and variance that the true likelihood would.
    For a small error that is the transformed value, with the error times the slope. It also holds
    at a bound, where a report of no rain says only that the score is below some value.
    """
    nearby = values[:, None] + errors[:, None] * _DEVIATIONS
    likely = transform.forward(nearby.clip(*transform.limits))
    scores = np.sort(np.hstack([likely, mean[:, None] + spread[:, None] * _DEVIATIONS]), axis=1)
    residuals = (transform.inverse(scores) - values[:, None]) / errors[:, None]
    standard = (scores - mean[:, None]) / spread[:, None]
    logs = -(residuals**2 + standard**2) / 2
    weights = np.exp(logs - logs.max(1, keepdims=True)) * (np.gradient(standard, axis=1) + 1e-300)
    weights /= weights.sum(1, keepdims=True)
    shift = np.sum(weights * standard, axis=1)
    variance = np.sum(weights * (standard - shift[:, None]) ** 2, axis=1)
    # Far from the prior the quadrature misses the posterior, so the likelihood's width bounds it.
    width = (likely[:, 18] - likely[:, 12]) / (_DEVIATIONS[18] - _DEVIATIONS[12]) / spread
    variance = np.maximum(variance, np.minimum(width**2, 1) / 4 + 1e-14)
    precision = np.maximum(1 / variance - 1, 0.02)
    target = shift * (1 + 1 / precision)
    # A weak observation changes the variance by less than the quadrature's error.
    is_weak, *linear = _linearize(transform, values, errors, mean, spread)
    target, precision = np.where(is_weak & (np.abs(shift) < 0.5), linear, [target, precision])
    return mean + spread * target, spread / np.sqrt(precision)


def _linearize(
    transform: Transform, values: Array, errors: Array, mean: Array, spread: Array
) -> tuple[Array, Array, Array]:
    """Regress the physical value on the standardized score, under the prior.

    Returns whether each observation is weak, and its value and precision as such a score.
    """
    weights = np.exp(-(_DEVIATIONS**2) / 2)
    weights /= weights.sum()
    physical = transform.inverse(mean[:, None] + spread[:, None] * _DEVIATIONS)
    residuals = (physical - values[:, None]) / errors[:, None]
    expected = residuals @ weights
    variance = (residuals - expected[:, None]) ** 2 @ weights
    slope = np.maximum(residuals @ (weights * _DEVIATIONS), 1e-6)
    precision = slope**2 / (1 + np.maximum(variance - slope**2, 0))
    return (variance > 0) & (variance < _WEAK), -expected / slope, precision
