"""Write new values into a copy of a member's file, with that file's own packing and fills."""

import contextlib
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xr_wenkf.aliases import Attrs
from xr_wenkf.containers import PACKING, RANGE_ATTRIBUTES, STALE_ATTRIBUTES
from xr_wenkf.io.members.copies import open_copy
from xr_wenkf.io.members.halos import Halo, at_level
from xr_wenkf.io.members.views import StoredLocation, Window
from xr_wenkf.io.netcdf import LOCK, Lock, is_filtered
from xr_wenkf.metadata.masking import VALIDITY
from xr_wenkf.metadata.validity import Validity, stored_type
from xr_wenkf.numerics.arrays import Array

# netCDF4 rounds all that it writes to a variable with this attribute, also fill values and packed
# integers. So the attribute has another name while the values are written.
_ROUNDING, _NO_ROUNDING = "least_significant_digit", "least_significant_digi_"


@dataclass(frozen=True)
class Slot:
    """Where one member's values of a variable go, and how that file stores them."""

    copy: Path
    original: Path
    name: str  # with its group
    window: Window
    dims: tuple[Hashable, ...]
    encoding: Attrs
    validity: Validity
    stale: tuple[str, ...]  # the attributes that become wrong if a value changes
    # Sent along to a worker, where xarray's readers use the lock of the process that opened them.
    lock: Lock = LOCK
    halos: tuple[Halo, ...] = ()
    gap: float = np.nan  # what is written for a missing float, if no fill value is declared

    @classmethod
    def of(cls, stored: xr.Variable, place: StoredLocation, original: Path, copy: Path) -> "Slot":
        """Describe a variable, which was opened from the `original` file."""
        return cls(
            copy=copy.absolute(),
            original=original,
            name=place.path,
            window=place.window,
            dims=stored.dims,
            encoding=stored.encoding,
            validity=stored.encoding.get(VALIDITY) or Validity.of(stored.attrs, stored.encoding),
            stale=tuple(key for key in STALE_ATTRIBUTES if key in stored.attrs),
        )

    def cleared(self) -> "Slot":
        """The slot as it is after `clear` has zeroed its variable for increments."""
        encoding = {key: value for key, value in self.encoding.items() if key != "add_offset"}
        return replace(self, encoding=encoding, validity=Validity.of({}, encoding), stale=(), gap=0)

    def index(self, region: dict[Hashable, slice]) -> Window:
        """The index in the stored variable of a region of the analysed one."""
        wanted = [region.get(dim, slice(None)) for dim in self.dims]
        index: list[int | slice] = []
        for entry in self.window:
            if isinstance(entry, slice):
                cells = range(entry.start, entry.stop)[wanted.pop(0)]
                entry = slice(cells.start, cells.stop)
            index.append(entry)
        return (*index, *wanted)


def write_block(slot: Slot, block: xr.Variable, region: dict[Hashable, slice]) -> None:
    """Write the values of `block` that differ from the file's. A missing cell stays as it was."""
    index = slot.index(region) or ...
    new = block.set_dims(slot.dims).values if slot.dims else block.values
    with _mark_writing(slot), open_copy(slot.copy, slot.lock) as file:
        target = file[slot.name]
        if _is_stored_as_it_is(new, target.dtype, slot):
            target[index] = new
            return
        stored = np.array(target[index])
        old = _decode(stored, slot)
        changed = (new != old) & ~(np.isnan(new) & np.isnan(old))
        if changed.any():
            stored[changed] = _encode(new[changed], stored.dtype, slot)
            _check_readable(new[changed], stored[changed], slot)
            _drop_attributes(target, slot.stale)
            target[index] = stored


def _is_stored_as_it_is(values: Array, dtype: np.dtype, slot: Slot) -> bool:
    """Whether values need no packing or checks, and so can overwrite without a read."""
    is_packed = {"scale_factor", "add_offset", "quantize_mode"} & set(slot.encoding)
    is_plain = values.dtype == dtype and not (is_packed or slot.validity.has_range or slot.stale)
    return is_plain and not np.isnan(values).any()


def _drop_attributes(target: Any, keys: Sequence[str]) -> None:
    if hasattr(target, "ncattrs"):
        for key in set(keys) & set(target.ncattrs()):
            target.delncattr(key)
    elif keys:
        for key in set(keys) & set(target.attrs):
            del target.attrs[key]


def switch_rounding(slots: Sequence[Slot], *, on: bool) -> None:
    """Turn netCDF4's rounding of the slots' variables off before they are written, or on after."""
    old, new = (_NO_ROUNDING, _ROUNDING) if on else (_ROUNDING, _NO_ROUNDING)
    for slot in slots:
        if _ROUNDING in slot.encoding:
            with open_copy(slot.copy, slot.lock) as file:
                target = file[slot.name]
                if hasattr(target, "ncattrs") and old in target.ncattrs():
                    target.renameAttribute(old, new)


def refill_halos(slot: Slot) -> None:
    """Fill the halos of a variable from its new interior, as they were filled in the original."""
    with open_copy(slot.copy) as file:
        target, index = file[slot.name], at_level(slot.window)
        values = np.array(target[index])
        for halo in slot.halos:
            values = values.take(halo.sources(values.shape[halo.axis]), halo.axis)
        target[index] = values


def clear(slots: Sequence[Slot]) -> None:
    """Zero whole variables of one file for increments, and drop their offsets and valid ranges."""
    with open_copy(slots[0].copy, slots[0].lock) as file:
        for name in {slot.name for slot in slots}:
            _drop_attributes(file[name], ("add_offset", *RANGE_ATTRIBUTES, *STALE_ATTRIBUTES))
            file[name][...] = np.zeros(file[name].shape, file[name].dtype)


@contextlib.contextmanager
def _mark_writing(slot: Slot) -> Iterator[None]:
    """Keep a marker file during a risky write, so that a retry detects a worker's death."""
    filtered = is_filtered(slot.encoding)
    if slot.copy.is_dir() or not (filtered or slot.stale or slot.copy == slot.original.absolute()):
        yield
        return
    marker = slot.copy.with_name(f"{slot.copy.name}.writing")
    try:
        marker.touch(exist_ok=False)
    except FileExistsError:
        raise RuntimeError(
            f"A worker was lost while it wrote {slot.name!r} of {slot.original.name}, which may "
            "have damaged the new file. Nothing was kept; run the analysis again."
        ) from None
    try:
        yield
    finally:
        marker.unlink(missing_ok=True)


def _check_readable(values: Array, stored: Array, slot: Slot) -> None:
    """Refuse values that readers of the file would take for missing."""
    if (lost := np.isnan(_decode(stored, slot)) & ~np.isnan(values)).any():
        raise ValueError(
            f"{slot.name!r} would reach {values[lost][0]:.6g}, beyond its valid range in "
            f"{slot.original}. Set bounds, or widen the range in the members' files."
        )


def _decode(stored: Array, slot: Slot) -> Array:
    attrs = {key: slot.encoding[key] for key in PACKING[1:] if slot.encoding.get(key) is not None}
    if attrs:
        table = xr.Dataset({"values": ("cell", stored.ravel(), attrs)})
        stored = xr.decode_cf(table)["values"].values.reshape(stored.shape)
    return slot.validity.mask(stored)


def _encode(values: Array, dtype: np.dtype, slot: Slot) -> Array:
    encoding = slot.encoding
    scale, offset = float(encoding.get("scale_factor", 1)), float(encoding.get("add_offset", 0))
    fills = [
        *np.ravel(encoding.get("_FillValue", ())),
        *np.ravel(encoding.get("missing_value", ())),
    ]
    packed = (values.astype(float) - offset) / scale
    gaps = np.isnan(values)
    if dtype.kind == "f":
        return np.where(gaps, fills[0] if fills else slot.gap, packed).astype(dtype)
    kind = stored_type({**encoding, "dtype": dtype})
    limits = np.iinfo(kind)
    packed = np.round(np.where(gaps, 0, packed))
    stored = packed.clip(limits.min, limits.max).astype(kind).astype(dtype)
    beyond = (packed < limits.min) | (packed > limits.max) | np.isin(stored, fills)
    if (unfit := np.where(gaps, not fills, beyond)).any():
        low, high = sorted(offset + scale * limit for limit in (limits.min + 1, limits.max - 1))
        raise ValueError(
            f"{slot.original} packs {slot.name!r} as {dtype}, which holds {low:.6g} to {high:.6g} "
            f"but not {values[unfit][0]:.6g}. Set bounds, or store the variable as floats."
        )
    return np.where(gaps, fills[0] if fills else 0, stored)
