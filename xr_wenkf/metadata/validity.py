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
from xr_wenkf.metadata.dimensions import member_dimension
from xr_wenkf.metadata.roles import AXIS_OF, role_of

VALIDITY = "wenkf_validity"  # in the encoding of a variable that has been masked
_MOST_MARKS = 4  # different numbers that a model may use for cells without data


class Validity(NamedTuple):
    """How a variable is packed, and which of its stored numbers are no data."""

    scale: float = 1.0
    offset: float = 0.0
    is_whole: bool = False  # whether it is stored as integers
    low: float = -math.inf
    high: float = math.inf
    default_fill: float | None = None

    @classmethod
    def of(cls, attrs: Attrs, encoding: Attrs, sample: Array | None = None) -> "Validity":
        """Read a decoded variable's metadata.

        Arithmetic keeps the attributes but drops the encoding, so without one all values are valid.

        On packed integers, limits that are floats were as a rule left unpacked by a packing tool.
        netCDF4 takes them for stored numbers, and so do we where a `sample` bears that out.
        """
        stored = _stored_type(encoding)
        scale, offset = float(encoding.get("scale_factor", 1)), float(encoding.get("add_offset", 0))
        if stored.kind not in "iuf" or scale == 0:
            return cls()
        limits = _read_range(attrs, encoding)
        as_stored = cls(scale, offset, stored.kind != "f", *limits, _default_fill(encoding))
        if stored.kind == "f" or all(isinstance(end, int) or math.isinf(end) for end in limits):
            return as_stored
        low, high = as_stored.pack(np.array(limits if scale > 0 else limits[::-1], float))
        as_unpacked = as_stored._replace(low=low, high=high)
        if sample is None or any(math.isfinite(end) and end % 1 for end in limits):
            return as_unpacked
        return as_stored if _is_borne_out(as_stored, as_unpacked, sample) else as_unpacked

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
        numbers = self.low, self.high, self.default_fill or math.nan
        with np.errstate(over="ignore"):
            # Decoding may round by more than a step of the integers, so the limits go the same way.
            limits = np.array(numbers, np.result_type(values.dtype, np.float32))
            low, high, default_fill = self.pack(limits * self.scale + self.offset)
            packed = self.pack(values)
        return (packed < low) | (packed > high) | (packed == default_fill)

    def mask(self, values: Array) -> Array:
        """Decoded values, with NaN for those that are no data."""
        if not self.has_range and self.default_fill is None:
            return values
        invalid = self.is_invalid(values)
        if isinstance(invalid, np.ndarray) and not invalid.any():
            return values
        return np.where(invalid, np.nan, values)

    def mask_field(self, values: Array, label: str) -> Array:
        """As `mask`, but refuse a range that leaves nothing of what looks like data."""
        masked = self.mask(values)
        if masked is not values and np.isnan(masked).all():
            numbers = np.unique(values[np.isfinite(values)])
            if len(numbers) > _MOST_MARKS:
                low, high = (end * self.scale + self.offset for end in (self.low, self.high))
                raise ValueError(
                    f"{label} holds values from {numbers[0]:.6g} to {numbers[-1]:.6g}, all beyond "
                    f"its valid range of {low:.6g} to {high:.6g}. Correct or delete the attribute "
                    "valid_range, valid_min or valid_max."
                )
        return masked


def _is_borne_out(reading: Validity, other: Validity, sample: Array) -> bool:
    """Whether the sample tells two readings of a range apart, and `reading` masks only marks."""
    numbers = np.unique(sample[np.isfinite(sample)])
    invalid = reading.is_invalid(numbers)
    masks_only_marks = np.sum(invalid) <= _MOST_MARKS < np.sum(~invalid)
    return bool(masks_only_marks and np.any(invalid != other.is_invalid(numbers)))


def _stored_type(encoding: Attrs) -> np.dtype:
    """The type of the numbers in the file. A classic file has to mark those that are unsigned."""
    dtype = np.dtype(encoding.get("dtype", object))
    is_unsigned = dtype.kind == "i" and encoding.get("_Unsigned") == "true"
    return np.dtype(f"u{dtype.itemsize}") if is_unsigned else dtype


def _default_fill(encoding: Attrs) -> Any:
    """What a cell that was never written holds, unless that is declared or may be a value."""
    stored = _stored_type(encoding)
    is_count = stored.itemsize == 1 and "scale_factor" not in encoding  # it needs all 256
    if is_count or stored != encoding["dtype"] or encoding.get("_FillValue") is not None:
        return None
    return netCDF4.default_fillvals.get(stored.str[1:])


def _read_range(attrs: Attrs, encoding: Attrs) -> tuple[float, float]:
    """The valid minimum and maximum as Python numbers, which are infinite where not stated."""
    ends = attrs.get("valid_min"), attrs.get("valid_max")
    if np.size(attrs.get("valid_range", ())) == 2:
        ends = tuple(np.ravel(attrs["valid_range"]))
    stored = _stored_type(encoding)

    def read(end: Any, default: float) -> float:
        if np.size(end) != 1 or np.asarray(end).dtype.kind not in "iuf":
            return default
        number = np.ravel(end)[0].item()
        is_wrapped = stored != encoding["dtype"] and isinstance(number, int)
        return number % 256**stored.itemsize if is_wrapped else number

    return read(ends[0], -math.inf), read(ends[1], math.inf)


def list_maskable(dataset: xr.Dataset) -> list[Hashable]:
    """The variables that can hold NaN, but for positions, whose stated ranges are often wrong."""
    return [
        name
        for name, variable in dataset.data_vars.variables.items()
        if variable.dtype.kind == "f" and role_of(name, variable.attrs) not in (*AXIS_OF, "time")
    ]


def mark_masked(variable: xr.Variable, validity: Validity) -> None:
    """Move the valid range of a masked variable to its encoding, as xarray does a fill value.

    Integers that declare no fill value get one that is no data, so that they can be written again.
    """
    ranges = {key: variable.attrs[key] for key in RANGE_ATTRIBUTES if key in variable.attrs}
    variable.attrs = {key: value for key, value in variable.attrs.items() if key not in ranges}
    encoding: dict[Hashable, Any] = variable.encoding | ranges | {VALIDITY: validity}
    is_declared = any(encoding.get(key) is not None for key in ("_FillValue", "missing_value"))
    if validity.is_whole and not is_declared:
        holds = np.iinfo(_stored_type(encoding))
        beyond = [end for end in (holds.min, holds.max) if not validity.low <= end <= validity.high]
        if (fill := validity.default_fill or next(iter(beyond), None)) is not None:
            encoding["_FillValue"] = np.array(fill).astype(encoding["dtype"])[()]
    variable.encoding = encoding


def mask_invalid(dataset: xr.Dataset) -> xr.Dataset:
    """Mask a Dataset that xarray opened.

    A default fill in floats is not worth a copy: the analysis takes all such huge values for gaps.
    """
    validities = {}
    for name in list_maskable(dataset):
        variable = dataset.variables[name]
        validity = Validity.of(variable.attrs, variable.encoding)
        may_be_unwritten = validity.is_whole and validity.default_fill is not None
        if validity.has_range or (may_be_unwritten and VALIDITY not in variable.encoding):
            validities[name] = validity
    if not validities:
        return dataset
    masked, member = dataset.copy(), member_dimension(dataset)
    for name, validity in validities.items():
        variable = masked.variables[name]
        if validity.is_packed and member in variable.dims:
            variable.data = _mask_shared(variable, validity, member).data
        elif variable.chunks:
            mask = partial(validity.mask_field, label=repr(name))
            variable.data = variable.data.map_blocks(mask, dtype=variable.dtype)
        else:
            variable.data = validity.mask_field(variable.values, repr(name))
        mark_masked(variable, validity)
    return masked


def _mask_shared(variable: xr.Variable, validity: Validity, member: Hashable) -> xr.Variable:
    """Mask the cells where all members hold the same invalid number, such as land.

    Each member may have had its own packing, and xarray keeps only the first when it joins them.
    """
    first = variable.isel({member: 0})
    is_invalid = first.copy(data=validity.is_invalid(first.data))
    return variable.where(~(is_invalid & (variable == first).all([member])))
