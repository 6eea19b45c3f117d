"""Where a covariance on rows and columns is wrong, so that the local analysis must give the mean.

Such a covariance stops at a pole or a fold, and does not stop at land.
"""

import numpy as np

from xr_wenkf.grids.distances import GridPoints, Metric
from xr_wenkf.kernels.arrays import Array, Points
from xr_wenkf.kernels.geometry.neighbours import build_tree

_NEAR, _FAR = 0.3, 0.6  # radii from a seam, between which the share falls from all to none
_HARMLESS, _HARMFUL = 0.02, 0.1  # shares of the taper that land takes


def share_by_seams(points: Points, grid: GridPoints, metric: Metric, lengths: Array) -> Array:
    """From 0 to 1, at scaled points."""
    if not grid.seams.size:
        return np.zeros(len(points))
    seam = grid.at([index * 1.0 for index in np.divmod(grid.seams[0], grid.lines[1].size)])
    tree = build_tree(metric.scale(seam[np.isfinite(seam).all(1)], lengths), metric.periods)
    return np.interp(tree.query(points, distance_upper_bound=_FAR)[0], [_NEAR, _FAR], [1, 0])


def share_by_land(by_water: Array, straight: Array, inshore: Array) -> Array:
    """From the tapers with land and without. Where no observation reaches, it is all near land."""
    kept = np.where(straight > 0, by_water / np.where(straight > 0, straight, 1), ~inshore)
    return np.interp(1 - kept, [_HARMLESS, _HARMFUL], [0, 1])
