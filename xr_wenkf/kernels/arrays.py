"""The array types that the kernels share."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


class Line(NamedTuple):
    """An axis as the kernels see it."""

    size: int
    periodic: bool


Lines = tuple[Line, ...]


def joined(arrays: Sequence[Array], axis: int = 1) -> Array:
    """Arrays end to end, with no copy if there is only one."""
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays, axis)
