"""What calibration found for each set of observations, and the words in which users are told."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from xr_wenkf.calibration.values import StaticCovariance
from xr_wenkf.numerics.arrays import Array, Indices, PerObservation

VERDICTS = ("unused", "accepted", "weighed_down")
UNANCHORED = "The forecast is taken for unbiased, and its own bias will stay in the analysis."
_TOO_SMALL = 2.0  # the factor on the stated errors above which the user is warned
_MOST_TERMS = 8


class Verdicts(NamedTuple):
    """What calibration did to each observation of a set."""

    numbers: Indices  # of the observations, among those of all sets
    factor: PerObservation  # on the stated error; or the error itself, where none was stated
    verdict: PerObservation  # an index into VERDICTS
    bias: PerObservation | float


def verdict_columns(verdicts: list[Verdicts], errors: Array) -> dict[str, Array]:
    """Each observation's final error, verdict and bias. `errors` are the stated ones, or ones."""
    factor, bias = np.full((2, len(errors)), np.nan)
    verdict = np.zeros(len(errors), np.int8)
    for of_set in verdicts:
        factor[of_set.numbers] = of_set.factor
        verdict[of_set.numbers] = of_set.verdict
        bias[of_set.numbers] = of_set.bias
    factor[verdict == 0] = bias[verdict == 0] = np.nan
    return {"final_error_std": factor * errors, "verdict": verdict, "bias": bias}


class GrossErrors(NamedTuple):
    """The rows of a set that are so far off that they cannot be measurements of the variable."""

    rows: int = 0
    departure: float = 0.0  # of the worst, in standard deviations
    value: float = 0.0
    forecast: float = 0.0

    @classmethod
    def add_up(cls, parts: list["GrossErrors"]) -> "GrossErrors":
        """Combine the parts of a set: the total count, and the worst row of all."""
        worst = max(parts, key=lambda part: part.departure)
        return worst._replace(rows=sum(part.rows for part in parts))


@dataclass(frozen=True)
class SetFit:
    """What was fitted to one variable of one set."""

    name: str
    rows: int  # the usable ones
    stated: float | None  # the root mean square of the errors
    error: float
    inflation: float = 1.0  # as fitted to the members' patterns
    weighed_down: int = 0
    static: StaticCovariance | None = None
    bias: dict[str, float] = field(default_factory=dict)
    skip_reason: str | None = None  # why nothing could be fitted
    cautions: tuple[str, ...] = ()  # warnings about its values
    is_transformed: bool = False  # whether the errors and the bias are in transformed units
    gross: GrossErrors = field(default_factory=GrossErrors)
    number: int = 0  # of the set

    @property
    def is_as_given(self) -> bool:
        """Whether the errors and the spread were kept, and no row was weighed down."""
        is_kept = self.error == self.stated and self.inflation == 1
        return is_kept and not self.weighed_down and self.static is None

    def notes(self) -> list[str]:
        """Phrases for `history`, on what the printed calibration does not show."""
        notes = []
        if self.skip_reason:
            notes.append(self.describe_skip_reason())
        if self.weighed_down:
            notes.append(f"weighed down {self.weighed_down} of {self.name}")
        if self.bias:
            notes.append(f"bias of {self.name}: {self.describe_bias()}")
        return notes

    def warnings(self) -> list[str]:
        """Warnings about data that are far from what the user stated."""
        messages = list(self.cautions)
        factor = self.error / self.stated if self.stated else 1
        if count := self.gross.rows:
            value, forecast = self.gross.value, self.gross.forecast
            worst = f"The worst is {value:.6g}, where the forecast is {forecast:.6g}"
            messages.append(
                f"{count} of the observations of {self.name!r} {'is' if count == 1 else 'are'} far "
                "from both the forecast and the neighbours, and got almost no weight. "
                f"{'The diagnostics give each verdict' if self.is_transformed else worst}."
            )
        if factor > _TOO_SMALL:
            times = float(f"{factor:.2g}")
            sizes = f": the data show {self.error:.2g}, not {self.stated:.2g}"
            messages.append(
                f"The stated errors of {self.name!r} are about {times:g} times too small"
                f"{'' if self.is_transformed else sizes}. The fitted errors were used. "
                "Check their units, and that they include what the grid cannot resolve."
            )
        if 2 * self.weighed_down > self.rows:
            messages.append(
                f"{self.weighed_down} of {self.rows} observations in a set of {self.name!r} are "
                "mostly rejected, as the forecast and their neighbours contradict them. Check "
                "their units and positions. If the instrument is biased, give the set bias=True."
            )
        return messages

    def describe_skip_reason(self) -> str:
        """Say why the given values were kept."""
        return f"kept the given errors of {self.name}, which cannot be fitted as {self.skip_reason}"

    def describe_bias(self) -> str:
        """The coefficients of the bias. Of many, only the offset and the largest are named."""
        first, *rest = self.bias.items()
        if len(rest) >= _MOST_TERMS:
            rest = sorted(rest, key=lambda term: -abs(term[1]))[: _MOST_TERMS - 1]
        words = [f"{label} {value:+.3g}" for label, value in (first, *rest)]
        more = len(self.bias) - len(words)
        return ", ".join(words) + (f" and {more} more" if more else "")

    def describe_static(self) -> str:
        """The size of the static part, and the distances over which it falls by a factor of e."""
        if self.static is None:
            return "none"
        std, length, scales = self.static
        words = [f"{std:g} over {length if isinstance(length, str) else f'{length:g} steps'}"]
        return ", ".join(words + [f"{name} {scale:g}" for name, scale in scales.items()])
