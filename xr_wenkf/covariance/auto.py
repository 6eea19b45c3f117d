"""Choose the hybrid B of method="auto" from the ensemble. docs/method.md gives the reasons."""

import math
from dataclasses import dataclass

import numpy as np

from xr_wenkf.covariance.hybrid import Hybrid
from xr_wenkf.covariance.sample import Sample, split_bands
from xr_wenkf.covariance.spectral import Spectral
from xr_wenkf.execution.tiles import Reach
from xr_wenkf.grids.layout import Grid
from xr_wenkf.numerics.arrays import Array, Lines, Mask, PlaneStack
from xr_wenkf.numerics.geometry.taper import gaspari_cohn
from xr_wenkf.numerics.statistics.lags import LagSums, sum_lags
from xr_wenkf.numerics.wavelets.bases import most_levels

TILED_REACH = Reach(128, 32)
_SUPPORT = 3  # the Gaspari-Cohn taper is one half at a third of its radius
_MEMBERS_FOR_SHARE = 4  # from which the fine band's share of the variance is first estimated
_LEAST_FINE_SHARE = 0.01  # of the variance, below which a second band gains at most 3% in RMSE


@dataclass(frozen=True)
class LagStatistics:
    """Correlation by lag on the observed planes, in each wave band, and observation density."""

    whole: LagSums
    coarse: LagSums
    fine: LagSums
    observations: int
    cells: int

    def __add__(self, other: "LagStatistics") -> "LagStatistics":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return LagStatistics(*(a + b for a, b in pairs))


def measure_lags(
    anomalies: PlaneStack, wet: Mask | None, lines: Lines, observations: int, tiled: bool = False
) -> LagStatistics:
    """Measure correlation by lag on anomalies whose masked cells have been filled."""

    def sums(band: Array) -> LagSums:
        return sum_lags(band if wet is None else band * wet, lines)

    whole = sums(anomalies)
    few = anomalies[:_MEMBERS_FOR_SHARE]
    fine_share = np.sum(split_bands(few, lines)[1] ** 2) / (np.sum(few**2) or 1)
    if fine_share < _LEAST_FINE_SHARE / 1.5 and wet is None and not tiled:  # plainly one band
        coarse, fine = whole, LagSums(*np.zeros((3, *whole.weight.shape)))
    else:
        coarse, fine = map(sums, split_bands(anomalies, lines))
    cells = anomalies[0].size if wet is None else int(wet.sum())
    return LagStatistics(whole, coarse, fine, observations, cells)


def choose_hybrid(statistics: LagStatistics, members: float, grid: Grid, tiled: bool) -> Hybrid:
    """Fit B to the correlations: shifted wavelets plus a localized sample covariance."""
    noise = min(1 / (members - 1), 0.9)  # the squared correlation that sampling alone gives
    distance = statistics.whole.lengths(members, noise)
    deepest = most_levels(TILED_REACH.alignment) if tiled else 7
    widest = 0.75 * TILED_REACH.distance if tiled else math.inf

    def radii(lags: LagSums) -> dict[str, float]:
        by_axis = np.clip(_SUPPORT * lags.lengths(members, noise), 1, widest)
        return {role: float(f"{r:.2g}") for role, r in zip(grid.roles, by_axis, strict=True)}

    # The coarsest wavelets must span the correlations.
    depths = np.clip(np.round(np.log2(np.maximum(distance, 1))) + 1, 3, deepest)
    axes = zip(grid.roles, depths, grid.lines, strict=True)
    levels = {role: min(int(depth), most_levels(line.size)) for role, depth, line in axes}
    # Fewer members need more averaging of the variances. They are normalized, since the variance
    # may change faster than a coarse wavelet.
    smoothing = round(min(3 / math.sqrt(members - 1), 1.5), 2)
    wavelets = Spectral(levels=levels, shifts=4, smoothing=smoothing, normalize=3)
    freedom = _degrees_of_freedom(statistics.whole, members, grid.lines, _SUPPORT * distance)
    fine, whole = (lags.weight[:, 0].sum() for lags in (statistics.fine, statistics.whole))
    has_fine_waves = fine > _LEAST_FINE_SHARE * whole
    if len(grid.lines) > 1 and has_fine_waves:  # on a line, the bands' covariance is worth keeping
        sample = Sample(radii(statistics.coarse), fine_radius=radii(statistics.fine))
    else:
        sample = Sample(radii(statistics.whole))
    crowding = statistics.observations / max(statistics.cells, 1) * np.prod(np.maximum(distance, 1))
    weight = _sample_weight(members, freedom, float(crowding))
    return Hybrid([wavelets, sample], weights=[round(1 - weight, 2), weight])


def _degrees_of_freedom(lags: LagSums, members: float, lines: Lines, radii: Array) -> float:
    """Estimate how many independent patterns fit under the localization taper.

    Along each axis, that is the area of the taper over that of the tapered, squared correlation.
    """
    count = 1.0
    for axis, (line, radius) in enumerate(zip(lines, radii, strict=True)):
        steps = np.abs(np.arange(line.size) - line.size // 2)
        taper = gaspari_cohn(steps / max(radius, 1))
        squared = np.interp(steps, *lags.squared_correlation(axis, members)).clip(0)
        count *= taper.sum() / (taper @ squared)
    return count


def _sample_weight(members: float, freedom: float, crowding: float) -> float:
    """The sample covariance's weight in the hybrid, which grows with the ensemble's rank.

    It falls with the degrees of `freedom` under the taper, and with the `crowding` of observations
    there: both use up that rank, and so favour the wavelets.
    """
    rank = members - 1
    # Rounded from tuning on Lorenz-96 and six real ensembles. Nearby values did as well.
    odds = 7 * rank**0.8 / freedom**2 / (1 + crowding) ** 0.2
    return round(odds / (1 + odds), 2) if members > 2 else 0.0
