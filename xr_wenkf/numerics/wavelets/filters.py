"""Orthonormal wavelet matrices for an axis of any length.

Each level keeps the filter rows that fit inside the axis and completes them to an orthonormal
basis with a few edge functions, so no padding is needed and no function joins opposite ends of a
bounded axis. On a periodic axis of even length the edge functions are the wrapped filters, which
gives PyWavelets' periodized basis.
"""

from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
from scipy import sparse

from xr_wenkf.numerics.arrays import Array


@dataclass(frozen=True)
class WaveletLevel:
    """One split of a signal into its smooth half and its details. Rows run in order of place."""

    smooth: sparse.csr_array
    detail: sparse.csr_array


@cache
def orthonormal_families() -> frozenset[str]:
    """Names of the PyWavelets filters that give an orthonormal transform."""
    import pywt

    return frozenset(n for family in ("haar", "db", "sym", "coif") for n in pywt.wavelist(family))


@cache
def filters(name: str) -> tuple[Array, Array]:
    """The smoothing and detail filters, as weights on consecutive samples."""
    import pywt

    wavelet = pywt.Wavelet(name)
    return np.array(wavelet.dec_lo[::-1]), np.array(wavelet.dec_hi[::-1])


@lru_cache(maxsize=256)
def cascade(
    name: str, size: int, periodic: bool, levels: int, shift: int = 0
) -> tuple[WaveletLevel, ...]:
    """The levels of a transform, finest first, with the basis moved along by `shift` samples."""
    low, high = filters(name)
    functions = sparse.eye_array(size, format="csr")  # each current sample, on the original axis
    regular = range(size)  # the samples that are translates of one function
    origin = 0  # where sample 0 of an endless axis would be: it fixes the phase of the next level
    wraps = periodic
    steps = []
    for depth in range(levels):
        length = functions.shape[0]
        first = origin + 1 - len(low) // 2 + (shift >> depth & 1)
        wraps = wraps and length % 2 == 0
        if wraps:
            starts = first + 2 * np.arange(length // 2)
            level = WaveletLevel(
                _filter_rows(low, starts, length), _filter_rows(high, starts, length)
            )
            regular = range(length // 2)
        else:
            starts = np.arange(regular.start, regular.stop - len(low) + 1)
            starts = starts[(starts - first) % 2 == 0]
            level, regular = _complete(low, high, starts, functions, periodic)
            origin = regular.start - int(starts[0] - first) // 2 if len(starts) else 0
        steps.append(level)
        functions = level.smooth @ functions
    return tuple(steps)


def _filter_rows(taps: Array, starts: Array, length: int) -> sparse.csr_array:
    rows = np.repeat(np.arange(len(starts)), len(taps))
    columns = (starts[:, None] + np.arange(len(taps))).ravel() % length
    return sparse.csr_array((np.tile(taps, len(starts)), (rows, columns)), (len(starts), length))


def _complete(
    low: Array, high: Array, starts: Array, functions: sparse.csr_array, periodic: bool
) -> tuple[WaveletLevel, range]:
    """The filter rows at `starts` plus edge functions, and which smooth rows are regular."""
    length = functions.shape[0]
    if not len(starts):
        smooth, detail = _split(np.eye(length), functions, periodic)
        return WaveletLevel(smooth, detail), range(0)
    inner = _filter_rows(low, starts, length), _filter_rows(high, starts, length)
    taken = sparse.vstack(inner, format="csc")
    left, right = np.arange(starts[0] + len(low) - 2), np.arange(starts[-1] + 2, length)
    on_left = starts[0] + len(low) // 2 - 1
    missing = length - 2 * len(starts)
    if periodic:
        seam = _complement(taken, np.union1d(left, right), missing)
        pieces = [inner, _split(seam, functions, periodic)]
    else:
        if len(starts) >= len(low) // 2:
            ends = [_complement(taken, left, on_left), _complement(taken, right, missing - on_left)]
        else:
            both = _complement(taken, np.arange(length), missing)
            ends = np.split(_by_place(both, both, np.arange(length)), [on_left])
        pieces = [_split(ends[0], functions, False), inner, _split(ends[1], functions, False)]
    before = 0 if periodic else pieces[0][0].shape[0]
    smooth, detail = (sparse.vstack(rows, format="csr") for rows in zip(*pieces, strict=True))
    return WaveletLevel(smooth, detail), range(before, before + len(starts))


def _complement(taken: sparse.csc_array, columns: Array, count: int) -> Array:
    """`count` orthonormal rows that live on `columns` and are orthogonal to the rows `taken`."""
    block = taken[:, columns]
    rows = np.zeros((count, taken.shape[1]))
    rows[:, columns] = np.linalg.eigh((block.T @ block).toarray())[1][:, :count].T
    return rows


def _by_place(rows: Array, shapes: Array, place: Array) -> Array:
    """Rotate `rows` so that the functions `shapes` are most compact, and sort them by position."""
    return np.linalg.eigh(shapes * place @ shapes.T)[1].T @ rows


def _split(
    rows: Array, functions: sparse.csr_array, periodic: bool
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Divide the span of orthonormal `rows` into a smooth and a rough half, each compact."""
    if not len(rows):
        return sparse.csr_array(rows), sparse.csr_array(rows)
    size = functions.shape[1]
    shapes = sparse.csr_array(rows) @ functions
    support = np.unique(shapes.indices)
    shapes = shapes[:, support].toarray()
    place = ((support + size // 2) % size if periodic else support).astype(float)
    place = (place - place.min() + 0.5) / (np.ptp(place) + 1)
    wavenumber = np.arange(4 * len(rows))
    red_noise = np.cos(np.pi * place[:, None] * wavenumber) / (wavenumber + 0.1) ** 2
    by_smoothness = np.linalg.svd(shapes @ red_noise, full_matrices=False)[0].T
    halves = []
    for half in np.split(by_smoothness, [(len(rows) + 1) // 2]):
        compact = _by_place(half, half @ shapes, place)
        # Eigenvectors come with either sign, and stored coefficients must not depend on which.
        sign = ((compact @ shapes) ** 3 @ np.exp(place))[:, None]
        halves.append(sparse.csr_array(np.where(sign < 0, -compact, compact) @ rows))
    return halves[0], halves[1]
