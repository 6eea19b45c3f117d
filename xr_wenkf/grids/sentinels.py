"""Find fill values that a file does not declare, such as -9999 or -1e33."""

import math
import re

import numpy as np

from xr_wenkf.numerics.arrays import Array

_SMALL = re.compile(r"-999+(\.9+)?|9999+(\.9+)?|-8888|-3276[78]")
_HUGE = re.compile(r"-?(1|9\.9+)e\+\d\d")


def find_sentinels(values: Array) -> tuple[float, ...]:
    """The extremes of `values` that are customary marks, and over twice as far out as any other.

    Those marks are runs of nines, and powers of ten from 1e10 on.
    """
    found: list[float] = []
    for reduce, outward in ((np.fmin.reduce, -1), (np.fmax.reduce, 1)):
        rest = values.ravel()
        while rest.size and _is_customary(end := reduce(rest)) and outward * end > 0:
            rest = rest[rest != end]
            if rest.size and outward * reduce(rest) > abs(end) / 2:
                break
            found.append(float(end))
    return tuple(found)


def _is_customary(value: np.floating) -> bool:
    if not (abs(value) > 998 and math.isfinite(value)):
        return False
    if abs(value) < 9e9:
        return bool(_SMALL.fullmatch(np.format_float_positional(value, trim="-")))
    return bool(_HUGE.fullmatch(f"{value:.7g}"))
