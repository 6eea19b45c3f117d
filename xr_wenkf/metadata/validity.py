"""The values that the netCDF4 library masks and xarray does not.

Those lie beyond a variable's valid range, were never written and hold the type's default fill, or
are the `missing_value` of integers that are marked as unsigned.
"""

import math
from typing import Any, NamedTuple

import netCDF4
import numpy as np

from xr_wenkf.aliases import Attrs
from xr_wenkf.numerics.arrays import Array


class Validity(NamedTuple):
    """How a variable is packed, and which of its stored numbers are no data."""

    scale: float = 1.0
    offset: float = 0.0
    is_whole: bool = False  # whether it is stored as integers
    low: float = -math.inf
    high: float = math.inf
    fills: tuple[float, ...] = ()  # those that xarray does not mask

    @classmethod
    def of(cls, attrs: Attrs, encoding: Attrs, *, as_netcdf4: bool = False) -> "Validity":
        """Read a decoded variable's metadata.

        Arithmetic keeps the attributes but drops the encoding, so without one all values are valid.

        On packed integers, limits that are floats were as a rule left unpacked by a packing tool.
        `as_netcdf4` takes them for stored numbers if the stored type can hold them.
        """
        stored = stored_type(encoding)
        scale, offset = float(encoding.get("scale_factor", 1)), float(encoding.get("add_offset", 0))
        if stored.kind not in "iuf" or scale == 0:
            return cls()
        limits = _read_range(attrs, encoding)
        as_stored = cls(scale, offset, stored.kind != "f", *limits, _list_fills(encoding))
        floats = [end for end in limits if isinstance(end, float) and math.isfinite(end)]
        if stored.kind == "f" or all(
            as_netcdf4 and _is_representable(stored, end) for end in floats
        ):
            return as_stored
        low, high = as_stored.pack(np.array(limits if scale > 0 else limits[::-1], float))
        return as_stored._replace(low=low, high=high)

    @property
    def has_range(self) -> bool:
        """Whether there is a limit at either end."""
        return (self.low, self.high) != (-math.inf, math.inf)

    @property
    def is_packed(self) -> bool:
        """Whether decoding changes the stored numbers."""
        return (self.scale, self.offset) != (1, 0)

    def pack(self, values: Array) -> Array:
        """Decoded values as the numbers that the file holds."""
        if not self.is_packed:
            return values
        packed = (values - self.offset) / self.scale
        return np.round(packed) if self.is_whole else packed

    def is_invalid(self, values: Array) -> Array:
        """Which decoded values are no data."""
        numbers = self.low, self.high, *self.fills
        with np.errstate(over="ignore"):
            # Decoding may round by more than one integer, so the limits are decoded and packed too.
            limits = np.array(numbers, np.result_type(values.dtype, np.float32))
            low, high, *fills = self.pack(limits * self.scale + self.offset)
            packed = self.pack(values)
        invalid = (packed < low) | (packed > high)
        for fill in fills:
            invalid = invalid | (packed == fill)
        return invalid

    def mask(self, values: Array) -> Array:
        """Decoded values, with NaN for those that are no data."""
        if not (self.has_range or self.fills):
            return values
        invalid = self.is_invalid(values)
        if isinstance(invalid, np.ndarray) and not invalid.any():
            return values
        return np.where(invalid, np.nan, values)

    def is_decodable(self, values: Array) -> Array:
        """Which values some stored number decodes to, bit for bit."""
        if not self.is_whole:
            return np.ones(values.shape, bool)
        return np.isnan(values) | (self.pack(values) * self.scale + self.offset == values)


def _is_representable(integers: np.dtype, number: float) -> bool:
    return number.is_integer() and np.iinfo(integers).min <= number <= np.iinfo(integers).max


def stored_type(encoding: Attrs) -> np.dtype:
    """The type of the numbers in the file. A classic file has to mark those that are unsigned."""
    dtype = np.dtype(encoding.get("dtype", object))
    mark = encoding.get("_Unsigned") if dtype.kind == "i" else None
    if mark == "True":
        raise ValueError(
            f'A variable in {encoding.get("source", "a file")} has _Unsigned = "True", which '
            'netCDF4 heeds and xarray does not. Change it to "true".'
        )
    return np.dtype(f"u{dtype.itemsize}") if mark == "true" else dtype


def undo_sign(numbers: Any, encoding: Attrs) -> Any:
    """Integers from an attribute as the variable holds them: -1 is 255 in unsigned bytes."""
    stored = stored_type(encoding)
    return numbers if stored == encoding["dtype"] else numbers % 256**stored.itemsize


def _list_fills(encoding: Attrs) -> tuple[float, ...]:
    """The stored numbers that stand for no data, and that xarray's decoding leaves."""
    stored = stored_type(encoding)
    if stored != encoding["dtype"]:
        declared = np.ravel(encoding.get("missing_value", ())).tolist()
        return tuple(undo_sign(number, encoding) for number in declared)
    is_count = stored.itemsize == 1 and "scale_factor" not in encoding  # may use all 256 values
    default = netCDF4.default_fillvals.get(stored.str[1:])
    if is_count or default is None or encoding.get("_FillValue") is not None:
        return ()
    return (stored.type(default).item(),)


def _read_range(attrs: Attrs, encoding: Attrs) -> tuple[float, float]:
    """The valid minimum and maximum as Python numbers, which are infinite where not stated."""
    ends = attrs.get("valid_min"), attrs.get("valid_max")
    if np.size(attrs.get("valid_range", ())) == 2:
        ends = tuple(np.ravel(attrs["valid_range"]))

    def read(end: Any, default: float) -> float:
        if np.size(end) != 1 or np.asarray(end).dtype.kind not in "iuf":
            return default
        number = np.ravel(end)[0].item()
        return undo_sign(number, encoding) if isinstance(number, int) else number

    return read(ends[0], -math.inf), read(ends[1], math.inf)
