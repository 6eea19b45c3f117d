"""Names for the shapes of arrays, and the Line that describes an axis to the kernels."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Shape: TypeAlias = tuple[int, ...]
Indices: TypeAlias = Array  # integers along one axis
Mask: TypeAlias = Array  # booleans
Points: TypeAlias = Array  # (point, Cartesian component)
PerObservation: TypeAlias = Array  # (observation,)
ObservationVectors: TypeAlias = Array  # (member or right-hand side, observation)
Block: TypeAlias = Array  # (member, *extra, *grid): part of a variable, in canonical order
PlaneStack: TypeAlias = Array  # (member or right-hand side, plane, *grid)


class Line(NamedTuple):
    """The size and periodicity of one axis."""

    size: int
    periodic: bool


Lines = tuple[Line, ...]


def count_bytes(*values: object) -> int:
    """The bytes of the arrays among `values`, for a `__sizeof__` that tells dask their cost."""
    return sum(array.nbytes for array in values if isinstance(array, np.ndarray))


def join(arrays: Sequence[Array], axis: int = 1) -> Array:
    """Concatenate arrays, without a copy if there is only one."""
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays, axis)


def round_inward(limit: Array | float, dtype: np.dtype, sign: int) -> Array:
    """A lower (`sign` -1) or an upper limit as `dtype`, rounded so that it still holds."""
    exact = limit if hasattr(limit, "astype") else np.array(limit, float)
    with np.errstate(over="ignore", invalid="ignore"):
        rounded = exact.astype(dtype)
        inner = np.nextafter(rounded, dtype.type(-sign * np.inf))
        return np.where(sign * rounded.astype(float) > sign * exact, inner, rounded)


def clip_inward(values: Array, low: Array | float, high: Array | float) -> Array:
    """`values` within limits that may have more digits than their type holds. NaN is no limit."""
    low, high = round_inward(low, values.dtype, -1), round_inward(high, values.dtype, 1)
    return np.where(values < low, low, np.where(values > high, high, values))


def ramp(values: Array, start: Array | float, end: Array | float) -> Array:
    """A smooth step, from 0 at `start` to 1 at `end`."""
    share = np.clip((values - start) / (end - start), 0, 1)
    return share * share * (3 - 2 * share)


ANY_LEVEL = -1e9  # the level of an observation that is not localized vertically


Interval = tuple[float, float]  # a lower and an upper bound
