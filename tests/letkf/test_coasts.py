"""Distances go round land, and across poles and folds."""

import numpy as np
import pytest
import xarray as xr

import xr_wenkf as wk
from tests import meshes
from tests.ensembles import increment, points, scattered, smooth
from xr_wenkf.grids.curvilinear import cartesian

METHODS = ["auto", "letkf", wk.Local(25)]


def seas(size=60, members=10):
    coords = {"y": np.arange(size) * 1.0, "x": np.arange(size) * 1.0}
    return xr.Dataset({"h": (("member", "y", "x"), smooth((members, size, size), width=5))}, coords)


def crossing(change, beyond):
    return float(abs(change.where(beyond)).max() / abs(change).max())


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("land", ["gaps", "mask", "levels"])
def test_little_crosses_an_isthmus(method, land):
    forecast = seas()
    wet = (abs(forecast.x - 30) > 1).broadcast_like(forecast.h[0])
    forecast = forecast.where(wet, 9).assign(tmask=wet) if land == "mask" else forecast.where(wet)
    data = points("h", 3.0, x=28.0, y=30.0)
    if land == "levels":
        forecast, data["depth"] = forecast.expand_dims(depth=[0.0, 50], axis=1), 0.0
    analysis = forecast.wenkf.assimilate(data, error_std=0.1, method=method)
    assert crossing(increment(forecast.h, analysis.h), forecast.x > 30) < 0.01
    assert abs(analysis.wenkf.innovations(data).innovation) < 0.2
    at = {name: float(c.values.ravel()[0]) for name, c in data.coords.items()}
    assert crossing(forecast.wenkf.covariance(at=at, method=method), forecast.x > 30) < 0.01


@pytest.mark.parametrize("kind", ["bare", "mpas", "ugrid nodes"])
def test_nor_one_that_is_a_hole_in_a_mesh(kind):
    forecast = meshes.described(kind, size=40, hole=lambda x, y: abs(x - 20.5) < 1.6)
    analysis = forecast.wenkf.assimilate(points("h", 3.0, x=18.0, y=20.0), error_std=0.1)
    x = forecast[{"bare": "x", "mpas": "xCell"}.get(kind, "node_x")]
    assert crossing(increment(forecast.h, analysis.h), x > 20.5) < 0.01


def test_an_increment_passes_a_strait_and_ignores_small_islands():
    whole, data = seas(), points("h", 3.0, x=28.0, y=30.0)
    options = {"error_std": 0.1, "method": wk.Local(25)}
    strait = whole.where((abs(whole.x - 30) > 1) | (abs(whole.y - 30) < 2))
    change = increment(strait, strait.wenkf.assimilate(data, **options)).h
    assert crossing(change, whole.x > 31) > 0.5
    data, islands = scattered(whole, "h", 60), whole.where((whole.x % 12 > 1) | (whole.y % 12 > 1))
    data = data[
        islands.wenkf.innovations(data).predicted.values
        == whole.wenkf.innovations(data).predicted.values
    ]
    free, with_islands = (
        increment(e, e.wenkf.assimilate(data, **options)).h for e in (whole, islands)
    )
    assert (with_islands - free).std() < 0.05 * free.std()


def test_land_under_one_variable_is_no_barrier_where_another_has_values():
    forecast = seas()
    forecast["air"], forecast["h"] = forecast.h, forecast.h.where(abs(forecast.x - 30) > 1)
    analysis = forecast.wenkf.assimilate(points("h", 3.0, x=28.0, y=30.0), error_std=0.1)
    assert crossing(increment(forecast, analysis).air, forecast.x > 31) > 0.3


@pytest.mark.parametrize("members", [12, 40])
def test_the_far_side_of_a_pole_moves_as_the_covariance_says(members):
    lon, lat = np.arange(0, 360, 5.0), np.arange(-87.5, 90, 2.5)
    values = meshes.on_globe(*np.meshgrid(lon, lat), members=members)
    forecast = xr.DataArray(values, {"lat": lat, "lon": lon}, ("member", "lat", "lon"), "t")
    analysis = forecast.wenkf.assimilate(points("t", 3.0, lon=0.0, lat=85.0), error_std=0.1)
    change, cov = increment(forecast, analysis), forecast.wenkf.covariance(at={"lon": 0, "lat": 85})
    moved, said = (float(f.sel(lat=85, lon=180) / f.sel(lat=85, lon=0)) for f in (change, cov))
    true = np.exp(-((1112 / 2500) ** 2) / 2)
    assert abs(moved - said) < 0.1 and abs(moved - true) < 0.25


def test_panama_holds_and_the_fold_does_not_on_the_nemo_grid(real_data):
    state = xr.load_dataset(real_data("nemo_orca1_sst.nc")).tos.isel(time_counter=0, drop=True)
    cells = cartesian(state.nav_lon.values.astype(float), state.nav_lat.values.astype(float), True)
    forecast = state + xr.Variable(
        ("member", "y", "x"), meshes.waves(cells, length=600).astype("f4")
    )
    forecast = forecast.rename("tos").drop_vars("time_centered", errors="ignore")
    top = state[-2, 60]
    data = points("tos", [0.0, 0], lon=[-80.0, float(top.nav_lon)], lat=[10.0, float(top.nav_lat)])
    data += forecast.wenkf.innovations(data).predicted.values + 1
    change = increment(forecast, forecast.wenkf.assimilate(data, error_std=0.1))
    assert crossing(change, (state.nav_lat < 8.3) & (state.nav_lon < -77.5)) < 0.03
    assert change[-2, -61] > 0.5 * change[-2, 60] > 0.3
