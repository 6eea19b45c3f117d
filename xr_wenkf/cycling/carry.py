"""`Carry`: the state of a cycle, with its history and what is needed to resume it from a file."""

from dataclasses import dataclass, field, replace

import xarray as xr

from xr_wenkf.analysis.state import CycleState
from xr_wenkf.cycling.history import Record, tabulate_records
from xr_wenkf.cycling.recognition import GridSignature


@dataclass(frozen=True)
class Carry:
    """The state after an analysis, with enough of the state before it to repeat that analysis."""

    state: CycleState = field(default_factory=CycleState)
    before: CycleState = field(default_factory=CycleState)  # without its increments
    records: tuple[Record, ...] = ()
    signatures: dict[str, GridSignature] = field(default_factory=dict)  # of each field's grid
    calendar: str = "proleptic_gregorian"  # of the times
    radius_units: str = "grid steps"
    analysis_checksums: tuple[int, ...] = ()  # of each member of the last analysis, if taken

    def rewind(self) -> "Carry":
        """The Carry before the last analysis. It cannot be rewound again."""
        increments = {
            name: {
                cycle: values for cycle, values in by_cycle.items() if cycle != self.state.cycles
            }
            for name, by_cycle in self.state.increments.items()
        }
        state = replace(self.before, increments=increments)
        return replace(self, state=state, records=self.records[:-1])

    def tabulate(self) -> xr.Dataset:
        """The history over the cycles, with its times as numbers."""
        return tabulate_records(self.records, self.calendar, self.radius_units)

    @property
    def history(self) -> xr.Dataset:
        """The history over the cycles, as users see it."""
        return xr.decode_cf(self.tabulate())
