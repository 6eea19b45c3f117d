"""Read a few planes of each variable, and measure the ensemble's correlation lengths on them."""

from dataclasses import dataclass

import numpy as np

from xr_wenkf.grids.planes import Planes
from xr_wenkf.letkf.method import LONGEST_SHIFT
from xr_wenkf.numerics.arrays import Array
from xr_wenkf.numerics.statistics.lags import LAGS, correlation_length, sum_lags
from xr_wenkf.observations.windows import Window

_HALF = 0.5  # the squared correlation at one length
_COLUMNS = 1000
_SHORT_LAGS = 6  # grid steps. Longer lags are measured only if these do not reach one length

SampledPlanes = list[tuple[Window, Planes]]


@dataclass(frozen=True)
class Scales:
    """Correlation lengths: the distances at which the squared correlation falls to one half."""

    horizontal: Array  # in grid steps along each axis
    vertical: float | None  # in levels, where there are any
    members: float  # the effective ensemble size

    @classmethod
    def of(cls, sample: SampledPlanes, members: float) -> "Scales":
        """Measure the lengths of each variable that has spread, and take their geometric mean."""
        varying = [(window, planes) for window, planes in sample if planes.scale.any()]
        if not varying:
            return cls(np.ones(len(sample[0][0].lines)), None, members)
        logs = [np.log(_measure_horizontal(window, planes, members)) for window, planes in varying]
        horizontal = np.exp(np.mean(logs, axis=0))
        vertical = [
            _measure_vertical(window, planes, members)
            for window, planes in varying
            if np.count_nonzero(planes.scale) > 1
        ]
        mean = float(np.exp(np.mean(np.log(vertical)))) if vertical else None
        return cls(horizontal, mean, members)

    def shift(self, roles: tuple[str, ...]) -> tuple[int, ...]:
        """The grid steps to shift members by: about one length, and less with more members."""
        # Further shifts blur the covariance, and more members need less help.
        steps = np.round(0.9 * self.horizontal * (10 / self.members) ** 0.25).clip(1, LONGEST_SHIFT)
        return tuple(0 if role == "z" else int(n) for n, role in zip(steps, roles, strict=True))


def _measure_horizontal(window: Window, planes: Planes, members: float) -> Array:
    for longest in (_SHORT_LAGS, LAGS[-1]):
        sums = sum_lags(planes.anomalies, window.lines, longest=longest)
        curves = [sums.squared_correlation(axis, members) for axis in range(len(window.lines))]
        if all(squared.min() < _HALF for _, squared in curves):
            break
    return sums.lengths(members, _HALF)


def _measure_vertical(window: Window, planes: Planes, members: float) -> float:
    flat = planes.anomalies.reshape(*planes.anomalies.shape[:2], -1)
    columns = flat[..., :: max(flat.shape[2] // _COLUMNS, 1)].astype(float).transpose(2, 1, 0)
    products = columns @ columns.mT
    noise = 1 / (members - 1)
    spread = np.sqrt(np.einsum("pll->pl", products))
    weight = spread[:, :, None] * spread[:, None]
    sums = (products**2 / np.maximum(weight, 1e-20)).sum(0), weight.sum(0)
    lags, pairs = np.unique(np.abs(window.levels[:, None] - window.levels), return_inverse=True)
    squared, total = (np.bincount(pairs.ravel(), values.ravel()) for values in sums)
    seen = total > 0
    unbiased = (squared[seen] / total[seen] - noise) / max(1 - noise, 0.5)
    return correlation_length(lags[seen], unbiased, _HALF)
