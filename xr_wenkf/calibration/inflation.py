"""Inflation of the forecast spread, and relaxation of the analysis toward the forecast."""

import math
from dataclasses import dataclass, replace

import numpy as np

from xr_wenkf.checks import check_number
from xr_wenkf.numerics.arrays import Array, PlaneStack

_LARGEST_ADAPTIVE_FACTOR = 10.0
_CARRIED_VARIANCE = 0.01  # the variance of a squared factor that comes from earlier cycles
_MEMORY = 0.95  # the share of the factor's excess over its floor that one cycle passes on
_FULL_COVERAGE = 0.1  # the nearest observation's taper, above which a fitted factor applies in full
_MOST_UNOBSERVED = 2.0  # the cap on the factor of an unobserved variable, whose spread may be sound
_DRIFT = 1e-5  # how much the variance of the squared factor grows from one cycle to the next


@dataclass(frozen=True)
class Inflation:
    """Multiplicative or adaptive inflation, and relaxation to prior spread or perturbations."""

    factor: float = 1.0
    variance: float | None = None  # the variance of factor^2, where it is estimated
    to_spread: float = 0.0
    to_perturbations: float = 0.0
    is_fitted: bool = False  # whether the factor comes from calibration
    fitted_to: frozenset[str] | None = None  # the variables that it holds for, if not for all

    @classmethod
    def parse(cls, setting: object) -> "Inflation":
        """Read the `inflation` argument: None, a number, "rtps:A", "rtpp:A" or "adaptive[:F]"."""
        if setting is None or isinstance(setting, Inflation):
            return setting or cls()
        if not isinstance(setting, str):
            return cls(check_number("inflation", setting))
        if setting == "adaptive":
            return cls(variance=1.0)
        kind, _, text = setting.partition(":")
        try:
            number = float(text)
        except ValueError:
            number = math.nan
        if kind == "adaptive" and 0 < number < math.inf:
            return cls(number, _CARRIED_VARIANCE)
        if kind in ("rtps", "rtpp") and 0 <= number <= 1.5:
            return cls(to_spread=number) if kind == "rtps" else cls(to_perturbations=number)
        raise ValueError(
            f"Unknown inflation {setting!r}. Use a factor such as 1.05, 'adaptive', or 'rtps:A' or "
            "'rtpp:A' with A from 0 to 1.5."
        )

    @property
    def is_off(self) -> bool:
        """Whether there is neither inflation nor relaxation."""
        return self.factor == 1 and not self.to_spread and not self.to_perturbations

    @property
    def needs_observations(self) -> bool:
        """Whether the factor was learnt from the observations, and so holds only near them."""
        return self.factor != 1 and (self.is_fitted or self.variance is not None)

    def for_variable(self, name: str) -> "Inflation":
        """The inflation of one variable. A large factor that was fitted to others is capped."""
        if self.fitted_to is None or name in self.fitted_to:
            return self
        return replace(self, factor=min(self.factor, _MOST_UNOBSERVED))

    def damp(self, least: float) -> "Inflation":
        """Carry an adaptive factor to the next cycle, relaxed toward the floor `least`.

        Its variance relaxes toward a fixed value. Otherwise a large factor from the spin-up would
        stay for good, as the innovations say little about it once the spread is far below the
        errors.
        """
        if self.variance is None:
            return self
        factor = math.sqrt(least**2 + _MEMORY * max(self.factor**2 - least**2, 0))
        variance = _MEMORY**2 * self.variance + (1 - _MEMORY**2) * _CARRIED_VARIANCE / 2
        return replace(self, factor=factor, variance=variance)

    def learn(self, count: float, misfit: float, trace: float, least: float = 1) -> "Inflation":
        """Update the adaptive factor from the innovations d, by a scalar Kalman filter.

        It rests on E[d'd] = factor^2 tr(H B H') + count. `misfit` is d'd, and `trace` is
        tr(H B H'), both in units of the observation error.
        """
        if self.variance is None or not trace > 0:
            return self
        prior = self.factor**2
        signal = trace / count
        noise = 2 / count * (prior + 1 / signal) ** 2
        gain = self.variance / (self.variance + noise)
        squared = prior + gain * ((misfit - count) / trace - prior)
        factor = math.sqrt(np.clip(squared, least**2, _LARGEST_ADAPTIVE_FACTOR**2))
        variance = (1 - gain) * self.variance + _DRIFT * factor**4
        return replace(self, factor=factor, variance=variance)

    def apply(
        self, anomalies: PlaneStack, increments: PlaneStack, coverage: Array | None = None
    ) -> PlaneStack:
        """Add the effect of inflation and relaxation to each member's Kalman increment.

        The increments belong to the inflated forecast, and are overwritten. With a `coverage`
        from 0 to 1, each cell keeps only that share of the inflation.
        """
        if self.factor != 1 and coverage is not None:
            if self.is_fitted:
                coverage = np.minimum(coverage / _FULL_COVERAGE, 1)
            factor = 1 + (self.factor - 1) * coverage
            mean = increments.mean(0)
            increments = mean + factor / self.factor * (increments - mean)
            increments = increments + (factor - 1) * anomalies
        elif self.factor != 1:
            increments += (self.factor - 1) * anomalies
        if self.to_perturbations:
            increments -= self.to_perturbations * (increments - increments.mean(0))
        if self.to_spread:
            posterior = anomalies + increments - increments.mean(0)
            prior_std, posterior_std = anomalies.std(0), posterior.std(0)
            divisor = np.where(posterior_std > 0, posterior_std, np.inf)
            increments += self.to_spread * (prior_std - posterior_std) / divisor * posterior
        return increments
