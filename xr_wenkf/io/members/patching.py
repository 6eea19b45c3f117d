"""Write new values into a copy of a member's file, with that file's own packing and fills."""

import contextlib
import os
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from xr_wenkf.aliases import Attrs
from xr_wenkf.containers import (
    PACKING,
    RANGE_ATTRIBUTES,
    STALE_ATTRIBUTES,
    valid_limits,
    with_history,
)
from xr_wenkf.io.classic import read_header
from xr_wenkf.io.contiguous import Stored, find_in_hdf5
from xr_wenkf.io.groups import walk_groups
from xr_wenkf.io.members.halos import Halo, at_level
from xr_wenkf.io.members.views import Place, Window
from xr_wenkf.io.storage import is_filtered
from xr_wenkf.kernels.arrays import Array

OpenFile = Any  # a netCDF4 Dataset, an h5py File or a Zarr group
_MOST_KEPT = 128
_CANNOT_WRITE = -103  # NetCDF's error for an HDF5 file that it did not make
_kept: dict[tuple[int, Path], OpenFile] = {}


@dataclass(frozen=True)
class Slot:
    """Where one member's values of a variable go, and how that file stores them."""

    copy: Path
    original: Path
    name: str  # with its group
    window: Window
    dims: tuple[Hashable, ...]
    encoding: Attrs
    limits: list[Any]
    stale: tuple[str, ...]  # the attributes that a changed value outdates
    # xarray's readers take the lock of the process that opened them along to a worker.
    lock: contextlib.AbstractContextManager[object] = NETCDF4_PYTHON_LOCK
    halos: tuple[Halo, ...] = ()
    in_hdf5: Stored | None = None  # where the variable lies in the original, and so in its copy

    @classmethod
    def of(cls, stored: xr.Variable, place: Place, original: Path, copy: Path) -> "Slot":
        """Describe a variable, which was opened from the `original` file."""
        stale = tuple(key for key in STALE_ATTRIBUTES if key in stored.attrs)
        storage = stored.dims, stored.encoding, valid_limits(stored.attrs), stale
        slot = cls(copy.absolute(), original, place.path, place.window, *storage)
        encoding = stored.encoding
        if not encoding.get("contiguous") or "quantize_mode" in encoding:
            return slot
        kind = tuple(encoding["original_shape"]), np.dtype(encoding["dtype"])
        return replace(slot, in_hdf5=find_in_hdf5(original, place.path, *kind))

    def find_direct(self) -> Stored | None:
        """Where the variable lies in the copy, if it can be written without the library."""
        if self.stale:
            return None
        if self.in_hdf5:
            return self.in_hdf5._replace(path=self.copy)
        return header.variables.get(self.name) if (header := read_header(self.copy)) else None

    def cleared(self) -> "Slot":
        """The slot after `clear`."""
        encoding = {key: value for key, value in self.encoding.items() if key != "add_offset"}
        return replace(self, encoding=encoding, limits=[None, None], stale=())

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


@contextlib.contextmanager
def _open(
    path: Path, lock: contextlib.AbstractContextManager[object] = NETCDF4_PYTHON_LOCK
) -> Iterator[OpenFile]:
    """A file or a store for writing, with values as they are stored."""
    if path.is_dir():
        import zarr

        yield zarr.open_group(path, mode="r+", use_consolidated=False)
        return
    # The library is not thread-safe, and xarray's readers hold this lock.
    with lock, contextlib.ExitStack() as stack:
        if (file := _kept.get(key := (os.getpid(), path))) is None:
            file = _open_netcdf(path, key in _kept)
            if file is None:
                import h5py

                file = h5py.File(path, "r+")
            # The library's buffers of a classic file would miss what is written directly.
            if key in _kept and not read_header(path):
                _kept[key] = file
            else:
                stack.enter_context(file)
        yield file


class _DirectVariable:
    """A variable that is read and written directly, by indexing as one of the library is."""

    def __init__(self, stored: Stored) -> None:
        self._stored, self.dtype = stored, stored.dtype.newbyteorder("=")

    def __getitem__(self, index: Any) -> Array:
        return self._stored.read(index)

    def __setitem__(self, index: Any, values: Array) -> None:
        self._stored.write(() if index is ... else index, values)


@contextlib.contextmanager
def _open_variable(slot: Slot) -> Iterator[Any]:
    """The variable of a slot for writing, with values as they are stored."""
    if stored := slot.find_direct():
        with slot.lock:
            yield _DirectVariable(stored)
        return
    with _open(slot.copy, slot.lock) as file:
        yield file[slot.name]


def _open_netcdf(path: Path, is_kept: bool) -> OpenFile | None:
    """None for plain HDF5, which the NetCDF library can read, but not write without harm."""
    import netCDF4

    try:
        file = netCDF4.Dataset(path, "r+")
    except OSError as problem:
        if problem.errno == _CANNOT_WRITE:
            return None
        raise
    groups = walk_groups(file)
    if file.disk_format == "HDF5":
        if any(dim.startswith("phony_dim_") for group in groups for dim in group.dimensions):
            file.close()
            return None
        for variable in (v for group in groups for v in group.variables.values() if is_kept):
            variable.set_var_chunk_cache(0)
    file.set_auto_maskandscale(False)
    return file


@contextlib.contextmanager
def keep_open(paths: Sequence[Path]) -> Iterator[None]:
    """Keep these files open between this process's writes, as each opening reads megabytes."""
    keys = [(os.getpid(), path.absolute()) for path in paths[:_MOST_KEPT]]
    _kept.update(dict.fromkeys(keys))
    try:
        yield
    finally:
        with NETCDF4_PYTHON_LOCK, contextlib.ExitStack() as stack:
            for file in map(_kept.pop, keys):
                if file is not None:
                    stack.callback(file.close)


def write_block(slot: Slot, block: xr.Variable, region: dict[Hashable, slice]) -> None:
    """Write the values of `block` that differ from the file's."""
    index = slot.index(region)
    new = block.set_dims(slot.dims).values if slot.dims else block.values
    with _mark_writing(slot), _open_variable(slot) as target:
        if _is_stored_as_it_is(new, target.dtype, slot):
            target[index or ...] = new
            return
        stored = np.array(target[index or ...])
        old = _decode(stored, slot.encoding)
        changed = (new != old) & ~(np.isnan(new) & np.isnan(old))
        if changed.any():
            stored[changed] = _encode(new[changed], stored.dtype, slot)
            _check_range(new[changed], stored[changed], slot)
            _drop_attributes(target, slot.stale)
            if "least_significant_digit" in slot.encoding and hasattr(target, "ncattrs"):
                # netCDF4 would round all that it writes, fill values too, and has no switch.
                type(target)._has_lsd.__set__(target, False)
            target[index or ...] = stored


def _is_stored_as_it_is(values: Array, dtype: np.dtype, slot: Slot) -> bool:
    """Whether values need no packing or checks, and so can overwrite without a read."""
    special = {"scale_factor", "add_offset", "least_significant_digit", "quantize_mode"}
    plain = values.dtype == dtype and not (special & set(slot.encoding) or slot.stale)
    return plain and all(limit is None for limit in slot.limits) and not np.isnan(values).any()


def _drop_attributes(target: Any, keys: Sequence[str]) -> None:
    if hasattr(target, "ncattrs"):
        for key in set(keys) & set(target.ncattrs()):
            target.delncattr(key)
    elif keys:
        for key in set(keys) & set(target.attrs):
            del target.attrs[key]


def refill_halos(slot: Slot) -> None:
    """Fill the halos of a variable from its new interior, as they were filled in the original."""
    with _open(slot.copy) as file:
        target, index = file[slot.name], at_level(slot.window)
        values = np.array(target[index])
        for halo in slot.halos:
            values = values.take(halo.sources(values.shape[halo.axis]), halo.axis)
        target[index] = values


def clear(slots: Sequence[Slot]) -> None:
    """Set whole variables of one file to zero, and drop what would shift or refuse an increment."""
    with _open(slots[0].copy, slots[0].lock) as file:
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
    try:
        (mark := slot.copy.with_name(f"{slot.copy.name}.writing")).touch(exist_ok=False)
    except FileExistsError:
        raise RuntimeError(
            f"A worker was lost while it wrote {slot.name!r} of {slot.original.name}, which may "
            "have damaged the new file. Nothing was kept; run the analysis again."
        ) from None
    try:
        yield
    finally:
        mark.unlink(missing_ok=True)


def _check_range(values: Array, stored: Array, slot: Slot) -> None:
    """Refuse values outside the file's valid range, which readers would take for missing."""
    for limit, beyond in zip(slot.limits, (np.less, np.greater), strict=True):
        if limit is None:
            continue
        is_packed = stored.dtype.kind == "f" or np.asarray(limit).dtype.kind != "f"
        own, limit = (stored if is_packed else values), np.asarray(limit)
        if is_packed and slot.encoding.get("_Unsigned") == "true":
            own, limit = (a.astype(stored.dtype).view(f"u{stored.itemsize}") for a in (own, limit))
        if (invalid := beyond(own, limit) & ~np.isnan(values)).any():
            raise ValueError(
                f"{slot.name!r} would reach {values[invalid][0]:.6g}, beyond its valid range in "
                f"{slot.original}. Set bounds, or widen the range in the members' files."
            )


def _decode(stored: Array, encoding: Attrs) -> Array:
    attrs = {key: encoding[key] for key in PACKING[1:] if encoding.get(key) is not None}
    if not attrs:
        return stored
    table = xr.Dataset({"values": ("cell", stored.ravel(), attrs)})
    return xr.decode_cf(table)["values"].values.reshape(stored.shape)


def _encode(values: Array, dtype: np.dtype, slot: Slot) -> Array:
    encoding = slot.encoding
    scale, offset = float(encoding.get("scale_factor", 1)), float(encoding.get("add_offset", 0))
    fills = [f for key in ("_FillValue", "missing_value") for f in np.ravel(encoding.get(key, ()))]
    packed, gaps = (values.astype(float) - offset) / scale, np.isnan(values)
    if dtype.kind == "f":
        return np.where(gaps, fills[0] if fills else np.nan, packed).astype(dtype)
    kind = np.dtype(f"u{dtype.itemsize}") if encoding.get("_Unsigned") == "true" else dtype
    limits, packed = np.iinfo(kind), np.round(np.where(gaps, 0, packed))
    stored = packed.clip(limits.min, limits.max).astype(kind).astype(dtype)
    beyond = (packed < limits.min) | (packed > limits.max) | np.isin(stored, fills)
    if (unfit := np.where(gaps, not fills, beyond)).any():
        low, high = sorted(offset + scale * limit for limit in (limits.min + 1, limits.max - 1))
        raise ValueError(
            f"{slot.original} packs {slot.name!r} as {dtype}, which holds {low:.6g} to {high:.6g} "
            f"but not {values[unfit][0]:.6g}. Set bounds, or store the variable as floats."
        )
    return np.where(gaps, fills[0] if fills else 0, stored)


def update_header(path: Path, lines: str) -> None:
    """Append `lines` to the `history` attribute of a file or a Zarr store."""
    with _open(path) as file:
        if lines and path.is_dir():
            file.attrs.put(with_history(dict(file.attrs), lines))
        elif lines and not hasattr(file, "ncattrs"):
            earlier = file.attrs.get("history", "")
            earlier = earlier.decode(errors="replace") if isinstance(earlier, bytes) else earlier
            text = with_history({"history": earlier}, lines)["history"]
            file.attrs["history"] = np.bytes_(text.encode())
        elif lines:
            # As bytes it stays a char attribute, which is all that Fortran can read.
            file.history = with_history(vars(file), lines)["history"].encode()
    if (path / ".zmetadata").exists():
        import zarr

        zarr.consolidate_metadata(path)
