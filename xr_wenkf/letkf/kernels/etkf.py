"""The Kalman update in the space of the members, at many nodes.

Z holds M anomalies: the N members, then any shifted copies. Y = R^-1/2 H Z, and T is a node's taper
on the observations. With C = Y'T Y, the increment of each member is Z w:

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

from xr_wenkf.letkf.kernels.tables import RowList, Table, Tapers, list_column, list_node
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

    members: int  # N
    size: int  # M
    draws: bool
    anomaly_factor: float  # y is this times the first columns of Y
    fractions: Array  # from `square_root_fractions`; empty for updates that use the mean's gain
    has_mean: bool = True  # if not, the mean's column of the weights may be left at zero


class Workspace(NamedTuple):
    """The matrices that the solve of a node works in."""

    block: Array
    products: Array
    transposed: Array
    right_sides: Array
    system: Array
    total: Array
    weights: Array
    pivots: Array

    @classmethod
    def of(cls, table: Table, members: int, dtype: DTypeLike) -> "Workspace":
        """Allocate the matrices for the width of `table`."""
        width, extra = table.rows.shape[1], padded_size(members + 1)
        return cls(
            block=aligned_zeros((max(width, BLOCK), width), dtype),
            products=aligned_zeros((width, width), dtype),
            transposed=aligned_zeros((width, width), dtype),
            right_sides=aligned_zeros((width, extra), dtype),
            system=aligned_zeros((width, width + extra), dtype),
            total=aligned_zeros((width, extra), dtype),
            weights=aligned_zeros((width, extra), dtype),
            pivots=aligned_zeros((width, ROWS), dtype),
        )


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
    row_list = RowList.of(table)

    def attempt(dtype: DTypeLike, most_signal: float, unsolved: Array) -> None:
        workspace = Workspace.of(table, update.members, dtype)
        _solve(
            table,
            tapers,
            levels,
            vertical_radius,
            update,
            most_signal,
            row_list,
            workspace,
            unsolved,
            out,
            coverage,
        )

    in_rising_precision(attempt, table.rows.dtype, out)


def in_rising_precision(
    attempt: Callable[[DTypeLike, float, Array], None], dtype: np.dtype, out: Array
) -> None:
    """Solve in `dtype`, and then in float64 at the nodes where float32 is too imprecise.

    `attempt` takes the dtype, the largest trace of C to solve, and a mask of the unsolved nodes,
    which it updates.
    """
    unsolved = np.ones(out.shape[:2], bool)
    if dtype.itemsize < 8:
        attempt(dtype, _MOST_SIGNAL_IN_SINGLE, unsolved)
    if unsolved.any():
        attempt(float, np.inf, unsolved)
    if unsolved.any() or not np.isfinite(out[..., 0, 0]).all():
        raise RuntimeError("A local analysis is singular. Raise error_std.")


def node_products(table: Table, tapers: Tapers, levels: Array, vertical_radius: float) -> Array:
    """The tapered products A'T A of the table's rows A, at nodes that each have one level."""
    out = np.empty((len(levels), *[table.rows.shape[1]] * 2))
    workspace = Workspace.of(table, 0, table.rows.dtype)
    _products(table, tapers, levels, vertical_radius, RowList.of(table), workspace, out)
    return out


@jit
def _products(
    table: Table,
    tapers: Tapers,
    levels: Array,
    radius: float,
    row_list: RowList,
    workspace: Workspace,
    out: Array,
) -> None:
    width = out.shape[1]
    for node in range(len(out)):
        level = levels[node]
        listed = list_column(table, tapers, node, level - radius, level + radius, row_list)
        count = list_node(listed, level, radius, table, row_list)[0]
        sum_rows(table, count, row_list, workspace.block, workspace.products)
        for i in range(width):
            for j in range(i, width):
                out[node, i, j] = out[node, j, i] = workspace.products[i, j]


@jit
def _solve(
    table: Table,
    tapers: Tapers,
    levels: Array,
    radius: float,
    update: Update,
    most_signal: float,
    row_list: RowList,
    workspace: Workspace,
    unsolved: Array,
    out: Array,
    coverage: Array,
) -> None:
    """Solve the `unsolved` nodes, except where the trace of C passes `most_signal`."""
    low, high = levels[0] - radius, levels[len(levels) - 1] + radius
    for node in range(len(out)):
        listed = list_column(table, tapers, node, low, high, row_list)
        for height in range(len(levels)):
            if not unsolved[node, height]:
                continue
            count, peak = list_node(listed, levels[height], radius, table, row_list)
            if count and not solve_node(table, count, update, most_signal, row_list, workspace):
                continue
            unsolved[node, height], coverage[node, height] = False, peak
            for i in range(update.size if count else 0):
                mean = workspace.weights[i, update.members]
                for k in range(update.members):
                    out[node, height, i, k] = workspace.weights[i, k] + mean


@inner
def _gather(table: Table, first: int, count: int, row_list: RowList, block: Array) -> None:
    """Copy a batch of a node's observations into `block`, times the root of their taper.

    The columns from `table.tapered` on, which hold the draws e, are copied without the taper.
    """
    width = table.rows.shape[1]
    for row in range(count):
        source = at(table.rows, row_list.rows[1, np.uintp(first + row)] * width)
        root, target = np.sqrt(row_list.values[2, np.uintp(first + row)]), at(block, row * width)
        set_scaled(target, root, source, width)
        for column in range(table.tapered, width):
            target[column] = source[column]


@inner
def sum_rows(table: Table, count: int, row_list: RowList, block: Array, out: Array) -> None:
    """Fill the upper triangle of `out` with A'T A, for a node's rows A of `table`."""
    width, products = table.rows.shape[1], at(out, 0)
    for i in range(width * width):
        products[i] = 0
    for first in range(0, count, BLOCK):
        _gather(table, first, min(BLOCK, count - first), row_list, block)
        add_gram((at(block, 0), width), min(BLOCK, count - first), width, width, (products, width))


@inner
def solve_node(
    table: Table,
    count: int,
    update: Update,
    most_signal: float,
    row_list: RowList,
    workspace: Workspace,
) -> bool:
    """Solve one node into `workspace.weights`: a column for each anomaly, then the mean."""
    members, size, width, one = update.members, update.size, table.rows.shape[1], np.intp(1)
    products, right_sides, block = workspace.products, workspace.right_sides, workspace.block
    in_ensemble_space = count > size
    order = size if in_ensemble_space else count
    if in_ensemble_space:
        sum_rows(table, count, row_list, workspace.block, workspace.products)
    else:
        _gather(table, np.intp(0), count, row_list, block)
        for row in range(count):
            for i in range(size):
                workspace.transposed[i, row] = block[row, i]
        sizes = round_up(count, ROWS), round_up(count, COLUMNS), size
        left, right = (at(block, 0), width, one), (at(workspace.transposed, 0), width)
        product(sizes, (1.0, 0.0), left, right, (at(products, 0), width))
    trace, squares, sides = 0.0, 0.0, products if in_ensemble_space else block
    for i in range(order):
        trace += products[i, i]
        for j in range(np.uintp(i), np.uintp(order)):
            squares += 2.0 * products[i, j] * products[i, j]
        for k in range(members):
            right_sides[i, k] = -update.anomaly_factor * (
                sides[k, i] if in_ensemble_space and k < i else sides[i, k]
            )
        for k in range(members if update.draws else 0):
            right_sides[i, k] += sides[i, size + 1 + k]
        right_sides[i, members] = sides[i, size]
    if not trace <= most_signal:
        return False
    total = workspace.weights if in_ensemble_space else workspace.total
    _apply_gains(order, squares, update, workspace, total)
    if not in_ensemble_space:
        columns = total.shape[1]
        left, right = (at(block, 0), one, width), (at(total, 0), columns)
        sizes = round_up(size, ROWS), columns, count
        product(sizes, (1.0, 0.0), left, right, (at(workspace.weights, 0), columns))
    return True


@inner
def _apply_gains(
    order: int, squares: float, update: Update, workspace: Workspace, out: Array
) -> None:
    """Apply the gains by a few Cholesky solves, which beat one eigendecomposition."""
    members, fractions, stride = update.members, update.fractions, workspace.system.shape[1]
    width, start = out.shape[1], members if len(fractions) else 0
    solved = at(workspace.system, round_up(order, COLUMNS))
    if update.has_mean or not len(fractions):
        _shifted_solve(order, 1.0, start, members + 1, workspace)
    else:
        start = members + 1
    for i in range(order):
        row = at(out, i * width)
        for k in range(members + 1):
            row[k] = 0 if k < start else solved[i * stride + k - start]
    exponent = min(int(np.ceil(np.log2(max(squares, 1.0)) / 4)), len(fractions) - 1)
    for term in range(fractions.shape[2] if len(fractions) else 0):
        if fractions[exponent, 0, term]:
            _shifted_solve(order, fractions[exponent, 1, term], np.intp(0), members, workspace)
            for i in range(order):
                add_scaled(
                    at(out, i * width),
                    fractions[exponent, 0, term],
                    at(solved, i * stride),
                    members,
                )


@inner
def _shifted_solve(order: int, shift: float, start: int, stop: int, workspace: Workspace) -> None:
    """Solve (C + shift I) x = columns `start` to `stop` of `workspace.right_sides`.

    x lies in `workspace.system`, from the first multiple of `COLUMNS` that is not below `order`.
    """
    rows, first, system = round_up(order, ROWS), round_up(order, COLUMNS), workspace.system
    columns, stride = round_up(stop - start, COLUMNS), system.shape[1]
    for i in range(rows):
        row = at(system, i * stride)
        right_sides = at(workspace.right_sides, i * workspace.right_sides.shape[1] + start)
        set_scaled(row, 1.0, at(workspace.products, i * workspace.products.shape[1]), first)
        for j in range(order if i < order else 0, first):
            row[j] = 0
        count = stop - start if i < order else 0
        for k in range(count):
            row[first + k] = right_sides[k]
        for k in range(count, columns):
            row[first + k] = 0
        row[i] += shift
    cholesky_solve(at(system, 0), stride, rows, columns, at(workspace.pivots, 0))
