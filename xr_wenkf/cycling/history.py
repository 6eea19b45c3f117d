"""The history of a cycle: a Record of each analysis, and the Dataset that users see."""

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from xr_wenkf.analysis.departures import Columns
from xr_wenkf.analysis.report import Report
from xr_wenkf.analysis.state import Feedback
from xr_wenkf.calibration.findings import VERDICTS, verdict_columns
from xr_wenkf.covariance.hybrid import local_part
from xr_wenkf.grids.distances import parse_length
from xr_wenkf.numerics.arrays import Array
from xr_wenkf.observations.placement import Placement
from xr_wenkf.observations.status import Status

CYCLE, VARIABLE = "cycle", "variable"
BY_VARIABLE = {
    "used": "observations used",
    "weighed_down": "observations weighed down by quality control",
    "o_minus_b_mean": "mean of observed less forecast",
    "o_minus_b_rms": "root mean square of observed less forecast",
    "o_minus_a_mean": "mean of observed less analysis",
    "o_minus_a_rms": "root mean square of observed less analysis",
    "forecast_spread": "spread of the forecast at the observations",
    "analysis_spread": "spread of the analysis at the observations",
    "stated_error_std": "observation error as stated",
    "error_std": "observation error as used",
    "bias": "mean bias that was taken off the sets that have one",
    "static_std": "size of the static part of the forecast's error",
    "model_error": "size of the additive noise, over that of past increments",
    "innovation_ratio": "size of the innovations, over what the spread and the errors explain",
}
BY_CYCLE = {
    "inflation": "factor on the forecast's spread",
    "radius": "horizontal localization radius that was estimated",
    "vertical_radius": "vertical localization radius that was estimated, in levels",
}
_EPOCH = "seconds since 1970-01-01"

Figures = dict[str, float]


class Record(NamedTuple):
    """One analysis of a cycle. A figure that is absent is NaN in the Dataset."""

    cycle: int  # from 1
    time: float | None  # the ensemble's valid time, in seconds since 1970
    fingerprint: int  # of the forecast, or 0 if none was taken
    overall: Figures  # by the names in BY_CYCLE
    variables: dict[str, Figures]  # for each observed variable, by the names in BY_VARIABLE


def summarize_analysis(report: Report, feedback: Feedback) -> Figures:
    """The inflation and the estimated radii, as means over any independent parts."""
    methods = list(filter(None, map(local_part, report.methods.values())))
    by_part = {
        "inflation": list(feedback.inflations),
        "radius": [_as_number(method.radius) for method in methods],
        "vertical_radius": [method.vertical_radius for method in methods if method.vertical_radius],
    }
    return {name: float(np.mean(values)) for name, values in by_part.items() if values}


def _as_number(radius: object) -> float:
    if isinstance(radius, Mapping):
        return float(np.exp(np.mean(np.log(list(radius.values())))))
    return parse_length("radius", radius)[0] if isinstance(radius, str) else float(str(radius))


def summarize_variables(
    report: Report, placements: list[Placement], scales: Mapping[Hashable, float]
) -> dict[str, Figures]:
    """O-B, O-A, the spread and the fitted values of each observed variable."""
    if not placements:
        return {}
    before, after = report.tabulate_departures()
    counts = [len(placement.status) for placement in placements]
    names = np.repeat([str(placement.observed.variable) for placement in placements], counts)
    columns = before | {
        "analysed": after["predicted"],
        "analysis_spread": after["spread"],
        "is_stated": np.repeat([p.errors is not None for p in placements], counts),
        "has_bias": np.repeat([p.predictors is not None for p in placements], counts),
        **verdict_columns(report.verdicts, before["error_std"]),
    }
    figures = {}
    for name in dict.fromkeys(names.tolist()):
        index = np.flatnonzero((names == name) & (before["status"] == Status.used))
        rows = {key: column[index] for key, column in columns.items()}
        figures[name] = dict(_summarize_rows(rows))
        if name in scales:
            figures[name]["model_error"] = scales[name]
    for fit in report.fits:
        if fit.static:
            figures[fit.name]["static_std"] = fit.static.std
    return figures


def _summarize_rows(rows: Columns) -> Iterator[tuple[str, float]]:
    """Rows that were weighed down are only counted, since gross errors would decide every mean."""
    is_sound = rows["verdict"] != VERDICTS.index("weighed_down")
    yield "used", len(is_sound)
    yield "weighed_down", int(np.sum(~is_sound))
    rows = {name: column[is_sound] for name, column in rows.items()}
    before, after = rows["value"] - rows["predicted"], rows["value"] - rows["analysed"]
    final = rows["final_error_std"]
    means = {
        "o_minus_b_mean": before,
        "o_minus_a_mean": after,
        "bias": rows["bias"][rows["has_bias"]],
    }
    sizes = {
        "o_minus_b_rms": before,
        "o_minus_a_rms": after,
        "forecast_spread": rows["spread"],
        "analysis_spread": rows["analysis_spread"],
        "stated_error_std": rows["error_std"][rows["is_stated"]],
        "error_std": np.where(np.isnan(final) & rows["is_stated"], rows["error_std"], final),
    }
    yield from ((name, _mean(values)) for name, values in means.items())
    yield from ((name, math.sqrt(_mean(values**2))) for name, values in sizes.items())


def _mean(values: Array) -> float:
    """The mean of the values that are not NaN. O-A is NaN where H(x) was precomputed."""
    present = values[~np.isnan(values)]
    return float(present.mean()) if present.size else math.nan


def tabulate_records(records: Sequence[Record], calendar: str, radius_units: str) -> xr.Dataset:
    """The records as a Dataset on the dimensions cycle and variable, with times as numbers."""
    names = list(dict.fromkeys(name for record in records for name in record.variables))
    table = xr.Dataset(
        coords={CYCLE: np.array([r.cycle for r in records], "i4"), VARIABLE: np.array(names, str)}
    )
    for key, words in BY_VARIABLE.items():
        is_count = key in ("used", "weighed_down")
        absent, dtype = (0, "i4") if is_count else (np.nan, "f4")
        values = [[r.variables.get(name, {}).get(key, absent) for name in names] for r in records]
        data = np.array(values, dtype).reshape(len(records), len(names))
        table[key] = (CYCLE, VARIABLE), data, {"long_name": words}
    for key, words in BY_CYCLE.items():
        data = np.array([record.overall.get(key, np.nan) for record in records], "f4")
        table[key] = CYCLE, data, {"long_name": words}
    table["radius"].attrs["units"] = radius_units
    if any(record.time is not None for record in records):
        times = np.array([record.time for record in records], float)
        table.coords["time"] = CYCLE, times, {"units": _EPOCH, "calendar": calendar}
    return table


def list_records(table: xr.Dataset, fingerprints: Array) -> list[Record]:
    """Undo `tabulate_records`."""
    names = table[VARIABLE].values.tolist()
    columns = table.variables
    times = columns["time"].values if "time" in table else np.full(len(fingerprints), np.nan)
    overall = {key: columns[key].values.tolist() for key in BY_CYCLE}
    by_variable = {key: columns[key].values.tolist() for key in BY_VARIABLE}
    return [
        Record(
            cycle=cycle,
            time=None if np.isnan(times[at]) else float(times[at]),
            fingerprint=int(fingerprints[at]),
            overall={key: values[at] for key, values in overall.items()},
            variables={
                name: {key: values[at][n] for key, values in by_variable.items()}
                for n, name in enumerate(names)
            },
        )
        for at, cycle in enumerate(table[CYCLE].values.tolist())
    ]
