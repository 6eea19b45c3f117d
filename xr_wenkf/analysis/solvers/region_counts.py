"""Count what became of each region's own observations, and put the totals in the Report."""

from dataclasses import replace
from typing import NamedTuple

from xr_wenkf.analysis.estimate import Estimates
from xr_wenkf.analysis.report import Report, Statuses, report_statuses
from xr_wenkf.calibration.corrections import Corrections
from xr_wenkf.calibration.findings import GrossErrors, Verdicts
from xr_wenkf.calibration.summary import find_gross, list_verdicts
from xr_wenkf.execution.pieces import Key
from xr_wenkf.observations.innovations import Innovations
from xr_wenkf.observations.status import Status
from xr_wenkf.warning import Told, once


class Counts(NamedTuple):
    """What screening and calibration did to one set in one region."""

    statuses: Statuses
    rows: int  # that are used, with a superob as one
    weighed_down: int
    gross: GrossErrors
    verdicts: list[Verdicts]

    @classmethod
    def of(cls, rows: Innovations, corrections: Corrections, with_verdicts: bool) -> "Counts":
        """Count a screened set, to which calibration made `corrections`."""
        used = int((rows.status == Status.used).sum())
        verdicts = [list_verdicts(rows, corrections)] if with_verdicts else []
        return cls(
            statuses=Statuses.of(rows),
            rows=used,
            weighed_down=len(corrections.weighed_down),
            gross=find_gross(rows, corrections),
            verdicts=verdicts,
        )


def conclude(
    estimates: Estimates, regions: list[list[Counts]], is_cycled: bool, key: Key, warns: Told | None
) -> tuple[Estimates, Report]:
    """The `estimates` from a sample, and a Report with the counts of all observations."""
    sets = list(zip(*regions, strict=True))
    statuses = [Statuses.add_up([region.statuses for region in counts]) for counts in sets]
    whole = report_statuses(statuses, is_cycled)
    fits = [
        replace(
            fit,
            rows=sum(region.rows for region in sets[fit.number]),
            weighed_down=sum(region.weighed_down for region in sets[fit.number]),
            gross=GrossErrors.add_up([region.gross for region in sets[fit.number]]),
        )
        for fit in estimates.report.fits
    ]
    report = replace(
        estimates.report,
        statuses=whole.statuses,
        unused=whole.unused + estimates.calibrated.unused,
        fits=fits,
        verdicts=[verdicts for counts in sets for region in counts for verdicts in region.verdicts],
    )
    if warns:
        with once(warns):
            report.announce(part=key)
    return estimates, report
