"""Keep ES-MDA from diverging: measure the misfit of each step, and damp the steps once it grows."""

import math
from dataclasses import dataclass, replace

import numpy as np

from xr_wenkf.analysis.departures import tabulate
from xr_wenkf.execution.tasks import Runner
from xr_wenkf.numerics.arrays import Mask, PerObservation
from xr_wenkf.observations.placement import Placement
from xr_wenkf.observations.status import Status

_GROWTH = 1.1  # of the misfit; an update that is linear and exact never raises it
_WITHIN_THE_ERRORS = 1.5  # a misfit that is no cause for damping, even if it grew
_UNEXPLAINED = 3.0  # the misfit, over what spread and errors explain, of a fit that has failed


@dataclass(frozen=True)
class Comparison:
    """How the members' mean H(x) fits the observations. Rows that cannot be used hold NaN."""

    placements: list[Placement]
    innovations: PerObservation
    errors: PerObservation
    spread: PerObservation

    @classmethod
    def of(cls, placements: list[Placement]) -> "Comparison":
        """Compare the observations with their precomputed H(x), which is computed only once."""
        placements = [
            replace(placement, predicted=np.asarray(placement.predicted))
            for placement in placements
        ]
        table = tabulate(placements, members=False)
        table = Runner(not isinstance(table, dict)).compute(table)
        innovations = table["value"] - table["predicted"]
        innovations[table["status"] != Status.used] = np.nan
        return cls(placements, innovations, table["error_std"], table["spread"])

    def misfit(self) -> float:
        """The root mean square of the innovations, in units of the observation errors."""
        return _rms(self.innovations / self.errors)

    def is_worse_than(self, earlier: "Comparison", factor: float) -> bool:
        """Whether the model has failed at rows where it ran before, or the misfit has grown.

        The misfit must have clearly grown both for the mean and for the members: a few wild members
        can cancel in the mean, and inflation raises the misfit of the members alone. But if it is
        unexplained with error variances times `factor`, any growth counts, as a model may saturate.
        """
        if (np.isnan(self.spread) & ~np.isnan(earlier.innovations)).any():
            return True
        shared = ~np.isnan(self.innovations + earlier.innovations)
        now, before = np.array(self._measure(shared)), np.array(earlier._measure(shared))
        if now[0] > 1.001 * before[0] and self.is_unexplained(factor):
            return True
        return bool(np.all(now > np.maximum(_GROWTH * before, _WITHIN_THE_ERRORS)))

    def _measure(self, rows: Mask) -> tuple[float, float]:
        mean = self.innovations[rows] / self.errors[rows]
        return _rms(mean), _rms(np.hypot(mean, self.spread[rows] / self.errors[rows]))

    def is_unexplained(self, factor: float) -> bool:
        """Whether the innovations far exceed the spread and the error variances times `factor`."""
        expected = np.sqrt(self.spread**2 + factor * self.errors**2)
        return _rms(self.innovations / expected) > _UNEXPLAINED

    def weaken(self, factor: float, damping: float) -> list[Placement]:
        """The observations with the error variances factor R + damping d^2, for innovations d.

        So no observation moves the members by over 1 / (2 sqrt(damping)) of their spread, and one
        that is still far off removes little of that spread.
        """
        edges = np.cumsum([len(placement.status) for placement in self.placements])[:-1]
        extras = np.split(damping * np.nan_to_num(self.innovations) ** 2, edges)
        weakened = []
        for placement, extra in zip(self.placements, extras, strict=True):
            stated, matrix = placement.errors, placement.matrix
            if matrix is not None:
                matrix = factor * matrix + np.diag(extra)
            errors = np.copysign(np.hypot(math.sqrt(factor) * stated, extra**0.5), stated)
            errors = np.where(stated != 0, errors, 0)
            weakened.append(replace(placement, errors=errors, matrix=matrix))
        return weakened


def _rms(values: PerObservation) -> float:
    present = values[~np.isnan(values)]
    return float(np.sqrt(np.mean(present**2))) if present.size else 0.0
