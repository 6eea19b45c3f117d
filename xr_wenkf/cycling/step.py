"""One analysis in a cycle: check its forecast against the Carry, and record its Result.

`wk.cycle` and the command both do so through a `CycleStep`, and so give the same results.
"""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from pathlib import Path

import xarray as xr

from xr_wenkf.analysis.options import Options
from xr_wenkf.analysis.result import Result
from xr_wenkf.analysis.state import Clock, adds_model_error
from xr_wenkf.calibration.learning.floor import InnovationFloor
from xr_wenkf.calibration.learning.misfits import pool_misfits
from xr_wenkf.covariance.hybrid import local_part
from xr_wenkf.cycling.carry import Carry
from xr_wenkf.cycling.divergence import describe_divergence
from xr_wenkf.cycling.history import Record, summarize_analysis, summarize_variables
from xr_wenkf.cycling.recognition import take_checksums, take_fingerprint, take_signatures
from xr_wenkf.grids.dating import valid_time
from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.grids.fields import Field
from xr_wenkf.metadata.dates import calendar_of, seconds
from xr_wenkf.observations.placement import Placement
from xr_wenkf.warning import warn

_START_ANEW = "Name another file, or delete this one, to start a new cycle."


def read_time(ensemble: Ensemble) -> tuple[float | None, str | None]:
    """The valid time in seconds since 1970 and its calendar, if the ensemble has exactly one."""
    valid = valid_time(Field.of(ensemble, ensemble.layout.variables[0]))
    if not valid:
        return None, None
    _, _, dates = valid
    if dates.size != 1:
        return None, None
    calendar = calendar_of(dates)
    return seconds(dates, calendar).item(), calendar


class CycleStep:
    """The analysis of one `forecast`, which goes on from `carry`.

    `file` is where the carry is kept, if anywhere. `is_resumed` says that it has just been read
    from there. It must then fit the forecast, and is rewound if it already holds its analysis.
    """

    def __init__(
        self, carry: Carry, forecast: Ensemble, file: Path | None, is_resumed: bool
    ) -> None:
        self._time, calendar = read_time(forecast)
        self._forecast = forecast
        self._is_resumed = is_resumed
        self._fingerprint = take_fingerprint(forecast) if file else 0
        self._signatures = take_signatures(forecast)
        self.is_repeated = False
        if is_resumed and carry.records:
            self._check_grid(carry, file)
            self.is_repeated = self._repeats_last(carry, file)
        carry = carry.rewind() if self.is_repeated else carry
        self._carry = replace(carry, calendar=calendar or carry.calendar)
        self.clock, self.window = carry.state.clock.advance(self._time)
        increments = {
            name: by_cycle
            for name, by_cycle in carry.state.increments.items()
            if self._has_kept_its_grid(name)
        }
        self.state = replace(carry.state, increments=increments)  # for the analysis to start from

    def describe(self) -> str:
        """Which cycle this is, in words."""
        words = f"cycle {self.state.cycles + 1}"
        return f"{words}, again: it replaces the last run" if self.is_repeated else words

    def follow(self, clock: Clock) -> None:
        """Take the window from `clock`, which also knows of forecasts that were not analysed."""
        self.clock, self.window = clock.advance(self._time)

    def _has_kept_its_grid(self, name: str) -> bool:
        old, new = self._carry.signatures.get(name), self._signatures.get(name)
        return old is not None and new is not None and not old.differs(new)

    def _check_grid(self, carry: Carry, file: Path | None) -> None:
        old, new = carry.signatures, self._signatures
        if (old or new) and not old.keys() & new.keys():
            raise ValueError(
                f"The carry file {file} is from another model: it knows the fields {list(old)}, "
                f"and the ensemble has {list(new)}. {_START_ANEW}"
            )
        for name in (name for name in old if name in new):
            if words := old[name].differs(new[name]):
                raise ValueError(
                    f"The carry file {file} is from another grid: {name!r} {words}. {_START_ANEW}"
                )

    def _repeats_last(self, carry: Carry, file: Path | None) -> bool:
        """Whether the carry's last analysis was of this forecast. An earlier one is refused."""
        *earlier, last = carry.records
        if last.fingerprint == self._fingerprint:
            return True
        is_later = self._time is not None and last.time is not None and self._time > last.time
        if not is_later and self._is_analysis_of(carry):
            raise ValueError(
                f"This ensemble is the analysis of cycle {last.cycle} of the carry file {file}, "
                "and already holds its observations. Run the model first, or give that cycle's "
                "forecast to repeat it. A model that changes no value must advance the date."
            )
        rest = f"The carry file {file} is at cycle {last.cycle}, and can repeat only that one."
        if seen := [record.cycle for record in earlier if record.fingerprint == self._fingerprint]:
            raise ValueError(
                f"This forecast was analysed in cycle {seen[-1]}. {rest} {_START_ANEW}"
            )
        if self._time is None or last.time is None:
            return False
        if self._time < last.time:
            raise ValueError(f"This forecast's date is before the last one's. {rest} {_START_ANEW}")
        # Some models write one date in all restarts, so a date counts only once it has advanced.
        return self._time == last.time and any(record.time != last.time for record in earlier[-1:])

    def _is_analysis_of(self, carry: Carry) -> bool:
        """Whether the last member is one of the carry's last analysis."""
        last = self._forecast.dataset.isel({self._forecast.member: [-1]})
        return take_checksums(last, self._forecast)[0] in carry.analysis_checksums

    def conclude(
        self,
        result: Result,
        options: Options,
        placements: list[Placement],
        stored: xr.Dataset | None,
    ) -> Carry:
        """The Carry after the analysis, whose report and feedback must have been computed.

        `stored` is the analysis as the user gets it. Only a carry that goes to a file needs it.
        """
        forecast, report, feedback = self._forecast, result.report, result.feedback
        has_model_error = adds_model_error(options, self.state, forecast.layout.members)
        scales: Mapping[Hashable, float] = {}
        if has_model_error:
            scales = self.state.describe_model_error(forecast, options.variables).scales
        variables = summarize_variables(report, placements, scales)
        floors = dict(self.state.floors)
        for name, misfit in pool_misfits(feedback.misfits).items():
            figures = variables[name]
            floors[name] = floors.get(name, InnovationFloor()).learn(misfit, figures)
            figures["innovation_ratio"] = floors[name].measure_ratio(misfit, figures)
        is_observed = bool(report.statuses["used"])
        state = self.state.advance(feedback, forecast, has_model_error, is_observed)
        overall = summarize_analysis(report, feedback)
        record = Record(
            cycle=state.cycles,
            time=self._time,
            fingerprint=self._fingerprint,
            overall=overall,
            variables=variables,
        )
        methods = filter(None, map(local_part, report.methods.values()))
        in_km = any(isinstance(method.radius, str) for method in methods)
        return Carry(
            state=replace(state, clock=self.clock, floors=floors),
            before=replace(self.state, increments={}),
            records=(*self._carry.records, record),
            signatures=self._signatures,
            calendar=self._carry.calendar,
            radius_units="km" if in_km else self._carry.radius_units,
            analysis_checksums=() if stored is None else tuple(take_checksums(stored, forecast)),
        )

    def announce(self, carry: Carry, options: Options) -> None:
        """Warn if the cycle has diverged, given the Carry from `conclude`."""
        members = self._forecast.layout.members
        remedies = []
        if members > 1 and not adds_model_error(options, self.state, members):
            remedies.append(
                "leave out method, inflation and calibrate, so that the cycle adapts its "
                "inflation and adds model error"
            )
            if options.inflation is None or options.inflation.variance is None:
                remedies.append("or pass inflation='adaptive'")
        if message := describe_divergence(carry.records, remedies, again=self._is_resumed):
            warn(message)
