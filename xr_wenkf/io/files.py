"""Find and open NetCDF files and Zarr stores, with errors that name them."""

import glob
import math
import os
import re
import warnings
from collections.abc import Iterable
from pathlib import Path

import xarray as xr

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]


def natural_key(path: Path) -> list[str | int]:
    """Sorts mem2 before mem10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", str(path)))]


def expanded(paths: Paths) -> list[Path]:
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
    """Say how to get zarr if it is absent."""
    try:
        import zarr  # noqa: F401
    except ImportError:
        raise ImportError("Zarr stores need zarr. Install xr-wenkf[zarr].") from None


def open_file(path: Path) -> xr.Dataset:
    """A file or a store, with no data read yet. Times that cannot be decoded stay numbers."""
    options: dict[str, object] = {"engine": "netcdf4"}
    if path.is_dir():
        if not any((path / name).exists() for name in ("zarr.json", ".zgroup")):
            raise ValueError(f"{path} is a directory, and no Zarr store. Try {path / '*.nc'}.")
        require_zarr()
        options = {"engine": "zarr", "consolidated": False}
    try:
        try:
            dataset = xr.open_dataset(path, cache=False, **options)  # type: ignore[arg-type]
        except ValueError:
            dataset = xr.open_dataset(path, cache=False, decode_times=False, **options)  # type: ignore[arg-type]
    except (OSError, ValueError, RuntimeError) as problem:
        reason = getattr(problem, "strerror", None) or str(problem).splitlines()[0]
        raise ValueError(f"Cannot read {path}: it is truncated or not NetCDF ({reason}).") from None
    if path.is_file() and not _is_complete(path, dataset):
        dataset.close()
        raise ValueError(f"Cannot read {path}: it is truncated or empty.")
    return dataset


def _is_complete(path: Path, dataset: xr.Dataset) -> bool:
    """The NetCDF library reads zeros from beyond the end of a classic file, and says nothing."""
    with path.open("rb") as file:
        magic = file.read(4)
    if not dataset.variables:
        return False
    if magic == b"CDF\x05":
        stored = (v.encoding for v in dataset.variables.values())
        needed = sum(math.prod(e["original_shape"]) * e["dtype"].itemsize for e in stored)
        return path.stat().st_size > needed
    if magic[:3] != b"CDF":
        return True
    from scipy.io import netcdf_file

    with warnings.catch_warnings(), path.open("rb") as file:
        warnings.simplefilter("ignore")
        try:
            netcdf_file(file, mmap=True).close()
        except (ValueError, IndexError, TypeError):
            return False
    return True
