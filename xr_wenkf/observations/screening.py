"""Give every observation its status and its prediction. This is the first step that reads data."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xr_wenkf.grids.planes import Planes, Reading, as_planes, missing
from xr_wenkf.kernels.arrays import Array, Line, Lines
from xr_wenkf.kernels.noise import mixed
from xr_wenkf.kernels.stencil import LEAST_WET_WEIGHT, Stencil
from xr_wenkf.kernels.transfer import Transfer
from xr_wenkf.observations.status import STATUS_NAMES, Status


@dataclass(frozen=True)
class Source:
    """An observed variable within one region."""

    reading: Reading
    lines: Lines
    transfer: Transfer  # to the analysis grid
    levels: Array  # of each plane
    resampling: Transfer | None = None  # to the observations' own grid, which `lines` then describe


class Rows(NamedTuple):
    """The observations of one set within one region."""

    source: int
    positions: list[Array]  # in the block, along each dimension after the member's
    status: Array
    identity: Array
    values: Array
    errors: Array
    own: Array  # False in the halo
    outlier_threshold: float | None
    error_model: str  # independent, covariance, sample or spectral
    matrix: Array | None


@dataclass(frozen=True)
class Sighting:
    """Screened rows. `stencil` and what follows it hold only the rows that are `located`."""

    rows: Rows
    located: Array
    stencil: Stencil  # gives predictions in multiples of `unit`, from the source's anomalies
    unit: Array
    mean: Array
    anomalies: Array  # (member, row), divided by sqrt(N - 1)

    def spread(self) -> Array:
        """The standard deviation of the predictions."""
        return self.unit * np.sqrt(np.einsum("kp,kp->p", self.anomalies, self.anomalies))


@dataclass(frozen=True)
class Screened:
    """The observed planes of a region, and what they say of each observation."""

    sources: list[Source]
    planes: list[Planes]
    sightings: list[Sighting]

    def counts(self) -> Array:
        """How many of the region's own rows have each status."""
        statuses = [sighting.rows.status[sighting.rows.own] for sighting in self.sightings]
        return np.bincount(np.concatenate(statuses), minlength=len(STATUS_NAMES))


def screen(
    sources: list[Source], blocks: list[Array], masks: list[Array | None], sets: list[Rows]
) -> Screened:
    """Screen the rows of one region against the canonical `blocks` of its sources."""
    planes, shapes = [], []
    for source, block, active in zip(sources, blocks, masks, strict=True):
        dtype = np.promote_types(block.dtype, np.float32)
        found = as_planes(block, active, source.reading, len(source.lines), dtype)
        planes.append(_resampled(found, source.resampling) if source.resampling else found)
        extra = block.shape[1 : block.ndim - len(source.lines)]
        shapes.append((*(Line(size, False) for size in extra), *source.lines))
    sightings = [_sighted(rows, planes[rows.source], shapes[rows.source]) for rows in sets]
    _mark_duplicates([sighting.rows for sighting in sightings])
    for sighting in sightings:
        rows, at = sighting.rows, sighting.located
        if rows.outlier_threshold:
            expected = np.hypot(sighting.spread(), rows.errors[at])
            far = np.abs(rows.values[at] - sighting.mean) > rows.outlier_threshold * expected
            rows.status[at[far & (rows.status[at] == Status.used)]] = Status.outlier
    return Screened(sources, planes, sightings)


def _resampled(planes: Planes, transfer: Transfer) -> Planes:
    mean, anomalies = transfer.apply(planes.mean), transfer.apply(planes.anomalies)
    if planes.valid is None:
        return replace(planes, mean=mean, anomalies=anomalies)
    weight = transfer.apply(planes.valid.astype(float))
    valid = weight > LEAST_WET_WEIGHT
    weight = np.where(valid, weight, np.inf)
    anomalies = anomalies / weight.astype(anomalies.dtype)
    return replace(planes, mean=mean / weight, anomalies=anomalies, valid=valid)


def _sighted(rows: Rows, planes: Planes, lines: Lines) -> Sighting:
    status = rows.status.copy()
    for position in rows.positions:
        status[np.isnan(position) & (status != Status.missing)] = Status.outside
        status[(position < 0) & (status == Status.used)] = Status.masked
    located = np.flatnonzero(status == Status.used)
    positions = [position[located] for position in rows.positions]
    if planes.valid is None:
        stencil = Stencil.at(positions, lines)
    else:
        stencil, found = _wet_stencil(positions, lines, planes.valid)
        status[located[~found]] = Status.masked
        stencil, located = stencil[found], located[found]
    errors = rows.errors
    if rows.error_model in ("sample", "spectral") and rows.matrix is not None:
        variance = rows.matrix.var(0, ddof=1)
        finite = np.isfinite(variance)
        errors = np.where(finite, np.sqrt(variance[finite].sum() / max(finite.sum(), 1)), np.nan)
    status[(missing(errors) | ~(errors > 0)) & (status != Status.missing)] = Status.invalid_error
    status[missing(rows.values)] = Status.missing
    scale = planes.scale[stencil.columns // planes.mean[0].size]
    unit = np.einsum("pc,pc->p", stencil.weights, scale)
    scaled = Stencil(
        stencil.columns, stencil.weights * scale / np.where(unit > 0, unit, 1)[:, None]
    )
    rows = rows._replace(status=status, errors=errors, identity=rows.identity.copy())
    mean = stencil.apply(planes.mean[None])[0]
    return Sighting(rows, located, scaled, unit, mean, scaled.apply(planes.anomalies))


def _wet_stencil(positions: list[Array], lines: Lines, valid: Array) -> tuple[Stencil, Array]:
    """Weights from the wet corners of each level. Every level that is needed must have one."""
    split = len(lines) - min(valid.ndim - 1, 2)
    flat = Stencil.at(positions[split:], lines[split:])
    levels = Stencil.at(
        [np.zeros(len(positions[0])), *positions[:split]], (Line(1, False), *lines[:split])
    )
    cells = math.prod(line.size for line in lines[split:])
    columns, weights, complete = [], [], np.ones(len(flat.columns), bool)
    for level, share in zip(levels.columns.T, levels.weights.T, strict=True):
        wet, found = Stencil(flat.columns + cells * level[:, None], flat.weights).wet(valid)
        columns.append(wet.columns)
        weights.append(wet.weights * share[:, None])
        complete &= found | (share == 0)
    return Stencil(np.hstack(columns), np.hstack(weights)), complete


def _mark_duplicates(sets: list[Rows]) -> None:
    """Mark repeated rows, and give different values at one place identities of their own."""
    usable = [np.flatnonzero(rows.status == Status.used) for rows in sets]
    identity, values, errors = (
        np.concatenate([getattr(rows, name)[at] for rows, at in zip(sets, usable, strict=True)])
        for name in ("identity", "values", "errors")
    )
    ranked = np.sort(identity)
    if not np.count_nonzero(ranked[1:] == ranked[:-1]):
        return
    order = np.lexsort((errors, values, identity))
    new_place = np.append(True, np.diff(identity[order]) != 0)
    new_row = new_place | np.append(
        True, (np.diff(values[order]) != 0) | (np.diff(errors[order]) != 0)
    )
    count = np.cumsum(new_row)
    rank, repeated = np.empty_like(order), np.empty_like(new_row)
    rank[order], repeated[order] = count - np.maximum.accumulate(count * new_place), ~new_row
    identity = np.where(rank > 0, mixed(identity, rank), identity)
    start = 0
    for rows, at in zip(sets, usable, strict=True):
        part = slice(start, start := start + len(at))
        rows.identity[at] = identity[part]
        rows.status[at[repeated[part]]] = Status.duplicate
