"""Split the members' mean into the features, which move, and a background, which stays.

The imprint of terrain on surface pressure is in the same place in all members, as is the warmth of
the tropics, so the anomalies show the features alone. Let m be the features in the template, and K
the average of the members' warps. The anomalies, warped back onto the template, then have the mean
(I - K'K) m, which is solved for m.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xr_wenkf.alignment.kernels.lattice import Lattice
from xr_wenkf.numerics.arrays import Array, Lines, Mask, ramp

_STRIDES = 2, 4  # cells between the nodes, which follow the offsets' spread within these limits
# The inverse of I - K'K is the sum of the powers of K'K, each a Gaussian blur. These are the powers
# that are computed, and how many terms each stands for. Higher powers only add waves that are too
# long to show in the anomalies.
_POWERS = {1: 1.0, 2: 1.5, 4: 3.0, 8: 6.0}
_ROUNDS, _STEP = 3, 0.8  # of the iteration that corrects that inverse for the actual offsets
_WINDOW = 8.0  # cells, over which the background is tested
_RIDGE = 0.01  # the damping of the regression on the offsets
_CHANCE_FACTOR = 2.0  # on the variance that this regression explains by chance
# A background with less than this share of the features' variance is within their error, and moves.
_NOISE_SHARE = 0.01
# The anomalies are regressed on those that moving the background would give. At these coefficients
# the background stays entirely, and moves entirely.
_STAYS, _MOVES = 0.25, 0.6


class Background(NamedTuple):
    """The part of a plane's mean that is not the features, and how much of that stays in place."""

    values: Array  # (y, x)
    staying: Array  # (*nodes), from 0 to 1
    overall: float  # the same for the whole plane
    slopes: Array  # (2, *nodes): the gradient of the features' longest waves, which are in `values`


@dataclass(frozen=True)
class BackgroundSplitter:
    """Finds the background of planes on one grid."""

    nodes: Lattice
    offsets: Array  # (member, 2, *nodes), in the grid's cells
    spread: float  # their typical standard deviation along an axis

    @staticmethod
    def place_nodes(lines: Lines, spread: float) -> Lattice:
        """The nodes at which the offsets are needed."""
        return Lattice.of(lines, float(np.clip(spread, *_STRIDES)))

    def split(self, anomalies: Array, mean: Array, wet: Mask) -> Background:
        """The Background of one plane.

        `anomalies` (member, 1, y, x) and `mean` (y, x) are float32. Where not `wet`, the mean must
        be filled in smoothly. The features' longest waves cannot be found, and are left in the
        background. So it stays only where the anomalies do not look like shifted copies of it.
        """
        nodes = self.nodes
        cells = Lattice.of(nodes.grid)
        sources, targets = nodes.places - self.offsets, nodes.places + self.offsets
        registered = cells.at(anomalies, targets).mean(0)[None]
        template = self._invert(registered)
        for _ in range(_ROUNDS):
            smeared = nodes.at(self._sharpen(template), sources).mean(0)[None]
            template += _STEP * self._invert(
                registered - template + nodes.at(self._sharpen(smeared), targets).mean(0)
            )
        features = nodes.at(self._sharpen(template), sources)
        smeared = features.mean(0)[None]
        background = mean - nodes.onto(cells, self._sharpen(smeared))[0, 0]
        explained = features - smeared
        residual = cells.at(anomalies, nodes.places[None]) - explained
        implied = cells.at(background[None, None], sources)
        implied = (implied - implied.mean(0)) * cells.nearest(wet, nodes.places)
        sums = np.array(
            [np.einsum("kfyx,kfyx->yx", implied, anomaly) for anomaly in (residual, implied)]
        )
        sums += _NOISE_SHARE * np.einsum("kfyx,kfyx->yx", explained, explained)
        covariance, variance = nodes.blur(sums, _WINDOW / float(nodes.steps.max()))
        total_covariance, total_variance = sums.sum((1, 2))
        return Background(
            values=background,
            staying=_find_staying(covariance, variance),
            overall=float(_find_staying(total_covariance, total_variance)),
            slopes=self._regress(residual[:, 0]),
        )

    def _sharpen(self, fields: Array) -> Array:
        """Undo in advance the blur of bilinear interpolation, whose variance is 1/6 in nodes."""
        return fields + (fields - self.nodes.blur(fields, 0.5**0.5)) / np.float32(3)

    def _invert(self, registered: Array) -> Array:
        """Apply the inverse of I - K'K, as if the offsets were Gaussian and isotropic."""
        width = self.spread / float(self.nodes.steps.max())
        members = len(self.offsets)
        blurs = (
            terms * self.nodes.blur(registered, width * (2 * power) ** 0.5)
            for power, terms in _POWERS.items()
        )
        return sum(blurs, registered) * np.float32(members / (members - 1))

    def _regress(self, residual: Array) -> Array:
        """Regress the `residual` anomalies on the offsets, for a gradient. A weak fit is shrunk."""
        offsets = self.offsets
        (yy, yx), (_, xx) = np.einsum("kayx,kbyx->abyx", offsets, offsets)
        ridge = _RIDGE * (yy + xx) + np.float32(1e-6)
        y, x = products = np.einsum("kayx,kyx->ayx", offsets, residual)
        yy, xx = yy + ridge, xx + ridge
        slopes = np.array([xx * y - yx * x, yy * x - yx * y]) / (yy * xx - yx * yx)
        sums = np.array([(slopes * products).sum(0), np.einsum("kyx,kyx->yx", residual, residual)])
        explained, total = self.nodes.blur(sums, _WINDOW / float(self.nodes.steps.max()))
        by_chance = _CHANCE_FACTOR * 2 / (len(residual) - 1) * (total - explained)
        return -slopes * (1 - by_chance / (explained + np.float32(1e-20))).clip(0)


def _find_staying(covariance: Array, variance: Array) -> Array:
    """The share of the background that stays, from the sums of the regression."""
    flat = np.float32(1e-6)  # a background without any slope may as well move, which costs nothing
    return 1 - ramp((covariance + flat) / (variance + flat), _STAYS, _MOVES)
