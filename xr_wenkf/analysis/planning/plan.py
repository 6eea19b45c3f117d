"""The Plan of an analysis, which every step reads."""

import dataclasses
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xr_wenkf.analysis.options import Needs, Options
from xr_wenkf.analysis.planning.regions import Regions, cut_regions
from xr_wenkf.analysis.state import CycleState, ModelError, adds_model_error
from xr_wenkf.analysis.working.ensemble import WorkingEnsemble
from xr_wenkf.calibration.inflation import Inflation
from xr_wenkf.calibration.learning.carried import name_part
from xr_wenkf.calibration.settings import CalibrationSettings
from xr_wenkf.calibration.values import StaticOnly
from xr_wenkf.covariance.hybrid import Method
from xr_wenkf.execution.pieces import Key
from xr_wenkf.execution.reading import Reader
from xr_wenkf.execution.slabs import Slabs
from xr_wenkf.execution.tasks import Lazy, Runner
from xr_wenkf.execution.tiles import Span, Tile, can_be_tiled, list_tiles, whole_spans
from xr_wenkf.grids.fields import Field, is_lazy
from xr_wenkf.grids.layout import Grid
from xr_wenkf.grids.levels import levels_from_surface, vertical_dim
from xr_wenkf.laws.scope import LawScope, Measured
from xr_wenkf.laws.selection import VariableSelection, is_left_alone
from xr_wenkf.letkf.method import Local
from xr_wenkf.numerics.arrays import Indices
from xr_wenkf.numerics.geometry.transfer import Transfer
from xr_wenkf.observations.placement import Placement
from xr_wenkf.observations.status import Status
from xr_wenkf.warning import Told, get_told


@dataclass(frozen=True, eq=False)
class Plan:
    """The choices made from coordinates and sizes: analysis grid, tiles, solver, what to read.

    With `independent_dims`, each entry along them is solved on its own. `parts` then holds one
    Plan for each entry, with that entry's `key` and only its observations.
    """

    options: Options
    working: WorkingEnsemble
    placements: Sequence[Placement]
    reference: Field  # the observed field whose grid is the analysis grid
    sources: dict[Field, Field]  # each observed field, with the axes of the analysis grid
    targets: list[Field]  # the fields to update, with the same axes
    spans: list[list[Span]]  # where the tiles lie along each axis
    reader: Reader
    cycle: CycleState | None = None
    needs: Needs = dataclasses.field(default_factory=Needs)
    selection: VariableSelection = dataclasses.field(default_factory=VariableSelection)
    method: Method | None = None  # that of the options, in a form that suits the observations
    independent_dims: tuple[Hashable, ...] = ()
    groups: dict[Key, list[Placement]] = dataclasses.field(default_factory=dict)  # of the parts
    key: Key = ()
    local: Local | None = None  # the LETKF, if one runs. Its radii may be left to estimate
    estimates_shift: bool = False  # whether the LETKF's shift is left to the data too
    anomaly_power: float | None = None  # of that LETKF, if it comes to have a shift
    stretch: float = 1.0  # the factor on that LETKF's estimated radii, for very many members
    uses_covariance: bool = False  # whether a solve with B gives the mean, or everything
    local_weight: float = 0.0  # the LETKF's share of the mean, where both run
    raster: Grid | None = None  # the regular grid on which B is defined for a mesh
    transfers: dict[object, Transfer] = dataclasses.field(default_factory=dict)  # by a field's axes

    @classmethod
    def of(
        cls,
        placements: Sequence[Placement],
        targets: Sequence[Field] = (),
        working: WorkingEnsemble | None = None,
        reference: Field | None = None,
    ) -> "Plan":
        """A Plan with one tile and no solver yet. The largest observed grid is the default grid."""
        observed = [placement.field for placement in placements]
        reference = reference or max(observed, key=_rank)
        if strays := [f.name for f in (*observed, *targets) if not _are_comparable(f, reference)]:
            raise ValueError(
                f"Of {strays[0]!r} and {reference.name!r}, one is on a mesh and the other on "
                "a grid of another kind. Leave one out with variables=."
            )
        sources = {field: _with_axes_of(reference, field) for field in observed}
        if crossed := [f.name for f, source in sources.items() if len(source.extra) > len(f.extra)]:
            raise ValueError(
                f"{crossed[0]!r} and {reference.name!r} lie along different axes, and "
                "cannot be observed together. Assimilate one after the other."
            )
        ensemble = (targets or observed)[0].ensemble
        names = tuple(field.name for field in targets)
        working = working or WorkingEnsemble(ensemble, placements, VariableSelection(names))
        return cls(
            options=Options(),
            working=working,
            placements=placements,
            reference=reference,
            sources=sources,
            targets=[_with_axes_of(reference, field) for field in targets],
            spans=whole_spans(reference.grid.lines),
            reader=Reader(),
        )

    @cached_property
    def parts(self) -> list["Plan"]:
        """The problems to solve: one, unless there are `independent_dims`."""
        return [replace(self, placements=group, key=key) for key, group in self.groups.items()]

    @property
    def run(self) -> Runner:
        """Runs each step at once, or adds it to a dask graph if any input is lazy."""
        return self.working.run

    @property
    def variables(self) -> tuple[Hashable, ...]:
        """The names of the variables that the filter updates."""
        return self.selection.analysed

    @property
    def warns(self) -> Told | None:
        """The run's warnings, if the tasks give them, as nobody will compute the Report."""
        return get_told() if self.needs.warns_in_tasks and self.run.lazy else None

    @property
    def is_oi(self) -> bool:
        """Whether the method is optimal interpolation."""
        return isinstance(self.method, StaticOnly)

    @property
    def forecast_members(self) -> int:
        """The size of the forecast, without the states of an archive."""
        return self.working.forecast.layout.members

    @property
    def has_model_error(self) -> bool:
        """Whether the analysis is part of a cycle that adds model error."""
        return adds_model_error(self.options, self.cycle, self.forecast_members)

    @property
    def model_error(self) -> ModelError | None:
        """What that model error is drawn from, or None if none is added."""
        if self.cycle is None or not self.has_model_error:
            return None
        return self.cycle.describe_model_error(self.working.forecast, self.options.variables)

    @property
    def inflation(self) -> Inflation:
        """The inflation that this part starts from. An adaptive one goes on from the last cycle."""
        inflation = self.options.inflation or Inflation()
        # For a single state, only the innovations can set the size of an archive's covariance.
        scales_archive = self.options.archive is not None and self.forecast_members == 1
        if self.has_model_error or (scales_archive and inflation == Inflation()):
            inflation = Inflation.parse("adaptive")
        if self.cycle is None or inflation.variance is None:
            return inflation
        return self.cycle.learnt.inflations.get(name_part(self.key), inflation)

    @cached_property
    def calibration(self) -> CalibrationSettings:
        """What calibration needs to know of this part."""
        return CalibrationSettings(
            is_on=self.options.calibrate,
            given=self.options.calibration,
            is_requested=self.options.insists_on_calibration,
            inflation=self.inflation,
            has_inflation=self.options.inflation is not None or self.has_model_error,
            members=self.forecast_members,
            is_oi=self.is_oi,
            is_local=self.local is not None,
            carried=self.cycle.learnt.age() if self.cycle else None,
            part=self.key,
            with_verdicts=self.needs.departures,
        )

    @property
    def law_scope(self) -> LawScope | None:
        """The scope in which laws are found and enforced, or None if the options turn them off."""
        if not self.options.laws:
            return None
        return LawScope(
            forecast=self.working.forecast,
            run=self.run,
            selection=self.selection,
            named=self.options.named,
            bounds=self.options.bounds,
            observed=self.observed_names,
            measured=[
                Measured(
                    name=p.observed.variable,
                    column=str(p.observed.values.name),
                    values=p.values,
                    errors=p.errors,
                    is_used=p.status == Status.used,
                )
                for p in self.placements
                if p.predicted is None and p.observed.operator is None
            ],
            weighted=self.working.weighted,
            transformed=frozenset(self.options.transforms) & frozenset(self.variables),
            independent_dims=self.independent_dims,
        )

    @cached_property
    def grid(self) -> Grid:
        """The axes of the analysis grid. It has none where only parameters are updated."""
        return Grid(self.reference.grid.axes)

    @cached_property
    def tiles(self) -> list[Tile]:
        """The tiles of the analysis grid: one, unless a plane is too large for one task."""
        return list_tiles(self.spans)

    @cached_property
    def slabs(self) -> Slabs:
        """The groups of levels for which the LETKF holds its weights together."""
        fields = *self.state, *(self.sources[field] for field in self.observed)
        top = 0 if self.is_one_level else max(levels_from_surface(f).max() for f in fields)
        values = self.members * math.prod(n for n, _ in self.grid.lines)
        slabs = Slabs.of(math.floor(top), values, self.weight_rows)
        return replace(slabs, is_held=False) if self.regions else slabs  # nodes are then dense

    @cached_property
    def regions(self) -> Regions | None:
        """The regions that an LETKF solves one by one, if its observations are very many."""
        is_only_letkf = self.local and not self.uses_covariance and not self.options.align
        if not is_only_letkf or not all(any(field.axes) for field in self.targets):
            return None
        return cut_regions(
            self.placements, self.sources, self.reference, self.members * self.copies
        )

    @property
    def copies(self) -> int:
        """How many copies of each member the LETKF uses: the member itself, and any shifts."""
        return 5 if self.estimates_shift or (self.local and self.local.shift) else 1

    @property
    def weight_rows(self) -> int:
        """The rows of a node's weights, which have a column for each member."""
        is_split = self.anomaly_power or (self.local and self.local.anomaly_power)
        return self.members + self.copies - 1 if is_split else self.members * self.copies

    @property
    def members(self) -> int:
        """The size of the working ensemble, which counts the states of an archive."""
        return self.reference.variable.sizes[self.reference.ensemble.member]

    @property
    def effective_members(self) -> Lazy[float]:
        """How many equally weighted members would have the same sampling error."""
        mixture = self.working.mixture
        return self.members if mixture is None else mixture.effective_members

    @cached_property
    def observed(self) -> list[Field]:
        """The observed fields. `Innovations.source` is an index into this list."""
        return list(dict.fromkeys(placement.field for placement in self.placements))

    @cached_property
    def observed_names(self) -> frozenset[Hashable]:
        """The names of what is observed."""
        return frozenset(placement.observed.variable for placement in self.placements)

    @cached_property
    def state(self) -> list[Field]:
        """Every gridded field in this part of the analysis, whether it is updated or not."""
        ensemble = self.working.ensemble
        apart = set(self.independent_dims)
        names = [name for grid in ensemble.layout.grids for name in grid.variables]
        if self.options.laws:  # tendencies and codes say nothing of the state's correlations
            physical = [n for n in names if not is_left_alone(ensemble, n, self.observed_names)]
            names = physical or names
        every = (Field.of(ensemble, name) for name in names)
        alike = (field for field in every if _are_comparable(field, self.reference))
        fields = (_with_axes_of(self.reference, field) for field in alike)
        return [field for field in fields if set(field.extra) & apart == set(dict(self.key))]

    @cached_property
    def is_one_level(self) -> bool:
        """Whether no field has several levels within this part."""
        if len({parts.pressure for parts in self.working.ensemble.level_variables.values()}) > 1:
            return False
        dims = ((field, vertical_dim(field)) for field in (*self.state, *self.observed))
        apart = self.independent_dims
        return not any(dim and dim not in apart and f.variable.sizes[dim] > 1 for f, dim in dims)

    @cached_property
    def picks(self) -> dict[Field, list[Indices]]:
        """For each observed field, the entries that H reads along each of its extra dimensions."""
        return {field: self._find_picks(field) for field in self.observed}

    @property
    def planes(self) -> int:
        """How many horizontal planes H reads."""
        return sum(math.prod(map(len, picks)) for picks in self.picks.values())

    @cached_property
    def observed_tiles(self) -> list[Tile]:
        """The first tile, and every other that sees an observation."""
        return [self.tiles[0], *filter(self.count_in, self.tiles[1:])]

    def count_in(self, tile: Tile) -> int:
        """How many usable observations lie in a tile or its halo."""
        count = 0
        for placement in self.placements:
            inside = placement.status == Status.used
            for span, axis in zip(tile.spans, self.sources[placement.field].axes, strict=True):
                at = placement.positions.get(axis.dim) if axis and not span.is_whole else None
                if axis and at is not None and not is_lazy(at):
                    inside = inside & span.local(at, axis.size)[1]
            count += int(np.count_nonzero(inside))
        return count

    def transfer(self, field: Field) -> Transfer:
        """The interpolation from a field's grid to that of B. It is the identity without a B."""
        return self.transfers.get(field.axes) or Transfer([None] * len(field.axes))

    def shares_cells(self, field: Field) -> bool:
        """Whether a field is on the analysis grid, or on one that is staggered against it."""
        identity = Transfer([None] * len(field.axes))
        return all(field.axes) and can_be_tiled(field.lines, identity, self.grid.lines)

    def _find_picks(self, field: Field) -> list[Indices]:
        placements = [p for p in self.placements if p.field is field and p.predicted is None]
        picks = []
        for dim in self.sources[field].extra:
            touched = np.zeros(field.variable.sizes[dim], bool)
            for placement in placements:
                if is_lazy(position := placement.positions[dim]):
                    touched[:] = True
                    continue
                position = position[(placement.status == Status.used) & (position >= 0)]
                touched[position.astype(int)] = touched[np.ceil(position).astype(int)] = True
            picks.append(np.flatnonzero(touched) if touched.any() else np.zeros(1, int))
        return picks


def _rank(field: Field) -> tuple[object, ...]:
    return len(field.axes), math.prod(line.size for line in field.lines), str(field.grid.dims)


def _are_comparable(field: Field, reference: Field) -> bool:
    """Whether both are on meshes of one kind, or both on structured grids."""
    meshes = field.grid.mesh, reference.grid.mesh
    return not field.grid.axes or len({mesh and mesh.spherical for mesh in meshes}) == 1


def _with_axes_of(reference: Field, field: Field) -> Field:
    roles = reference.grid.roles
    return field if field.grid.roles == roles else Field.of(field.ensemble, field.name, roles)
