"""Notice when the innovations outgrow the spread for several cycles, and say what to try."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from xr_wenkf.analysis.options import Options
from xr_wenkf.calibration.learning.misfits import Misfit
from xr_wenkf.cycling.history import Figures, Record

_FEWEST_CYCLES = 5
_IN_EACH, _ON_AVERAGE = 1.3, 1.5  # the ratio that those cycles must exceed
_SURE = 6.0  # the least mean of log(ratio), times the square root of all their rows
_MOST_ON_THE_ERRORS = 2.5  # times the stated ones
_ROWS_FOR_A_BASELINE = 400


class InnovationFloor(NamedTuple):
    """The smallest that one variable's innovations have been, in units of the stated errors.

    Calibration may blame a diverged forecast on the observations. But their errors cannot exceed
    the innovations of earlier cycles, so fitted errors are believed only up to that size.
    """

    lowest: float | None = None
    rows: int = 0  # that are gathered for the next value
    squares: float = 0.0

    def learn(self, misfit: Misfit, figures: Figures) -> "InnovationFloor":
        """The baseline after one more analysis."""
        squared = (misfit.ratio * _error_factor(figures)) ** 2 / max(1 - misfit.spread_share, 1e-9)
        if math.isnan(squared):
            return self
        rows, squares = self.rows + misfit.rows, self.squares + misfit.rows * squared
        if rows < _ROWS_FOR_A_BASELINE:
            return InnovationFloor(self.lowest, rows, squares)
        return InnovationFloor(min(math.sqrt(squares / rows), self.lowest or math.inf))

    def measure_ratio(self, misfit: Misfit, figures: Figures) -> float:
        """The size of the innovations, over what the spread and believable errors explain."""
        if math.isnan(factor := _error_factor(figures)):  # every row was rejected
            return misfit.ratio
        if math.isnan(figures["stated_error_std"]):
            believed = self.lowest or math.sqrt(self.squares / max(self.rows, 1)) or factor
        else:
            believed = max(min(factor, self.lowest or math.inf, _MOST_ON_THE_ERRORS), 1)
        share = misfit.spread_share
        return misfit.ratio / math.sqrt(share + (1 - share) * (believed / factor) ** 2)


def _error_factor(figures: Figures) -> float:
    """The errors as used over the stated ones, or over 1 if none were stated."""
    stated = figures["stated_error_std"]
    return figures["error_std"] / (1 if math.isnan(stated) else stated)


def describe_divergence(records: Sequence[Record], options: Options, again: bool) -> str | None:
    """A warning if the latest cycles have diverged.

    Unless `again`, it comes only at the start of a divergence, and when its length has doubled.
    """
    runs = {name: list(_list_outgrown(records, name)) for name in records[-1].variables}
    runs = {name: run for name, run in runs.items() if _is_enough(run)}
    if not runs:
        return None
    name = max(runs, key=lambda name: runs[name][0]["innovation_ratio"])
    run, latest = runs[name], runs[name][0]
    is_new = not any(_is_enough(own[1:]) for own in runs.values())
    longest = max(map(len, runs.values()))
    if not (again or is_new or math.log2(longest / _FEWEST_CYCLES).is_integer()):
        return None
    others = f" So have those of {[own for own in runs if own != name]}." * (len(runs) > 1)
    return (
        f"The filter is diverging at cycle {records[-1].cycle}: for {len(run)} cycles, the "
        f"innovations of {name!r} have outgrown the spread.{others} They are now "
        f"{latest['innovation_ratio']:.2g} times what the spread "
        f"({latest['forecast_spread']:.2g}) and the observation errors explain. "
        f"{_advise(latest, options)}"
    )


def _list_outgrown(records: Sequence[Record], name: str) -> Iterator[Figures]:
    """The latest unbroken run of cycles with too large innovations, the newest first."""
    for age, record in enumerate(reversed(records)):
        figures = record.variables.get(name, {})
        if (ratio := figures.get("innovation_ratio", math.nan)) > _IN_EACH:
            yield figures
        elif not age or not math.isnan(ratio):  # a cycle without this variable breaks no run
            return


def _is_enough(run: list[Figures]) -> bool:
    if len(run) < _FEWEST_CYCLES:
        return False
    mean = sum(math.log(figures["innovation_ratio"]) for figures in run) / len(run)
    rows = sum(max(figures["used"], 1) for figures in run)
    return mean > max(math.log(_ON_AVERAGE), _SURE / math.sqrt(rows))


def _advise(latest: Figures, options: Options) -> str:
    advice = [
        "check that the model starts from the analysis, and the observations' units and times",
        "use more members",
    ]
    if not latest["error_std"] <= latest["stated_error_std"]:
        advice.append("state larger errors, if the observations really have them")
    if options.members > 1 and options.model_error is None:
        advice.insert(
            0,
            "leave out method, inflation and calibrate, so that the cycle holds its own spread"
            + "; or pass inflation='adaptive'" * (options.inflation.variance is None),
        )
    return f"What to try: {'; '.join(advice)}."
