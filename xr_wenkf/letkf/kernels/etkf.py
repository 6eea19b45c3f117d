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

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from xr_wenkf.letkf.kernels.tables import Listing, Table, Tapers, list_column, list_node
from xr_wenkf.numerics.arrays import Array
from xr_wenkf.numerics.compiled import inner, jit
from xr_wenkf.numerics.dense import (
    COLUMNS,
    ROWS,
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

BLOCK = 48  # rows that stay in the cache while they are multiplied
_MOST_SIGNAL_IN_SINGLE = 1e5  # the trace of C, beyond which float32 would lose the I beside it


class Update(NamedTuple):
    """The kind of update. A Table's rows are [Y, d], or with `draws` [Y, d, e]."""

    members: int
    size: int
    draws: bool
    own: float  # y is this times the first columns of Y
    ladder: Array  # of the square root; empty for the updates that share the gain of the mean
    has_mean: bool = True  # if not, the mean's column of the weights may be left at zero


class Room(NamedTuple):
    """The matrices that the solve of a node works in."""

    block: Array
    products: Array
    turned: Array
    given: Array
    system: Array
    total: Array
    weights: Array
    pivots: Array

    @classmethod
    def of(cls, table: Table, members: int, dtype: DTypeLike) -> "Room":
        """Room for the rows of `table`."""
        width, extra = table.rows.shape[1], padded_size(members + 1)
        shapes = (max(width, BLOCK), width), *[(width, width)] * 2, (width, extra)
        shapes += (width, width + extra), *[(width, extra)] * 2, (width, ROWS)
        return cls(*(aligned_zeros(shape, dtype) for shape in shapes))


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
    listing = Listing.of(table)

    def attempt(dtype: DTypeLike, most_signal: float, left: Array) -> None:
        rooms, where = (listing, Room.of(table, update.members, dtype)), (levels, vertical_radius)
        _solve(table, tapers, *where, update, most_signal, *rooms, left, out, coverage)

    in_rising_precision(attempt, table.rows.dtype, out)


def in_rising_precision(
    attempt: Callable[[DTypeLike, float, Array], None], dtype: np.dtype, out: Array
) -> None:
    """Call `attempt(dtype, the largest trace of C to solve, the nodes left)` until none is left."""
    left = np.ones(out.shape[:2], bool)
    if dtype.itemsize < 8:
        attempt(dtype, _MOST_SIGNAL_IN_SINGLE, left)
    if left.any():
        attempt(float, np.inf, left)
    if left.any() or not np.isfinite(out[..., 0, 0]).all():
        raise RuntimeError("A local analysis is singular. Raise error_std.")


def node_products(table: Table, tapers: Tapers, levels: Array, vertical_radius: float) -> Array:
    """The tapered products A'T A of the table's rows A, at nodes that each have one level."""
    out = np.empty((len(levels), *[table.rows.shape[1]] * 2))
    rooms = Listing.of(table), Room.of(table, 0, table.rows.dtype)
    _products(table, tapers, levels, vertical_radius, *rooms, out)
    return out


@jit
def _products(
    table: Table,
    tapers: Tapers,
    levels: Array,
    radius: float,
    listing: Listing,
    room: Room,
    out: Array,
) -> None:
    width = out.shape[1]
    for node in range(len(out)):
        level = levels[node]
        listed = list_column(table, tapers, node, level - radius, level + radius, listing)
        count = list_node(listed, level, radius, table, listing)[0]
        sum_rows(table, count, listing, room.block, room.products)
        for i in range(width):
            for j in range(i, width):
                out[node, i, j] = out[node, j, i] = room.products[i, j]


@jit
def _solve(
    table: Table,
    tapers: Tapers,
    levels: Array,
    radius: float,
    update: Update,
    most_signal: float,
    listing: Listing,
    room: Room,
    left: Array,
    out: Array,
    coverage: Array,
) -> None:
    """Solve the nodes that are `left`, except where the trace of C passes `most_signal`."""
    low, high = levels[0] - radius, levels[len(levels) - 1] + radius
    for node in range(len(out)):
        listed = list_column(table, tapers, node, low, high, listing)
        for height in range(len(levels)):
            if not left[node, height]:
                continue
            count, peak = list_node(listed, levels[height], radius, table, listing)
            if count and not solve_node(table, count, update, most_signal, listing, room):
                continue
            left[node, height], coverage[node, height] = False, peak
            for i in range(update.size if count else 0):
                mean = room.weights[i, update.members]
                for k in range(update.members):
                    out[node, height, i, k] = room.weights[i, k] + mean


@inner
def _gather(table: Table, first: int, count: int, listing: Listing, block: Array) -> None:
    """Copy a batch of a node's observations into `block`, times the root of their taper.

    The columns from `table.tapered` on, which hold the draws e, are copied without the taper.
    """
    width = table.rows.shape[1]
    for row in range(count):
        source = at(table.rows, listing.rows[1, np.uintp(first + row)] * width)
        root, target = np.sqrt(listing.values[2, np.uintp(first + row)]), at(block, row * width)
        set_scaled(target, root, source, width)
        for column in range(table.tapered, width):
            target[column] = source[column]


@inner
def sum_rows(table: Table, count: int, listing: Listing, block: Array, out: Array) -> None:
    """Fill the upper triangle of `out` with A'T A, for a node's rows A of `table`."""
    width, products = table.rows.shape[1], at(out, 0)
    for i in range(width * width):
        products[i] = 0
    for first in range(0, count, BLOCK):
        _gather(table, first, min(BLOCK, count - first), listing, block)
        add_gram((at(block, 0), width), min(BLOCK, count - first), width, width, (products, width))


@inner
def solve_node(
    table: Table, count: int, update: Update, most_signal: float, listing: Listing, room: Room
) -> bool:
    """Solve one node into `room.weights`: a column for each member's anomaly, then the mean."""
    members, size, width, one = update.members, update.size, table.rows.shape[1], np.intp(1)
    by_member, products, given, block = count > size, room.products, room.given, room.block
    order = size if by_member else count
    if by_member:
        sum_rows(table, count, listing, room.block, room.products)
    else:
        _gather(table, np.intp(0), count, listing, block)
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
def _apply_gains(order: int, squares: float, update: Update, room: Room, out: Array) -> None:
    """Apply the gains by a few Cholesky solves, which beat one eigendecomposition."""
    members, ladder, stride = update.members, update.ladder, room.system.shape[1]
    width, start = out.shape[1], members if len(ladder) else 0
    solved = at(room.system, round_up(order, COLUMNS))
    if update.has_mean or not len(ladder):
        _shifted_solve(order, 1.0, start, members + 1, room)
    else:
        start = members + 1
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
def _shifted_solve(order: int, shift: float, start: int, stop: int, room: Room) -> None:
    """Solve (C + shift I) x = columns `start` to `stop` of `room.given`.

    x lies in `room.system`, from the first multiple of `COLUMNS` that is not below `order`.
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
