"""A small LETKF on a lattice, which updates two numbers at each place: a feature's offset."""

import numpy as np
from scipy import sparse

from xr_wenkf.alignment.kernels.lattice import Lattice, bracket
from xr_wenkf.numerics.arrays import Array, Indices
from xr_wenkf.numerics.compiled import for_kernel, jit

_NEGLIGIBLE = 1e-5  # an observation's variance of H(x), over that of its error


def solve_gains(taper: sparse.csr_array, predicted: Array, innovations: Array) -> Array:
    """The matrices (node, k, j) that give member k its increment from the anomalies of members j.

    `predicted` (member, row) are the anomalies of H(x). They and the `innovations` are divided by
    the errors. The anomalies get half the Kalman gain (the DEnKF of Sakov and Oke, 2008), so no
    update removes more than half of the spread.
    """
    members = len(predicted)
    table = np.zeros((len(innovations), 8 * (members // 8 + 1)), np.float32)
    table[:, :members], table[:, members] = predicted.T / np.sqrt(members - 1), innovations
    sums = np.zeros((taper.shape[0], members, table.shape[1]), np.float32)
    used = (table[:, :members] ** 2).sum(1) > _NEGLIGIBLE
    _sum_products(
        taper.indptr.astype(np.intp), taper.indices.astype(np.intp), taper.data, table, used, sums
    )
    identity = np.eye(members)
    inverse = np.linalg.inv(sums[..., :members] + identity)
    mean = (inverse @ sums[..., members, None]).swapaxes(1, 2) / np.sqrt(members - 1)
    return (mean + (inverse - identity) / 2).astype(np.float32)


def apply_gains(
    gains: Array, numbers: Indices, nodes: Lattice, anomalies: Array, places: Array
) -> Array:
    """The increments (member, value, place) of `anomalies`, by gains interpolated to `places`.

    `numbers` (*nodes) is each node's index among the gains, or -1 where it has none.
    """
    values = np.ascontiguousarray(anomalies.transpose(2, 1, 0), np.float32)
    out = np.zeros_like(values)
    at = for_kernel(places / nodes.steps[:, None])
    _apply(gains, numbers, at, *(line.periodic for line in nodes.lines), values, out)
    return out.transpose(2, 1, 0)


@jit
def _sum_products(
    starts: Indices, rows: Indices, tapers: Array, table: Array, used: Array, out: Array
) -> None:
    for node in range(len(out)):
        for entry in range(starts[node], starts[node + 1]):
            if used[rows[entry]]:
                row = table[rows[entry]]
                for k in range(out.shape[1]):
                    factor, sums = tapers[entry] * row[k], out[node, k]
                    for j in range(len(row)):
                        sums[j] += factor * row[j]


@jit
def _apply(
    gains: Array,
    numbers: Indices,
    at: Array,
    wraps_y: bool,
    wraps_x: bool,
    values: Array,
    out: Array,
) -> None:
    for place in range(len(values)):
        i, k, up = bracket(at[0, place], numbers.shape[0], wraps_y)
        j, m, right = bracket(at[1, place], numbers.shape[1], wraps_x)
        for corner in range(4):
            node = numbers[k if corner // 2 else i, m if corner % 2 else j]
            share = (up if corner // 2 else 1 - up) * (right if corner % 2 else 1 - right)
            for value in range(values.shape[1] if node >= 0 else 0):
                for member in range(values.shape[2]):
                    total = np.float32(0)
                    for other in range(values.shape[2]):
                        total += gains[node, member, other] * values[place, value, other]
                    out[place, value, member] += share * total
