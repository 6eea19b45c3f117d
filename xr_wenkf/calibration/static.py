"""Interpolate the static part of the forecast's error from the observations to anywhere.

With C the covariance of the innovations d, the static part is S H' C^-1 d. Up to `_WHOLE` rows are
solved together, which is exact. More are solved in overlapping patches, whose results are blended.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy  # its parts load at their first use

from xr_wenkf.calibration.model import CovarianceModel
from xr_wenkf.calibration.neighbours import has_enough_sites
from xr_wenkf.calibration.rows import Profile, order_by_place
from xr_wenkf.calibration.space import Places
from xr_wenkf.calibration.whitening import invert
from xr_wenkf.numerics.arrays import Array, Indices, Points
from xr_wenkf.numerics.statistics.exponential import correlate
from xr_wenkf.numerics.threads import run_slices

_WHOLE = 1500
_ROWS_A_CENTRE, _PATCHES_A_ROW = 32, 5  # rows per patch centre; the patches that each row is in
_BLENDED = 2  # the patches that are blended at a point
_UNAVERAGED, _MOST_AVERAGED = 7500, 16  # the fewest rows left by averaging; the largest superob
_PAIRS_AT_ONCE = 2**18
_EXPLAINED_CUTOFF = (
    2e-3  # the explained share of variance at about three lengths from the last observation
)
_FADING = 2, 4  # radii of the network from its middle, between which the static part fades out
_ONE_PLANE = Places(np.zeros((1, 0)))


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
    def of(cls, model: CovarianceModel) -> "StaticSolution":
        """Solve for the static part of the innovations in a model's rows."""
        model = _average(replace(model, noise=model.noise + model.qc_variance, qc_variance=0.0))
        places = model.rows.places
        centres, groups = _cut_patches(places.points)
        patches: dict[int, _Patch] = {}

        def work(run: slice) -> None:
            patches.update((i, _solve_patch(model, groups[i])) for i in range(len(groups))[run])

        run_slices(work, len(groups), 16)
        solved = [patches[number] for number in range(len(groups))]
        middle = places.points.mean(0)
        radius = np.inf
        if has_enough_sites(model.rows):
            radius = np.linalg.norm(places.points - middle, axis=1).max()
        return cls(
            length=model.length,
            scales=model.scales,
            profile=model.rows.profile,
            centres=centres,
            patches=solved,
            middle=middle,
            radius=radius,
        )

    def at(self, places: Places) -> Array:
        """The static part at places that have every covariate."""
        values = self._interpolate(places, _ONE_PLANE, with_share=False)[0, :, 0]
        return values * self._fade(places) * self.profile.at(places.covariates, len(places))

    def on_planes(self, places: Places, planes: Places) -> tuple[Array, Array]:
        """The static part (plane, place), and its posterior std as a share of the fitted std.

        `planes` have the covariates that `places` lack, and no position. Far from all observations
        both results fall to zero, as nothing is known of the error there.
        """
        values, explained = self._interpolate(places, planes, with_share=True)
        amplitude = np.outer(self.profile.at(planes.covariates, len(planes)), self._fade(places))
        posterior_std = np.sqrt(
            (1 - explained).clip(0) * explained / (explained + _EXPLAINED_CUTOFF)
        )
        return values.T * amplitude, posterior_std.T * amplitude

    def _fade(self, places: Places) -> Array:
        """Zero far outside the network, which says nothing of such long distances, and else 1."""
        away = np.linalg.norm(places.points - self.middle, axis=1) / self.radius
        return np.interp(away, _FADING, (1, 0))

    def _interpolate(self, places: Places, planes: Places, with_share: bool) -> Array:
        """The static part (1, place, plane), and if asked for the share that is explained."""
        nearest, shares = _blend(self.centres, places.points)
        by_patch = np.zeros((1 + with_share, nearest.size, len(planes)), self._dtype)
        order = np.argsort(nearest.ravel(), kind="stable")
        ends = np.searchsorted(nearest.ravel()[order], range(1, len(self.patches)))
        parts = np.split(order, ends)

        def work(run: slice) -> None:
            for patch, served in zip(self.patches[run], parts[run], strict=True):
                between = self._correlate(patch.places, planes)
                weights = (patch.weights[:, None] * between).astype(self._dtype)
                explained = (patch.explained[:, None] * between**2).astype(self._dtype)
                for at in np.array_split(served, len(served) * len(between) // _PAIRS_AT_ONCE + 1):
                    near = self._correlate(places[at // nearest.shape[1]], patch.places)
                    by_patch[0, at] = near @ weights
                    if with_share:
                        by_patch[1, at] = np.minimum(
                            np.square(near, out=near) @ explained, patch.most
                        )

        run_slices(work, len(self.patches), 16)
        by_place = by_patch.reshape(len(by_patch), *nearest.shape, len(planes))
        return np.einsum("fpnl,pn->fpl", by_place, shares.astype(self._dtype))

    @property
    def _dtype(self) -> str:
        """Patches are approximate anyway, and single precision is three times as fast."""
        return "f8" if len(self.patches) == 1 else "f4"

    def _correlate(self, first: Places, second: Places) -> Array:
        """The correlation (first, second), by the components and covariates that both have."""
        names = [n for n in self.scales if n in first.covariates and n in second.covariates]
        shared = min(first.points.shape[1], second.points.shape[1])
        scales = np.array([self.length] * shared + [self.scales[name] for name in names])[:, None]
        one, other = (
            np.vstack([places.points.T[:shared], *(places.covariates[name] for name in names)])
            for places in (first, second)
        )
        origin = other[:, :1]
        one = ((one - origin) / scales).astype(self._dtype)
        other = ((other - origin) / scales).astype(self._dtype)
        return correlate(one, other, shared)


def _solve_patch(model: CovarianceModel, index: Indices) -> _Patch:
    places, noise, std = model.rows.places[index], model.noise[index], model.std[index]
    distance = places.distances()
    correlation = model.correlation(places, distance)
    covariance = model.combine(index, distance, correlation)
    prior = covariance.diagonal().copy()
    np.einsum("ii->i", covariance)[:] += noise
    inverse = invert(covariance)
    weights = std**2 / model.rows.amplitude[index] * (inverse @ model.rows.innovation[index])
    # The posterior variance is known at each row, both with that row and with it left out. The
    # first holds near an isolated row. In a dense network, a point between rows is like the second.
    without = (1 / inverse.diagonal() - noise).clip(0, prior)
    with_it = without * noise / (without + noise)
    density = np.einsum("ij,ij->i", correlation, correlation)
    share = 1 - (with_it + (density - 1) * without) / density / prior
    most = float(np.max(1 - with_it / prior))
    return _Patch(places=places, weights=weights, explained=share / density, most=most)


def _cut_patches(points: Points) -> tuple[Points, list[Indices]]:
    """The centres of the patches, and the rows of each: those that have it among their nearest."""
    if len(points) <= _WHOLE:
        return points[:1], [np.arange(len(points))]
    by_place = order_by_place(points, _ROWS_A_CENTRE // 4)
    runs = np.array_split(by_place, len(points) // _ROWS_A_CENTRE)
    centres = np.unique(points[[run[len(run) // 2] for run in runs]], axis=0)
    nearest = scipy.spatial.KDTree(centres).query(
        points, range(1, min(_PATCHES_A_ROW, len(centres)) + 1)
    )[1]
    order = np.argsort(nearest.ravel(), kind="stable")
    ends = np.cumsum(np.bincount(nearest.ravel(), minlength=len(centres)))[:-1]
    return centres, [rows[:_WHOLE] for rows in np.split(order // nearest.shape[1], ends)]


def _blend(centres: Points, points: Points) -> tuple[Indices, Array]:
    """The nearest patches of each point, with shares that vary continuously from point to point."""
    if len(centres) == 1:
        return np.zeros((len(points), 1), int), np.ones((len(points), 1))
    distance, nearest = scipy.spatial.KDTree(centres).query(points, min(_BLENDED + 1, len(centres)))
    closeness = 1 / (distance + 1e-9)
    shares = (closeness[:, :-1] - closeness[:, -1:] + 1e-9 * closeness[:, :-1]) ** 2
    return nearest[:, :-1], shares / shares.sum(1, keepdims=True)


def _average(model: CovarianceModel) -> CovarianceModel:
    """Average near rows into superobs if there are very many, so that the cost stays small."""
    rows = model.rows
    size = 2 ** int(np.log2(np.clip(len(rows) / _UNAVERAGED, 1, _MOST_AVERAGED)))
    if size == 1:
        return model
    scaled = [rows.places.covariates[name] / scale for name, scale in model.scales.items()]
    order = order_by_place(np.column_stack([rows.places.points / model.length, *scaled]), size)
    return _merge(model, order, size)


def _merge(model: CovarianceModel, order: Indices, size: int) -> CovarianceModel:
    """Average the runs that a balanced KD-tree's leaves make of `order`, weighted by precision."""
    rows = model.rows
    starts = np.array([0, len(order)])
    while len(order) / (len(starts) - 1) > size:
        starts = np.sort(np.append(starts, starts[:-1] + np.diff(starts) // 2))
    # The static part varies within a superob, which limits the weight of a very precise row.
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
