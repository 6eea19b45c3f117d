"""Restarts of the shipped models: real files where there are some, and small likenesses."""

from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xr_wenkf as wk
from tests.ensembles import smooth
from tests.restarts import differing
from xr_wenkf.cli.main import main
from xr_wenkf.grids.cube import gnomonic_centres

LON, LAT = np.meshgrid(np.arange(16.0), np.arange(40.0, 52))
LETKF = {"method": "letkf", "error_std": 0.1, "seed": 0}


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def wave(seed, *levels):
    values = smooth((8, *levels, 12, 16), 2 + len(levels), seed=seed)
    return values - values.mean(0)


def row(lon=5.0, lat=45.0, **columns):
    return pd.DataFrame({"lon": lon, "lat": lat, **columns}, [0])


def predict(ensemble, table):
    innovations = ensemble.wenkf.innovations(table, error_std=1).compute()
    assert (innovations.status == "used").all()
    return innovations.predicted.values


def opened(state, name="restart.nc", **options):
    for number in range(8):
        Path(f"mem{number}").mkdir(exist_ok=True)
        state.isel(member=number).to_netcdf(f"mem{number}/{name}")
    return wk.open_ensemble(f"mem*/{name}", **options)


@pytest.mark.parametrize("is_moist", [0, 1])
@pytest.mark.parametrize("name", ["THM", "THM_2"])
@pytest.mark.parametrize("variables", [None, ["T"], ["QVAPOR"]])
def test_wrf_starts_from_the_analysed_temperature(is_moist, name, variables):
    dims = "member", "bottom_top", "south_north", "west_east"
    theta, vapour = 5 + wave(0, 3), (0.002 + 0.002 * wave(0, 3)).clip(0)
    moist = lambda t, q: (t + 300) * (1 + is_moist * 461.6 / 287 * q) - 300  # noqa: E731
    pressure = np.array([9e4, 8e4, 6e4])[:, None, None] + 0 * LON
    fields = {"T": theta, "QVAPOR": vapour, name: moist(theta, vapour), "RAINNC": 9 + theta}
    state = xr.Dataset(
        {key: (dims, values) for key, values in fields.items()}
        | {"P": (dims[1:], 0 * pressure), "PB": (dims[1:], pressure)},
        {"XLONG": (dims[2:], LON), "XLAT": (dims[2:], LAT)},
        {"USE_THETA_M": is_moist},
    )
    sounding = row(pressure=8e4, air_temperature=284.0)
    assert predict(state, sounding) == pytest.approx(305 * 0.8 ** (2 / 7))
    new = state.wenkf.assimilate(sounding, variables=variables, **LETKF)
    assert abs(new[name] - state[name]).max() > 0.1 * (is_moist or variables != ["QVAPOR"]) - 1e-9
    np.testing.assert_allclose(new[name], moist(new["T"], new.QVAPOR), atol=1e-10)
    assert new.QVAPOR.min() >= 0
    xr.testing.assert_equal(new.RAINNC, state.RAINNC)


@pytest.mark.parametrize("variables", [None, "h", "sfc"])
def test_mom6_keeps_its_layers_its_sea_floor_and_its_time_step(variables):
    level, dims = 0.1 * wave(0), ("member", "Layer", "lath", "lonh")
    upper = (40 * (47 - LAT) + 300 * level).clip(0) + 1e-3 * np.exp(0.1 * wave(1))
    layers = np.stack([upper, 100 + 20 * wave(2), 1900 - upper - 20 * wave(2) + level], 1)
    state = xr.Dataset(
        {"h": (dims, layers), "sfc": (("member", *dims[2:]), level)},
        {"lonh": LON[0], "lath": LAT[:, 0]},
    ).assign(DTBT=lambda state: 40 + state.sfc[:, 5, 5].variable)
    new = state.wenkf.assimilate(row(sfc=-0.4), variables=variables, **LETKF)
    assert not new.h.equals(state.h)
    assert new.h.min() >= 1e-10
    np.testing.assert_allclose(new.h.sum("Layer") - new.sfc, 2000, rtol=1e-13)
    xr.testing.assert_equal(new.DTBT, state.DTBT)


def test_bounds_that_the_forecast_is_far_from_are_of_another_model():
    state = xr.Dataset({"h": (("member", "layer", "lath", "lonh"), wave(0, 2))})
    seen = xr.DataArray(-2.0, {"layer": 0, "lath": 5, "lonh": 5}, name="h")
    with pytest.warns(UserWarning, match="far beyond its bounds in the description of MOM6"):
        new = state.wenkf.assimilate(seen, **LETKF)
    xr.testing.assert_equal(new, state.wenkf.assimilate(seen, laws=False, **LETKF))


def test_a_shipped_description_serves_as_a_users_own(capsys):
    state = xr.Dataset({"T": (("member", "bottom_top", "south_north", "west_east"), wave(0, 2))})
    opened(state).close()
    assert main(["inspect", "mem*/restart.nc", "--draft"]) == 0
    Path("own.toml").write_text(capsys.readouterr().out.replace('"WRF"', '"Mine"'))
    assert main(["inspect", "mem*/restart.nc", "--model", "own.toml"]) == 0
    assert "Mine" in capsys.readouterr().out
    assert main(["inspect", "mem0/restart.nc"]) == 0  # one file is a state, and no observations
    assert "WRF; --draft" in capsys.readouterr().out


def test_cice_has_volume_just_where_it_has_area():
    cover = ((LAT - 44 + 1.5 * wave(0)) / 3).clip(0, 0.999)
    area, dims = cover[:, None] * np.array([0.5, 0.3, 0.2])[:, None, None], ("ncat", "nj", "ni")
    state = xr.Dataset(
        {
            "aicen": (("member", *dims), area),
            "vicen": (("member", *dims), area * np.exp(wave(1, 3))),
        },
        {"TLON": (dims[1:], LON), "TLAT": (dims[1:], LAT)},
    )
    seen = pd.concat([row(sea_ice_area_fraction=1.0), row(12, 46, sea_ice_area_fraction=0.0)])
    np.testing.assert_allclose(predict(state, seen), cover.mean(0)[[5, 6], [5, 12]])
    new = state.wenkf.assimilate(seen, **LETKF)
    assert ((new.aicen > 0) == (new.vicen > 0)).all()
    assert new.aicen.min() == new.vicen.min() == 0
    assert 0.9999 < new.aicen.sum("ncat").max() <= 1


def test_nemo_has_a_date_staggered_currents_and_two_time_levels():
    dims = "member", "nav_lev", "y", "x"
    fields = {"tn": 15 + wave(0, 3), "tb": 14 + wave(1, 3), "un": LON + 0.5 + wave(2, 3)}
    state = xr.Dataset(
        {name: (dims, values) for name, values in fields.items()}
        | {
            "nav_lon": (dims[2:], LON),
            "nav_lat": (dims[2:], LAT),
            "ndastp": 20200115.0,
            "adatrj": 15.0,
        },
        {"nav_lev": [5.0, 15, 25]},
    )
    xr.Dataset({"glamu": (dims[2:], LON + 0.5), "gphiu": (dims[2:], LAT)}).to_netcdf("mesh.nc")
    with opened(state, grid="mesh.nc") as ensemble:
        assert ensemble.valid_time == np.datetime64("2020-01-16")  # the end of the last step
        assert predict(ensemble, row(5.2, depth=5.0, un=0.0)) == pytest.approx(5.2)
        change = ensemble.wenkf.assimilate(row(depth=5.0, tn=17.0), **LETKF) - ensemble
        assert abs(change.tn).max() > 1
        np.testing.assert_allclose(change.tb, change.tn, atol=1e-12)


def nodes(dim, at=slice(None), prefix=""):
    pairs = ("lon", LON, "degrees_east"), ("lat", LAT, "degrees_north")
    return {
        prefix + name: (dim, degrees.ravel()[at], {"units": units})
        for name, degrees, units in pairs
    }


def test_fesom_levels_are_depths_only_if_they_are_negative():
    profile = 20 - 0.1 * np.array([2.5, 7.5, 15, 25]) + wave(0).reshape(8, -1, 1)
    state = xr.Dataset({"temp": (("member", "nod2", "nz1"), profile)}, nodes("nod2"))
    seen = row(depth=20.0, sea_water_temperature=18.0)
    assert predict(state.assign_coords(nz1=[-2.5, -7.5, -15, -25]), seen) == pytest.approx(18)
    with pytest.raises(ValueError, match="nothing in the files converts"):
        predict(state.assign_coords(nz1=[1, 2, 3, 4]), seen)


def test_clm_columns_share_their_cell_and_unused_snow_layers_stay():
    cell, anomaly = np.repeat(np.arange(192), 3), wave(0).reshape(8, -1)
    soil = 270 + anomaly[:, cell, None] * np.ones(3)
    soil[:3, :, 0] = 0
    state = xr.Dataset(
        {"TSA": (("member", "gridcell"), 280 + anomaly)}
        | {"T_SOISNO": (("member", "column", "levtot"), soil)}
        | nodes("gridcell", prefix="grid1d_")
        | nodes("column", cell, "cols1d_")
    )
    change = state.wenkf.assimilate(row(TSA=282.0), **LETKF) - state
    np.testing.assert_allclose(change.T_SOISNO[..., 1], change.TSA[:, cell], atol=0.05)
    assert change.TSA.mean("member")[5 * 16 + 5] > 1.5
    assert not change.T_SOISNO[..., 0].any()
    with pytest.warns(UserWarning, match="Several points of 'T_SOISNO' share each position"):
        predict(state, row(levtot=1, T_SOISNO=270.0))


def test_cmaq_has_its_date_and_takes_positions_from_a_file_of_one_layer():
    dims = "member", "TSTEP", "LAY", "ROW", "COL"
    state = xr.Dataset(
        {"O3": (dims, 0.04 + 0.01 * wave(0, 1, 3), {"units": "ppmV"})}
        | {"TFLAG": (("TSTEP", "VAR", "DATE-TIME"), [[[2024061, 123000]]])},
        attrs={"SDATE": 2024061, "STIME": 123000},
    )
    grid = {"LON": (dims[1:], LON[None, None]), "LAT": (dims[1:], LAT[None, None])}
    xr.Dataset(grid).to_netcdf("GRIDCRO2D.nc")
    with opened(state, grid="GRIDCRO2D.nc") as ensemble:
        assert ensemble.valid_time == np.datetime64("2024-03-01T12:30")
        row(LAY=0, **{"mole_fraction_of_ozone_in_air (ppb)": 0.0}).to_csv("obs.csv", index=False)
        new = ensemble.wenkf.assimilate(wk.open_observations("obs.csv"), **LETKF).compute()
    assert new.O3.min() == 0


def test_veros_gets_its_present_time_level_its_density_and_its_halos():
    def density(temp, salt, z):  # the model's equation of state of type 3
        theta, gamma = temp - 9.85, 1 - 1.1e-8 * 9.81 * z * 1024
        terms = (
            9.81 * z / 1490**2 + 1.67e-4 * gamma * theta + 5e-6 * theta**2 - 7.8e-4 * (salt - 35)
        )
        return -1024 * terms

    z = np.array([-300.0, -100, -10])
    for number, anomaly in enumerate(wave(0, 3).transpose(0, 3, 2, 1)):
        fields = {"temp": 10 + anomaly, "salt": 35 + 0.1 * anomaly, "dtemp": anomaly}
        fields["rho"] = density(fields["temp"], fields["salt"], z)
        with h5py.File(f"mem{number}.h5", "w") as file:
            for name, values in fields.items():
                walled = np.pad(values, ((0, 0), (2, 2), (0, 0)))[..., None].repeat(3, -1)
                file[f"core/{name}"] = np.pad(walled, [(2, 2), *[(0, 0)] * 3], "wrap")
            file["core/taum1"], file["core/tau"], file["core/taup1"] = 0, 1, 2
    axes = ("xt", LON[0], "degrees_east"), ("yt", LAT[:, 0], "degrees_north"), ("zt", z, "m")
    coords = {name: (name, values, {"units": units}) for name, values, units in axes}
    xr.Dataset(coords=coords).to_netcdf("grid.nc")
    row(0.0, depth=10.0, sea_water_temperature=12.0).to_csv("obs.csv", index=False)
    words = "assimilate mem*.h5 --grid grid.nc --obs obs.csv --error-std 0.1 -o out/"
    assert main(words.split()) == 0
    with h5py.File("mem3.h5") as before, h5py.File("out/mem3.h5") as after:
        old, new = (
            {name: stored[()] for name, stored in f["core"].items()} for f in (before, after)
        )
    assert new["temp"][2, 7, 2, 1] == pytest.approx(12, abs=0.3)
    temp, salt, rho = (new[name][:, 2:-2, :, 1] for name in ("temp", "salt", "rho"))
    np.testing.assert_allclose(rho, density(temp, salt, z), atol=1e-11)
    np.testing.assert_array_equal(temp[-2:], temp[2:4])
    np.testing.assert_array_equal(new["temp"][..., ::2], old["temp"][..., ::2])
    np.testing.assert_array_equal(new["dtemp"], old["dtemp"])
    assert not new["temp"][:, :2].any()


def make_members(files, sizes):
    """Copy real files into six folders, with some variables scaled by 1 + size * smooth noise."""
    for number in range(6):
        Path(f"mem{number}").mkdir()
        for seed, file in enumerate(files):
            (copy := Path(f"mem{number}", file.name)).write_bytes(file.read_bytes())
            with netCDF4.Dataset(copy, "r+") as member:
                member.set_auto_maskandscale(False)
                for name in sizes.keys() & member.variables.keys():
                    values = member[name][:]
                    noise = smooth(values.shape, 3, 3, seed=[number, seed])
                    member[name][:] = np.where(
                        abs(values) < 1e30, values * (1 + sizes[name] * noise), values
                    )


def run_and_compare(capsys, table, words=""):
    """The departures, and the names of the variables that changed. No header may change."""
    table.to_csv("obs.csv", index=False)
    assert main(f"assimilate mem* --obs obs.csv -o out/ --diagnostics d.csv {words}".split()) == 0
    changed = set()
    for old in Path().glob("mem*/*"):
        changed |= set(differing(old, "out" / old))
        with netCDF4.Dataset(old) as before, netCDF4.Dataset("out" / old) as after:
            assert before.data_model == after.data_model
            assert [v.dimensions for v in before.variables.values()] == [
                v.dimensions for v in after.variables.values()
            ]
    departures = pd.read_csv("d.csv")
    assert (departures.status == "used").all()
    assert (abs(departures.o_minus_a) < 0.5 * abs(departures.o_minus_b)).all()
    return departures, changed, capsys.readouterr().err


def mean_of(name, file):
    return np.mean([xr.load_dataset(path)[name].values for path in Path().glob(f"mem*/{file}")], 0)


def test_the_standard_cube_has_the_continents_of_a_real_restart(real_data):
    tiles = (real_data(f"fv3_c12/sfc_data.tile{tile}.nc") for tile in range(1, 7))
    land = np.array([xr.load_dataset(tile).slmsk[0] for tile in tiles]) == 1
    lon, lat = gnomonic_centres(12)

    def is_land(east, north):
        apart = np.hypot(((lon - east + 180) % 360 - 180) * np.cos(np.radians(north)), lat - north)
        return land.flat[apart.argmin()]

    inland = (5, 22), (25, -15), (100, 55), (80, 22), (135, -25), (260, 42), (305, -10), (90, -82)
    at_sea = (335, 20), (0, -15), (75, -15), (165, 20), (230, 25), (265, -25), (330, -40), (62, 10)
    assert [is_land(*place) for place in inland + at_sea] == [True] * 8 + [False] * 8


def test_a_real_fv3_restart_of_nineteen_files(real_data, capsys):
    sizes = {"T": 0.004, "u": 0.1, "delp": 0.002, "sphum": 0.1, "liq_wat": 0.2, "tsea": 0.003}
    make_members(sorted(real_data("fv3_c12").iterdir()), sizes)
    lon, lat = (degrees[3, 4, 7] for degrees in gnomonic_centres(12))
    layers = mean_of("delp", "fv_core.res.tile4.nc")[0, :, 4, 7]
    pressure = mean_of("ak", "fv_core.res.nc")[0, 0] + layers[:30].sum() + layers[30] / 2
    value = mean_of("T", "fv_core.res.tile4.nc")[0, 30, 4, 7] + 1
    table = row(lon, lat, **{"pressure (Pa)": pressure, "air_temperature": value})
    departures, changed, said = run_and_compare(capsys, table, "--error-std 0.1")
    assert departures.o_minus_b[0] == pytest.approx(1, abs=1e-6)
    assert {"T", "u", "delp", "sphum"} <= changed <= set(sizes)
    assert "standard C12 cube" in said
    assert min(xr.load_dataset(p).liq_wat.min() for p in Path().glob("out/*/fv_tracer*")) > -1e-18


def test_a_real_fvcom_file(real_data, capsys):
    make_members([real_data("fvcom_bay.nc")], {"temp": 0.05, "salinity": 0.03, "u": 0.2})
    with xr.open_dataset(real_data("fvcom_bay.nc")) as bay:
        at = bay.isel(node=200, time=3, siglay=6)
        depth, time = float(-at.siglay * (at.h + at.zeta)), at.time.values
        place = float(at.lon), float(at.lat)
    value = mean_of("temp", "*.nc")[3, 6, 200] + 1
    table = row(*place, depth=depth, time=time, sea_water_temperature=value)
    departures, changed, said = run_and_compare(capsys, table, "--error-std 0.1")
    assert departures.o_minus_b[0] == pytest.approx(1, abs=1e-3)
    assert changed == {"temp", "salinity", "u"}
    assert not said


@pytest.mark.filterwarnings("ignore:variable .LU_INDEX. has _Unsigned")
def test_a_real_noahmp_restart(real_data, capsys):
    make_members([real_data("noahmp_restart.nc")], {"SMC": 0.1, "SH2O": 0.1, "SOIL_T": 0.003})
    grid = xr.load_dataset(path := real_data("noahmp_geo_em.nc")).isel(Time=0)
    value = mean_of("SMC", "*.nc")[0, 8, 1, 3] - 0.05
    table = row(float(grid.XLONG_M[8, 3]), float(grid.XLAT_M[8, 3]), soil_layers_stag=1, SMC=value)
    departures, changed, said = run_and_compare(capsys, table, f"--error-std 0.005 --grid {path}")
    assert departures.o_minus_b[0] == pytest.approx(-0.05, abs=1e-4)
    assert changed == {"SMC", "SH2O", "SOIL_T"}
    assert not said
    old, new = (xr.load_dataset(f"{folder}mem0/noahmp_restart.nc") for folder in ("", "out/"))
    assert ((new.SMC < -1e30) == (old.SMC < -1e30)).all()
    assert (new.SH2O <= new.SMC).all()


@pytest.mark.parametrize(
    ("axes", "expected"),
    [("z_w z_t z_w_bot", [5, 15, 25]), ("z_w_bot z_t", [5, 15, 25]), ("z_w z_w_bot", None)],
)
def test_levels_are_the_centres_among_the_axes_of_a_grid_file(tmp_path, axes, expected):
    depths = {"z_w": [0.0, 10, 20], "z_t": [5.0, 15, 25], "z_w_bot": [10.0, 20, 30]}
    attrs = {"units": "m", "positive": "down"}
    coords = {name: (name, depths[name], attrs) for name in axes.split()}
    xr.Dataset(coords=coords | {"x": np.arange(16.0)}).to_netcdf(tmp_path / "grid.nc")
    xr.Dataset({"t": (("member", "k", "y", "x"), wave(0, 3))}).to_netcdf(tmp_path / "runs.nc")
    with wk.open_ensemble(tmp_path / "runs.nc", grid=tmp_path / "grid.nc") as runs:
        assert (runs.k.values.tolist() if "k" in runs.coords else None) == expected


def test_the_water_of_clms_snow_layers_is_left_with_their_depth():
    anomaly = wave(0).reshape(8, -1, 1)
    layered = "member", "column", "levtot"
    state = xr.Dataset(
        {
            "T_GRND": (layered[:2], 280 + anomaly[..., 0]),
            "T_SOISNO": (layered, 270 + anomaly * np.ones(4)),
            "H2OSOI_ICE": (layered, 20 + anomaly * np.ones(4)),
            "DZSNO": (("member", "column", "levsno"), 0.1 + 0.01 * anomaly * np.ones(2)),
        }
        | nodes("column", prefix="cols1d_")
    )
    change = state.wenkf.assimilate(row(T_GRND=282.0), **LETKF) - state
    assert change.H2OSOI_ICE.any(["member", "column"]).values.tolist() == [False, False, True, True]
