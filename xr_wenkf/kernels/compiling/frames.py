"""Describe a kernel's arguments, and lay them out as the row of 8-byte words that it reads.

A kind is what the machine code depends on: `("array", dtype, dimensions, is contiguous)`,
`("scalar", dtype)`, or `(tuple class, kinds of the entries)`.
"""

import struct
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

Kind: TypeAlias = tuple[Any, ...]
ARRAY, SCALAR = "array", "scalar"
# In words from an array's address, as NumPy's C API has them: the pointers to its data, its shape
# and its strides.
ARRAY_FIELDS = tuple(object.__basicsize__ // 8 + field for field in (0, 2, 3))

_WHOLE = struct.Struct("q")
_AS_BITS = {"f": struct.Struct("d"), "u": struct.Struct("Q")}
_BUILT_IN = {bool: np.dtype(bool), int: np.dtype(np.intp), float: np.dtype(float)}


def lay_out(values: Sequence[Any], words: list[int]) -> tuple[Kind, ...]:
    """Append the words of some `values`, and return their kinds.

    An array gives the address of its Python object, and a scalar its value, a float as float64.
    """
    kinds: list[Kind] = []
    for value in values:
        if isinstance(value, np.ndarray):
            words.append(id(value))
            kinds.append((ARRAY, value.dtype, value.ndim, value.flags.c_contiguous))
        elif isinstance(value, tuple):
            kinds.append((type(value), lay_out(value, words)))
        else:
            dtype = value.dtype if isinstance(value, np.generic) else _BUILT_IN[type(value)]
            bits = _AS_BITS.get(dtype.kind)
            words.append(_WHOLE.unpack(bits.pack(value))[0] if bits else int(value))
            kinds.append((SCALAR, dtype))
    return tuple(kinds)
