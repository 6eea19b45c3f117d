"""The largest scale of alignment: a grid search, at each node, over rigid shifts of the template.

A Kalman update goes astray where the observed storm lies beyond most members' storms. A shift has
only two components, so its posterior can be tabulated, whatever its shape.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xr_wenkf.alignment.kernels.lattice import Lattice
from xr_wenkf.alignment.problem import AlignmentProblem
from xr_wenkf.numerics.arrays import Array, Mask, ramp

SHARE = 0.2  # of the observations' weight
_STEPS = 9  # of the table of shifts, from its middle to its rim
# The rim lies at the further of these multiples: of the offsets' spread, and of the radius.
_SPREADS, _OF_RADIUS = 4, 1 / 8
_AGREED = 0.1, 0.35  # of that spread: the update fades out where the local spread is this small
_FREEDOM = 4  # of Student's t, for the errors and for the prior. Both need heavy tails
_LEAST_SPREAD = 0.25  # of the forecast's spread, since the filter that follows needs some


@dataclass(frozen=True)
class ShiftSearch:
    """The misfit of each observation for each trial shift."""

    problem: AlignmentProblem
    trials: Array  # (2, trial), in cells
    step: float  # between trials
    misfits: Array  # (observation, trial): minus the log likelihood

    @classmethod
    def of(cls, problem: AlignmentProblem) -> "ShiftSearch":
        """Compare the observations with the members' template, moved by each trial shift."""
        features, observations = problem.features, problem.observations
        step = max(_SPREADS * features.spread, _OF_RADIUS * features.radius) / _STEPS
        square = np.indices((2 * _STEPS + 1,) * 2).reshape(2, -1) - _STEPS
        trials = square[:, np.hypot(*square) <= _STEPS + 0.5] * step
        lattice = Lattice.of(problem.lattice.grid, max(step / 2, 1))
        places = lattice.places + features.lattice.onto(lattice, features.offsets)
        innovations, errors, _ = observations.estimate_errors(
            observations.residuals, np.ones(len(observations), bool)
        )
        unbiased = (observations.fixed - observations.residuals).mean(0) - innovations
        misfits = np.empty((len(observations), trials.shape[1]), np.float32)
        for number, guide in enumerate(problem.guides):
            frame = guide.origin.frame
            rows = np.flatnonzero(observations.guide == number)
            at = frame.locate(places.reshape(len(places), 2, -1))
            moved = Lattice.of(frame.lines).at(guide.values, at).reshape(-1, *lattice.shape)
            # Blurring over a step makes each trial stand for the shifts about it.
            centre = moved.mean(0)
            mean = lattice.blur(centre, 1)
            variance = lattice.blur(moved.var(0) + (centre - mean) ** 2, 1)
            rest = (unbiased[rows] / guide.scale).astype(np.float32)
            noise = ((errors[rows] / guide.scale) ** 2).clip(1e-12, 1e12).astype(np.float32)
            sites = observations.places[:, rows, None].astype(np.float32)
            at = sites - trials[:, None].astype(np.float32)
            expected, spread = lattice.at(np.array([[mean, variance]]), at[None])[0]
            spread += noise[:, None]
            squares = (expected + rest[:, None]).clip(-1e6, 1e6) ** 2 / (_FREEDOM * spread)
            misfits[rows] = (np.log(spread) + (_FREEDOM + 1) * np.log1p(squares)) / 2
        return cls(problem, trials, step, misfits - misfits.min(1, keepdims=True))

    def run(self, is_assimilated: Mask) -> Array:
        """The offsets, given the shift's posterior mean and spread from the chosen observations."""
        problem = self.problem
        node_rows, tapers = problem.tapers
        misfits = np.zeros((node_rows.size, self.trials.shape[1]), np.float32)
        values = (tapers.values * is_assimilated[tapers.sites]).astype(np.float32)
        taper = tapers._replace(values=values).as_matrix(len(is_assimilated))
        misfits[node_rows.ravel() >= 0] = taper @ self.misfits
        shifts, prior, root = self._prior
        mean, posterior = self._take_moments(prior - SHARE * misfits)
        inverse = np.linalg.inv(root)
        ratios, vectors = np.linalg.eigh(inverse @ posterior @ inverse.swapaxes(1, 2))
        scaled = vectors * np.sqrt(ratios.clip(_LEAST_SPREAD**2, 1))[:, None]
        shrinking = root @ scaled @ vectors.swapaxes(1, 2) @ inverse - np.eye(2)
        increments = mean.T + np.einsum("nab,kbn->kan", shrinking, shifts)
        increments = problem.nodes.onto(
            problem.lattice, increments.reshape(-1, 2, *node_rows.shape)
        )
        disagreement = np.hypot(*problem.forecast_offsets.std(0)) / problem.features.spread
        return problem.forecast_offsets + increments * ramp(disagreement, *_AGREED)

    @cached_property
    def _prior(self) -> tuple[Array, Array, Array]:
        """At each node: the members' offsets, the trials' log prior, and its covariance's root."""
        problem = self.problem
        shifts = problem.nodes.blur(
            problem.nodes.average(problem.forecast_offsets, problem.lattice.axes), 0.7
        )
        shifts = shifts.reshape(len(shifts), 2, -1).astype(float)
        covariance = np.einsum("kan,kbn->nab", shifts, shifts) / (len(shifts) - 1)
        precision = np.linalg.inv(covariance + self.step**2 * np.eye(2))
        squares = precision.reshape(-1, 4) @ (self.trials[:, None] * self.trials).reshape(4, -1)
        prior = -(_FREEDOM + 2) / 2 * np.log1p(squares / _FREEDOM)
        return shifts, prior, np.linalg.cholesky(self._take_moments(prior)[1])

    def _take_moments(self, log_weights: Array) -> tuple[Array, Array]:
        """The mean (node, 2) and covariance (node, 2, 2) of the trials, by their log weights."""
        weights = np.exp(log_weights - log_weights.max(1, keepdims=True))
        weights /= weights.sum(1, keepdims=True)
        mean = weights @ self.trials.T
        products = weights @ (self.trials[:, None] * self.trials).reshape(4, -1).T
        return mean, products.reshape(-1, 2, 2) - mean[:, :, None] * mean[:, None]
