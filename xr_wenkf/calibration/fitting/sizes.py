"""Fit a factor on the spread and one on each set's errors, and change as few of them as will do."""

import math
from dataclasses import dataclass, replace

import numpy as np

from xr_wenkf.calibration.fitting.bands import Bands, fit_bands
from xr_wenkf.calibration.fitting.groups import Group, label_rows
from xr_wenkf.calibration.fitting.likelihood import SAMPLE
from xr_wenkf.calibration.model import Model
from xr_wenkf.calibration.neighbours import (
    SUSPECTS_IN_A_FIT,
    check_neighbours,
    standard_departures,
)
from xr_wenkf.calibration.rows import list_neighbourhoods, typical_square
from xr_wenkf.calibration.settings import CalibrationSettings
from xr_wenkf.numerics.arrays import Array, Mask, PerObservation

_MOST_ROWS = 6000
FAR = 4.5  # standard deviations, beyond which a row is left to quality control
_CLEAR = 3.0  # the misfit of one group's bands that calls for a fit
SURE = 2.5  # standard deviations by which a factor on R must differ from 1, to be applied
MATERIAL = 0.2  # and the least size of its logarithm


@dataclass(frozen=True)
class Sampled:
    """A sample of one variable's rows, under the given values, with the groups of its sets."""

    model: Model
    groups: list[Group]
    labels: PerObservation  # each row's group

    @classmethod
    def of(cls, model: Model, groups: list[Group]) -> "Sampled":
        """Keep all rows; or of many, a fair sample and some whole neighbourhoods."""
        if len(model.rows) > _MOST_ROWS:
            near = list_neighbourhoods(model.coordinates(), 2 * SAMPLE[0], SAMPLE[1])
            model = model.select(np.unique(np.concatenate([np.arange(_MOST_ROWS // 2), *near])))
        return cls(model, groups, label_rows(model.rows, groups))

    def measure_bands(self, kept: Mask) -> list[Bands]:
        """The bands of each group, from the rows that are `kept`, unless those are few."""
        own = (self.labels == number for number in range(len(self.groups)))
        chosen = (rows & kept if 2 * np.sum(rows & kept) > rows.sum() else rows for rows in own)
        return [Bands.of(self.model, np.flatnonzero(rows)) for rows in chosen]

    def expect_factors(self) -> list[float]:
        """The prior factor on each group's R: 1, or if none was stated a third of the scatter."""
        scaled = self.model.rows.innovation / np.sqrt(self.model.rows.variance)
        each = (scaled[self.labels == number] for number in range(len(self.groups)))
        return [
            1.0 if group.is_stated else typical_square(own - np.median(own)) / 3
            for group, own in zip(self.groups, each, strict=True)
        ]

    def weigh_far_rows(self) -> PerObservation:
        """A variance that weighs down the rows which are far from all others of their group."""
        rows = self.model.rows
        scaled, added = rows.innovation / rows.amplitude, np.zeros(len(rows))
        for own in self.labels == np.unique(self.labels)[:, None]:
            is_far = own & (scaled**2 > FAR**2 * typical_square(scaled[own]))
            added[is_far] = 4 * rows.innovation[is_far] ** 2
        return added


@dataclass(frozen=True)
class Sizes:
    """The factor on the members' variance, and that on each set's R, by its number."""

    share: float
    factors: dict[int, float]

    @classmethod
    def of(cls, logarithms: Array, groups: list[Group]) -> "Sizes":
        """Read the result of `fit_bands`."""
        share, *factors = np.exp(logarithms).tolist()
        pairs = zip(groups, factors, strict=True)
        return cls(share, {number: factor for group, factor in pairs for number in group.numbers})

    def rescale(self, model: Model) -> Model:
        """A model `as_given`, with these factors."""
        factors = np.array([self.factors.get(n, 1.0) for n in range(model.rows.sets.max() + 1)])
        scaled = Model.as_given(model.rows, math.sqrt(self.share), model.lengths)
        return replace(scaled, noise=model.rows.variance * factors[model.rows.sets])


def fit_sizes(samples: list[Sampled], settings: CalibrationSettings) -> tuple[Sizes, Sizes] | None:
    """As few factors as explain the bands, and the best fit of all. None if the given values do."""
    groups = [group for own in samples for group in own.groups]
    errors = [factor for own in samples for factor in own.expect_factors()]
    centre = np.log([samples[0].model.inflation ** 2, *errors])
    is_given = np.array([settings.members > 1, *(group.is_stated for group in groups)])
    is_spread = np.arange(len(centre)) == 0
    is_free = ~(is_spread & settings.has_fixed_inflation)

    def measure(kept: list[Mask]) -> list[Bands]:
        return [b for own, rows in zip(samples, kept, strict=True) for b in own.measure_bands(rows)]

    if is_given.all():
        near = [np.abs(standard_departures(own.model)) < FAR for own in samples]
        if _explains(centre, measure(near)):
            return None
    rough = fit_bands(measure([own.weigh_far_rows() == 0 for own in samples]), centre, is_free)[0]
    models = [Sizes.of(rough, groups).rescale(own.model) for own in samples]
    added = check_neighbours(models, SUSPECTS_IN_A_FIT)
    bands = measure([own == 0 for own in added])
    if is_given.all() and _explains(centre, bands):
        return None
    best, deviations = fit_bands(bands, centre, is_free)
    differs = np.abs(best - centre) > np.maximum(SURE * deviations, MATERIAL)
    is_free &= is_spread | differs | ~is_given
    both, spread, errors_alone = (
        fit_bands(bands, centre, is_free & (kind | ~is_given))[0]
        for kind in (True, is_spread, ~is_spread)
    )
    enough = [own for own in (errors_alone, spread) if _explains(own, bands)]
    # If either change would do, the data cannot tell which is right, and both share it.
    is_one_enough = len(enough) == 1 or (enough and not is_given.all())
    return Sizes.of(enough[0] if is_one_enough else both, groups), Sizes.of(best, groups)


def _explains(logarithms: Array, groups: list[Bands]) -> bool:
    """Whether some factors leave no clear misfit in any group's bands."""
    share, *factors = np.exp(logarithms)
    limit = _CLEAR + 0.3 * math.log(len(groups))  # among more groups, some misfit by chance
    return all(own.misfit(share, f) < limit for own, f in zip(groups, factors, strict=True))
