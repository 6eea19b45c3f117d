"""The inputs that the search for offsets, their filter and the hold-out test share."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from xr_wenkf.alignment.features import Features
from xr_wenkf.alignment.guides import GuideImage
from xr_wenkf.alignment.kernels.folds import measure_room
from xr_wenkf.alignment.kernels.lattice import Lattice
from xr_wenkf.alignment.sightings import NearbyObservations
from xr_wenkf.grids.coast import Coast, WaterPaths
from xr_wenkf.grids.distances import GridPoints, Metric
from xr_wenkf.numerics.arrays import Array, Indices, Mask, ObservationVectors
from xr_wenkf.numerics.geometry.neighbours import build_tree
from xr_wenkf.numerics.wavelets.smoothing import gaspari_cohn

_NODES, _PLACES = 4, 10  # to a radius: the nodes that are solved, and those that hold offsets
_CUT = 0.8  # radii, beyond which the taper is under 1%


@dataclass(frozen=True, eq=False)
class AlignmentProblem:
    """The members' features, the observations near them, and the localization between the two."""

    features: Features
    guides: list[GuideImage]
    sightings: NearbyObservations
    wet: Mask  # (y, x)

    @cached_property
    def lattice(self) -> Lattice:
        """Where the filter holds the offsets."""
        finest, stride = self.features.lattice, self.features.radius / _PLACES
        return finest if stride <= finest.steps.max() else Lattice.of(finest.grid, stride)

    @cached_property
    def start(self) -> Array:
        """The forecast's offsets, as (member, 2, *lattice)."""
        return self.features.lattice.onto(self.lattice, self.features.offsets)

    @cached_property
    def nodes(self) -> Lattice:
        """Where the observations are weighed. What is found there is interpolated."""
        return Lattice.of(self.lattice.grid, self.features.radius / _NODES)

    @cached_property
    def taper(self) -> tuple[Indices, sparse.csr_array]:
        """The row of each node, or -1 with nothing in reach; and the taper (row, observation)."""
        radius, periods = self.features.radius, self.nodes.periods
        metric = Metric(False, False, np.ones(2), (None, None), periods)
        lengths = np.full(2, radius)
        points = metric.scale(self.nodes.places.reshape(2, -1).T, lengths)
        sites = metric.scale(self.sightings.places.T, lengths)
        trees = [build_tree(own, periods / radius) for own in (points, sites)]
        pairs = trees[0].sparse_distance_matrix(trees[1], _CUT, output_type="ndarray")
        distances = pairs["v"]
        cells = GridPoints([np.arange(n + 1.0) for n in self.wet.shape], self.nodes.grid)
        if waters := WaterPaths.of(Coast.of(self.wet, cells), metric, lengths):
            ends = waters.cells(sites)[pairs["j"]]
            distances = waters.distances(points, pairs["i"], ends, distances, _CUT)
        solved, rows = np.unique(pairs["i"], return_inverse=True)
        numbers = np.full(len(points), -1)
        numbers[solved] = np.arange(len(solved))
        entries = gaspari_cohn(distances.clip(0, 1)).astype(np.float32), (rows, pairs["j"])
        return numbers.reshape(self.nodes.shape), sparse.csr_array(
            entries, (len(solved), len(sites))
        )

    def find_shifts(self, offsets: Array, places: Array) -> Array:
        """The shifts at `places` that change the forecast's offsets into these `offsets`."""
        places = places.astype(np.float32)
        origins = places - self.lattice.at(offsets, places[None])
        for _ in range(2):  # solve origin + offset(origin) = place
            origins = places - self.lattice.at(offsets, origins)
        return self.lattice.at(self.start - offsets, origins)

    def predict(self, offsets: Array, sightings: NearbyObservations) -> ObservationVectors:
        """H(x) less the observed values, for members whose features have these `offsets`."""
        shifts, cells = self.find_shifts(offsets, sightings.places), Lattice.of(self.lattice.grid)
        if self._room is not None:
            room = cells.at(self._room[None, None], sightings.places[None])
            shifts *= np.minimum(room / (np.hypot(shifts[:, :1], shifts[:, 1:]) + 1e-6), 1)
        return sightings.fixed + sightings.look_up(self.guides, shifts)

    @cached_property
    def _room(self) -> Array | None:
        return None if self.wet.all() else measure_room(self.wet, self.lattice.grid)
