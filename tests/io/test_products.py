"""Observation products and model files as they are downloaded."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr

import xr_wenkf as wk
from tests.ensembles import LAT, LON, flat, layers, region, rows
from xr_wenkf.cli.main import main
from xr_wenkf.io import staging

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
        for suffix, offset, own in (("", 0, flags), ("_ADJUSTED", 0.5, np.roll(flags, 1))):
            variables[name + suffix] = along, [np.add(values[:levels], offset)], attrs
            variables[f"{name}{suffix}_QC"] = (
                along,
                own if name == "TEMP" else np.full_like(own, b"1"),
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


def members(folder, dtype="f4", scale=1, format="NETCDF4", fill=None, **attrs):
    """Restart files with an unlimited time, masked integers and, in NetCDF-4, a group."""
    for number, values in enumerate(region(0).t.values * scale):
        with netCDF4.Dataset(folder / f"m{number}.nc", "w", format=format) as file:
            for name, axis in (("time", [0.0]), ("lat", LAT), ("lon", LON)):
                file.createDimension(name, None if name == "time" else len(axis))
                file.createVariable(name, "f8", name)[:] = axis
            file.createVariable("kind", "i2", ("lat", "lon"), fill_value=-1)[1:] = number
            t = file.createVariable("t", dtype, ("time", "lat", "lon"), fill_value=fill)
            t[0] = np.ma.array(values, mask=np.eye(*values.shape) * (fill is not None), dtype=dtype)
            t.setncatts(attrs)
            if format == "NETCDF4":
                file.createGroup("soil").createVariable("w", "f4", ("lat", "lon"))[:] = number
    return folder / "m?.nc"


def assimilate(folder, output, value, *more):
    (folder / "obs.csv").write_text(f"lat,lon,t\n25,18,{value}\n")
    words = ["--obs", folder / "obs.csv", "--error-std", 0.1, "--method", "sample", "-q", *more]
    return main(["assimilate", *map(str, [folder / "m?.nc", *words]), "-o", f"{folder}/{output}"])


@pytest.mark.parametrize("output", ["out.nc", "out.zarr"])
def test_one_output_keeps_every_value_integer_group_and_unlimited_dimension(output, tmp_path):
    members(
        tmp_path,
        "i2",
        100,
        fill=-32767,
        scale_factor=0.01,
        add_offset=1e3,
        valid_range=np.array([-300, 300], "i2"),
    )
    assert assimilate(tmp_path, output, 1000.3) == 0
    written = xr.open_datatree(
        tmp_path / output, **{"consolidated": False, "engine": "zarr"} if "zarr" in output else {}
    )
    assert written.kind.encoding["dtype"] == "i2"
    assert written.kind[:, 0].isnull().all()
    np.testing.assert_array_equal(written["soil/w"][:, 0, 0], np.arange(6))
    assert written.t.count() == 6 * (12 * 14 - 12)
    if output == "out.nc":
        with netCDF4.Dataset(tmp_path / output) as file:
            assert file["t"][:].count() == written.t.count()
            assert file.dimensions["time"].isunlimited()


def test_a_restart_keeps_its_valid_range_and_its_land(tmp_path, capsys):
    members(
        tmp_path,
        "i2",
        100,
        fill=32766,
        scale_factor=0.01,
        least_significant_digit=np.int16(-1),
        valid_max=np.int16(150),
    )
    assert assimilate(tmp_path, "far/", 3) == 2
    assert "beyond its valid range" in capsys.readouterr().err
    assert assimilate(tmp_path, "out/", 0.23, "--update", "denkf") == 0
    old, new = (wk.open_ensemble(f / "m?.nc") for f in (tmp_path, tmp_path / "out"))
    expected = old.wenkf.assimilate(
        rows(lon=18.0, t=0.23), error_std=0.1, method="sample", update="denkf"
    )
    np.testing.assert_allclose(new.t, expected.t, atol=0.0051)


def test_files_of_several_members_keep_their_integers(tmp_path):
    ensemble = wk.open_ensemble(members(tmp_path)).drop_vars("member_file")
    for name, part in (("a", slice(3)), ("b", slice(3, 6))):
        ensemble.isel(member=part).to_netcdf(tmp_path / f"{name}.nc")
    assert wk.open_ensemble(tmp_path / "[ab].nc").wenkf.layout.variables == ["t"]


def test_linked_and_read_only_members(tmp_path):
    pytest.importorskip("zarr")
    (tmp_path / "links").mkdir()
    for number in range(3):
        region().isel(member=number).to_zarr(
            store := tmp_path / f"{number}.zarr", consolidated=False
        )
        (tmp_path / f"links/restart_{number}.zarr").symlink_to(store)
        store.chmod(0o555)
    written = wk.open_ensemble(tmp_path / "links/*").wenkf.write_members(tmp_path / "out")
    assert [path.name for path in written] == [f"restart_{n}.zarr" for n in range(3)]
    assert written[0].stat().st_mode & 0o200


@pytest.mark.parametrize(
    "format", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"]
)
@pytest.mark.parametrize("lost", [4, 700])
def test_a_truncated_file_of_any_format_is_refused(format, lost, tmp_path):
    pattern = members(tmp_path, format=format, comment="x" * 1001)
    wk.open_ensemble(pattern).close()
    os.truncate(tmp_path / "m3.nc", (tmp_path / "m3.nc").stat().st_size - lost)
    with pytest.raises(ValueError, match=r"m3\.nc: it is truncated"):
        wk.open_ensemble(pattern)


def test_sound_files_with_large_records_odd_names_or_seconds_open(tmp_path):
    with netCDF4.Dataset(tmp_path / "big.nc", "w", format="NETCDF3_64BIT_OFFSET") as file:
        file.set_fill_off()
        for dim, size in {"Time": None, "member": 2, "z": 50, "y": 1000, "x": 1000}.items():
            file.createDimension(dim, size)
        for name in "abcdef":
            file.createVariable(name, "f4", tuple(file.dimensions)).units = "seconds"
        file.createVariable("z", "i4")
        file["f"][0, -1, -1, -1, -1] = 1
    with wk.open_ensemble(tmp_path / "big.nc") as ensemble:
        assert ensemble.wenkf.layout.variables == list("abcdef")
    (tmp_path / "big.nc").unlink()


def test_too_many_observations_are_refused_from_the_header(tmp_path):
    with netCDF4.Dataset(tmp_path / "obs.nc", "w") as file:
        file.createDimension("n", 2 * 10**11)
        file.createVariable("t", "f4", "n", zlib=True)
    with pytest.raises(ValueError, match="past the limit"):
        wk.open_observations(tmp_path / "obs.nc")


def test_a_full_disk_is_named_when_hdf5_hides_it(tmp_path, monkeypatch):
    monkeypatch.setattr(staging, "_NEARLY_FULL", 2**62)
    with (
        pytest.raises(OSError, match="disk or the quota is full"),
        staging.staged([tmp_path / "a"], [], False),
    ):
        raise RuntimeError("NetCDF: HDF error")


def test_a_read_only_install_without_a_home(tmp_path):
    shutil.copytree(
        Path(wk.__file__).parent,
        tmp_path / "xr_wenkf",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    (blocked := tmp_path / "xr_wenkf/kernels/__pycache__").touch()
    env = {k: v for k, v in os.environ.items() if "CACHE" not in k} | {"HOME": str(blocked)}
    code = "import numpy as n; from xr_wenkf.kernels.wavelets.blocks import blockwise_product as p"
    code += "; print(p(*n.ones((2, 2, 2, 1))).sum())"
    assert (
        subprocess.check_output(
            [sys.executable, "-c", code], cwd=tmp_path, env=env, text=True
        ).strip()
        == "8.0"
    )


def test_workers_in_another_directory(tmp_path, cluster, monkeypatch):
    members(tmp_path)
    monkeypatch.chdir(tmp_path)
    assert assimilate(Path(), "out/", 0.2, "--scheduler", cluster.scheduler.address) == 0
    assert wk.open_ensemble("out/*.nc").t.mean("member").sel(lat=25, lon=18) > 0.1


def test_coordinates_and_a_mask_from_a_file_of_their_own(tmp_path):
    ensemble = region(7).drop_vars(["lat", "lon"]).rename(lat="nj", lon="ni")
    ensemble.where(np.arange(14) > 2 + 0 * ensemble.t, -1).to_netcdf(tmp_path / "members.nc")
    lon, lat = np.meshgrid(LON, LAT)
    dims = ("t", "y", "x")
    xr.Dataset(
        {"glamt": (dims, [lon]), "gphit": (dims, [lat]), "tmask": (dims, [1 * (lon > 12)])}
    ).to_netcdf(tmp_path / "mesh.nc")
    opened = wk.open_ensemble(tmp_path / "members.nc", grid=tmp_path / "mesh.nc")
    np.testing.assert_allclose(
        opened.wenkf.innovations(rows(lon=[12.5, 11], t=0.0)).predicted, [7, np.nan]
    )
    xr.Dataset({"depth": flat(1)}).isel(lat=[0, 1]).to_netcdf(tmp_path / "other.nc")
    with pytest.raises(ValueError, match="grid of this model"):
        wk.open_ensemble(tmp_path / "members.nc", grid=tmp_path / "other.nc")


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
