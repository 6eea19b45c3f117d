"""A Description holds what is known of one model. docs/restarts.md gives its TOML form."""

import re
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

from xr_wenkf.models.formulas import Formula

PREVIOUS = "{}_previous"  # the name of a variable's earlier time level
T = TypeVar("T")
Choices = tuple[Formula, ...]  # of which the first that applies to the files is used
Limit = float | Choices


class Connectivity(NamedTuple):
    """A table of the corners of each cell of a mesh."""

    name: str
    start: int = 1  # the number of the first corner
    counts: str | None = None  # the variable that holds each cell's number of corners


class TimeLevels(NamedTuple):
    """Which entry of a dimension of time levels is analysed, and which gets the same increment."""

    present: Formula
    previous: Formula | None = None


class Total(NamedTuple):
    """A constraint on the sum of a variable along a dimension."""

    along: str | None = None  # None is the vertical
    follows: Choices = ()  # the sum changes by as much as this formula; without one it is conserved
    at_most: float | None = None  # in place of `follows`: an upper bound on a sum that is free


class Budget(NamedTuple):
    """A weighted total over the whole domain, which each member keeps."""

    weights: Choices = ()
    if_shared: bool = False  # whether only a total that is the same in all members is kept


class Order(NamedTuple):
    """A dimension along which a variable rises or falls."""

    along: str
    sign: int  # 1 if it rises
    per: Formula | None = None  # the order is then that of the ratio, where this is above zero


class Amount(NamedTuple):
    """An amount, such as of ice or snow, and patterns for the variables that it carries."""

    formula: Formula
    tracers: tuple[str, ...] = ()  # per unit of the amount, such as a temperature
    contents: tuple[str, ...] = ()  # times the amount, such as the volume beside an area
    layers: tuple[str, ...] = ()  # its parts, which differ too much between members to be mixed


@dataclass(frozen=True, eq=False)
class Description:
    """One model: its files, its grid, its state variables, and the constraints on them.

    A key or a value that is called a pattern is a regular expression for a whole name.
    """

    name: str = ""
    text: str = ""  # the TOML
    recognize: tuple[tuple[str, ...], ...] = ()  # all the patterns of any one of these must match
    optional: bool = False  # whether entries may name what the files lack
    medium: tuple[str, ...] = ()  # of air, sea, soil and ice, those that it simulates
    # The files
    groups: tuple[str, ...] = ()
    dimensions: tuple[tuple[str, tuple[str, ...]], ...] = ()  # a pattern, and the dimensions
    halos: Mapping[str, int] = field(default_factory=dict)  # by a pattern
    copies: Mapping[str, int] = field(default_factory=dict)  # periodic overlaps, by a pattern
    time_levels: Mapping[str, TimeLevels] = field(default_factory=dict)
    latest_record: Mapping[str, str] = field(default_factory=dict)  # patterns of global attributes
    fill: tuple[float, ...] = ()
    zero_is_land: bool = False
    units: Mapping[str, str] = field(default_factory=dict)  # by a pattern
    day: Choices = ()
    seconds: Choices = ()
    # The grid
    names: Mapping[str, str] = field(default_factory=dict)  # a pattern for each role or quantity
    surface_last: str | None = None
    positive_down: str | None = None
    nominal: str | None = None  # 1-D axes of a tripolar grid, which are no positions in the Arctic
    radians: str | None = None
    terrain: Choices = ()
    vectors: tuple[tuple[str, str], ...] = ()  # components along the grid's x and y
    connectivity: tuple[Connectivity, ...] = ()
    cube: str | None = None
    staggering: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # by a pattern
    levels: tuple[tuple[str, Formula], ...] = ()  # a quantity, and one way to compute it
    formula_terms: Mapping[str, str] = field(default_factory=dict)  # by dimension
    # The state
    state: tuple[str, ...] = ()  # patterns
    analyses_others: bool = True
    fixed: tuple[str, ...] = ()  # patterns
    unconstrained: tuple[str, ...] = ()  # patterns for variables in which no law is sought
    where: Mapping[str, Choices] = field(default_factory=dict)  # by a pattern
    observed: Mapping[str, Choices] = field(default_factory=dict)  # by standard name
    derived: Mapping[str, Choices] = field(default_factory=dict)
    bounds: Mapping[str, tuple[Limit, Limit]] = field(default_factory=dict)  # by a pattern
    angles: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # by a pattern
    sums: Mapping[str, Total] = field(default_factory=dict)
    totals: Mapping[str, Budget] = field(default_factory=dict)
    order: Mapping[str, Order] = field(default_factory=dict)
    amounts: tuple[Amount, ...] = ()
    _meanings: dict[Hashable, str | None] = field(default_factory=dict, repr=False)

    @property
    def has_layout(self) -> bool:
        """Whether the ensemble is not simply what the root of each file holds."""
        has_records = self.time_levels or self.latest_record
        return bool(self.groups or self.dimensions or self.halos or has_records)

    def meaning(self, name: Hashable) -> str | None:
        """The role or the vertical quantity that a coordinate or a dimension has in this model."""
        if name not in self._meanings:
            fitting = (role for role, pattern in self.names.items() if is_named(name, pattern))
            self._meanings[name] = next(fitting, None)
        return self._meanings[name]


def is_named(name: Hashable, pattern: str | None) -> bool:
    """Whether the name of a coordinate or a dimension fits a pattern, in any letter case."""
    return pattern is not None and bool(re.fullmatch(pattern, str(name), re.IGNORECASE))


def matches(name: Hashable, patterns: Iterable[str]) -> bool:
    """Whether the name of a variable is one of `patterns`, or fits one."""
    return any(name == pattern or re.fullmatch(pattern, str(name)) for pattern in patterns)


def look_up(name: Hashable, table: Mapping[str, T]) -> T | None:
    """The value of the first pattern in `table` that the name of a variable fits."""
    return next((value for pattern, value in table.items() if matches(name, [pattern])), None)
