"""Transform variables and their observations (log, logit or rank) to be nearer to Gaussian."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from xr_wenkf.containers import replace_variables
from xr_wenkf.execution.tasks import Lazy, Runner
from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.grids.fields import Field
from xr_wenkf.grids.planes import FieldMetadata, is_any_fill
from xr_wenkf.numerics.arrays import Array
from xr_wenkf.numerics.statistics.anamorphosis import Rank, Transform, as_gaussian, fit_transform
from xr_wenkf.observations.innovations import Innovations, split_equivalents
from xr_wenkf.observations.status import Status

_SAMPLE = 200_000
_ROWS_AT_ONCE = 2**14
_BEYOND = 4  # errors, by which noise may take an observation past a limit
_NEAR_A_LIMIT = 2  # errors
_CENSORED_SHARE = 1 / 3  # of the values near a limit, past which the set is censored
_ROUNDING = 1e-6  # by which a share may pass 1


def fit_transforms(
    ensemble: Ensemble, kinds: Mapping[Hashable, tuple[str, Hashable | None]], run: Runner
) -> dict[str, Lazy[Transform]]:
    """Fit each variable's transform to evenly spread columns of all members."""
    transforms = {}
    for name, (kind, shares) in kinds.items():
        field = Field.of(ensemble, name)
        if shares is not None and shares not in field.extra:
            raise ValueError(f"{name!r} has no shares along {shares!r}: it has {field.extra}.")
        data, axes = field.canonical(), len(field.axes)
        step = math.ceil(max(data.size / _SAMPLE, 1) ** (1 / max(axes, 1)))
        sample = run.operand(data[(..., *[slice(None, None, step)] * axes)])
        transforms[str(name)] = run.call(_fit, kind, sample, axes, run.constant(field.metadata()))
    return transforms


def _fit(kind: str, sample: Array, axes: int, metadata: FieldMetadata) -> Transform:
    valid = ~is_any_fill(sample, metadata.fills, axes)
    varying = valid & (sample != sample[:1]).any(0)  # land may hold anything
    taken = valid if metadata.is_intermittent or not varying.any() else varying
    return fit_transform(kind, sample[taken])


def transform_fields(
    ensemble: Ensemble, transforms: Mapping[str, Lazy[Transform]], run: Runner
) -> Ensemble:
    """The ensemble with its variables transformed. Their fill values become NaN."""
    changed = {}
    for name in (name for name in ensemble.dataset.data_vars if str(name) in transforms):
        field = Field.of(ensemble, name)
        stored, dims = field.variable, field.ordered_dims
        values = stored.transpose(*dims).data
        arguments = transforms[str(name)], len(field.grid.dims), run.constant(field.metadata())
        data = run.map_planes(_transform_chunk, [values], arguments, field.plane_shape)
        attrs = {k: v for k, v in stored.attrs.items() if k not in ("_FillValue", "missing_value")}
        changed[name] = xr.Variable(dims, data, attrs, stored.encoding).transpose(*stored.dims)
    if not changed:
        return ensemble
    return Ensemble(replace_variables(ensemble.dataset, changed), gridless=True)


def _transform_chunk(
    values: Array, transform: Transform, axes: int, metadata: FieldMetadata
) -> Array:
    kind = type(transform).__name__.lower()
    low, high = transform.limits
    gaps = is_any_fill(values, metadata.fills, axes) & ~np.isinf(values)
    beyond = ((values < low) | (values > high * (1 + _ROUNDING))) & ~gaps & (kind != "rank")
    land = (values == values[0]).all(0)
    if (wrong := beyond & ~land).any():
        raise ValueError(
            f"{metadata.name!r} holds {values[wrong][0]:.6g}, but the transform {kind!r} takes "
            f"only values from {low:g} to {high:g}. Clip or rescale it, or use 'rank'."
        )
    inside = np.where(gaps | beyond, low if math.isfinite(low) else 0, values).astype(float)
    scores = transform.forward(np.minimum(inside, high) if kind == "logit" else inside)
    return np.where(gaps | beyond, np.nan, scores).astype(values.dtype)


def transform_observations(rows: Innovations, transform: Transform | None) -> Innovations:
    """Bring observed values and errors into the transformed units, and any precomputed H(x)."""
    if transform is None:
        return rows
    if rows.origin.is_derived:
        if not rows.origin.is_precomputed:
            return rows
        if (transformed := _transform_equivalents(rows, transform)) is None:
            return rows
        rows = transformed
    if rows.matrix is not None:
        raise ValueError(
            f"{rows.name!r} has a transform, so its observations need independent errors."
        )
    at = np.flatnonzero(rows.status == Status.used)
    rows = replace(rows, transform=transform)
    values, errors = rows.values.copy(), rows.errors.copy()
    inside = values[at].clip(*transform.limits)
    beyond = np.abs(values[at] - inside) > _BEYOND * errors[at]
    if not rows.origin.has_errors:  # they will be fitted in the transformed units
        values[at] = _censor(transform.forward(inside), inside, transform, rows[at])
        return replace(rows, values=values)
    if beyond.any() and not isinstance(transform, Rank):
        raise ValueError(
            f"An observation of {rows.name!r} is {values[at[beyond][0]]:.6g}, but its transform "
            f"takes only values from {transform.limits[0]:g} to {transform.limits[1]:g}."
        )
    if rows.members == 1:  # with no prior, the errors go by the slope of the transform
        ends = (inside + errors[at], inside - errors[at])
        high, low = (transform.forward(end.clip(*transform.limits)) for end in ends)
        values[at], errors[at] = transform.forward(inside), np.maximum((high - low) / 2, 1e-6)
        return replace(rows, values=values, errors=errors)
    # Where all members are dry, the spread of the plane stands in for theirs.
    spread = np.maximum(rows.spread(), np.maximum(0.3 * rows.unit, 1e-9))
    for part in np.array_split(at, len(at) // _ROWS_AT_ONCE + 1):
        values[part], errors[part] = as_gaussian(
            transform, values[part], errors[part], rows.mean[part], spread[part]
        )
    margin = np.minimum(inside - transform.limits[0], transform.limits[1] - inside)
    is_censored = np.sum(margin < _NEAR_A_LIMIT * rows.errors[at]) > _CENSORED_SHARE * len(at)
    return replace(rows, values=values, errors=errors, is_censored=bool(is_censored))


def _transform_equivalents(rows: Innovations, transform: Transform) -> Innovations | None:
    """Transform the precomputed H(x) of a set that is named for a transformed variable.

    Gives None if the set lies beyond the transform's range, or has correlated errors.
    """
    members = rows.equivalents()
    used = rows.status == Status.used
    low, high = transform.limits
    slack = _ROUNDING * np.abs(members)
    beyond = np.abs(rows.values - rows.values.clip(low, high)) > _BEYOND * rows.errors
    beyond |= ((members + slack < low) | (members - slack > high)).any(0)
    if rows.matrix is not None or beyond[used].any():
        return None
    scores = transform.forward(members.clip(low, high)).astype(rows.anomalies.dtype)
    mean, unit, anomalies = split_equivalents(scores)
    return replace(rows, mean=mean, unit=unit, anomalies=anomalies)


def _censor(scores: Array, values: Array, transform: Transform, rows: Innovations) -> Array:
    """Put a floor under the transformed `scores` if some `values` lie on the transform's limit.

    Noise can take a concentration to zero, whose logarithm is far from every member. If a share s
    of the values is at the limit, the floor is the s-quantile of the other scores, or the members'
    lowest H(x) if that is lower. An upper limit gives a ceiling in the same way.
    """
    members = rows.equivalents()
    for limit, sign in zip(transform.limits, (1, -1), strict=True):
        if 0 < (share := np.mean(values == limit) if len(values) else 0) < 1:
            floor = min(np.quantile(sign * scores[values != limit], share), np.min(sign * members))
            scores = sign * np.maximum(sign * scores, floor)
    return scores
