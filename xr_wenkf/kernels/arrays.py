"""The array types that the kernels share."""

from typing import Any, NamedTuple

from numpy.typing import NDArray

Array = NDArray[Any]


class Line(NamedTuple):
    """An axis as the kernels see it."""

    size: int
    periodic: bool


Lines = tuple[Line, ...]
