"""Cross-validate alignment, region by region.

Each fold of the sites is withheld in turn. The withheld values are predicted from the others by a
linear analysis, once of the forecast and once of the aligned members. The two residuals are
compared by Huber's loss, and the "gain" is the fall in that loss.
"""

import numpy as np

from xr_wenkf.alignment.kernels.kriging import Neighbourhoods
from xr_wenkf.alignment.nearby import NearbyObservations
from xr_wenkf.alignment.positions import filter_positions, find_share_left
from xr_wenkf.alignment.problem import AlignmentProblem
from xr_wenkf.alignment.search import ShiftSearch
from xr_wenkf.numerics.arrays import Array, Indices, Mask, PerObservation

_FOLDS = 3
_ONE_FOLD_RATIO = 3  # with this many times the observations that the filter takes, one fold will do
_MOST_SCORED = 450  # observations in a region at which the residuals are compared
_HUBER = 3.0  # the threshold of Huber's loss, in observation errors
_LEAST_GAIN = 0.3  # in log likelihood, so that weak observations move nothing
# Where the members differ in other ways too, a linear analysis does about as well, and a warp may
# do harm. The gain must then reach this many standard errors, and this share of a perfect one's.
_LEAST_EVIDENCE, _LEAST_SHARE = 8.0, 0.5
# From this position score on, those two thresholds are zero, and a gain in log score also counts.
_HIGH_POSITION_SCORE = 0.8
# Alignment raises the normalized innovations much if the members come to agree on a storm that is
# not there. This share of the rise in their loss is taken off the gain.
_INNOVATION_PENALTY = 1 / 3


def validate_regions(
    problem: AlignmentProblem, search: ShiftSearch, nearby: NearbyObservations, chosen: Indices
) -> Mask:
    """Whether alignment helps in each region. The problem's observations are `nearby[chosen]`."""
    features = problem.features
    folds = nearby.sites % _FOLDS
    regions = features.lattice.nearest(features.regions, nearby.places)
    rounds = 1 if len(nearby) >= _ONE_FOLD_RATIO * len(chosen) else _FOLDS
    scored = np.flatnonzero(folds < rounds)
    scored = scored[nearby[scored].sample(regions[None, scored], _MOST_SCORED)]
    is_used = np.isin(np.arange(len(nearby)), chosen)
    totals = np.zeros((5, len(features.position_score)))
    for fold in range(rounds):
        withheld = scored[folds[scored] == fold]
        training = np.flatnonzero(folds != fold)
        is_training = folds[chosen] != fold
        if len(withheld) and is_training.any():
            offsets = filter_positions(problem, search.run(is_training), is_training)
            scores = _score(problem, offsets, nearby, is_used, training, withheld)
            totals += [
                np.bincount(regions[withheld], weights, totals.shape[1]) for weights in scores
            ]
    gain, attainable, variance, log_score_gain, innovation_rise = totals
    strictness = (1 - features.position_score / _HIGH_POSITION_SCORE).clip(0)
    least = strictness * np.maximum(_LEAST_EVIDENCE * np.sqrt(variance), _LEAST_SHARE * attainable)
    by_score = (strictness == 0) & (gain > -np.sqrt(variance) / 2)  # if the mean is about as good
    gain = np.where(by_score, np.maximum(gain, log_score_gain), gain)
    gain = gain - _INNOVATION_PENALTY * innovation_rise.clip(0)
    return np.asarray(gain > least.clip(_LEAST_GAIN))


def _score(
    problem: AlignmentProblem,
    offsets: Array,
    nearby: NearbyObservations,
    is_used: Mask,
    training: Indices,
    withheld: Indices,
) -> Array:
    """Five scores for each withheld observation, from members moved to these `offsets`.

    They are the three of `_compare`; the gain in log score, which also judges the predicted spread;
    and the rise in the loss of the innovation, normalized by the spread and the error.
    """
    neighbourhoods = Neighbourhoods.of(
        nearby.places, nearby.guide, problem.lattice.periods, training, withheld
    )
    rows = nearby[neighbourhoods.rows]
    is_training = ~np.isin(neighbourhoods.rows, withheld)
    kriged, errors, normalized = [], [], []
    moved = problem.predict(offsets, rows)
    weight_left = np.where(is_used[neighbourhoods.rows], find_share_left(rows.residuals, moved), 1)
    for residuals, share in (rows.residuals, 1.0), (moved, weight_left):
        innovations, usual_errors, _ = rows.estimate_errors(residuals, is_training)
        anomalies = residuals - residuals.mean(0)
        kriged.append(neighbourhoods.krige(anomalies, innovations, usual_errors / np.sqrt(share)))
        errors.append(usual_errors[neighbourhoods.targets])
        expected_size = np.sqrt(usual_errors**2 + residuals.var(0, ddof=1))
        normalized.append((innovations / expected_size)[neighbourhoods.targets])
    unit = np.min(errors, 0)
    (plain, plain_spread), (aligned, aligned_spread) = np.array(kriged) / unit
    noise = np.fmin(nearby.errors[withheld] / unit, 1)
    gain, attainable, variance = _compare(plain, aligned, noise)
    plain_spread, aligned_spread = np.hypot(plain_spread, 1), np.hypot(aligned_spread, 1)
    no_noise = 0 * plain_spread
    scaled_gain = _compare(plain / plain_spread, aligned / aligned_spread, no_noise)[0]
    log_score_gain = scaled_gain + np.log(plain_spread / aligned_spread)
    innovation_rise = _compare(normalized[1], normalized[0], no_noise)[0]
    return np.array([gain, attainable, variance, log_score_gain, innovation_rise])


def _compare(plain: PerObservation, aligned: PerObservation, noise: PerObservation) -> Array:
    """The gain, the gain of a perfect analysis, and the gain's variance from observation error.

    These gains are the fall in Huber's loss from the `plain` residual to the `aligned` one, and to
    `noise`. An observation far from both analyses is a gross error, and gets little weight.
    """
    sizes = np.abs([plain, aligned, noise])
    inner = np.minimum(sizes, _HUBER)
    losses = inner * (sizes - inner / 2)
    weight = (_HUBER / np.maximum(sizes[:2].min(0), _HUBER)) ** 2
    slope = plain.clip(-_HUBER, _HUBER) - aligned.clip(-_HUBER, _HUBER)
    return np.array([*(weight * (losses[0] - losses[1:])), (weight * slope) ** 2])
