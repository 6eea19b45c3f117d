"""Meshes and cubed spheres, against dense algebra and against fields that are known everywhere."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xr_wenkf as wk
from tests import dense, meshes
from tests.ensembles import increment, plane, points
from xr_wenkf.cli.main import main
from xr_wenkf.grids.curvilinear import cartesian

GLOBES = [meshes.sphere, meshes.cube]


def linear(points):
    return 2 * points[:, 0] - 3 * points[:, 1] + np.arange(-1, 2)[:, None] * (1 + points[:, 0])


def stations(count=150, seed=1):
    """The eleventh of the fields of `meshes.on_globe`, at random places."""
    random = np.random.default_rng(seed)
    lon, lat = random.uniform(-180, 180, count), np.degrees(np.arcsin(random.uniform(-1, 1, count)))
    return points("t", meshes.on_globe(lon, lat, members=11)[-1], lon=lon, lat=lat)


def twin(make):
    every = make(members=11)
    return every.isel(member=slice(10)), every.isel(member=10)


@pytest.mark.parametrize("kind", meshes.KINDS)
def test_a_linear_field_is_predicted_exactly_and_not_in_a_hole_or_beyond(kind):
    mesh = meshes.described(kind, linear, hole=lambda x, y: (abs(x - 10) < 3) & (abs(y - 10) < 3))
    margin = 0.8 if kind == "bare" else 0  # only a table of corners says where the cells end
    x, y = np.random.default_rng(0).uniform(margin, 20 - margin, (2, 600))
    wet = np.maximum(abs(x - 10), abs(y - 10)) > 3.2 + margin
    x, y = np.append(x[wet], [10, 8.6, 21, -0.1]), np.append(y[wet], [10, 10, 5, 5])
    table = mesh.wenkf.innovations(points("h", 0 * x, x=x, y=y))
    assert list(table.status.values) == ["used"] * wet.sum() + ["outside"] * 4
    np.testing.assert_allclose(table.predicted[:-4], (2 * x - 3 * y)[:-4], atol=1e-9)


def test_points_at_random_have_no_false_holes():
    random = np.random.default_rng(0)
    places, (x, y) = random.uniform(0, 20, (3000, 2)), random.uniform(1, 19, (2, 3000))
    mesh = xr.Dataset(
        {"h": (("member", "n"), linear(places))},
        {"x": ("n", places[:, 0]), "y": ("n", places[:, 1])},
    )
    table = mesh.wenkf.innovations(points("h", 0 * x, x=x, y=y))
    np.testing.assert_allclose(table.predicted, 2 * x - 3 * y, atol=1e-9)


@pytest.mark.parametrize("make", GLOBES)
def test_the_local_analysis_matches_dense_algebra_on_the_whole_sphere(make):
    forecast, data = twin(make)[0], stations(40)
    method = wk.Local("5000 km", update="square_root")
    analysis = forecast.wenkf.assimilate(data, error_std=0.3, method=method)
    predicted = forecast.wenkf.innovations(data).predicted_members.values
    np.testing.assert_allclose(
        predicted, meshes.on_globe(data.lon, data.lat, members=11)[:10], atol=0.1
    )
    cells, sites = (
        cartesian(d.lon.values.ravel(), d.lat.values.ravel(), True) / 6371 for d in (forecast, data)
    )
    tapers = dense.taper(6371 * np.arccos((cells @ sites.T).clip(-1, 1)), 5000)
    anomalies = dense.anomalies(forecast.t)
    predicted_anomalies = dense.anomalies(predicted)
    innovation = data.values - predicted.mean(0)
    expected = dense.local_increments(
        anomalies, predicted_anomalies / 0.3, innovation / 0.3, tapers, 10, "square_root"
    )
    np.testing.assert_allclose((analysis - forecast).t.values.reshape(10, -1), expected, atol=1e-7)


@pytest.mark.parametrize("make", GLOBES)
@pytest.mark.parametrize("method", ["auto", "letkf", "wavelet", "cosine", "fourier", wk.Sample(9)])
def test_every_method_lowers_the_error_and_is_the_same_when_lazy(make, method, no_compute):
    (forecast, truth), options = twin(make), {"error_std": 0.1, "method": method, "seed": 0}
    analysis = forecast.wenkf.assimilate(stations(), **options)
    before, after = (float((e.mean("member") - truth).t.std()) for e in (forecast, analysis))
    assert after < (0.3 if method == "auto" else 0.6) * before
    turned = forecast.transpose(*reversed(forecast.t.dims))
    with no_compute():
        lazy = turned.assign(t=turned.t.variable.chunk({"member": 4})).wenkf.assimilate(
            stations(), **options
        )
    xr.testing.assert_allclose(lazy.transpose(*forecast.t.dims), analysis, atol=1e-5)


@pytest.mark.parametrize("make", GLOBES)
def test_the_options_and_the_diagnostics_work(make):
    (forecast, truth), data = twin(make), stations(3000)
    swath = wk.Observations(data, 0.1, superobs=True)
    options = {"archive": make(members=20, seed=3), "transforms": {"t": "rank"}}
    for analysis in (
        forecast.wenkf.assimilate(swath, **options),
        forecast.wenkf.assimilate(truth.t, error_std=0.1),
    ):
        assert (analysis.mean("member") - truth).t.std() < 0.1
    assert 20 < forecast.wenkf.influence(stations(), error_std=0.1).dfs < 150
    np.testing.assert_allclose(
        forecast.wenkf.spectrum().t.sum(), forecast.t.var("member", ddof=1).mean(), rtol=0.02
    )
    for method in ("auto", "wavelet"):
        correlation = forecast.wenkf.covariance(
            at={"lon": 44.0, "lat": 35.0}, method=method, correlation=True
        )
        peak = correlation.isel(correlation.argmax(...))
        assert peak > 0.9 and np.hypot(peak.lon - 44, peak.lat - 35) < 8


@pytest.mark.parametrize("make", GLOBES)
def test_perturb_gives_the_stated_correlation(make):
    state = 0 * make().isel(member=0)
    members = state.wenkf.perturb(400, std=2, length_scale="2000 km", seed=0).t.values.reshape(
        400, -1
    )
    cells = cartesian(state.lon.values.ravel(), state.lat.values.ravel(), True)
    expected = 4 * np.exp(-np.sum((cells - cells[9]) ** 2, 1) / (2 * 2000**2))
    assert (
        np.std(members[:, 9] @ members / 399 - expected) < 0.3 and abs(members.mean(0)).max() < 1e-9
    )


def test_the_interpolator_joins_meshes_faces_and_regular_grids():
    lon, lat = np.arange(0, 360, 4.0), np.arange(-88, 90, 4.0)
    regular = xr.DataArray(
        meshes.on_globe(*np.meshgrid(lon, lat)), {"lat": lat, "lon": lon}, ("member", "lat", "lon")
    )
    fields = [regular, meshes.sphere(4000).t, meshes.cube(24).t]
    for source in fields:
        for target in fields:
            onto = source.wenkf.interpolator(source, target)
            moved = onto.apply(source)
            assert moved.dims == target.dims and abs(moved - target.variable).max() < 0.1
            assert moved.notnull().mean() > 0.99 and abs(onto.pinv(target) - source).mean() < 0.03
            np.testing.assert_allclose(
                (moved * target.variable).sum(), (source * onto.adjoint(target).variable).sum()
            )


def test_cells_and_corners_are_grids_of_one_model():
    mesh = meshes.described("ugrid faces").assign(w=meshes.described("ugrid nodes").h)
    assert [grid.name for grid in mesh.wenkf.layout.grids] == ["face: 400", "node: 441"]
    data = points("h", 3.0, x=10.0, y=10.0)
    for method in ("auto", "wavelet"):
        analysis = mesh.wenkf.assimilate(data, error_std=0.05, method=method)
        at_site = [analysis.wenkf.innovations(data.rename(name)).predicted.item() for name in "hw"]
        np.testing.assert_allclose(at_site, 3, atol=0.3)


def test_levels_come_from_the_layers_of_mpas():
    mesh = meshes.described("mpas", linear)
    thickness = xr.DataArray([10.0, 20, 40], dims="nVertLevels") * (1 + mesh.xCell / 20)
    mesh["layerThickness"] = thickness.T.assign_attrs(units="m")
    mesh["h"] = mesh.h + xr.DataArray([0.0, 100, 200], dims="nVertLevels")
    data = points("h", 0.0, x=10.0, y=4.0, depth=1.5 * 35)
    np.testing.assert_allclose(mesh.wenkf.innovations(data).predicted, 8 + 150)


def test_a_labelled_section_stays_a_line():
    section = meshes.sphere(50).wenkf.label(x="ncol")
    assert "mesh" not in repr(section.wenkf.layout)


@pytest.mark.slow
def test_a_mesh_with_land_gives_the_same_on_a_cluster(cluster):
    forecast = twin(meshes.sphere)[0]
    forecast = forecast.where((abs(forecast.lon - 100) > 15) | (abs(forecast.lat) > 60))
    lazy, expected = (
        e.wenkf.assimilate(stations(), error_std=0.1) for e in (forecast.chunk(), forecast)
    )
    xr.testing.assert_allclose(lazy.compute(), expected)


def test_radians_in_a_file_of_their_own_give_the_same(tmp_path):
    forecast = twin(meshes.sphere)[0]
    forecast.drop_vars(["lon", "lat"]).to_netcdf(tmp_path / "members.nc")
    grid = {
        f"c{name}": ("cell", np.radians(forecast[name].values), {"units": "radian"})
        for name in ("lon", "lat")
    }
    xr.Dataset(grid).to_netcdf(tmp_path / "grid.nc")
    opened = wk.open_ensemble(tmp_path / "members.nc", grid=tmp_path / "grid.nc")
    analysis, expected = (
        e.wenkf.assimilate(stations(), error_std=0.1).t for e in (opened, forecast)
    )
    np.testing.assert_allclose(analysis, expected, atol=1e-6)


def test_a_file_for_each_tile_goes_through_the_command(tmp_path):
    forecast = twin(meshes.cube)[0].isel(member=slice(5))
    sides = np.pad(forecast.t.values, ((0, 0), (0, 0), (0, 1), (0, 0)), "edge")
    forecast["u"] = ("member", "tile", "y_face", "x"), sides
    for tile in range(6):
        forecast.isel(tile=tile).coords.to_dataset().to_netcdf(tmp_path / f"grid.tile{tile + 1}.nc")
        for member in range(5):
            (tmp_path / f"mem{member}").mkdir(exist_ok=True)
            state = forecast.isel(member=member, tile=tile).drop_vars(["lon", "lat"])
            state.to_netcdf(tmp_path / f"mem{member}/core.tile{tile + 1}.nc")
    stations().to_dataframe().to_csv(tmp_path / "obs.csv", index=False)
    words = f"assimilate {tmp_path}/mem*/*.nc --grid {tmp_path}/grid.*.nc --obs {tmp_path}/obs.csv"
    words += f" --error-std 0.1 -o {tmp_path}/out/ --report {tmp_path}/page.html"
    assert main([*words.split(), "--diagnostics", f"{tmp_path}/fit.csv"]) == 0
    expected = forecast.wenkf.assimilate(stations(), error_std=0.1)
    written = xr.load_dataset(tmp_path / "out/mem3/core.tile5.nc")
    xr.testing.assert_allclose(written, expected.isel(member=3, tile=4).reset_coords(drop=True))
    assert pd.read_csv(tmp_path / "fit.csv").o_minus_a.std() < 0.2
    assert abs(increment(forecast, expected).u).mean() > 0.3
    (tmp_path / "mem4/core.tile2.nc").unlink()
    with pytest.raises(ValueError, match="lacks tile 2"):
        wk.open_ensemble(tmp_path / "mem*/*.nc")


@pytest.mark.parametrize(
    ("kind", "change", "message"),
    [
        ("bare", lambda m: m.isel(cell=[0, *range(400)]), "2 points lie on another"),
        ("bare", lambda m: m.assign_coords(x=m.x.where(m.cell > 2)), "3 of the positions"),
        ("bare", lambda m: m.assign_coords(y=m.y.copy(data=m.x)), "along a line"),
        ("ugrid faces", lambda m: m.isel(node=slice(300)), "counts 441 corners"),
        ("mpas", lambda m: m.isel(nVertices=np.arange(441) * 101 % 441), "do not fit"),
        ("bare", lambda m: m.assign(u=plane().u.rename(x="i", y="j")), "another kind"),
    ],
)
def test_a_broken_mesh_is_refused(kind, change, message):
    mesh = change(meshes.described(kind, lambda points: meshes.waves(points, 8)))
    with pytest.raises(ValueError, match=message):
        mesh.wenkf.assimilate(points("h", 1.0, x=5.0, y=5.0), error_std=0.1)


@pytest.mark.parametrize(
    ("file", "name", "dims"),
    [
        ("icon_ocean_mesh.nc", "S", None),
        ("geos_cubed_sphere.nc", "T", None),
        ("mpas_mesh.nc", "h", "nCells"),
        ("ugrid_mesh.nc", "h", "nMesh2_face"),
    ],
)
def test_real_meshes_go_through_the_command_to_restart_files(real_data, tmp_path, file, name, dims):
    state = wk.open_ensemble(real_data(file)).load()
    if dims:
        state[name] = dims, np.full(state.sizes[dims], 10.0)
    forecast = state.wenkf.perturb(8, std={name: 1}, length_scale="1500 km", seed=0)
    forecast.wenkf.write_members(tmp_path / "in")
    level = {"S": {"depth": 10.0}, "T": {"lev": 500.0}}.get(name, {})
    data = points(name, 0.0, lon=-150.0, lat=10.0, **level)
    data += forecast.wenkf.innovations(data).predicted.item() + 1
    data.to_dataframe().to_csv(tmp_path / "obs.csv", index=False)
    words = f"assimilate {tmp_path}/in/*.nc --obs {tmp_path}/obs.csv --error-std 0.1"
    assert main(f"{words} -o {tmp_path}/out/ --report {tmp_path}/page.html".split()) == 0
    analysis = wk.open_ensemble(tmp_path / "out/*.nc")
    assert abs(analysis.wenkf.innovations(data).innovation.compute().item()) < 0.1
    assert 0.01 < (abs(increment(forecast[name], analysis[name])) > 0.01).mean() < 0.3


def test_long_cells_fit_their_mesh_until_its_points_are_shuffled():
    x, y = (axis.ravel() for axis in np.meshgrid(np.arange(12) * 500.0, np.arange(15) * 10.0))
    first = np.array([12 * j + i for j in range(14) for i in range(11)])
    faces = ("face", "four"), first[:, None] + [0, 1, 13, 12], {"cf_role": "face_node_connectivity"}
    level = ("member", "node"), x + np.array([[-1], [1]])
    river = xr.Dataset({"level": level, "faces": faces}, {"x": ("node", x), "y": ("node", y)})
    seen = points("level", 0, x=950.0, y=105.0)
    np.testing.assert_allclose(river.wenkf.innovations(seen).predicted, 950)
    with pytest.raises(ValueError, match="do not fit its cells"):
        river.isel(node=np.random.default_rng(0).permutation(180)).wenkf.innovations(seen)
