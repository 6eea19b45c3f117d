"""The observations that lie on or near a guide, and their H(x) for members that have moved."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from xr_wenkf.alignment.guides import GuideImage
from xr_wenkf.alignment.kernels.kriging import GROSS
from xr_wenkf.alignment.kernels.lattice import Lattice
from xr_wenkf.numerics.arrays import Array, Indices, Mask, ObservationVectors, PerObservation
from xr_wenkf.observations.innovations import Innovations, select_used

_MEDIAN_SQUARE = 0.455  # of a standard normal variable
_NEAR = 0.1  # of the levels or times, and at least one: how far off a guide an observation may be


@dataclass(frozen=True)
class NearbyObservations:
    """Observations that take part in alignment. The last axis of each array runs over them."""

    places: Array  # (2, observation)
    guide: Indices
    kind: Indices  # the number of the set
    identity: PerObservation
    errors: PerObservation  # NaN where none is stated
    misses: ObservationVectors  # each member's H(x), less the observed value
    fixed: ObservationVectors  # the part of the misses that is no guide's value, and so stays

    @classmethod
    def of(cls, sets: list[Innovations], guides: list[GuideImage]) -> "NearbyObservations | None":
        """Give each usable observation to its nearest guide. None if there is none near any."""
        parts = []
        for kind, rows in enumerate(select_used(sets)):
            own = [n for n, guide in enumerate(guides) if guide.origin.source == rows.source]
            if not own:
                continue
            distances = np.array([_measure_distance(rows, guides[n]) for n in own])
            origin, near = guides[own[0]].origin, distances.min(0) <= 1
            indices = [np.zeros(len(rows)) if a is None else rows.positions[a] for a in origin.axes]
            errors = rows.errors if rows.origin.has_errors else np.full(len(rows), np.nan)
            places = origin.frame.place(np.array(indices))
            nearest, misses = np.array(own)[distances.argmin(0)], rows.equivalents() - rows.values
            labels = nearest, np.full(len(rows), kind), rows.identity
            parts.append([own[..., near] for own in (places, *labels, errors, misses)])
        found = [np.concatenate(own, -1) for own in zip(*parts, strict=True)]
        return cls(*found, *found[-1:]) if parts and len(found[1]) else None

    def attach(self, guides: list[GuideImage]) -> "NearbyObservations":
        """Set `fixed`, for members whose H(x) will be looked up in these guides."""
        still = np.zeros((1, 2, len(self)), np.float32)
        return replace(self, fixed=self.misses - self.look_up(guides, still))

    def __len__(self) -> int:
        return len(self.guide)

    def __getitem__(self, rows: Indices | Mask) -> "NearbyObservations":
        return replace(self, **{f.name: getattr(self, f.name)[..., rows] for f in fields(self)})

    def sample(self, groups: Indices, most: int) -> Indices:
        """Choose up to `most` in each group, favouring a large spread beside the error.

        `groups` is (key, observation). The choice depends on no observed value, nor on the order.
        """
        spread = self.misses.std(0)
        typical = np.bincount(self.kind, spread) / np.maximum(np.bincount(self.kind), 1)
        errors = np.where(np.isnan(self.errors), typical[self.kind], self.errors)
        draws = (self.identity.astype(np.uint64) % np.uint64(2**20) + 1.0) / 2**20
        priority = (spread / (errors + 1e-300) + 0.1) / draws
        order = np.lexsort((self.identity, -priority, *groups))
        is_first = np.diff(groups[:, order], prepend=-(2**40)).any(0)
        count = np.arange(len(order))
        return order[count - np.maximum.accumulate(count * is_first) < most]

    @cached_property
    def sites(self) -> Indices:
        """Number the distinct places, row by row, whatever the order of the observations."""
        rows, columns = np.round(self.places * 16)
        return np.unique(rows + 1j * columns, return_inverse=True)[1]

    def look_up(self, guides: list[GuideImage], shifts: Array) -> ObservationVectors:
        """Each member's guide, at the places plus `shifts` (member, 2, observation)."""
        values = np.empty((len(self.misses), len(self)))
        for number, guide in enumerate(guides):
            rows = np.flatnonzero(self.guide == number) if len(guides) > 1 else slice(None)
            frame = guide.origin.frame
            at = frame.locate(self.places[:, rows].astype(np.float32) + shifts[..., rows])
            values[:, rows] = Lattice.of(frame.lines).at(guide.values, at)[:, 0]
        values *= np.array([guide.scale for guide in guides])[self.guide]
        return values

    def weigh(self, misses: ObservationVectors, seen: Mask) -> tuple[PerObservation, ...]:
        """Allow for a bias, for errors that are stated too small or not at all, and for gross ones.

        Only the observations that are `seen` go into the estimates. It gives the innovations, the
        usual errors, and the errors with the gross ones raised.
        """
        innovations, spread = -misses.mean(0), misses.var(0, ddof=1)
        errors = np.where(np.isnan(self.errors), np.sqrt(spread) + 1e-30, self.errors)
        for kind in np.unique(self.kind[seen]):
            rows = self.kind == kind
            used, stated = rows & seen, np.nan_to_num(self.errors, nan=1.0)
            is_stated = not np.isnan(self.errors[used]).any()
            bias = np.median(innovations[used])
            excess = np.median(
                ((innovations - bias) ** 2 / _MEDIAN_SQUARE - spread)[used] / stated[used] ** 2
            )
            least = 1.0 if is_stated else 0.03 * spread[used].mean()
            errors[rows] = stated[rows] * np.sqrt(max(excess, least, 1e-60))
            errors[rows] = np.maximum(errors[rows], 1e-3 * np.sqrt(spread[rows]))
            chance = misses[:, used].mean(1).var() + 2 * np.median(errors[used]) ** 2 / used.sum()
            innovations[rows] -= bias * max(1 - 4 * chance / max(bias**2, 1e-300), 0)
        raised = np.maximum(errors**2, (innovations / GROSS) ** 2 - spread)
        return innovations, errors, np.sqrt(raised)


def _measure_distance(rows: Innovations, guide: GuideImage) -> PerObservation:
    """How far each observation is from a guide's level and time. Beyond 1 it is too far."""
    distance = np.zeros(len(rows))
    for axis, index in guide.origin.entry.items():
        reach = max(_NEAR * guide.origin.sizes[axis], 1)
        distance = np.maximum(distance, np.abs(rows.positions[axis] - index) / reach)
    return distance
