"""What a method of solving must supply, and the weights that it hands to the update."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from xr_wenkf.analysis.estimate import Estimates
from xr_wenkf.analysis.geometry import find_wet_cells
from xr_wenkf.analysis.planning.plan import Plan
from xr_wenkf.analysis.report import Report
from xr_wenkf.analysis.state import Feedback
from xr_wenkf.calibration.learning.carried import CarriedEstimates
from xr_wenkf.covariance.hybrid import Method
from xr_wenkf.execution.tasks import Lazy
from xr_wenkf.execution.tiles import Tile
from xr_wenkf.filters import Filter
from xr_wenkf.grids.coast import Coast
from xr_wenkf.grids.distances import grid_points
from xr_wenkf.grids.fields import Field
from xr_wenkf.grids.planes import Planes
from xr_wenkf.grids.stack import Stack
from xr_wenkf.numerics.arrays import Array, PlaneStack
from xr_wenkf.numerics.statistics.shifts import Steps
from xr_wenkf.observations.innovations import Sets
from xr_wenkf.observations.windows import Window


class TileWeights(Protocol):
    """The weights for one grid, tile and group of levels, which turn anomalies into increments."""

    @property
    def dtype(self) -> np.dtype | None:
        """The precision to compute the increments in, or None for that of the field."""

    @property
    def sources(self) -> int:
        """How many work values an increment needs at each grid point, to size the batches."""

    def increments(self, stack: Stack) -> PlaneStack:
        """The Kalman increment of each member on some planes, in the scale of their anomalies."""

    def coverage(self, stack: Stack) -> Array | None:
        """The taper of the observation nearest to each cell, or None if there is no taper."""


# For a field, a tile and some levels. It gives None where no observation reaches.
WeightsLookup = Callable[[Field, Tile, Array], Lazy[TileWeights | None]]


class Weights(NamedTuple):
    """What the solve gives: the means to turn any field's anomalies into its increments."""

    lookup: WeightsLookup
    estimates: Lazy[Estimates]  # which they were solved with
    report: Lazy[Report]
    feedback: Lazy[Feedback]


class Solver(ABC):
    """A way to compute the weights of one Plan. Its results are tasks if the Plan is lazy."""

    windows: list[tuple[Window, Lazy[Planes]]] | None = None  # any observed planes that it holds

    def __init__(self, plan: Plan) -> None:
        self._plan, self._run = plan, plan.run
        self.sample = plan  # the Plan whose observations the estimates are made from

    @cached_property
    def coast(self) -> Lazy[Coast | None]:
        """The wet cells that distances must stay within, or None without land."""
        reference, run = self._plan.reference, self._run
        points = run.constant(grid_points(reference, reference))
        return run.call(Coast.of, find_wet_cells(self._plan), points)

    def select_filter(self, estimates: Lazy[Estimates]) -> Lazy[Filter[Method] | None]:
        """The filter alone, so that a solve does not carry the calibration with it."""
        return self._run.call(getattr, estimates, "filter")

    def estimate_shift(self) -> Lazy[Steps]:
        """The shift along each axis of the members' copies, for which H(x) is also needed."""
        return ()

    @abstractmethod
    def estimate_method(self, innovations: Sets) -> Lazy[Method | None]:
        """The method with its radii and weights filled in, or None without usable observations."""

    @abstractmethod
    def solve(self, innovations: Sets, estimates: Lazy[Estimates]) -> WeightsLookup:
        """Compute the weights for all gridded fields."""

    def conclude(self, estimates: Lazy[Estimates]) -> tuple[Lazy[Estimates], Lazy[Report]]:
        """The estimates once all observations are screened, and the Report on those."""
        return estimates, self._run.call(getattr, estimates, "report")

    def learn(self, innovations: Sets, estimates: Lazy[Estimates]) -> Lazy[CarriedEstimates]:
        """What the innovations show about the radii, to carry to the next cycle."""
        return self._run.constant(CarriedEstimates())

    @abstractmethod
    def influence(self, innovations: Sets, estimates: Lazy[Estimates]) -> Lazy[Counter[str]]:
        """The degrees of freedom for signal, trace(H K), of each observed variable."""


class Problem(NamedTuple):
    """One part of an analysis, as the steps before the solve leave it."""

    plan: Plan
    solver: Solver
    innovations: Sets
    estimates: Lazy[Estimates]
