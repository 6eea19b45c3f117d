"""H u for every member: each window predicts its own rows, and the pieces are joined."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xr_wenkf.analysis.tasks import Lazy, Runner
from xr_wenkf.analysis.windows import Window, on_anomalies
from xr_wenkf.grids.planes import Planes
from xr_wenkf.kernels.arrays import Array, joined
from xr_wenkf.kernels.shifts import shifted
from xr_wenkf.kernels.stencil import Stencil
from xr_wenkf.observations.departures import Departures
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
    sets: Lazy[list[Departures]],
    windows: Iterable[tuple[Window, Lazy[Planes]]],
    steps: Lazy[tuple[int, ...]] = (),
) -> Lazy[list[Departures]]:
    """The sets with their predictions, and with those of the members shifted by any `steps`."""
    pieces = [
        runner.call(_in_window, sets, runner.constant(window), planes, steps)
        for window, planes in windows
    ]
    return runner.call(_joined, sets, pieces)


def _in_window(
    sets: list[Departures], window: Window, planes: Planes, steps: tuple[int, ...]
) -> list[_Piece]:
    pieces = []
    for number, rows in enumerate(sets):
        if rows.source == window.source and not rows.given:
            at, positions = window.locate(rows)
            stencil, wet = window.stencil(positions, planes, rows.corners and rows.corners[at])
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


def _joined(sets: list[Departures], windows: list[list[_Piece]]) -> list[Departures]:
    pieces = [piece for window in windows for piece in window]
    return [
        rows if rows.given else _filled(rows, [piece for piece in pieces if piece.number == number])
        for number, rows in enumerate(sets)
    ]


def _filled(rows: Departures, pieces: list[_Piece]) -> Departures:
    first = pieces[0]
    if len(first.rows) == len(rows) and first.wet.all():
        return replace(rows, mean=first.mean, unit=first.unit, anomalies=first.anomalies)
    status, mean, unit = rows.status.copy(), np.full(len(rows), np.nan), np.zeros(len(rows))
    anomalies = np.zeros((len(first.anomalies), len(rows)), first.anomalies.dtype)
    for piece in pieces:
        at, wet = piece.rows[piece.wet], piece.wet
        status[piece.rows[~wet]] = Status.masked
        mean[at], unit[at] = piece.mean[wet], piece.unit[wet]
        anomalies[:, at] = piece.anomalies[:, wet]
    return replace(rows, status=status, mean=mean, unit=unit, anomalies=anomalies)
