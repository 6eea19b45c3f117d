"""Features: the regions in which the members differ mainly in where they have something."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xr_wenkf.alignment.frames import Frame
from xr_wenkf.alignment.kernels.background import BackgroundSplitter
from xr_wenkf.alignment.kernels.lattice import Lattice
from xr_wenkf.alignment.kernels.registration import register
from xr_wenkf.alignment.water import label_parts
from xr_wenkf.numerics.arrays import Array, Indices, Lines, Mask, ramp
from xr_wenkf.numerics.geometry.neighbours import build_tree
from xr_wenkf.numerics.statistics.lags import sum_lags

_STRIDE = 4  # cells between the nodes at which offsets are measured
_SMALL = 40  # cells along the longer axis, below which that is halved
# The share of the variance that the offsets must explain: all over a region, and at its peak.
_EDGE, _PEAK = 0.55, 0.7
# The position score ramps from 0 to 1 as that share crosses `_MOST` and the mean's loss of
# sharpness crosses `_SMEARED`. It also does so as the share crosses `_ALL`, however sharp the mean.
_MOST, _SMEARED, _ALL = (0.82, 0.94), (0.1, 0.5), (0.93, 0.98)
_LEAST_OFFSET = 0.1  # cells
# The localization radius is `_REACH` times the lag at which the offsets correlate at `_ALIKE`.
_ALIKE, _REACH = 0.9, 2.5
_SPREADS, _LEAST_NODES = 6, 6  # its least multiples of the offsets' spread, and of the nodes' step


@dataclass(frozen=True)
class Features:
    """Where each member has the features, and the regions that those take up."""

    lattice: Lattice
    offsets: Array  # (member, 2, *nodes). Outside the regions, extended from the nearest one
    regions: Indices  # (*nodes): the number of the nearest region
    distances: Array  # (*nodes): to that region, in cells
    # (region,): 1 where position explains nearly all the spread, or most of it and the members'
    # mean is smeared. 0 where the members differ much in other ways too.
    position_score: Array

    @classmethod
    def of(cls, guides: list[tuple[Array, Mask, Frame]], grid: Lines) -> "Features | None":
        """Register the members on planes (member, 1, y, x), given with their wet cells.

        None if position explains little of their spread.
        """
        lattice = Lattice.of(grid, _STRIDE if max(n for n, _ in grid) >= _SMALL else _STRIDE / 2)
        images = np.concatenate(
            [lattice.average(planes, frame.axes) for planes, _, frame in guides], 1
        )
        wet = np.array(
            [lattice.average(mask.astype("f4"), frame.axes) for _, mask, frame in guides]
        )
        offsets, explained, smeared = register(images, wet, lattice)
        is_displaced = np.hypot(*offsets.std(0)) > _LEAST_OFFSET
        labels = label_parts((explained > _EDGE) & is_displaced & (wet.max(0) > 0.5), lattice.lines)
        kept_labels = np.unique(labels[(explained > _PEAK) & (labels >= 0)])
        if not len(kept_labels):
            return None
        inside = np.isin(labels, kept_labels)
        distances, nearest = find_nearest_node(inside, lattice)
        regions = np.searchsorted(kept_labels, labels.ravel()[nearest])
        continued = lattice.blur(offsets.reshape(len(offsets), 2, -1)[..., nearest], 2)
        near = lattice.blur(inside.astype(np.float32), 1) ** 2
        position_score = np.zeros(len(kept_labels))
        node_scores = np.maximum(
            ramp(explained, *_MOST) * ramp(smeared, *_SMEARED), ramp(explained, *_ALL)
        )
        np.maximum.at(position_score, regions[inside], node_scores[inside])
        offsets = continued + near * inside * (offsets - continued)
        return cls(
            lattice=lattice,
            offsets=offsets,
            regions=regions,
            distances=distances,
            position_score=position_score,
        )

    @cached_property
    def spread(self) -> float:
        """The offsets' spread in cells: its 90th percentile in the regions, on the wider axis."""
        return float(np.percentile(self.offsets.std(0).max(0)[self.distances == 0], 90))

    def make_splitter(self, frame: Frame) -> BackgroundSplitter:
        """The BackgroundSplitter for the planes of a variable on `frame`."""
        spread = float(
            np.sqrt(np.mean(self.offsets[..., self.distances == 0] ** 2) * 2 / self._axis_count)
        )
        spread /= float(frame.ratio.mean())
        nodes = BackgroundSplitter.place_nodes(frame.lines, spread)
        places = frame.place(nodes.places.reshape(2, -1)).reshape(1, 2, *nodes.shape)
        offsets = self.lattice.at(self.offsets, places) / frame.ratio[:, None, None]
        return BackgroundSplitter(nodes, offsets, spread)

    @property
    def _axis_count(self) -> int:
        return sum(size > 1 for size in self.lattice.shape)

    @cached_property
    def radius(self) -> float:
        """The localization radius in cells: long for a rigid storm, and short for a front."""
        directions = self.offsets / (np.sqrt((self.offsets**2).sum((0, 1))) + np.float32(1e-20))
        inside = (directions * (self.distances == 0)).reshape(-1, *self.lattice.shape)
        lengths = sum_lags(inside, self.lattice.lines).lengths(len(inside), _ALIKE**2)
        length = np.mean((lengths * self.lattice.steps)[np.array(self.lattice.shape) > 2])
        least = max(_SPREADS * self.spread, _LEAST_NODES * self.lattice.steps.max())
        return float(max(_REACH * length, least))


def find_nearest_node(among: Mask, lattice: Lattice) -> tuple[Array, Indices]:
    """For each node, the distance in cells to the nearest one of `among`, and its flat index."""
    points, chosen = lattice.places.reshape(2, -1).T, np.flatnonzero(among)
    distances, nearest = build_tree(points[chosen], lattice.periods).query(points)
    return distances.reshape(lattice.shape), chosen[nearest].reshape(lattice.shape)
