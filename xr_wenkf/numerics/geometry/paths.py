"""Shortest paths through linked points, by Dijkstra's method within a limit."""

from typing import NamedTuple

import numpy as np

from xr_wenkf.numerics.arrays import Array
from xr_wenkf.numerics.compiled import for_kernel, inner, jit


class _Search(NamedTuple):
    starts: Array  # the links and their lengths are a CSR matrix
    links: Array
    lengths: Array
    found: Array  # the shortest path to each point so far
    seen: Array  # the points that the last search reached
    heap: Array  # the points that wait, with the nearest first
    places: Array  # of each point in the heap, or -1

    @classmethod
    def of(cls, starts: Array, links: Array, lengths: Array) -> "_Search":
        count = len(starts) - 1
        room = *np.empty((2, count), np.intp), np.full(count, -1, np.intp)
        return cls(starts, links, lengths, np.full(count, np.inf), *room)


def path_lengths(
    starts: Array, links: Array, lengths: Array, origins: Array, ends: Array, limit: float
) -> Array:
    """The shortest path from each origin to its end, or infinity beyond `limit`.

    The links and their lengths are a CSR matrix. Pairs with one origin should follow each other.
    """
    search, out = _Search.of(starts, links, lengths), np.empty(len(origins))
    _measure(search, for_kernel(origins), for_kernel(ends), float(limit), out)
    return out


def thin_by_paths(starts: Array, links: Array, lengths: Array, spacing: float) -> Array:
    """Select points such that every other point has a path shorter than `spacing` to one."""
    chosen = np.zeros(len(starts) - 1, bool)
    _thin(_Search.of(starts, links, lengths), float(spacing), chosen)
    return np.flatnonzero(chosen)


@jit
def _measure(search: _Search, origins: Array, ends: Array, limit: float, out: Array) -> None:
    count = 0
    for pair in range(len(origins)):
        if pair == 0 or origins[pair] != origins[pair - 1]:
            for i in range(count):
                search.found[search.seen[i]] = np.inf
            count = _spread(search, origins[pair], limit)
        out[pair] = search.found[ends[pair]]


@jit
def _thin(search: _Search, spacing: float, chosen: Array) -> None:
    for point in range(len(chosen)):
        if search.found[point] > spacing:
            chosen[point] = True
            _spread(search, point, spacing)


@inner
def _spread(search: _Search, origin: int, limit: float) -> int:
    """Run Dijkstra from `origin`, lowering `found`. List the points in `seen`, and count them."""
    found, heap, count, waiting = search.found, search.heap, 0, 1
    found[origin], heap[0] = 0.0, origin
    while waiting:
        point, waiting = heap[0], waiting - 1
        _sink(search, heap[waiting], waiting)
        search.seen[count], search.places[point], count = point, -1, count + 1
        for link in range(search.starts[point], search.starts[point + 1]):
            other, further = search.links[link], found[point] + search.lengths[link]
            if further < found[other] and further < limit:
                found[other], place = further, search.places[other]
                _rise(search, other, waiting if place < 0 else place)
                waiting += place < 0
    return count


@inner
def _rise(search: _Search, point: int, place: int) -> None:
    """Put a point in the heap at `place`, or above it while it is nearer than those there."""
    while place > 0:
        above = search.heap[(place - 1) // 2]
        if search.found[above] <= search.found[point]:
            break
        search.heap[place], search.places[above], place = above, place, (place - 1) // 2
    search.heap[place], search.places[point] = point, place


@inner
def _sink(search: _Search, point: int, size: int) -> None:
    """Put a point at the top of a heap of `size`, or below while it is further than those there."""
    found, heap, place = search.found, search.heap, 0
    while 2 * place + 1 < size:
        child = 2 * place + 1
        if child + 1 < size and found[heap[child + 1]] < found[heap[child]]:
            child += 1
        if found[heap[child]] >= found[point]:
            break
        heap[place], search.places[heap[child]], place = heap[child], place, child
    heap[place], search.places[point] = point, place
