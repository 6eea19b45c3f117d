"""The observations that lie on or near a guide image, and their H(x) for moved members."""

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
    guide: Indices  # the index of the nearest guide image
    set_index: Indices  # the index of the observation set
    identity: PerObservation
    errors: PerObservation  # NaN where none is stated
    residuals: ObservationVectors  # each member's H(x), less the observed value
    fixed: ObservationVectors  # the residuals less the guide's value: what a shift cannot change

    @classmethod
    def of(cls, sets: list[Innovations], guides: list[GuideImage]) -> "NearbyObservations | None":
        """Give each usable observation to its nearest guide. None if there is none near any."""
        parts = []
        for set_index, rows in enumerate(select_used(sets)):
            candidates = [
                number for number, guide in enumerate(guides) if guide.origin.source == rows.source
            ]
            if not candidates:
                continue
            distances = np.array([_measure_distance(rows, guides[number]) for number in candidates])
            origin = guides[candidates[0]].origin
            indices = [
                np.zeros(len(rows)) if axis is None else rows.positions[axis]
                for axis in origin.axes
            ]
            places = origin.frame.place(np.array(indices))
            nearest = np.array(candidates)[distances.argmin(0)]
            set_indices = np.full(len(rows), set_index)
            errors = rows.errors if rows.origin.has_errors else np.full(len(rows), np.nan)
            residuals = rows.equivalents() - rows.values
            is_near = distances.min(0) <= 1
            columns = places, nearest, set_indices, rows.identity, errors, residuals
            parts.append([column[..., is_near] for column in columns])
        if not parts:
            return None
        places, nearest, set_indices, identity, errors, residuals = (
            np.concatenate(pieces, -1) for pieces in zip(*parts, strict=True)
        )
        if not len(nearest):
            return None
        return cls(
            places=places,
            guide=nearest,
            set_index=set_indices,
            identity=identity,
            errors=errors,
            residuals=residuals,
            fixed=residuals,
        )

    def attach(self, guides: list[GuideImage]) -> "NearbyObservations":
        """Set `fixed`, for members whose H(x) will be looked up in these guides."""
        no_shift = np.zeros((1, 2, len(self)), np.float32)
        return replace(self, fixed=self.residuals - self.look_up(guides, no_shift))

    def __len__(self) -> int:
        return len(self.guide)

    def __getitem__(self, rows: Indices | Mask) -> "NearbyObservations":
        return replace(self, **{f.name: getattr(self, f.name)[..., rows] for f in fields(self)})

    def sample(self, groups: Indices, most: int) -> Indices:
        """Choose up to `most` in each group, favouring a large ratio of spread to error.

        `groups` is (key, observation). The choice depends on no observed value, nor on the order.
        """
        spread = self.residuals.std(0)
        typical = np.bincount(self.set_index, spread) / np.maximum(np.bincount(self.set_index), 1)
        errors = np.where(np.isnan(self.errors), typical[self.set_index], self.errors)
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
        values = np.empty((len(self.residuals), len(self)))
        for number, guide in enumerate(guides):
            rows = np.flatnonzero(self.guide == number) if len(guides) > 1 else slice(None)
            frame = guide.origin.frame
            at = frame.locate(self.places[:, rows].astype(np.float32) + shifts[..., rows])
            values[:, rows] = Lattice.of(frame.lines).at(guide.values, at)[:, 0]
        values *= np.array([guide.scale for guide in guides])[self.guide]
        return values

    def estimate_errors(
        self, residuals: ObservationVectors, is_assimilated: Mask
    ) -> tuple[PerObservation, ...]:
        """Estimate each set's bias and error by medians, over the assimilated observations.

        Stated errors are only ever raised, and missing ones are estimated. Returns the innovations
        less the bias, the errors, and the errors inflated further for gross innovations.
        """
        innovations = -residuals.mean(0)
        variance = residuals.var(0, ddof=1)
        errors = np.where(np.isnan(self.errors), np.sqrt(variance) + 1e-30, self.errors)
        for set_index in np.unique(self.set_index[is_assimilated]):
            rows = self.set_index == set_index
            used = rows & is_assimilated
            stated = np.nan_to_num(self.errors, nan=1.0)
            is_stated = not np.isnan(self.errors[used]).any()
            bias = np.median(innovations[used])
            excess = np.median(
                ((innovations - bias) ** 2 / _MEDIAN_SQUARE - variance)[used] / stated[used] ** 2
            )
            least = 1.0 if is_stated else 0.03 * variance[used].mean()
            errors[rows] = stated[rows] * np.sqrt(max(excess, least, 1e-60))
            errors[rows] = np.maximum(errors[rows], 1e-3 * np.sqrt(variance[rows]))
            bias_variance = (
                residuals[:, used].mean(1).var() + 2 * np.median(errors[used]) ** 2 / used.sum()
            )
            innovations[rows] -= bias * max(1 - 4 * bias_variance / max(bias**2, 1e-300), 0)
        raised = np.maximum(errors**2, (innovations / GROSS) ** 2 - variance)
        return innovations, errors, np.sqrt(raised)


def _measure_distance(rows: Innovations, guide: GuideImage) -> PerObservation:
    """How far each observation is from a guide's level and time. Beyond 1 it is too far."""
    distance = np.zeros(len(rows))
    for axis, index in guide.origin.entry.items():
        reach = max(_NEAR * guide.origin.sizes[axis], 1)
        distance = np.maximum(distance, np.abs(rows.positions[axis] - index) / reach)
    return distance
