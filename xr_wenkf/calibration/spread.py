"""Choose the inflation of the members, from the options, the innovations and any calibration."""

import math
from collections.abc import Container

import numpy as np

from xr_wenkf.calibration.inflation import Inflation
from xr_wenkf.calibration.model import CovarianceModel
from xr_wenkf.calibration.settings import CalibrationSettings
from xr_wenkf.numerics.arrays import join
from xr_wenkf.observations.innovations import Innovations, select_used

# The LETKF's adaptive inflation is at least 1 + this / N^1.5. Sampling error takes spread in every
# cycle, and where the observation errors dwarf the spread the innovations show that too late.
_SAMPLING_LOSS = 0.5
_LEAST_OF_AN_ARCHIVE = 0.1  # the least forecast error of a single state, in archive spreads


def adapt_inflation(
    inflation: Inflation, sets: list[Innovations], is_local: bool, is_single: bool
) -> Inflation:
    """Update an adaptive inflation from the usable innovations `sets`."""
    innovation = join([rows.innovation() for rows in sets], 0)
    trace = sum(np.sum(rows.predicted() ** 2, dtype=float) for rows in sets)
    misfit = float(innovation @ innovation)
    if is_single:  # an archive's spread exceeds the forecast's error, so the factor may be below 1
        return inflation.learn(len(innovation), misfit, trace, _LEAST_OF_AN_ARCHIVE)
    members = sets[0].members
    least = 1.0
    if is_local:
        least += _SAMPLING_LOSS / members**1.5
        inflation = inflation.damp(least)
    return inflation.learn(len(innovation), misfit, trace * (1 + 1 / members), least)


def choose_inflation(
    fitted: float,
    models: list[CovarianceModel],
    sets: list[Innovations],
    settings: CalibrationSettings,
    skip_reasons: Container[int],
) -> Inflation:
    """The inflation that the members get, given the `fitted` factor on their covariance.

    A fit below 1 may only mean that the static part predicts better, and says little of variables
    that are not observed. So the spread shrinks only if it exceeds both parts together. An
    adaptive inflation that the user asked for learns from the innovations as it always does.
    `skip_reasons` holds the numbers of the sets that could not be fitted.
    """
    if settings.has_inflation:
        used = select_used(sets)
        if not used:
            return settings.inflation
        return adapt_inflation(settings.inflation, used, settings.is_local, settings.members == 1)
    varying = [model for model in models if model.rows.spread.any()]
    shares = [model.static_variance / model.rows.typical_variance for model in varying]
    with_static = math.sqrt(fitted**2 + max(shares, default=0))
    if settings.members == 1:  # the factor scales an archive, and so all of its variables
        return Inflation(fitted, is_fitted=True)
    fitted_rows = [model.rows for model in models if model.rows.sets[0] not in skip_reasons]
    is_direct = all(
        rows.source is not None for rows in fitted_rows
    )  # else any variable may be observed
    names = frozenset(rows.name for rows in fitted_rows) if is_direct else None
    return Inflation(max(fitted, min(with_static, 1)), is_fitted=True, fitted_to=names)
