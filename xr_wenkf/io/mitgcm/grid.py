"""The positions of MITgcm's fields, from the binary grid files of a run or from its grid.nc."""

from pathlib import Path

import numpy as np
import xarray as xr

from xr_wenkf.io.files import open_file
from xr_wenkf.io.mitgcm.records import Records, read_tiles
from xr_wenkf.numerics.arrays import Array

# The binary files, with their names in grid.nc, which differ between versions of the model.
_NAMES = {
    "XC": ("xC", "XC"),
    "YC": ("yC", "YC"),
    "XG": ("xG", "XG"),
    "YG": ("yG", "YG"),
    "RC": ("rC", "RC"),
    "RAC": ("rAc", "rA"),
    "hFacC": ("hFacC", "HFacC"),
}
_METRES_PER_DEGREE = 111_000
_GIVE_GRID = (
    "Binary pickups hold no positions: give the folder with the run's grid files, or its grid.nc, "
    "with grid= or --grid."
)


def with_pickup_grid(ensemble: xr.Dataset, path: Path) -> xr.Dataset:
    """Add the axes, the cells' areas `rAc` and their wet fractions `hFacC` to binary pickups."""
    arrays = _read_folder(path) if path.is_dir() else _read_netcdf(path)
    shape = tuple(ensemble.sizes[dim] for dim in ("Z", "Y", "X"))
    if arrays["hFacC"].shape != shape:
        raise ValueError(
            f"The grid in {path} has {arrays['hFacC'].shape} levels, rows and columns, but the "
            f"pickups have {shape}. Give the grid of the whole domain of this run."
        )
    heights = arrays["RC"].ravel()
    if heights.min() > 0:
        raise ValueError(
            f"The levels in {path} are positive, from {heights[0]:g}, and so are pressures. Only "
            "binary pickups of an ocean in z coordinates are read."
        )
    x, y = _as_axes(arrays["XC"], arrays["YC"], shape, path)
    x_faces, y_faces = _as_axes(arrays["XG"], arrays["YG"], shape, path)
    area = arrays["RAC"].reshape(shape[1:])
    x_units, y_units = _find_units(area, 2 * (x - x_faces), 2 * (y - y_faces), y, path)
    coords = {
        "Z": ("Z", heights, {"units": "m", "positive": "up"}),
        "Y": ("Y", y, {"units": y_units}),
        "X": ("X", x, {"units": x_units}),
        "Yv": ("Yv", y_faces, {"units": y_units}),
        "Xu": ("Xu", x_faces, {"units": x_units}),
        "rAc": (("Y", "X"), area, {"units": "m2"}),
        "hFacC": (("Z", "Y", "X"), arrays["hFacC"]),
    }
    return ensemble.assign_coords(coords)


def without_false_degrees(grid: xr.Dataset) -> xr.Dataset:
    """Drop the planes of positions from a Cartesian grid.nc, which calls their metres degrees."""
    is_cartesian = "X" in grid and grid["X"].attrs.get("units") == "meters"
    if "MITgcm_mnc_ver" in grid.attrs and is_cartesian:
        planes = [spelling for name in ("XC", "YC", "XG", "YG") for spelling in _NAMES[name]]
        return grid.drop_vars(planes, errors="ignore")
    return grid


def _read_folder(folder: Path) -> dict[str, Array]:
    arrays = {}
    for name in _NAMES:
        files = [*folder.glob(f"{name}.data"), *folder.glob(f"{name}.???.???.data")]
        if not files:
            raise ValueError(f"{folder} has no {name}.data. {_GIVE_GRID}")
        arrays[name] = Records(read_tiles(files[0]))[...]
    return arrays


def _read_netcdf(path: Path) -> dict[str, Array]:
    arrays = {}
    with open_file(path) as grid:
        for name, spellings in _NAMES.items():
            present = [spelling for spelling in spellings if spelling in grid.variables]
            if not present:
                raise ValueError(f"{path} has no {' or '.join(spellings)}. {_GIVE_GRID}")
            arrays[name] = grid[present[0]].values
    return arrays


def _as_axes(x: Array, y: Array, shape: tuple[int, ...], path: Path) -> tuple[Array, Array]:
    """The two axes of a plane of positions, without the far corners that grid.nc has too."""
    _, rows, columns = shape
    x = x.reshape(x.shape[-2:])[:rows, :columns].astype(float)
    y = y.reshape(y.shape[-2:])[:rows, :columns].astype(float)
    if not (np.allclose(x, x[:1], rtol=1e-6) and np.allclose(y, y[:, :1], rtol=1e-6)):
        raise ValueError(
            f"The positions in {path} do not lie along two axes: the grid is a cubed sphere, LLC, "
            "curvilinear or rotated, or has blank tiles. Only whole latitude-longitude and "
            "Cartesian grids are read from binary files."
        )
    return x[0], y[:, 0]


def _find_units(area: Array, dx: Array, dy: Array, y: Array, path: Path) -> tuple[str, str]:
    """Tell metres from degrees by the cells' areas, since no binary file states units."""
    scale = area / np.outer(dy, dx)
    if np.isclose(np.median(scale), 1, rtol=0.1):
        return "m", "m"
    on_earth = _METRES_PER_DEGREE**2 * np.cos(np.radians(y))[:, np.newaxis]
    if np.isclose(np.median(scale / on_earth), 1, rtol=0.1):
        return "degrees_east", "degrees_north"
    raise ValueError(
        f"The cells' areas in {path} fit positions neither in metres nor in degrees on the Earth. "
        "Only latitude-longitude and Cartesian grids are read from binary files."
    )
