"""Test alignment at observations that it has not seen, region by region.

Each fold of the sites is withheld in turn. The withheld values are predicted from the others by a
linear analysis, once of the forecast and once of the aligned members, and the misses are compared.
"""

import numpy as np

from xr_wenkf.alignment.kernels.kriging import Neighbourhoods
from xr_wenkf.alignment.positions import filter_positions, find_share_left
from xr_wenkf.alignment.scene import AlignmentProblem
from xr_wenkf.alignment.search import Search
from xr_wenkf.alignment.sightings import NearbyObservations
from xr_wenkf.numerics.arrays import Array, Indices, Mask, PerObservation

_FOLDS = 3
_PLENTY = 3  # with this many times the observations that the filter takes, one fold is enough
_MOST_JUDGES = 450  # observations in a region at which the misses are compared
_ROBUST = 3.0  # errors, beyond which a miss counts linearly
_LEAST_GAIN = 0.3  # in log likelihood, so that weak observations move nothing
# Where the members differ in other ways too, a linear analysis does about as well, and a warp may
# do harm. The mean must then gain this many standard errors, and this share of what it can.
_LEAST_EVIDENCE, _LEAST_SHARE = 8.0, 0.5
# From this clarity of a region on, those two bars are zero, and a gain in log score also counts.
_CLEAR = 0.8
# The surprise is how much alignment raises the innovations, relative to spread and error. It is
# large if the members agree on a storm that is not there. This share of it is taken off the gain.
_SURPRISE = 1 / 3


def judge_regions(
    scene: AlignmentProblem, search: Search, nearby: NearbyObservations, chosen: Indices
) -> Mask:
    """Whether alignment helps in each region. The scene's sightings are `nearby[chosen]`."""
    features, folds = scene.features, nearby.sites % _FOLDS
    regions = features.lattice.nearest(features.regions, nearby.places)
    rounds = 1 if len(nearby) >= _PLENTY * len(chosen) else _FOLDS
    judges = np.flatnonzero(folds < rounds)
    judges = judges[nearby[judges].sample(regions[None, judges], _MOST_JUDGES)]
    is_used = np.isin(np.arange(len(nearby)), chosen)
    totals = np.zeros((5, len(features.clarity)))
    for fold in range(rounds):
        withheld, seen = judges[folds[judges] == fold], np.flatnonzero(folds != fold)
        is_seen = folds[chosen] != fold
        if len(withheld) and is_seen.any():
            offsets = filter_positions(scene, search.run(is_seen), is_seen)
            scores = _score(scene, offsets, nearby, is_used, seen, withheld)
            totals += [np.bincount(regions[withheld], own, totals.shape[1]) for own in scores]
    gain, attainable, variance, score, surprise = totals
    doubt = (1 - features.clarity / _CLEAR).clip(0)
    least = doubt * np.maximum(_LEAST_EVIDENCE * np.sqrt(variance), _LEAST_SHARE * attainable)
    by_score = (doubt == 0) & (gain > -np.sqrt(variance) / 2)  # if the mean is about as good
    gain = np.where(by_score, np.maximum(gain, score), gain) - _SURPRISE * surprise.clip(0)
    return np.asarray(gain > least.clip(_LEAST_GAIN))


def _score(
    scene: AlignmentProblem,
    offsets: Array,
    nearby: NearbyObservations,
    is_used: Mask,
    seen: Indices,
    withheld: Indices,
) -> Array:
    """Five scores for each withheld observation, from members moved to these `offsets`.

    They are the three of `_compare`; the gain in log score, which also judges the predicted spread;
    and the surprise, which is the rise in the loss of the innovation over its expected size.
    """
    around = Neighbourhoods.of(nearby.places, nearby.guide, scene.lattice.periods, seen, withheld)
    rows, is_seen = nearby[around.rows], ~np.isin(around.rows, withheld)
    misses, errors, surprises = [], [], []
    moved = scene.predict(offsets, rows)
    left = np.where(is_used[around.rows], find_share_left(rows.misses, moved), 1)
    for own, share in (rows.misses, 1.0), (moved, left):
        innovations, usual, _ = rows.weigh(own, is_seen)
        misses.append(around.krige(own - own.mean(0), innovations, usual / np.sqrt(share)))
        errors.append(usual[around.targets])
        surprises.append((innovations / np.sqrt(usual**2 + own.var(0, ddof=1)))[around.targets])
    unit = np.min(errors, 0)
    (plain, wide), (aligned, narrow) = np.array(misses) / unit
    means = _compare(plain, aligned, np.fmin(nearby.errors[withheld] / unit, 1))
    wide, narrow = np.hypot(wide, 1), np.hypot(narrow, 1)
    score = _compare(plain / wide, aligned / narrow, 0 * wide)[0] + np.log(wide / narrow)
    return np.array([*means, score, _compare(surprises[1], surprises[0], 0 * wide)[0]])


def _compare(plain: PerObservation, aligned: PerObservation, noise: PerObservation) -> Array:
    """The gain, the gain of a perfect analysis, and the gain's variance by the observation's error.

    A gain is the fall in Huber's loss from the `plain` miss: to the `aligned` one, or to `noise`.
    What both analyses miss by far is a gross error, and gets little weight.
    """
    misses = np.abs([plain, aligned, noise])
    inner = np.minimum(misses, _ROBUST)
    losses = inner * (misses - inner / 2)
    weight = (_ROBUST / np.maximum(misses[:2].min(0), _ROBUST)) ** 2
    slope = plain.clip(-_ROBUST, _ROBUST) - aligned.clip(-_ROBUST, _ROBUST)
    return np.array([*(weight * (losses[0] - losses[1:])), (weight * slope) ** 2])
