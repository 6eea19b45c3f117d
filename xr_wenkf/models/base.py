"""Convention describes how a model names its coordinates and defines its vertical levels."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import xarray as xr

GRAVITY = 9.80665

# What a vertical coordinate can measure.
PRESSURE, SEA_PRESSURE, DEPTH = "pressure", "sea pressure", "depth"
ALTITUDE, ABOVE_GROUND = "altitude", "height above ground"
HEIGHT = "height"  # altitude or height above ground, where nothing says which
ELEVATION = "elevation"  # of the ground beneath a station
LEVEL = "level"  # a number without dimension


class State(Protocol):
    """A model's variables, as a convention reads them."""

    @property
    def variables(self) -> Mapping[Hashable, xr.Variable]:
        """The variables of the ensemble, by name."""

    def mean(self, name: Hashable, units: str | None = None) -> xr.Variable:
        """The ensemble mean of a variable, in `units`."""

    def vertical_dim(self, name: Hashable) -> Hashable | None:
        """The dimension along which a variable has levels."""

    def from_surface(self, dim: Hashable) -> slice:
        """A slice that orders the levels along `dim` from the surface outward."""


class TrueLevels(NamedTuple):
    """A vertical coordinate that can be computed, in Pa or m."""

    origin: str  # what it is computed from
    quantity: str
    dim: Hashable
    compute: Callable[[], xr.Variable]


class Derived(NamedTuple):
    """A quantity that is observed and that the model does not store, such as WRF's temperature."""

    standard_name: str
    needs: tuple[str, ...]
    compute: Callable[[xr.Dataset], xr.DataArray]
    stands_for: str | None = None  # a stored variable that is easily mistaken for this quantity


class Connectivity(NamedTuple):
    """A table of the corners of each cell of a mesh."""

    name: str
    start: int = 1  # the number of the first corner
    counts: str | None = None  # the variable that says how many of each row count


@dataclass(frozen=True)
class Convention:
    """What is known of one model or format: its names, levels, terrain, vectors and mesh.

    `names` maps a role or a vertical quantity to a regular expression for lower-case names.
    """

    names: Mapping[str, str] = field(default_factory=dict)
    true_levels: Callable[[State], Iterable[TrueLevels]] = lambda _: ()
    terrain: Mapping[str, float] = field(default_factory=dict)  # with the factor to metres
    vectors: tuple[tuple[str, str], ...] = ()  # components along the grid's x and y
    derived: tuple[Derived, ...] = ()
    radians: str | None = None  # a pattern for the names of angles stored in radians
    connectivity: tuple[Connectivity, ...] = ()


def layer_centres(state: State, thickness: Hashable) -> Iterable[TrueLevels]:
    """The depth of the middle of each layer, from the thickness of those above it."""
    if thickness not in state.variables or (dim := state.vertical_dim(thickness)) is None:
        return

    def depth() -> xr.Variable:
        downward = {dim: state.from_surface(dim)}
        layers = state.mean(thickness, "m").isel(downward)
        return (layers.cumsum([dim], skipna=False) - layers / 2).isel(downward)

    yield TrueLevels(f"the sum of {thickness}", DEPTH, dim, depth)


def between_faces(values: xr.Variable, faces: Hashable, layers: Hashable) -> xr.Variable:
    """Values on the dimension `faces`, averaged to the `layers` between them."""
    middle = (values.isel({faces: slice(1, None)}) + values.isel({faces: slice(-1)})) / 2
    return xr.Variable([layers if dim == faces else dim for dim in middle.dims], middle.data)
