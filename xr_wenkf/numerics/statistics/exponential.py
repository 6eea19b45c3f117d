"""The exponential correlation between two sets of places."""

import numpy as np

from xr_wenkf.numerics.arrays import Array
from xr_wenkf.numerics.compiled import for_kernel, jit


def correlate(first: Array, second: Array, euclidean: int) -> Array:
    """exp(-distance - sum(|difference|)) as (first, second), for places as (component, place).

    The first `euclidean` components give the distance, and each of the others a difference.
    """
    out = np.zeros((first.shape[1], second.shape[1]), first.dtype)
    _fill_exponents(for_kernel(first), for_kernel(second), euclidean, out)
    return np.exp(out, out=out)


@jit
def _fill_exponents(first: Array, second: Array, euclidean: int, out: Array) -> None:
    for i in range(len(out)):
        for component in range(euclidean):
            coordinate = first[component, i]
            for j in range(out.shape[1]):
                out[i, j] += (second[component, j] - coordinate) * (
                    second[component, j] - coordinate
                )
        for j in range(out.shape[1]):
            out[i, j] = -np.sqrt(out[i, j])
        for component in range(euclidean, len(first)):
            coordinate = first[component, i]
            for j in range(out.shape[1]):
                out[i, j] -= abs(second[component, j] - coordinate)
