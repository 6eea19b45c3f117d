"""The parts of kernels, which only Numba calls. They wait as Python source until it is needed."""

from collections.abc import Callable
from typing import Any, NamedTuple


class Inner(NamedTuple):
    """A function that only kernels call."""

    function: Callable[..., Any]


class IntrinsicSource(NamedTuple):
    """A function that emits LLVM instructions in the kernels that call it."""

    function: Callable[..., Any]
