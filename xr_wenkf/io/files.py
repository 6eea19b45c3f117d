"""Find and open NetCDF files and Zarr stores, with errors that name them."""

import glob
import os
import re
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import xarray as xr

from xr_wenkf.aliases import Keywords
from xr_wenkf.io.classic import check_complete
from xr_wenkf.io.grib import open_grib
from xr_wenkf.io.groups import group_names
from xr_wenkf.io.storage import netcdf_store

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]
_FROM_A_STORE = xr.backends.StoreBackendEntrypoint  # to guess that, xarray imports every backend


def natural_key(path: Path) -> list[str | int]:
    """A key that sorts paths by the numbers in them: mem2 before mem10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", str(path)))]


def expand_paths(paths: Paths) -> list[Path]:
    """The files of paths and glob patterns. Each pattern gives its files in natural order."""
    found: list[Path] = []
    for item in [paths] if isinstance(paths, str | os.PathLike) else paths:
        path = Path(item).expanduser()
        matches = [path] if path.exists() else list(map(Path, glob.glob(str(path))))  # noqa: PTH207
        if not matches:
            raise FileNotFoundError(f"No file matches {item}.")
        found += sorted(matches, key=natural_key)
    if not found:
        raise ValueError("No files were given.")
    return found


def require_zarr() -> None:
    """Raise an ImportError that names the extra to install, if zarr is absent."""
    try:
        import zarr  # noqa: F401
    except ImportError:
        raise ImportError("Zarr stores need zarr. Install xr-wenkf[zarr].") from None


def open_file(path: Path, group: str | None = None) -> xr.Dataset:
    """Open a NetCDF, Zarr or GRIB file lazily. Times that cannot be decoded stay numbers."""
    # A wave period in seconds is a field, and no span of time.
    spans = xr.coders.CFTimedeltaCoder(decode_via_units=False)
    options: Keywords = {"group": group, "decode_timedelta": spans}
    if path.is_dir():
        if not is_zarr(path):
            raise ValueError(f"{path} is a directory, but not a Zarr store. Try {path / '*.nc'}.")
        require_zarr()
        options |= {"engine": "zarr", "consolidated": False}
    elif is_grib(path):
        return open_grib(path)
    check_complete(path)
    try:
        dataset = _open_leniently(path, options)
    except (OSError, ValueError, RuntimeError) as problem:
        reason = getattr(problem, "strerror", None) or str(problem).splitlines()[0]
        damaged = f"it is truncated or not NetCDF ({reason})"
        cause = reason if isinstance(problem, ValueError) else damaged
        raise ValueError(f"Cannot read {path}: {cause}.") from None
    if not dataset.variables and group is None and not group_names(path):
        dataset.close()
        raise ValueError(f"Cannot read {path}: it is truncated or empty.")
    return dataset


def close_all(datasets: Iterable[xr.Dataset]) -> None:
    """Close the files behind a joined dataset."""
    for dataset in datasets:
        dataset.close()


def is_zarr(path: Path) -> bool:
    """Whether a directory is a Zarr store."""
    return any((path / name).exists() for name in ("zarr.json", ".zgroup"))


def is_grib(path: Path) -> bool:
    """Whether a file holds GRIB messages."""
    return _begins_with(path, b"GRIB")


def is_netcdf(path: Path) -> bool:
    """Whether a file is NetCDF or HDF5 by its first bytes, or by its suffix if it is truncated."""
    named = {".nc", ".nc4", ".h5", ".hdf5"} & set(path.suffixes[-1:])
    return _begins_with(path, b"CDF", b"\x89HDF") or bool(named)


def _begins_with(path: Path, *marks: bytes) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(4).startswith(marks)


def _decode(path: Path, group: str | None, **options: Any) -> xr.Dataset:
    if path.is_dir():
        return xr.open_dataset(path, group=group, cache=False, **options)
    store = netcdf_store(path, group)
    try:
        dataset = xr.open_dataset(store, engine=_FROM_A_STORE, cache=False, **options)
    except BaseException:
        store.close()
        raise
    dataset.encoding["source"] = str(path.absolute())
    return dataset


def _open_leniently(path: Path, options: Keywords) -> xr.Dataset:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Duplicate dimension names")
            warnings.filterwarnings("ignore", "variable .* has _Unsigned attribute but is not")
            warnings.filterwarnings("ignore", "variable .* has multiple fill values")
            dataset = _decode(path, **options)
        # NetCDF also allows a dimension twice, as in the tables of GEOS.
        if twice := [n for n, v in dataset.variables.items() if len(set(v.dims)) < v.ndim]:
            dataset.close()
            dropped = [*options.get("drop_variables", ()), *twice]
            return _open_leniently(path, options | {"drop_variables": dropped})
        return dataset
    except ValueError as problem:
        # NetCDF allows a scalar with the name of a dimension, and xarray does not.
        if clash := re.search(r"dimension '(.+)' already exists as a scalar", str(problem)):
            dropped = [*options.get("drop_variables", ()), clash[1]]
            if len(set(dropped)) == len(dropped):
                return _open_leniently(path, options | {"drop_variables": dropped})
        elif options.get("decode_times", True):
            return _open_leniently(path, options | {"decode_times": False})
        raise
