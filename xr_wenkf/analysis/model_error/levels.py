"""Set the size of each variable's additive model error from the innovations of recent cycles.

The noise grows while the innovations clearly exceed the members' spread, and else fades. So it
stays small with a perfect model, or with observations too noisy to show the forecast's error.
"""

import math
from collections.abc import Hashable, Iterable, Mapping
from typing import NamedTuple

from xr_wenkf.calibration.learning.misfits import Misfit

_MEMORY = 0.7  # the share of the sums that one cycle passes on
_SIGNIFICANCE = 2.0  # standard deviations by which the excess must differ from zero
_ERROR_UNCERTAINTY = 0.1  # relative, of the observation error variance, however many the rows are
_GAIN, _LARGEST_EXCESS = 0.25, 1.5  # the change in one cycle, for an excess as large as the spread
_FADING, _FADING_IF_NEEDLESS = 0.97, 0.85
# An analysis lowers the ensemble variance by the mean square of its increments. Noise of that size
# restores all of it. More made the analysis worse, so adaptive inflation supplies any rest.
_LARGEST = 1.0
_NEGLIGIBLE = 0.01
# Increments show little of the error in fields that are not observed, and are then out of balance.
# So inflation comes first, up to 1 + this times the share of such fields, and noise does the rest.
_INFLATION_FIRST = 0.5


class NoiseLevel(NamedTuple):
    """One observed variable's noise level, and the decaying sums of Misfits that control it."""

    variance: float = 0.0  # of the noise, over the mean square of past increments
    excess: float = 0.0
    excess_variance: float = 0.0
    spread: float = 0.0
    errors: float = 0.0

    def learn(self, misfit: Misfit, inflation: float) -> "NoiseLevel":
        """The level after one more analysis, whose spread counts with this much `inflation`."""
        excess = _MEMORY * self.excess + misfit.excess - (inflation**2 - 1) * misfit.spread
        variance = _MEMORY**2 * self.excess_variance + inflation**4 * misfit.excess_variance
        spread = _MEMORY * self.spread + inflation**2 * misfit.spread
        errors = _MEMORY * self.errors + misfit.errors
        threshold = math.hypot(_SIGNIFICANCE * math.sqrt(variance), _ERROR_UNCERTAINTY * errors)
        significant = 0.0
        if spread:
            significant = min(max(abs(excess) - threshold, 0) / spread, _LARGEST_EXCESS)
        fading = _FADING if excess > 0 else _FADING_IF_NEEDLESS
        level = min(fading * self.variance + _GAIN * math.copysign(significant, excess), _LARGEST)
        return NoiseLevel(level if level > _NEGLIGIBLE else 0.0, excess, variance, spread, errors)


def learn_levels(
    levels: Mapping[str, NoiseLevel],
    misfits: Mapping[str, Misfit],
    inflation: float,
    unobserved: float,
) -> dict[str, NoiseLevel]:
    """Update the levels of the variables that were observed. Those of the others fade away.

    `inflation` is the analysis's, and `unobserved` the share of its fields that no set observes.
    """
    faded = {
        name: level._replace(variance=_FADING * level.variance) for name, level in levels.items()
    }
    updated = {name: level for name, level in faded.items() if level.variance > _NEGLIGIBLE}
    counted = min(inflation, 1 + _INFLATION_FIRST * unobserved)
    for name, misfit in misfits.items():
        updated[name] = levels.get(name, NoiseLevel()).learn(misfit, counted)
    return updated


def list_scales(
    levels: Mapping[str, NoiseLevel], variables: Iterable[Hashable]
) -> dict[Hashable, float]:
    """The factor on each variable's noise. One that is not observed gets the mean of the others."""
    mean = sum(level.variance for level in levels.values()) / max(len(levels), 1)
    return {name: math.sqrt(levels.get(str(name), NoiseLevel(mean)).variance) for name in variables}
