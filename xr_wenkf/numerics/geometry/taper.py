"""The taper of Gaspari and Cohn, which localizes every covariance."""

import numpy as np

from xr_wenkf.numerics.arrays import Array
from xr_wenkf.numerics.compiled import for_kernel, inner, jit

LEAST_SPHERE = 1.25  # the least radius, in cutoffs, for which the arcsine's series holds to 1e-12


def gaspari_cohn(distance: Array) -> Array:
    """The fifth-order taper of Gaspari and Cohn (1999), reaching zero at distance 1."""
    out = np.empty(np.shape(distance))
    _tapers(for_kernel(np.asarray(distance, float)).reshape(-1), out.reshape(-1))
    return out


def taper_chords(squares: Array, sphere: float) -> Array:
    """Replace squared chords of up to 1 by the taper at their great-circle distances.

    The radius of the `sphere` is at least `LEAST_SPHERE`, and is infinite for a plane.
    """
    _taper_chords(squares, 0.25 / sphere**2)
    return squares


@jit
def _taper_chords(values: Array, curvature: float) -> None:
    for i in range(len(values)):
        x = values[i] * curvature  # the squared sine of half the angle; its arcsine is a series
        total = 1 + x * (289 / 342) * (1 + x * (361 / 420) * (1 + x * (441 / 506)))
        total = 1 + x * (121 / 156) * (1 + x * (169 / 210) * (1 + x * (225 / 272) * total))
        total = 1 + x * (25 / 42) * (1 + x * (49 / 72) * (1 + x * (81 / 110) * total))
        total = 1 + x * (1 / 6) * (1 + x * (9 / 20) * total)
        values[i] = taper_at(np.sqrt(values[i]) * total)


@inner
def taper_at(distance: float) -> float:
    """The Gaspari-Cohn taper inside a kernel, at one distance that is not negative."""
    z = min(2 * distance, 2.0)
    near = 1 + z * z * (-5 / 3 + z * (5 / 8 + z * (1 / 2 - z / 4)))
    rest = (2 - z) * (2 - z)
    far = rest * rest * (z * z + 2 * z - 1 / 2) / (12 * max(z, 1.0))
    return near if z <= 1 else far


@jit
def _tapers(distances: Array, out: Array) -> None:
    for i in range(len(out)):
        out[i] = taper_at(abs(distances[i]))
