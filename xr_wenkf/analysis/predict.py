"""Predict: compute H(x) for every member, chunk by chunk, and join the chunks' results."""

from collections import ChainMap
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xr_wenkf import progress
from xr_wenkf.analysis.planning.plan import Plan
from xr_wenkf.analysis.reading import Windows, read_in_chunks
from xr_wenkf.analysis.screen import average_early
from xr_wenkf.execution.reading import is_large
from xr_wenkf.execution.tasks import Lazy
from xr_wenkf.grids.direction import list_direction_checks
from xr_wenkf.grids.fields import Data, is_lazy
from xr_wenkf.grids.levels import vertical_dim
from xr_wenkf.grids.planes import Planes
from xr_wenkf.numerics.arrays import (
    Array,
    Indices,
    Line,
    Mask,
    ObservationVectors,
    PerObservation,
    join,
)
from xr_wenkf.numerics.geometry.stencil import Stencil
from xr_wenkf.numerics.statistics.angles import shortest_turn
from xr_wenkf.numerics.statistics.shifts import Steps, find_shifts
from xr_wenkf.observations.innovations import Innovations, Origin, Screening, split_equivalents
from xr_wenkf.observations.placement import Placement
from xr_wenkf.observations.screening.repeats import find_site_width
from xr_wenkf.observations.status import Status
from xr_wenkf.observations.windows import Window, scale_stencil

_LAZY_COLUMNS = ("values", "errors", "matrix", "anomalies")


class _Piece(NamedTuple):
    number: int  # the index of the observation set
    rows: Indices
    wet: Mask
    mean: PerObservation
    unit: PerObservation
    anomalies: ObservationVectors
    extent: tuple[float, ...]  # of the mean field in the window


def predict(
    plan: Plan, shift: Lazy[Steps] = (), windows: Windows | None = None
) -> Lazy[list[Innovations]]:
    """H(x) beside the observations, for every member and for its copies moved by `shift`.

    The observed planes are read chunk by chunk, unless a solver holds them as `windows` already.
    """
    progress.stage("predicting")
    run, sets = plan.run, gather_observations(plan)
    for check, columns in list_direction_checks(plan.working.forecast):
        sets = run.after(run.call(check, run.operand(columns)), sets)
    if windows is None:
        if plan.local and run.lazy and not plan.key and is_large(plan.working.ensemble):
            plan.reader.wait_for([sets, shift])
        windows = read_in_chunks(plan)
    return predict_groups(plan, [sets], shift, windows)[0]


def predict_groups(
    plan: Plan, groups: list[Lazy[list[Innovations]]], shift: Lazy[Steps], windows: Windows
) -> list[Lazy[list[Innovations]]]:
    """H(x) for several groups of sets, from one pass through the `windows`."""
    run = plan.run
    pieces: list[list[list[Lazy[list[_Piece]]]]] = [[[] for _ in plan.observed] for _ in groups]
    for window, planes in windows:
        constant = run.constant(window)
        for sets, by_field in zip(groups, pieces, strict=True):
            by_field[window.source].append(run.call(_predict_window, sets, constant, planes, shift))
    # Each field's pieces are joined and freed separately, so that none is held twice for long.
    predicted = []
    for sets, by_field in zip(groups, pieces, strict=True):
        fields = [run.call(_join_field, sets, n, by_field.pop(0)) for n in range(len(by_field))]
        predicted.append(run.call(_join_fields, fields))
    return predicted


def gather_observations(plan: Plan) -> Lazy[list[Innovations]]:
    """The observations as plain arrays, with H(x) only where it was precomputed."""
    lazy: list[Data] = []

    def set_aside(data: Data) -> Data:
        """Replace a lazy array by its index in `lazy`, so that the sets can be one constant."""
        if not is_lazy(data):
            return data
        lazy.append(plan.run.operand(data))
        return len(lazy) - 1

    sets = [_map_arrays(_as_innovations(plan, p), set_aside) for p in plan.placements]
    sets = list(map(_shorten_errors, sets))
    return plan.run.call(_gather, plan.run.constant(sets), lazy)


def _as_innovations(plan: Plan, placement: Placement) -> Innovations:
    field, options = plan.sources[placement.field], placement.observed.options
    model = "independent" if placement.matrix is None else "covariance"
    is_precomputed = placement.predicted is not None
    positions = placement.positions
    lines = (*(Line(size, False) for size in field.extra_shape), *field.lines)
    count = len(placement.status)
    origin = Origin(
        column=str(placement.observed.values.name),
        error_model=model if options.perturbations is None else options.perturbation_covariance,
        has_errors=placement.errors is not None,
        is_precomputed=is_precomputed,
        is_derived=is_precomputed or placement.observed.operator is not None,
        has_place=not is_precomputed or any(dim in positions for dim in field.grid.dims),
        has_level=not is_precomputed or vertical_dim(field) in positions,
        period=None if is_precomputed else field.period,  # the field then only localizes
    )
    screening = Screening(
        rejected=placement.rejected,
        lag=placement.lag,
        channels=placement.channels,
        is_instant=placement.is_instant,
        site_width=find_site_width(field.grid) if placement.lattice is None else 0.0,
        outlier_threshold=options.outlier_threshold,
        cells=lines if options.superobs else None,
    )
    return Innovations(
        name=str(placement.observed.variable),
        source=plan.observed.index(placement.field),
        positions=[
            positions[dim] if dim in positions else np.zeros(count) for dim in field.dims[1:]
        ],
        corners=placement.corners,
        status=placement.status,
        identity=placement.identity,
        numbers=placement.numbers,
        values=placement.values,
        errors=np.ones(count) if placement.errors is None else placement.errors,
        matrix=placement.matrix,
        predictors=placement.predictors,
        members=plan.members,
        mean=np.zeros(0),
        unit=np.zeros(0),
        anomalies=np.zeros(0) if placement.predicted is None else placement.predicted,
        origin=origin,
        screening=screening,
    )


def _map_arrays(rows: Innovations, change: Callable[[Data], Data]) -> Innovations:
    arrays = {name: change(getattr(rows, name)) for name in _LAZY_COLUMNS}
    screening = rows.screening._replace(rejected=change(rows.screening.rejected))
    return replace(rows, positions=list(map(change, rows.positions)), screening=screening, **arrays)


def _shorten_errors(rows: Innovations) -> Innovations:
    """Store one error if all are equal, since a cluster holds the sets until the end."""
    errors = rows.errors
    is_uniform = not isinstance(errors, int) and len(errors) and (errors == errors[0]).all()
    return replace(rows, errors=errors[:1].copy()) if is_uniform else rows


def _gather(sets: list[Innovations], lazy: list[Array]) -> list[Innovations]:
    """Put the computed lazy columns back into the sets, and update the statuses from them."""
    if lazy:
        sets = [_map_arrays(r, lambda a: lazy[a] if isinstance(a, int) else a) for r in sets]
    sets = [
        replace(rows, status=_mark_unplaced(rows), errors=np.broadcast_to(rows.errors, len(rows)))
        for rows in sets
    ]
    return [average_early(_with_equivalents(r) if r.origin.is_precomputed else r) for r in sets]


def _with_equivalents(rows: Innovations) -> Innovations:
    mean, unit, anomalies = split_equivalents(rows.anomalies)
    status = np.where(np.isnan(mean), np.int8(Status.missing), rows.status)
    return replace(rows, status=status, mean=mean, unit=unit, anomalies=anomalies)


def _mark_unplaced(rows: Innovations) -> Array:
    status = rows.status.copy()
    for position in rows.positions:
        outranked = (status == Status.used) | (status > Status.outside)
        status[np.isnan(position) & outranked] = Status.outside
        status[(position < 0) & (status == Status.used)] = Status.masked
    return status


def _predict_window(
    sets: list[Innovations], window: Window, planes: Planes, steps: tuple[int, ...]
) -> list[_Piece]:
    pieces = []
    field = planes.mean if planes.valid is None else planes.mean[planes.valid]
    extent = (float(field.min()), float(field.max())) if field.size else ()
    for number, rows in enumerate(sets):
        if rows.source == window.source and not rows.origin.is_precomputed:
            at, positions = window.locate(rows)
            if len(planes.scale) > 1:  # in the order of their cells, observations reuse the cache
                order = np.argsort(window.number_cells(positions))
                at, positions = at[order], [position[order] for position in positions]
            stencil, wet = window.stencil(positions, planes, rows.corners and rows.corners[at])
            scaled, unit = scale_stencil(stencil, planes)
            mean = stencil.apply(planes.mean[None])[0]
            if rows.origin.period:  # unwrap each corner's angle to lie nearest to the observed one
                values = np.nan_to_num(rows.values[at, None])
                corners = planes.mean.ravel()
                turns = shortest_turn(corners[stencil.columns] - values, rows.origin.period)
                mean = np.sum(stencil.weights * (values + turns), 1)
            stencils = _shift_stencil(scaled, window, planes, steps) if any(steps) else [scaled]
            anomalies = join([shifted.apply(planes.anomalies) for shifted in stencils], 0)
            piece = _Piece(
                number=number,
                rows=at,
                wet=wet,
                mean=mean,
                unit=unit,
                anomalies=anomalies,
                extent=extent,
            )
            pieces.append(piece)
    return pieces


def _shift_stencil(
    stencil: Stencil, window: Window, planes: Planes, steps: tuple[int, ...]
) -> list[Stencil]:
    """The interpolation weights of H for each shifted copy of the members."""
    shape, cells = stencil.columns.shape, stencil.columns.ravel()
    sources, factors = find_shifts(planes.variance, window.lines, steps, cells, planes.dry)
    return [
        Stencil(source.reshape(shape).copy(), stencil.weights * factor.reshape(shape))
        for source, factor in zip(sources.T, factors.T, strict=True)
    ]


def _join_field(
    sets: list[Innovations], source: int, windows: list[list[_Piece]]
) -> dict[int, Innovations]:
    pieces = [piece for window in windows for piece in window]
    joined = {}
    for number, rows in enumerate(sets):
        if rows.source != source:
            continue
        if rows.origin.is_precomputed:
            joined[number] = rows
        else:
            joined[number] = _sum_pieces(rows, [p for p in pieces if p.number == number])
    return joined


def _join_fields(fields: list[dict[int, Innovations]]) -> list[Innovations]:
    sets = ChainMap(*fields)
    return [sets[number] for number in range(len(sets))]


def _sum_pieces(rows: Innovations, pieces: list[_Piece]) -> Innovations:
    first = pieces[0]
    ends = [end for piece in pieces for end in piece.extent]
    extent = (min(ends), max(ends)) if ends else ()
    rows = replace(rows, screening=rows.screening._replace(extent=extent))
    if len(pieces) == 1 and np.array_equal(first.rows, np.arange(len(rows))) and first.wet.all():
        return replace(rows, mean=first.mean, unit=first.unit, anomalies=first.anomalies)
    status = rows.status.copy()
    mean, unit = np.zeros(len(rows)), np.zeros(len(rows))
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
