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
from xr_wenkf.calibration.model import Lengths, Model, tapered
from xr_wenkf.calibration.rows import Rows, list_neighbourhoods, typical_square
from xr_wenkf.calibration.whitening import whiten
from xr_wenkf.numerics.arrays import Array, Indices, PerObservation

SAMPLE = 160, 10  # the rows in a neighbourhood, and the neighbourhoods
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
class Variable:
    """One variable's part of the likelihood.

    Its parameters are the logarithms of each group's factor on R, the static variance, the static
    length, and the scale of each covariate.
    """

    rows: Rows
    lengths: Lengths
    groups: PerObservation  # the factor on R that each row has, or -1 to keep its error
    expected: list[float]  # each group's factor before the fit
    added: PerObservation  # to R, by quality control

    def __post_init__(self) -> None:
        rows = self.rows
        points = rows.coordinates(self.lengths.horizontal, self.lengths.levels)
        self.covariates = [name for name, v in rows.places.covariates.items() if np.ptp(v) > 0]
        self._neighbourhoods = list(map(self._describe, list_neighbourhoods(points, *SAMPLE)))
        self.size = typical_square(rows.innovation / rows.amplitude)
        self.centre = np.log([*self.expected, self.size / 3, *self._expect_scales()])
        self.start = self.centre.copy()
        for group in range(len(self.expected)):  # an error cannot exceed its innovations
            own = self.groups == group
            most = typical_square(rows.innovation[own] / np.sqrt(rows.variance[own]))
            self.start[group] = math.log(most / 3)

    def _describe(self, index: Indices) -> _Neighbourhood:
        places, amplitude = self.rows.places[index], self.rows.amplitude[index]
        differences = np.array([places.distances(), *map(places.differences, self.covariates)])
        own = tapered(self.rows, index, self.lengths, places, differences[0])
        return _Neighbourhood(index, own, np.outer(amplitude, amplitude), differences)

    def _expect_scales(self) -> list[float]:
        """A length between the network's spacing and its extent, and scales as wide as the data."""
        sample = self.rows.places[: SAMPLE[0]].distances()
        sample = sample[(sample > 0) & (sample < 1e6)]  # within one sea
        own = self._neighbourhoods[0].differences[0]
        spacing = np.median(np.where(own > 0, own, np.inf).min(1))
        extent = np.median(sample) if sample.size else 1.0
        length = 1.5 * math.sqrt(min(spacing, extent) * extent)
        return [length, *(3 * self.rows.places.covariates[n].std() for n in self.covariates)]

    def noise(self, values: Array) -> PerObservation:
        """R for the parameters `values`."""
        return self.rows.variance * np.append(np.exp(values[: len(self.expected)]), 1)[self.groups]

    def model(self, share: float, values: Array) -> Model:
        """The covariance for the squared inflation `share`, and this variable's parameters."""
        variance, length, *scales = np.exp(values[len(self.expected) :]).tolist()
        std, noise = math.sqrt(variance) * self.rows.amplitude, self.noise(values)
        named = dict(zip(self.covariates, scales, strict=True))
        return Model(self.rows, self.lengths, share, std, length, named, noise, 0.0, variance)

    def misfit(self, share: float, values: Array) -> tuple[float, Array, Array]:
        """Minus the log-likelihood, its gradient and the average information.

        The derivatives are by log(`share`), and then by each of `values`.
        """
        count, noise = len(self.expected), self.noise(values)
        variance, rates = math.exp(values[count]), np.exp(-values[count + 1 :])
        total, gradient = 0.0, np.zeros(1 + len(values))
        information = np.zeros((len(gradient),) * 2)
        for index, own, amplitudes, differences in self._neighbourhoods:
            flat = differences.reshape(len(differences), -1)
            static = np.exp(-rates @ flat).reshape(own.shape) * (variance * amplitudes)
            covariance, innovation = share * own + static, self.rows.innovation[index]
            np.einsum("ii->i", covariance)[:] += noise[index] + self.added[index]
            factor, log_determinant = whiten(covariance, np.eye(len(index)))
            inverse = factor.T @ factor
            solved = inverse @ innovation
            total += (solved @ innovation + log_determinant) / 2
            errors = (self.groups[index] == np.arange(count)[:, None]) * noise[index]
            slopes = np.einsum("cij,ij->ci", differences, static * solved)
            products = share * (own @ solved), errors * solved, static @ solved, slopes
            pulls = np.vstack([*products[:-1], products[-1] * rates[:, None]])
            traces = (
                share * np.vdot(inverse, own),
                errors @ inverse.diagonal(),
                np.vdot(inverse, static),
                rates * (flat @ (static * inverse).ravel()),
            )
            gradient += (np.hstack(traces) - pulls @ solved) / 2
            information += pulls @ inverse @ pulls.T / 2
        return total, gradient, information


class Likelihood:
    """The likelihood of all variables. They share the first parameter, the squared inflation."""

    def __init__(self, variables: list[Variable], share: float, is_free: bool) -> None:
        self.variables = variables
        self._centre = np.hstack([math.log(share), *(own.centre for own in variables)])
        self._precision = np.full(len(self._centre), PRIOR_WIDTH**-2)
        self._free = np.arange(not is_free, len(self._centre))
        ends = np.cumsum([1, *(len(own.centre) for own in variables)])
        self._slots = [np.arange(a, b) for a, b in itertools.pairwise(ends)]
        self.values = np.hstack([math.log(share), *(own.start for own in variables)])
        self.deviations = np.zeros(len(self.values))  # of the posterior

    @property
    def share(self) -> float:
        """The squared inflation."""
        return math.exp(self.values[0])

    def of(self, variable: Variable) -> Indices:
        """Where a variable's parameters lie among `values`."""
        pairs = zip(self.variables, self._slots, strict=True)
        return next(at for own, at in pairs if own is variable)

    def model(self, variable: Variable) -> Model:
        """A variable's covariance, for the present `values`."""
        return variable.model(self.share, self.values[self.of(variable)])

    def maximize(self, tolerance: float) -> None:
        """Move `values` to the most probable ones, and set their `deviations`."""
        free, limits = self._free, (self._centre - _FURTHEST, self._centre + _FURTHEST)
        misfit, gradient, information = self._misfit(self.values)
        for _ in range(_MOST_STEPS):
            covariance, step = np.linalg.inv(information[np.ix_(free, free)]), 0 * self.values
            step[free] = -covariance @ gradient[free]
            self.deviations[free] = covariance.diagonal() ** 0.5
            longest = np.abs(step).max()
            if -gradient @ step / 2 < tolerance and longest < _LONGEST_UNTRIED:
                self.values = np.clip(self.values + step, *limits)
                return
            step *= min(_LONGEST_STEP / longest, 1)
            for fraction in (1, 0.4, 0.1):
                trial = np.clip(self.values + fraction * step, *limits)
                if (found := self._misfit(trial))[0] < misfit:
                    break
            else:
                return
            self.values, (misfit, gradient, information) = trial, found

    def _misfit(self, values: Array) -> tuple[float, Array, Array]:
        gradient, information = (values - self._centre) * self._precision, np.diag(self._precision)
        total = float(gradient @ (values - self._centre)) / 2
        for variable, slots in zip(self.variables, self._slots, strict=True):
            own = variable.misfit(math.exp(values[0]), values[slots])
            at = np.append(0, slots)
            total += own[0]
            gradient[at] += own[1]
            information[np.ix_(at, at)] += own[2]
        return total, gradient, information
