"""Reject a whole set whose zero, scale or sign shows that it is not the model's quantity.

A real model can be many spreads off, so departures are measured against the field's own variation.
The statistics are quantiles, which gross errors in a few rows do not move.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy  # its parts load at their first use

from xr_wenkf.grids.planes import is_missing
from xr_wenkf.metadata.quantities import TEMPERATURE, VELOCITY, identify
from xr_wenkf.metadata.roles import is_intermittent
from xr_wenkf.metadata.units import are_convertible, conversion, is_stated
from xr_wenkf.numerics.arrays import Array
from xr_wenkf.numerics.statistics.anamorphosis import Transform
from xr_wenkf.observations.innovations import Innovations
from xr_wenkf.observations.placement import Placement
from xr_wenkf.observations.status import Status

Mismatches = dict[str, str]  # the message for each set that is not used, by the set's label

MOST_ROWS = 20_000  # a larger set is judged by a sample of this size
_ENOUGH_ROWS = 10  # rows, to show a wrong sign or a small factor. Half as many can show a large one
_SIGNIFICANT = 2.5  # spreads, for the upper quartile of the misfits. A calibrated ensemble has 1.15
_BEYOND_THE_FIELD = 8  # standard deviations of the field and the set, outside the field's range
_MODEL_BIAS = 0.005  # the share of its value by which a flat field may be off: 1.4 K, or 5 hPa
_IMPROVEMENT = 4  # the factor by which correcting a common mistake must reduce the misfit
# The factors by which a set's size and variation must both differ from the model's. Real forecasts
# of amounts are off by 2 to 4. The lower one holds if the set follows the forecast's pattern.
_SCALE_IF_RELATED, _SCALE = 6, 30
# Factors on both limits. A forecast may be far off for rain, and also for smoke or an algal bloom
# whose units are stated.
_LEEWAY_OF_RAIN, _LEEWAY_OF_STATED_UNITS = 5, 2.5
_FAR_FROM_ZERO = 3  # a mean of so many standard deviations marks a field that never nears zero
_FREEZING = 273.15
# Units that differ from a model's usual ones by less than those factors.
_USUAL_UNITS: dict[str | None, str] = {TEMPERATURE: "K", VELOCITY: "m/s"}
_OTHER_UNITS = ("degF", "degC"), ("degF", "K"), ("knots", "m/s"), ("km/h", "m/s"), ("mph", "m/s")


class SetMetadata(NamedTuple):
    """The metadata of a set that the mismatch tests need."""

    label: str
    variable: str
    quantity: str | None
    units: str | None  # of the model
    has_stated_units: bool  # on both sides
    is_rain: bool
    has_free_zero: bool  # whether an offset is fitted, so that another zero is no mismatch
    has_predictors: bool  # of a bias, which may then take any shape
    is_exempt: bool

    @classmethod
    def of(cls, placement: Placement) -> "SetMetadata":
        """Describe a placed set. Angles are exempt, since they are never far off."""
        observed, field = placement.observed, placement.field
        is_angle = placement.predicted is None and bool(field.period)
        return cls(
            label=observed.label,
            variable=str(observed.variable),
            quantity=identify(observed.variable, field.variable.attrs).what,
            units=placement.units if is_stated(placement.units) else None,
            has_stated_units=is_stated(placement.units)
            and is_stated(observed.values.attrs.get("units")),
            is_rain=is_intermittent(observed.variable, field.variable.attrs),
            has_free_zero=observed.bias_columns is not None,
            has_predictors=bool(observed.bias_columns),
            is_exempt=observed.options.allow_mismatch or is_angle,
        )


class SetComparison(NamedTuple):
    """Observed values beside the mean and the spread of H(x), in the model's units."""

    values: Array
    mean: Array
    spread: Array
    error: float  # a typical one; 0 if none is stated
    extent: Array  # the least and the greatest value of the mean field

    @classmethod
    def of(cls, rows: Innovations, transform: Transform | None) -> "SetComparison":
        """Compare the usable rows of a set, whose H(x) may be of a transformed field."""
        usable = np.flatnonzero((rows.status == Status.used) & ~is_missing(rows.mean))
        rows = rows[usable[:: len(usable) // MOST_ROWS + 1]]
        mean, spread, extent = rows.mean, rows.spread(), np.array(rows.screening.extent)
        if transform and not rows.origin.is_derived:
            spread = (transform.inverse(mean + spread) - transform.inverse(mean - spread)) / 2
            mean, extent = transform.inverse(mean), transform.inverse(extent)
        extent = np.append(extent, mean)
        error = float(np.median(rows.errors)) if rows.origin.has_errors and len(rows) else 0.0
        extent = np.sort(extent)[[0, -1] if len(rows) else []]
        return cls(values=rows.values, mean=mean, spread=spread, error=error, extent=extent)

    def centred(self) -> "SetComparison":
        """The same with each side measured from its own median."""
        middle = np.median(self.mean)
        values = self.values - np.median(self.values)
        return self._replace(values=values, mean=self.mean - middle, extent=self.extent - middle)

    def misfit(self, factor: float = 1, offset: float = 0) -> float:
        """The typical size of the innovations, after a conversion of the values."""
        return float(np.median(np.abs(self.values * factor + offset - self.mean)))

    @property
    def expected_misfit(self) -> float:
        """The size that the innovations should have."""
        return float(np.hypot(_rms(self.spread), self.error))

    @property
    def few_rows_factor(self) -> float:
        """A factor on the limits, since a few rows may all have met one extreme event."""
        return 1 + 4 / len(self.values)

    def is_significant(self) -> bool:
        """Whether the innovations are larger than the spread and the errors explain."""
        misfits = np.abs(self.values - self.mean)
        return bool(
            np.quantile(misfits, 0.75) > _SIGNIFICANT * self.few_rows_factor * self.expected_misfit
        )

    def is_far_from_zero(self, times: float = 1) -> bool:
        """Whether the forecast stays far from zero, as a pressure does."""
        variation = np.hypot(self.mean.std(), _rms(self.spread))
        return bool(abs(self.mean.mean()) > times * _FAR_FROM_ZERO * variation)

    def correlation_sign(self) -> int:
        """1 if the values follow the forecast's pattern, -1 if they oppose it, and else 0."""
        if not (np.ptp(self.values) and np.ptp(self.mean)):
            return 0
        correlation = np.corrcoef(scipy.stats.rankdata([self.values, self.mean], axis=1))[0, 1]
        return int(
            np.sign(correlation) * (abs(correlation) > max(0.5, 3 / len(self.values) ** 0.5))
        )


def find_mismatches(
    sets: Sequence[Innovations],
    subjects: Sequence[SetMetadata],
    transforms: Mapping[str, Transform],
) -> Mismatches:
    """Judge each set, whose statuses must already say which rows are usable."""
    mismatches = {}
    for rows, subject in zip(sets, subjects, strict=True):
        if subject.is_exempt:
            continue
        if message := explain_mismatch(SetComparison.of(rows, transforms.get(rows.name)), subject):
            mismatches[subject.label] = message
    return mismatches


def explain_mismatch(comparison: SetComparison, subject: SetMetadata) -> str | None:
    """Why a set cannot be of what the model holds, or None if it can."""
    if not (comparison.extent.any() or comparison.spread.any()):
        return None  # there are no rows, or the model holds nothing to judge by
    if subject.has_predictors and not comparison.correlation_sign():
        return None
    if subject.has_free_zero:
        comparison = comparison.centred()
    causes = (
        test(comparison, subject)
        for test in (_try_common_mistakes, _compare_scales, _compare_zeros)
    )
    if (cause := next(filter(None, causes), None)) is None:
        return None
    return (
        f"The observations of {subject.label} cannot be of the model's {subject.variable!r}, and "
        f"are not used: {cause}. {'Check the' if subject.has_stated_units else 'State the true'} "
        "units and standard_name of both, as attributes or in a heading such as 't (degC)'. "
        "bias=True (--bias) allows another zero, and allow_mismatch=True (--allow-mismatch) a "
        "model that really is so far off."
    )


def _try_common_mistakes(comparison: SetComparison, subject: SetMetadata) -> str | None:
    """Name a common mistake in units or sign, if the set fits far better without it."""
    if not comparison.is_significant():
        return None
    misfit = comparison.misfit()
    limit = min(
        misfit / _IMPROVEMENT,
        max(comparison.expected_misfit, comparison.mean.std(), misfit / _IMPROVEMENT**2),
    )
    for factor, offset, cause in _list_common_mistakes(comparison, subject):
        if comparison.misfit(factor, offset) < limit:
            return cause
    return None


def _list_common_mistakes(
    comparison: SetComparison, subject: SetMetadata
) -> Iterator[tuple[float, float, str]]:
    """The factor and offset that would correct each common mistake, and its description."""
    if np.ptp(comparison.extent) < _FREEZING:  # or else the field is no temperature
        yield 1, _FREEZING, f"they are about {_FREEZING} lower, as degC is than K"
        yield 1, -_FREEZING, f"they are about {_FREEZING} higher, as K is than degC"
    if len(values := comparison.values) < _ENOUGH_ROWS:
        return
    if comparison.correlation_sign() < 1:
        yield -1, 0, "they have the opposite sign"
    elif comparison.is_far_from_zero(2) and np.quantile(values, 0.1) < 0 < np.quantile(values, 0.9):
        yield 1, float(np.median(comparison.mean - values)), "they vary about 0, as anomalies do"
    if subject.has_stated_units or subject.is_rain:
        return
    for units, usual in _OTHER_UNITS:
        if not are_convertible(usual, subject.units or _USUAL_UNITS.get(subject.quantity)):
            continue
        target = subject.units or usual
        factor, offset = conversion(units, target, subject.label)
        yield factor, offset, f"they would fit if they were in {units}, and the model in {target}"


def _compare_scales(comparison: SetComparison, subject: SetMetadata) -> str | None:
    """Whether both the size and the variation of the set differ from the model's by a factor."""
    values, mean = comparison.values, comparison.mean
    spread = _rms(comparison.spread)
    if 2 * len(nonzero := values[values != 0]) < _ENOUGH_ROWS or not mean.any():
        return None
    size = np.quantile(np.abs(nonzero), 0.75)
    width = max(np.ptp(np.quantile(part, [0.16, 0.84])) / 2 for part in (values, nonzero))
    signal = np.sqrt(max(width**2 - comparison.error**2, 0))

    def differs(limit: float) -> bool:
        is_larger = size > limit * np.hypot(_rms(mean), spread)
        if is_larger and signal > limit * np.hypot(mean.std(), spread):
            return True
        return bool(limit * size < _rms(mean) and limit * signal <= mean.std())

    leeway = _LEEWAY_OF_STATED_UNITS if subject.has_stated_units else 1
    leeway = comparison.few_rows_factor * (_LEEWAY_OF_RAIN if subject.is_rain else leeway)
    if not differs(leeway * _SCALE_IF_RELATED):
        return None
    may_be_a_dry_forecast = subject.has_stated_units and _is_intermittent(comparison, subject)
    is_far = differs(leeway * _SCALE) and comparison.is_significant() and not may_be_a_dry_forecast
    if not (
        is_far
        or comparison.correlation_sign()
        or (comparison.is_far_from_zero() and not subject.has_stated_units)
    ):
        return None
    return _describe_factor(float(np.abs(comparison.values).mean() / np.abs(mean).mean()))


def _compare_zeros(comparison: SetComparison, subject: SetMetadata) -> str | None:
    """Whether most of the set lies far beyond all that the field holds."""
    if _is_intermittent(comparison, subject):
        return None
    low, high = comparison.extent
    lower, upper = np.quantile(comparison.values, [0.25, 0.75])
    middle, observed = float(np.median(comparison.mean)), float(np.median(comparison.values))
    gap = max(lower - high, low - upper)
    scatter = (upper - lower) / 1.35
    if comparison.is_far_from_zero(2):  # no real event scatters such a field, up or down
        gap = np.median(np.abs(comparison.values - comparison.values.clip(low, high)))
        scatter = 0
    variation = np.linalg.norm(
        [(high - low) / 4, scatter, comparison.expected_misfit, _MODEL_BIAS * middle]
    )
    if gap <= _BEYOND_THE_FIELD * comparison.few_rows_factor * variation:
        return None
    words = (
        f"they lie around {lower:.4g} to {upper:.4g}, and the field from {low:.4g} to {high:.4g}"
    )
    if low * high > 0 and middle * observed > 0 and not 0.5 < observed / middle < 2:
        return f"{words}, so {_describe_factor(observed / middle)}"
    return words


def _is_intermittent(comparison: SetComparison, subject: SetMetadata) -> bool:
    """Whether a forecast may hold nothing of the quantity while much is observed, or vice versa."""
    values = comparison.values
    low, high = comparison.extent
    if len(values) >= _ENOUGH_ROWS and values[0] and not np.ptp(values):
        return False  # a code, or a stuck instrument
    zeros = max(np.mean(values == 0), np.mean(comparison.mean == 0))
    may_vanish = low <= high / 2 or len(values) < _ENOUGH_ROWS  # as the wind may, at a few sites
    return subject.is_rain or bool(zeros > 0.1 and low >= 0 and may_vanish)


def _describe_factor(ratio: float) -> str:
    factor = max(ratio, 1 / ratio)
    power = 10.0 ** round(np.log10(factor))
    factor = power if 0.75 < factor / power < 1.33 else float(f"{factor:.2g}")
    return f"they are {'larger' if ratio > 1 else 'smaller'} by a factor of about {factor:g}"


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(values, dtype=float))))
