"""The ensemble filter for the features' positions, whose state is each member's offsets.

H(x) is far from linear in those. So the observations are assimilated in steps, each with a share of
their weight, and H(x) is evaluated again after each (Emerick and Reynolds, 2013).
"""

import numpy as np

from xr_wenkf.alignment import search
from xr_wenkf.alignment.gains import apply_gains, solve_gains
from xr_wenkf.alignment.problem import AlignmentProblem
from xr_wenkf.numerics.arrays import Array, Mask, ObservationVectors, PerObservation

_STEPS, _SHARE = 4, 0.075


def filter_positions(problem: AlignmentProblem, offsets: Array, is_assimilated: Mask) -> Array:
    """The `offsets` after all steps, which use the observations marked `is_assimilated`."""
    gain_indices, tapers = problem.tapers
    for _ in range(_STEPS):
        residuals = problem.predict(offsets, problem.observations)
        mean = offsets.mean(0)
        innovations, _, errors = problem.observations.estimate_errors(residuals, is_assimilated)
        weights = np.sqrt(_SHARE) * is_assimilated / errors
        predicted = (residuals - residuals.mean(0)) * weights
        gains = solve_gains(tapers, predicted, innovations * weights)
        anomalies = (offsets - mean).reshape(len(offsets), 2, -1)
        places = (problem.lattice.places + mean).reshape(2, -1)  # the features' current places
        increments = apply_gains(gains, gain_indices, problem.nodes, anomalies, places)
        offsets = offsets + increments.reshape(offsets.shape)
    return offsets


def find_share_left(before: ObservationVectors, after: ObservationVectors) -> PerObservation:
    """The share of each observation's weight that is left for the analysis.

    The search and the filter use up their shares in proportion to the variance of H(x) that they
    removed, from `before` alignment to `after` it.
    """
    old, new = before.var(0), after.var(0)
    removed = np.divide(old - new, old, out=np.zeros(len(old)), where=new < old)
    return 1 - (search.SHARE + _STEPS * _SHARE) * removed
