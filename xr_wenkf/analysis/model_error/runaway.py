"""Find the fields whose spread inflation is blowing up, because nothing observes or damps them.

Most fields that are not observed need the inflation and the noise, to stay in balance with those
that are. So a field is capped only once its spread is far above what the model itself has given it.
"""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

_MOST_GROWTH = 2.0


class SpreadHistory(NamedTuple):
    """The root mean square spread of one field that is not observed."""

    natural: float  # that of the first forecast, and any growth in the model's runs since
    analysis: float  # the latest

    def learn(self, forecast: float, analysis: float) -> "SpreadHistory":
        """The spreads after one more cycle."""
        grown = forecast
        if self.natural and self.analysis:
            grown = self.natural * forecast / self.analysis
        return SpreadHistory(max(self.natural, min(grown, forecast)), analysis)


def learn_spreads(
    spreads: Mapping[str, SpreadHistory], measured: Mapping[Hashable, tuple[float, float]]
) -> dict[str, SpreadHistory]:
    """Update the `spreads` with those `measured` in a forecast and its analysis."""
    updated = dict(spreads)
    for name, (forecast, analysis) in measured.items():
        updated[str(name)] = spreads.get(str(name), SpreadHistory(0, 0)).learn(forecast, analysis)
    return updated


def list_runaways(spreads: Mapping[str, SpreadHistory]) -> frozenset[str]:
    """The fields that may gain no more spread in the next analysis."""
    return frozenset(name for name, s in spreads.items() if s.analysis > _MOST_GROWTH * s.natural)
