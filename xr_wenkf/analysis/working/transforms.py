"""Fields and observations into the space of a transform, and the analysis back out of it."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from xr_wenkf.execution.tasks import Lazy, Runner
from xr_wenkf.grids.fields import Field
from xr_wenkf.grids.planes import Metadata, missing
from xr_wenkf.kernels.arrays import Array
from xr_wenkf.kernels.statistics.anamorphosis import Rank, Transform, as_gaussian, fitted
from xr_wenkf.observations.innovations import Innovations
from xr_wenkf.observations.status import Status

_SAMPLE = 200_000
_ROWS_AT_ONCE = 2**14
_BEYOND = 4  # errors, by which noise may take an observation past a limit
_ROUNDING = 1e-6  # by which a share may pass 1


def transform_of(kind: str, shares: Hashable | None, field: Field, run: Runner) -> Lazy[Transform]:
    """Fitted to evenly spread columns of all members."""
    if shares is not None and shares not in field.extra:
        raise ValueError(f"{field.name!r} has no shares along {shares!r}: it has {field.extra}.")
    data, axes = field.canonical(), max(len(field.axes), 1)
    step = math.ceil(max(data.size / _SAMPLE, 1) ** (1 / axes))
    thinned = (..., *[slice(None, None, step)] * len(field.axes))
    return run.call(_fitted, kind, run.operand(data[thinned]), run.constant(field.metadata()))


def _fitted(kind: str, sample: Array, metadata: Metadata) -> Transform:
    valid = ~missing(sample, metadata.fills)
    varying = valid & (sample != sample[:1]).any(0)  # land may hold anything
    return fitted(kind, sample[valid if metadata.is_intermittent or not varying.any() else varying])


def forward(field: Field, kind: str, transform: Lazy[Transform], run: Runner) -> xr.Variable:
    """The scores of a field, with NaN for its gaps."""
    variable, known = field.variable, run.constant((field.metadata(), kind))
    values = variable.transpose(*field.ordered_dims).data
    data = run.map_planes(_forward, [values], (transform, known), (len(values),))
    attrs = {k: v for k, v in variable.attrs.items() if k not in ("_FillValue", "missing_value")}
    return xr.Variable(field.ordered_dims, data, attrs, variable.encoding).transpose(*variable.dims)


def _forward(values: Array, transform: Transform, known: tuple[Metadata, str]) -> Array:
    (metadata, kind), (low, high) = known, transform.limits
    gaps = missing(values, metadata.fills) & ~np.isinf(values)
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


def carried_over(sets: list[Innovations], transforms: Mapping[str, Transform]) -> list[Innovations]:
    """With the values of a transformed variable in its space, as their predictions are."""
    return [
        _carried(rows, transforms[rows.name])
        if rows.name in transforms and not rows.is_derived
        else rows
        for rows in sets
    ]


def _carried(rows: Innovations, transform: Transform) -> Innovations:
    if rows.matrix is not None:
        raise ValueError(
            f"{rows.name!r} has a transform, so its observations need independent errors."
        )
    at = np.flatnonzero((rows.status == Status.used) & ~missing(rows.values) & (rows.errors > 0))
    if rows.rejected is not None:
        at = at[rows.rejected[at] == Status.used]
    values, errors = rows.values.copy(), rows.errors.copy()
    beyond = np.abs(values[at] - values[at].clip(*transform.limits)) > _BEYOND * errors[at]
    if beyond.any() and not isinstance(transform, Rank):
        raise ValueError(
            f"An observation of {rows.name!r} is {values[at[beyond][0]]:.6g}, but its transform "
            f"takes only values from {transform.limits[0]:g} to {transform.limits[1]:g}."
        )
    # Where all members are dry, the spread of the plane stands in for theirs.
    spread = np.maximum(rows.spread(), np.maximum(0.3 * rows.unit, 1e-9))
    for part in np.array_split(at, len(at) // _ROWS_AT_ONCE + 1):
        prior = rows.mean[part], spread[part]
        values[part], errors[part] = as_gaussian(transform, values[part], errors[part], *prior)
    return replace(rows, values=values, errors=errors)


def within_one(shares: xr.Variable, forecast: xr.Variable, dim: Hashable) -> xr.Variable:
    """Shares scaled down where they sum to more than one. Cells that did not change are left."""
    total = shares.astype(float).sum([dim])
    excess = (total > 1) & ((shares != forecast) & shares.notnull()).any([dim])
    margin = 1 + 2 * float(np.finfo(shares.dtype).eps)
    scaled = shares / (total * margin).where(excess, 1)
    return shares.copy(data=scaled.transpose(*shares.dims).data.astype(shares.dtype))
