"""What every covariance provides."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from xr_wenkf.grids.layout import Grid
from xr_wenkf.kernels.arrays import Array, Lines
from xr_wenkf.kernels.wavelets.smoothing import gaspari_cohn

Spread = Callable[[list[Array]], Array]


class Frame(NamedTuple):
    """The analysis grid: its axes as the kernels see them, their dimensions and their roles."""

    lines: Lines
    dims: tuple[Hashable, ...]
    roles: tuple[str, ...]

    @classmethod
    def of(cls, grid: Grid) -> "Frame":
        """That of a grid."""
        return cls(grid.lines, tuple(axis.dim for axis in grid.axes), grid.roles)

    def per_axis(self, option: str, value: Any, default: float | None = None) -> list[Any]:
        """A value for each axis, from one for all, a sequence, or a mapping by name or role."""
        if isinstance(value, Mapping):
            unknown = [key for key in value if key not in (*self.dims, *self.roles)]
            named = zip(self.dims, self.roles, strict=True)
            values = [value.get(dim, value.get(role, default)) for dim, role in named]
        else:
            unknown = []
            several = isinstance(value, Sequence) and not isinstance(value, str)
            values = list(value) if several else [value] * len(self.dims)
        if unknown or None in values or len(values) != len(self.dims):
            raise ValueError(f"{option}={value!r} does not fit the grid's dimensions {self.dims}.")
        return values


class Coupling(NamedTuple):
    """The vertical taper between target planes and source planes."""

    targets: Array  # the level of each
    sources: Array
    radius: float | None

    def matrix(self) -> Array:
        """(target, source)."""
        if self.radius is None:
            return np.ones((len(self.targets), len(self.sources)))
        return gaspari_cohn((self.targets[:, None] - self.sources) / self.radius)


class Term(ABC):
    """One term of a covariance on one grid. Fields are (member, plane, *grid).

    B z is `spread(...)(project(source, z))`. The first half does not depend on the target, so it
    runs once however many fields are updated.
    """

    @abstractmethod
    def features(self, anomalies: Array) -> Any:
        """All that the term needs to know of some planes of the ensemble."""

    @abstractmethod
    def project(self, source: Any, fields: Array) -> list[Array]:
        """The half of B z that involves only the source. Each array leads with z's first axis."""

    @abstractmethod
    def spread(self, target: Any, source: Any, coupling: Coupling, weight: float) -> Spread:
        """The other half, times `weight`."""

    @abstractmethod
    def variance(self, features: Any) -> Array:
        """The diagonal of B, as (plane, *grid)."""


class Part(NamedTuple):
    """A term with its weight. The plain sample covariance, which needs no grid, has no term."""

    weight: float
    term: Term | None
    sample_cross: bool = False  # whether unobserved variables use the plain sample covariance


class Reach(NamedTuple):
    """How far a covariance couples points, and the multiple that a tile must start on."""

    distance: float
    alignment: int = 1


class Choice:
    """A dataclass that prints as the shortest call that makes it."""

    def __repr__(self) -> str:
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        given = [
            (f.name, getattr(self, f.name)) for f in fields if getattr(self, f.name) != f.default
        ]
        return f"{type(self).__name__}({', '.join(f'{name}={value!r}' for name, value in given)})"


class Covariance(Choice, ABC):
    """A choice of covariance, apart from any ensemble."""

    @abstractmethod
    def _parts(self, frame: Frame) -> list[Part]:
        """The terms on a grid."""

    @abstractmethod
    def _reach(self, frame: Frame) -> Reach:
        """What tiles must allow for."""
