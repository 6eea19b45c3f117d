"""Fit the inflation, the errors and the static covariances by maximum likelihood.

The likelihood is a product over a sample of neighbourhoods, so its cost does not grow with the
rows. Every parameter is a logarithm with a Gaussian prior. Newton's method uses the average
information in place of the Hessian, and needs one factorization of each neighbourhood in a step.
"""

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xr_wenkf.calibration.fitting.bands import PRIOR_WIDTH
from xr_wenkf.calibration.model import CorrelationLengths, CovarianceModel, tapered
from xr_wenkf.calibration.rows import PooledRows, list_neighbourhoods, typical_square
from xr_wenkf.calibration.whitening import whiten
from xr_wenkf.numerics.arrays import Array, Indices, PerObservation

NEIGHBOURHOOD_ROWS, NEIGHBOURHOODS = 160, 10
_MOST_STEPS, _LONGEST_STEP = 25, 1.5
# A step is the last, and is taken without testing it, if it promises to gain less than a tolerance
# in the log-likelihood, and moves no parameter by `_LONGEST_UNTRIED`.
ROUGHLY, CLOSELY, _LONGEST_UNTRIED = 2.0, 0.2, 0.5
_FURTHEST = 16.0  # from the centre of a prior


class _Neighbourhood(NamedTuple):
    rows: Indices
    tapered: Array  # T o P
    amplitudes: Array  # the product of two rows' amplitudes
    differences: Array  # (1 + covariate, row, row): the distance, and then each covariate's


@dataclass
class VariableLikelihood:
    """One variable's part of the likelihood.

    Its parameters are the logarithms of each group's factor on R, the static variance, the static
    length, and the scale of each covariate.
    """

    rows: PooledRows
    lengths: CorrelationLengths
    groups: PerObservation  # each row's group, which shares a factor on R; or -1 to keep its error
    expected: list[float]  # each group's factor before the fit
    qc_variance: PerObservation  # added to R by quality control

    def __post_init__(self) -> None:
        rows = self.rows
        points = rows.coordinates(self.lengths.horizontal, self.lengths.levels)
        self.covariates = [name for name, v in rows.places.covariates.items() if np.ptp(v) > 0]
        neighbourhoods = list_neighbourhoods(points, NEIGHBOURHOOD_ROWS, NEIGHBOURHOODS)
        self._neighbourhoods = list(map(self._describe, neighbourhoods))
        self.mean_square = typical_square(rows.innovation / rows.amplitude)
        self.centre = np.log([*self.expected, self.mean_square / 3, *self._expect_scales()])
        self.start = self.centre.copy()
        for group in range(len(self.expected)):  # an error cannot exceed its innovations
            in_group = self.groups == group
            most = typical_square(rows.innovation[in_group] / np.sqrt(rows.variance[in_group]))
            self.start[group] = math.log(most / 3)

    def _describe(self, index: Indices) -> _Neighbourhood:
        places, amplitude = self.rows.places[index], self.rows.amplitude[index]
        differences = np.array([places.distances(), *map(places.differences, self.covariates)])
        return _Neighbourhood(
            rows=index,
            tapered=tapered(self.rows, index, self.lengths, places, differences[0]),
            amplitudes=np.outer(amplitude, amplitude),
            differences=differences,
        )

    def _expect_scales(self) -> list[float]:
        """A length between the network's spacing and its extent, and scales as wide as the data."""
        sample = self.rows.places[:NEIGHBOURHOOD_ROWS].distances()
        sample = sample[(sample > 0) & (sample < 1e6)]  # within one sea
        nearby = self._neighbourhoods[0].differences[0]
        spacing = np.median(np.where(nearby > 0, nearby, np.inf).min(1))
        extent = np.median(sample) if sample.size else 1.0
        length = 1.5 * math.sqrt(min(spacing, extent) * extent)
        return [length, *(3 * self.rows.places.covariates[n].std() for n in self.covariates)]

    def noise(self, values: Array) -> PerObservation:
        """R for the parameters `values`."""
        return self.rows.variance * np.append(np.exp(values[: len(self.expected)]), 1)[self.groups]

    def model(self, p_factor: float, values: Array) -> CovarianceModel:
        """The covariance for the squared inflation `p_factor`, and this variable's parameters."""
        variance, length, *scales = np.exp(values[len(self.expected) :]).tolist()
        return CovarianceModel(
            rows=self.rows,
            lengths=self.lengths,
            p_factor=p_factor,
            std=math.sqrt(variance) * self.rows.amplitude,
            length=length,
            scales=dict(zip(self.covariates, scales, strict=True)),
            noise=self.noise(values),
            static_variance=variance,
        )

    def misfit(self, p_factor: float, values: Array) -> tuple[float, Array, Array]:
        """Minus the log-likelihood, its gradient and the average information.

        The derivatives are by log(`p_factor`), and then by each of `values`.
        """
        count = len(self.expected)
        noise = self.noise(values)
        variance = math.exp(values[count])
        rates = np.exp(-values[count + 1 :])
        total = 0.0
        gradient = np.zeros(1 + len(values))
        information = np.zeros((len(gradient),) * 2)
        for index, localized, amplitudes, differences in self._neighbourhoods:
            flat = differences.reshape(len(differences), -1)
            static = np.exp(-rates @ flat).reshape(localized.shape) * (variance * amplitudes)
            innovation = self.rows.innovation[index]
            covariance = p_factor * localized + static
            np.einsum("ii->i", covariance)[:] += noise[index] + self.qc_variance[index]
            factor, log_determinant = whiten(covariance, np.eye(len(index)))
            inverse = factor.T @ factor
            solved = inverse @ innovation
            total += (solved @ innovation + log_determinant) / 2
            errors = (self.groups[index] == np.arange(count)[:, None]) * noise[index]
            slopes = np.einsum("cij,ij->ci", differences, static * solved)
            # Each parameter's derivative of the covariance, times `solved`.
            products = np.vstack(
                [
                    p_factor * (localized @ solved),
                    errors * solved,
                    static @ solved,
                    slopes * rates[:, None],
                ]
            )
            traces = (
                p_factor * np.vdot(inverse, localized),
                errors @ inverse.diagonal(),
                np.vdot(inverse, static),
                rates * (flat @ (static * inverse).ravel()),
            )
            gradient += (np.hstack(traces) - products @ solved) / 2
            information += products @ inverse @ products.T / 2
        return total, gradient, information


class Likelihood:
    """The likelihood of all variables. They share the first parameter, the squared inflation."""

    def __init__(self, variables: list[VariableLikelihood], p_factor: float, is_free: bool) -> None:
        self.variables = variables
        self._centre = np.hstack([math.log(p_factor), *(variable.centre for variable in variables)])
        self._precision = np.full(len(self._centre), PRIOR_WIDTH**-2)
        self._free = np.arange(not is_free, len(self._centre))
        ends = np.cumsum([1, *(len(variable.centre) for variable in variables)])
        self._slots = [np.arange(a, b) for a, b in itertools.pairwise(ends)]
        self.values = np.hstack([math.log(p_factor), *(variable.start for variable in variables)])
        self.deviations = np.zeros(len(self.values))  # of the posterior

    @property
    def p_factor(self) -> float:
        """The squared inflation."""
        return math.exp(self.values[0])

    def of(self, variable: VariableLikelihood) -> Indices:
        """Where a variable's parameters lie among `values`."""
        pairs = zip(self.variables, self._slots, strict=True)
        return next(slots for candidate, slots in pairs if candidate is variable)

    def model(self, variable: VariableLikelihood) -> CovarianceModel:
        """A variable's covariance, for the present `values`."""
        return variable.model(self.p_factor, self.values[self.of(variable)])

    def maximize(self, tolerance: float) -> None:
        """Move `values` to the most probable ones, and set their `deviations`."""
        free = self._free
        lowest, highest = self._centre - _FURTHEST, self._centre + _FURTHEST
        misfit, gradient, information = self._misfit(self.values)
        for _ in range(_MOST_STEPS):
            covariance = np.linalg.inv(information[np.ix_(free, free)])
            step = 0 * self.values
            step[free] = -covariance @ gradient[free]
            self.deviations[free] = covariance.diagonal() ** 0.5
            longest = np.abs(step).max()
            if -gradient @ step / 2 < tolerance and longest < _LONGEST_UNTRIED:
                self.values = np.clip(self.values + step, lowest, highest)
                return
            step *= min(_LONGEST_STEP / longest, 1)
            for fraction in (1, 0.4, 0.1):
                trial = np.clip(self.values + fraction * step, lowest, highest)
                trial_misfit, gradient, information = self._misfit(trial)
                if trial_misfit < misfit:
                    break
            else:
                return
            self.values, misfit = trial, trial_misfit

    def _misfit(self, values: Array) -> tuple[float, Array, Array]:
        gradient = (values - self._centre) * self._precision
        information = np.diag(self._precision)
        total = float(gradient @ (values - self._centre)) / 2
        for variable, slots in zip(self.variables, self._slots, strict=True):
            misfit, slope, curvature = variable.misfit(math.exp(values[0]), values[slots])
            at = np.append(0, slots)
            total += misfit
            gradient[at] += slope
            information[np.ix_(at, at)] += curvature
        return total, gradient, information
