"""Triangulate points on a plane or a sphere: from polygons, from their duals, or by Delaunay.

Polygons are arrays (polygon, corner) of point numbers, in order, and padded with -1 at the end.
"""

import numpy as np

from xr_wenkf.numerics.arrays import Array

_WIDEST_CAP = np.radians(120)  # beyond this, a projection of the sphere stretches too much
_LEAST_GAP = 1.9  # how much longer than its neighbours a side is across a hole, on an even mesh
_UNEVENNESS = 35  # widens that limit on an uneven mesh, so that random points show no hole


def tangents(points: Array) -> tuple[Array, Array]:
    """Two directions at each point: x and y on a plane, and east and north on a sphere."""
    if points.shape[-1] == 2:
        return np.broadcast_to([1.0, 0], points.shape), np.broadcast_to([0.0, 1], points.shape)
    angle = np.arctan2(points[..., 1], points[..., 0])
    east = np.stack([-np.sin(angle), np.cos(angle), 0 * angle], -1)
    return east, np.cross(points, east) / np.linalg.norm(points, axis=-1, keepdims=True)


def fans(polygons: Array) -> Array:
    """Each polygon cut into triangles from its first corner."""
    corners = range(1, polygons.shape[1] - 1)
    triangles = np.concatenate([polygons[:, [0, i, i + 1]] for i in corners])
    return triangles[(triangles >= 0).all(1)]


def dual(polygons: Array, corners: Array, centres: Array) -> Array:
    """Triangles between the centres of the polygons about each corner.

    Where only two polygons meet, the last point is repeated: that joins them, and has no area.
    """
    cell, place = np.nonzero(polygons >= 0)
    corner = polygons[cell, place]
    offsets = centres[cell] - corners[corner]
    east, north = (np.sum(offsets * tangent[corner], 1) for tangent in tangents(corners))
    angle = np.arctan2(east, north)
    order = np.lexsort((angle, corner))
    cell, angle = cell[order], angle[order]
    counts = np.bincount(corner, minlength=len(corners))
    starts = np.cumsum(counts) - counts
    triangles = [np.zeros((0, 3), cell.dtype)]
    for count in np.unique(counts[counts > 1]):
        ring = starts[counts == count, None] + np.arange(count)
        # On a boundary the fan must begin after the gap, and not span it.
        gap = np.diff(angle[ring], append=angle[ring[:, :1]] + 2 * np.pi).argmax(1)
        ring = np.take_along_axis(cell[ring], (gap[:, None] + 1 + np.arange(count)) % count, 1)
        triangles.append(fans(ring) if count > 2 else ring[:, [0, 1, 1]])
    return np.concatenate(triangles)


def delaunay(points: Array) -> Array:
    """The Delaunay triangles, less those that span a hole or a bay."""
    from scipy.spatial import ConvexHull, Delaunay

    flat = points - points.mean(0)
    if points.shape[1] == 3:
        unit = points / np.linalg.norm(points, axis=1, keepdims=True)
        offset = float(np.linalg.norm(unit.mean(0)))
        middle = unit.mean(0) / max(offset, 1e-12)
        if offset < 0.1 or (unit @ middle).min() < np.cos(_WIDEST_CAP):
            return _without_gaps(ConvexHull(unit).simplices, points)
        flat = unit @ np.transpose(tangents(middle)) / (1 + unit @ middle)[:, None]
    return _without_gaps(Delaunay(flat).simplices, points)


def _without_gaps(triangles: Array, points: Array) -> Array:
    """Drop triangles far wider than those at their corners. An uneven mesh gets more slack."""
    sides = (points[triangles[:, i]] - points[triangles[:, i - 1]] for i in range(3))
    longest = np.sqrt(np.max([np.einsum("tx,tx->t", side, side) for side in sides], axis=0))
    least = np.full(len(points), np.inf)
    np.minimum.at(least, triangles.ravel(), np.repeat(longest, 3))
    ratio = longest / least[triangles].max(1)
    usual, high = np.quantile(ratio, [0.5, 0.8])
    return triangles[ratio <= usual * (_LEAST_GAP + _UNEVENNESS * (high / usual - 1) ** 2)]


def barycentric(corners: Array, points: Array) -> Array:
    """The barycentric weights of points in triangles (..., 3, component), plane or sphere."""
    rays = corners - points[..., None, :]
    after, before = np.roll(rays, -1, -2), np.roll(rays, 1, -2)
    if points.shape[-1] == 2:
        areas = after[..., 0] * before[..., 1] - after[..., 1] * before[..., 0]
    else:
        areas = np.sum(np.cross(after, before) * points[..., None, :], -1)
        areas = np.where(np.sum(corners.sum(-2) * points, -1, keepdims=True) > 0, areas, 0)
    total = areas.sum(-1, keepdims=True)
    flat = np.abs(total) <= 1e-9 * np.abs(areas).sum(-1, keepdims=True)
    return np.where(flat, -np.inf, areas / np.where(flat, 1, total))
