"""`Carry`: all that a cycle hands from one analysis to the next."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import xarray as xr

from xr_wenkf.analysis.model_error.levels import NoiseLevel
from xr_wenkf.analysis.model_error.runaway import Spread
from xr_wenkf.calibration.learning.learnt import CarriedEstimates
from xr_wenkf.cycling.divergence import InnovationFloor
from xr_wenkf.cycling.history import Record, tabulate_records
from xr_wenkf.cycling.recognition import GridSignature
from xr_wenkf.observations.locating.location import Cycle

# Noise is drawn from as many increments as there are members, within these limits. With fewer, the
# members would soon span less than their number, on which the choice of the radii relies.
INCREMENTS = 10, 50


class Clock(NamedTuple):
    """The last valid time, and the end of its window of observations, in seconds since 1970."""

    time: float | None = None
    edge: float | None = None

    def advance(self, time: float | None) -> tuple["Clock", Cycle | None]:
        """The clock at a new valid time, and what sets the window there: None without two times."""
        if time is None or self.time is None:
            return Clock(time, self.edge), None
        start = (self.time + time) / 2 if self.edge is None else self.edge
        return Clock(time, time + (time - self.time) / 2), (self.time, start)


@dataclass(frozen=True)
class Memory:
    """The numbers that the next analysis starts from."""

    cycles: int = 0  # the analyses so far
    clock: Clock = field(default_factory=Clock)
    learnt: CarriedEstimates = field(default_factory=CarriedEstimates)
    noise: dict[str, NoiseLevel] = field(default_factory=dict)
    baselines: dict[str, InnovationFloor] = field(default_factory=dict)
    spreads: dict[str, Spread] = field(default_factory=dict)


@dataclass(frozen=True)
class Carry:
    """The state after an analysis, with enough of the state before it to repeat that analysis."""

    memory: Memory = field(default_factory=Memory)
    before: Memory = field(default_factory=Memory)
    increments: dict[str, dict[int, xr.Variable]] = field(default_factory=dict)  # by cycle
    records: tuple[Record, ...] = ()
    footprints: dict[str, GridSignature] = field(default_factory=dict)
    calendar: str = "proleptic_gregorian"  # of the times
    radius_units: str = "grid steps"
    analysis_checksums: tuple[int, ...] = ()  # of each member of the last analysis, if taken

    def rewind(self) -> "Carry":
        """The state before the last analysis. It cannot be rewound again."""
        last = self.memory.cycles
        increments = {
            name: {cycle: values for cycle, values in own.items() if cycle != last}
            for name, own in self.increments.items()
        }
        return replace(self, memory=self.before, increments=increments, records=self.records[:-1])

    def tabulate(self) -> xr.Dataset:
        """The history over the cycles, with its times as numbers."""
        return tabulate_records(self.records, self.calendar, self.radius_units)

    @property
    def history(self) -> xr.Dataset:
        """The history over the cycles, as users see it."""
        return xr.decode_cf(self.tabulate())
