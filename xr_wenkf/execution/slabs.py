"""Cut the levels into slabs, so that the LETKF's weights are never all in memory.

Every edge between slabs is a level of nodes, whatever the radii are, so a chunk can name the
weights that it needs before any value is read. The edges depend on sizes alone, so lazy and NumPy
results are the same.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from xr_wenkf.execution.limits import get_limits
from xr_wenkf.numerics.arrays import Array

LEVELS_TOGETHER = 4  # slabs, and the runs of levels in the update, are multiples of this
_SLABS = 5
# All slabs are solved together if weights at every point would have up to this many times
# `Limits.uncut_values`. With a node for 25 points, and 16 bits for a weight, that is about 250 MB.
_HELD = 400

Layer = tuple[int, int]  # (edge, edge) for that one level, or the levels between two edges


@dataclass(frozen=True)
class Slabs:
    """The levels at which the slabs meet, from the surface to the top."""

    edges: tuple[int, ...]
    is_held: bool = False  # whether the weights of all slabs are few enough to be solved together

    @classmethod
    def of(cls, top: int, values_on_a_level: int, rows: int) -> "Slabs":
        """Cut the levels 0 to `top` into about five slabs, or into one for a small state.

        A node's weights have `rows` rows for each member.
        """
        thickness = LEVELS_TOGETHER * max(round(top / (_SLABS * LEVELS_TOGETHER)), 2)
        if values_on_a_level * (top + 1) <= get_limits().uncut_values:
            thickness = max(top, 1)
        is_held = values_on_a_level * (top + 1) * rows <= _HELD * get_limits().uncut_values
        return cls((*range(0, top, thickness), top), is_held)

    @property
    def is_cut(self) -> bool:
        """Whether there are several slabs."""
        return len(self.edges) > 2

    @property
    def thickness(self) -> int:
        """The number of levels whose weights are held together: of one slab, or of all."""
        return self.edges[1 if self.is_cut and not self.is_held else -1] + 1

    @property
    def layers(self) -> list[Layer]:
        """Each edge, and each interior between two edges. The LETKF solves them separately."""
        if self.is_held or not self.is_cut:
            return [(-1, self.edges[-1] + 1)]
        return list(itertools.pairwise(np.repeat(self.edges, 2).tolist()))

    def levels(self, stride: float) -> Array:
        """Levels for the nodes: every edge, and whole levels at most `stride` apart in between."""
        inside = (
            np.linspace(low, high, math.ceil((high - low) / stride) + 1).round()
            for low, high in itertools.pairwise(self.edges)
        )
        return np.unique(np.concatenate([np.zeros(1), *inside]))

    def about(self, levels: Array) -> tuple[Layer, ...]:
        """The layers whose weights are needed to update the planes on `levels`."""
        if len(self.layers) == 1:
            return tuple(self.layers)
        low = max((edge for edge in self.edges if edge <= levels.min()), default=0)
        high = min((edge for edge in self.edges if edge >= levels.max()), default=self.edges[-1])
        return tuple(layer for layer in self.layers if low <= layer[0] and layer[1] <= high)


def levels_in(layer: Layer, levels: Array) -> Array:
    """Select the node `levels` in a layer. A single level for all is solved at every edge."""
    low, high = layer
    if len(levels) == 1:
        return levels if low == high or low < 0 else levels[:0]
    return levels[levels == low if low == high else (levels > low) & (levels < high)]
