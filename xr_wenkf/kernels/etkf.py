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

import numpy as np

from xr_wenkf.kernels.arrays import Array
from xr_wenkf.kernels.compiled import jit
from xr_wenkf.kernels.lapack import cholesky_solve, gram

ANY_LEVEL = -1e9  # of a row that acts on all levels alike


@jit
def solve_nodes(
    table: Array,
    levels: Array,
    site_starts: Array,
    node_starts: Array,
    sites: Array,
    tapers: Array,
    node_levels: Array,
    vertical_radius: float,
    own: float,
    ladder: Array,
    most_signal: float,
    out: Array,
    coverage: Array,
) -> None:
    """Fill `out` (node, level, N, M) with the weights, and `coverage` with the largest tapers.

    The rows of `table` are [Y, d] or [Y, d, e], sorted by site. `node_starts`, `sites` and `tapers`
    are the horizontal taper as a CSR matrix. y enters as `own` times the first columns of Y. An
    empty `ladder` stands for the two updates that share the gain of the mean. A node at which the
    trace of C passes `most_signal` is solved in float64.
    """
    members, size = out.shape[2:]
    rows = _room(table, site_starts, node_starts, sites)
    for node in range(len(out)):
        near = slice(node_starts[node], node_starts[node + 1])
        for height, level in enumerate(node_levels):
            where = sites[near], tapers[near], level, vertical_radius
            count, largest, signal = _tapered(table, levels, site_starts, *where, size + 1, rows)
            coverage[node, height] = largest
            if signal > most_signal and table.itemsize < 8:
                out[node, height] = _solve_node(
                    rows[:count].astype(np.float64), members, size, own, ladder
                )
            elif count:
                out[node, height] = _solve_node(rows[:count], members, size, own, ladder)


@jit
def node_products(
    table: Array,
    levels: Array,
    site_starts: Array,
    node_starts: Array,
    sites: Array,
    tapers: Array,
    node_levels: Array,
    vertical_radius: float,
    out: Array,
) -> None:
    """Fill `out` with A'T A for the table A, at nodes that each lie on one level."""
    rows, width = _room(table, site_starts, node_starts, sites), table.shape[1]
    lower = np.empty((width, width), table.dtype)
    for node in range(len(out)):
        near = slice(node_starts[node], node_starts[node + 1])
        where = sites[near], tapers[near], node_levels[node], vertical_radius
        count = _tapered(table, levels, site_starts, *where, width, rows)[0]
        if count:
            gram(rows[:count], width, True, lower)
            for i in range(width):
                for j in range(i + 1):
                    out[node, i, j] = out[node, j, i] = lower[i, j]


@jit
def _room(table: Array, site_starts: Array, node_starts: Array, sites: Array) -> Array:
    """A buffer for the rows of any one node."""
    most = 0
    for node in range(len(node_starts) - 1):
        count = 0
        for site in sites[node_starts[node] : node_starts[node + 1]]:
            count += site_starts[site + 1] - site_starts[site]
        most = max(most, count)
    return np.empty((most, table.shape[1]), table.dtype)


@jit
def _tapered(
    table: Array,
    levels: Array,
    site_starts: Array,
    sites: Array,
    tapers: Array,
    level: float,
    vertical_radius: float,
    size: int,
    out: Array,
) -> tuple[int, float, float]:
    """Copy the rows that a node sees: their first `size` columns times T^1/2.

    Gives their count, the largest taper, and the sum of the squares in those first columns.
    """
    count, largest, squares = 0, 0.0, 0.0
    for entry, site in enumerate(sites):
        for row in range(site_starts[site], site_starts[site + 1]):
            apart = 0.0 if levels[row] == ANY_LEVEL else abs(levels[row] - level) / vertical_radius
            if apart >= 1:
                continue
            taper = tapers[entry] * _gaspari_cohn(apart)
            root = table.dtype.type(np.sqrt(taper))
            total = table.dtype.type(0)
            for column in range(np.uintp(size)):
                out[count, column] = value = root * table[row, column]
                total += value * value
            for column in range(np.uintp(size), np.uintp(table.shape[1])):
                out[count, column] = table[row, column]
            count, largest, squares = count + 1, max(largest, taper), squares + total
    return count, largest, squares


@jit
def _gaspari_cohn(distance: float) -> float:
    z = 2 * distance
    if z <= 1:
        return 1 + z**2 * (-5 / 3 + z * (5 / 8 + z * (1 / 2 - z / 4)))
    return (2 - z) ** 4 * (z**2 + 2 * z - 1 / 2) / (12 * z)


@jit
def _solve_node(rows: Array, members: int, size: int, own: float, ladder: Array) -> Array:
    count, width = rows.shape
    by_member = count > size
    order = size if by_member else count
    products = np.empty((width, width) if by_member else (count, count), rows.dtype)
    gram(rows, width if by_member else size, by_member, products)
    vectors = np.empty((1 + members, order), rows.dtype)
    for i in range(order):
        vectors[0, i] = products[size, i] if by_member else rows[i, size]
        for k in range(members):
            vectors[1 + k, i] = -own * (products[max(i, k), min(i, k)] if by_member else rows[i, k])
        for k in range(width - size - 1):
            vectors[1 + k, i] += products[size + 1 + k, i] if by_member else rows[i, size + 1 + k]
    _shifted_solve(products, 1.0, vectors[:1] if len(ladder) else vectors)
    if len(ladder):
        _square_root(products, ladder, vectors[1:])
    for k in range(members):
        for i in range(order):
            vectors[1 + k, i] += vectors[0, i]
    return vectors[1:] if by_member else np.ascontiguousarray((vectors[1:] @ rows)[:, :size])


@jit
def _shifted_solve(products: Array, shift: float, vectors: Array) -> None:
    order = vectors.shape[1]
    matrix = np.empty((order, order), products.dtype)
    for i in range(order):
        for j in range(np.uintp(i + 1)):
            matrix[i, j] = products[i, j]
        matrix[i, i] += shift
    cholesky_solve(matrix, vectors)


@jit
def _square_root(products: Array, ladder: Array, vectors: Array) -> None:
    """A few Cholesky factors take a fraction of the time of one eigendecomposition."""
    squares = 0.0
    for i in range(vectors.shape[1]):
        for j in range(np.uintp(i + 1)):
            squares += 2.0 * products[i, j] * products[i, j]
    terms = ladder[min(int(np.ceil(np.log2(max(squares, 1.0)) / 4)), len(ladder) - 1)]
    given = vectors.copy()
    vectors[:] = 0
    for term in range(np.count_nonzero(terms[0])):
        solved = given.copy()
        _shifted_solve(products, terms[1, term], solved)
        for k in range(vectors.shape[0]):
            for i in range(vectors.shape[1]):
                vectors[k, i] += terms[0, term] * solved[k, i]


@jit
def add_increments(
    anomalies: Array,
    sources: Array,
    factors: Array,
    weights: Array,
    height: int,
    fraction: float,
    starts: Array,
    points: Array,
    shares: Array,
    out: Array,
) -> None:
    """Add Z w to one plane `out` (point, N), with w interpolated from some of the nodes.

    Z[p] joins factors[p, s] * anomalies[sources[p, s]] over the shifts s. The plane lies `fraction`
    above the nodes' level `height`. `starts`, `points` and `shares` list what each node serves.
    """
    members, size = weights.shape[2:]
    blend = np.empty((members, size), out.dtype)
    upper = min(height + 1, weights.shape[1] - 1)
    part = out.dtype.type(fraction)
    for node in range(len(weights)):
        first, count = starts[node], starts[node + 1] - starts[node]
        if not count:
            continue
        below, above = weights[node, height], weights[node, upper]
        for k in range(members):
            for i in range(size):
                blend[k, i] = below[k, i] + part * (above[k, i] - below[k, i])
        expanded = np.empty((count, size), out.dtype)
        for j in range(count):
            point = points[first + j]
            for shift in range(sources.shape[1]):
                factor, source = factors[point, shift], np.uintp(sources[point, shift])
                offset = np.uintp(shift * members)
                for k in range(np.uintp(members)):
                    expanded[j, offset + k] = factor * anomalies[source, k]
        changes = expanded @ blend.T
        for j in range(count):
            point, share = np.uintp(points[first + j]), shares[first + j]
            for k in range(members):
                out[point, k] += share * changes[j, k]
