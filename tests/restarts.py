"""Member files as models write them."""

import netCDF4
import numpy as np

from tests.ensembles import points, smooth

DATA = points("t", [283, 278], x=[3, 8], y=[2.5, 6])


def write_restarts(folder, count=4, format="NETCDF3_CLASSIC", packing=None, shift=None):
    """`packing` and `shift` give each member's (dtype, attributes) and the offset of its x."""
    folder.mkdir(exist_ok=True)
    fields = smooth((count, 3, 9, 11))
    for number in range(count):
        dtype, attrs = packing[number] if packing else ("f4", {})
        with netCDF4.Dataset(folder / f"mem{number + 1}.nc", "w", format=format) as file:
            for dim, size in {"Time": None, "text": 19, "unused": 5, "y": 9, "x": 11}.items():
                file.createDimension(dim, size)
            file.setncatts({"title": "restart", "history": f"run {number + 1}"})
            file.createVariable("Times", "S1", ("Time", "text"))[0] = np.array(
                list("2020-01-01_00:00:00"), "S1"
            )
            file.createVariable("x", "f8", "x")[:] = np.arange(11) + (shift[number] if shift else 0)
            file.createVariable("y", "f8", "y")[:] = np.arange(9)
            file.createVariable("terrain", "f4", ("Time", "y", "x"))[0] = fields[0, 2]
            file.createVariable("steps", "i4")[...] = number
            t = file.createVariable(
                "t", dtype, ("Time", "y", "x"), fill_value=attrs.get("_FillValue")
            )
            t.setncatts({key: value for key, value in attrs.items() if key != "_FillValue"})
            t[0] = np.ma.array(
                280 + fields[number, 0], mask=np.eye(9, 11) * ("_FillValue" in attrs)
            )
            file.createVariable("q", "f8", ("Time", "y", "x"))[0] = (
                fields[number, 0] + fields[number, 1]
            )
    return sorted(folder.glob("mem*.nc"), key=lambda path: int(path.stem[3:]))


def header(path):
    """All that a file declares, less its history."""
    with netCDF4.Dataset(path) as file:
        return {
            "format": file.data_model,
            "dimensions": [(name, len(d), d.isunlimited()) for name, d in file.dimensions.items()],
            "attributes": repr({k: v for k, v in vars(file).items() if k != "history"}),
            "variables": [
                (n, v.dtype, v.dimensions, repr(vars(v)), v.filters())
                for n, v in file.variables.items()
            ],
        }


def differing(one, other):
    """The variables whose stored bytes differ."""
    with netCDF4.Dataset(one) as a, netCDF4.Dataset(other) as b:
        a.set_auto_maskandscale(False)
        b.set_auto_maskandscale(False)
        return {name for name in a.variables if a[name][...].tobytes() != b[name][...].tobytes()}
