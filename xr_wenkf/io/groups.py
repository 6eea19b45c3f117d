"""List and copy the groups of NetCDF-4 files."""

from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import xarray as xr


def walk_groups(root: Any) -> list[Any]:
    """An open netCDF4 Dataset, followed by all the groups below it."""
    groups = [root]
    for group in groups:
        groups += group.groups.values()
    return groups


def group_names(path: Path) -> list[str]:
    """The paths of all groups below the root."""
    import netCDF4
    from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

    if not path.is_file():
        return []
    with path.open("rb") as file:
        if file.read(4) != b"\x89HDF":
            return []
    with NETCDF4_PYTHON_LOCK, netCDF4.Dataset(path) as root:
        return [group.path for group in walk_groups(root)[1:]]


def copy_groups(
    files: Sequence[Path], member: Hashable, outputs: Sequence[Path], zarr: bool = False
) -> None:
    """Add the groups of `files` to `outputs`, joined or split along `member` as need be."""
    for name in group_names(files[0]) if files else ():
        parts = [xr.load_dataset(f, group=name, decode_cf=False, engine="netcdf4") for f in files]
        group = parts[0]
        if len(parts) > 1:
            spread = "minimal" if member in group.dims else "all"
            group = xr.concat(parts, member, spread, "minimal", "override", join="override")
        for number, output in enumerate(outputs):
            own = {member: number} if len(outputs) > 1 else {}
            part = group.isel(own, missing_dims="ignore")
            part = part.drop_encoding()
            if zarr:
                part.to_zarr(output, group=name, mode="a", consolidated=False, zarr_format=2)
            else:
                bare = (n for n, v in part.variables.items() if "_FillValue" not in v.attrs)
                unfilled = {n: {"_FillValue": None} for n in bare}
                part.to_netcdf(output, "a", group=name, engine="netcdf4", encoding=unfilled)
