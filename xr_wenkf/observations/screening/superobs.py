"""Superobs: average the observations in each grid cell, level, time and channel into one."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from xr_wenkf.grids.axes import snap
from xr_wenkf.numerics.arrays import Array, Lines
from xr_wenkf.numerics.geometry.mesh import mesh_of
from xr_wenkf.numerics.statistics.noise import hash_into
from xr_wenkf.observations.innovations import Innovations, Superobs
from xr_wenkf.observations.status import Status

CORRELATION = 0.2  # between the errors of any two rows in a cell


def average_in_cells(rows: Innovations, lines: Lines) -> Innovations:
    """Average the usable observations and their positions by cell, weighted by precision.

    With w = 1 / error^2, the variance of a mean is (1 - c) / sum(w) + c mean(error)^2, so it falls
    no lower than the share c of the pixels' variance that they have in common.
    """
    usable = rows.status == Status.used
    dropped = rows.tally()
    dropped[Status.used] = 0
    rows = rows[np.flatnonzero(usable)]
    nearest = [(position + 0.5).astype(np.intp) for position in rows.positions]
    sizes = [line.size for line in lines]
    flat = np.ravel_multi_index(nearest, sizes, mode="wrap")
    channels = 0 if rows.screening.channels is None else rows.screening.channels
    size = int(np.prod(sizes))
    cells, group = _group(flat + size * channels, size * (np.max(channels, initial=0) + 1))
    cells = cells % size
    weights = rows.errors**-2.0
    total = np.bincount(group, weights, len(cells))
    weights /= total[group]

    def mean(values: Array) -> Array:
        return np.bincount(group, weights * values, len(cells))

    if period := rows.origin.period:  # unwrap the angles around their cell's circular mean
        angles = 2 * np.pi / period * rows.values
        middle = np.arctan2(mean(np.sin(angles)), mean(np.cos(angles))) * period / (2 * np.pi)
        turns = period * np.round((middle[group] - rows.values) / period)
        predicted = rows.mean + turns if len(rows.mean) else rows.mean
        rows = replace(rows, values=rows.values + turns, mean=predicted)
    centres = zip(np.unravel_index(cells, sizes), rows.positions, nearest, lines, strict=True)
    positions = [snap(c + mean(at - near), 1e-9) % size for c, at, near, (size, _) in centres]
    errors = np.sqrt((1 - CORRELATION) / total + CORRELATION * mean(rows.errors) ** 2)
    row_of = None
    if rows.numbers is not None:
        row_of = np.full(len(usable), -1)
        row_of[usable] = group
    averaged = replace(
        rows,
        positions=positions,
        status=np.zeros(len(cells), np.int8),
        identity=_identify(rows, group, len(cells)),
        values=mean(rows.values),
        errors=errors,
        screening=rows.screening._replace(
            channels=None, lag=None, outlier_threshold=None, cells=None
        ),
        superobs=Superobs(np.bincount(group, minlength=len(cells)), dropped, row_of),
    )
    if rows.predictors:
        means = sparse.csr_array((weights, (group, np.arange(len(rows)))), (len(cells), len(rows)))
        predictors = rows.predictors._replace(matrix=means @ rows.predictors.matrix)
        averaged = replace(averaged, predictors=predictors)
    if rows.corners and (mesh := mesh_of(lines)):
        points = np.transpose([mean(component) for component in mesh.at(rows.corners).T])
        averaged = replace(averaged, corners=mesh.locate(points)[0])
    if rows.anomalies.ndim < 2:
        return averaged
    unit = mean(rows.unit)
    anomalies = np.array([mean(rows.unit * member) for member in rows.anomalies])
    anomalies = (anomalies / np.where(unit > 0, unit, 1)).astype(rows.anomalies.dtype)
    return replace(averaged, mean=mean(rows.mean), unit=unit, anomalies=anomalies)


def _identify(rows: Innovations, group: Array, count: int) -> Array:
    """A hash for each superob, from those of its observations and whatever their order."""
    total = np.zeros(count, np.uint64)
    np.add.at(total, group, rows.identity)
    return hash_into(total, 0)


def _group(flat: Array, size: int) -> tuple[Array, Array]:
    """The distinct cells in `flat`, and each observation's index among them."""
    if size > 16 * len(flat):
        return np.unique(flat, return_inverse=True)
    held = np.bincount(flat, minlength=size) > 0
    return np.flatnonzero(held), (np.cumsum(held) - 1)[flat]
