"""Neighbour searches, by sorting points into boxes as wide as the search radius.

Points are (point, axis). A periodic axis runs from zero to its period. A bounded one has period 0.
"""

from typing import NamedTuple

import numpy as np
import scipy  # its parts load at their first use

from xr_wenkf.numerics.arrays import Array
from xr_wenkf.numerics.compiled import inner, jit
from xr_wenkf.numerics.dense import aligned_zeros, at
from xr_wenkf.numerics.geometry.ranking import INDEX_BITS, POINT_LANES, add_square, insert_candidate
from xr_wenkf.numerics.threads import run_slices

_PROBES, _MARGIN = 5, 1.3  # the points sampled for a first search radius, and the factor on it
_MOST_CROWDED = 512  # points in a box, beyond which a tree is quicker


class Boxes(NamedTuple):
    """Points sorted by their box. Boxes in a row along the last axis follow each other."""

    places: Array  # (axis, point)
    order: Array  # each point's index before sorting
    keys: Array  # of each point's box
    origin: Array
    widths: Array
    counts: Array
    periods: Array

    @classmethod
    def of(cls, points: Array, periods: Array, reach: float) -> "Boxes":
        """Sort points into boxes, for searches out to the distance `reach`."""
        places = np.ascontiguousarray(points.T, float)
        bounded = (periods == 0) & bool(len(points))
        origin = np.where(bounded, places.min(1, initial=np.inf), 0)
        extent = np.where(bounded, places.max(1, initial=-np.inf) - origin, periods)
        counts = np.clip(extent / reach, 1, 2 ** (52 // len(periods))).astype(np.intp)
        empty = cls(
            places=places,
            order=np.zeros(0, np.intp),
            keys=np.zeros(0, np.intp),
            origin=origin,
            widths=np.maximum(extent / counts, reach),
            counts=counts,
            periods=periods * 1.0,
        )
        order, keys = empty.sort(places.T)
        return empty._replace(places=places.take(order, 1), order=order, keys=keys)

    def sort(self, points: Array) -> tuple[Array, Array]:
        """The order that sorts some `points` by box, and the key of each box in that order."""
        keys = np.zeros(len(points), np.intp)
        for axis, count in enumerate(self.counts):
            place = (points[:, axis] - self.origin[axis]) / self.widths[axis]
            keys *= count
            keys += place.clip(0, count - 1, out=place).astype(np.intp)
        short = self.counts.prod() <= 2**16  # NumPy then sorts by radix
        order = np.argsort(keys.astype(np.uint16) if short else keys, kind="stable")
        return order, keys[order]

    def within(self, points: Array, reach: float) -> tuple[Array, Array, Array]:
        """The boxed points within `reach` of each of `points`, as CSR squared distances."""
        points = np.ascontiguousarray(points, float)
        starts = np.zeros(len(points) + 1, np.intp)
        runs = self._runs()
        workspace = np.empty(len(self.order) + 1)
        most = _count(self, points, runs) + 1
        indices, squares = np.empty(most, np.intp), np.empty(most)
        _within(self, points, reach**2, runs, workspace, starts, indices, squares)
        return starts, indices[: starts[-1]], squares[: starts[-1]]

    def _runs(self) -> Array:
        """A workspace for the (start, stop) ranges that `_runs_about` lists."""
        return np.empty((2 * 3 ** (len(self.counts) - 1), 2), np.intp)


def build_tree(points: Array, periods: Array) -> "scipy.spatial.KDTree":
    """A KD-tree of the points, which beats Boxes for few queries or uneven points."""
    return scipy.spatial.KDTree(
        points, balanced_tree=False, boxsize=periods if periods.any() else None
    )


def thin_points(points: Array, periods: Array, spacing: float) -> Array:
    """Select points at least `spacing` apart, leaving none further than that from one."""
    boxes = Boxes.of(points, periods, spacing)
    is_kept = np.ones(len(points), bool)
    points = np.ascontiguousarray(points, float)
    reach = spacing * (1 - 1e-6)
    _thin(boxes, points, reach**2, boxes._runs(), np.empty(len(points)), is_kept)
    return points[is_kept]


def find_nearest(among: Array, points: Array, periods: Array, count: int) -> tuple[Array, Array]:
    """The distances and indices (point, rank) of the `count` nearest of `among`.

    If there are fewer, the remaining distances are infinite.
    """
    squares = np.full((len(points), count), np.inf)
    indices = np.zeros(squares.shape, np.intp)
    last_rank = min(count, len(among)) - 1
    points = np.ascontiguousarray(points, float)
    reach = _guess_reach(among, periods, count)
    pending = np.arange(len(points))
    while len(pending):
        boxes = Boxes.of(among, periods, reach)
        if (boxes.keys[_MOST_CROWDED:] == boxes.keys[:-_MOST_CROWDED]).any():
            distance, near = build_tree(among, periods).query(points[pending], range(1, count + 1))
            squares[pending], indices[pending] = distance**2, near % len(among)
            break
        _search(boxes, points, pending, reach, squares, indices)
        pending = pending[np.isinf(squares[pending, last_rank])]
        reach = 2 * reach
    return np.sqrt(squares, out=squares), indices


def _guess_reach(among: Array, periods: Array, count: int) -> float:
    """A distance within which most places have `count` of the points `among`.

    It decides between equally near points, and so must not depend on the places searched for.
    """
    probes = among[np.linspace(0, len(among) - 1, _PROBES + 2).astype(int)[1:-1], None]
    rank = min(count, len(among) - 1)
    apart = np.partition(separation(probes, np.asfortranarray(among), periods), rank)[:, rank]
    return _MARGIN * float(np.median(apart)) or 1.0


def _search(
    boxes: Boxes, points: Array, rows: Array, reach: float, squares: Array, indices: Array
) -> None:
    most = min(len(boxes.order), _MOST_CROWDED * 3 ** len(boxes.counts))
    order, keys = boxes.sort(points if len(rows) == len(points) else points.take(rows, 0))
    rows = rows[order]
    limit = int(np.float64(reach**2).view(np.int64)) | INDEX_BITS

    def work(batch: slice) -> None:
        places, near = (aligned_zeros((n, POINT_LANES), float) for n in (len(boxes.counts), most))
        ranks = aligned_zeros((indices.shape[1], POINT_LANES), np.int64)
        candidates = np.empty(most, np.intp)
        _nearest(
            boxes,
            points,
            rows[batch],
            keys[batch],
            limit,
            boxes._runs(),
            places,
            near,
            candidates,
            ranks,
            squares,
            indices,
        )

    run_slices(work, len(rows), 2**16)


def separation(points: Array, others: Array, periods: Array) -> Array:
    """The straight distance between points, the shorter way round."""
    total = np.zeros(())
    for axis, period in enumerate(periods):
        step = others[..., axis] - points[..., axis]
        if period:
            step = step - period * np.round(step / period)
        total = total + step**2
    return np.sqrt(total)


@inner
def _box(boxes: Boxes, points: Array, point: int, axis: int) -> int:
    place = (points[point, axis] - boxes.origin[axis]) / boxes.widths[axis]
    return int(min(max(place, 0.0), boxes.counts[axis] - 1.0))


@inner
def _runs_about(boxes: Boxes, points: Array, point: int, runs: Array) -> int:
    """List the ranges of sorted points in the boxes around a point, and count them."""
    count, last = 1, len(boxes.counts) - 1
    runs[0, 0] = 0
    for axis in range(last + 1):
        size, box = boxes.counts[axis], _box(boxes, points, point, axis)
        low, high, before = max(box - 1, 0), min(box + 1, size - 1), count
        wraps = boxes.periods[axis] > 0 and size > 2 and high - low < 2
        pieces = (1 if axis == last else high - low + 1) + wraps
        count *= pieces
        for piece in range(pieces - 1, -1, -1):
            start = size - 1 - box if wraps and piece == pieces - 1 else low + piece
            for run in range(before):
                key = runs[run, 0] * size
                runs[piece * before + run, 0] = key + start
                runs[piece * before + run, 1] = key + (start if piece else high) + 1
    for run in range(count):
        for end in range(2):
            low, size = 0, len(boxes.keys) + 1
            while size > 1:
                low += size // 2 * (boxes.keys[np.uintp(low + size // 2 - 1)] < runs[run, end])
                size -= size // 2
            runs[run, end] = low
    return count


@inner
def _measure(boxes: Boxes, points: Array, point: int, start: int, stop: int, out: Array) -> None:
    """Write the squared distances from a point to the sorted points `start` to `stop`."""
    first, count = np.uintp(start), np.uintp(stop - start)
    for i in range(count):
        out[i] = 0
    for axis in range(len(boxes.counts)):
        place, period = points[point, axis], boxes.periods[axis] or np.inf
        for i in range(count):
            step = abs(boxes.places[axis, first + i] - place)
            step = min(step, period - step)
            out[i] += step * step


@jit
def _count(boxes: Boxes, points: Array, runs: Array) -> int:
    total = 0
    for point in range(len(points)):
        for run in range(_runs_about(boxes, points, point, runs)):
            total += runs[run, 1] - runs[run, 0]
    return total


@jit
def _within(
    boxes: Boxes,
    points: Array,
    limit: float,
    runs: Array,
    workspace: Array,
    starts: Array,
    indices: Array,
    squares: Array,
) -> None:
    count = np.uintp(0)
    for point in range(len(points)):
        for run in range(_runs_about(boxes, points, point, runs)):
            start, stop = runs[run, 0], runs[run, 1]
            _measure(boxes, points, point, start, stop, workspace)
            for i in range(np.uintp(stop - start)):
                indices[count], squares[count] = boxes.order[np.uintp(start) + i], workspace[i]
                count += np.uintp(workspace[i] < limit)
        starts[point + 1] = count


@jit
def _thin(
    boxes: Boxes, points: Array, limit: float, runs: Array, workspace: Array, is_kept: Array
) -> None:
    for point in range(len(points)):
        if is_kept[point]:
            for run in range(_runs_about(boxes, points, point, runs)):
                start, stop = runs[run, 0], runs[run, 1]
                _measure(boxes, points, point, start, stop, workspace)
                for i in range(np.uintp(stop - start)):
                    is_kept[np.uintp(boxes.order[np.uintp(start) + i])] &= workspace[i] > limit
            is_kept[point] = True


@jit
def _nearest(
    boxes: Boxes,
    points: Array,
    rows: Array,
    keys: Array,
    limit: int,
    runs: Array,
    places: Array,
    near: Array,
    candidates: Array,
    ranks: Array,
    squares: Array,
    indices: Array,
) -> None:
    """Find the nearest neighbours. Points in one box share candidates, and are ranked together."""
    first, count = 0, 0
    while first < len(rows):
        if first == 0 or keys[first] != keys[first - 1]:
            count = _runs_about(boxes, points, rows[first], runs)
        size, listed = 1, 0
        while size < POINT_LANES and first + size < len(rows) and keys[first + size] == keys[first]:
            size += 1
        for lane in range(POINT_LANES):
            for axis in range(len(places)):
                places[axis, lane] = points[rows[first + min(lane, size - 1)], axis]
        ranks[:] = limit
        for run in range(count):
            for i in range(np.uintp(runs[run, 0]), np.uintp(runs[run, 1])):
                candidate_squares = at(near, listed * POINT_LANES)
                for axis in range(len(places)):
                    other, period = boxes.places[axis, i], boxes.periods[axis] or np.inf
                    add_square(
                        candidate_squares, at(places, axis * POINT_LANES), other, period, axis > 0
                    )
                insert_candidate(at(ranks, 0), len(ranks), candidate_squares, listed)
                candidates[listed], listed = boxes.order[i], listed + 1
        for lane in range(size):
            point = np.uintp(rows[first + lane])
            for rank in range(len(ranks)):
                if ranks[rank, lane] < limit:
                    slot = np.uintp(ranks[rank, lane] & INDEX_BITS)
                    squares[point, rank], indices[point, rank] = near[slot, lane], candidates[slot]
        first += size
