"""Give each set of observations its calibrated errors, and take off its bias."""

from dataclasses import dataclass, field, replace

import numpy as np

from xr_wenkf.calibration.model import CovarianceModel
from xr_wenkf.calibration.values import BySet, Calibration
from xr_wenkf.numerics.arrays import Array, Indices, PerObservation
from xr_wenkf.observations.innovations import Innovations
from xr_wenkf.observations.placement import explain_no_error
from xr_wenkf.observations.status import Status


@dataclass
class Corrections:
    """What calibration changes in one set."""

    factor: float  # on all its errors
    weighed_down: Indices = field(default_factory=lambda: np.zeros(0, int))
    raised: Array = field(default_factory=lambda: np.zeros(0))  # a further factor on their errors
    departures: Array = field(default_factory=lambda: np.zeros(0))  # |innovation| / its std
    bias: PerObservation | float = 0.0
    coefficients: dict[str, float] = field(default_factory=dict)  # of the bias

    @classmethod
    def of(
        cls,
        sets: list[Innovations],
        factors: list[float],
        models: list[CovarianceModel],
        biases: dict[int, Array],
    ) -> list["Corrections"]:
        """The corrections of each set, from the `models` and the coefficients of the biases."""
        by_set = list(map(cls, factors))
        for model in models:
            flagged = np.flatnonzero(model.qc_variance)
            rows = model.rows[flagged]
            variance = model.variance()[flagged]
            raised = np.sqrt(1 + model.qc_variance / model.noise)[flagged]
            for number in np.unique(rows.sets):
                in_set = rows.sets == number
                corrections = by_set[number]
                corrections.weighed_down = rows.index[in_set]
                corrections.raised = raised[in_set]
                corrections.departures = np.abs(rows.innovation[in_set]) / np.sqrt(variance[in_set])
        for number, coefficients in biases.items():
            if predictors := sets[number].predictors:
                by_set[number].bias = predictors.matrix @ coefficients
                by_set[number].coefficients = predictors.describe(coefficients)
        return by_set

    def apply_to_all(self, rows: Innovations) -> Innovations:
        """The set with its fitted errors and without its bias, but with no row weighed down."""
        rows = multiply_errors(rows, self.factor)
        return replace(rows, values=rows.values - self.bias) if self.coefficients else rows

    def apply(self, rows: Innovations) -> Innovations:
        """As `apply_to_all`, and with raised errors at the rows that failed the buddy check."""
        rows = self.apply_to_all(rows)
        if not len(self.weighed_down):
            return rows
        errors = rows.errors.copy()
        errors[self.weighed_down] = rows.scale[self.weighed_down] * self.raised
        return replace(rows, errors=errors)


def list_factors(
    calibration: Calibration, sets: list[Innovations], reasons: dict[int, str]
) -> list[float]:
    """The factor on each set's errors. Unstated errors are stored as 1, so there it is the error.

    `reasons` say why nothing could be fitted to some of the sets.
    """
    factors = []
    for number, rows in enumerate(sets):
        fitted = calibration.error_factor if rows.origin.has_errors else calibration.error_std
        same_name = [n for n, other in enumerate(sets) if other.name == rows.name]
        factor = _of_set(fitted.get(rows.name), same_name.index(number), len(same_name), rows.name)
        if factor is None and not rows.origin.has_errors and (rows.status == Status.used).any():
            reason = reasons.get(number, "the calibration that was passed holds none")
            raise ValueError(explain_no_error(rows.name, reason))
        factors.append(factor or 1.0)
    return factors


def _of_set(value: BySet | None, number: int, count: int, name: str) -> float | None:
    if not isinstance(value, list):
        return value
    if len(value) != count:
        raise ValueError(
            f"The calibration holds the errors of {len(value)} sets of {name!r}, but {count} were "
            "given. Pass calibrate=True to fit it again."
        )
    return value[number]


def multiply_errors(rows: Innovations, factor: float | PerObservation) -> Innovations:
    """Multiply a set's errors, and any covariance or perturbations with them."""
    if np.all(factor == 1):
        return rows
    is_covariance = rows.origin.error_model == "covariance"
    matrix = rows.matrix
    if matrix is not None:
        matrix = matrix * (np.multiply.outer(factor, factor) if is_covariance else factor)
    return replace(rows, errors=rows.errors * factor, matrix=matrix)
