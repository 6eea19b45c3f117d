"""Amounts that are zero in just the same cells, such as the area and the volume of ice."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from xr_wenkf.laws.cellwise import Law
from xr_wenkf.numerics.arrays import Block, clip_inward

_MANY = 5  # cells in which some members are zero and others are not
_SMALL = 0.05  # a true amount comes down to this share of its median. A salinity does not


class Vanishing(NamedTuple):
    """Variables that vanish together, and the usual size of each where they do not."""

    sizes: dict[Hashable, float]
    amounts: list[Hashable]  # that come near zero, the nearest first. The others are their tracers

    def __str__(self) -> str:
        return f"{' and '.join(map(str, self.sizes))} zero together"


def find_vanishing(sample: Mapping[Hashable, xr.Variable]) -> list[Vanishing]:
    """The groups with one pattern of zeros. The members lie along the first axis of `sample`."""
    groups: dict[object, dict[Hashable, float]] = {}
    smallest = {}
    for name in sorted(sample, key=str):
        variable = sample[name]
        order = variable.dims[0], *sorted(variable.dims[1:], key=str)
        values = np.nan_to_num(variable.transpose(*order).values)
        present = values != 0
        if np.count_nonzero(present.any(0) & ~present.all(0)) >= _MANY:
            usual = float(np.median(values[present]))
            groups.setdefault((order, np.packbits(present).tobytes()), {})[name] = usual
            if 0 < (least := values[present].min()) <= _SMALL * usual:
                smallest[name] = least / usual
    amounts = sorted(smallest, key=smallest.__getitem__)
    return [
        Vanishing(sizes, [name for name in amounts if name in sizes])
        for sizes in groups.values()
        if len(sizes) > 1 and sizes.keys() & smallest.keys()
    ]


def follow_leader(
    new: Block, old: Block, leader: Block, old_leader: Block, usual_ratio: float, law: Law
) -> Block:
    """Make `new` zero just where the `leader` is, in the cells where the forecast was so.

    Where only `new` is zero, it gets the cell's ratio to the leader in the forecast, if the cell
    had any, and else the `usual_ratio`.
    """
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        obeyed = (((old > 0) == (old_leader > 0)) & (old >= 0) & (old_leader >= 0)).all(0)
        ratio = np.where(old_leader.any(0), old.sum(0) / old_leader.sum(0), usual_ratio)
        amount = clip_inward((ratio * leader.clip(0)).astype(new.dtype), law.floor, law.ceiling)
        return np.where(obeyed & ((new > 0) != (leader > 0)), amount, new)


def fill_tracer(new: Block, old: Block, leader: Block, old_leader: Block, usual: float) -> Block:
    """Mend a tracer in the cells where some member's zero has spoilt its analysis.

    A member keeps its own value there, gets the others' mean for a new amount, or zero for none.
    """
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        obeyed = (((old != 0) == (old_leader > 0)) & (old_leader >= 0) & np.isfinite(old)).all(0)
        mean = np.where(old_leader.any(0), (old * old_leader).sum(0) / old_leader.sum(0), usual)
        sound = np.where(old.all(0), new, np.where(old != 0, old, mean))
        return np.where(obeyed, np.where(leader > 0, sound, 0), new).astype(new.dtype)
