"""What the departures settle for a whole problem: the inflation and the parameters' weights."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from xr_wenkf.analysis.inflation import Inflation
from xr_wenkf.analysis.options import Options
from xr_wenkf.analysis.report import GROSS, Report
from xr_wenkf.covariance.hybrid import Method, local_part
from xr_wenkf.covariance.local import Local
from xr_wenkf.execution.pieces import Key
from xr_wenkf.grids.planes import missing
from xr_wenkf.kernels.arrays import Array, joined
from xr_wenkf.observations.innovations import Innovations, perturbations, used
from xr_wenkf.observations.status import ADVICE, STATUS_NAMES, Status

# Over N^1.5, the least adaptive inflation of a local analysis. Sampling error takes spread in
# every cycle, and where the errors dwarf the spread the innovations cannot show it in time.
_SAMPLING_LOSS = 0.5
_LEAST_OF_AN_ARCHIVE = 0.1  # of its spread, as the error of a single state


@dataclass(frozen=True)
class Settings:
    """The options of a problem with nothing left open. Without a method, it is left as it is."""

    report: Report
    method: Method | None
    update: str
    vertical_radius: float | None
    seed: int
    inflation: Inflation
    keep_agreed: bool  # whether cells stay as they are where all members agree
    parameter_weights: Array | None = None  # (member, member), on the inflated anomalies

    @property
    def local(self) -> Local | None:
        """The local analysis that moves the members, if one does."""
        return local_part(self.method)


def settle(
    innovations: list[Innovations], method: Method | None, options: Options, key: Key
) -> Settings:
    """The settings of a problem. `method` is the one that was given or estimated."""
    counts = np.sum([rows.tally() for rows in innovations], axis=0)
    report = Report(Counter(dict(zip(STATUS_NAMES, counts.tolist(), strict=True))))
    sets, inflation, weights = used(innovations), options.inflation, None
    report.unused = [text for rows in innovations if (text := _mostly_unused(rows, options))]
    if not any(rows.unit.any() for rows in sets):
        method, report.identical = None, int(bool(sets))
    local = local_part(method) or Local()
    update = options.update or local.update or "stochastic"
    if method is not None:
        report.gross = {rows.name for rows in sets if _is_gross(rows)}
        if method != options.method:
            report.methods[key] = method
        if inflation.variance is not None:
            inflation = report.inflations[key] = _learned(
                inflation, sets, bool(local_part(method)), options.members == 1
            )
        if options.has_parameters:
            weights = _parameter_weights(sets, inflation.factor, update, options.seed)
    if options.warn:
        report.announce()
    keep_agreed = options.method is None or local_part(method) is not None
    vertical_radius = options.vertical_radius or local.vertical_radius
    return Settings(
        report, method, update, vertical_radius, options.seed, inflation, keep_agreed, weights
    )


def _mostly_unused(rows: Innovations, options: Options) -> str | None:
    """A warning, where over half of a set is left out. A gap in the values is no observation."""
    counts = rows.tally()
    counts[Status.missing] = np.count_nonzero(
        (rows.status == Status.missing) & ~missing(rows.values)
    )
    if options.is_cycled:  # the rest of the table is for other cycles
        counts[Status.outside_window] = 0
    unused = counts.sum() - counts[Status.used]
    if unused <= counts[Status.used]:
        return None
    reason = 1 + int(counts[1:].argmax())
    return (
        f"{unused} of {counts.sum()} observations of {rows.name!r} are not used, mainly as "
        f"{STATUS_NAMES[reason]!r}: {ADVICE[reason]}."
    )


def _is_gross(rows: Innovations) -> bool:
    """Whether the observations are so far off that they must be in other units."""
    misses, half = np.abs(rows.values - rows.mean), len(rows) / 2
    far = misses > GROSS * rows.errors
    return bool(far.sum() > half and np.sum(far & (misses > GROSS * rows.spread())) > half)


def _learned(
    inflation: Inflation, sets: list[Innovations], is_local: bool, is_single: bool
) -> Inflation:
    innovation = joined([rows.innovation() for rows in sets], 0)
    trace = sum(np.sum(rows.predicted() ** 2, dtype=float) for rows in sets)
    misfit = float(innovation @ innovation)
    if is_single:  # an archive varies more than a forecast errs
        return inflation.learned(len(innovation), misfit, trace, _LEAST_OF_AN_ARCHIVE)
    members = sets[0].members
    least = 1 + is_local * _SAMPLING_LOSS / members**1.5
    inflation = inflation.damped(least) if is_local else inflation
    return inflation.learned(len(innovation), misfit, trace * (1 + 1 / members), least)


def _parameter_weights(sets: list[Innovations], factor: float, update: str, seed: int) -> Array:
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
