"""The LETKF's weights for the mean alone, (Y'T Y + I)^-1 Y'T d, by conjugate gradients.

With shifted copies of the members, Y has hundreds of columns. A dozen products with Y and Y' then
cost far less than forming Y'T Y, and the anomalies are updated without the copies.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from xr_wenkf.letkf.kernels.etkf import (
    BLOCK,
    Update,
    Workspace,
    in_rising_precision,
    solve_node,
    sum_rows,
)
from xr_wenkf.letkf.kernels.tables import RowList, Table, Tapers, list_column, list_node
from xr_wenkf.numerics.arrays import Array
from xr_wenkf.numerics.compiled import inner, jit
from xr_wenkf.numerics.dense import Pointer, add_four, aligned_zeros, at, dot_four

_ANOMALY_CUTOFF = 0.05  # relative to a node's largest taper
# The squared error that the iteration may leave for each column of Y, over the analysis variance.
_ERROR_A_DIRECTION = 0.003
_MANY_ROWS = 1200  # more rows overflow the cache and take many steps, so forming Y'T Y is quicker
_SOLUTION, _RESIDUALS = 2, 3  # rows of the work vectors, after those of the step and its image


class Split(NamedTuple):
    """Settings to update the mean with the shifted copies, and the anomalies without them."""

    size: int  # the members and their copies, which the mean uses
    table: Table  # for the anomalies, so without the copies
    update: Update  # for the anomalies
    power_in_quarters: int  # the anomalies use the taper to the power of a quarter of this
    factor: float  # on the anomalies' weights, to undo the factor on the unshifted members
    tolerance: float  # the squared error of the mean's weights, over their squared size


class _MeanWorkspace(NamedTuple):
    vectors: Array
    block: Array
    products: Array  # Y'T Y, where a node has many rows


def solve_split_nodes(
    table: Table,
    tapers: Tapers,
    levels: Array,
    vertical_radius: float,
    split: Split,
    out: Array,
    coverage: Array,
) -> None:
    """As `solve_nodes`. `out` (node, level, N + copies, N) has a row for each shifted copy.

    That row holds the mean's weights on the copy. The first N rows are those of the members.
    """
    row_list, width = RowList.of(table), table.rows.shape[1]

    def attempt(dtype: DTypeLike, most_signal: float, unsolved: Array) -> None:
        vectors = aligned_zeros((_RESIDUALS + split.size + 1, width), dtype)
        block, products = aligned_zeros((2, max(width, BLOCK), width), dtype)
        work = _MeanWorkspace(vectors, block, products)
        workspace = Workspace.of(split.table, split.update.members, dtype)
        _solve(
            table,
            tapers,
            levels,
            vertical_radius,
            split,
            most_signal,
            row_list,
            workspace,
            work,
            unsolved,
            out,
            coverage,
        )

    in_rising_precision(attempt, table.rows.dtype, out)


@jit
def _solve(
    table: Table,
    tapers: Tapers,
    levels: Array,
    radius: float,
    split: Split,
    most_signal: float,
    row_list: RowList,
    workspace: Workspace,
    work: _MeanWorkspace,
    unsolved: Array,
    out: Array,
    coverage: Array,
) -> None:
    members, low, high = split.update.members, levels[0] - radius, levels[len(levels) - 1] + radius
    vectors = work.vectors
    for node in range(len(out)):
        listed = list_column(table, tapers, node, low, high, row_list)
        for height in range(len(levels)):
            if not unsolved[node, height]:
                continue
            count, peak = list_node(listed, levels[height], radius, table, row_list)
            if count:
                _solve_mean(table, split, count, row_list, work)
                count = _narrow_tapers(count, peak, split, row_list)
                if not solve_node(
                    split.table, count, split.update, most_signal, row_list, workspace
                ):
                    continue
                for i in range(members):
                    for k in range(members):
                        weight = split.factor * workspace.weights[i, k]
                        out[node, height, i, k] = weight + vectors[_SOLUTION, i]
                for copy in range(1, split.size // members):
                    for k in range(members):
                        weight = vectors[_SOLUTION, np.uintp(copy * members + k)]
                        out[node, height, members + copy - 1, k] = weight
            unsolved[node, height], coverage[node, height] = False, peak


@inner
def _narrow_tapers(count: int, peak: float, split: Split, row_list: RowList) -> int:
    """Raise a node's tapers to the anomalies' power, and keep and count those above the cutoff."""
    (rows, values), kept = row_list, np.uintp(0)
    least = _ANOMALY_CUTOFF * peak ** (split.power_in_quarters / 4)
    least = least if count > split.table.most_rows_uncut else -1.0
    for i in range(np.uintp(count)):
        taper = values[2, i]
        root = np.sqrt(np.sqrt(np.float32(taper)))
        for _ in range(4, split.power_in_quarters):
            taper *= root
        rows[1, kept], values[2, kept] = rows[1, i], taper
        kept += np.uintp(taper > least)
    return int(np.intp(kept))


@inner
def _solve_mean(
    table: Table, split: Split, count: int, row_list: RowList, work: _MeanWorkspace
) -> None:
    """Put the weights in the row `_SOLUTION` of `vectors`.

    Errors are measured in the norm of Y'T Y + I. Each residual is made orthogonal to all before
    it, as float32 would not keep it so. The error has the Gauss-Radau bound for a least eigenvalue
    of 1. The last step is shortened by what the bound has to spare, so that the weights do not jump
    where a tiny change in the data adds a step.
    """
    vectors, products = work.vectors, work.products
    size, width, kind = split.size, vectors.shape[1], vectors.dtype.type
    if count > _MANY_ROWS:
        sum_rows(table, count, row_list, work.block, products)
        for i in range(width):
            for j in range(i):
                products[i, j] = products[j, i]
    step, image, solution = at(vectors, 0), at(vectors, width), at(vectors, _SOLUTION * width)
    for i in range(width):
        step[i], solution[i] = i == size, 0  # the column of the innovations
    _multiply(table, size, count, row_list, products, step, image)
    squares = _dot(image, image, width)
    for i in range(width):
        step[i] = image[i]
    bound, gained, residual = 1.0, 0.0, at(vectors, _RESIDUALS * width)
    for i in range(width):
        residual[i] = image[i]
    for iteration in range(size if squares > 0 else 0):
        _multiply(table, size, count, row_list, products, step, image)
        length = squares / (_dot(step, image, width) + _dot(step, step, width))
        before, residual = residual, at(residual, width)
        for i in range(width):
            residual[i] = before[i] - kind(length) * (image[i] + step[i])
        for earlier in range(iteration + 1):
            other = at(vectors, (_RESIDUALS + earlier) * width)
            share = kind(_dot(other, residual, width) / _dot(other, other, width))
            for i in range(width):
                residual[i] -= share * other[i]
        gain, ratio = length * squares, _dot(residual, residual, width) / squares
        gained += gain
        squares, bound = ratio * squares, max(bound - length, 0.0)
        bound = bound / (bound + ratio) if ratio else 0.0
        allowed = min(_ERROR_A_DIRECTION * size, split.tolerance * gained)
        spare = allowed - bound * squares
        length *= 1 - min(max(spare / gain, 0.0), 1.0)
        for i in range(width):
            solution[i] += kind(length) * step[i]
            step[i] = residual[i] + kind(ratio) * step[i]
        if not spare < 0:
            break


@inner
def _dot(left: Pointer, right: Pointer, count: int) -> float:
    return np.float64(dot_four((left, left, left, left), (right, right, right, right), count)[0])


@inner
def _multiply(
    table: Table,
    size: int,
    count: int,
    row_list: RowList,
    products: Array,
    vector: Pointer,
    out: Pointer,
) -> None:
    """out = A'T A vector in its first `size` entries and zero beyond, for a node's rows A."""
    (rows, values), width, last = row_list, table.rows.shape[1], np.uintp(count - 1)
    for column in range(width):
        out[column] = 0
    for top in range(0, width if count > _MANY_ROWS else 0, 4):
        row, sums = at(products, top * width), at(out, top)
        lines = row, at(row, width), at(row, 2 * width), at(row, 3 * width)
        sums[0], sums[1], sums[2], sums[3] = dot_four(
            lines, (vector, vector, vector, vector), width
        )
    for first in range(0, 0 if count > _MANY_ROWS else count, 4):
        i, j = np.uintp(first), min(np.uintp(first + 1), last)
        k, m = min(np.uintp(first + 2), last), min(np.uintp(first + 3), last)
        one, two = at(table.rows, rows[1, i] * width), at(table.rows, rows[1, j] * width)
        four = one, two, at(table.rows, rows[1, k] * width), at(table.rows, rows[1, m] * width)
        a, b, c, d = dot_four(four, (vector, vector, vector, vector), width)
        a, b = a * values[2, i], b * values[2, j] * (j > i)
        add_four(out, (a, b, c * values[2, k] * (k > j), d * values[2, m] * (m > k)), four, width)
    for column in range(size, width):
        out[column] = 0
