"""Predict observations from their nearest neighbours: a cheap stand-in for a whole analysis.

The covariance is a hybrid: the localized sample covariance, plus a smooth one of full rank. Their
cutoffs scale with the distance to the furthest neighbour, so they adapt to the network's density.
"""

from dataclasses import dataclass

import numpy as np

from xr_wenkf.numerics.arrays import Array, Indices, ObservationVectors, PerObservation
from xr_wenkf.numerics.geometry.neighbours import build_tree, separation
from xr_wenkf.numerics.geometry.taper import gaspari_cohn

_NEIGHBOURS = 32
_TAPER, _SMOOTH = 4.0, 2.5  # the cutoff of each part, over the distance to the furthest neighbour
_MEMBERS_SHARE = 0.6
GROSS = 3.0  # standard deviations, beyond which an observation's weight falls with its innovation


@dataclass(frozen=True)
class Neighbourhoods:
    """Target observations, each with the nearest of the observations that may predict it."""

    rows: Indices  # of all the targets and neighbours
    groups: Indices  # (target, 1 + neighbour), among `rows`: each target, and then its neighbours
    taper: Array  # (target, 1 + neighbour, 1 + neighbour)
    smooth: Array  # likewise: the correlations of the smooth part

    @classmethod
    def of(
        cls, places: Array, planes: Indices, periods: Array, among: Indices, targets: Indices
    ) -> "Neighbourhoods":
        """From `places` (2, observation). The smooth part links only those of the same `planes`."""
        points = places.T.copy()
        for axis in np.flatnonzero(periods):
            points[:, axis] = points[:, axis] % periods[axis] % periods[axis]
        ranks = range(1, min(_NEIGHBOURS, len(among)) + 1)
        distances, near = build_tree(points[among], periods).query(points[targets], ranks)
        groups = np.column_stack([targets, among[near]])
        apart = separation(points[groups, None], points[groups[:, None]], periods)
        apart /= np.maximum(distances[:, -1], 1)[:, None, None]
        smooth = gaspari_cohn(apart / _SMOOTH) * (planes[groups, None] == planes[groups[:, None]])
        rows, numbers = np.unique(groups, return_inverse=True)
        return cls(
            rows=rows,
            groups=numbers.reshape(groups.shape),
            taper=gaspari_cohn(apart / _TAPER),
            smooth=smooth,
        )

    @property
    def targets(self) -> Indices:
        """The index of each target among `rows`."""
        return self.groups[:, 0]

    def krige(
        self, anomalies: ObservationVectors, innovations: PerObservation, errors: PerObservation
    ) -> Array:
        """Each target's innovation less what its neighbours predict, and its posterior spread.

        The inputs run over `rows`.
        """
        scaled = (anomalies / errors).T[self.groups] / np.sqrt(len(anomalies) - 1)
        spread = np.linalg.norm(scaled, axis=-1)
        neighbour_innovations = (innovations / errors)[self.groups[:, 1:]]
        covariance = _MEMBERS_SHARE * self.taper * (scaled @ scaled.swapaxes(1, 2))
        covariance += (1 - _MEMBERS_SHARE) * self.smooth * spread[:, None] * spread[..., None]
        noise = np.maximum((neighbour_innovations / GROSS) ** 2 - spread[:, 1:] ** 2, 1)
        system = covariance[:, 1:, 1:] + noise[..., None] * np.eye(neighbour_innovations.shape[1])
        weights = np.linalg.solve(system, covariance[:, 1:, :1])[..., 0]
        predicted = (weights * neighbour_innovations).sum(1)
        removed = (weights * covariance[:, 0, 1:]).sum(1)
        variance = (covariance[:, 0, 0] - removed).clip(0)
        unit = errors[self.targets]
        return np.array([innovations[self.targets] - unit * predicted, unit * np.sqrt(variance)])
