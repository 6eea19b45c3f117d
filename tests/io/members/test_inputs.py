"""The inputs are those that were opened, they are never changed, and a fault is rightly named."""

import os
import subprocess
import sys

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr

import xr_wenkf as wk
from tests.ensembles import plane
from tests.restarts import header, write_restarts
from xr_wenkf.cli import assimilating
from xr_wenkf.cli.main import main
from xr_wenkf.io import netcdf
from xr_wenkf.io.members import writing


def changed(ensemble, name="q"):
    return ensemble.assign({name: ensemble[name] + 1})


def replace_file(path):
    with xr.open_dataset(path) as member:
        changed(member).to_netcdf(path.with_suffix(".new"), format="NETCDF3_CLASSIC")
    path.with_suffix(".new").replace(path)


def change_in_place_and_keep_the_time(path):
    status = path.stat()
    while path.stat().st_ctime_ns == status.st_ctime_ns:  # the clock of files is coarse
        with netCDF4.Dataset(path, "a") as file:
            file["q"][0, 0, 0] = 5
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


@pytest.mark.parametrize("change", [replace_file, change_in_place_and_keep_the_time, os.remove])
def test_a_member_that_changed_after_opening_is_neither_read_nor_copied(tmp_path, change):
    paths = write_restarts(tmp_path)
    forecast = wk.open_ensemble(paths)
    analysis = changed(forecast).compute().isel(member=slice(3))
    change(paths[2])
    refusal = (RuntimeError, FileNotFoundError)
    with pytest.raises(refusal, match=r"mem3\.nc has (changed|gone) since it was opened"):
        forecast.q.compute()
    with pytest.raises(refusal, match=r"mem3\.nc has (changed|gone) since it was opened"):
        analysis.wenkf.write_members(tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_store_that_changed_or_is_out_of_sight_gives_no_gaps(tmp_path, zarr_format):
    zarr = pytest.importorskip("zarr")
    for number in range(3):
        member = plane().isel(member=number)
        member.to_zarr(tmp_path / f"m{number}.zarr", zarr_format=zarr_format, consolidated=False)
    forecast = wk.open_ensemble(tmp_path / "m*.zarr")
    analysis = changed(forecast, "u").compute()
    zarr.open_array(tmp_path / "m1.zarr/u", mode="r+")[0] = 7
    with pytest.raises(RuntimeError, match=r"m1\.zarr has changed"):
        analysis.wenkf.write_members(tmp_path / "out")
    with pytest.raises(RuntimeError, match=r"m1\.zarr has changed"):
        writing.store([writing.plan_whole(forecast, tmp_path / "all.nc", zarr=False)])
    (tmp_path / "m0.zarr").rename(tmp_path / "elsewhere")
    with pytest.raises(FileNotFoundError, match=r"m0\.zarr has gone .* or a worker cannot see it"):
        forecast.u.compute()


def keep_in_raw_file(file, values, other):
    file.create_dataset("u", data=values, external=[(str(other), 0, values.nbytes)])


def keep_behind_a_link(file, values, other):
    with h5py.File(other, "w") as target:
        target["u"] = values
    file["u"] = h5py.ExternalLink(str(other), "u")


def keep_as_virtual_dataset(file, values, other):
    with h5py.File(other, "w") as target:
        target["u"] = values
    layout = h5py.VirtualLayout(values.shape, values.dtype)
    layout[...] = h5py.VirtualSource(str(other), "u", values.shape)
    file.create_virtual_dataset("u", layout)


@pytest.mark.parametrize("keep", [keep_in_raw_file, keep_behind_a_link, keep_as_virtual_dataset])
def test_values_that_a_member_keeps_in_another_file_are_not_written(tmp_path, keep):
    for number, values in enumerate(plane().u.values[:3]):
        with h5py.File(tmp_path / f"m{number}.h5", "w") as file:
            keep(file, values, tmp_path / f"m{number}.data")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with wk.open_ensemble(tmp_path / "m*.h5") as forecast:
        named = forecast.wenkf.label(y=forecast.u.dims[1], x=forecast.u.dims[2])
        with pytest.raises(ValueError, match="keeps the values of 'u' in another file"):
            changed(named, "u").wenkf.write_members(tmp_path / "out")
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize("format", ["NETCDF3_CLASSIC", "NETCDF4"])
@pytest.mark.parametrize("encoding", ["latin1", "utf8", "shift_jis"])
def test_the_earlier_history_keeps_its_bytes(tmp_path, format, encoding):
    earlier = "at 20 °C".encode(encoding)
    for path in (paths := write_restarts(tmp_path, format=format)):
        with netCDF4.Dataset(path, "a") as file:
            file.history = earlier
    analysis = changed(wk.open_ensemble(paths))
    analysis.attrs["history"] += "\nin Zürich"
    with netCDF4.Dataset(analysis.wenkf.write_members(tmp_path / "out")[0]) as file:
        history = file.getncattr("history", "latin1").encode("latin1")
    assert history == earlier + "\nin Zürich".encode()


@pytest.mark.parametrize("format", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_a_stated_precision_rounds_nothing_and_stays_in_the_header(tmp_path, format):
    attrs = {"_FillValue": np.float32(-999.9), "least_significant_digit": np.int16(0), "units": "K"}
    paths = write_restarts(tmp_path, format=format, packing=[("f4", attrs)] * 4)
    forecast = wk.open_ensemble(paths)
    analysis = forecast.assign(t=forecast.t.copy(data=forecast.t.data + np.float32(0.123)))
    written = analysis.wenkf.write_members(tmp_path / "out")
    np.testing.assert_array_equal(wk.open_ensemble(written).t, analysis.t)
    with netCDF4.Dataset(written[0]) as file:
        assert vars(file["t"]) == attrs
    assert format == "NETCDF4" or header(written[0]) == header(paths[0])


def test_we_take_the_lock_that_xarray_takes(tmp_path):
    store = xr.backends.NetCDF4DataStore.open(write_restarts(tmp_path)[0])
    assert store.lock is netcdf.LOCK
    store.close()


def run_apart(code, folder):
    """Run code in a process of its own, which may crash."""
    command = [sys.executable, "-c", f"import xr_wenkf as wk\n{code}"]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True)


def test_groups_with_strings_are_read_and_copied_without_a_crash(tmp_path):
    for path in write_restarts(tmp_path, format="NETCDF4"):
        with netCDF4.Dataset(path, "a") as file:
            for name in "abc":
                mode = file.createGroup(name).createVariable("mode", str, ())
                mode[...] = np.array("survey", object)
    code = """
from xr_wenkf.cli.main import main
import xarray
theirs = xarray.open_dataset("mem1.nc")
held = wk.open_ensemble("mem*.nc")
for _ in range(3):
    wk.open_observations("mem1.nc")
    wk.open_ensemble("mem*.nc").wenkf.write_members("out", overwrite=True)
    xarray.open_dataset("mem1.nc").close()
held[["t"]].drop_vars("member_file").wenkf.write_members("new")
open("obs.csv", "w").write("x,y,t\\n3,3,281")
words = "assimilate mem*.nc --obs obs.csv --error-std 1 --method sample -o a.nc"
raise SystemExit(main(words.split()))
"""
    assert run_apart(code, tmp_path).returncode == 0
    assert xr.load_dataset(tmp_path / "a.nc", group="c").mode.values.tolist() == ["survey"] * 4


@pytest.mark.parametrize("format", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_a_lack_of_handles_is_not_blamed_on_a_member(tmp_path, format):
    pytest.importorskip("resource")
    write_restarts(tmp_path, 60, format)
    code = """
import resource
resource.setrlimit(resource.RLIMIT_NOFILE, (48, 48))
wk.open_ensemble("mem*.nc")
"""
    last_line = run_apart(code, tmp_path).stderr.splitlines()[-1]
    assert "Too many open files" in last_line
    assert "truncated" not in last_line


def test_an_archive_that_changes_during_the_run_is_an_error(tmp_path, monkeypatch, capsys):
    zarr = pytest.importorskip("zarr")
    monkeypatch.chdir(tmp_path)
    plane().to_netcdf("forecast.nc")
    plane().to_zarr("past.zarr", zarr_format=3, consolidated=False)
    (tmp_path / "obs.csv").write_text("x,y,u,error_std\n3,3,1,1")
    analyse = assimilating.analyse

    def change_first(*arguments):
        zarr.open_array("past.zarr/u", mode="r+")[0] = 7
        return analyse(*arguments)

    monkeypatch.setattr(assimilating, "analyse", change_first)
    assert (
        main(["assimilate", "forecast.nc", "--obs=obs.csv", "--archive=past.zarr", "-oa.nc"]) == 1
    )
    assert "past.zarr has changed" in capsys.readouterr().err
    assert not (tmp_path / "a.nc").exists()
