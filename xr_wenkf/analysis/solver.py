"""What a way of solving supplies to the algorithm."""

from collections import Counter
from collections.abc import Callable
from typing import Protocol

import numpy as np

from xr_wenkf.analysis.estimate import Settings
from xr_wenkf.covariance.hybrid import Method
from xr_wenkf.covariance.prior import Stack
from xr_wenkf.execution.tasks import Lazy
from xr_wenkf.execution.tiles import Tile
from xr_wenkf.grids.fields import Field
from xr_wenkf.kernels.arrays import Array
from xr_wenkf.observations.innovations import Innovations


class Weights(Protocol):
    """A solve, taken as far as the fields on one grid and tile have in common."""

    @property
    def dtype(self) -> np.dtype | None:
        """The precision that they need, if it is not that of the field."""

    @property
    def sources(self) -> int:
        """How many values they take for each point of a plane, while they update it."""

    def increments(self, stack: Stack) -> Array:
        """The Kalman increment of each member on some planes, in the scale of their anomalies."""

    def coverage(self, stack: Stack) -> Array | None:
        """How near each cell is to an observation, from 0 to 1. None where that is not known."""


WeightsOn = Callable[[Field, Tile, Array], Lazy[Weights | None]]  # for planes on some levels


class Scheme(Protocol):
    """A way of solving one problem. Each step gives its value, or a task where the plan is lazy."""

    def predict(self) -> Lazy[list[Innovations]]:
        """The observations beside the members' predictions."""

    def estimate(self, innovations: Lazy[list[Innovations]]) -> Lazy[Method | None]:
        """The method that suits the data, if there are any."""

    def solve(self, innovations: Lazy[list[Innovations]], settings: Lazy[Settings]) -> WeightsOn:
        """The weights. They are None where no observation reaches."""

    def influence(
        self, innovations: Lazy[list[Innovations]], settings: Lazy[Settings]
    ) -> Lazy[Counter[str]]:
        """trace(H K), for each observed variable."""
