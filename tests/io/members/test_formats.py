"""Member files in the formats, and on the disks, that models leave them in."""

import os
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr

import xr_wenkf as wk
from tests.ensembles import LAT, LON, flat, region, rows
from xr_wenkf.cli.main import main
from xr_wenkf.io import staging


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


def test_a_full_disk_is_named_when_hdf5_hides_it(tmp_path, monkeypatch):
    monkeypatch.setattr(staging, "_NEARLY_FULL", 2**62)
    with (
        pytest.raises(OSError, match="disk or the quota is full"),
        staging.stage_outputs([staging.Target(tmp_path / "a")], [], False),
    ):
        raise RuntimeError("NetCDF: HDF error")


@pytest.mark.slow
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
