"""Carry an instrument's bias from cycle to cycle, as variational bias correction does.

The coefficients of earlier cycles are the prior of this cycle's fit. A slope's predictor is centred
and scaled anew in each cycle, so slopes are stored for the column as it was given.
"""

from typing import NamedTuple

import numpy as np

from xr_wenkf.calibration.learning.carried import CarriedEstimates, Estimate, Name
from xr_wenkf.numerics.arrays import Array
from xr_wenkf.observations.predictors import BiasTerm

_ANCHORED = "anchored"  # stored beside the coefficients of a set whose fit has had an anchor
_JUMP_LIMIT = 5.0  # standard deviations, beyond which the bias is taken to have jumped


class BiasPrior(NamedTuple):
    """What earlier cycles say of one set's coefficients. A new term has precision zero."""

    values: Array
    precision: Array
    is_anchored: bool

    @classmethod
    def recall(
        cls, terms: list[BiasTerm], name: Name, learnt: CarriedEstimates
    ) -> "BiasPrior | None":
        """The prior of the set `name`, or None if its offset has never been fitted."""
        estimates = [learnt.biases.get((*name, term.label)) for term in terms]
        if estimates[0] is None:
            return None
        values = np.zeros(len(terms))
        variance = np.full(len(terms), np.inf)
        for at, (term, estimate) in enumerate(zip(terms, estimates, strict=True)):
            if estimate is None:
                continue
            scale = term.scale or 1
            values[at] = estimate.value * scale
            variance[at] = estimate.variance * scale**2
            if term.scale:  # the offset now holds at another value of this predictor
                values[0] += estimate.value * (term.centre - estimate.centre)
                variance[0] += estimate.variance * (term.centre - estimate.centre) ** 2
        return cls(values, 1 / variance, (*name, _ANCHORED) in learnt.biases)

    def has_jumped(self, values: Array, covariance: Array) -> bool:
        """Whether this cycle's own fit contradicts the offset, as after a change of instrument."""
        miss = values[0] - self.values[0]
        variance = covariance[0, 0] + 1 / self.precision[0]
        return bool(miss**2 > _JUMP_LIMIT**2 * variance)


def has_anchor(learnt: CarriedEstimates) -> bool:
    """Whether any set's bias was fitted against an anchor in an earlier cycle."""
    return any(name[-1] == _ANCHORED for name in learnt.biases)


def store_bias(
    terms: list[BiasTerm],
    name: Name,
    values: Array,
    normal: Array,
    variance: Array,
    is_anchored: bool,
) -> dict[Name, Estimate]:
    """The estimates of one set, from the fit's `normal` equations and the `variance` they give.

    The offsets for the values of a text column trade off against the common offset. So each gets
    its variance given the others, and the common offset keeps what they share.
    """
    estimates = {(*name, _ANCHORED): Estimate(0.0, 1.0)} if is_anchored else {}
    for at, term in enumerate(terms):
        term_variance = 1 / normal[at, at] if term.is_value else variance[at]
        scale = term.scale or 1
        estimates[*name, term.label] = Estimate(
            float(values[at] / scale), float(term_variance / scale**2), centre=term.centre
        )
    return estimates
