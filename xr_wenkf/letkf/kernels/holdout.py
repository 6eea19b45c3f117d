"""Leave-one-member-out errors of the LETKF at many nodes, in closed form."""

import numpy as np

from xr_wenkf.numerics.arrays import Array
from xr_wenkf.numerics.compiled import inner, jit
from xr_wenkf.numerics.dense import (
    ROWS,
    add_scaled,
    aligned_zeros,
    at,
    cholesky_forward,
    padded_size,
    product,
    set_scaled,
)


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
    shifts = len(factors)
    members = size // shifts
    order, extra = padded_size(size), padded_size(variables + draws)
    out = np.empty((count, variables))
    system = aligned_zeros((order, 2 * order + extra), float)
    sides = aligned_zeros((order, extra), float)
    inner_products = aligned_zeros((extra, extra), float)
    pivots = aligned_zeros((order, ROWS), float)
    means = aligned_zeros((order + extra,), float)
    pairs = aligned_zeros((shifts * shifts, members), float)
    block = aligned_zeros((shifts, shifts + variables), float)
    targets = np.ascontiguousarray(targets, float)
    _errors(
        products,
        draws,
        targets,
        np.repeat(factors, members),
        members,
        system,
        sides,
        inner_products,
        pivots,
        means,
        pairs,
        block,
        out,
    )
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
    means: Array,
    pairs: Array,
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
                system[i, order + v] = factors[i] * targets[node, i, v]
            for d in range(draws):
                system[i, order + variables + d] = factors[i] * products[node, i, size + d]
        _centre(system, means, size, members)
        for i in range(order):
            system[i, i], system[i, order + extra + i] = system[i, i] + 1, 1
        # P is W'W, for the inverse W of the Cholesky factor. `sides` gets q and P Y'T e.
        cholesky_forward(at(system, 0), stride, order, extra, np.bool_(True), at(pivots, 0))
        whitened, one = (at(system, order), stride), np.intp(1)
        left, factor = (whitened[0], one, stride), at(system, order + extra)
        product((extra, extra, size), (1.0, 0.0), left, whitened, (at(inner_products, 0), extra))
        left = factor, one, stride
        product((order, extra, size), (1.0, 0.0), left, whitened, (at(sides, 0), extra))
        for s in range(shifts):
            for t in range(s + 1):
                pair = at(pairs, (s * shifts + t) * members)
                for k in range(members):
                    pair[k] = 0
                for i in range(s * members, size):
                    first = at(factor, i * stride + s * members)
                    second = at(factor, i * stride + t * members)
                    for k in range(members):
                        pair[k] += first[k] * second[k]
        for v in range(variables):
            out[node, v] = 0
        for k in range(members):
            for s in range(shifts):
                for t in range(shifts):
                    block[s, t] = pairs[max(s, t) * shifts + min(s, t), k]
                block[s, s] -= 1 / members
                for v in range(variables):
                    block[s, shifts + v] = sides[s * members + k, v]
            _eliminate(block)
            for v in range(variables):
                noise = 0.0
                for d in range(variables, variables + draws):
                    through = inner_products[d, v]
                    for s in range(shifts):
                        through -= sides[s * members + k, d] * block[s, shifts + v]
                    noise += through * through
                miss = block[0, shifts + v] / factors[0]
                out[node, v] += miss * miss + noise / (draws * (members - 1))


@inner
def _centre(system: Array, means: Array, size: int, members: int) -> None:
    """Remove the members' mean again in float64, since float32 left too much of it."""
    stride, width = system.shape[1], len(means)
    for first in range(0, size, members):
        set_scaled(at(means, 0), 1 / members, at(system, first * stride), width)
        for k in range(first + 1, first + members):
            add_scaled(at(means, 0), 1 / members, at(system, k * stride), width)
        for k in range(first, first + members):
            add_scaled(at(system, k * stride), -1.0, at(means, 0), width)
    for i in range(size):
        for first in range(0, size, members):
            total, row = 0.0, at(system, i * stride + first)
            for k in range(members):
                total += row[k]
            for k in range(members):
                row[k] -= total / members


@inner
def _eliminate(block: Array) -> None:
    """Replace V by S^-1 V in [S, V], by Gauss-Jordan elimination."""
    for i in range(len(block)):
        pivot = 1 / block[i, i]
        for k in range(i + 1, block.shape[1]):
            block[i, k] *= pivot
            for j in range(len(block)):
                block[j, k] -= 0.0 if j == i else block[j, i] * block[i, k]
