"""Report: collect what the steps counted and chose, for warnings, `history` and the command."""

import logging
import re
from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import xarray as xr

from xr_wenkf import progress
from xr_wenkf.alignment.displacement import Alignment
from xr_wenkf.analysis.departures import STATED, Batches, Columns, tabulate_in_batches
from xr_wenkf.analysis.planning.plan import Plan
from xr_wenkf.calibration.findings import SetFit, Verdicts
from xr_wenkf.calibration.values import Fitted
from xr_wenkf.covariance.hybrid import Method
from xr_wenkf.execution.pieces import Key
from xr_wenkf.execution.tasks import Lazy, Runner
from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.grids.fields import is_lazy
from xr_wenkf.grids.planes import is_missing
from xr_wenkf.laws.amounts import Tracer
from xr_wenkf.laws.found import Laws, list_briefly
from xr_wenkf.numerics.arrays import Array
from xr_wenkf.observations.innovations import Innovations
from xr_wenkf.observations.placement import Placement, move_to
from xr_wenkf.observations.screening.mismatch import Mismatches
from xr_wenkf.observations.status import ADVICE, STATUS_NAMES, Status
from xr_wenkf.warning import warn

_MOST_NOTES = 24  # on the calibration of sets
logger = logging.getLogger("xr_wenkf")


@dataclass
class Report:
    """What an analysis did: observations used and rejected, cells changed, and the estimates."""

    statuses: Counter[str] = field(default_factory=Counter)
    clipped: Counter[str] = field(default_factory=Counter)
    incomplete: Counter[str] = field(default_factory=Counter)
    land: Counter[str] = field(default_factory=Counter)  # cells of observed fields, stored as 0
    unused: list[str] = field(default_factory=list)  # warnings on rows and values not used
    identical: int = 0  # parts whose observed fields are the same in all members
    mismatches: Mismatches = field(default_factory=dict)
    methods: dict[Key, Method] = field(default_factory=dict)
    calibrations: dict[Key, Fitted] = field(default_factory=dict)  # if not within `methods`
    fits: list[SetFit] = field(default_factory=list)  # of each calibrated set
    verdicts: list[Verdicts] = field(default_factory=list)  # beside `departures`
    inflations: dict[Key, float] = field(default_factory=dict)  # the adaptive factor of each part
    influence: Counter[str] = field(default_factory=Counter)  # trace(H K), where it was asked for
    archive: str = ""  # a phrase on the weight of an archive
    # For each variable, the largest change of the members' sum, and the plane where it lies.
    strongest: dict[str, tuple[float, Key]] = field(default_factory=dict)
    laws: list[str] = field(default_factory=list)  # phrases on what was kept, derived or left alone
    alignments: list[Alignment] = field(default_factory=list)
    departures: list[Batches] = field(default_factory=list)  # O-B and O-A, if asked for

    def __add__(self, other: "Report") -> "Report":
        return add_up([self, other])

    def tabulate_departures(self) -> tuple[Columns, Columns]:
        """The observations beside H(x) of the forecast, and beside that of the analysis."""
        before, after = (batches.merge() for batches in self.departures)
        return {name: after[name] for name in STATED} | before, after

    def require_a_match(self) -> None:
        """Raise an error if some sets do not match the model, and no observation is usable."""
        if self.mismatches and not self.statuses["used"]:
            raise ValueError(" ".join(["No observation is usable.", *self.mismatches.values()]))

    def announce(self, told: set[str] | None = None, part: Key = ()) -> None:
        """Give the warnings that the counts call for, and log the notes.

        `told` collects calibration's warnings over a cycle. One that differs from an earlier one
        only in its figures is not given again. `part` is the entry of `independent_dims` that the
        counts are of, if they are not those of the whole analysis.
        """
        messages = []
        if incomplete := +self.incomplete:
            (name, count), *others = incomplete.most_common()
            also = f" So are cells of {[other for other, _ in others]}." if others else ""
            messages.append(
                f"{count} cells of {name!r} are missing in only some members or hold an undeclared "
                f"fill value.{also} They were left as they were in all members. A value beyond the "
                "variable's valid range counts as missing."
            )
        if self.statuses and not self.statuses["used"] and not part:
            counts = format_counts(self.statuses) or "none was given"
            messages.append(
                f"No observation is usable ({counts}), so the forecast comes back unchanged. "
                "Check their positions, units and times."
            )
        else:
            messages += self.unused
        messages += [
            f"{count} cells of {name!r} are 0 in all members, and were taken for land. To mark "
            "them yourself, name a mask with label(mask=...) or --mask."
            for name, count in self.land.items()
        ]
        fit_warnings = (text for fit in self.fits for text in fit.warnings())
        messages += self.mismatches.values()
        for text in dict.fromkeys(fit_warnings):
            without_figures = re.sub(r"(?<![\w'])-?\d[\d.e+-]*", "", text)
            if told is None or without_figures not in told:
                messages.append(text)
            if told is not None:
                told.add(without_figures)
        if self.identical:
            messages.append(
                "All members are identical in the observed fields: with no spread there is no "
                "increment. Make different members with ds.wenkf.perturb."
            )
        for message in messages:
            warn(message)
        for line in self.notes():
            logger.info(line)

    def notes(self) -> list[str]:
        """Phrases for `history`: observation counts, the method and inflation chosen, clipping."""
        notes = [f"observations: {format_counts(self.statuses)}"] if +self.statuses else []
        notes += [f"alignment {alignment.words}" for alignment in self.alignments]
        fit_notes = dict.fromkeys(text for fit in self.fits for text in fit.notes())
        notes += list(fit_notes)[:_MOST_NOTES]
        if len(self.calibrations) == 1:
            notes += [f"calibrated {fitted!r}" for fitted in self.calibrations.values()]
        if len(self.methods) == 1:
            notes += [f"chose {method!r}" for method in self.methods.values()]
        if len(self.inflations) == 1:
            notes += [f"inflated by adaptive:{factor:.4f}" for factor in self.inflations.values()]
        if self.archive:
            notes.append(self.archive)
        notes += dict.fromkeys(self.laws)
        notes += [f"took {n} cells of {name} for land" for name, n in self.land.items()]
        return notes + [f"clipped {n} values of {name}" for name, n in self.clipped.items()]


def add_up(reports: list[Report]) -> Report:
    """Combine reports in one pass: add counts and lists, and unite sets and mappings."""
    total = Report()
    for part in reports:
        for name, value in vars(part).items():
            so_far = getattr(total, name)
            if name == "strongest":
                for variable, change in value.items():
                    largest = so_far.get(variable, change)
                    so_far[variable] = max(largest, change, key=lambda pair: pair[0])
            elif isinstance(so_far, set | dict):
                so_far.update(value)  # a Counter adds, and keeps its zeros
            elif isinstance(so_far, list):
                so_far.extend(value)
            elif isinstance(so_far, str):
                setattr(total, name, so_far or value)
            else:
                setattr(total, name, so_far + value)
    return total


def report(
    plan: Plan, placements: list[Placement], analysis: xr.Dataset, findings: list[Lazy[Report]]
) -> Lazy[Report]:
    """Add up what the other steps found, with O-B and O-A if the caller needs them."""
    if plan.needs.departures:
        findings = [*findings, report_departures(placements, plan.working.forecast, analysis)]
    return plan.run.call(_conclude, findings)


def _conclude(findings: list[Report]) -> Report:
    total = add_up(findings)
    total.require_a_match()
    return total


def report_laws(plan: Plan, laws: Lazy[Laws], described: list[str]) -> Lazy[Report]:
    """Say which laws were kept, with the `described` ones, and what was derived or left alone."""
    derived = [str(name) for name, _ in plan.selection.derived]
    left_alone = [str(name) for name in plan.selection.left]
    others = list_briefly("carried", _describe_tracers(plan.selection.tracers))
    others += list_briefly("derived", derived) + list_briefly("left alone", left_alone)
    if (model := plan.working.forecast.model).name and plan.options.laws:
        others.append(f"followed the description of {model.name}")
    return plan.run.call(_with_laws, laws, described, others)


def _describe_tracers(tracers: Mapping[Hashable, Tracer]) -> list[str]:
    by_amount: dict[str, list[str]] = {}
    for name, tracer in tracers.items():
        by_amount.setdefault(tracer.amount.text, []).append(str(name))
    return [f"{' '.join(names)} by {amount}" for amount, names in by_amount.items()]


def _with_laws(laws: Laws, described: list[str], others: list[str]) -> Report:
    return Report(
        laws=list_briefly("kept", list(dict.fromkeys([*described, *laws.describe()]))) + others
    )


def report_departures(
    placements: list[Placement], forecast: Ensemble, analysis: xr.Dataset
) -> Lazy[Report]:
    """Tabulate O-B and O-A. If lazy, the tables share their chunks with the analysis."""
    pairs = zip(placements, move_to(placements, forecast), strict=True)
    before = [old if old.observed.predicted is not None else new for old, new in pairs]
    after = move_to(placements, Ensemble(analysis, gridless=True))
    with progress.hide():  # the stage "predicting" is long past
        # The `STATED` columns come with O-A, so that no worker holds them during the solve.
        tables = [
            tabulate_in_batches(before, members=False, stated=False),
            tabulate_in_batches(after, members=False, stated=True),
        ]
    return Runner(any(map(is_lazy, tables))).call(_with_departures, tables)


def _with_departures(tables: list[Batches]) -> Report:
    return Report(departures=tables)


class Statuses(NamedTuple):
    """How many observations of a set have each status."""

    name: str
    counts: Array
    lacking: int  # of the missing ones, those that have a value but lack something else
    mismatch: tuple[str, str] | None = None

    @classmethod
    def of(cls, rows: Innovations) -> "Statuses":
        """Count a screened set."""
        lacking = np.count_nonzero((rows.status == Status.missing) & ~is_missing(rows.values))
        return cls(rows.name, rows.tally(), int(lacking), rows.screening.mismatch)

    @classmethod
    def add_up(cls, parts: list["Statuses"]) -> "Statuses":
        """The same for several parts of a set together."""
        counts = np.sum([part.counts for part in parts], axis=0)
        return cls(parts[0].name, counts, sum(part.lacking for part in parts))


def report_statuses(sets: list[Statuses], is_cycled: bool) -> Report:
    """Add up the observations by status, and name the sets that are mostly unused."""
    counts = np.sum([rows.counts for rows in sets], axis=0).tolist()
    unused = [text for rows in sets if (text := _explain_unused(rows, is_cycled))]
    mismatches = dict(rows.mismatch for rows in sets if rows.mismatch)
    statuses = Counter(dict(zip(STATUS_NAMES, counts, strict=True)))
    return Report(statuses, unused=unused, mismatches=mismatches)


def _explain_unused(rows: Statuses, is_cycled: bool) -> str | None:
    """A warning if over half of a set is rejected. Rows without a value do not count."""
    counts = rows.counts.copy()
    counts[Status.missing] = rows.lacking
    counts[[Status.mismatch, Status.duplicate]] = 0  # a mismatch has its warning; a copy is no loss
    if is_cycled:  # the rest of the table is for other cycles
        counts[Status.outside_window] = 0
    unused = counts.sum() - counts[Status.used]
    if unused <= counts[Status.used]:
        return None
    reason = 1 + int(counts[1:].argmax())
    return (
        f"{unused} of {counts.sum()} observations of {rows.name!r} are not used, mainly as "
        f"{STATUS_NAMES[reason]!r}: {ADVICE[reason]}."
    )


def format_counts(counts: Counter[str]) -> str:
    """Counts in words, such as "3 used, 1 outside"."""
    return ", ".join(f"{count} {name}" for name, count in counts.items() if count)
