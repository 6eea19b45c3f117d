"""A small matrix at every coefficient, applied to many fields."""

import numpy as np

from xr_wenkf.numerics.arrays import Array
from xr_wenkf.numerics.compiled import for_kernel, jit

_STRIP = 128  # coefficients whose matrices stay in the cache while every field passes


def blockwise_product(blocks: Array, coefficients: Array) -> Array:
    """Multiply (field, source, *grid) by a matrix (target, source, *grid) at each point."""
    if blocks.shape[1] == 1:
        return blocks[:, 0] * coefficients
    out = np.zeros((len(coefficients), *blocks[:, 0].shape), coefficients.dtype)
    blocks = for_kernel(blocks.astype(out.dtype, copy=False))
    _accumulate(_flatten_grid(blocks), _flatten_grid(for_kernel(coefficients)), _flatten_grid(out))
    return out


def _flatten_grid(array: Array) -> Array:
    return array.reshape(*array.shape[:2], -1)


@jit
def _accumulate(blocks: Array, coefficients: Array, out: Array) -> None:
    for start in range(0, out.shape[2], _STRIP):
        stop = min(start + _STRIP, out.shape[2])
        for m in range(len(out)):
            for t in range(blocks.shape[0]):
                for s in range(blocks.shape[1]):
                    for x in range(np.uintp(start), np.uintp(stop)):
                        out[m, t, x] += blocks[t, s, x] * coefficients[m, s, x]
