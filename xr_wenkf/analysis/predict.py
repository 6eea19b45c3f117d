"""H u for every member: each window predicts its own rows, and the pieces are joined."""

from collections import ChainMap, defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xr_wenkf.analysis.windows import Window, on_anomalies
from xr_wenkf.execution.tasks import Lazy, Runner
from xr_wenkf.grids.planes import Planes
from xr_wenkf.kernels.arrays import Array, joined
from xr_wenkf.kernels.geometry.stencil import Stencil
from xr_wenkf.kernels.statistics.shifts import shifted
from xr_wenkf.observations.innovations import Innovations
from xr_wenkf.observations.status import Status


class _Piece(NamedTuple):
    number: int  # of the set
    rows: Array
    wet: Array
    mean: Array
    unit: Array
    anomalies: Array


def predict(
    runner: Runner,
    sets: Lazy[list[Innovations]],
    sources: list[int],
    windows: list[tuple[Window, Lazy[Planes]]],
    steps: Lazy[tuple[int, ...]] = (),
) -> Lazy[list[Innovations]]:
    """The sets with their predictions, and with those of the members shifted by any `steps`.

    `sources` has the number of each set's field. The pieces of a field are joined as soon as it is
    read, so that no row is held twice for long.
    """
    pieces = defaultdict(list)
    for window, planes in windows:
        found = runner.call(_predicted_piece, sets, runner.constant(window), planes, steps)
        pieces[window.source].append(found)
    filled = {
        source: runner.call(_joined, sets, source, pieces.pop(source, []))
        for source in dict.fromkeys(sources)
    }
    return runner.call(_in_order, list(filled.values()))


def _predicted_piece(
    sets: list[Innovations], window: Window, planes: Planes, steps: tuple[int, ...]
) -> list[_Piece]:
    pieces = []
    for number, rows in enumerate(sets):
        if rows.source == window.source and not rows.given:
            at, positions = window.locate(rows)
            stencil, wet = window.stencil(positions, planes, rows.corners and rows.corners[at])
            if len(planes.scale) > 1:  # neighbours in turn find their cells in the cache
                order = np.argsort(stencil.columns[:, 0])
                at, stencil, wet = at[order], stencil[order], wet[order]
            scaled, unit = on_anomalies(stencil, planes)
            mean = stencil.apply(planes.mean[None])[0]
            stencils = _shifted(scaled, window, planes, steps) if any(steps) else [scaled]
            anomalies = joined([each.apply(planes.anomalies) for each in stencils], 0)
            pieces.append(_Piece(number, at, wet, mean, unit, anomalies))
    return pieces


def _shifted(
    stencil: Stencil, window: Window, planes: Planes, steps: tuple[int, ...]
) -> list[Stencil]:
    """H after each shift."""
    shape, cells = stencil.columns.shape, stencil.columns.ravel()
    sources, factors = shifted(planes.variance, window.lines, steps, cells, planes.dry)
    return [
        Stencil(source.reshape(shape).copy(), stencil.weights * factor.reshape(shape))
        for source, factor in zip(sources.T, factors.T, strict=True)
    ]


def _joined(
    sets: list[Innovations], source: int, windows: list[list[_Piece]]
) -> dict[int, Innovations]:
    pieces = [piece for window in windows for piece in window]
    return {
        number: rows if rows.given else _filled(rows, [p for p in pieces if p.number == number])
        for number, rows in enumerate(sets)
        if rows.source == source
    }


def _in_order(fields: list[dict[int, Innovations]]) -> list[Innovations]:
    sets = ChainMap(*fields)
    return [sets[number] for number in range(len(sets))]


def _filled(rows: Innovations, pieces: list[_Piece]) -> Innovations:
    first = pieces[0]
    if len(pieces) == 1 and np.array_equal(first.rows, np.arange(len(rows))) and first.wet.all():
        return replace(rows, mean=first.mean, unit=first.unit, anomalies=first.anomalies)
    status, mean, unit = rows.status.copy(), np.zeros(len(rows)), np.zeros(len(rows))
    for piece in pieces:
        status[piece.rows[~piece.wet]] = Status.masked
        mean[piece.rows] += piece.mean
        unit[piece.rows] += piece.unit
    mean[status != Status.used], unit[status != Status.used] = np.nan, 0
    anomalies = np.zeros((len(first.anomalies), len(rows)), first.anomalies.dtype)
    for piece in pieces:
        share = piece.unit / np.where(unit[piece.rows] > 0, unit[piece.rows], np.inf)
        Stencil(piece.rows[:, None], share[:, None]).add_adjoint(piece.anomalies, anomalies)
    return replace(rows, status=status, mean=mean, unit=unit, anomalies=anomalies)
