"""The covariance that is diagonal in an orthonormal basis."""

import math
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from xr_wenkf.aliases import PerAxis
from xr_wenkf.checks import check_number, check_per_axis
from xr_wenkf.covariance.base import Coupling, Covariance, Part, Spread, Term
from xr_wenkf.execution.tiles import Reach
from xr_wenkf.grids.layout import Grid
from xr_wenkf.numerics.arrays import Array, Line, Lines
from xr_wenkf.numerics.threads import CACHED_VALUES, run_together
from xr_wenkf.numerics.wavelets.bases import (
    DEFAULT_LEVELS,
    DEFAULT_WAVELET,
    TRIGONOMETRIC,
    Basis,
    check_basis,
    most_levels,
)
from xr_wenkf.numerics.wavelets.blocks import blockwise_product
from xr_wenkf.numerics.wavelets.filters import filters
from xr_wenkf.numerics.wavelets.linear import apply_in_batches
from xr_wenkf.numerics.wavelets.smoothing import blur, gaussian_map

# Multiples of this move every level of the basis by about a third of its spacing.
_SHIFT_STEP = 0b0101010101010101
_LEAST_LOCAL_VARIANCE = 1e-3  # of the plane's mean


@dataclass(frozen=True, repr=False)
class Spectral(Covariance):
    """The sample covariance with only its diagonal in a basis F kept: F' diag(F C F') F.

    Parameters
    ----------
    basis : str
        An orthonormal PyWavelets name (haar, dbN, symN, coifN), "sine", "cosine" or "fourier".
    levels : int, sequence or mapping, optional
        The depth of a wavelet transform, 4 by default: for all axes, for each in the order
        (z, y, x), or by dimension name. A short axis gets as many as it has room for.
    shifts : int
        Average over this many translations of a wavelet basis.
    smoothing : float, optional
        Average each variance with its neighbours of the same scale, over this many coefficients.
    normalize : float, optional
        Divide the anomalies by their spread, smoothed over this many grid steps, before the
        transform, and multiply by it after.
    cross : {"spectral", "sample"}
        The cross-covariance that updates unobserved variables. "sample" suits a field that
        depends on the observed one from afar, as by advection.

    Examples
    --------
    >>> import xr_wenkf as wk
    >>> wk.Spectral("db4", levels=3, shifts=4)
    Spectral(basis='db4', levels=3, shifts=4)
    """

    basis: str = DEFAULT_WAVELET
    _: KW_ONLY
    levels: PerAxis | None = None
    shifts: int = 1
    smoothing: float | None = None
    normalize: float | None = None
    cross: str = "spectral"

    def __post_init__(self) -> None:
        checked: dict[str, object] = {"basis": check_basis(self.basis)}
        checked["shifts"] = check_number("shifts", self.shifts, 1, whole=True)
        if self.levels is not None:
            checked["levels"] = check_per_axis("levels", self.levels, whole=True)
        for option in ("smoothing", "normalize"):
            if getattr(self, option) is not None:
                checked[option] = check_number(option, getattr(self, option))
        vars(self).update(checked)
        if self.cross not in ("spectral", "sample"):
            raise ValueError(f"cross must be 'spectral' or 'sample', not {self.cross!r}.")
        if self.basis in TRIGONOMETRIC and (self.levels is not None or self.shifts != 1):
            raise ValueError(f"levels and shifts have no effect on the {self.basis} basis.")

    @property
    def _is_diagonal(self) -> bool:
        return self.shifts == 1 and self.normalize is None

    def _depths(self, grid: Grid) -> tuple[int, ...]:
        if self.basis in TRIGONOMETRIC:
            return (0,) * len(grid.lines)
        levels = DEFAULT_LEVELS if self.levels is None else self.levels
        asked = grid.per_axis("levels", levels, DEFAULT_LEVELS)
        deepest = [most_levels(line.size) for line in grid.lines]
        if self.levels is not None and max(asked) > max(*deepest, DEFAULT_LEVELS):
            sizes = tuple(line.size for line in grid.lines)
            raise ValueError(
                f"levels={levels} is too deep for {sizes} points: at most {max(deepest)}."
            )
        return tuple(map(min, asked, deepest))

    def _term(self, grid: Grid) -> "SpectralTerm":
        depths = self._depths(grid)
        bases = [
            Basis(self.basis, grid.lines, depths, _SHIFT_STEP * shift)
            for shift in range(self.shifts)
        ]
        return SpectralTerm(bases, grid.lines, self.smoothing, self.normalize)

    def _parts(self, grid: Grid) -> list[Part]:
        return [Part(1.0, self._term(grid), self.cross == "sample")]

    def _reach(self, grid: Grid) -> Reach:
        if self.basis in TRIGONOMETRIC or self.cross == "sample":
            return Reach(math.inf)
        spacing = 2 ** max(self._depths(grid))
        return Reach(spacing * len(filters(self.basis)[0]) / 3, spacing)


class Coefficients(NamedTuple):
    """The anomalies' coefficients in each shifted basis, and the spread they were divided by."""

    shifted: list[Array]
    spread: Array | None


@dataclass(frozen=True)
class SpectralTerm(Term):
    """B = F' diag(coefficient covariances) F, averaged over the shifted bases F."""

    bases: list[Basis]
    lines: Lines
    smoothing: float | None
    normalize: float | None

    def features(self, anomalies: Array) -> Coefficients:
        spread = None
        if self.normalize:
            variance = np.einsum("k...,k...->...", anomalies, anomalies)
            spread = np.sqrt(blur(variance, self.lines, self.normalize) + _LEAST_LOCAL_VARIANCE)
            anomalies = anomalies / spread
        return Coefficients([basis.forward(anomalies) for basis in self.bases], spread)

    def diagonal(self, target: Coefficients, source: Coefficients, shift: int = 0) -> Array:
        """The covariance of each coefficient, as (target plane, source plane, *grid)."""
        products = np.einsum("kt...,ks...->ts...", target.shifted[shift], source.shifted[shift])
        return self.smooth(products, shift)

    def project(self, source: Coefficients, fields: Array) -> list[Array]:
        fields = fields if source.spread is None else fields * source.spread
        if len(fields) == 1 and 2 * fields.size >= CACHED_VALUES:
            return run_together([partial(basis.forward, fields) for basis in self.bases])
        return [basis.forward(fields) for basis in self.bases]

    def spread(
        self, target: Coefficients, source: Coefficients, coupling: Coupling, weight: float
    ) -> Spread:
        factor = coupling.matrix()[(..., *[np.newaxis] * len(self.lines))]
        factor = (factor * weight / len(self.bases)).astype(source.shifted[0].dtype)
        shifts = [partial(self.diagonal, target, source, shift) for shift in range(len(self.bases))]
        diagonals = [
            np.multiply(diagonal, factor, out=diagonal) for diagonal in run_together(shifts)
        ]

        def apply(projected: list[Array]) -> Array:
            shifts = zip(self.bases, diagonals, projected, strict=True)
            terms = (
                basis.inverse(blockwise_product(diagonal, coefficients), overwrite=True)
                for basis, diagonal, coefficients in shifts
            )
            total = next(terms)
            for term in terms:
                total += term
            if target.spread is not None:
                total *= target.spread
            return total

        return apply

    def variance(self, features: Coefficients) -> Array:
        total = sum(
            basis.variance(self.smooth(np.sum(features.shifted[shift] ** 2, axis=0), shift))
            for shift, basis in enumerate(self.bases)
        )
        scale = 1 if features.spread is None else features.spread**2
        return np.asarray(total) / len(self.bases) * scale

    def smooth(self, diagonal: Array, shift: int = 0) -> Array:
        """Average each coefficient's covariance with its neighbours of the same scale."""
        if not self.smoothing:
            return diagonal
        maps = []
        for axis in self.bases[shift].axes:
            is_periodic = axis.line.periodic and axis.levels is not None
            bands = tuple(Line(size, is_periodic) for size in axis.bands if size)
            maps.append(gaussian_map(bands, self.smoothing))
        return apply_in_batches(maps, diagonal)
