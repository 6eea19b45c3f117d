"""Find fill values that a file does not declare, such as -9999 or -1e33.

Each plane is judged separately, since a task may hold only one. That is also the better test: 9999
stands out among the heights of 1000 hPa, and not among those of all levels.
"""

import numpy as np

from xr_wenkf.numerics.arrays import Array, Mask


def _list_customary() -> list[float]:
    """Runs of nines, the ends of 16-bit integers, and powers of ten from 1e10 on."""
    nines = [f"{'9' * whole}.{'9' * tenths}" for whole in range(3, 10) for tenths in range(5)]
    small = [*(-float(text) for text in nines), *(float(text) for text in nines[5:])]
    huge = [float(f"1e{power}") for power in range(10, 39)]
    huge += [float(f"9.{'9' * count}e{power}") for count in range(1, 7) for power in range(9, 38)]
    exact = [*small, -8888, -32767, -32768, *huge, *(-value for value in huge)]
    # In single precision, a longer run of nines would be a plain 10,000 or 100,000.
    return exact + [float(np.float32(value)) for value in exact if float(f"{value:.7g}") == value]


_CUSTOMARY = np.array(_list_customary())
_LEAST = np.abs(_CUSTOMARY).min()


def is_customary_fill(values: Array) -> Mask:
    """Where floats hold a customary fill value, as it is or rounded to single precision."""
    is_fill = np.asarray(np.abs(values) >= _LEAST)
    is_fill[is_fill] = np.isin(values[is_fill], _CUSTOMARY)
    return is_fill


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
