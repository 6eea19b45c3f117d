"""Change values inside a copy of a member's file, on that file's own terms."""

import contextlib
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from xr_wenkf.containers import PACKING, STALE_ATTRIBUTES, valid_limits, with_history
from xr_wenkf.kernels.arrays import Array


@dataclass(frozen=True)
class Slot:
    """Where one member's values of a variable go, and how that file stores them."""

    copy: Path
    original: Path
    name: str
    dims: tuple[Any, ...]
    encoding: dict[str, Any]
    limits: list[Any]

    @classmethod
    def of(cls, header: xr.Dataset, name: Hashable, original: Path, copy: Path) -> "Slot":
        """From the opened original."""
        stored = header.variables[name]
        return cls(
            copy.absolute(),
            original,
            str(name),
            stored.dims,
            stored.encoding,
            valid_limits(stored.attrs),
        )


def writes(
    dataset: xr.Dataset, member: Hashable, slots: dict[Hashable, list[Slot]]
) -> dict[Hashable, list[Any]]:
    """Write each chunk, at once or as a task. Each gives the files that it changed, as a mask.

    A variable has one slot for each entry of `member`, or a single one where that is None.
    """
    import dask
    from dask.array.core import slices_from_chunks

    lock = dask.utils.get_scheduler_lock()
    results: dict[Hashable, list[Any]] = {}
    for name, own in slots.items():
        variable = dataset.variables[name]
        if not variable.chunks:
            whole = tuple(slice(0, size) for size in variable.shape)
            results[name] = [_write_chunk(variable.values, whole, variable.dims, member, own, None)]
            continue
        # The keys are kept, so that all variables and the report share one solve.
        blocks = variable.data.to_delayed(optimize_graph=False).ravel()
        shared = variable.dims, member, dask.delayed(own, traverse=False), lock
        pairs = zip(blocks, slices_from_chunks(variable.chunks), strict=True)
        results[name] = [dask.delayed(_write_chunk)(*pair, *shared) for pair in pairs]
    return results


def _write_chunk(
    values: Array,
    region: tuple[slice, ...],
    dims: tuple[Hashable, ...],
    member: Hashable,
    slots: list[Slot],
    lock: Any,
) -> Array:
    block, where = xr.Variable(dims, values), dict(zip(dims, region, strict=True))
    changed = np.zeros(len(slots), bool)
    with contextlib.nullcontext() if lock is None else lock:
        for position, number in enumerate(range(len(slots))[where.pop(member, slice(1))]):
            part = block if member is None else block.isel({member: position})
            changed[number] = write_block(slots[number], part, where)
    return changed


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """A file or a store for writing, with values as they are stored."""
    if path.is_dir():
        import zarr

        yield zarr.open_group(path, mode="r+", use_consolidated=False)
        return
    import netCDF4

    # The library is not thread-safe, and xarray's readers hold this lock.
    with NETCDF4_PYTHON_LOCK, netCDF4.Dataset(path, "r+") as file:
        file.set_auto_maskandscale(False)
        yield file


def write_block(slot: Slot, block: xr.Variable, region: dict[Any, slice]) -> bool:
    """Write the values of `block` that differ from the file's. Says whether any did."""
    index = tuple(region.get(dim, slice(None)) for dim in slot.dims)
    new = block.set_dims(slot.dims).values if slot.dims else block.values
    with _opened(slot.copy) as file:
        target = file[slot.name]
        stored = np.array(target[index or ...])
        old = _decoded(stored, slot.encoding)
        changed = (new != old) & ~(np.isnan(new) & np.isnan(old))
        if changed.any():
            stored[changed] = _encoded(new[changed], stored.dtype, slot)
            _check_range(new[changed], stored[changed], slot)
            if "least_significant_digit" in slot.encoding and not slot.copy.is_dir():
                # netCDF4 would round all that it writes, fill values too, and has no switch.
                type(target)._has_lsd.__set__(target, False)
            target[index or ...] = stored
    return bool(changed.any())


def _check_range(values: Array, stored: Array, slot: Slot) -> None:
    """A reader that heeds the valid range would take a value beyond it for a gap."""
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


def _decoded(stored: Array, encoding: dict[str, Any]) -> Array:
    attrs = {key: encoding[key] for key in PACKING[1:] if encoding.get(key) is not None}
    if not attrs:
        return stored
    table = xr.Dataset({"values": ("cell", stored.ravel(), attrs)})
    return xr.decode_cf(table)["values"].values.reshape(stored.shape)


def _encoded(values: Array, dtype: np.dtype, slot: Slot) -> Array:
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


def update_header(path: Path, changed: Iterable[str], lines: str) -> None:
    """Add `lines` to the history, and drop the attributes that changed values have outdated."""
    with _opened(path) as file:
        if path.is_dir():
            for name in changed:
                kept = {k: v for k, v in file[name].attrs.items() if k not in STALE_ATTRIBUTES}
                file[name].attrs.put(kept)
            if lines:
                file.attrs.put(with_history(dict(file.attrs), lines))
        else:
            for name in changed:
                for key in set(STALE_ATTRIBUTES) & set(file[name].ncattrs()):
                    file[name].delncattr(key)
            if lines:
                # As bytes it stays a char attribute, which is all that Fortran can read.
                file.history = with_history(vars(file), lines)["history"].encode()
    if (path / ".zmetadata").exists():
        import zarr

        zarr.consolidate_metadata(path)
