"""The result of alignment: one displacement for each member, or the reason why there is none.

Three kinds of vector are used, all in cells of the reference plane. A member's offset leads from a
feature in the members' common template to that feature in the member. A shift leads from a cell
back to where its new value was. The displacement that users see is minus the shift.
"""

from dataclasses import dataclass, field

import numpy as np

from xr_wenkf.alignment.features import Features
from xr_wenkf.alignment.frames import Frame
from xr_wenkf.alignment.kernels.folds import measure_clearance, unfold
from xr_wenkf.alignment.kernels.lattice import Lattice
from xr_wenkf.numerics.arrays import Array, Mask, PerObservation, ramp

FADE = 3.0  # times the longest shift: the distance over which shifts die away


@dataclass(frozen=True)
class Displacement:
    """A moved member has at x what it had at x + shifts(x). Places are the reference's cells."""

    features: Features
    shifts: Array  # (member, 2, *nodes), on the features' lattice
    land: Mask  # (y, x)
    locked: Mask  # (y, x): cells that must not move, at a pole or in a sea without observations

    @property
    def lattice(self) -> Lattice:
        """The nodes on which the shifts are given."""
        return self.features.lattice

    def on(self, frame: Frame, passable: Mask) -> Array:
        """The shifts (member, 2, y, x) in one plane's cells, kept within the `passable` ones."""
        shifts = self.lattice.at(self.shifts, frame.places[None])
        for axis, (along, line) in enumerate(zip(frame.axes, self.lattice.grid, strict=True)):
            beyond = np.maximum(-along, along - (line.size - 1))
            if not line.periodic and beyond.max() > 1:  # the parent of an observed nest
                fading = 1 - ramp(beyond, 1, 2 + FADE * float(np.abs(self.shifts).max()))
                shifts *= fading.reshape(-1, *[1] * (1 - axis))
        shifts /= frame.ratio[:, None, None]
        free = passable & ~self.look_up(self.locked, frame)
        clearance = None if free.all() else measure_clearance(free, frame.lines)
        return unfold(shifts, Lattice.of(frame.lines), clearance)

    def look_up(self, cells: Mask, frame: Frame) -> Mask:
        """Carry a mask from the reference's cells to those of `frame`."""
        return Lattice.of(self.lattice.grid).nearest(cells, frame.places)


@dataclass(frozen=True)
class Alignment:
    """The outcome of the step `align`."""

    words: str  # for the history
    displacement: Displacement | None = None
    # The identities of the observations that it used, in ascending order.
    used: Array = field(default_factory=lambda: np.zeros(0))
    # The share of each one's weight that is left for the analysis.
    weight_left: Array = field(default_factory=lambda: np.zeros(0))

    def find_factors(self, identities: PerObservation) -> PerObservation:
        """Factors that inflate these observations' errors for the weight that alignment used."""
        if not len(self.used):
            return np.ones(len(identities))
        at = np.searchsorted(self.used, identities).clip(max=len(self.used) - 1)
        return np.where(self.used[at] == identities, self.weight_left[at] ** -0.5, 1)
