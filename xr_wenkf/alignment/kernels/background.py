"""Split the members' mean into the features, which move, and a background, which stays.

A mountain's mark on surface pressure is in one place in all members, and so is the warmth of the
tropics. The members' anomalies show the features alone. With K the average over the members'
offsets, the anomalies moved onto the template have the mean (I - K'K) m, where m is the features.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xr_wenkf.alignment.kernels.lattice import Lattice
from xr_wenkf.numerics.arrays import Array, Lines, Mask, ramp

_STRIDES = 2, 4  # cells between the nodes, which follow the offsets' spread within these limits
# The inverse of I - K'K is the sum of the powers of K'K, each a Gaussian blur. These are the powers
# that are taken, and how many each stands for. The rest are waves too long to show in the members.
_POWERS = {1: 1.0, 2: 1.5, 4: 3.0, 8: 6.0}
_ROUNDS, _STEP = 3, 0.8  # of the iteration that corrects this for the offsets as they are
_WINDOW = 8.0  # cells, over which the background is tested
_RIDGE, _CAUTION = 0.01, 2.0  # a regression's damping, and the factor on what chance explains
_DOUBT = 0.01  # of the features' variance: a background with less is within their error, and moves
_STAYS, _MOVES = 0.25, 0.6  # the regression coefficients at which it stays, and moves whole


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
        background. So it stays only where the anomalies do not look like its own shifts.
        """
        nodes, cells = self.nodes, Lattice.of(self.nodes.grid)
        sources, targets = nodes.places - self.offsets, nodes.places + self.offsets
        seen = cells.at(anomalies, targets).mean(0)[None]
        template = self._invert(seen)
        for _ in range(_ROUNDS):
            smeared = nodes.at(self._sharpen(template), sources).mean(0)[None]
            template += _STEP * self._invert(
                seen - template + nodes.at(self._sharpen(smeared), targets).mean(0)
            )
        features = nodes.at(self._sharpen(template), sources)
        background = (
            mean - nodes.onto(cells, self._sharpen(smeared := features.mean(0)[None]))[0, 0]
        )
        explained = features - smeared
        rest = cells.at(anomalies, nodes.places[None]) - explained
        implied = cells.at(background[None, None], sources)
        implied = (implied - implied.mean(0)) * cells.nearest(wet, nodes.places)
        sums = np.array([np.einsum("kfyx,kfyx->yx", implied, own) for own in (rest, implied)])
        sums += _DOUBT * np.einsum("kfyx,kfyx->yx", explained, explained)
        local = nodes.blur(sums, _WINDOW / float(nodes.steps.max()))
        shares = _find_staying(*local), float(_find_staying(*sums.sum((1, 2))))
        return Background(background, *shares, self._regress(rest[:, 0]))

    def _sharpen(self, fields: Array) -> Array:
        """Undo in advance the blur of bilinear interpolation, whose variance is 1/6 in nodes."""
        return fields + (fields - self.nodes.blur(fields, 0.5**0.5)) / np.float32(3)

    def _invert(self, seen: Array) -> Array:
        """Apply the inverse of I - K'K, as if the offsets were Gaussian and isotropic."""
        width, members = self.spread / float(self.nodes.steps.max()), len(self.offsets)
        blurs = (n * self.nodes.blur(seen, width * (2 * k) ** 0.5) for k, n in _POWERS.items())
        return sum(blurs, seen) * np.float32(members / (members - 1))

    def _regress(self, rest: Array) -> Array:
        """Regress the anomalies `rest` on the offsets, for a gradient. A weak fit is shrunk."""
        offsets = self.offsets
        (yy, yx), (_, xx) = np.einsum("kayx,kbyx->abyx", offsets, offsets)
        ridge = _RIDGE * (yy + xx) + np.float32(1e-6)
        y, x = products = np.einsum("kayx,kyx->ayx", offsets, rest)
        yy, xx = yy + ridge, xx + ridge
        slopes = np.array([xx * y - yx * x, yy * x - yx * y]) / (yy * xx - yx * yx)
        sums = np.array([(slopes * products).sum(0), np.einsum("kyx,kyx->yx", rest, rest)])
        explained, total = self.nodes.blur(sums, _WINDOW / float(self.nodes.steps.max()))
        by_chance = _CAUTION * 2 / (len(rest) - 1) * (total - explained)
        return -slopes * (1 - by_chance / (explained + np.float32(1e-20))).clip(0)


def _find_staying(covariance: Array, variance: Array) -> Array:
    flat = np.float32(1e-6)  # a background without any slope may as well move, which costs nothing
    return 1 - ramp((covariance + flat) / (variance + flat), _STAYS, _MOVES)
