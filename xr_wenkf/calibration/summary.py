"""Sum up what calibration did, and look for gross errors."""

from dataclasses import replace

import numpy as np

from xr_wenkf.calibration.corrections import Corrections
from xr_wenkf.calibration.findings import (
    UNANCHORED,
    VERDICTS,
    GrossErrors,
    SetFit,
    Verdicts,
)
from xr_wenkf.calibration.model import CovarianceModel
from xr_wenkf.calibration.settings import CalibrationSettings
from xr_wenkf.calibration.values import Calibration
from xr_wenkf.observations.innovations import Innovations
from xr_wenkf.observations.status import Status

_FAR_TOO_SURE = 4.0  # the fitted inflation above which the user is warned
_GROSS = 10  # standard deviations


def summarize_sets(
    sets: list[Innovations],
    corrections: list[Corrections],
    calibration: Calibration,
    skip_reasons: dict[int, str],
    settings: CalibrationSettings,
) -> list[SetFit]:
    """What was fitted to each set that has usable rows."""
    fits = []
    for number, (rows, correction) in enumerate(zip(sets, corrections, strict=True)):
        if not len(used := np.flatnonzero(rows.status == Status.used)):
            continue
        stated = float(np.sqrt(np.mean(rows.errors[used] ** 2)))
        unanchored = _check_anchor(rows, sets)
        fit = SetFit(
            name=rows.name,
            rows=len(used),
            stated=stated if rows.origin.has_errors else None,
            error=stated * correction.factor,
            inflation=calibration.inflation or 1.0,
            weighed_down=len(correction.weighed_down),
            static=None if rows.origin.is_derived else calibration.static.get(rows.name),
            bias=correction.coefficients,
            skip_reason=skip_reasons.get(number) if settings.given is None else None,
            cautions=(unanchored,) if unanchored else (),
            is_transformed=rows.transform is not None,
            gross=find_gross(rows, correction),
            number=number,
        )
        if fit.skip_reason and settings.is_requested:
            fit = replace(
                fit, cautions=(*fit.cautions, f"Calibration {fit.describe_skip_reason()}.")
            )
        if fit.inflation > _FAR_TOO_SURE and not settings.has_inflation:
            message = (
                f"The spread of the members is about {fit.inflation:g} times too small, and was "
                "inflated near the observations. Check how the members were perturbed."
            )
            fit = replace(fit, cautions=(*fit.cautions, message))
        fits.append(fit)
    return fits


def _check_anchor(rows: Innovations, sets: list[Innovations]) -> str | None:
    """A warning if a set has a bias, and no usable set without one observes the same field."""
    anchors = [other for other in sets if not other.predictors]
    if not rows.predictors or rows.predictors.is_datum or not anchors:
        return None  # if every set has a bias, the plan has warned
    linked = (other for other in anchors if rows.origin.is_derived or other.name == rows.name)
    if any((other.status == Status.used).any() for other in linked):
        return None
    cause = f"No usable set without a bias observes {rows.name!r}, so no set anchors its fit."
    return f"{cause} {UNANCHORED}"


def list_unused(
    given: Calibration | None, sets: list[Innovations], models: list[CovarianceModel]
) -> list[str]:
    """A warning for each variable or scale in a `given` calibration that no observation uses."""
    if given is None:
        return []
    observed = list(dict.fromkeys(rows.name for rows in sets))
    named = dict.fromkeys([*given.error_factor, *given.error_std, *given.static])
    unknown = [repr(name) for name in named if name not in observed]
    for model in models:
        if model.is_static:
            name = model.rows.name
            scales = given.static[name].scales
            unknown += [f"{scale!r} of {name!r}" for scale in scales if scale not in model.scales]
    return [
        f"The calibration's value for {words} was not used. The observed variables are {observed}."
        for words in unknown
    ]


def find_gross(rows: Innovations, corrections: Corrections) -> GrossErrors:
    """The count and the worst of the rows that are far beyond any error of measurement."""
    if not (count := np.count_nonzero(corrections.departures > _GROSS)):
        return GrossErrors()
    worst = corrections.weighed_down[corrections.departures.argmax()]
    return GrossErrors(
        rows=int(count),
        departure=corrections.departures.max(),
        value=rows.values[worst],
        forecast=rows.mean[worst],
    )


def list_verdicts(rows: Innovations, corrections: Corrections) -> Verdicts:
    """Each observation's final error and verdict. One in a superob shares those of its superob."""
    factor = np.full(len(rows), corrections.factor)
    verdict = (rows.status == Status.used).astype(np.int8)
    factor[corrections.weighed_down] *= corrections.raised
    verdict[corrections.weighed_down] = VERDICTS.index("weighed_down")
    assert rows.numbers is not None
    if rows.superobs is None:
        return Verdicts(rows.numbers, factor, verdict, corrections.bias)
    factor, verdict, bias = (
        np.append(column, column.dtype.type(0))[rows.superobs.rows]
        for column in (factor, verdict, np.broadcast_to(corrections.bias, len(rows)))
    )
    return Verdicts(rows.numbers, factor, verdict, bias)
