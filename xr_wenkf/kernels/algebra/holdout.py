"""Leave-one-member-out errors of the LETKF at many nodes, in closed form."""

import numpy as np

from xr_wenkf.kernels.arrays import Array
from xr_wenkf.kernels.compiled import inner, jit
from xr_wenkf.kernels.dense import ROWS, aligned_zeros, at, cholesky_solve, padded_size, product


def holdout_errors(products: Array, draws: int, targets: Array, factors: Array) -> Array:
    """The mean squared error of each target, with each member in turn as the truth.

    `products` (node, M + D, M + D), which may be padded, is [Y, e]' T [Y, e] for D `draws` e of the
    observation error. `targets` (node, M, target) are anomalies at the nodes, like those behind Y.
    The M anomalies are the N members in each shift, which count with `factors`. A member is held
    out with all its shifts, and the others are taken about their own mean.

    With P the centred (C + I)^-1, q = P x and b the member's block, the analysis of x misses by
    g[0] / factors[0] with g = P[b, b]^-1 q[b], and lets through the noise (q - P[:, b] g)' Y'T e.
    """
    count, size, variables = targets.shape
    members, shifts, out = size // len(factors), len(factors), np.empty((count, variables))
    order, extra = padded_size(size), padded_size(variables + draws)
    shapes = (order, 2 * order + extra), (order, extra), (extra, extra), (order, ROWS)
    block = np.empty((shifts, shifts + variables))
    room = *(aligned_zeros(shape, float) for shape in shapes), block
    targets = np.ascontiguousarray(targets, float)
    _errors(products, draws, targets, np.repeat(factors, members), members, *room, out)
    return out * ((members - 1) / members) ** 2


@jit
def _errors(
    products: Array,
    draws: int,
    targets: Array,
    factors: Array,
    members: int,
    system: Array,
    sides: Array,
    inner_products: Array,
    pivots: Array,
    block: Array,
    out: Array,
) -> None:
    size, variables = targets.shape[1:]
    (order, stride), extra, shifts = system.shape, sides.shape[1], len(block)
    for node in range(len(out)):
        for i in range(order):
            for j in range(stride):
                system[i, j] = 0
        for i in range(size):
            for j in range(size):
                system[i, j] = factors[i] * factors[j] * products[node, i, j]
            for v in range(variables):
                sides[i, v] = factors[i] * targets[node, i, v]
            for d in range(draws):
                sides[i, variables + d] = factors[i] * products[node, i, size + d]
        _centre(system, sides, size, members)
        for i in range(order):
            system[i, i], system[i, order + extra + i] = system[i, i] + 1, 1
            for j in range(extra):
                system[i, order + j] = sides[i, j]
        cholesky_solve(at(system, 0), stride, order, order + extra, at(pivots, 0))
        left, right = (at(sides, 0), np.intp(1), extra), (at(system, order), stride)
        product((extra, extra, size), (1.0, 0.0), left, right, (at(inner_products, 0), extra))
        for v in range(variables):
            out[node, v] = 0
        for k in range(members):
            for s in range(shifts):
                for t in range(shifts):
                    block[s, t] = system[s * members + k, order + extra + t * members + k]
                block[s, s] -= 1 / members
                for v in range(variables):
                    block[s, shifts + v] = system[s * members + k, order + v]
            _eliminate(block)
            for v in range(variables):
                noise = 0.0
                for d in range(variables, variables + draws):
                    through = inner_products[d, v]
                    for s in range(shifts):
                        through -= system[s * members + k, order + d] * block[s, shifts + v]
                    noise += through**2
                out[node, v] += (block[0, shifts + v] / factors[0]) ** 2
                out[node, v] += noise / (draws * (members - 1))


@inner
def _centre(matrix: Array, sides: Array, size: int, members: int) -> None:
    """Remove the members' mean again in float64, since float32 left too much of it."""
    for first in range(0, size, members):
        for j in range(size + sides.shape[1]):
            array, column, total = matrix if j < size else sides, j if j < size else j - size, 0.0
            for k in range(np.uintp(first), np.uintp(first + members)):
                total += array[k, np.uintp(column)]
            for k in range(np.uintp(first), np.uintp(first + members)):
                array[k, np.uintp(column)] -= total / members
    for i in range(size):
        for first in range(0, size, members):
            total = 0.0
            for k in range(np.uintp(first), np.uintp(first + members)):
                total += matrix[i, k]
            for k in range(np.uintp(first), np.uintp(first + members)):
                matrix[i, k] -= total / members


@inner
def _eliminate(block: Array) -> None:
    """Replace V by S^-1 V in [S, V], by Gauss-Jordan elimination."""
    for i in range(len(block)):
        pivot = 1 / block[i, i]
        for k in range(i + 1, block.shape[1]):
            block[i, k] *= pivot
            for j in range(len(block)):
                block[j, k] -= 0.0 if j == i else block[j, i] * block[i, k]
