"""The values that the netCDF4 library masks and xarray does not.

Those lie beyond a variable's valid range, or were never written and hold the type's default fill.
"""

import math
from collections.abc import Hashable
from functools import partial
from typing import Any, NamedTuple

import netCDF4
import numpy as np
import xarray as xr

from xr_wenkf.aliases import Attrs
from xr_wenkf.containers import RANGE_ATTRIBUTES
from xr_wenkf.kernels.arrays import Array
from xr_wenkf.metadata.roles import AXIS_OF, role_of

_MOST_MARKS = 4  # different numbers that a model may use for cells without data


class Validity(NamedTuple):
    """How a variable is packed, and which of its stored numbers are no data."""

    scale: float = 1.0
    offset: float = 0.0
    is_whole: bool = False  # whether it is stored as integers
    low: float | None = None
    high: float | None = None
    default_fill: float | None = None

    @classmethod
    def of(cls, attrs: Attrs, encoding: Attrs) -> "Validity":
        """Read a decoded variable's metadata.

        Arithmetic keeps the attributes but drops the encoding, so without one all values are valid.
        """
        stored = np.dtype(encoding.get("dtype", object))
        if stored.kind not in "iuf":
            return cls()
        scale, offset = float(encoding.get("scale_factor", 1)), float(encoding.get("add_offset", 0))
        low, high = _read_range(attrs, stored, encoding)
        if stored.kind != "f" and _is_for_unpacked(low, high, scale, stored):
            ends = [end if end is None else np.round((end - offset) / scale) for end in (low, high)]
            low, high = ends if scale > 0 else ends[::-1]
        is_count = stored.itemsize == 1 and "scale_factor" not in encoding  # it needs all 256
        has_default = encoding.get("_FillValue") is None and not is_count
        default_fill: Any = netCDF4.default_fillvals.get(stored.str[1:]) if has_default else None
        return cls(scale, offset, stored.kind != "f", low, high, default_fill)

    def pack(self, values: Array) -> Array:
        """Decoded values as the numbers that the file holds."""
        if (self.scale, self.offset) == (1, 0):
            return values
        packed = (values - self.offset) / self.scale
        return np.round(packed) if self.is_whole else packed

    def mask(self, values: Array) -> Array:
        """Decoded values, with NaN for those that are no data."""
        if (self.low, self.high, self.default_fill) == (None, None, None):
            return values
        packed, invalid = self.pack(values), np.zeros_like(values, bool)
        if self.low is not None:
            invalid |= packed < self.low
        if self.high is not None:
            invalid |= packed > self.high
        if self.default_fill is not None:
            invalid |= packed == self.default_fill
        if isinstance(invalid, np.ndarray) and not invalid.any():
            return values
        return np.where(invalid, np.nan, values)

    def mask_field(self, values: Array, name: Hashable) -> Array:
        """As `mask`, but refuse a range that leaves nothing of what looks like data."""
        masked = self.mask(values)
        if masked is not values and np.isnan(masked).all():
            numbers = np.unique(values[np.isfinite(values)])
            if len(numbers) > _MOST_MARKS:
                raise ValueError(
                    f"{name!r} holds values from {numbers[0]:.6g} to {numbers[-1]:.6g}, all "
                    "beyond its valid_range, valid_min or valid_max. Correct or delete that "
                    "attribute."
                )
        return masked


def _is_for_unpacked(low: float | None, high: float | None, scale: float, stored: np.dtype) -> bool:
    """Whether the limits of packed integers are meant for the unpacked values.

    CF says that they are not, but packing tools leave limits that are floats as they were. Floats
    that could be either are read such that they span more nearly what the integers can hold.
    """
    if not (isinstance(low, float) or isinstance(high, float)):
        return False
    holds = np.iinfo(stored)
    if low is None or high is None or low % 1 or high % 1:
        return True
    if not holds.min <= low < high <= holds.max:
        return True
    share = (high - low) / 256**stored.itemsize
    return abs(math.log(share / abs(scale))) < abs(math.log(share))


def _read_range(attrs: Attrs, stored: np.dtype, encoding: Attrs) -> list[Any]:
    """The valid minimum and maximum as Python numbers, which take the precision of the values."""
    ends: list[Any] = [attrs.get("valid_min"), attrs.get("valid_max")]
    if np.size(attrs.get("valid_range", ())) == 2:
        ends = list(np.ravel(attrs["valid_range"]))
    ends = [np.ravel(end)[0].item() if _is_number(end) else None for end in ends]
    if encoding.get("_Unsigned") != "true":
        return ends
    return [end % 256**stored.itemsize if isinstance(end, int) else end for end in ends]


def _is_number(value: Any) -> bool:
    return np.size(value) == 1 and np.asarray(value).dtype.kind in "iuf"


def list_maskable(dataset: xr.Dataset) -> list[Hashable]:
    """The variables that can hold NaN, but for positions, whose stated ranges are often wrong."""
    return [
        name
        for name, variable in dataset.data_vars.variables.items()
        if variable.dtype.kind == "f" and role_of(name, variable.attrs) not in (*AXIS_OF, "time")
    ]


def mark_masked(variable: xr.Variable) -> None:
    """Move the valid range of a masked variable to its encoding, as xarray does a fill value.

    Integers that declare no fill value get the default one, so that they can be written again.
    """
    ranges = {key: variable.attrs[key] for key in RANGE_ATTRIBUTES if key in variable.attrs}
    variable.attrs = {key: value for key, value in variable.attrs.items() if key not in ranges}
    variable.encoding = variable.encoding | ranges
    if _lacks_integer_fill(variable.encoding):
        stored = np.dtype(variable.encoding["dtype"])
        is_unsigned = stored.kind == "i" and variable.encoding.get("_Unsigned") == "true"
        fill = -1 if is_unsigned else netCDF4.default_fillvals[stored.str[1:]]
        variable.encoding["_FillValue"] = stored.type(fill)


def _lacks_integer_fill(encoding: Attrs) -> bool:
    is_declared = any(encoding.get(key) is not None for key in ("_FillValue", "missing_value"))
    return np.dtype(encoding.get("dtype", float)).kind in "iu" and not is_declared


def mask_invalid(dataset: xr.Dataset) -> xr.Dataset:
    """Mask a Dataset that xarray opened.

    A default fill in floats is not worth a copy: the analysis takes all such huge values for gaps.
    """
    names = [
        name
        for name, variable in dataset.data_vars.variables.items()
        if variable.attrs.keys() & RANGE_ATTRIBUTES or _lacks_integer_fill(variable.encoding)
    ]
    if not names:
        return dataset
    masked = dataset.copy()
    for name in set(names).intersection(list_maskable(dataset)):
        variable = masked.variables[name]
        mask = partial(Validity.of(variable.attrs, variable.encoding).mask_field, name=name)
        if variable.chunks:
            variable.data = variable.data.map_blocks(mask, dtype=variable.dtype)
        else:
            variable.data = mask(variable.values)
        mark_masked(variable)
    return masked
