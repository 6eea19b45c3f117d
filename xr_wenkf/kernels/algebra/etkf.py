"""The Kalman update in the space of the members, at many nodes.

Z holds M anomalies whose first N are the members' own, Y = R^-1/2 H Z, and T is a node's taper on
the observations. With C = Y'T Y, the increment of each member is Z w:

    the mean      (C + I)^-1 Y'T d
    stochastic    (C + I)^-1 Y'(T^1/2 e - T y)
    denkf         -(C + I)^-1 Y'T y / 2
    square_root   -(C + I + (C + I)^1/2)^-1 Y'T y

Here y is the member's predicted anomaly, and e its draw of the error. A node that sees fewer than M
observations solves the same equations in their space.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from xr_wenkf.kernels.arrays import Array
from xr_wenkf.kernels.compiled import inner, jit
from xr_wenkf.kernels.dense import (
    COLUMNS,
    ROWS,
    Pointer,
    add_gram,
    add_scaled,
    aligned_zeros,
    at,
    cholesky_solve,
    padded_size,
    product,
    round_up,
    set_scaled,
)
from xr_wenkf.kernels.wavelets.smoothing import taper_at

ANY_LEVEL = -1e9  # of a row that acts on all levels alike
_FAINT = 0.01  # of the largest taper. In three dimensions, most rows within the radii have less
_BLOCK = 48  # rows that stay in the cache while they are multiplied
_MOST_SIGNAL_IN_SINGLE = 1e5  # the trace of C, beyond which float32 would lose the I beside it


class Table(NamedTuple):
    """The whitened observations, one a row and sorted by site, in `padded_size` columns."""

    rows: Array
    levels: Array
    starts: Array  # where the rows of each site begin, and where the last ends
    tapered: int  # how many of the columns are multiplied by T^1/2
    plenty: int  # a node that sees more rows than this leaves out those with a `_FAINT` taper


class Tapers(NamedTuple):
    """The horizontal taper (node, site), as a CSR matrix."""

    starts: Array
    sites: Array
    values: Array


class Update(NamedTuple):
    """The kind of update. A Table's rows are [Y, d], or with `draws` [Y, d, e]."""

    members: int
    size: int
    draws: bool
    own: float  # y is this times the first columns of Y
    ladder: Array  # of the square root; empty for the updates that share the gain of the mean


class _Room(NamedTuple):
    seen: Array  # the rows that a node sees
    roots: Array  # T^1/2 on them
    block: Array
    products: Array
    turned: Array
    given: Array
    system: Array
    total: Array
    weights: Array
    pivots: Array

    @classmethod
    def of(cls, table: Table, members: int, dtype: DTypeLike) -> "_Room":
        count, width = table.rows.shape
        extra = padded_size(members + 1)
        shapes = (max(width, _BLOCK), width), *[(width, width)] * 2, (width, extra)
        shapes += (width, width + extra), *[(width, extra)] * 2, (width, ROWS)
        matrices = (aligned_zeros(shape, dtype) for shape in shapes)
        return cls(np.empty(count, np.intp), np.empty(count), *matrices)


def solve_nodes(
    table: Table,
    tapers: Tapers,
    levels: Array,
    vertical_radius: float,
    update: Update,
    out: Array,
    coverage: Array,
) -> None:
    """Fill `out` (node, level, M, N) with the weights, and `coverage` with the largest tapers."""
    left = np.ones(coverage.shape, bool)
    for dtype, most in ((table.rows.dtype, _MOST_SIGNAL_IN_SINGLE), (np.dtype(float), np.inf)):
        if left.any():
            room = _Room.of(table, update.members, dtype)
            most = most if dtype.itemsize < 8 else np.inf
            _solve(table, tapers, levels, vertical_radius, update, most, room, left, out, coverage)
    if left.any() or not np.isfinite(out[..., 0, 0]).all():
        raise RuntimeError("A local analysis is singular. Raise error_std.")


def node_products(table: Table, tapers: Tapers, levels: Array, vertical_radius: float) -> Array:
    """The tapered products A'T A of the table's rows A, at nodes that each have one level."""
    out = np.empty((len(levels), *[table.rows.shape[1]] * 2))
    _products(table, tapers, levels, vertical_radius, _Room.of(table, 0, table.rows.dtype), out)
    return out


@jit
def _products(
    table: Table, tapers: Tapers, levels: Array, vertical_radius: float, room: _Room, out: Array
) -> None:
    width = out.shape[1]
    for node in range(len(out)):
        _sum_rows(table, _list_rows(table, tapers, node, levels[node], vertical_radius, room), room)
        for i in range(width):
            for j in range(i, width):
                out[node, i, j] = out[node, j, i] = room.products[i, j]


@jit
def _solve(
    table: Table,
    tapers: Tapers,
    levels: Array,
    vertical_radius: float,
    update: Update,
    most_signal: float,
    room: _Room,
    left: Array,
    out: Array,
    coverage: Array,
) -> None:
    """Solve the nodes that are `left`, except where the trace of C passes `most_signal`."""
    for node in range(len(out)):
        for height in range(len(levels)):
            if not left[node, height]:
                continue
            count = _list_rows(table, tapers, node, levels[height], vertical_radius, room)
            largest = 0.0
            for row in range(count):
                largest = max(largest, room.roots[row] ** 2)
            if count and not _solve_node(table, count, update, most_signal, room):
                continue
            left[node, height], coverage[node, height] = False, largest
            for i in range(update.size if count else 0):
                mean = room.weights[i, update.members]
                for k in range(update.members):
                    out[node, height, i, k] = room.weights[i, k] + mean


@inner
def _list_rows(
    table: Table, tapers: Tapers, node: int, level: float, vertical_radius: float, room: _Room
) -> int:
    """List in `room` the observations within a node's radii, with their tapers. Count them."""
    count, inverse = 0, 1 / vertical_radius
    for entry in range(tapers.starts[node], tapers.starts[node + 1]):
        site = np.uintp(tapers.sites[np.uintp(entry)])
        for row in range(np.uintp(table.starts[site]), np.uintp(table.starts[site + np.uintp(1)])):
            own = table.levels[row]
            apart = 0.0 if own == ANY_LEVEL else abs(own - level) * inverse
            if apart < 1:
                taper = tapers.values[np.uintp(entry)] * (taper_at(apart) if apart else 1.0)
                room.seen[np.uintp(count)], room.roots[np.uintp(count)] = row, taper
                count += 1
    if count > table.plenty:
        largest, listed, count = 0.0, count, 0
        for row in range(listed):
            largest = max(largest, room.roots[row])
        for row in range(listed):
            taper, to = room.roots[row], np.uintp(count)
            room.seen[to], room.roots[to] = room.seen[row], taper
            count += taper > _FAINT * largest
    for row in range(count):
        room.roots[row] = np.sqrt(room.roots[row])
    return count


@inner
def _gather(table: Table, first: int, count: int, room: _Room) -> None:
    """Copy a batch of a node's observations into `room.block`, times the root of their taper.

    The columns from `table.tapered` on, which hold the draws e, are copied without the taper.
    """
    width = table.rows.shape[1]
    for row in range(count):
        source, root = at(table.rows, room.seen[first + row] * width), room.roots[first + row]
        set_scaled(at(room.block, row * width), root, source, width)
        for column in range(table.tapered, width):
            room.block[row, column] = table.rows[room.seen[first + row], column]


@inner
def _sum_rows(table: Table, count: int, room: _Room) -> None:
    """Fill the upper triangle of `room.products` with A'T A, for a node's rows A of `table`."""
    width = table.rows.shape[1]
    products = at(room.products, 0)
    for i in range(width * width):
        products[i] = 0
    for first in range(0, count, _BLOCK):
        _gather(table, first, min(_BLOCK, count - first), room)
        rows = at(room.block, 0), width
        add_gram(rows, min(_BLOCK, count - first), width, width, (products, width))


@inner
def _solve_node(table: Table, count: int, update: Update, most_signal: float, room: _Room) -> bool:
    """Solve one node into `room.weights`: a column for each member's anomaly, then the mean."""
    members, size, width, one = update.members, update.size, table.rows.shape[1], np.intp(1)
    by_member, products, given, block = count > size, room.products, room.given, room.block
    order = size if by_member else count
    if by_member:
        _sum_rows(table, count, room)
    else:
        _gather(table, np.intp(0), count, room)
        for row in range(count):
            for i in range(size):
                room.turned[i, row] = block[row, i]
        sizes = round_up(count, ROWS), round_up(count, COLUMNS), size
        left, right = (at(block, 0), width, one), (at(room.turned, 0), width)
        product(sizes, (1.0, 0.0), left, right, (at(products, 0), width))
    trace, squares, sides = 0.0, 0.0, products if by_member else block
    for i in range(order):
        trace += products[i, i]
        for j in range(np.uintp(i), np.uintp(order)):
            squares += 2.0 * products[i, j] * products[i, j]
        for k in range(members):
            given[i, k] = -update.own * (sides[k, i] if by_member and k < i else sides[i, k])
        for k in range(members if update.draws else 0):
            given[i, k] += sides[i, size + 1 + k]
        given[i, members] = sides[i, size]
    if not trace <= most_signal:
        return False
    total = room.weights if by_member else room.total
    _apply_gains(order, squares, update, room, total)
    if not by_member:
        columns = total.shape[1]
        left, right = (at(block, 0), one, width), (at(total, 0), columns)
        sizes = round_up(size, ROWS), columns, count
        product(sizes, (1.0, 0.0), left, right, (at(room.weights, 0), columns))
    return True


@inner
def _apply_gains(order: int, squares: float, update: Update, room: _Room, out: Array) -> None:
    """Apply the gains by a few Cholesky solves, which beat one eigendecomposition."""
    members, ladder, stride = update.members, update.ladder, room.system.shape[1]
    width, start = out.shape[1], members if len(ladder) else 0
    solved = _shifted_solve(order, 1.0, start, members + 1, room)
    for i in range(order):
        row = at(out, i * width)
        for k in range(members + 1):
            row[k] = 0 if k < start else solved[i * stride + k - start]
    rung = min(int(np.ceil(np.log2(max(squares, 1.0)) / 4)), len(ladder) - 1)
    for term in range(ladder.shape[2] if len(ladder) else 0):
        if ladder[rung, 0, term]:
            _shifted_solve(order, ladder[rung, 1, term], np.intp(0), members, room)
            for i in range(order):
                add_scaled(
                    at(out, i * width), ladder[rung, 0, term], at(solved, i * stride), members
                )


@inner
def _shifted_solve(order: int, shift: float, start: int, stop: int, room: _Room) -> Pointer:
    """Solve (C + shift I) x = columns `start` to `stop` of `room.given`.

    Returns a pointer to x, which lies in `room.system`.
    """
    rows, first, system = round_up(order, ROWS), round_up(order, COLUMNS), room.system
    columns, stride = round_up(stop - start, COLUMNS), system.shape[1]
    for i in range(rows):
        row, given = at(system, i * stride), at(room.given, i * room.given.shape[1] + start)
        set_scaled(row, 1.0, at(room.products, i * room.products.shape[1]), first)
        for j in range(order if i < order else 0, first):
            row[j] = 0
        count = stop - start if i < order else 0
        for k in range(count):
            row[first + k] = given[k]
        for k in range(count, columns):
            row[first + k] = 0
        row[i] += shift
    cholesky_solve(at(system, 0), stride, rows, columns, at(room.pivots, 0))
    return at(system, first)
