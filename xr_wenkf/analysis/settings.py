"""What the departures settle for a whole problem: the inflation and the parameters' weights."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from xr_wenkf.analysis.inflation import Inflation
from xr_wenkf.analysis.options import Options
from xr_wenkf.analysis.report import GROSS, Key, Report
from xr_wenkf.covariance.base import Covariance
from xr_wenkf.kernels.arrays import Array, joined
from xr_wenkf.observations.departures import Departures, perturbations, used
from xr_wenkf.observations.status import STATUS_NAMES


@dataclass(frozen=True)
class Settings:
    """The options of a problem with nothing left open. Without a method, it is left as it is."""

    report: Report
    method: Covariance | None
    update: str
    vertical_radius: float | None
    seed: int
    inflation: Inflation
    parameter_weights: Array | None = None  # (member, member), on the inflated anomalies


def settle(
    departures: list[Departures], method: Covariance | None, options: Options, key: Key
) -> Settings:
    """The settings of a problem. `method` is the one that was given or estimated."""
    counts = np.bincount(joined([rows.status for rows in departures], 0), None, len(STATUS_NAMES))
    report = Report(Counter(dict(zip(STATUS_NAMES, counts.tolist(), strict=True))))
    sets, inflation, weights = used(departures), options.inflation, None
    if not any(rows.unit.any() for rows in sets):
        method, report.identical = None, int(bool(sets))
    if method is not None:
        report.gross = {rows.name for rows in sets if _is_gross(rows)}
        if options.method is None:
            report.methods[key] = method
        if inflation.variance is not None:
            inflation = report.inflations[key] = _learned(inflation, sets)
        if options.has_parameters:
            weights = _parameter_weights(sets, inflation.factor, options.update, options.seed)
    if options.warn:
        report.announce()
    return Settings(
        report, method, options.update, options.vertical_radius, options.seed, inflation, weights
    )


def _is_gross(rows: Departures) -> bool:
    """Whether the observations are so far off that they must be in other units."""
    misses, half = np.abs(rows.values - rows.mean), len(rows) / 2
    far = misses > GROSS * rows.errors
    return bool(far.sum() > half and np.sum(far & (misses > GROSS * rows.spread())) > half)


def _learned(inflation: Inflation, sets: list[Departures]) -> Inflation:
    innovation = joined([rows.innovation() for rows in sets], 0)
    trace = sum(np.sum(rows.predicted() ** 2, dtype=float) for rows in sets)
    misfit = float(innovation @ innovation)
    return inflation.learned(len(innovation), misfit, trace * (1 + 1 / sets[0].members))


def _parameter_weights(sets: list[Departures], factor: float, update: str, seed: int) -> Array:
    """The plain EnKF in ensemble space: the increments are these weights times the anomalies.

    A parameter has no place, so no localized covariance holds its relation to the observations.
    Dividing by a localized H B H' instead would overshoot when observations are many.
    """
    predicted = joined([rows.predicted() for rows in sets]).astype(float)
    weighted = joined([rows.correlation().divide(rows.predicted()) for rows in sets])
    pull = joined([rows.innovation() for rows in sets], 0)
    if update == "stochastic":
        pull = pull + perturbations(sets, seed, weighted.dtype)
    values, vectors = np.linalg.eigh(factor**2 * predicted @ weighted.T)
    values = values.clip(0)
    inverse = vectors / (values + 1) @ vectors.T
    shrink = {
        "stochastic": values / (values + 1),
        "denkf": values / (values + 1) / 2,
        "square_root": 1 - (values + 1) ** -0.5,
    }[update]
    own = np.sqrt(len(predicted) - 1) * (vectors * shrink @ vectors.T)
    return factor * (pull @ weighted.T) @ inverse - own
