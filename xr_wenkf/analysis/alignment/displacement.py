"""What alignment found: one displacement for each member, or the reason why there is none."""

from dataclasses import dataclass, field

import numpy as np

from xr_wenkf.analysis.alignment.frames import Frame
from xr_wenkf.kernels.alignment.folds import measure_room, unfold
from xr_wenkf.kernels.alignment.lattice import Lattice
from xr_wenkf.kernels.arrays import Array, Mask, PerObservation


@dataclass(frozen=True)
class Displacement:
    """A moved member has at x what it had at x + shifts(x). Places are the reference's cells."""

    lattice: Lattice
    shifts: Array  # (member, 2, *nodes)
    offsets: Array  # (member, 2, *nodes): where the forecast has the features, from their mean
    land: Mask  # (y, x)
    locked: Mask  # (y, x): the rows at a pole, and the seas without observations

    def on(self, frame: Frame, wet: Mask) -> Array:
        """The shifts (member, 2, y, x) in the cells of one plane, kept clear of its land."""
        shifts = self.lattice.at(self.shifts, frame.places[None])
        shifts /= frame.ratio[:, None, None]
        free = wet & ~self.look_up(self.locked, frame)
        room = None if free.all() else measure_room(free, frame.lines)
        return unfold(shifts, Lattice.of(frame.lines), room)

    def look_up(self, cells: Mask, frame: Frame) -> Mask:
        """Carry a mask from the reference's cells to those of `frame`."""
        return Lattice.of(self.lattice.grid).nearest(cells, frame.places)


@dataclass(frozen=True)
class Alignment:
    """The outcome of the step `align`."""

    words: str  # for the history
    displacement: Displacement | None = None
    used: Array = field(default_factory=lambda: np.zeros(0))  # observations, by ascending identity
    left: Array = field(default_factory=lambda: np.zeros(0))  # the share of each one's weight

    def find_factors(self, identities: PerObservation) -> PerObservation:
        """The factors on these observations' errors that leave them the weight not yet used."""
        if not len(self.used):
            return np.ones(len(identities))
        at = np.searchsorted(self.used, identities).clip(max=len(self.used) - 1)
        return np.where(self.used[at] == identities, self.left[at] ** -0.5, 1)
