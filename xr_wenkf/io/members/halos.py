"""Find out how a model fills its halos, so that they can be filled again from an analysis."""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from xr_wenkf.io.members.views import Window
from xr_wenkf.models.description import Description, look_up
from xr_wenkf.numerics.arrays import Indices

WRAP = "wrap"
_MODES = WRAP, "edge", "symmetric", "reflect"  # as numpy.pad calls them


class Halo(NamedTuple):
    """The halos at both ends of one axis of a time level, and the cells that they repeat."""

    axis: int
    width: int
    mode: str

    def sources(self, size: int) -> Indices:
        """For each index along an axis of `size`, the index that its value comes from."""
        interior = np.arange(self.width, size - self.width)
        return np.pad(interior, self.width, self.mode)  # type: ignore[call-overload]


def find_modes(stored: xr.Dataset, model: Description) -> dict[Hashable, str]:
    """The padding mode of each dimension's halos, from the first field that reveals it.

    A field that is uniform there fits several modes, and so is passed over.
    """
    modes = {}
    for dim in stored.dims:
        width = look_up(dim, model.halos)
        if not width:
            continue
        for variable in stored.data_vars.variables.values():
            if dim not in variable.dims or variable.ndim <= 1:
                continue
            halos = (Halo(variable.get_axis_num(dim), width, mode) for mode in _MODES)
            fitting = [halo.mode for halo in halos if _repeats(variable, halo)]
            if fitting and not {WRAP, "edge"} <= set(fitting):
                modes[dim] = fitting[0]
                break
    return modes


def find_halos(
    variable: xr.Variable, window: Window, model: Description, modes: dict[Hashable, str]
) -> Iterator[Halo]:
    """The halos that repeat the interior as `modes` says, in the time level that `window` picks."""
    level = variable[at_level(window)] if modes else variable
    for axis, dim in enumerate(level.dims):
        if dim in modes:
            halo = Halo(axis, look_up(dim, model.halos) or 0, modes[dim])
            if _repeats(level, halo):
                yield halo


def at_level(window: Window) -> Window:
    """An index that picks the time level of `window`, with its halos."""
    return tuple(entry if isinstance(entry, int) else slice(None) for entry in window)


def _repeats(variable: xr.Variable, halo: Halo) -> bool:
    """Whether the halo cells equal their sources. The corners, which may be stale, are left out."""
    dim, size = variable.dims[halo.axis], variable.shape[halo.axis]
    sources = halo.sources(size)
    inner = {
        other: slice(halo.width, -halo.width)
        for other, length in variable.sizes.items()
        if length > 8
    }
    return all(
        variable.isel(inner | {dim: int(cell)})
        .compute()
        .equals(variable.isel(inner | {dim: int(sources[cell])}).compute())
        for cell in np.flatnonzero(sources != np.arange(size))
    )
