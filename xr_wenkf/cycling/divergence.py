"""Notice when the innovations outgrow the spread for several cycles, and say what to try."""

import math
from collections.abc import Iterator, Sequence

from xr_wenkf.cycling.history import Figures, Record

_FEWEST_CYCLES = 5
_IN_EACH, _ON_AVERAGE = 1.3, 1.5  # the innovation ratio that those cycles must exceed
_SIGNIFICANCE = 6.0  # the least mean of log(ratio), times the square root of all their rows


def describe_divergence(records: Sequence[Record], remedies: list[str], again: bool) -> str | None:
    """A warning if the latest cycles have diverged, which lists the `remedies` first.

    Unless `again`, it comes only at the start of a divergence, and when its length has doubled.
    """
    runs = {name: list(_list_outgrown(records, name)) for name in records[-1].variables}
    runs = {name: run for name, run in runs.items() if _is_divergent(run)}
    if not runs:
        return None
    name = max(runs, key=lambda name: runs[name][0]["innovation_ratio"])
    run = runs[name]
    latest = run[0]
    is_new = not any(_is_divergent(cycles[1:]) for cycles in runs.values())
    longest = max(map(len, runs.values()))
    if not (again or is_new or math.log2(longest / _FEWEST_CYCLES).is_integer()):
        return None
    others = ""
    if len(runs) > 1:
        others = f" So have those of {[other for other in runs if other != name]}."
    return (
        f"The filter is diverging at cycle {records[-1].cycle}: for {len(run)} cycles, the "
        f"innovations of {name!r} have outgrown the spread.{others} They are now "
        f"{latest['innovation_ratio']:.2g} times what the spread "
        f"({latest['forecast_spread']:.2g}) and the observation errors explain. "
        f"{_advise(latest, remedies)}"
    )


def _list_outgrown(records: Sequence[Record], name: str) -> Iterator[Figures]:
    """The latest unbroken run of cycles with too large innovations, the newest first."""
    for age, record in enumerate(reversed(records)):
        figures = record.variables.get(name, {})
        if (ratio := figures.get("innovation_ratio", math.nan)) > _IN_EACH:
            yield figures
        elif not age or not math.isnan(ratio):  # a cycle without this variable breaks no run
            return


def _is_divergent(run: list[Figures]) -> bool:
    if len(run) < _FEWEST_CYCLES:
        return False
    mean = sum(math.log(figures["innovation_ratio"]) for figures in run) / len(run)
    rows = sum(max(figures["used"], 1) for figures in run)
    return mean > max(math.log(_ON_AVERAGE), _SIGNIFICANCE / math.sqrt(rows))


def _advise(latest: Figures, remedies: list[str]) -> str:
    advice = [
        *remedies,
        "check that the model starts from the analysis, and the observations' units and times",
        "use more members",
    ]
    if not latest["error_std"] <= latest["stated_error_std"]:
        advice.append("state larger errors, if the observations really have them")
    return f"What to try: {'; '.join(advice)}."
