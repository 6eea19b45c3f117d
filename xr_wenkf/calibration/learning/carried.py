"""The estimates that one analysis hands to the next, each with its uncertainty."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from xr_wenkf.calibration.inflation import Inflation
from xr_wenkf.execution.pieces import Key
from xr_wenkf.observations.innovations import Innovations
from xr_wenkf.observations.status import Status

_MEMORY = 0.95  # the share of its information that a radius or a bias keeps for the next cycle
# The variance by which the logarithm of an error variance drifts in a cycle. So a set with few rows
# gets a longer memory than one with many.
_DRIFT = 2e-4
_MOST_IDLE_CYCLES = 100  # after which a set or a station that no longer reports is forgotten


class Estimate(NamedTuple):
    """A number that was fitted to earlier cycles."""

    value: float
    variance: float
    idle: int = 0  # the cycles since its last update
    centre: float = 0.0  # for the slope of a bias: the predictor's value at which the offset holds

    def combine(self, value: float, variance: float) -> "Estimate":
        """The mean of this estimate and an independent one, weighted by their precisions."""
        gain = self.variance / (self.variance + variance)
        return Estimate(self.value + gain * (value - self.value), gain * variance)


# The key of an estimate: a part from `name_part`, then a set from `name_sets` or the name of a
# radius, and for a bias the label of a term.
Name = tuple[str, ...]


@dataclass(frozen=True)
class CarriedEstimates:
    """All that analyses have fitted over the cycles so far."""

    inflations: dict[str, Inflation] = field(default_factory=dict)  # the adaptive one, by part
    radii: dict[Name, Estimate] = field(default_factory=dict)  # log(factor on the members' choice)
    errors: dict[Name, Estimate] = field(default_factory=dict)  # log(factor on a set's variance)
    biases: dict[Name, Estimate] = field(default_factory=dict)  # each coefficient of a set's bias
    # The covariance of a set's innovations from one cycle to the next, over its error variance;
    # and a sample of its latest innovations, by a hash of their places.
    persistence: dict[Name, Estimate] = field(default_factory=dict)
    innovations: dict[Name, dict[int, float]] = field(default_factory=dict)

    def __add__(self, newer: "CarriedEstimates") -> "CarriedEstimates":
        return CarriedEstimates(
            **{kind: older | getattr(newer, kind) for kind, older in vars(self).items()}
        )

    def age(self) -> "CarriedEstimates":
        """The estimates one cycle later: less sure, so that they can follow slow change."""

        def older(
            estimates: dict[Name, Estimate], kept: float, drift: float
        ) -> dict[Name, Estimate]:
            return {
                name: estimate._replace(
                    variance=estimate.variance / kept + drift, idle=estimate.idle + 1
                )
                for name, estimate in estimates.items()
                if estimate.idle < _MOST_IDLE_CYCLES
            }

        errors = older(self.errors, kept=1, drift=_DRIFT)
        return CarriedEstimates(
            inflations=self.inflations,
            radii=older(self.radii, kept=_MEMORY, drift=0),
            errors=errors,
            biases=older(self.biases, kept=_MEMORY, drift=0),
            persistence=older(self.persistence, kept=1, drift=_DRIFT),
            innovations={name: last for name, last in self.innovations.items() if name in errors},
        )


def name_part(key: Key) -> str:
    """Text for one entry of the independent dimensions, such as "time=3". Mostly it is empty."""
    return ",".join(f"{dim}={index}" for dim, index in key)


def name_sets(sets: list[Innovations], key: Key) -> list[Name]:
    """A name for each set, by which a later cycle knows the same instrument.

    Sets that look alike are told apart by their order. Their count is in the name, so that none
    inherits from another when one of them is absent.
    """
    labels = list(map(_describe, sets))
    return [
        (name_part(key), f"{label}, {labels[:number].count(label) + 1} of {labels.count(label)}")
        for number, label in enumerate(labels)
    ]


def _describe(rows: Innovations) -> str:
    words = [rows.name]
    if rows.origin.column != rows.name:
        words.append(f"from {rows.origin.column}")
    errors = rows.errors[rows.status == Status.used]
    if not rows.origin.has_errors:
        words.append("no stated error")
    elif len(errors) and rows.superobs is None and not rows.transform and not np.ptp(errors):
        words.append(f"error {errors[0]:.3g}")
    kinds = {
        "derived": rows.origin.is_derived,
        "superobs": rows.superobs is not None,
        "transformed": rows.transform is not None,
        "with bias": rows.predictors is not None,
    }
    return ", ".join([*words, *(kind for kind, holds in kinds.items() if holds)])
