"""The inputs that the search for offsets, their filter and the holdout test share."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xr_wenkf.alignment.features import Features
from xr_wenkf.alignment.guides import GuideImage
from xr_wenkf.alignment.kernels.folds import measure_clearance
from xr_wenkf.alignment.kernels.lattice import Lattice
from xr_wenkf.alignment.nearby import NearbyObservations
from xr_wenkf.grids.coast import Coast, WaterPaths
from xr_wenkf.grids.distances import GridPoints, Metric
from xr_wenkf.letkf.kernels.tables import Tapers
from xr_wenkf.letkf.sites import SiteSearch
from xr_wenkf.numerics.arrays import Array, Indices, Mask, ObservationVectors

# Nodes to a localization radius: those of the local analyses, and those that hold the offsets.
_ANALYSIS_NODES, _OFFSET_NODES = 4, 10


@dataclass(frozen=True, eq=False)
class AlignmentProblem:
    """The members' features, the observations near them, and the localization between the two."""

    features: Features
    guides: list[GuideImage]
    observations: NearbyObservations
    wet: Mask  # (y, x)

    @cached_property
    def lattice(self) -> Lattice:
        """The nodes on which the filter holds the offsets."""
        finest = self.features.lattice
        stride = self.features.radius / _OFFSET_NODES
        return finest if stride <= finest.steps.max() else Lattice.of(finest.grid, stride)

    @cached_property
    def forecast_offsets(self) -> Array:
        """The forecast's offsets, as (member, 2, *lattice)."""
        return self.features.lattice.onto(self.lattice, self.features.offsets)

    @cached_property
    def nodes(self) -> Lattice:
        """The nodes of the local analyses, whose results are interpolated between them."""
        return Lattice.of(self.lattice.grid, self.features.radius / _ANALYSIS_NODES)

    @cached_property
    def tapers(self) -> tuple[Indices, Tapers]:
        """The row of each node, or -1 with nothing in reach; and the tapers (row, observation)."""
        metric = Metric(
            spherical=False,
            joint=False,
            steps=np.ones(2),
            units=(None, None),
            periods=self.nodes.periods,
        )
        lengths = np.full(2, self.features.radius)
        cells = GridPoints([np.arange(n + 1.0) for n in self.wet.shape], self.nodes.grid)
        paths = WaterPaths.of(Coast.of(self.wet, cells), metric, lengths)
        search = SiteSearch(self.observations.places.T.astype(float), metric, lengths, paths)
        points = self.nodes.places.reshape(2, -1).T.astype(float)
        tapers = search.tapers(metric.scale(points, lengths))[0]
        solved = np.flatnonzero(np.diff(tapers.starts))
        rows = np.full(len(points), -1)
        rows[solved] = np.arange(len(solved))
        starts = np.append(tapers.starts[solved], tapers.starts[-1])
        return rows.reshape(self.nodes.shape), tapers._replace(starts=starts)

    def find_shifts(self, offsets: Array, places: Array) -> Array:
        """The shifts at `places` that change the forecast's offsets into these `offsets`."""
        places = places.astype(np.float32)
        origins = places - self.lattice.at(offsets, places[None])
        for _ in range(2):  # solve origin + offset(origin) = place
            origins = places - self.lattice.at(offsets, origins)
        return self.lattice.at(self.forecast_offsets - offsets, origins)

    def predict(self, offsets: Array, observations: NearbyObservations) -> ObservationVectors:
        """H(x) less the observed values, for members whose features have these `offsets`."""
        shifts = self.find_shifts(offsets, observations.places)
        if self._clearance is not None:
            cells = Lattice.of(self.lattice.grid)
            clearance = cells.at(self._clearance[None, None], observations.places[None])
            shifts *= np.minimum(clearance / (np.hypot(shifts[:, :1], shifts[:, 1:]) + 1e-6), 1)
        return observations.fixed + observations.look_up(self.guides, shifts)

    @cached_property
    def _clearance(self) -> Array | None:
        return None if self.wet.all() else measure_clearance(self.wet, self.lattice.grid)
