"""Buffer analysis chunks on disk until they fill one of the output file's compressed chunks.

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


def needs_buffering(variable: xr.Variable, slot: Slot) -> bool:
    """Whether to buffer a lazy variable's chunks on disk, and write several at once.

    That is so if a compressed or Zarr chunk is longer than the dask chunks along some dimension.
    Each dask chunk would otherwise rewrite it.
    """
    stored = slot.encoding.get("preferred_chunks", {})
    is_longer = (
        stored.get(dim, 1) > max(sizes)
        for dim, sizes in variable.chunksizes.items()
        if len(sizes) > 1
    )
    return (is_filtered(slot.encoding) or slot.copy.is_dir()) and any(is_longer)


def stored_regions(
    variable: xr.Variable, slot: Slot, member: Hashable, number: int
) -> list[Region]:
    """Regions of the variable that align with the stored chunks of the member `number`."""
    stored = slot.encoding.get("preferred_chunks", {})
    by_dim = []
    for dim, dask_sizes in variable.chunksizes.items():
        size, stored_size = variable.sizes[dim], stored.get(dim, 1)
        step = -(-max(dask_sizes) // stored_size) * stored_size
        starts = range(0, size, step)
        regions = [slice(start, min(start + step, size)) for start in starts]
        by_dim.append([slice(number, number + 1)] if dim == member else regions)
    return list(itertools.product(*by_dim))


def overlap(one: Region, other: Region) -> bool:
    """Whether two regions share a value."""
    return all(a.start < b.stop and b.start < a.stop for a, b in zip(one, other, strict=True))


def save_chunk(values: Array, path: Path) -> Path:
    """Save a chunk under `path` atomically, so that a repeated task cannot disturb a reader."""
    draft = path.with_name(f"{uuid.uuid4().hex}.npy")
    np.save(draft, values)
    return draft.replace(path)


def gather(paths: Sequence[Path], regions: Sequence[Region], wanted: Region) -> Array:
    """The values of one region, from the buffered chunks that overlap it."""
    chunks = [np.load(path, mmap_mode="r") for path in paths]
    out = np.empty([part.stop - part.start for part in wanted], chunks[0].dtype)
    for chunk, region in zip(chunks, regions, strict=True):
        out[_index_overlap(wanted, region)] = chunk[_index_overlap(region, wanted)]
    return out


def _index_overlap(region: Region, other: Region) -> Region:
    """The overlap of two regions, as an index into the first."""
    pairs = zip(region, other, strict=True)
    return tuple(slice(max(b.start - a.start, 0), b.stop - a.start) for a, b in pairs)
