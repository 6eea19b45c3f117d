"""Predict observations from their nearest neighbours: a cheap stand-in for a whole analysis.

The covariance is the members' own, tapered, plus a smooth one of full rank. The reach of both is
set by the distance to the furthest neighbour, so they adapt to the density of the network.
"""

from dataclasses import dataclass

import numpy as np

from xr_wenkf.numerics.arrays import Array, Indices, ObservationVectors, PerObservation
from xr_wenkf.numerics.geometry.neighbours import build_tree, separation
from xr_wenkf.numerics.geometry.taper import gaspari_cohn

_NEIGHBOURS = 32
_TAPER, _SMOOTH = 4.0, 2.5  # the reach of each part, over the distance to the furthest neighbour
_MEMBERS_SHARE = 0.6
GROSS = 3.0  # standard deviations, beyond which an observation pulls less the further off it is


@dataclass(frozen=True)
class Neighbourhoods:
    """Some target observations, each with its nearest neighbours among some others."""

    rows: Indices  # of all that take part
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
        return cls(rows, numbers.reshape(groups.shape), gaspari_cohn(apart / _TAPER), smooth)

    @property
    def targets(self) -> Indices:
        """The index of each target among `rows`."""
        return self.groups[:, 0]

    def krige(
        self, anomalies: ObservationVectors, innovations: PerObservation, errors: PerObservation
    ) -> Array:
        """Each target's innovation less what its neighbours predict; and the spread that is left.

        The inputs run over `rows`.
        """
        scaled = (anomalies / errors).T[self.groups] / np.sqrt(len(anomalies) - 1)
        spread, known = np.linalg.norm(scaled, axis=-1), (innovations / errors)[self.groups[:, 1:]]
        covariance = _MEMBERS_SHARE * self.taper * (scaled @ scaled.swapaxes(1, 2))
        covariance += (1 - _MEMBERS_SHARE) * self.smooth * spread[:, None] * spread[..., None]
        noise = np.maximum((known / GROSS) ** 2 - spread[:, 1:] ** 2, 1)
        system = covariance[:, 1:, 1:] + noise[..., None] * np.eye(known.shape[1])
        weights = np.linalg.solve(system, covariance[:, 1:, :1])[..., 0]
        predicted, removed = ((weights * own).sum(1) for own in (known, covariance[:, 0, 1:]))
        unit, variance = errors[self.targets], (covariance[:, 0, 0] - removed).clip(0)
        return np.array([innovations[self.targets] - unit * predicted, unit * np.sqrt(variance)])
