"""Observation products as they are downloaded."""

import netCDF4
import numpy as np
import pytest
import xarray as xr

import xr_wenkf as wk
from tests.ensembles import layers, region
from xr_wenkf.cli.main import main

NOON = np.datetime64("2021-06-01T12", "ns")


def from_text(folder, text):
    (folder / "table.txt").write_text(text, encoding="utf-8")
    return wk.open_observations(folder / "table.txt")


def argo(path, mode, latitude=25.0, levels=3):
    along, flags = ("N_PROF", "N_LEVELS"), np.array([[b"1", b"4", b"1"][:levels]])
    variables = {"LATITUDE": ("N_PROF", [latitude]), "LONGITUDE": ("N_PROF", [15.0])}
    variables["DATA_MODE"] = "N_PROF", np.array([mode], "S1")
    for name, values, attrs in (
        ("PRES", [10.0, 50, 100], {"units": "decibar", "standard_name": "sea_water_pressure"}),
        (
            "TEMP",
            [20.0, 19, 18],
            {"units": "degree_Celsius", "standard_name": "sea_water_temperature"},
        ),
    ):
        for suffix, offset, codes in (("", 0, flags), ("_ADJUSTED", 0.5, np.roll(flags, 1))):
            variables[name + suffix] = along, [np.add(values[:levels], offset)], attrs
            variables[f"{name}{suffix}_QC"] = (
                along,
                codes if name == "TEMP" else np.full_like(codes, b"1"),
            )
    xr.Dataset(variables).to_netcdf(path)
    return path


def ocean():
    ensemble = layers("depth", [0, 200], [20, 16], units="m")
    ensemble.t.attrs = {"standard_name": "sea_water_temperature", "units": "degC"}
    return ensemble


def test_argo_values_are_adjusted_where_the_mode_says_so_and_files_make_one_set(tmp_path):
    (
        argo(tmp_path / "a1.nc", "R"),
        argo(tmp_path / "a2.nc", "D", 26.0),
        argo(tmp_path / "a3.nc", "A", 27.0, 1),
    )
    table = ocean().wenkf.innovations(wk.open_observations(tmp_path / "a*.nc"))
    np.testing.assert_allclose(table.value, [20, 19, 18, 20.5, 19.5, 18.5, 20.5])
    assert np.flatnonzero(table.status == "flagged").tolist() == [1, 5]
    assert np.isnan(table.error_std).all()


def test_files_in_other_units_do_not_make_one_set(tmp_path):
    for name, units in (("a", "K"), ("b", "degC")):
        (tmp_path / f"{name}.csv").write_text(f"lat,lon,t ({units})\n25,15,7\n")
    with pytest.raises(ValueError, match=r"'t' is in 'degC' in .*b.csv"):
        wk.open_observations(tmp_path / "*.csv")


def test_a_ghrsst_swath_brings_its_bias_error_quality_and_times(tmp_path):
    dims = "time", "nj", "ni"
    values = {
        "sea_surface_temperature": [293.15] * 3,
        "sses_bias": [0.2, 0, 0],
        "sst_dtime": [60, 60, 4e4],
    }
    values |= {
        "sses_standard_deviation": [0.4] * 3,
        "quality_level": [5, 3, 5],
        "wind_speed": [3.0] * 3,
    }
    swath = xr.Dataset(
        {name: (dims, [[row]]) for name, row in values.items()},
        {"time": [NOON], "lat": (dims[1:], [[25.0] * 3]), "lon": (dims[1:], [[12.0, 13, 14]])},
    )
    swath.sea_surface_temperature.attrs["units"] = "kelvin"
    swath.to_netcdf(tmp_path / "l2p.nc")
    for table in (wk.open_observations(tmp_path / "l2p.nc"), swath):
        seen = (
            ocean().assign_coords(time=NOON).wenkf.innovations(wk.Observations(table, window="6h"))
        )
        assert seen.status.values.tolist() == ["used", "flagged", "outside_window"]
        np.testing.assert_allclose(
            [seen.value[0], seen.error_std[0], seen.predicted[0]], [19.8, 0.4, 20]
        )


def test_ioda_groups(tmp_path):
    groups = {
        "MetaData": {"latitude": [25.0] * 3, "longitude": [12.0, 13, 14], "pressure": [85e3] * 3},
        "ObsValue": {"airTemperature": [280.0, 281, 282]},
        "ObsError": {"airTemperature": [1.0, 2, 3]},
        "PreQC": {"airTemperature": [2, 9, 0]},
    }
    xr.Dataset(coords={"Location": [0, 1, 2]}).to_netcdf(tmp_path / "ioda.nc")
    for group, columns in groups.items():
        xr.Dataset({k: ("Location", v) for k, v in columns.items()}).to_netcdf(
            tmp_path / "ioda.nc", "a", group=group
        )
    ensemble = layers("plev", [850, 500], [279, 250], units="hPa").rename(t="ta")
    table = ensemble.wenkf.innovations(wk.open_observations(tmp_path / "ioda.nc"))
    assert table.status.values.tolist() == ["used", "flagged", "used"]
    np.testing.assert_allclose([table.innovation, table.error_std], [[1, 2, 3]] * 2)


def test_ndbc_thredds_and_comments(tmp_path):
    text = "#STN LAT LON YYYY MM DD hh mm PRES WTMP\n#text deg deg yr mo day hr mn hPa degC\n"
    buoys = from_text(
        tmp_path,
        text + "41001 25 15 2021 06 01 11 50 MM 20.5\nB 26 15 2021 06 01 12 00 1013 999.0\n",
    )
    np.testing.assert_array_equal([buoys.WTMP, buoys.PMSL], [[20.5, np.nan], [np.nan, 1013]])
    assert buoys.time[0] == np.datetime64("2021-06-01T11:50")
    point = from_text(
        tmp_path,
        'lat[unit="degrees_north"],lon[unit="degrees_east"],vertCoord[unit="Pa"],t[unit="K"]\n25,15,5e4,250\n',
    )
    assert (point.t.units, point.pressure.item()) == ("K", 5e4)
    table = from_text(
        tmp_path, "Station,lat,lon,t\n#12,25,15,1\n#B,26,16,999\n# checked\nC,27,15,3\n"
    )
    assert region().wenkf.innovations(table).Station.values.tolist() == ["#12", "C"]


def test_dart_copies_flags_and_vertical_kinds(tmp_path):
    pytest.importorskip("pydartdiags")
    text = "obs_sequence\nobs_type_definitions\n1\n1 T\nnum_copies: 1 num_qc: 1\n"
    text += "num_obs: 3 max_num_obs: 3\n"
    text += "MADIS observation\nData QC\nfirst: 1 last: 3\n"
    for n, (qc, level, kind) in enumerate([(0, 7e4, 2), (3, 3000.0, 3), (15, 7e4, 2)], 1):
        text += f"OBS {n}\n{270 + n}\n{qc}\n-1 -1 -1\nobdef\n"
        text += f"loc3d\n0.26 0.44 {level} {kind}\nkind\n1\n0 153005\n1.0\n"
    ensemble = layers("pressure", [1e5, 7e4], [285, 270], units="Pa")
    ensemble = ensemble.assign_coords(height=("pressure", [100.0, 3000], {"units": "m"}))
    table = ensemble.wenkf.innovations(
        wk.Observations(from_text(tmp_path, text), variable={"T": "t"})
    )
    assert table.status.values.tolist() == ["used", "used", "flagged"]
    np.testing.assert_allclose(table.innovation, [1, 2, 3])


def test_too_many_observations_are_refused_from_the_header(tmp_path):
    with netCDF4.Dataset(tmp_path / "obs.nc", "w") as file:
        file.createDimension("n", 2 * 10**11)
        file.createVariable("t", "f4", "n", zlib=True)
    with pytest.raises(ValueError, match="past the limit"):
        wk.open_observations(tmp_path / "obs.nc")


def test_the_command_says_what_it_understood(tmp_path, capsys):
    ocean().to_netcdf(tmp_path / "ocean.nc")
    profile = str(argo(tmp_path / "argo.nc", "R"))
    assert main(["inspect", profile]) == 0
    assert "1 flagged by" in capsys.readouterr().out
    for words in (["inspect"], ["assimilate", "--dry-run", "--error-std", "1"]):
        assert main([*words, str(tmp_path / "ocean.nc"), "--obs", profile]) == 0
        out = capsys.readouterr().out
        assert "observations of t: 2 used, 1 flagged" in out
        assert "TEMP to t, in degree_Celsius to degC" in out
        assert "PRES (sea pressure) to depth (depth)" in out
    for rule, counts in (("off", "3 used\n"), ("TEMP_QC=4,2", "1 used")):
        assert (
            main(["inspect", str(tmp_path / "ocean.nc"), "--obs", profile, "--quality", rule]) == 0
        )
        assert counts in capsys.readouterr().out
