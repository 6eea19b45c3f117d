"""Orthonormal bases on a grid, as tensor products of bases on its axes."""

import difflib
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
from scipy import sparse

from xr_wenkf.numerics.arrays import Array, Line, Lines
from xr_wenkf.numerics.wavelets.filters import WaveletLevel, cascade, orthonormal_families
from xr_wenkf.numerics.wavelets.linear import AlongAxis, LineMap, apply_in_batches, apply_maps

TRIGONOMETRIC = ("sine", "cosine", "fourier")
DEFAULT_WAVELET = "coif2"
DEFAULT_LEVELS = 4


def check_basis(name: object) -> str:
    """The name of an orthonormal basis, or an error."""
    if name == "wavelet":
        return DEFAULT_WAVELET
    if isinstance(name, str) and (name in TRIGONOMETRIC or name in orthonormal_families()):
        return name
    if str(name).startswith(("bior", "rbio", "dmey")):
        problem = f"The wavelet {name!r} is not orthonormal."
    else:
        near = difflib.get_close_matches(str(name), [*TRIGONOMETRIC, *orthonormal_families()], 1)
        problem = f"Unknown basis {name!r}."
        if near:
            problem += f" Did you mean {near[0]!r}?"
    raise ValueError(f"{problem} Use haar, dbN, symN, coifN, sine, cosine or fourier.")


def most_levels(size: int) -> int:
    """How often an axis can be halved."""
    return size.bit_length() - 1


@dataclass(frozen=True, eq=False)
class AxisBasis:
    """A basis on one axis. Coefficients run from the coarsest to the finest."""

    line: Line
    forward: AlongAxis | None
    inverse: AlongAxis | None
    wavelength: Array  # of each function, in grid steps
    bands: tuple[int, ...]  # lengths of the runs of coefficients that are neighbours
    levels: tuple[WaveletLevel, ...] | None = None

    def matrix(self) -> sparse.csr_array | Array:
        """The basis as a matrix, with one basis function in each row."""
        if self.levels is None:
            return apply_maps([self.forward], np.eye(self.line.size)).T
        smooth = sparse.eye_array(self.line.size, format="csr")
        details = []
        for level in self.levels:
            details.append(level.detail @ smooth)
            smooth = level.smooth @ smooth
        return sparse.vstack([smooth, *reversed(details)], format="csr")

    def centres(self) -> Array:
        """Where each function lies, in grid steps; NaN for those that fill the axis."""
        size = self.line.size
        if self.levels is None:
            return np.full(size, np.nan)
        energy = self.matrix() ** 2
        if not self.line.periodic:
            return energy @ np.arange(size)
        turn = 2 * np.pi / size
        return np.angle(energy @ np.exp(1j * turn * np.arange(size))) / turn % size


@lru_cache(maxsize=256)
def axis_basis(name: str, line: Line, levels: int, shift: int = 0) -> AxisBasis:
    """The basis `name` on one axis. Only wavelets have levels and shifts."""
    if name in TRIGONOMETRIC:
        return _trigonometric(name, line)
    steps = cascade(name, line.size, line.periodic, levels, shift)
    if not steps:
        return AxisBasis(
            line=line,
            forward=None,
            inverse=None,
            wavelength=np.full(line.size, 2.0),
            bands=(line.size,),
            levels=steps,
        )
    bands = (steps[-1].smooth.shape[0], *(step.detail.shape[0] for step in reversed(steps)))
    wavelength = np.repeat(2.0 ** np.arange(levels + 1, 0, -1), bands)
    return AxisBasis(
        line=line,
        forward=_analysis(steps),
        inverse=_synthesis(steps),
        wavelength=wavelength,
        bands=bands,
        levels=steps,
    )


def _analysis(steps: tuple[WaveletLevel, ...]) -> LineMap:
    size = steps[0].smooth.shape[1]
    output_start = size + sum(step.smooth.shape[0] for step in steps[:-1])
    stages = []
    read = np.arange(size)
    for step in steps:
        smooth, length = step.smooth.shape
        written = (output_start if step is steps[-1] else read[-1] + 1) + np.arange(smooth)
        details = output_start + np.arange(smooth, length)
        matrix = sparse.vstack([step.smooth, step.detail], format="csr")
        stages.append((matrix, read, np.concatenate([written, details])))
        read = written
    return LineMap(stages, size)


def _synthesis(steps: tuple[WaveletLevel, ...]) -> LineMap:
    size = next_row = steps[0].smooth.shape[1]
    stages = []
    read = np.arange(steps[-1].smooth.shape[0])
    for step in reversed(steps):
        smooth, length = step.smooth.shape
        matrix = sparse.vstack([step.smooth, step.detail]).T.tocsr()
        written = next_row + np.arange(length)
        stages.append((matrix, np.concatenate([read, np.arange(smooth, length)]), written))
        read, next_row = written, next_row + length
    return LineMap(stages, size)


def _trigonometric(name: str, line: Line) -> AxisBasis:
    size = line.size
    number = np.arange(size)
    half_waves = {"sine": number + 1, "cosine": number, "fourier": 2 * ((number + 1) // 2)}[name]
    wavelength = 2 * size / np.maximum(half_waves, 0.5)
    if name == "fourier":
        return AxisBasis(line, _fourier, _inverse_fourier, wavelength, bands=(size,))
    forward, inverse = ("dst", "idst") if name == "sine" else ("dct", "idct")
    kind = 1 if name == "sine" else 2
    return AxisBasis(
        line=line,
        forward=partial(_real_fft, forward, kind),
        inverse=partial(_real_fft, inverse, kind),
        wavelength=wavelength,
        bands=(size,),
    )


def _real_fft(function: str, kind: int, field: Array, axis: int) -> Array:
    from scipy import fft

    return getattr(fft, function)(field, kind, axis=axis, norm="ortho")


def _fourier(field: Array, axis: int) -> Array:
    """The real Fourier basis: the mean, then the cosine and the sine of each wavenumber."""
    from scipy import fftpack

    return fftpack.rfft(field, axis=axis) * _fourier_scale(field, axis)


def _inverse_fourier(coefficients: Array, axis: int) -> Array:
    from scipy import fftpack

    return fftpack.irfft(coefficients / _fourier_scale(coefficients, axis), axis=axis)


def _fourier_scale(field: Array, axis: int) -> Array:
    size = field.shape[axis]
    scale = np.full(size, np.sqrt(2 / size), field.dtype)
    scale[2::2] *= -1
    scale[[0, -1] if size % 2 == 0 else 0] = np.sqrt(1 / size)
    return scale.reshape(-1, *[1] * (field.ndim - 1 - axis % field.ndim))


class Basis:
    """The tensor product of axis bases, acting on the last axes of an array."""

    def __init__(self, name: str, lines: Lines, levels: tuple[int, ...], shift: int = 0) -> None:
        self._recipe = name, lines, levels, shift
        self.axes = [
            axis_basis(name, line, depth, shift % 2**depth)
            for line, depth in zip(lines, levels, strict=True)
        ]

    def __reduce__(self) -> tuple[object, ...]:
        return Basis, self._recipe

    def forward(self, field: Array) -> Array:
        """Transform fields to their coefficients."""
        return apply_in_batches([axis.forward for axis in self.axes], field)

    def inverse(self, coefficients: Array, overwrite: bool = False) -> Array:
        """Transform coefficients back to fields."""
        return apply_in_batches([axis.inverse for axis in self.axes], coefficients, overwrite)

    def variance(self, diagonal: Array) -> Array:
        """The variance at each grid point, if the coefficients have the variances `diagonal`."""
        return apply_maps([LineMap.of((axis.matrix() ** 2).T) for axis in self.axes], diagonal)
