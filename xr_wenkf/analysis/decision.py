"""What is settled once for all tiles of a problem: the covariance, inflation and parameters."""

import operator
from collections import Counter
from dataclasses import dataclass
from functools import reduce

import numpy as np

from xr_wenkf.analysis.inflation import Inflation
from xr_wenkf.analysis.network import Network, network_of
from xr_wenkf.analysis.options import Options
from xr_wenkf.analysis.report import WILD, Problem, Report
from xr_wenkf.covariance.auto import Evidence, choose, gather_evidence
from xr_wenkf.covariance.base import Covariance, Frame
from xr_wenkf.covariance.prior import joined
from xr_wenkf.kernels.arrays import Array
from xr_wenkf.observations.screening import Screened
from xr_wenkf.observations.status import STATUS_NAMES, Status


@dataclass(frozen=True)
class Survey:
    """Sums over the observations that a tile owns, with Y the predicted anomalies."""

    counts: Array
    members: int
    wild: frozenset[str] = frozenset()
    varies: bool = False
    moments: Array | float = 0.0  # the count, d'd and the trace of Y'Y
    products: Array | float = 0.0  # [Y; d; e] R^-1 Y', where there are parameters
    evidence: Evidence | None = None


@dataclass(frozen=True)
class Decision:
    """The settings of a problem. Without a method, it is left as it is."""

    report: Report
    method: Covariance | None = None
    inflation: Inflation = Inflation()  # noqa: RUF009  (frozen)
    parameter_weights: Array | None = None  # (member, member), on the inflated anomalies


def surveyed(
    screened: Screened, frame: Frame, options: Options, parameters: bool
) -> tuple[Network | None, Survey]:
    """A tile's network, and its share of what the decision rests on."""
    network, counts = network_of(screened), screened.counts()
    members = len(screened.planes[0].anomalies)
    if network is None:
        return None, Survey(counts, members)
    own = slice(None) if network.own.all() else network.own
    moments: Array | float = 0.0
    products: Array | float = 0.0
    evidence = None
    if options.inflation.doubt is not None:
        innovation, predicted = network.innovation[own], network.predicted[:, own]
        moments = np.array(
            [len(innovation), innovation @ innovation, np.sum(predicted**2, dtype=float)]
        )
    if parameters:
        weighted = joined([b.errors.divide(network.predicted[:, b.rows]) for b in network.batches])
        rows = np.vstack(
            [network.predicted, network.innovation, network.perturbations(options.seed)]
        )
        products = rows[:, own] @ weighted[:, own].T
    if options.method is None:
        anomalies = joined([stack.on_analysis_grid for stack in network.stacks])
        wet = _wet(network) if any(s.valid is not None for s in network.stacks) else None
        evidence = gather_evidence(anomalies, wet, frame.lines, len(network.innovation))
    varies = any(stack.anomalies[0].any() or stack.anomalies.any() for stack in network.stacks)
    return network, Survey(counts, members, _wild(screened), varies, moments, products, evidence)


def _wild(screened: Screened) -> frozenset[str]:
    """The variables whose observations are so far off that they must be in other units."""
    names = set()
    for sighting in screened.sightings:
        rows, at = sighting.rows, sighting.located
        used, misses = rows.status[at] == Status.used, np.abs(rows.values[at] - sighting.mean)
        far, half = used & (misses > WILD * rows.errors[at]), np.count_nonzero(used) / 2
        if (
            np.count_nonzero(far) > half
            and np.sum(far & (misses > WILD * sighting.spread())) > half
        ):
            names.add(screened.sources[rows.source].reading.name)
    return frozenset(names)


def _wet(network: Network) -> Array:
    valid = (
        np.ones(s.anomalies.shape[1:]) if s.valid is None else s.valid * 1.0 for s in network.stacks
    )
    return joined(
        [s.transfer.apply(v) > 0.5 for s, v in zip(network.stacks, valid, strict=True)], 0
    )


def decide(
    surveys: list[Survey], problem: Problem, frame: Frame, options: Options, tiled: bool, loud: bool
) -> Decision:
    """Settle a problem. `loud` warns here, where no one will see the whole report."""
    counts, members = (
        reduce(operator.add, (survey.counts for survey in surveys)),
        surveys[0].members,
    )
    report = Report(Counter(dict(zip(STATUS_NAMES, counts.tolist(), strict=True))))
    decision = Decision(report)
    if counts[Status.used] and not any(survey.varies for survey in surveys):
        report.identical = 1
    elif counts[Status.used]:
        report.wild.update(*(survey.wild for survey in surveys))
        method, inflation = options.method, options.inflation
        if method is None:
            evidence = reduce(operator.add, (s.evidence for s in surveys if s.evidence))
            method = report.methods[problem] = choose(evidence, members, frame, tiled)
        if inflation.doubt is not None:
            count, misfit, variance = np.asarray(sum(survey.moments for survey in surveys))
            inflation = inflation.learned(count, misfit, variance * (1 + 1 / members))
            report.inflations[problem] = inflation
        products = np.asarray(sum(survey.products for survey in surveys))
        weights = (
            _parameter_weights(products, inflation.factor, options.update)
            if products.ndim
            else None
        )
        decision = Decision(report, method, inflation, weights)
    if loud:
        report.announce()
    return decision


def _parameter_weights(products: Array, factor: float, update: str) -> Array:
    """The plain EnKF in ensemble space: the increments are these weights times the anomalies.

    A parameter has no place, so no localized covariance holds its relation to the observations.
    Dividing by a localized H B H' instead would overshoot when observations are many.
    """
    members = products.shape[1]
    values, vectors = np.linalg.eigh(factor**2 * products[:members])
    values = values.clip(0)
    inverse = vectors / (values + 1) @ vectors.T
    shrink = {
        "stochastic": values / (values + 1),
        "denkf": values / (values + 1) / 2,
        "square_root": 1 - (values + 1) ** -0.5,
    }[update]
    pull = products[members] + (products[members + 1 :] if update == "stochastic" else 0)
    return factor * pull @ inverse - np.sqrt(members - 1) * (vectors * shrink @ vectors.T)
