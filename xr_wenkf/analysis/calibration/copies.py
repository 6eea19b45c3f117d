"""Keep the copies of a report out of a fit, where they would look like reports without error.

Two sources often give one report with different rounding, so that it is no exact duplicate.
"""

import numpy as np
import scipy  # its parts load at their first use

from xr_wenkf.analysis.calibration.model import Model
from xr_wenkf.analysis.calibration.rows import Rows, typical_square
from xr_wenkf.kernels.arrays import Mask

_CLOSE, _NEIGHBOURS = 0.1, 3  # in grid steps and levels; and how many close rows are compared
_ALIKE = 0.01  # of the innovations' typical scatter
_BY_CHANCE = 0.25  # of a set's rows with a close one, at most so many are alike without copying
_FEWEST_KEPT = 3  # of a set


def without_copies(model: Model) -> Model:
    """The model of the same rows, less all but one of the close rows in sets that hold copies.

    Close rows that differ go too, since keeping only those would make the errors look too large.
    """
    is_spare = _find_spare_rows(model.rows)
    return model.select(np.flatnonzero(~is_spare)) if is_spare.any() else model


def _find_spare_rows(rows: Rows) -> Mask:
    points, own = rows.coordinates(1, 1), np.arange(len(rows))[:, None]
    tree = scipy.spatial.KDTree(points)
    near = tree.query(points, _NEIGHBOURS + 1, distance_upper_bound=_CLOSE)[1]
    near = np.where(near < len(rows), near, own)  # a row stands in for those that it lacks
    is_other, scaled = near != own, rows.innovation / rows.amplitude
    if not is_other.any():
        return is_other.any(1)
    limit = _ALIKE**2 * typical_square(scaled - np.median(scaled))
    is_alike = is_other & ((scaled[near] - scaled[own]) ** 2 < limit)
    alike, close = (np.bincount(rows.sets, kind.any(1)) for kind in (is_alike, is_other))
    turn = np.random.default_rng(0).permutation(len(rows))  # so that each set keeps a share
    is_spare = (turn[near] < turn[own]).any(1) & (alike > _BY_CHANCE * close)[rows.sets]
    return is_spare & (np.bincount(rows.sets, ~is_spare) >= _FEWEST_KEPT)[rows.sets]
