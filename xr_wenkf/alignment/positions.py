"""The ensemble filter for the features' positions, whose state is each member's offsets.

H(x) is far from linear in those. So the observations are assimilated in steps, each with a share of
their weight, and H(x) is looked up again after each (Emerick and Reynolds, 2013).
"""

import numpy as np

from xr_wenkf.alignment import search
from xr_wenkf.alignment.gains import apply_gains, solve_gains
from xr_wenkf.alignment.scene import AlignmentProblem
from xr_wenkf.numerics.arrays import Array, Mask, ObservationVectors, PerObservation

_STEPS, _SHARE = 4, 0.075


def filter_positions(scene: AlignmentProblem, offsets: Array, seen: Mask) -> Array:
    """The `offsets` after all steps, which use the observations that are `seen`."""
    numbers, tapers = scene.tapers
    for _ in range(_STEPS):
        misses, mean = scene.predict(offsets, scene.sightings), offsets.mean(0)
        innovations, _, errors = scene.sightings.weigh(misses, seen)
        weights = np.sqrt(_SHARE) * seen / errors
        gains = solve_gains(tapers, (misses - misses.mean(0)) * weights, innovations * weights)
        anomalies = (offsets - mean).reshape(len(offsets), 2, -1)
        places = (scene.lattice.places + mean).reshape(2, -1)  # where the features now are
        increments = apply_gains(gains, numbers, scene.nodes, anomalies, places)
        offsets = offsets + increments.reshape(offsets.shape)
    return offsets


def find_share_left(before: ObservationVectors, after: ObservationVectors) -> PerObservation:
    """The share of each observation's weight that is left for the analysis, from its H(x).

    The search and the steps took their shares, but only as far as they removed its variance.
    """
    old, new = before.var(0), after.var(0)
    removed = np.divide(old - new, old, out=np.zeros(len(old)), where=new < old)
    return 1 - (search.SHARE + _STEPS * _SHARE) * removed
