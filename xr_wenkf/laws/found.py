"""All the laws of one forecast, and the words that report them."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field

from xr_wenkf.laws.cellwise import Law
from xr_wenkf.laws.sums import Cap, Sum, describe_sum
from xr_wenkf.laws.vanishing import Vanishing

_MOST_LISTED = 40


@dataclass(frozen=True)
class Laws:
    """What was found in the members, with the bounds and angles of the description."""

    cellwise: Mapping[Hashable, Law] = field(default_factory=dict)  # where a variable has one
    sums: tuple[Sum, ...] = ()
    vanishing: tuple[Vanishing, ...] = ()
    caps: tuple[Cap, ...] = ()

    def of(self, name: Hashable) -> Law:
        """The law of each value of one variable."""
        return self.cellwise.get(name, Law())

    def list_coupled(self) -> set[Hashable]:
        """The variables in a law that involves other levels or other variables."""
        names = {term.name for terms in self.sums for term in terms}
        names |= {name for group in self.vanishing for name in group.sizes}
        return names | {cap.name for cap in self.caps}

    def describe(self) -> list[str]:
        """Each law in a few words."""
        words = [law.describe(name) for name, law in self.cellwise.items()]
        return [*map(describe_sum, self.sums), *map(str, (*self.caps, *self.vanishing)), *words]


def list_briefly(verb: str, items: list[str]) -> list[str]:
    """A list of one phrase, made of `verb` and the first few `items`; or empty without items."""
    if not items:
        return []
    listed = items[:_MOST_LISTED]
    if len(items) > _MOST_LISTED:
        listed.append(f"and {len(items) - _MOST_LISTED} more")
    return [f"{verb} {', '.join(listed)}"]
