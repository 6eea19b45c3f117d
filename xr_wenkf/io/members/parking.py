"""Park analysis chunks on disk until they fill one of the output file's own compressed chunks.

Writing a few levels at a time into a chunk of many would decompress and compress it each time.
"""

import itertools
import uuid
from collections.abc import Hashable, Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from xr_wenkf.io.members.patching import Slot
from xr_wenkf.io.netcdf import is_filtered
from xr_wenkf.numerics.arrays import Array

Region = tuple[slice, ...]


def must_wait(variable: xr.Variable, slot: Slot) -> bool:
    """Whether to buffer a lazy variable's chunks on disk, and write several at once.

    That is so if a compressed or Zarr chunk is longer than the dask chunks along some dimension.
    Each dask chunk would otherwise rewrite it.
    """
    stored = slot.encoding.get("preferred_chunks", {})
    deeper = (stored.get(d, 1) > max(own) for d, own in variable.chunksizes.items() if own[1:])
    return (is_filtered(slot.encoding) or slot.copy.is_dir()) and any(deeper)


def stored_regions(variable: xr.Variable, slot: Slot, member: Hashable, at: int) -> list[Region]:
    """Regions of the variable that align with the stored chunks of member number `at`."""
    stored, along = slot.encoding.get("preferred_chunks", {}), []
    for dim, own in variable.chunksizes.items():
        size, unit = variable.sizes[dim], stored.get(dim, 1)
        step = -(-max(own) // unit) * unit
        starts = range(0, size, step)
        regions = [slice(start, min(start + step, size)) for start in starts]
        along.append([slice(at, at + 1)] if dim == member else regions)
    return list(itertools.product(*along))


def overlap(one: Region, other: Region) -> bool:
    """Whether two regions share a value."""
    return all(a.start < b.stop and b.start < a.stop for a, b in zip(one, other, strict=True))


def park(values: Array, path: Path) -> Path:
    """Save a chunk under `path` atomically, so that a repeated task cannot disturb a reader."""
    np.save(draft := path.with_name(f"{uuid.uuid4().hex}.npy"), values)
    return draft.replace(path)


def gather(paths: Sequence[Path], regions: Sequence[Region], wanted: Region) -> Array:
    """The values of one region, from the parked chunks that overlap it."""
    chunks = [np.load(path, mmap_mode="r") for path in paths]
    out = np.empty([part.stop - part.start for part in wanted], chunks[0].dtype)
    for chunk, region in zip(chunks, regions, strict=True):
        out[_shared(wanted, region)] = chunk[_shared(region, wanted)]
    return out


def _shared(own: Region, other: Region) -> Region:
    pairs = zip(own, other, strict=True)
    return tuple(slice(max(b.start - a.start, 0), b.stop - a.start) for a, b in pairs)
