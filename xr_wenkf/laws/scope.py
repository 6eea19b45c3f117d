"""The part of an analysis that its laws depend on."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from xr_wenkf.execution.tasks import Runner
from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.grids.fields import Data
from xr_wenkf.laws.bounds import BoundEnds
from xr_wenkf.laws.selection import VariableSelection
from xr_wenkf.numerics.arrays import Mask


class Measured(NamedTuple):
    """One set's direct observations of a variable, in the model's units."""

    name: Hashable
    column: str  # the name that the values have in their set
    values: Data
    errors: Data | None
    is_used: Mask


@dataclass(frozen=True)
class LawScope:
    """The forecast whose laws are kept, and the role that each of its variables has."""

    forecast: Ensemble
    run: Runner
    selection: VariableSelection
    named: Collection[Hashable]  # by the user, as variables to update
    bounds: Mapping[Hashable, BoundEnds]  # that the user gave
    observed: Collection[Hashable]
    measured: Sequence[Measured]
    weighted: Collection[Hashable]  # the tracers that the filter gets weighted by their amounts
    transformed: Collection[Hashable]
    independent_dims: Collection[Hashable]
