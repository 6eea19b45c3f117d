"""The labelled table of innovations: each observed value beside the ensemble's H(x)."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xr_wenkf.aliases import Keywords
from xr_wenkf.analysis.departures import MEMBERS_COLUMN, Columns, tabulate
from xr_wenkf.analysis.driver import pose_problems
from xr_wenkf.analysis.options import Needs
from xr_wenkf.analysis.report import Report, add_up
from xr_wenkf.calibration.findings import VERDICTS, verdict_columns
from xr_wenkf.calls import place_observations, prepare
from xr_wenkf.containers import Container
from xr_wenkf.execution.tasks import Runner
from xr_wenkf.grids.fields import Data
from xr_wenkf.numerics.arrays import Array
from xr_wenkf.observations.locating.coordinates import Coordinates
from xr_wenkf.observations.placement import Placement
from xr_wenkf.observations.sets import PRODUCT, ObservationSets
from xr_wenkf.observations.status import STATUS_NAMES

DIM = "observation"
_LONG_NAMES = {
    "value": "observed value",
    "error_std": "standard deviation of the observation error",
    "predicted": "ensemble mean at the observation",
    "spread": "ensemble standard deviation at the observation",
    "innovation": "observed less predicted",
    "final_error_std": "standard deviation of the observation error after calibration",
    "bias": "bias of the instrument, which was taken off",
    "predicted_members": "each member at the observation",
}
_CALIBRATED = {"final_error_std": float, "verdict": np.int8, "bias": float}


def innovations(data: Container, observations: ObservationSets, given: Keywords) -> xr.Dataset:
    """`ds.wenkf.innovations`: place the observations, and tabulate them against H(x)."""
    if set(given) <= {"error_std"}:
        return build_table(place_observations(data, observations, given.get("error_std"))[1])
    forecast, placements, options = prepare(data, observations, given)
    if not options.calibrate:
        return build_table(placements)
    problems = pose_problems(forecast, placements, options, Needs(departures=True))
    reports = [part.solver.conclude(part.estimates)[1] for part in problems]
    columns = predict_columns(placements)
    run = problems[0].plan.run
    calibrated = run.call(_calibrated_columns, reports, run.operand(columns["error_std"]))
    for name, dtype in _CALIBRATED.items():
        columns[name] = run.array(calibrated[name], columns["error_std"].shape, dtype)
    return label_columns(placements, columns)


def _calibrated_columns(reports: list[Report], errors: Array) -> Columns:
    return verdict_columns(add_up(reports).verdicts, errors)


def build_table(placements: list[Placement], members: bool = True) -> xr.Dataset:
    """The Dataset of innovations for placed observations, with each member's H(x) if asked."""
    if not placements:
        raise ValueError("No observations were given.")
    return label_columns(placements, predict_columns(placements, members))


def predict_columns(placements: list[Placement], members: bool = True) -> Columns:
    """Tabulate the observations against H(x), as one NumPy or dask array for each column."""
    table = tabulate(placements, members)
    if isinstance(table, dict):
        return table
    run = Runner(lazy=True)
    count = sum(len(placement.status) for placement in placements)
    columns = {name: run.array(table[name], (count,), float) for name in list(_LONG_NAMES)[:4]}
    columns["status"] = run.array(table["status"], (count,), np.int8)
    if members:
        shape = placements[0].field.ensemble.layout.members, count
        columns[MEMBERS_COLUMN] = run.array(table[MEMBERS_COLUMN], shape, float)
    return columns


def label_columns(
    placements: list[Placement], columns: Columns, positions: bool = True
) -> xr.Dataset:
    """Make a Dataset of innovation columns, with units, status names and any `positions`."""
    member = placements[0].field.ensemble.member
    units = {placement.units for placement in placements}
    shared = {"units": units.pop()} if len(units) == 1 and None not in units else {}
    stated = np.concatenate([np.full(len(p.status), p.errors is not None) for p in placements])
    columns = columns | {
        "error_std": np.where(stated, columns["error_std"], np.nan),
        "innovation": columns["value"] - columns["predicted"],
        "status": _as_names(columns["status"], STATUS_NAMES),
    }
    if "verdict" in columns:
        columns["verdict"] = _as_names(columns["verdict"], VERDICTS)
    coords = _coordinates(placements, {*columns, MEMBERS_COLUMN, member}, positions)
    table = xr.Dataset(coords=coords)
    order = [*list(_LONG_NAMES)[:-1], "status", "verdict", MEMBERS_COLUMN]
    for name in filter(columns.__contains__, order):
        attrs = {"long_name": _LONG_NAMES[name], **shared} if name in _LONG_NAMES else {}
        table[name] = (member, DIM)[-columns[name].ndim :], columns[name], attrs
    if any(placement.observed.rows is not None for placement in placements):
        table = table.isel({DIM: input_order(placements)})
    return table


def _as_names(codes: Data, names: tuple[str, ...]) -> Data:
    texts = np.array(names)
    lazily: Keywords = {"dask": "parallelized", "output_dtypes": [texts.dtype]}
    return xr.apply_ufunc(texts.take, xr.Variable(DIM, codes), **lazily).data


def input_order(placements: list[Placement]) -> Array:
    """The indices that restore the input's row order, which splitting by variable changed."""
    sets, rows = [], []
    number = 0
    for before, placement in zip([None, *placements], placements, strict=False):
        observed, count = placement.observed, len(placement.status)
        same_set = before and before.observed.options is observed.options
        if not same_set or observed.rows is None:
            number += 1
        sets.append(np.full(count, number))
        rows.append(np.arange(count) if observed.rows is None else observed.rows)
    return np.lexsort((np.concatenate(rows), np.concatenate(sets)))


def _coordinates(
    placements: list[Placement], taken: set[Hashable], positions: bool
) -> dict[Hashable, xr.Variable]:
    """The columns that label each observation: its variable, and any of its `positions`."""
    readers = [Coordinates(p.observed.values) for p in placements] if positions else []
    columns: dict[object, tuple[Hashable, Keywords, dict[int, Array]]] = {}
    for number, coords in enumerate(readers):
        for name, variable in coords.variables.items():
            if (
                name in taken
                or name in (DIM, "variable", PRODUCT)
                or coords.roles[name] == "member"
            ):
                continue
            key = coords.roles[name] if coords.roles[name] in ("longitude", "latitude") else name
            attrs = {k: v for k, v in variable.attrs.items() if k != "bounds"}
            _, first_attrs, parts = columns.setdefault(key, (name, attrs, {}))
            if first_attrs.get("units") == attrs.get("units") or key != name:
                parts[number] = coords.by_row(variable)
    counts = [len(placement.status) for placement in placements]
    names = np.repeat([str(placement.observed.variable) for placement in placements], counts)
    labels: dict[Hashable, xr.Variable] = {"variable": xr.Variable(DIM, names)}
    for name, attrs, parts in columns.values():
        kinds = {part.dtype.kind.replace("i", "f") for part in parts.values()}
        gap = {"f": np.nan, "M": np.datetime64("NaT", "s"), "U": ""}.get(next(iter(kinds)))
        if len(kinds) == 1 and (len(parts) == len(counts) or gap is not None):
            pieces = [parts[i] if i in parts else np.full(n, gap) for i, n in enumerate(counts)]
            labels[name] = xr.Variable(DIM, np.concatenate(pieces), attrs)
    return labels
