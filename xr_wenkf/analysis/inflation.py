"""Inflation of the forecast spread, and relaxation of the analysis toward the forecast."""

import math
from dataclasses import dataclass, replace

import numpy as np

from xr_wenkf.checks import check_number
from xr_wenkf.kernels.arrays import Array, PlaneStack

_LARGEST_ADAPTIVE_FACTOR = 10.0
_CARRIED_VARIANCE = 0.01  # the variance of a squared factor that comes from earlier cycles
_MEMORY = 0.95  # of the factor above the least, from one cycle to the next
_DRIFT = 1e-5  # how much that variance grows from one cycle to the next


@dataclass(frozen=True)
class Inflation:
    """A factor on the forecast spread, and the shares of the forecast to relax to."""

    factor: float = 1.0
    variance: float | None = None  # the variance of factor^2, where it is estimated
    to_spread: float = 0.0
    to_perturbations: float = 0.0

    @classmethod
    def parse(cls, setting: object) -> "Inflation":
        """From None, a number, "rtps:A", "rtpp:A", "adaptive" or "adaptive:FACTOR"."""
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
        """Whether the members stay as the Kalman update leaves them."""
        return self.factor == 1 and not self.to_spread and not self.to_perturbations

    def damp(self, least: float) -> "Inflation":
        """The estimate a cycle later: a little nearer to `least`, and a little less certain.

        A factor that the spin-up called for would otherwise stay for good, once the spread has
        fallen so far below the errors that the innovations say little of it.
        """
        if self.variance is None:
            return self
        factor = math.sqrt(least**2 + _MEMORY * max(self.factor**2 - least**2, 0))
        variance = _MEMORY**2 * self.variance + (1 - _MEMORY**2) * _CARRIED_VARIANCE / 2
        return replace(self, factor=factor, variance=variance)

    def learn(self, count: float, misfit: float, trace: float, least: float = 1) -> "Inflation":
        """A scalar Kalman update of factor^2, from E[d'd] = factor^2 tr(H B H') + count.

        `misfit` is d'd and `trace` that of H B H', both in units of the observation error.
        """
        if self.variance is None or not trace > 0:
            return self
        known, signal = self.factor**2, trace / count
        noise = 2 / count * (known + 1 / signal) ** 2
        gain = self.variance / (self.variance + noise)
        squared = known + gain * ((misfit - count) / trace - known)
        factor = math.sqrt(np.clip(squared, least**2, _LARGEST_ADAPTIVE_FACTOR**2))
        variance = (1 - gain) * self.variance + _DRIFT * factor**4
        return replace(self, factor=factor, variance=variance)

    def apply(
        self, anomalies: PlaneStack, increments: PlaneStack, coverage: Array | None = None
    ) -> PlaneStack:
        """The change to each member, from its forecast anomaly and the Kalman increment.

        The increments belong to the inflated forecast, and are overwritten. With a `coverage`
        from 0 to 1, each cell keeps only that share of the inflation.
        """
        if self.factor != 1 and coverage is not None:
            factor, mean = 1 + (self.factor - 1) * coverage, increments.mean(0)
            increments = mean + factor / self.factor * (increments - mean)
            increments = increments + (factor - 1) * anomalies
        elif self.factor != 1:
            increments += (self.factor - 1) * anomalies
        if self.to_perturbations:
            increments -= self.to_perturbations * (increments - increments.mean(0))
        if self.to_spread:
            after = anomalies + increments - increments.mean(0)
            old, new = anomalies.std(0), after.std(0)
            increments += self.to_spread * (old - new) / np.where(new > 0, new, np.inf) * after
        return increments
