"""Tell the format of a path from its contents."""

from pathlib import Path


def is_zarr(path: Path) -> bool:
    """Whether a directory is a Zarr store."""
    return any((path / name).exists() for name in ("zarr.json", ".zgroup"))


def is_grib(path: Path) -> bool:
    """Whether a file holds GRIB messages."""
    return _begins_with(path, b"GRIB")


def is_hdf5(path: Path) -> bool:
    """Whether a file is NetCDF-4 or other HDF5."""
    return _begins_with(path, b"\x89HDF")


def is_netcdf(path: Path) -> bool:
    """Whether a file is NetCDF or HDF5 by its first bytes, or by its suffix if it is truncated."""
    return _begins_with(path, b"CDF", b"\x89HDF") or path.suffix in (".nc", ".nc4", ".h5", ".hdf5")


def is_mitgcm(path: Path) -> bool:
    """Whether a file is one of MITgcm's binary pairs, or a draft of one. They have no signature."""
    is_named = path.name.removesuffix(".partial").endswith((".data", ".meta"))
    return is_named and path.is_file() and not (is_netcdf(path) or is_grib(path))


def _begins_with(path: Path, *signatures: bytes) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(4).startswith(signatures)
