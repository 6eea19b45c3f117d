"""Copy a member's file to receive the analysis, open the copy, and append to its history."""

import contextlib
import os
import shutil
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
from numpy.typing import ArrayLike

from xr_wenkf.containers import with_history
from xr_wenkf.io.formats import is_hdf5, is_mitgcm
from xr_wenkf.io.mitgcm.pickups import Pickup
from xr_wenkf.io.netcdf import LOCK, Lock, walk_groups
from xr_wenkf.io.stamps import Stamp

OpenFile = Any  # a netCDF4 Dataset, an h5py File, a Zarr group or a Pickup: no common base class
_MOST_OPEN = 64  # with xarray's 128 for reading, under the 256 handles that macOS allows
_CANNOT_WRITE = -103  # NetCDF's error for an HDF5 file that it did not make
_open_files: dict[tuple[int, Path], OpenFile] = {}  # by process id and path


def copy_file(original: Stamp, copy: Path) -> None:
    """Copy a file or a store, if it is still the one that was opened."""
    try:
        _copy_contents(original.path, copy)
    finally:  # a changed original may also be why the copy failed
        original.check()


def _copy_contents(source: Path, copy: Path) -> None:
    """Copy without the permissions, which may be read-only."""
    if not source.is_dir():
        shutil.copyfile(source, copy)
        return
    copy.mkdir(exist_ok=True)
    for entry in source.iterdir():
        _copy_contents(entry, copy / entry.name)


def check_self_contained(copy: Path, original: Path, names: Collection[str], lock: Lock) -> None:
    """Refuse HDF5 variables whose values lie in other files: the copy shares those files."""
    if not is_hdf5(copy):
        return
    import h5py

    with lock, h5py.File(copy, "r") as file:
        for name in sorted(names):
            stored = file.get(name)  # None for a link to a file beside the original
            if stored is None or stored.external or stored.is_virtual or stored.file != file:
                raise ValueError(
                    f"{original} keeps the values of {name!r} in another file, which writing its "
                    "restart file would change. Store them in the member itself, or write the "
                    "analysis to one new file."
                )


@contextlib.contextmanager
def open_copy(path: Path, lock: Lock = LOCK) -> Iterator[OpenFile]:
    """A file or a store for writing, with values as they are stored."""
    if path.is_dir():
        import zarr

        yield zarr.open_group(path, mode="r+", use_consolidated=False)
        return
    key = os.getpid(), path
    with lock:
        if key not in _open_files:
            with _open_file(path) as file:
                yield file
            return
        if _open_files[key] is None:
            _open_files[key] = _open_file(path)
        yield _open_files[key]


def _open_file(path: Path) -> OpenFile:
    if is_mitgcm(path):
        return Pickup(path)
    if (file := _open_netcdf(path)) is not None:
        return file
    import h5py

    return h5py.File(path, "r+")


def _open_netcdf(path: Path) -> netCDF4.Dataset | None:
    """None for plain HDF5, which the NetCDF library can read, but not write without harm."""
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
        for group in groups:
            for variable in group.variables.values():
                if isinstance(
                    variable.chunking(), list
                ):  # its cache would keep all that is written
                    variable.set_var_chunk_cache(0)
    file.set_auto_maskandscale(False)
    return file


@contextlib.contextmanager
def keep_open(paths: Sequence[Path]) -> Iterator[None]:
    """Keep these files open between this process's writes, as each opening reads megabytes."""
    keys = [(os.getpid(), path.absolute()) for path in paths[:_MOST_OPEN]]
    _open_files.update(dict.fromkeys(keys))
    try:
        yield
    finally:
        with LOCK, contextlib.ExitStack() as stack:
            for file in map(_open_files.pop, keys):
                if file is not None:
                    stack.callback(file.close)


def append_history(path: Path, lines: str) -> None:
    """Append `lines` to the `history` attribute, whose earlier bytes may be in any encoding."""
    if is_mitgcm(path):  # which has no place for one
        return
    with open_copy(path) as file:
        if path.is_dir():
            file.attrs.put(with_history(dict(file.attrs), lines))
        elif isinstance(file, netCDF4.Dataset):
            # Latin-1 decodes any bytes. As bytes it stays a char attribute, which Fortran can read.
            earlier = file.getncattr("history", "latin1") if "history" in file.ncattrs() else ""
            file.history = _append(earlier, "latin1", lines)
        else:
            file.attrs["history"] = np.bytes_(_append(file.attrs.get("history", ""), "utf8", lines))
    if (path / ".zmetadata").exists():
        import zarr

        zarr.consolidate_metadata(path)


def _append(earlier: ArrayLike, decoded_as: str, lines: str) -> bytes:
    """The bytes of a history of one or several texts, with more `lines`."""
    texts = [
        text if isinstance(text, bytes) else str(text).encode(decoded_as, "surrogateescape")
        for text in np.ravel(earlier).tolist()
    ]
    kept = [text.removesuffix(b"\n") for text in texts if text]
    return b"\n".join([*kept, lines.encode(errors="surrogateescape")])
