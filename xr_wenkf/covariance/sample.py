"""The sample covariance, plain or tapered with distance."""

import math
from dataclasses import KW_ONLY, dataclass

import numpy as np

from xr_wenkf.aliases import PerAxis
from xr_wenkf.checks import check_per_axis
from xr_wenkf.covariance.base import Coupling, Covariance, Part, Spread, Term
from xr_wenkf.execution.tiles import Reach
from xr_wenkf.grids.layout import Grid
from xr_wenkf.numerics.arrays import Array, Lines
from xr_wenkf.numerics.wavelets.localized import Taper
from xr_wenkf.numerics.wavelets.smoothing import blur

_BAND_WIDTH = 1.5  # of the Gaussian that parts the two bands, in grid steps


@dataclass(frozen=True, repr=False)
class Sample(Covariance):
    """The sample covariance C, or with a radius its product with a taper, entry by entry.

    Parameters
    ----------
    radius : float, sequence or mapping, optional
        Where the Gaspari-Cohn taper reaches zero, in grid steps: for all axes, for each in the
        order (z, y, x), or by dimension name. Without it, this is the plain EnKF.
    fine_radius : float, sequence or mapping, optional
        Localize band by band: waves shorter than about 8 grid steps get this radius, and longer
        ones `radius`.

    Examples
    --------
    >>> import xr_wenkf as wk
    >>> wk.Sample({"y": 8, "x": 12})
    Sample(radius={'y': 8.0, 'x': 12.0})
    """

    radius: PerAxis | None = None
    _: KW_ONLY
    fine_radius: PerAxis | None = None

    def __post_init__(self) -> None:
        if self.fine_radius is not None and self.radius is None:
            raise ValueError("fine_radius needs a radius for the longer waves.")
        for option in ("radius", "fine_radius"):
            if getattr(self, option) is not None:
                vars(self)[option] = check_per_axis(option, getattr(self, option))

    def _radii(self, grid: Grid) -> list[tuple[float, ...]]:
        given = {"radius": self.radius, "fine_radius": self.fine_radius}
        return [
            tuple(grid.per_axis(option, radius))
            for option, radius in given.items()
            if radius is not None
        ]

    def _parts(self, grid: Grid) -> list[Part]:
        tapers = [Taper(grid.lines, radii) for radii in self._radii(grid)]
        return [Part(1.0, LocalizedTerm(tapers, grid.lines) if tapers else None)]

    def _reach(self, grid: Grid) -> Reach:
        return Reach(4 / 3 * max(map(max, self._radii(grid)), default=math.inf))


def split_bands(anomalies: Array, lines: Lines) -> list[Array]:
    """Split anomalies into their long waves and their short waves, by a Gaussian blur."""
    coarse = blur(anomalies, lines, _BAND_WIDTH)
    return [coarse, anomalies - coarse]


@dataclass(frozen=True)
class LocalizedTerm(Term):
    """The localized sample covariance: sum of diag(a) L diag(a) over bands and anomalies a."""

    tapers: list[Taper]
    lines: Lines

    def features(self, anomalies: Array) -> list[Array]:
        if len(self.tapers) == 1:
            return [np.ascontiguousarray(anomalies)]
        return split_bands(anomalies, self.lines)

    def project(self, source: list[Array], fields: Array) -> list[Array]:
        # The true projection holds members times fields times nodes, so it is made on demand.
        return [np.ascontiguousarray(fields)]

    def spread(
        self, target: list[Array], source: list[Array], coupling: Coupling, weight: float
    ) -> Spread:
        outputs = _by_level(coupling.targets, coupling.radius)
        inputs = _by_level(coupling.sources, coupling.radius)
        mixing = coupling.matrix()[
            np.ix_([group[0] for group in outputs], [group[0] for group in inputs])
        ]

        def apply(projected: list[Array]) -> Array:
            fields = projected[0]
            out = np.zeros((len(fields), *target[0].shape[1:]), fields.dtype)
            for taper, target_band, source_band in zip(self.tapers, target, source, strict=True):
                for field, total in zip(fields, out, strict=True):
                    local = [taper.correlate(source_band, field, planes) for planes in inputs]
                    if coupling.radius:
                        local = list(np.tensordot(mixing.astype(out.dtype), local, 1))
                    for planes, weights in zip(outputs, local, strict=True):
                        taper.spread(target_band, weights, planes, total)
            out *= weight
            return out

        return apply

    def variance(self, features: list[Array]) -> Array:
        return np.sum([np.sum(band**2, axis=0) for band in features], axis=0)


def _by_level(levels: Array, vertical_radius: float | None) -> list[Array]:
    """Group the planes by level. Those in a group share one horizontal smoothing."""
    if not vertical_radius:
        return [np.arange(len(levels))]
    return [np.flatnonzero(levels == level) for level in np.unique(levels)]
