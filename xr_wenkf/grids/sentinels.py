"""Find fill values that a file does not declare, such as -9999 or -1e33.

Each plane is judged separately, since a task may hold only one. That is also the better test: 9999
stands out among the heights of 1000 hPa, and not among those of all levels. A plane that is too
large for one task is judged tile by tile.
"""

import re

import numpy as np

from xr_wenkf.numerics.arrays import Array, Mask

_SMALL = re.compile(r"-999+(\.9+)?|9999+(\.9+)?|-8888|-3276[78]")
_HUGE = re.compile(r"-?(1|9\.9+)e\+\d\d")


def is_customary_fill(values: Array) -> Mask:
    """Where floats hold a run of nines, an end of 16-bit integers, or a power of ten from 1e10."""
    is_fill = np.asarray(np.isfinite(values) & (np.abs(values) > 998))
    large = values[is_fill]
    # Only the few that begin with the right digits are written out.
    digits = np.log10(np.abs(large), dtype=float)
    may_be = (np.abs(digits - np.round(digits)) < 0.005) | np.isin(large, [-8888, -32767, -32768])
    is_fill[is_fill] = np.isin(large, list(filter(_reads_as_a_fill, np.unique(large[may_be]))))
    return is_fill


def _reads_as_a_fill(value: np.floating) -> bool:
    if abs(value) < 9e9:
        if np.float32(value) == value:  # -999.9 may have been stored in single precision
            value = np.float32(value)
        return bool(_SMALL.fullmatch(np.format_float_positional(value, trim="-")))
    return bool(_HUGE.fullmatch(f"{value:.7g}"))


def find_sentinels(values: Array) -> tuple[float, ...]:
    """The extremes of `values` that are customary fills, and over twice as far out as any other."""
    sentinels: list[float] = []
    for reduce, outward in ((np.fmin.reduce, -1), (np.fmax.reduce, 1)):
        rest = values.ravel()
        while (
            rest.size
            and is_customary_fill(extreme := reduce(rest, keepdims=True))
            and outward * extreme > 0
        ):
            rest = rest[rest != extreme]
            if rest.size and outward * reduce(rest) > abs(extreme) / 2:
                break
            sentinels.append(extreme.item())
    return tuple(sentinels)


def mark_sentinels(values: Array, axes: int) -> Mask | None:
    """Where (member, *extra, *grid) holds the sentinels of its plane, or None if nowhere.

    The last `axes` axes are those of the grid.
    """
    if not values.size:
        return None
    across = 0, *range(values.ndim - axes, values.ndim)
    extremes = np.array([np.fmin.reduce(values, across), np.fmax.reduce(values, across)])
    if not (is_suspect := is_customary_fill(extremes).any(0)).any():
        return None
    marked = np.zeros(values.shape, bool)
    for index in np.argwhere(is_suspect):
        plane = slice(None), *index
        marked[plane] = np.isin(values[plane], find_sentinels(values[plane]))
    return marked
