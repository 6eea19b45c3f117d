"""The anomalies of some planes, as both filters take them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xr_wenkf.numerics.arrays import Array, Line, Lines, Mask, PlaneStack
from xr_wenkf.numerics.geometry.mesh import mesh_of
from xr_wenkf.numerics.geometry.transfer import Transfer
from xr_wenkf.numerics.wavelets.smoothing import fill_gaps


@dataclass(frozen=True)
class Stack:
    """The anomalies of some planes of one variable, with its interpolation to the analysis grid."""

    anomalies: PlaneStack  # (member, plane, *grid), zero where masked
    valid: Mask | None
    lines: Lines
    transfer: Transfer
    levels: Array
    observed: bool = True
    dry: Mask | None = None  # cells without spread that the analysis may still change

    def is_like(self, other: "Stack") -> bool:
        """Whether both have the same grid, levels, mask and anomalies, and so the same B."""
        alike = (self.lines, self.observed) == (other.lines, other.observed)
        alike = alike and self.transfer.is_identity and other.transfer.is_identity
        arrays = ("levels", "valid", "anomalies")
        return alike and all(np.array_equal(getattr(self, n), getattr(other, n)) for n in arrays)

    @cached_property
    def on_analysis_grid(self) -> PlaneStack:
        """The anomalies interpolated to the analysis grid, with masked cells filled first."""
        anomalies = self.anomalies
        if self.valid is not None:
            anomalies = fill_gaps(anomalies, self.valid, self.lines)
        interpolated = self.transfer.apply(anomalies)
        if mesh_of(self.lines) and not self.transfer.is_identity:  # the raster exceeds the mesh
            inside = self.transfer.apply(np.ones(self.lines[0].size)) > 0.5
            return fill_gaps(
                interpolated, inside, tuple(Line(size, False) for size in inside.shape)
            )
        return interpolated
