"""Copy the groups of NetCDF-4 files into new outputs."""

from collections.abc import Hashable, Sequence
from pathlib import Path

import xarray as xr

from xr_wenkf.io.netcdf import group_names, open_netcdf

_AS_STORED = dict.fromkeys(
    ("mask_and_scale", "decode_times", "decode_timedelta", "concat_characters", "decode_coords"),
    False,
)


def copy_groups(
    files: Sequence[Path], member: Hashable, outputs: Sequence[Path], zarr: bool = False
) -> None:
    """Add the groups of `files` to `outputs`, joined or split along `member` as need be."""
    for name in group_names(files[0]):
        parts = [open_netcdf(file, name, **_AS_STORED).load() for file in files]
        group = parts[0]
        if len(parts) > 1:
            data_vars = "minimal" if member in group.dims else "all"
            group = xr.concat(
                parts, member, data_vars, coords="minimal", compat="override", join="override"
            )
        for number, output in enumerate(outputs):
            selection = {member: number} if len(outputs) > 1 else {}
            part = group.isel(selection, missing_dims="ignore")
            part = part.drop_encoding()
            if zarr:
                part.to_zarr(output, group=name, mode="a", consolidated=False, zarr_format=2)
            else:
                unfilled = {
                    key: {"_FillValue": None}
                    for key, variable in part.variables.items()
                    if "_FillValue" not in variable.attrs
                }
                part.to_netcdf(output, "a", group=name, engine="netcdf4", encoding=unfilled)
