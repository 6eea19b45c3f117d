"""One analysis in a cycle: from the Carry before it, through its Options, to the Carry after it.

`wk.cycle` and the command both take their analyses through a `Turn`, and so give the same results.
"""

from collections.abc import Hashable
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr

from xr_wenkf.analysis.model_error.levels import learn_levels, list_scales
from xr_wenkf.analysis.model_error.runaway import learn_spreads, list_runaways
from xr_wenkf.analysis.options import ModelError, Options, check_seed
from xr_wenkf.analysis.report import Report
from xr_wenkf.calibration.inflation import Inflation
from xr_wenkf.calibration.learning.misfits import pool_misfits
from xr_wenkf.covariance.hybrid import local_part
from xr_wenkf.cycling.carry import INCREMENTS, Carry, Clock, Memory
from xr_wenkf.cycling.divergence import InnovationFloor, describe_divergence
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
    found = valid_time(Field.of(ensemble, ensemble.layout.variables[0]))
    if not found or found[2].size != 1:
        return None, None
    return seconds(found[2], calendar := calendar_of(found[2])).item(), calendar


class Turn:
    """The analysis of one `forecast`, which goes on from `carry`.

    `file` is where the carry is kept, if anywhere. `is_resumed` says that it has just been read
    from there. It must then fit the forecast, and is rewound if it already holds its analysis.
    """

    def __init__(
        self, carry: Carry, forecast: Ensemble, file: Path | None, is_resumed: bool
    ) -> None:
        self._time, calendar = read_time(forecast)
        self._forecast, self._is_resumed = forecast, is_resumed
        self._fingerprint = take_fingerprint(forecast) if file else 0
        self._footprints, self.is_repeated = take_signatures(forecast), False
        if is_resumed and carry.records:
            self._check_grid(carry, file)
            self.is_repeated = self._is_in(carry, file)
        carry = carry.rewind() if self.is_repeated else carry
        self._carry = replace(carry, calendar=calendar or carry.calendar)
        self.clock, self.window = carry.memory.clock.advance(self._time)
        self.number, self._learnt = carry.memory.cycles + 1, carry.memory.learnt.age()

    def describe(self) -> str:
        """Which cycle this is, in words."""
        return f"cycle {self.number}" + ", again: it replaces the last run" * self.is_repeated

    def follow(self, clock: Clock) -> None:
        """Take the window from `clock`, which also knows of forecasts that were not analysed."""
        self.clock, self.window = clock.advance(self._time)

    def _check_grid(self, carry: Carry, file: Path | None) -> None:
        old, new = carry.footprints, self._footprints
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

    def _is_in(self, carry: Carry, file: Path | None) -> bool:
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
        if seen := [own.cycle for own in earlier if own.fingerprint == self._fingerprint]:
            raise ValueError(
                f"This forecast was analysed in cycle {seen[-1]}. {rest} {_START_ANEW}"
            )
        if self._time is None or last.time is None:
            return False
        if self._time < last.time:
            raise ValueError(f"This forecast's date is before the last one's. {rest} {_START_ANEW}")
        # Some models write one date in all restarts, so a date counts only once it has advanced.
        return self._time == last.time and any(own.time != last.time for own in earlier[-1:])

    def _is_analysis_of(self, carry: Carry) -> bool:
        """Whether the last member is one of the carry's last analysis."""
        last = self._forecast.dataset.isel({self._forecast.member: [-1]})
        return take_checksums(last, self._forecast)[0] in carry.analysis_checksums

    def configure(self, options: Options, seed: int | None) -> Options:
        """The options of this analysis: what has been learnt, and its own seed from `seed`."""
        memory, seeds = self._carry.memory, np.random.default_rng(check_seed(seed))
        own = int(seeds.integers(2**32, size=self.number)[-1])
        options = replace(options, carried=self._learnt, departures=True, seed=own)
        if not options.fits_calibration or options.has_inflation or options.members == 1:
            return options
        past = {name: self._list_increments(name) for name in options.variables}
        model_error = ModelError(
            {name: list(own.values()) for name, own in past.items()},
            list_scales(memory.noise, (name for name, own in past.items() if own)),
            self.number,
            list_runaways(memory.spreads),
        )
        adaptive = Inflation.parse("adaptive")
        return replace(options, inflation=adaptive, has_inflation=True, model_error=model_error)

    def _list_increments(self, name: Hashable) -> dict[int, xr.Variable]:
        """A variable's latest increments by cycle. There are none if its grid has changed since."""
        carry, now = self._carry, self._footprints.get(str(name))
        if (
            now is None
            or str(name) not in carry.footprints
            or carry.footprints[str(name)].differs(now)
        ):
            return {}
        sizes = dict(self._forecast.dataset.variables[name].sizes)
        del sizes[self._forecast.member]
        count = np.clip(self._forecast.layout.members, *INCREMENTS)  # with this analysis's own
        latest = list(carry.increments.get(str(name), {}).items())[1 - count :]
        return {cycle: values for cycle, values in latest if dict(values.sizes) == sizes}

    def _add_increments(self, report: Report) -> dict[str, dict[int, xr.Variable]]:
        new = report.increments if report.statuses["used"] else {}
        return {
            str(name): self._list_increments(name)
            | ({self.number: new[name]} if name in new else {})
            for name in self._forecast.layout.variables
        }

    def conclude(
        self,
        options: Options,
        placements: list[Placement],
        report: Report,
        analysis: xr.Dataset | None,
    ) -> Carry:
        """The Carry after this analysis, whose `options` came from `configure`.

        The `analysis`, as the user gets it, is needed only for a carry that goes to a file.
        """
        carry, memory, misfits = self._carry, self._carry.memory, pool_misfits(report.misfits)
        scales = options.model_error.scales if options.model_error else {}
        variables = summarize_variables(report, placements, scales)
        baselines = dict(memory.baselines)
        for name, misfit in misfits.items():
            own = baselines[name] = baselines.get(name, InnovationFloor()).learn(
                misfit, variables[name]
            )
            variables[name]["innovation_ratio"] = own.measure_ratio(misfit, variables[name])
        overall = summarize_analysis(report)
        record = Record(self.number, self._time, self._fingerprint, overall, variables)
        increments, noise = {}, {}
        if options.model_error:
            increments = self._add_increments(report)
            unobserved = len(report.spreads) / max(len(report.increments), 1)
            noise = learn_levels(memory.noise, misfits, overall.get("inflation", 1), unobserved)
        learnt = self._learnt + report.learnt
        spreads = learn_spreads(memory.spreads, report.spreads)
        methods = filter(None, map(local_part, report.methods.values()))
        in_km = any(isinstance(own.radius, str) for own in methods)
        return Carry(
            Memory(self.number, self.clock, learnt, noise, baselines, spreads),
            memory,
            increments,
            (*carry.records, record),
            self._footprints,
            carry.calendar,
            "km" if in_km else carry.radius_units,
            () if analysis is None else tuple(take_checksums(analysis, self._forecast)),
        )

    def announce(self, carry: Carry, options: Options) -> None:
        """Warn if the cycle has diverged, given the Carry from `conclude`."""
        if message := describe_divergence(carry.records, options, again=self._is_resumed):
            warn(message)
