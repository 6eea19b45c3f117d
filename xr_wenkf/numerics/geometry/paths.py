"""Shortest paths through linked points, by Dijkstra's method within a limit."""

from typing import NamedTuple

import numpy as np

from xr_wenkf.numerics.arrays import Array
from xr_wenkf.numerics.compiled import for_kernel, inner, jit


class _Dijkstra(NamedTuple):
    """A graph, and the workspace of Dijkstra's method on it."""

    starts: Array  # the links and their lengths are a CSR matrix
    links: Array
    lengths: Array
    distances: Array  # the shortest path to each point so far
    reached: Array  # the points that the last search reached
    heap: Array  # the priority queue of points, with the nearest first
    places: Array  # of each point in the heap, or -1

    @classmethod
    def of(cls, starts: Array, links: Array, lengths: Array) -> "_Dijkstra":
        count = len(starts) - 1
        return cls(
            starts=starts,
            links=links,
            lengths=lengths,
            distances=np.full(count, np.inf),
            reached=np.empty(count, np.intp),
            heap=np.empty(count, np.intp),
            places=np.full(count, -1, np.intp),
        )


def path_lengths(
    starts: Array, links: Array, lengths: Array, origins: Array, ends: Array, limit: float
) -> Array:
    """The shortest path from each origin to its end, or infinity beyond `limit`.

    The links and their lengths are a CSR matrix. Pairs with one origin should follow each other.
    """
    search = _Dijkstra.of(starts, links, lengths)
    out = np.empty(len(origins))
    _measure(search, for_kernel(origins), for_kernel(ends), float(limit), out)
    return out


def thin_by_paths(starts: Array, links: Array, lengths: Array, spacing: float) -> Array:
    """Select points such that every other point has a path shorter than `spacing` to one."""
    chosen = np.zeros(len(starts) - 1, bool)
    _thin(_Dijkstra.of(starts, links, lengths), float(spacing), chosen)
    return np.flatnonzero(chosen)


@jit
def _measure(search: _Dijkstra, origins: Array, ends: Array, limit: float, out: Array) -> None:
    count = 0
    for pair in range(len(origins)):
        if pair == 0 or origins[pair] != origins[pair - 1]:
            for i in range(count):
                search.distances[search.reached[i]] = np.inf
            count = _explore(search, origins[pair], limit)
        out[pair] = search.distances[ends[pair]]


@jit
def _thin(search: _Dijkstra, spacing: float, chosen: Array) -> None:
    for point in range(len(chosen)):
        if search.distances[point] > spacing:
            chosen[point] = True
            _explore(search, point, spacing)


@inner
def _explore(search: _Dijkstra, origin: int, limit: float) -> int:
    """Run Dijkstra from `origin`, lowering `distances`. List and count the points `reached`."""
    distances, heap, count, waiting = search.distances, search.heap, 0, 1
    distances[origin], heap[0] = 0.0, origin
    while waiting:
        point, waiting = heap[0], waiting - 1
        _sift_down(search, heap[waiting], waiting)
        search.reached[count], search.places[point], count = point, -1, count + 1
        for link in range(search.starts[point], search.starts[point + 1]):
            other, further = search.links[link], distances[point] + search.lengths[link]
            if further < distances[other] and further < limit:
                distances[other], place = further, search.places[other]
                _sift_up(search, other, waiting if place < 0 else place)
                waiting += place < 0
    return count


@inner
def _sift_up(search: _Dijkstra, point: int, place: int) -> None:
    """Put a point in the heap at `place`, or above it while it is nearer than those there."""
    while place > 0:
        above = search.heap[(place - 1) // 2]
        if search.distances[above] <= search.distances[point]:
            break
        search.heap[place], search.places[above], place = above, place, (place - 1) // 2
    search.heap[place], search.places[point] = point, place


@inner
def _sift_down(search: _Dijkstra, point: int, size: int) -> None:
    """Put a point at the top of a heap of `size`, or below while it is further than those there."""
    distances, heap, place = search.distances, search.heap, 0
    while 2 * place + 1 < size:
        child = 2 * place + 1
        if child + 1 < size and distances[heap[child + 1]] < distances[heap[child]]:
            child += 1
        if distances[heap[child]] >= distances[point]:
            break
        heap[place], search.places[heap[child]], place = heap[child], place, child
    heap[place], search.places[point] = point, place
