"""Find and open NetCDF files and Zarr stores, with errors that name them."""

import errno
import glob
import os
import re
import warnings
from collections.abc import Iterable
from pathlib import Path

import xarray as xr

from xr_wenkf.aliases import Keywords
from xr_wenkf.io.formats import is_grib, is_zarr
from xr_wenkf.io.grib import open_grib
from xr_wenkf.io.netcdf import group_names, list_unsupported, open_netcdf
from xr_wenkf.io.truncation import check_complete

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]


def natural_key(path: Path) -> list[str | int]:
    """A key that sorts paths by the numbers in them: mem2 before mem10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", str(path)))]


def expand_paths(paths: Paths) -> list[Path]:
    """The files of paths and glob patterns. Each pattern gives its files in natural order."""
    files: list[Path] = []
    for pattern in [paths] if isinstance(paths, str | os.PathLike) else paths:
        path = Path(pattern).expanduser()
        matches = [path] if path.exists() else list(map(Path, glob.glob(str(path))))  # noqa: PTH207
        if not matches:
            raise FileNotFoundError(f"No file matches {pattern}.")
        files += sorted(matches, key=natural_key)
    if not files:
        raise ValueError("No files were given.")
    return files


def require_zarr() -> None:
    """Raise an ImportError that names the extra to install, if zarr is absent."""
    try:
        import zarr  # noqa: F401
    except ImportError:
        raise ImportError("Zarr stores need zarr. Install xr-wenkf[zarr].") from None


def open_file(path: Path, group: str | None = None) -> xr.Dataset:
    """Open a NetCDF, Zarr or GRIB file lazily. Times that cannot be decoded stay numbers."""
    if is_grib(path):
        return open_grib(path)
    if not path.is_dir():
        check_complete(path)
    elif is_zarr(path):
        require_zarr()
    else:
        raise ValueError(f"{path} is a directory, but not a Zarr store. Try {path / '*.nc'}.")
    try:
        try:
            dataset = _decode(path, group, decode_times=True)
        except ValueError:
            dataset = _decode(path, group, decode_times=False)
    except ValueError as problem:
        raise ValueError(f"Cannot read {path}: {str(problem).splitlines()[0]}.") from None
    except (OSError, RuntimeError) as problem:
        if is_system_error(problem):
            raise
        reason = getattr(problem, "strerror", None) or problem
        raise ValueError(f"Cannot read {path}: it is truncated or not NetCDF ({reason}).") from None
    if not dataset.variables and group is None and not group_names(path):
        dataset.close()
        raise ValueError(f"Cannot read {path}: it is truncated or empty.")
    return dataset


def is_system_error(problem: Exception) -> bool:
    """Whether an error comes from the system, such as a lack of handles or rights, not the file.

    The NetCDF library's own codes are negative, but it gives EINVAL for a damaged header.
    """
    code = getattr(problem, "errno", None) or 0
    return code > 0 and code != errno.EINVAL


def close_all(datasets: Iterable[xr.Dataset]) -> None:
    """Close the files behind a joined dataset."""
    for dataset in datasets:
        dataset.close()


def _decode(path: Path, group: str | None, decode_times: bool) -> xr.Dataset:
    # A wave period in seconds is a field, and must not be decoded as a timedelta.
    timedeltas = xr.coders.CFTimedeltaCoder(decode_via_units=False)
    options: Keywords = {
        "group": group,
        "decode_times": decode_times,
        "decode_timedelta": timedeltas,
    }
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Duplicate dimension names")
        # xarray would say for each file how it decodes fills and dates, which needs no action.
        warnings.simplefilter("ignore", xr.SerializationWarning)
        dataset = _open_zarr(path, options) if path.is_dir() else open_netcdf(path, **options)
        for variable in dataset.variables.values():
            if variable.dtype == object and "units" in variable.encoding:
                variable.load()  # cftime dates, of which it would warn again at each read
        return dataset


def _open_zarr(path: Path, options: Keywords) -> xr.Dataset:
    store = xr.open_dataset(path, engine="zarr", consolidated=False, cache=False, **options)
    dims = {name: variable.dims for name, variable in store.variables.items()}
    return store.drop_vars(list_unsupported(dims))
