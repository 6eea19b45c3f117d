"""A classic file is refused exactly if it lacks a byte of a value."""

import os

import netCDF4
import pytest

from xr_wenkf.io.truncation import check_complete

# The variables, and the bytes of padding that follow the last value.
LAYOUTS = {
    "records": ({"a": ("i1", "tx"), "é": ("f8", "x"), "c": ("i2", "tyx")}, 2),
    "a lone record variable": ({"a": ("i2", "tyx")}, 0),
    "no records": ({"a": ("f4", "yx"), "b": ("i1", "x")}, 3),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("format", ["CLASSIC", "64BIT_OFFSET", "64BIT_DATA"])
def test_every_shorter_file_is_refused(tmp_path, format, layout):
    variables, padding = LAYOUTS[layout]
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w", format=f"NETCDF3_{format}") as file:
        file.title = "odd"
        for dim, size in {"t": None, "y": 3, "x": 5}.items():
            file.createDimension(dim, size)
        for name, (dtype, dims) in variables.items():
            variable = file.createVariable(name, dtype, tuple(dims))
            variable.levels = [1.0, 2.0]
            variable[:3] = 1
    needed = path.stat().st_size - padding
    os.truncate(path, needed)
    check_complete(path)
    for size in range(needed - 1, 3, -1):
        os.truncate(path, size)
        with pytest.raises(ValueError, match="truncated"):
            check_complete(path)
