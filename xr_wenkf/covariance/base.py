"""Covariance is the user's choice of B, and a Term applies one part of that B on a grid."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from xr_wenkf.execution.tiles import Reach
from xr_wenkf.filters import Choice
from xr_wenkf.grids.layout import Grid
from xr_wenkf.numerics.arrays import Array, PlaneStack
from xr_wenkf.numerics.geometry.taper import gaspari_cohn

Features = Any  # whatever a Term keeps of some planes of the ensemble
Spread = Callable[[list[Array]], Array]  # the second half of B z, from the first


class Coupling(NamedTuple):
    """The vertical taper between target planes and source planes."""

    targets: Array  # the level of each
    sources: Array
    radius: float | None

    def matrix(self) -> Array:
        """The taper as a matrix (target plane, source plane)."""
        if self.radius is None:
            return np.ones((len(self.targets), len(self.sources)))
        return gaspari_cohn((self.targets[:, None] - self.sources) / self.radius)


class Term(ABC):
    """One term of a covariance on one grid. Fields are (member, plane, *grid).

    B z is `spread(...)(project(source, z))`. The first half does not depend on the target, so it
    runs once however many fields are updated.
    """

    @abstractmethod
    def features(self, anomalies: PlaneStack) -> Features:
        """Precompute what this term needs from the anomalies, such as their coefficients."""

    @abstractmethod
    def project(self, source: Features, fields: PlaneStack) -> list[Array]:
        """The first half of B z, which uses only the source planes. Axis 0 is that of `fields`."""

    @abstractmethod
    def spread(
        self, target: Features, source: Features, coupling: Coupling, weight: float
    ) -> Spread:
        """The function that takes a result of `project` to `weight` * B z on the target planes."""

    @abstractmethod
    def variance(self, features: Features) -> Array:
        """The diagonal of B, as (plane, *grid)."""


class Part(NamedTuple):
    """A term with its weight. The plain sample covariance, which needs no grid, has no term."""

    weight: float
    term: Term | None
    sample_cross: bool = False  # whether unobserved variables use the plain sample covariance


class Covariance(Choice, ABC):
    """A model of the forecast covariance B with its settings, not yet tied to an ensemble."""

    @abstractmethod
    def _parts(self, grid: Grid) -> list[Part]:
        """The weighted terms whose sum is B on `grid`."""

    @abstractmethod
    def _reach(self, grid: Grid) -> Reach:
        """How far B couples grid points, which sets the halo and the alignment of tiles."""
