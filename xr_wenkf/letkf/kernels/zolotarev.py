"""The square-root gain as a short sum of ordinary gains, by Zolotarev's rational functions."""

from functools import cache

import numpy as np

from xr_wenkf.numerics.arrays import Array

_EXPONENTS, _MOST_TERMS = 24, 48


@cache
def square_root_fractions(tolerance: float) -> Array:
    """Weights w and shifts c with sum_j w_j / (s + c_j) = 1 / (s + 1 + sqrt(s + 1)).

    The array is (exponent, w or c, term), and each sum holds up to s = 4^exponent. The analysis
    anomalies are then right to a relative `tolerance`. Spare terms have zero weight.
    """
    fractions = np.zeros((_EXPONENTS, 2, _MOST_TERMS))
    for exponent, terms in enumerate(fractions):
        ratio = 1 + 4.0**exponent
        order = np.log(8 / tolerance) * np.log(16 * ratio) / np.pi**2
        count = int(np.clip(np.ceil((order - 1) / 2), 1, _MOST_TERMS))
        terms[:, :count] = _partial_fractions(ratio, count)
    return fractions


def _partial_fractions(ratio: float, count: int) -> tuple[Array, Array]:
    """The weights and shifts of `count` fractions that approximate 1 / (x + sqrt(x)).

    They come from Zolotarev's approximation r to x^-1/2 on [1, ratio], scaled so that r(1) = 1.
    """
    from scipy.special import ellipj, ellipkm1

    places = np.arange(1, count + 1) * ellipkm1(1 / ratio) / (2 * count + 1)
    sn, cn, _, _ = ellipj(places, 1 - 1 / ratio)
    lower = (sn / cn) ** 2
    roots = np.append(lower, ratio / lower[::-1])  # the upper half would be lost to rounding
    poles, zeros = roots[::2], roots[1::2]
    gaps = poles - poles[:, None] + np.diag(1 + poles)
    factors = (zeros - poles[:, None]) / gaps * (1 + poles) / (1 + zeros)
    return factors.prod(1), 1 + poles
