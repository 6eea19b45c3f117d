"""An archive of past states as further members, which add to the covariance and are not updated.

The joint ensemble has the forecast's mean, and the sample covariance (1 - w) P + w A, with the
archive's A scaled to the variance of the forecast's P on each plane. Every covariance here is
quadratic in the anomalies, so each becomes the same weighted sum.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from xr_wenkf.execution.tasks import Lazy, Runner
from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.grids.fields import Field
from xr_wenkf.grids.planes import is_any_fill
from xr_wenkf.metadata.dimensions import member_dimension
from xr_wenkf.metadata.units import conversion
from xr_wenkf.numerics.arrays import Array, Block, Mask
from xr_wenkf.numerics.statistics.mixture import Mixture
from xr_wenkf.observations.placement import Placement, has_perturbations, move_to

_PLANES = 4
_LAGS = (1, 2, 4, 8)
_TOLERATED = 0.45  # the logarithm of a ratio of length scales that cuts the weight to 1 / e
_MOST_WEIGHT = 0.95
MOST_STATES = 100  # more would cost much, and lower the sampling error little


def match_archive(
    archive: xr.Dataset, forecast: Ensemble, names: list[Hashable], placements: Sequence[Placement]
) -> Ensemble:
    """Check the archive against the forecast, and give its states as an Ensemble of members."""
    if has_perturbations(placements):
        raise ValueError(
            "perturbations are given for the members only, not for an archive's states."
        )
    if precomputed := [p.observed.variable for p in placements if p.observed.predicted is not None]:
        raise ValueError(
            f"The equivalents of {precomputed[0]!r} are not known for the states of an archive, so "
            "the archive has no effect. Give an operator instead."
        )
    needed = [name for name in names if name not in forecast.layout.parameters]
    shared = [name for name in forecast.layout.variables if name in archive.data_vars]
    names = list(dict.fromkeys(needed + shared or names))
    if absent := [name for name in names if name not in archive.data_vars]:
        raise ValueError(
            f"The archive has no {absent[0]!r}. Add it, or leave it out with variables=."
        )
    archive_member = member_dimension(archive)
    variables = {name: _as_members(archive[name], archive_member, forecast) for name in names}
    if len(counts := {v.sizes[forecast.member] for v in variables.values()}) > 1 or min(counts) < 2:
        raise ValueError(
            f"An archive needs at least 2 states of every variable, but has {sorted(counts)}."
        )
    return Ensemble(_without_members(forecast).assign(variables), gridless=True)


def _as_members(array: xr.DataArray, archive_member: Hashable, forecast: Ensemble) -> xr.Variable:
    """An archived variable with all its states along the member dimension, in forecast units."""
    name, member, variable = array.name, forecast.member, array.variable.to_base_variable()
    like = forecast.dataset.variables[name]
    along = [
        dim
        for dim, size in variable.sizes.items()
        if dim in (member, archive_member) or dim not in like.dims or like.sizes[dim] == 1 < size
    ]
    sizes = {dim: size for dim, size in like.sizes.items() if dim != member}
    rest = {dim: size for dim, size in variable.sizes.items() if dim not in along}
    if {d: n for d, n in rest.items() if n > 1} != {d: n for d, n in sizes.items() if n > 1}:
        raise ValueError(
            f"The archive is on another grid: {name!r} has {dict(variable.sizes)} there, and "
            f"{sizes} in the forecast."
        )
    _check_coordinates(array, forecast.dataset, along)
    data = variable.transpose(*along, *(dim for dim in sizes if dim in rest)).data
    units = variable.attrs.get("units"), like.attrs.get("units")
    factor, offset = conversion(*units, f"the archive's {name!r}")
    data = data.reshape(-1, *sizes.values())
    if len(data) > MOST_STATES:
        data = data[np.linspace(0, len(data) - 1, MOST_STATES).round().astype(int)]
    data = data.astype(like.dtype)
    data = data if (factor, offset) == (1, 0) else (data * factor + offset).astype(like.dtype)
    return xr.Variable((member, *sizes), data, like.attrs, like.encoding).transpose(*like.dims)


def _without_members(ensemble: Ensemble) -> xr.Dataset:
    """The dataset without its state variables, with the first member's grids and masks."""
    dataset, member, state = ensemble.dataset, ensemble.member, ensemble.layout.variables
    return dataset.drop_vars(state).isel({member: 0}, drop=True, missing_dims="ignore")


def _check_coordinates(array: xr.DataArray, dataset: xr.Dataset, along: list[Hashable]) -> None:
    for name, archived in array.coords.variables.items():
        other = dataset.variables.get(name)
        is_numeric = archived.dtype.kind in "iuf"
        if other is None or archived.size < 2 or not is_numeric or set(archived.dims) & set(along):
            continue
        values = (archived.transpose(*other.dims) if archived.ndim == other.ndim else other).values
        if not np.allclose(values, other.values, 1e-6, 1e-9, equal_nan=True):
            raise ValueError(
                f"The archive is on another grid: its {name!r} differs from the forecast's."
            )


def weigh_archive(
    forecast: Ensemble, archive: Ensemble, names: list[Hashable], run: Runner
) -> Lazy[Mixture]:
    """Estimate the archive's share of the covariance, from a few planes of one variable."""
    name = next(name for name in names if name in archive.dataset)
    field, archived = Field.of(forecast, name), Field.of(archive, name)
    if forecast.layout.members == 1:
        return run.constant(Mixture(1, archive.layout.members, 1.0))
    steps = [*field.extra_shape[:-1], *(max(size // _PLANES, 1) for size in field.extra_shape[-1:])]
    planes = (slice(None), *(slice(None, None, step) for step in steps))
    members = run.operand(field.canonical()[planes])
    states = run.operand(archived.canonical()[planes])
    return run.call(_fit_mixture, members, states, len(field.axes))


def _fit_mixture(forecast: Array, archived: Array, axes: int) -> Mixture:
    """Weigh the archive by Ledoit-Wolf shrinkage, reduced if its length scales are wrong.

    Shrinkage compares covariances entry by entry, where the noise of a few members hides a wrong
    length scale. Averages over the planes show it well.
    """
    blocks = [b.reshape(len(b), -1, *b.shape[b.ndim - axes :]) for b in (forecast, archived)]
    valid: Array = ~np.any([is_any_fill(block, (), axes).any(0) for block in blocks], axis=0)
    (a, forecast_size), (b, archive_size) = (_standardize(block, valid) for block in blocks)
    varying = (forecast_size > 0) & (archive_size > 0)
    log_ratios = np.log(forecast_size[varying] / archive_size[varying])
    scale = np.exp(log_ratios.sum() / max(varying.sum(), 1))
    degrees = len(a) - 1
    noise = misfit = 0.0
    ratios = []
    for axis in range(2, a.ndim):
        for lag in (lag for lag in _LAGS if 2 * lag < a.shape[axis]):
            before = (slice(None),) * axis
            here, there = (*before, slice(-lag)), (*before, slice(lag, None))
            both = valid[here[1:]] & valid[there[1:]]
            pairs = (here, there), (here, here), (there, there)
            (c, left, right), (past, *ends) = (
                [np.einsum("k...,k...->...", x[i], x[j])[both] for i, j in pairs] for x in (a, b)
            )
            variance = (left * right + (1 - 2 / degrees) * c**2) / (degrees + 2)
            noise += variance.sum() * degrees / max(degrees - 1, 1)
            misfit += np.sum((c - past) ** 2)
            steps = np.sum(left + right - 2 * c), np.sum(sum(ends) - 2 * past)
            if min(steps) > 0:
                ratios.append(math.log(steps[0] / steps[1]) / 2)
    equal = (len(b) - 1) / (len(a) + len(b) - 2)
    mismatch = float(np.abs(ratios).max(initial=0) + np.abs(ratios).sum() / max(len(ratios), 1)) / 2
    weight = min(noise / misfit if misfit else 1, equal, _MOST_WEIGHT)
    weight = max(weight, 0) * math.exp(-((mismatch / _TOLERATED) ** 2))
    return Mixture(len(a), len(b), round(weight, 2), scale)


def _standardize(block: Array, valid: Array) -> tuple[Array, Array]:
    anomalies = np.where(valid, block, 0).astype(float)
    anomalies -= anomalies.mean(0)
    size = np.sqrt(np.sum(anomalies**2, (0, *range(2, block.ndim)), keepdims=True))
    return anomalies / np.where(size > 0, size, 1), size / math.sqrt(len(block) - 1)


def append_archive(
    forecast: Ensemble,
    archive: Ensemble,
    names: list[Hashable],
    mixture: Lazy[Mixture],
    run: Runner,
) -> Ensemble:
    """Append the archive's states. In a variable that it lacks, they equal the forecast mean."""
    variables = {}
    for name in names:
        field = Field.of(forecast, name)
        dims, stored = field.ordered_dims, field.variable
        holders = [ensemble for ensemble in (forecast, archive) if name in ensemble.dataset]
        parts = [ensemble.dataset.variables[name].transpose(*dims).data for ensemble in holders]
        block = np.concatenate(parts)
        members = forecast.layout.members
        grid = [stored.sizes[dim] for dim in field.grid.dims]
        shared = members, len(grid), field.metadata().fills, mixture
        shape = members + archive.layout.members, *grid
        data = run.map_planes(_join_chunk, [block], shared, shape)
        joint = xr.Variable(dims, data, stored.attrs, stored.encoding)
        variables[name] = joint.transpose(*stored.dims)
    return Ensemble(_without_members(forecast).assign(variables), gridless=True)


def append_to_operators(
    placements: list[Placement],
    joint: Ensemble,
    archive: Ensemble,
    mixture: Lazy[Mixture],
    run: Runner,
) -> list[Placement]:
    """Extend what each operator gave, a derived field or H(x), to the archive's states."""
    appended, derived = [], {}
    for placement, archived in zip(placements, move_to(placements, archive), strict=True):
        if (field := placement.field).ensemble is not joint:
            if field not in derived:
                extended = append_archive(
                    field.ensemble, archived.field.ensemble, [field.name], mixture, run
                )
                derived[field] = Field.of(extended, field.name)
            placement = replace(placement, field=derived[field])
        elif placement.predicted is not None:
            block = np.concatenate([placement.predicted, archived.predicted])
            shared = len(placement.predicted), 0, (), mixture
            predicted = run.map_planes(_join_chunk, [block], shared, block.shape[:1])
            placement = replace(placement, predicted=predicted)
        appended.append(placement)
    return appended


def _join_chunk(
    block: Array, members: int, axes: int, fills: tuple[float, ...], mixture: Mixture
) -> Array:
    forecast, archived = block[:members], block[members:]
    valid = ~is_any_fill(forecast, fills, axes).any(0)
    values = np.where(valid, forecast, 0).astype(float)
    mean = values[0] + (values - values[0]).mean(0)
    anomalies = values - mean
    past = np.zeros((mixture.states, *mean.shape))
    is_lacking = np.zeros(mean.shape, bool)
    if len(archived):
        past, is_lacking = _centre_states(archived, valid & ~is_any_fill(archived, fills, axes))
    if members > 1 and not axes:
        past *= mixture.scale
    elif members > 1:
        past *= anomalies.any(0)  # a cell where the members agree gets no spread from the archive
        planes = (0, *range(block.ndim - axes, block.ndim))
        variance = np.sum((anomalies * ~is_lacking) ** 2, planes, keepdims=True) / (members - 1)
        past_variance = np.sum(past**2, planes, keepdims=True) / (len(past) - 1)
        past *= np.sqrt(variance / np.where(past_variance > 0, past_variance, np.inf))
    if members > 1 and (is_lacking := is_lacking & valid).any():
        past[:, is_lacking] = _imitate(anomalies[:, is_lacking], len(past))
    joint = mean + np.concatenate(
        [mixture.member_factor * anomalies, mixture.archive_factor * past]
    )
    gaps = np.concatenate([forecast, np.broadcast_to(forecast[:1], past.shape)])
    return np.where(valid, joint, gaps).astype(block.dtype)


def _centre_states(states: Array, present: Mask) -> tuple[Array, Mask]:
    """The anomalies of archived states, and the cells that fewer than two of them have.

    A gap counts as the mean of the other states, whose anomalies grow to keep the variance.
    """
    counts = present.sum(0)
    first = np.take_along_axis(states, present.argmax(0)[None], 0).astype(float)
    past = np.subtract(states, first, out=np.zeros(states.shape), where=present)
    past -= present * (past.sum(0) / np.maximum(counts, 1))
    return past * np.sqrt((len(states) - 1) / np.maximum(counts - 1, 1)), counts < 2


def _imitate(anomalies: Array, states: int) -> Array:
    """Mix the members' anomalies (member, cell) into as many `states`, of the same variance."""
    draws = np.random.default_rng(0).standard_normal((states, len(anomalies)))
    draws -= draws.mean(0)
    left, _, right = np.linalg.svd(draws - draws.mean(1, keepdims=True), full_matrices=False)
    rank = min(draws.shape) - 1
    mixed = left[:, :rank] @ right[:rank] @ anomalies
    spread, mixed_spread = anomalies.std(0, ddof=1), mixed.std(0, ddof=1)
    return mixed * (spread / np.where(mixed_spread > 0, mixed_spread, np.inf))


def remove_archive(analysis: Block, joint: Block, forecast: Block, mixture: Mixture) -> Block:
    """Add the joint ensemble's increments to the forecast's members, and drop the archive."""
    with np.errstate(invalid="ignore"):
        changes = np.nan_to_num(analysis.astype(float) - joint)
    of_members = changes[: mixture.members]
    about_mean = (
        (of_members - of_members.mean(0)) / mixture.member_factor if mixture.members > 1 else 0
    )
    return (forecast + (changes.mean(0) + about_mean)).astype(forecast.dtype)
