"""Learn the localization radii from the innovations at withheld sites, over many cycles.

Members that share a wrong model predict each other from further off than they predict nature. So
some sites are predicted from all others, with the radii in use and with slightly longer ones. A
regression of the misses on that difference gives the factors that would have done best.
"""

import math
from dataclasses import replace

import numpy as np

from xr_wenkf.calibration.learning.learnt import CarriedEstimates, Estimate, Name
from xr_wenkf.letkf.kernels.etkf import node_products
from xr_wenkf.letkf.nodes import NodeInputs
from xr_wenkf.letkf.radii import SITES_TO_VALIDATE
from xr_wenkf.numerics.arrays import ANY_LEVEL, Array, Indices
from xr_wenkf.numerics.gain import apply_covariance
from xr_wenkf.observations.innovations import Innovations, select_used

HORIZONTAL, VERTICAL = "horizontal", "vertical"
_MOST_PLACES, _MOST_VALUES = 400, 2**22  # sites at one level that are withheld; their products
_STEP = 0.1  # in the logarithm of a radius
_LONGEST_STEP = 0.15  # from one cycle to the next, as the regression is only linear
_PRIOR = Estimate(0.0, 0.2**2)  # the members' own choice, which holds where the data say little
_LIMITS = {HORIZONTAL: np.log([0.25, 4]), VERTICAL: np.log([0.25, 1.5])}
# The horizontal radius that is best for one analysis takes too much spread from a cycle. So this
# much of a lengthening, in the logarithm, is not followed.
_LENGTHENING_IGNORED = {HORIZONTAL: 0.3, VERTICAL: 0.0}
_LARGEST_MISS = 3.0  # standard deviations, beyond which a miss counts no more


def recall_radii(learnt: CarriedEstimates | None, part: str) -> tuple[float, float]:
    """The factors on the horizontal and the vertical radius that the members suggest."""
    horizontal, vertical = (_recall(learnt, (part, kind)) for kind in (HORIZONTAL, VERTICAL))
    return math.exp(horizontal), math.exp(vertical)


def _recall(learnt: CarriedEstimates | None, name: Name) -> float:
    if learnt is None or (own := learnt.radii.get(name)) is None:
        return 0.0
    best = _PRIOR.combine(own.value, own.variance).value
    return float(
        np.clip(best - np.clip(best, 0, _LENGTHENING_IGNORED[name[-1]]), *_LIMITS[name[-1]])
    )


def learn_radii(
    inputs: NodeInputs | None,
    sets: list[Innovations],
    whole_values: list[Array],
    learnt: CarriedEstimates,
    part: str,
    kinds: list[str],
) -> CarriedEstimates:
    """Update the factors on the radii of those `kinds`, which the user left open."""
    if inputs is None or len(inputs.sites.points) < SITES_TO_VALIDATE:
        return CarriedEstimates()
    withheld = _Withheld(_with_values(inputs, sets, whole_values))
    if not len(withheld.rows):
        return CarriedEstimates()
    radii = inputs.nodes.lengths, inputs.vertical_radius
    predicted = withheld.predict(*radii)
    misses = withheld.innovations - predicted
    if not (size := 1.48 * np.median(np.abs(misses))):
        return CarriedEstimates()
    misses = misses.clip(-_LARGEST_MISS * size, _LARGEST_MISS * size)
    found: dict[Name, Estimate] = {}
    longer = {
        HORIZONTAL: (radii[0] * math.exp(_STEP), radii[1]),
        VERTICAL: (radii[0], radii[1] * math.exp(_STEP)),
    }
    for kind in (kind for kind in kinds if kind == HORIZONTAL or math.isfinite(radii[1])):
        slopes = (withheld.predict(*longer[kind]) - predicted) / _STEP
        if (information := float(slopes @ slopes / np.mean(misses**2))) > 1e-6:
            used = _recall(learnt, (part, kind))
            best = used + float(slopes @ misses / (slopes @ slopes)), 1 / information
            old = learnt.radii.get((part, kind))
            found[part, kind] = _limit(old.combine(*best) if old else Estimate(*best), old)
    return CarriedEstimates(radii=found)


def _with_values(inputs: NodeInputs, sets: list[Innovations], values: list[Array]) -> NodeInputs:
    """Put back a static part. What it leaves is so rough that ever shorter radii would win."""
    if not values:
        return inputs
    whole = select_used([replace(own, values=v) for own, v in zip(sets, values, strict=True)])
    innovations = [own.correlation().whiten(own.innovation()[None])[0] for own in whole]
    rows = inputs.table.rows.copy()
    rows[inputs.sites.places, inputs.update.size] = np.concatenate(innovations)
    return replace(inputs, table=inputs.table._replace(rows=rows))


def _limit(estimate: Estimate, old: Estimate | None) -> Estimate:
    """Pull an estimate back, so that the factor that it gives is near the `old` one's."""
    start = _PRIOR.combine(old.value, old.variance).value if old else 0.0
    weight = _PRIOR.variance / (_PRIOR.variance + estimate.variance)
    ends = (start - _LONGEST_STEP) / weight, (start + _LONGEST_STEP) / weight
    return estimate._replace(value=float(np.clip(estimate.value, *ends)))


class _Withheld:
    """A sample of the observations, each of which is predicted without its own site."""

    def __init__(self, inputs: NodeInputs) -> None:
        sites, size = inputs.sites, inputs.update.size
        site = np.repeat(np.arange(len(sites.points)), np.diff(sites.starts))
        is_first = np.append(True, (np.diff(site) != 0) | (np.diff(sites.levels) != 0))
        firsts = np.flatnonzero(is_first)
        chosen = np.flatnonzero(np.isfinite(sites.points[site[firsts]]).all(1))
        count = min(_MOST_PLACES, _MOST_VALUES // size**2)
        chosen = np.sort(np.random.default_rng(0).permutation(chosen)[:count])
        place = np.cumsum(is_first) - 1
        self.rows: Indices = np.flatnonzero(np.isin(place, chosen))
        self._inputs, self._place = inputs, np.searchsorted(chosen, place[self.rows])
        self._sites, levels = site[firsts[chosen]], sites.levels[firsts[chosen]]
        self._levels = np.where(levels == ANY_LEVEL, np.median(inputs.nodes.levels), levels)
        table = inputs.table.rows[self.rows].astype(float)
        # In units of the innovation's own standard deviation, so that no set decides alone.
        table /= np.sqrt(1 + np.sum(table[:, :size] ** 2, axis=1, keepdims=True))
        self._anomalies, self.innovations = table[:, :size], table[:, size]

    def predict(self, lengths: Array, vertical_radius: float) -> Array:
        """The increment of the mean at each row, from the other sites within these radii."""
        inputs, sites, size = self._inputs, self._inputs.sites, self._inputs.update.size
        points = sites.metric.scale(sites.points[self._sites], lengths)
        tapers = sites.search(lengths).tapers(points)[0]
        tapers.values[tapers.sites == np.repeat(self._sites, np.diff(tapers.starts))] = 0
        products = node_products(inputs.table, tapers, self._levels, vertical_radius)
        weights = apply_covariance(products[:, :size, :size], products[:, :size, size, None])[
            ..., 0
        ]
        return np.sum(self._anomalies * weights[self._place], axis=1)
