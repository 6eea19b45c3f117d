"""Fit a factor on the spread and one on each set's errors, and change as few of them as will do."""

import math
from dataclasses import dataclass, replace

import numpy as np

from xr_wenkf.calibration.fitting.bands import Bands, fit_bands
from xr_wenkf.calibration.fitting.groups import Group, label_rows
from xr_wenkf.calibration.fitting.likelihood import NEIGHBOURHOOD_ROWS, NEIGHBOURHOODS
from xr_wenkf.calibration.model import CovarianceModel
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
class RowSample:
    """A sample of one variable's rows, under the given values, with the groups of its sets."""

    model: CovarianceModel
    groups: list[Group]
    labels: PerObservation  # each row's group

    @classmethod
    def of(cls, model: CovarianceModel, groups: list[Group]) -> "RowSample":
        """Keep all rows; or of many, a fair sample and some whole neighbourhoods."""
        if len(model.rows) > _MOST_ROWS:
            near = list_neighbourhoods(model.coordinates(), 2 * NEIGHBOURHOOD_ROWS, NEIGHBOURHOODS)
            model = model.select(np.unique(np.concatenate([np.arange(_MOST_ROWS // 2), *near])))
        return cls(model, groups, label_rows(model.rows, groups))

    def measure_bands(self, kept: Mask) -> list[Bands]:
        """The bands of each group, from the rows that are `kept`, unless those are few."""
        bands = []
        for number in range(len(self.groups)):
            rows = self.labels == number
            if 2 * np.sum(rows & kept) > rows.sum():
                rows &= kept
            bands.append(Bands.of(self.model, np.flatnonzero(rows)))
        return bands

    def expect_factors(self) -> list[float]:
        """The prior factor on each group's R: 1, or if none was stated a third of the scatter."""
        scaled = self.model.rows.innovation / np.sqrt(self.model.rows.variance)
        by_group = (scaled[self.labels == number] for number in range(len(self.groups)))
        return [
            1.0 if group.is_stated else typical_square(innovations - np.median(innovations)) / 3
            for group, innovations in zip(self.groups, by_group, strict=True)
        ]

    def weigh_far_rows(self) -> PerObservation:
        """A variance that weighs down the rows which are far from all others of their group."""
        rows = self.model.rows
        scaled = rows.innovation / rows.amplitude
        qc_variance = np.zeros(len(rows))
        for in_group in self.labels == np.unique(self.labels)[:, None]:
            is_far = in_group & (scaled**2 > FAR**2 * typical_square(scaled[in_group]))
            qc_variance[is_far] = 4 * rows.innovation[is_far] ** 2
        return qc_variance


@dataclass(frozen=True)
class VarianceFactors:
    """The factor on the members' variance, and that on each set's R, by its number."""

    p_factor: float
    r_factors: dict[int, float]

    @classmethod
    def of(cls, logarithms: Array, groups: list[Group]) -> "VarianceFactors":
        """Read the result of `fit_bands`."""
        p_factor, *r_factors = np.exp(logarithms).tolist()
        pairs = zip(groups, r_factors, strict=True)
        return cls(
            p_factor, {number: factor for group, factor in pairs for number in group.numbers}
        )

    def rescale(self, model: CovarianceModel) -> CovarianceModel:
        """Apply these factors to a model from `as_given`."""
        r_factors = np.array([self.r_factors.get(n, 1.0) for n in range(model.rows.sets.max() + 1)])
        scaled = CovarianceModel.as_given(model.rows, math.sqrt(self.p_factor), model.lengths)
        return replace(scaled, noise=model.rows.variance * r_factors[model.rows.sets])


def fit_variance_factors(
    samples: list[RowSample], settings: CalibrationSettings
) -> tuple[VarianceFactors, VarianceFactors] | None:
    """The fit that changes the fewest factors and yet explains the bands, and the best fit of all.

    None if the given values explain the bands.
    """
    groups = [group for sample in samples for group in sample.groups]
    errors = [factor for sample in samples for factor in sample.expect_factors()]
    centre = np.log([samples[0].model.inflation ** 2, *errors])
    is_given = np.array([settings.members > 1, *(group.is_stated for group in groups)])
    is_spread = np.arange(len(centre)) == 0
    is_free = ~(is_spread & settings.has_fixed_inflation)

    def measure(kept: list[Mask]) -> list[Bands]:
        pairs = zip(samples, kept, strict=True)
        return [bands for sample, rows in pairs for bands in sample.measure_bands(rows)]

    if is_given.all():
        near = [np.abs(standard_departures(sample.model)) < FAR for sample in samples]
        if _explains(centre, measure(near)):
            return None
    near = [sample.weigh_far_rows() == 0 for sample in samples]
    rough = fit_bands(measure(near), centre, is_free)[0]
    models = [VarianceFactors.of(rough, groups).rescale(sample.model) for sample in samples]
    qc_variance = check_neighbours(models, SUSPECTS_IN_A_FIT)
    bands = measure([variance == 0 for variance in qc_variance])
    if is_given.all() and _explains(centre, bands):
        return None
    best, deviations = fit_bands(bands, centre, is_free)
    differs = np.abs(best - centre) > np.maximum(SURE * deviations, MATERIAL)
    is_free &= is_spread | differs | ~is_given
    both, spread_alone, errors_alone = (
        fit_bands(bands, centre, is_free & (may_change | ~is_given))[0]
        for may_change in (True, is_spread, ~is_spread)
    )
    enough = [fit for fit in (errors_alone, spread_alone) if _explains(fit, bands)]
    # If either change would do, the data cannot tell which is right, and both share it.
    is_one_enough = len(enough) == 1 or (enough and not is_given.all())
    return VarianceFactors.of(enough[0] if is_one_enough else both, groups), VarianceFactors.of(
        best, groups
    )


def _explains(logarithms: Array, groups: list[Bands]) -> bool:
    """Whether some factors leave no clear misfit in any group's bands."""
    p_factor, *r_factors = np.exp(logarithms)
    limit = _CLEAR + 0.3 * math.log(len(groups))  # among more groups, some misfit by chance
    pairs = zip(groups, r_factors, strict=True)
    return all(bands.misfit(p_factor, factor) < limit for bands, factor in pairs)
