"""Where a hybrid analysis must take its mean from the LETKF and not from the wavelets.

Wavelets cannot cross a pole or a tripolar seam, and they do cross land, which they should not.
"""

import numpy as np

from xr_wenkf.grids.distances import GridPoints, Metric
from xr_wenkf.numerics.arrays import Array, Points
from xr_wenkf.numerics.geometry.neighbours import build_tree

_NEAR, _FAR = 0.3, 0.6  # radii from a seam, between which the share falls from all to none
_HARMLESS, _HARMFUL = 0.02, 0.1  # parts of the taper cut off by land, for a share of 0 and of 1


def share_by_seams(points: Points, grid: GridPoints, metric: Metric, lengths: Array) -> Array:
    """The LETKF's least share of the mean at each point: 1 near a pole or seam, 0 far off."""
    if not grid.seams.size:
        return np.zeros(len(points))
    seam = grid.at([index * 1.0 for index in np.divmod(grid.seams[0], grid.lines[1].size)])
    tree = build_tree(metric.scale(seam[np.isfinite(seam).all(1)], lengths), metric.periods)
    return np.interp(tree.query(points, distance_upper_bound=_FAR)[0], [_NEAR, _FAR], [1, 0])


def share_by_land(by_water: Array, straight: Array, inshore: Array) -> Array:
    """The LETKF's least share of the mean at each node, by how much of its taper land cuts.

    `by_water` and `straight` are the node's summed tapers with and without land. A node with no
    observation in reach gets a share of 1 if it is `inshore`.
    """
    kept = np.where(straight > 0, by_water / np.where(straight > 0, straight, 1), ~inshore)
    return np.interp(1 - kept, [_HARMLESS, _HARMFUL], [0, 1])
