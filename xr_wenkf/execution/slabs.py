"""Slabs of levels, so that the weights of a large state are never all in memory.

The edges are levels of nodes whatever the radii are. So a chunk can name the weights that it needs
before any value is read. They depend on sizes alone, and lazy and NumPy results are the same.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from xr_wenkf.kernels.arrays import Array

UNCUT_VALUES = 2**23  # members times points times levels
LEVELS_TOGETHER = 4  # slabs are multiples of this, and so are the runs that are updated alike
_SLABS = 5

Layer = tuple[int, int]  # an edge twice, or the two that the levels of the layer lie between


@dataclass(frozen=True)
class Slabs:
    """The levels at which the slabs meet, from the surface to the top."""

    edges: tuple[int, ...]

    @classmethod
    def of(cls, top: int, values_on_a_level: int) -> "Slabs":
        """About five slabs, or one for a small state."""
        thickness = LEVELS_TOGETHER * max(round(top / (_SLABS * LEVELS_TOGETHER)), 2)
        if values_on_a_level * (top + 1) <= UNCUT_VALUES:
            thickness = max(top, 1)
        return cls((*range(0, top, thickness), top))

    @property
    def layers(self) -> list[Layer]:
        """Every level lies in one of these. Each is solved apart from the others."""
        if len(self.edges) < 3:
            return [(-1, self.edges[-1] + 1)]
        return list(itertools.pairwise(np.repeat(self.edges, 2).tolist()))

    def levels(self, stride: float) -> Array:
        """The whole levels nearest to evenly spaced ones in each slab, at most `stride` apart."""
        inside = (
            np.linspace(low, high, math.ceil((high - low) / stride) + 1).round()
            for low, high in itertools.pairwise(self.edges)
        )
        return np.unique(np.concatenate([np.zeros(1), *inside]))

    def about(self, levels: Array) -> tuple[Layer, ...]:
        """The layers that planes on `levels` draw on."""
        if len(self.edges) < 3:
            return tuple(self.layers)
        low = max((edge for edge in self.edges if edge <= levels.min()), default=0)
        high = min((edge for edge in self.edges if edge >= levels.max()), default=self.edges[-1])
        return tuple(layer for layer in self.layers if low <= layer[0] and layer[1] <= high)


def levels_in(layer: Layer, levels: Array) -> Array:
    """The levels of the nodes in a layer. Where they have only one, it stands for all."""
    low, high = layer
    if len(levels) == 1:
        return levels if low == high or low < 0 else levels[:0]
    return levels[levels == low if low == high else (levels > low) & (levels < high)]
