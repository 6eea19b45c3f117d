"""The Result of an analysis."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace

import xarray as xr

from xr_wenkf.analysis.report import Report
from xr_wenkf.analysis.state import Feedback
from xr_wenkf.execution.computing import persist
from xr_wenkf.execution.tasks import Lazy, Runner
from xr_wenkf.grids.fields import is_lazy


@dataclass(frozen=True)
class Result:
    """The analysis, and what was found on the way. Each part is lazy if the forecast is."""

    analysis: xr.Dataset  # with the structure of the forecast's Dataset
    report: Lazy[Report]
    feedback: Lazy[Feedback] = field(default_factory=Feedback)  # for `CycleState.advance`
    increments: dict[Hashable, xr.Variable] = field(default_factory=dict)  # if they were needed
    call: str = ""  # the observations and the arguments, as `history` records them

    def persist(self) -> "Result":
        """A copy with the analysis persisted in memory, and the report and feedback computed."""
        analysis, (report, feedback) = persist(self.analysis, self.summarize())
        return replace(self, analysis=analysis, report=report, feedback=feedback)

    def summarize(self) -> Lazy[tuple[Report, Feedback]]:
        """The report and the feedback as one task, to be computed in one pass with the analysis."""
        return Runner(is_lazy(self.report)).call(tuple, [self.report, self.feedback])
