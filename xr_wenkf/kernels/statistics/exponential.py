"""A quick exponential, and the exponential correlation between two sets of places."""

import math

import numpy as np

from xr_wenkf.kernels.arrays import Array
from xr_wenkf.kernels.compiled import for_kernel, jit

_FEW = 2**14  # values, for which no kernel is worth compiling
_LN2 = math.log(2)


def exponentiate(exponents: Array) -> Array:
    """exp(x) for x <= 0, in place if it can be. Most NumPy builds take float64 one at a time."""
    if exponents.size < _FEW or exponents.dtype != float:
        return np.exp(exponents)
    _exponentiate((out := for_kernel(exponents)).reshape(-1))
    return out


@jit
def _exponentiate(values: Array) -> None:
    for i in range(len(values)):
        x = max(values[i], -700.0)
        twos = np.floor(x * (1 / _LN2) + 0.5)
        x -= twos * _LN2
        total = 1 + x * (1 / 10) * (1 + x * (1 / 11) * (1 + x * (1 / 12)))  # Taylor's series
        total = 1 + x * (1 / 7) * (1 + x * (1 / 8) * (1 + x * (1 / 9) * total))
        total = 1 + x * (1 / 4) * (1 + x * (1 / 5) * (1 + x * (1 / 6) * total))
        total = 1 + x * (1 + x * (1 / 2) * (1 + x * (1 / 3) * total))
        scale = np.int64((np.int64(np.int32(twos)) + 1023) << 52).view(np.float64)
        values[i] = 0.0 if values[i] < -700.0 else total * scale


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
            own = first[component, i]
            for j in range(out.shape[1]):
                out[i, j] += (second[component, j] - own) * (second[component, j] - own)
        for j in range(out.shape[1]):
            out[i, j] = -np.sqrt(out[i, j])
        for component in range(euclidean, len(first)):
            own = first[component, i]
            for j in range(out.shape[1]):
                out[i, j] -= abs(second[component, j] - own)
