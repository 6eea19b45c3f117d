"""Mask the invalid values of a model's fields, and refuse a valid range that they contradict."""

import statistics
from collections import Counter
from collections.abc import Hashable, Iterator
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xr_wenkf.aliases import Attrs
from xr_wenkf.containers import RANGE_ATTRIBUTES
from xr_wenkf.metadata.dimensions import member_dimension
from xr_wenkf.metadata.roles import AXIS_OF, role_of
from xr_wenkf.metadata.validity import Validity, stored_type, undo_sign
from xr_wenkf.numerics.arrays import Array

VALIDITY = "wenkf_validity"  # in the encoding of a variable that has been masked
# A code is a number that stands for no data, such as 254 for land in a field of sea ice.
# Float limits on packed integers are read as stored numbers only if they then exclude all
# flag_values, or at most this many recurring numbers.
_MOST_CODES = 8  # in one variable
_CELLS_PER_CODE = 4  # the median code fills this many or more; a storm's extremes fill one each
_BLOCK_SIZE = 2**18


def read_validity(variable: xr.Variable) -> Validity:
    """A variable's Validity.

    Float limits on packed integers are read as packed numbers, as netCDF4 reads them, if they then
    mask the variable's flags or only its no-data codes.
    """
    validity = Validity.of(variable.attrs, variable.encoding)
    as_netcdf4 = Validity.of(variable.attrs, variable.encoding, as_netcdf4=True)
    if as_netcdf4 == validity:
        return validity
    if _sets_flags_apart(as_netcdf4, validity, variable) or _masks_only_codes(as_netcdf4, variable):
        return as_netcdf4
    return validity


def _sets_flags_apart(validity: Validity, other: Validity, variable: xr.Variable) -> bool:
    """Whether the variable's `flag_values` are all invalid, and not so under the `other` range."""
    flags = np.ravel(variable.attrs.get("flag_values", ()))
    if flags.dtype.kind not in "iu":  # floats may have been left unpacked too
        return False
    values = undo_sign(flags.astype(float), variable.encoding) * validity.scale + validity.offset
    return bool(validity.is_invalid(values).all() and not other.is_invalid(values).all())


def _masks_only_codes(validity: Validity, variable: xr.Variable) -> bool:
    """Whether the valid values vary, and the others are a few numbers that recur, as for land."""
    cells: Counter[float] = Counter()
    varies = False
    for values in _read_blocks(variable):
        numbers, counts = np.unique(values, return_counts=True)
        invalid = validity.is_invalid(numbers)
        cells.update(dict(zip(numbers[invalid], counts[invalid], strict=True)))
        if len(cells) > _MOST_CODES:
            return False
        varies = varies or bool(np.sum(~invalid) > _MOST_CODES)
    return varies and (not cells or statistics.median(cells.values()) >= _CELLS_PER_CODE)


def check_range(validity: Validity, variable: xr.Variable, label: str) -> None:
    """Refuse a range that masks most of the distinct values, as after a change of units.

    Reading stops, and the range is accepted, at the first varying block that is mostly valid.
    """
    if not validity.has_range:
        return
    example = None
    for values in _read_blocks(variable):
        numbers = np.unique(values)
        masked = numbers[validity.is_invalid(numbers)]
        kept = len(numbers) - len(masked)
        if len(masked) > max(kept, _MOST_CODES):
            example = masked[-1]
        elif kept > _MOST_CODES:
            return
    if example is not None:
        ends = validity.low, validity.high
        low, high = sorted(end * validity.scale + validity.offset for end in ends)
        raise ValueError(
            f"{label} holds values such as {example:.6g}, mostly beyond its valid range of "
            f"{low:.6g} to {high:.6g}. Correct or delete the attribute valid_range, valid_min or "
            "valid_max."
        )


def _read_blocks(variable: xr.Variable) -> Iterator[Array]:
    """The finite values, in blocks that lie together in the file."""
    if variable.size <= _BLOCK_SIZE:
        values = variable.values
        yield values[np.isfinite(values)]
        return
    dim, size = next((dim, size) for dim, size in variable.sizes.items() if size > 1)
    for half in (slice(size // 2), slice(size // 2, None)):
        yield from _read_blocks(variable.isel({dim: half}))


def list_maskable(dataset: xr.Dataset) -> list[Hashable]:
    """The variables that can hold NaN, except positions, whose stated ranges are often wrong."""
    return [
        name
        for name, variable in dataset.data_vars.variables.items()
        if variable.dtype.kind == "f" and role_of(name, variable.attrs) not in (*AXIS_OF, "time")
    ]


def mark_masked(variable: xr.Variable, validity: Validity) -> None:
    """Move the valid range of a masked variable to its encoding, as xarray does a fill value.

    Integers that declare no fill value are given an invalid number as one, so that they can be
    written again.
    """
    ranges = {key: variable.attrs[key] for key in RANGE_ATTRIBUTES if key in variable.attrs}
    variable.attrs = {key: value for key, value in variable.attrs.items() if key not in ranges}
    encoding: dict[Hashable, Any] = variable.encoding | ranges | {VALIDITY: validity}
    is_declared = any(encoding.get(key) is not None for key in ("_FillValue", "missing_value"))
    if validity.is_whole and not is_declared:
        limits = np.iinfo(stored_type(encoding))
        beyond = [
            end for end in (limits.min, limits.max) if not validity.low <= end <= validity.high
        ]
        if fills := [*validity.fills, *beyond]:
            encoding["_FillValue"] = np.array(fills[0]).astype(encoding["dtype"])[()]
    variable.encoding = encoding


def mask_invalid(dataset: xr.Dataset) -> xr.Dataset:
    """Mask a Dataset that xarray opened. A lazy one is judged chunk by chunk, when it is computed.

    A default fill in floats is left, to save a copy: the analysis takes such huge values for gaps.
    """
    validities = {}
    for name in list_maskable(dataset):
        variable = dataset.variables[name]
        validity = Validity.of(variable.attrs, variable.encoding)
        may_hold_fills = validity.is_whole and validity.fills and VALIDITY not in variable.encoding
        if validity.has_range or may_hold_fills:
            validities[name] = validity
    if not validities:
        return dataset
    masked = dataset.copy()
    member = member_dimension(dataset)
    for name, validity in validities.items():
        variable = masked.variables[name]
        mask = partial(_mask_members, variable.dims, variable.attrs, variable.encoding, member)
        if variable.chunks:
            mask = partial(mask, f"A chunk of {name!r}")
            variable.data = variable.data.map_blocks(mask, dtype=variable.dtype)
        else:
            variable.data = mask(repr(name), variable.values)
        mark_masked(variable, validity)
    return masked


def _mask_members(
    dims: tuple[Hashable, ...],
    attrs: Attrs,
    encoding: Attrs,
    member: Hashable,
    label: str,
    values: Array,
) -> Array:
    """Mask the members that have the packing in `encoding`.

    Each member's file may be packed differently, and xarray keeps only the first file's encoding
    when it concatenates them.
    """
    variable = xr.Variable(dims, values, attrs, encoding)
    validity = read_validity(variable)
    invalid = validity.is_invalid(values)
    if not invalid.any():
        return values
    within_member = tuple(axis for axis, dim in enumerate(dims) if dim != member)
    has_packing = validity.is_decodable(values).all(within_member, keepdims=True)
    if validity.has_range and (unclear := invalid & ~has_packing).any():
        raise ValueError(
            f"{label} holds {values[unclear][0]:.6g}, which may or may not be valid: it is beyond "
            "the range that goes with the first file's packing, but has been changed or was packed "
            "otherwise. Open the files with wk.open_ensemble, or delete the valid range."
        )
    check_range(validity, variable, label)
    return np.where(invalid & has_packing, np.nan, values)
