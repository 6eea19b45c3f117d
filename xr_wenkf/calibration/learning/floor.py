"""Remember how small each variable's innovations have been, which bounds its errors."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from xr_wenkf.calibration.learning.misfits import Misfit

_MOST_ON_THE_ERRORS = 2.5  # times the stated ones
_ROWS_FOR_A_FLOOR = 400


class InnovationFloor(NamedTuple):
    """The smallest that one variable's innovations have been, in units of the stated errors.

    Calibration may blame a diverged forecast on the observations. But their errors cannot exceed
    the innovations of earlier cycles, so fitted errors are believed only up to that size.
    """

    lowest: float | None = None
    rows: int = 0  # gathered so far, toward the next candidate for `lowest`
    squares: float = 0.0  # the sum of their squared innovations

    def learn(self, misfit: Misfit, figures: Mapping[str, float]) -> "InnovationFloor":
        """The floor after one more analysis."""
        squared = (misfit.ratio * _error_factor(figures)) ** 2 / max(1 - misfit.spread_share, 1e-9)
        if math.isnan(squared):
            return self
        rows = self.rows + misfit.rows
        squares = self.squares + misfit.rows * squared
        if rows < _ROWS_FOR_A_FLOOR:
            return InnovationFloor(self.lowest, rows, squares)
        return InnovationFloor(min(math.sqrt(squares / rows), self.lowest or math.inf))

    def measure_ratio(self, misfit: Misfit, figures: Mapping[str, float]) -> float:
        """The size of the innovations, over what the spread and believable errors explain."""
        if math.isnan(factor := _error_factor(figures)):  # every row was rejected
            return misfit.ratio
        if math.isnan(figures["stated_error_std"]):
            believed = self.lowest or math.sqrt(self.squares / max(self.rows, 1)) or factor
        else:
            believed = max(min(factor, self.lowest or math.inf, _MOST_ON_THE_ERRORS), 1)
        share = misfit.spread_share
        return misfit.ratio / math.sqrt(share + (1 - share) * (believed / factor) ** 2)


def _error_factor(figures: Mapping[str, float]) -> float:
    """The errors as used over the stated ones, or over 1 if none were stated."""
    stated = figures["stated_error_std"]
    return figures["error_std"] / (1 if math.isnan(stated) else stated)
