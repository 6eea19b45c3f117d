"""The part of an analysis that its laws depend on."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass

from xr_wenkf.execution.tasks import Runner
from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.laws.bounds import BoundEnds
from xr_wenkf.laws.selection import VariableSelection


@dataclass(frozen=True)
class LawScope:
    """The forecast whose laws are kept, and the role that each of its variables has."""

    forecast: Ensemble
    run: Runner
    selection: VariableSelection
    named: Collection[Hashable]  # by the user, as variables to update
    bounds: Mapping[Hashable, BoundEnds]  # that the user gave
    observed: Collection[Hashable]
    transformed: Collection[Hashable]
    independent_dims: Collection[Hashable]
