"""What calibration needs to know of the options, the ensemble and earlier cycles."""

from dataclasses import dataclass

from xr_wenkf.calibration.inflation import Inflation
from xr_wenkf.calibration.learning.carried import CarriedEstimates
from xr_wenkf.calibration.values import Calibration
from xr_wenkf.execution.pieces import Key


@dataclass(frozen=True)
class CalibrationSettings:
    """The settings for one part of an analysis."""

    is_on: bool
    given: Calibration | None  # values that are used without a fit
    is_requested: bool  # whether `calibrate=` was passed, so that a fallback warns
    inflation: Inflation  # to start from
    has_inflation: bool  # whether the user or the cycle sets it, and not the fit
    members: int  # without the states of an archive
    is_oi: bool
    is_local: bool  # whether an LETKF moves the members
    carried: CarriedEstimates | None  # from earlier cycles; None outside a cycle
    part: Key
    with_verdicts: bool  # whether to list what became of each observation

    @property
    def fits(self) -> bool:
        """Whether calibration is on, and its values are not given."""
        return self.is_on and self.given is None

    @property
    def has_fixed_inflation(self) -> bool:
        """Whether there is an inflation that the innovations may not change."""
        return self.has_inflation and self.inflation.variance is None
