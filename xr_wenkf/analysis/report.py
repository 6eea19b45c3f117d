"""What an analysis did: counts that add up over its tasks, and what it chose."""

import logging
import warnings
from collections import Counter
from dataclasses import dataclass, field

from xr_wenkf.analysis.inflation import Inflation
from xr_wenkf.covariance.hybrid import Method
from xr_wenkf.execution.pieces import Key

GROSS = 50
_COUNTERS = "statuses", "clipped", "incomplete", "land", "influence"
logger = logging.getLogger("xr_wenkf")


@dataclass
class Report:
    """Observations by status, cells by variable, and the choices for each separate problem."""

    statuses: Counter[str] = field(default_factory=Counter)
    clipped: Counter[str] = field(default_factory=Counter)
    incomplete: Counter[str] = field(default_factory=Counter)
    land: Counter[str] = field(default_factory=Counter)  # cells of observed fields, stored as 0
    unused: list[str] = field(default_factory=list)  # why most rows of a set were not used
    identical: int = 0  # problems whose observed fields are the same in all members
    gross: set[str] = field(default_factory=set)  # variables whose observations are far off
    methods: dict[Key, Method] = field(default_factory=dict)
    inflations: dict[Key, Inflation] = field(default_factory=dict)
    influence: Counter[str] = field(default_factory=Counter)  # trace(H K), where it was asked for
    archive: str = ""  # how one counted
    strongest: dict[str, tuple[float, Key]] = field(default_factory=dict)  # change, and its plane

    def __add__(self, other: "Report") -> "Report":
        strongest = dict(self.strongest)
        for name, found in other.strongest.items():
            strongest[name] = max(strongest.get(name, found), found, key=lambda pair: pair[0])
        counts = {name: getattr(self, name).copy() for name in _COUNTERS}
        for name, counter in counts.items():
            counter.update(getattr(other, name))  # unlike +, this keeps the zeros
        return Report(
            unused=self.unused + other.unused,
            identical=self.identical + other.identical,
            gross=self.gross | other.gross,
            methods=self.methods | other.methods,
            inflations=self.inflations | other.inflations,
            archive=self.archive or other.archive,
            strongest=strongest,
            **counts,
        )

    def announce(self) -> None:
        """Warn of what the user would not expect, and log the rest."""
        messages = [
            f"{count} cells of {name!r} are missing in only some members or hold an undeclared "
            "fill value. They were left as they were in all members."
            for name, count in self.incomplete.items()
            if count
        ]
        if self.statuses and not self.statuses["used"]:
            messages.append(
                f"No observation is usable ({counted(self.statuses) or 'none was given'}), so the "
                "forecast comes back unchanged. Check their positions, units and times."
            )
        else:
            messages += self.unused
        messages += [
            f"{count} cells of {name!r} are 0 in all members, and were taken for land. To mark "
            "them yourself, name a mask with label(mask=...) or --mask."
            for name, count in self.land.items()
        ]
        messages += [
            f"Most observations of {name!r} are over {GROSS} standard deviations from the "
            "forecast. Check their units, and that they are what their name says."
            for name in sorted(self.gross)
        ]
        if self.identical:
            messages.append(
                "All members are identical in the observed fields: with no spread there is no "
                "increment. Make different members with ds.wenkf.perturb."
            )
        for message in messages:
            warnings.warn(message, stacklevel=4)
        for line in self.notes():
            logger.info(line)

    def notes(self) -> list[str]:
        """What a user needs in order to judge and to repeat the analysis."""
        notes = [f"observations: {counted(self.statuses)}"] if +self.statuses else []
        if len(self.methods) == 1:
            notes += [f"chose {method!r}" for method in self.methods.values()]
        if len(self.inflations) == 1:
            notes += [f"inflated by adaptive:{i.factor:.4f}" for i in self.inflations.values()]
        notes += [self.archive] if self.archive else []
        notes += [f"took {n} cells of {name} for land" for name, n in self.land.items()]
        return notes + [f"clipped {n} values of {name}" for name, n in self.clipped.items()]


def counted(counts: Counter[str]) -> str:
    """Counts in words, such as "3 used, 1 outside"."""
    return ", ".join(f"{count} {name}" for name, count in counts.items() if count)
