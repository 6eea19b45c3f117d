"""The positions of FV3's standard cube, for restart files that come without any."""

import numpy as np

from xr_wenkf.numerics.arrays import Array

FACES = 6
_SHIFT = -10  # degrees of longitude, by which FV3 keeps a corner away from East Asia


def gnomonic_centres(cells: int) -> tuple[Array, Array]:
    """The longitudes and latitudes, as (face, y, x), of a cube with `cells` along each edge.

    The grid lines are great circles that cut the edges of the cube into equal arcs.
    """
    half = np.arcsin(1 / np.sqrt(3))
    along_edge = np.sqrt(2) * np.tan(np.linspace(-half, half, cells + 1))
    x, y = np.meshgrid(along_edge, along_edge)
    # For each face: the direction of its middle, of its x and of its y.
    i, j, k = np.eye(3)
    frames = (i, j, k), (j, -i, k), (k, -i, -j), (-i, -k, -j), (-j, -k, i), (-k, j, i)
    corners = np.einsum("fad,ayx->fyxd", np.array(frames), np.stack([np.ones_like(x), x, y]))
    corners /= np.linalg.norm(corners, axis=-1, keepdims=True)
    rows = corners[:, 1:] + corners[:, :-1]
    east, north, up = np.moveaxis(rows[:, :, 1:] + rows[:, :, :-1], -1, 0)
    longitude = (np.degrees(np.arctan2(north, east)) + _SHIFT) % 360
    return longitude, np.degrees(np.arctan2(up, np.hypot(east, north)))
