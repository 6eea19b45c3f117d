"""The covariance of one variable's innovations: a (T o P) + S + R.

P is the members' covariance of H(x), T a taper, `a` the squared inflation, S the static covariance
and R that of the observation errors.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xr_wenkf.calibration.landscape import Landscape
from xr_wenkf.calibration.rows import PooledRows, list_neighbourhoods
from xr_wenkf.calibration.space import LEVEL, Places
from xr_wenkf.calibration.values import Calibration
from xr_wenkf.numerics.arrays import Array, Indices, PerObservation, Points

_NEIGHBOURHOOD_ROWS, _NEIGHBOURHOODS = 48, 6  # the sample that correlation lengths are fitted to
_TRIED_LEVELS = np.geomspace(0.5, 64, 8)
_SAMPLED_SHARE = 0.7  # the weight of the members' sample covariance in `as_given`


class CorrelationLengths(NamedTuple):
    """The distances over which the members' squared correlation falls by a factor of e."""

    horizontal: float  # in grid steps
    levels: float
    to_noise: float  # the number of these lengths over which it falls to its sampling noise

    @classmethod
    def of(cls, rows: PooledRows) -> "CorrelationLengths":
        """Fit an exponential to the squared correlations among a sample of the rows."""
        distance, rise, squared = _pair_up(rows)
        if not (apart := distance[distance > 0]).size:
            return cls(1.0, 2.0, 1.0)
        near, far = np.quantile(apart, [0.01, 0.9])
        if rows.members < 3:
            return cls(math.sqrt(near * far), 2.0, 1.0)
        lengths = np.geomspace(near / 2, 4 * far, 20, dtype="f4")
        across = np.exp(-distance / lengths[:, None])
        levels = _TRIED_LEVELS if rise.any() else _TRIED_LEVELS[:1]
        upward = np.exp(-rise / levels.astype("f4")[:, None])
        # Fit the height of each curve by least squares. The added ones are a pseudo-pair with a
        # correlation of 1 at distance 0, which keeps the height near 1.
        products = across * squared @ upward.T + 1
        norms = across**2 @ upward.T**2 + 1
        heights = (products / norms).clip(0, 1)
        best = np.unravel_index(np.argmax(heights * (2 * products - heights * norms)), norms.shape)
        to_noise = math.log(max(heights[best] * (rows.members - 1), 2))
        return cls(float(lengths[best[0]]), float(_TRIED_LEVELS[best[1]]), to_noise)

    def taper(self, distance: Array, rise: Array | float) -> Array:
        """A Gaussian that is one half where a sample correlation holds as much noise as signal."""
        squares = (distance / self.horizontal) ** 2 + (rise / self.levels) ** 2
        return np.exp(-math.log(2) / self.to_noise**2 * squares)


def _pair_up(rows: PooledRows) -> tuple[Array, Array, Array]:
    """The distance, difference in level and unbiased squared correlation of many pairs of rows."""
    pairs = [np.zeros((3, 0))]
    noise = 1 / max(rows.members - 1, 2)
    varying = rows if rows.members < 3 or rows.spread.all() else rows[np.flatnonzero(rows.spread)]
    for index in list_neighbourhoods(varying.places.points, _NEIGHBOURHOOD_ROWS, _NEIGHBOURHOODS):
        places = varying.places[index]
        upper = np.triu_indices(len(index), 1)
        scaled = varying.anomalies(index) / np.maximum(varying.spread[index, None], 1e-300)
        squared = ((scaled @ scaled.T) ** 2 - noise) / (1 - noise)
        matrices = np.broadcast_arrays(places.distances(), rise_of(places), squared)
        pairs.append(np.array([matrix[upper] for matrix in matrices]))
    distance, rise, squared = np.hstack(pairs).astype("f4")
    return distance, rise, squared


def rise_of(places: Places) -> Array | float:
    """How many levels apart (..., place, place) some places are."""
    return places.differences(LEVEL) if LEVEL in places.covariates else 0.0


@dataclass(frozen=True)
class CovarianceModel:
    """The covariance of the innovations of one variable, with all its parameters."""

    rows: PooledRows
    lengths: CorrelationLengths
    p_factor: float  # a: the factor on the members' covariance P
    std: PerObservation  # of the static part at each row
    length: float  # of the static part, in grid steps
    scales: dict[str, float]  # and along each covariate
    noise: PerObservation  # R
    qc_variance: PerObservation | float = 0.0  # added to R by quality control
    static_variance: float = 0.0  # where the profile is 1; zero unless a static part was fitted

    @classmethod
    def as_given(
        cls, rows: PooledRows, inflation: float, lengths: CorrelationLengths | None = None
    ) -> "CovarianceModel":
        """The covariance that the given errors and spread imply, before anything is fitted.

        A small ensemble has too low a rank, and by chance too little spread in places. So a smooth
        covariance replaces a part of the sample covariance.
        """
        lengths = lengths or CorrelationLengths.of(rows)
        std = np.sqrt(_cautious_variance(rows) - _SAMPLED_SHARE * rows.spread**2) * inflation
        scales = dict.fromkeys(rows.profile.tables, 1.0)
        if LEVEL in scales:
            scales[LEVEL] = 2 * lengths.levels
        return cls(
            rows=rows,
            lengths=lengths,
            p_factor=_SAMPLED_SHARE * inflation**2,
            std=std,
            length=2 * lengths.horizontal,
            scales=scales,
            noise=rows.variance,
        )

    def calibrate(
        self,
        calibration: Calibration,
        factors: list[float],
        inflation: float | None,
        landscape: Landscape,
    ) -> "CovarianceModel":
        """Apply a calibration to a model from `as_given`. `factors` multiply each set's errors."""
        rows, lengths = self.rows, self.lengths
        noise = rows.variance * np.square(factors)[rows.sets]
        if rows.source is None or not (static := calibration.static.get(rows.name)):
            model = CovarianceModel.as_given(rows, inflation, lengths) if inflation else self
            return replace(model, noise=noise)
        rows = replace(rows, places=landscape.situate(rows.places))
        covariates = rows.places.covariates
        return CovarianceModel(
            rows=rows,
            lengths=lengths,
            p_factor=(inflation or self.inflation) ** 2,
            std=static.std * rows.amplitude,
            length=landscape.space.in_steps(static.length),
            scales={name: scale for name, scale in static.scales.items() if name in covariates},
            noise=noise,
            static_variance=static.std**2,
        )

    def with_errors(self, variance: PerObservation) -> "CovarianceModel":
        """The same model, as if the rows had come with another error `variance`."""
        return replace(self, rows=replace(self.rows, variance=variance), noise=variance)

    def select(self, index: Indices | slice) -> "CovarianceModel":
        """The same model of some of the rows."""
        return replace(self, rows=self.rows[index], std=self.std[index], noise=self.noise[index])

    @property
    def inflation(self) -> float:
        """The factor on the members' spread."""
        return math.sqrt(self.p_factor / (1 if self.is_static else _SAMPLED_SHARE))

    @property
    def is_static(self) -> bool:
        """Whether `std` is that of a fitted static part, and not the stand-in of `as_given`."""
        return self.static_variance > 0

    def coordinates(self) -> Points:
        """The rows as points in units of the members' correlation lengths."""
        return self.rows.coordinates(self.lengths.horizontal, self.lengths.levels)

    def variance(self) -> PerObservation:
        """The variance of each innovation, before quality control."""
        return self.p_factor * self.rows.spread**2 + self.std**2 + self.noise

    def covariance(self, index: Indices) -> Array:
        """a (T o P) + S: the covariance (..., row, row) of the forecast's errors at some rows."""
        places = self.rows.places[index]
        distance = places.distances()
        return self.combine(index, distance, self.correlation(places, distance))

    def combine(self, index: Indices, distance: Array, correlation: Array) -> Array:
        """The `covariance` of rows whose `distance` and static `correlation` are known."""
        places, std = self.rows.places[index], self.std[index]
        total = correlation * std[..., :, None] * std[..., None, :]
        if self.rows.members > 1:
            total += self.p_factor * tapered(self.rows, index, self.lengths, places, distance)
        return total

    def correlation(self, places: Places, distance: Array) -> Array:
        """The correlation of the static part among places, whose `distance` is known."""
        exponent = distance * (-1 / self.length)
        for name, scale in self.scales.items():
            exponent -= places.differences(name) / scale
        return np.exp(exponent)


def tapered(
    rows: PooledRows, index: Indices, lengths: CorrelationLengths, places: Places, distance: Array
) -> Array:
    """T o P among some rows, whose `places` and `distance` are known."""
    anomalies = rows.anomalies(index)
    return anomalies @ anomalies.mT * lengths.taper(distance, rise_of(places))


def _cautious_variance(rows: PooledRows) -> PerObservation:
    """The members' variance, raised half of the way to its typical value where it is lower."""
    variance = rows.spread**2
    return np.maximum(variance, (variance + rows.typical_variance * rows.amplitude**2) / 2)
