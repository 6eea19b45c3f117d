"""Interpolate the static part of the forecast's error from the observations to anywhere.

With C the covariance of the innovations d, the static part is S H' C^-1 d. Up to `_WHOLE` rows are
solved together, which is exact. More are solved in overlapping patches, whose results are blended.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from xr_wenkf.analysis.calibration.model import Model, invert
from xr_wenkf.analysis.calibration.neighbours import has_enough_sites
from xr_wenkf.analysis.calibration.rows import Profile, order_by_place
from xr_wenkf.analysis.calibration.space import Places
from xr_wenkf.kernels.arrays import Array, Indices, Points
from xr_wenkf.kernels.threads import run_slices

_WHOLE = 1500
_ROWS_A_CENTRE, _PATCHES_A_ROW, _BLENDED = 48, 6, 3
_UNAVERAGED, _MOST_AVERAGED = 10_000, 16  # the rows that are kept, and how many may make one
_PAIRS_AT_ONCE = 2**16
_FAINT = 2e-3  # the explained share at about three lengths from the last observation
_FADING = 2, 4  # radii of the network from its middle, between which the static part fades out


class _Patch(NamedTuple):
    places: Places
    weights: Array  # the static part is the sum of these, times the correlation with each row
    explained: Array  # likewise for the explained share of its variance, and squared correlations
    most: float  # the largest share that is explained at a row


@dataclass(frozen=True)
class StaticSolution:
    """The static part of one variable's error, as a function of place."""

    length: float
    scales: dict[str, float]
    profile: Profile
    centres: Points
    patches: list[_Patch]
    middle: Points  # of the network
    radius: float

    @classmethod
    def of(cls, model: Model) -> "StaticSolution":
        """Solve for the static part of the innovations in a model's rows."""
        model = _average(replace(model, noise=model.noise + model.added, added=0.0))
        places = model.rows.places
        centres, groups = _cut_patches(places.points)
        patches: dict[int, _Patch] = {}

        def work(run: slice) -> None:
            patches.update((i, _solve_patch(model, groups[i])) for i in range(len(groups))[run])

        run_slices(work, len(groups), 16)
        solved = [patches[number] for number in range(len(groups))]
        middle, radius = places.points.mean(0), np.inf
        if has_enough_sites(model.rows):
            radius = np.linalg.norm(places.points - middle, axis=1).max()
        return cls(model.length, model.scales, model.rows.profile, centres, solved, middle, radius)

    def at(self, places: Places) -> Array:
        """The static part at places that have every covariate."""
        return self.on_planes(places, {}, 1)[0][0]

    def on_planes(
        self, places: Places, planes: dict[str, Array], count: int
    ) -> tuple[Array, Array]:
        """The static part (plane, place), and the standard deviation left of it over the fitted.

        `planes` has the covariates that `places` lack, on each of `count` planes. Far from all
        observations both results fall to zero, as nothing is known of the error there.
        """
        found = np.zeros((2, len(places), count))
        nearest, shares = _blend(self.centres, places.points)
        for patches, share in zip(nearest.T, shares.T, strict=True):
            found += share[:, None] * self._from_patches(patches, places, planes, count)
        values, explained = found
        if planes:
            amplitude = self.profile.at(planes, count)[:, None]
        else:
            amplitude = self.profile.at(places.covariates, len(places))
        # A network says nothing of correlations over distances far greater than its own size.
        away = np.linalg.norm(places.points - self.middle, axis=1) / self.radius
        amplitude = amplitude * np.interp(away, _FADING, (1, 0))
        left = np.sqrt((1 - explained) * explained / (explained + _FAINT))
        return values.T * amplitude, left.T * amplitude

    def _from_patches(
        self, numbers: Indices, places: Places, planes: dict[str, Array], count: int
    ) -> Array:
        """The static part and its explained share (2, place, plane), from one patch for each."""
        found, order = np.zeros((2, len(places), count)), np.argsort(numbers, kind="stable")
        parts = np.split(order, np.searchsorted(numbers[order], range(1, len(self.patches))))

        def work(run: slice) -> None:
            for patch, own in zip(self.patches[run], parts[run], strict=True):
                rows, size = patch.places.covariates, len(patch.places)
                between = np.exp(-self._differences(rows, planes)) * np.ones((size, count))
                weights = patch.weights[:, None] * between
                explained = patch.explained[:, None] * between**2
                for at in np.array_split(own, len(own) * size // _PAIRS_AT_ONCE + 1):
                    near = self._correlate(places[at], patch.places)
                    found[0, at] = near @ weights
                    found[1, at] = np.minimum(np.square(near, out=near) @ explained, patch.most)

        run_slices(work, len(self.patches), 16)
        return found

    def _correlate(self, first: Places, second: Places) -> Array:
        """The correlation (first, second), by distance and the covariates that both have."""
        exponent = cdist(first.points, second.points) * (-1 / self.length)
        exponent -= self._differences(first.covariates, second.covariates)
        return np.exp(exponent, out=exponent)

    def _differences(self, first: dict[str, Array], second: dict[str, Array]) -> Array | float:
        """The sum (first, second) of the scaled differences in the covariates that both have."""
        if not (names := [name for name in self.scales if name in first and name in second]):
            return 0.0
        both = (np.transpose([own[n] / self.scales[n] for n in names]) for own in (first, second))
        return cdist(*both, "cityblock")


def _solve_patch(model: Model, index: Indices) -> _Patch:
    places, noise, std = model.rows.places[index], model.noise[index], model.std[index]
    covariance = model.covariance(index)
    prior = covariance.diagonal().copy()
    np.einsum("ii->i", covariance)[:] += noise
    inverse = invert(covariance)[0]
    weights = std**2 / model.rows.amplitude[index] * (inverse @ model.rows.innovation[index])
    # The explained share is known at each row, with that row and without it. An isolated row
    # counts with the first. Among many, a point between them is like a row that was left out.
    without = (1 / inverse.diagonal() - noise).clip(0, prior)
    with_it = without * noise / (without + noise)
    squares = np.square(model.correlation(places, places.distances()))
    crowd = squares.sum(1)
    share = 1 - (with_it + (crowd - 1) * without) / crowd / prior
    return _Patch(places, weights, share / crowd, float(np.max(1 - with_it / prior)))


def _cut_patches(points: Points) -> tuple[Points, list[Indices]]:
    """The centres of the patches, and the rows of each: those that have it among their nearest."""
    if len(points) <= _WHOLE:
        return points[:1], [np.arange(len(points))]
    by_place = order_by_place(points, _ROWS_A_CENTRE // 4)
    runs = np.array_split(by_place, len(points) // _ROWS_A_CENTRE)
    centres = np.unique(points[[run[len(run) // 2] for run in runs]], axis=0)
    nearest = KDTree(centres).query(points, range(1, min(_PATCHES_A_ROW, len(centres)) + 1))[1]
    order = np.argsort(nearest.ravel(), kind="stable")
    ends = np.cumsum(np.bincount(nearest.ravel(), minlength=len(centres)))[:-1]
    return centres, [own[:_WHOLE] for own in np.split(order // nearest.shape[1], ends)]


def _blend(centres: Points, points: Points) -> tuple[Indices, Array]:
    """The nearest patches of each point, with shares that vary continuously from point to point."""
    if len(centres) == 1:
        return np.zeros((len(points), 1), int), np.ones((len(points), 1))
    distance, nearest = KDTree(centres).query(points, min(_BLENDED + 1, len(centres)))
    closeness = 1 / (distance + 1e-9)
    shares = (closeness[:, :-1] - closeness[:, -1:] + 1e-9 * closeness[:, :-1]) ** 2
    return nearest[:, :-1], shares / shares.sum(1, keepdims=True)


def _average(model: Model) -> Model:
    """Average near rows in groups if there are very many, so that the cost stays small."""
    rows = model.rows
    size = 2 ** int(np.log2(np.clip(len(rows) / _UNAVERAGED, 1, _MOST_AVERAGED)))
    if size == 1:
        return model
    scaled = [rows.places.covariates[name] / scale for name, scale in model.scales.items()]
    order = order_by_place(np.column_stack([rows.places.points / model.length, *scaled]), size)
    return _merge(model, order, size)


def _merge(model: Model, order: Indices, size: int) -> Model:
    """Average the runs that a balanced KD-tree's leaves make of `order`, weighted by precision."""
    rows, starts = model.rows, np.array([0, len(order)])
    while len(order) / (len(starts) - 1) > size:
        starts = np.sort(np.append(starts, starts[:-1] + np.diff(starts) // 2))
    # A precise row does not outweigh its group by more than the static part varies within that.
    weights = 1 / (model.noise + 0.05 * model.std**2)[order]
    weights /= np.repeat(np.add.reduceat(weights, starts[:-1]), np.diff(starts))

    def mean(values: Array) -> Array:
        return np.add.reduceat(values[order].T * weights, starts[:-1], axis=-1).T

    covariates = {name: mean(values) for name, values in rows.places.covariates.items()}
    stored = np.array([mean(member[rows.columns] * rows.unit) for member in rows.stored])
    merged = replace(
        rows[order[starts[:-1]]],
        places=Places(mean(rows.places.points), covariates),
        innovation=mean(rows.innovation),
        spread=np.linalg.norm(stored, axis=0),
        unit=np.ones(stored.shape[1]),
        columns=np.arange(stored.shape[1]),
        stored=stored,
    )
    noise = np.add.reduceat(weights**2 * model.noise[order], starts[:-1])
    std = model.std[0] / rows.amplitude[0] * merged.amplitude
    return replace(model, rows=merged, std=std, noise=noise)
