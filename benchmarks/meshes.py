"""The 3-D atmosphere on meshes, and a mesh of a million cells.

python -m benchmarks.meshes DIRECTORY
"""

import sys
from pathlib import Path

import numpy as np
import xarray as xr

from benchmarks.atmosphere import simulated
from benchmarks.scale import timed
from tests.meshes import cube, sphere, spiral, waves
from xr_wenkf.grids.curvilinear import cartesian

DRAWS, MEMBERS = 2, 10


def reduction(ensemble, networks, error_std, area):
    """The RMSE of the analysis over the forecast's. Each grid observes its own truth."""
    squares = []
    for draw, rows in enumerate(networks):
        every = ensemble.isel(member=slice(draw * (MEMBERS + 1), (draw + 1) * (MEMBERS + 1)))
        data = [
            noise + every.wenkf.innovations(noise).predicted_members[0].values for noise in rows
        ]
        truth, forecast = every.isel(member=0), every.isel(member=slice(1, None))
        analysis = forecast.wenkf.assimilate(data, error_std=error_std)
        misses = ((e.mean("member") - truth) ** 2 for e in (analysis, forecast))
        squares.append([miss.weighted(area).mean().to_dataarray() for miss in misses])
    after, before = np.mean(squares, axis=0)
    return np.prod(after / before) ** (1 / 8)


def atmosphere(directory):
    ensemble = xr.load_dataset(directory / "held_suarez_41m.nc").isel(member=slice(22))
    error_std = {name: 0.4 * float(ensemble[name].var("member").mean()) ** 0.5 for name in ensemble}
    random, zero = np.random.default_rng(0), 0 * ensemble.isel(member=0)
    networks = [list(simulated(zero, "soundings", error_std, random)) for _ in range(DRAWS)]
    own = reduction(ensemble, networks, error_std, np.cos(np.radians(ensemble.latitude)))
    icon, ugrid = (
        xr.load_dataset(directory / f"{n}_mesh.nc", decode_times=False)
        for n in ("icon_ocean", "ugrid")
    )
    meshes = {
        "ICON": icon.assign(t=("ncells", np.ones(icon.sizes["ncells"]))),
        "UGRID": ugrid.assign(t=("nMesh2_face", np.ones(ugrid.sizes["nMesh2_face"]))),
        "cube": cube(32, members=1).isel(member=0),
        "spiral": sphere(6000, members=1).isel(member=0),
    }
    for name, mesh in meshes.items():
        onto = mesh.wenkf.interpolator(ensemble.ps[0], "t")
        moved = ensemble.map(onto.apply)
        found = reduction(moved, networks, error_std, xr.DataArray(1))
        print(f"{name}: {found / own:.3f} of the result on its own grid", flush=True)


def million():
    """20 members of one variable, and 20,000 stations."""
    random = np.random.default_rng(0)
    where = {
        "lon": random.uniform(0, 360, 20_000),
        "lat": np.degrees(np.arcsin(random.uniform(-1, 1, 20_000))),
    }
    data = xr.DataArray(
        random.standard_normal(20_000), {n: ("obs", at) for n, at in where.items()}, "obs", "t"
    )

    def field(lon, lat):
        parts = np.array_split(cartesian(lon.ravel(), lat.ravel(), True), 50)
        return np.hstack([waves(part, 20, 300).astype("f4") for part in parts])

    lon, lat = spiral(10**6)
    mesh = xr.DataArray(
        field(lon, lat), {"lon": ("cell", lon), "lat": ("cell", lat)}, ("member", "cell"), "t"
    )
    lon, lat = np.arange(1414) * 360 / 1414, (np.arange(707) + 0.5) * 180 / 707 - 90
    values = field(*np.meshgrid(lon, lat)).reshape(20, 707, 1414)
    regular = xr.DataArray(values, {"lat": lat, "lon": lon}, ("member", "lat", "lon"), "t")
    regular[:, ::9, ::9].wenkf.assimilate(data[:99], error_std=0.5)  # compiles
    first, second, usual = (
        timed(lambda e=e: e.wenkf.assimilate(data, error_std=0.5)) for e in (mesh, mesh, regular)
    )
    print(f"10^6 cells: set-up {first - second:.0f} s, then {second:.0f} s; regular {usual:.0f} s")


if __name__ == "__main__":
    atmosphere(Path(sys.argv[1]))
    million()
