"""Amounts that are zero in just the same cells, such as the area and the volume of ice."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

_MANY = 5  # cells in which only some members have any


class Vanishing(NamedTuple):
    """Variables that vanish together, and the usual size of each where they do not."""

    sizes: dict[Hashable, float]

    def __str__(self) -> str:
        return f"{' and '.join(map(str, self.sizes))} zero together"


def find_vanishing(sample: Mapping[Hashable, xr.Variable]) -> list[Vanishing]:
    """The groups with one pattern of zeros. The members lie along the first axis of `sample`."""
    groups: dict[object, dict[Hashable, float]] = {}
    for name in sorted(sample, key=str):
        variable = sample[name]
        order = variable.dims[0], *sorted(variable.dims[1:], key=str)
        values = np.nan_to_num(variable.transpose(*order).values)
        present = values > 0
        if np.count_nonzero(present.any(0) & ~present.all(0)) >= _MANY and values.min() >= 0:
            pattern = order, np.packbits(present).tobytes()
            groups.setdefault(pattern, {})[name] = float(np.median(values[present]))
    return [Vanishing(sizes) for sizes in groups.values() if len(sizes) > 1]


def follow_leader(
    new: xr.Variable, old: xr.Variable, leader: xr.Variable, ratio: float
) -> xr.Variable:
    """`new`, but zero where the `leader` is, and `ratio` times that where only `new` was zero."""
    is_amount = (old >= 0) & (old < 1e19) & (leader < 1e19)  # and no fill value
    result = new.where(~(is_amount & (new <= 0) & (leader > 0)), ratio * leader)
    return result.where(~(is_amount & (leader == 0)), 0)
