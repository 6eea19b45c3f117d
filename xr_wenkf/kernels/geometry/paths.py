"""Shortest paths through linked points, by Dijkstra's method within a limit."""

import heapq

import numpy as np

from xr_wenkf.kernels.arrays import Array
from xr_wenkf.kernels.compiled import allocating


@allocating
def path_lengths(
    starts: Array, links: Array, lengths: Array, origins: Array, ends: Array, limit: float
) -> Array:
    """The shortest path from each origin to its end, or infinity beyond `limit`.

    The links and their lengths are a CSR matrix. Pairs with one origin should follow each other.
    """
    found, out = np.full(len(starts) - 1, np.inf), np.empty(len(origins))
    seen, count = np.empty(len(found), np.intp), 0
    for pair in range(len(origins)):
        if pair == 0 or origins[pair] != origins[pair - 1]:
            found[seen[:count]] = np.inf
            count = _spread(starts, links, lengths, origins[pair], limit, found, seen)
        out[pair] = found[ends[pair]]
    return out


@allocating
def thin_by_paths(starts: Array, links: Array, lengths: Array, spacing: float) -> Array:
    """Select points such that every other point has a path shorter than `spacing` to one."""
    found, chosen = np.full(len(starts) - 1, np.inf), np.zeros(len(starts) - 1, np.bool_)
    seen = np.empty(len(found), np.intp)
    for point in range(len(found)):
        if found[point] > spacing:
            chosen[point] = True
            _spread(starts, links, lengths, point, spacing, found, seen)
    return np.flatnonzero(chosen)


@allocating
def _spread(
    starts: Array,
    links: Array,
    lengths: Array,
    origin: int,
    limit: float,
    found: Array,
    seen: Array,
) -> int:
    """Run Dijkstra from `origin`, lowering `found`. List the points in `seen`, and count them."""
    found[origin], count = 0.0, 0
    queue = [(0.0, np.intp(origin))]
    while queue:
        length, point = heapq.heappop(queue)
        if length > found[point]:
            continue
        seen[count], count = point, count + 1
        for link in range(starts[point], starts[point + 1]):
            further = length + lengths[link]
            if further < found[links[link]] and further < limit:
                found[links[link]] = further
                heapq.heappush(queue, (further, np.intp(links[link])))
    return count
