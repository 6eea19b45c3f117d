"""Choose a covariance from the ensemble and the observations. docs/auto.md gives the reasons."""

import math
from dataclasses import dataclass

import numpy as np

from xr_wenkf.covariance.base import Frame, Reach
from xr_wenkf.covariance.hybrid import Hybrid
from xr_wenkf.covariance.sample import Sample, two_bands
from xr_wenkf.covariance.spectral import Spectral
from xr_wenkf.kernels.arrays import Array, Lines
from xr_wenkf.kernels.bases import most_levels
from xr_wenkf.kernels.lags import LagSums, lag_sums

TILED_REACH = Reach(128, 32)
_SUPPORT = 3  # the Gaspari-Cohn taper is one half at a third of its radius
_MOST_MEMBERS_FOR_BANDS = 60


@dataclass(frozen=True)
class Evidence:
    """The lag statistics of the observed planes, and how densely they are observed."""

    whole: LagSums
    coarse: LagSums
    fine: LagSums
    observations: int
    cells: int

    def __add__(self, other: "Evidence") -> "Evidence":
        return Evidence(
            *(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True))
        )


def gather_evidence(
    anomalies: Array, wet: Array | None, lines: Lines, observations: int
) -> Evidence:
    """The evidence in anomalies (member, plane, *grid) whose masked cells have been filled."""
    bands = [anomalies, *two_bands(anomalies, lines)]
    whole, coarse, fine = (lag_sums(band if wet is None else band * wet, lines) for band in bands)
    cells = anomalies[0].size if wet is None else int(wet.sum())
    return Evidence(whole, coarse, fine, observations, cells)


def choose(evidence: Evidence, members: int, frame: Frame, tiled: bool) -> Hybrid:
    """Shifted wavelets plus a sample covariance that is localized band by band."""
    distance = evidence.whole.noise_distance(members)
    deepest = most_levels(TILED_REACH.alignment) if tiled else 7
    widest = 0.75 * TILED_REACH.distance if tiled else math.inf

    def radii(lags: LagSums) -> dict[str, float]:
        found = np.clip(_SUPPORT * lags.noise_distance(members), 1, widest)
        return {role: float(f"{r:.2g}") for role, r in zip(frame.roles, found, strict=True)}

    levels = {
        role: min(
            int(np.clip(np.round(np.log2(max(d, 1))) + 1, 3, deepest)), most_levels(line.size)
        )
        for role, d, line in zip(frame.roles, distance, frame.lines, strict=True)
    }
    smoothing = round(min(3 / math.sqrt(members - 1), 1.5), 2)
    wavelets = Spectral(levels=levels, shifts=4, smoothing=smoothing, normalize=3)  # type: ignore[arg-type]
    if members <= _MOST_MEMBERS_FOR_BANDS:
        sample = Sample(radii(evidence.coarse), fine_radius=radii(evidence.fine))  # type: ignore[arg-type]
    else:
        sample = Sample(radii(evidence.whole))  # type: ignore[arg-type]
    crowding = evidence.observations / max(evidence.cells, 1) * np.prod(np.maximum(distance, 1))
    weight = _sample_weight(members, float(crowding))
    return Hybrid([wavelets, sample], weights=[round(1 - weight, 2), weight])


def _sample_weight(members: int, crowding: float) -> float:
    """More members earn the sample part trust. Many observations in its reach exhaust its rank."""
    freedom = members - 1
    odds = (math.sqrt(freedom / 6) + (freedom / 100) ** 2) / (1 + crowding) ** 0.1
    return round(odds / (1 + odds), 2) if members > 2 else 0.0
