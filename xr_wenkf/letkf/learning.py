"""Learn the localization radii from the innovations at withheld sites, over many cycles.

Members that share a wrong model are correlated with each other over longer distances than with
nature. So some sites are withheld and predicted from all others, with the radii in use and with
slightly longer ones. A regression of the residuals on the difference between the two predictions
gives the factors on the radii that would have done best.
"""

import math
from dataclasses import replace

import numpy as np

from xr_wenkf.calibration.learning.carried import CarriedEstimates, Estimate, Name
from xr_wenkf.letkf.kernels.etkf import node_products
from xr_wenkf.letkf.nodes import NodeInputs
from xr_wenkf.letkf.radii import SITES_TO_VALIDATE
from xr_wenkf.numerics.arrays import ANY_LEVEL, Array, Indices
from xr_wenkf.numerics.gain import apply_covariance
from xr_wenkf.observations.innovations import Innovations, select_used

HORIZONTAL, VERTICAL = "horizontal", "vertical"
_MOST_PLACES = 400  # that are withheld. A place is one level of one site
_MOST_VALUES = 2**22  # in the products Y'T Y of all those places
_STEP = 0.1  # in the logarithm of a radius
_LONGEST_STEP = 0.15  # from one cycle to the next, as the regression is only linear
_PRIOR = Estimate(0.0, 0.2**2)  # where the data say little, the radii from the members stay
_LIMITS = {HORIZONTAL: np.log([0.25, 4]), VERTICAL: np.log([0.25, 1.5])}
# The horizontal radius that is best for one analysis takes too much spread from a cycle. So this
# much of a lengthening, in the logarithm, is not followed.
_LENGTHENING_IGNORED = {HORIZONTAL: 0.3, VERTICAL: 0.0}
_LARGEST_RESIDUAL = 3.0  # standard deviations, at which residuals are clipped


def recall_radii(learnt: CarriedEstimates | None, part: str) -> tuple[float, float]:
    """The learnt factors on the horizontal and the vertical radius that the members suggest."""
    horizontal, vertical = (_recall(learnt, (part, kind)) for kind in (HORIZONTAL, VERTICAL))
    return math.exp(horizontal), math.exp(vertical)


def _recall(learnt: CarriedEstimates | None, name: Name) -> float:
    if learnt is None or (estimate := learnt.radii.get(name)) is None:
        return 0.0
    kind = name[-1]
    best = _PRIOR.combine(estimate.value, estimate.variance).value
    low, high = _LIMITS[kind]
    return float(np.clip(best - np.clip(best, 0, _LENGTHENING_IGNORED[kind]), low, high))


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
    lengths, vertical_radius = inputs.nodes.lengths, inputs.vertical_radius
    predicted = withheld.predict(lengths, vertical_radius)
    residuals = withheld.innovations - predicted
    if not (robust_std := 1.48 * np.median(np.abs(residuals))):
        return CarriedEstimates()
    residuals = residuals.clip(-_LARGEST_RESIDUAL * robust_std, _LARGEST_RESIDUAL * robust_std)
    estimates: dict[Name, Estimate] = {}
    for kind in kinds:
        if kind == HORIZONTAL:
            with_longer = withheld.predict(lengths * math.exp(_STEP), vertical_radius)
        elif math.isfinite(vertical_radius):
            with_longer = withheld.predict(lengths, vertical_radius * math.exp(_STEP))
        else:
            continue
        slopes = (with_longer - predicted) / _STEP
        if (information := float(slopes @ slopes / np.mean(residuals**2))) > 1e-6:
            best = _recall(learnt, (part, kind)) + float(slopes @ residuals / (slopes @ slopes))
            old = learnt.radii.get((part, kind))
            new = old.combine(best, 1 / information) if old else Estimate(best, 1 / information)
            estimates[part, kind] = _limit_step(new, old)
    return CarriedEstimates(radii=estimates)


def _with_values(inputs: NodeInputs, sets: list[Innovations], values: list[Array]) -> NodeInputs:
    """The inputs with innovations from `values`, the observations before a static part was removed.

    What a static part leaves is so rough that ever shorter radii would win.
    """
    if not values:
        return inputs
    restored = [
        replace(observed, values=whole) for observed, whole in zip(sets, values, strict=True)
    ]
    innovations = [
        used.correlation().whiten(used.innovation()[None])[0] for used in select_used(restored)
    ]
    rows = inputs.table.rows.copy()
    rows[inputs.sites.places, inputs.update.size] = np.concatenate(innovations)
    return replace(inputs, table=inputs.table._replace(rows=rows))


def _limit_step(estimate: Estimate, old: Estimate | None) -> Estimate:
    """Clip an estimate, so that with the prior it is within `_LONGEST_STEP` of the `old` one."""
    start = _PRIOR.combine(old.value, old.variance).value if old else 0.0
    weight = _PRIOR.variance / (_PRIOR.variance + estimate.variance)
    low, high = (start - _LONGEST_STEP) / weight, (start + _LONGEST_STEP) / weight
    return estimate._replace(value=float(np.clip(estimate.value, low, high)))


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
        self._inputs = inputs
        self._place = np.searchsorted(chosen, place[self.rows])
        self._sites = site[firsts[chosen]]
        levels = sites.levels[firsts[chosen]]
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
        weights = apply_covariance(products[:, :size, :size], products[:, :size, size, None])
        return np.sum(self._anomalies * weights[self._place, :, 0], axis=1)
