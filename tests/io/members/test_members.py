import contextlib
import shutil
import subprocess
import sys
import threading

import netCDF4
import numpy as np
import pytest
import xarray as xr

import xr_wenkf as wk
from tests.ensembles import plane, points, scattered, volume
from tests.restarts import DATA, differing, header, write_restarts
from xr_wenkf.analysis import update
from xr_wenkf.analysis.solvers import local as solver
from xr_wenkf.io.members import patching
from xr_wenkf.io.members.views import StoredLocation

PACKED = ("i2", {"scale_factor": 0.001, "add_offset": 280.0})


def analyse(paths, data=DATA, **options):
    return wk.open_ensemble(paths).wenkf.assimilate(data, error_std=0.3, seed=0, **options)


def test_members_are_in_natural_order_and_go_back_to_their_own_names(tmp_path, no_compute):
    paths = write_restarts(tmp_path, 12)
    with no_compute():
        forecast = wk.open_ensemble(tmp_path / "mem*.nc")
    assert forecast.steps.values.tolist() == list(range(12))
    assert forecast.wenkf.layout.variables == ["t", "q"]
    assert "member" not in forecast.terrain.dims
    analysis = analyse(paths).isel(member=slice(None, None, -1))
    written = analysis.wenkf.write_members(tmp_path / "out")
    assert [path.name for path in written] == [path.name for path in paths[::-1]]
    np.testing.assert_array_equal(wk.open_ensemble(tmp_path / "out/*.nc").t, analysis.t[::-1])


def test_members_with_one_name_keep_their_folders(tmp_path):
    for number, path in enumerate(write_restarts(tmp_path)):
        (tmp_path / f"run{number}").mkdir()
        path.rename(tmp_path / f"run{number}" / "restart.nc")
    written = analyse(tmp_path / "run*/restart.nc").wenkf.write_members(tmp_path / "out")
    assert written == [tmp_path / f"out/run{number}/restart.nc" for number in range(4)]


def test_coordinates_may_differ_by_rounding_but_not_by_half_a_cell(tmp_path):
    assert wk.open_ensemble(write_restarts(tmp_path, shift=[0, 1e-14, 0, 0])).t.shape == (
        4,
        1,
        9,
        11,
    )
    with pytest.raises(ValueError, match=r"mem3\.nc does not match .*'x' differs"):
        wk.open_ensemble(write_restarts(tmp_path / "b", shift=[0, 0, 0.5, 0]))


@pytest.mark.parametrize("format", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF4"])
@pytest.mark.parametrize("computed", [False, True])
def test_only_analysed_values_and_the_history_change(tmp_path, format, computed):
    paths = write_restarts(tmp_path, format=format)
    analysis = analyse(paths, variables="t")
    written = (analysis.compute() if computed else analysis).wenkf.write_members(tmp_path / "out")
    for number, (old, new) in enumerate(zip(paths, written, strict=True)):
        assert header(new) == header(old)
        assert differing(old, new) == {"t"}
        with netCDF4.Dataset(new) as file:
            assert file.history.startswith(f"run {number + 1}\nxr-wenkf ")
            assert "seed=0" in file.history


def test_each_member_keeps_its_own_packing_and_fill_value(tmp_path):
    packing = [
        ("i2", {"scale_factor": 0.001, "add_offset": 280.0, "_FillValue": -32768}),
        ("i2", {"scale_factor": np.float32(0.01), "add_offset": np.float32(200), "_FillValue": -1}),
        ("f4", {"_FillValue": 1e20}),
        ("f8", {"_FillValue": -999.0}),
    ]
    paths = write_restarts(tmp_path, packing=packing)
    analysis = analyse(paths)
    assert float(abs(analysis.t - 280).max()) < 6
    for number, new in enumerate(analysis.wenkf.write_members(tmp_path / "out")):
        assert header(new) == header(paths[number])
        np.testing.assert_allclose(xr.load_dataset(new).t, analysis.t[number], atol=0.0051)


def test_outdated_attributes_are_dropped(tmp_path):
    paths = write_restarts(
        tmp_path, packing=[("f4", {"checksum": "AB12", "actual_range": [270.0, 290.0]})] * 4
    )
    analysis = analyse(paths)
    assert (
        analysis.t.attrs
        == xr.load_dataset(analysis.wenkf.write_members(tmp_path / "out")[0]).t.attrs
        == {}
    )


def test_packed_integers_never_wrap(tmp_path):
    paths, hot = write_restarts(tmp_path, packing=[PACKED] * 4), points("t", 320, x=5, y=5)
    analysis = analyse(paths, hot)
    analysis.to_netcdf(tmp_path / "plain.nc")
    assert xr.load_dataset(tmp_path / "plain.nc").t[:, 0, 5, 5].min() > 313
    with pytest.raises(ValueError, match=r"packs 't' as int16, which holds 247\.233 to 312\.766"):
        analysis.wenkf.write_members(tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_inputs_are_never_replaced_and_other_files_only_on_request(tmp_path):
    paths = write_restarts(tmp_path)
    before, analysis = [path.read_bytes() for path in paths], analyse(paths)
    (tmp_path / "link").symlink_to(tmp_path)
    for folder in (tmp_path, tmp_path / "link"):
        with pytest.raises(ValueError, match="is an input"):
            analysis.wenkf.write_members(folder, overwrite=True)
    analysis.wenkf.write_members(tmp_path / "out")
    with pytest.raises(FileExistsError, match=r"mem1\.nc exists"):
        analysis.wenkf.write_members(tmp_path / "out")
    assert len(analysis.wenkf.write_members(tmp_path / "out", overwrite=True)) == 4
    assert [path.read_bytes() for path in paths] == before


@pytest.mark.parametrize("in_folders", [False, True])
def test_members_that_are_left_from_a_larger_ensemble_are_named(tmp_path, in_folders):
    paths, out = write_restarts(tmp_path), tmp_path / "out[1]"
    if in_folders:
        for path in paths:
            path.with_suffix("").mkdir()
        paths = [path.rename(path.with_suffix("") / "restart.nc") for path in paths]
    analyse(paths).wenkf.write_members(out)
    (out / "mem_mean.nc").touch()
    with pytest.warns(UserWarning, match=r"such as mem4.* \(1 in all"):
        analyse(paths[:3]).wenkf.write_members(out, overwrite=True)


def test_a_full_disk_leaves_the_earlier_output_whole(tmp_path, monkeypatch):
    paths = write_restarts(tmp_path)
    written = analyse(paths).wenkf.write_members(tmp_path / "out")
    before, write = [path.read_bytes() for path in written], patching.write_block

    def fill_up(slot, *rest):
        if slot.original.name == "mem3.nc":
            raise OSError(28, "No space left on device")
        return write(slot, *rest)

    monkeypatch.setattr(patching, "write_block", fill_up)
    with pytest.raises(OSError, match="No space"):
        analyse(paths, DATA + 1).wenkf.write_members(tmp_path / "out", overwrite=True)
    assert sorted((tmp_path / "out").iterdir()) == written
    assert [path.read_bytes() for path in written] == before


KILLED = """
import os, pathlib, sys
import xr_wenkf as wk
from xr_wenkf.io.members import patching
owner, name = (patching, "write_block") if sys.argv[1] == "writing" else (pathlib.Path, "replace")
original, calls = getattr(owner, name), []
def dying(*arguments):
    calls.append(1)
    return original(*arguments) if len(calls) < 3 else os._exit(9)
setattr(owner, name, dying)
forecast = wk.open_ensemble("mem*.nc")
forecast.assign(q=forecast.q + 1).wenkf.write_members("out")
"""


@pytest.mark.parametrize(("moment", "finished"), [("writing", 0), ("renaming", 2)])
def test_a_kill_leaves_no_half_written_file_and_a_rerun_succeeds(tmp_path, moment, finished):
    paths = write_restarts(tmp_path)
    before = [path.read_bytes() for path in paths]
    assert subprocess.run([sys.executable, "-c", KILLED, moment], cwd=tmp_path).returncode == 9
    left = list((tmp_path / "out").rglob("*.nc"))
    assert [differing(tmp_path / path.name, path) for path in left] == [{"q"}] * finished
    assert [path.read_bytes() for path in paths] == before
    assert analyse(paths).wenkf.write_members(tmp_path / "out") == sorted(
        (tmp_path / "out").iterdir()
    )


@pytest.mark.parametrize("format", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA", "NETCDF4"])
@pytest.mark.parametrize("kept", [0, 0.02, 0.6])
def test_a_truncated_file_is_named(tmp_path, format, kept):
    paths = write_restarts(tmp_path, format=format)
    paths[1].write_bytes(paths[1].read_bytes()[: int(kept * paths[1].stat().st_size)])
    with pytest.raises(ValueError, match=r"^Cannot read .*mem2\.nc: it is truncated[^\n]*$"):
        wk.open_ensemble(paths)


def test_other_bad_paths_are_named(tmp_path):
    paths = write_restarts(tmp_path)
    with pytest.raises(FileNotFoundError, match=r"No file matches .*run\*\.nc"):
        wk.open_ensemble(tmp_path / "run*.nc")
    with pytest.raises(ValueError, match="given twice"):
        wk.open_ensemble([*paths, paths[0]])
    paths[2].write_text("not data")
    with pytest.raises(ValueError, match=r"mem3\.nc: .*not NetCDF"):
        wk.open_ensemble(paths)


def test_identical_files_are_still_an_ensemble(tmp_path):
    paths = write_restarts(tmp_path, 2)
    shutil.copyfile(*paths)
    with pytest.warns(UserWarning, match="identical"):
        analyse(paths).compute()


@pytest.mark.parametrize(
    "change", [lambda e: e.isel(x=slice(5)), lambda e: e.isel(y=slice(None, None, -1))]
)
def test_a_changed_grid_is_not_written_back(tmp_path, change):
    with pytest.raises(ValueError, match="no longer on the grid"):
        change(analyse(write_restarts(tmp_path))).wenkf.write_members(tmp_path / "out")


def test_a_squeezed_and_transposed_ensemble_is_written_back(tmp_path):
    analysis = analyse(write_restarts(tmp_path))
    written = analysis.isel(Time=0).transpose("x", ...).wenkf.write_members(tmp_path / "out")
    np.testing.assert_array_equal(wk.open_ensemble(written).q, analysis.q)


def test_an_ensemble_without_files_gets_new_ones(tmp_path):
    plane().to_netcdf(tmp_path / "all.nc")
    written = wk.open_ensemble(tmp_path / "all.nc").wenkf.write_members(tmp_path / "out")
    assert written[0].name == "member_001.nc"
    np.testing.assert_array_equal(wk.open_ensemble(written).u, plane().u)


def levels_in_files(folder, suffix=".nc"):
    ensemble = volume(members=4)
    for number in range(4):
        member, path = ensemble.isel(member=number), folder / f"m{number}{suffix}"
        member.to_netcdf(path) if suffix == ".nc" else member.to_zarr(
            path, zarr_format=2 + number % 2, consolidated=not number % 2
        )
    data = scattered(ensemble, "t", 20)
    return (
        wk.open_ensemble(folder / f"m*{suffix}").chunk(level=1),
        data,
        ensemble.wenkf.assimilate(data, error_std=1, seed=0),
    )


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_writing_streams_by_chunk_and_solves_once(tmp_path, monkeypatch, suffix):
    if suffix == ".zarr":
        pytest.importorskip("zarr")
    forecast, data, expected = levels_in_files(tmp_path, suffix)
    calls = []
    for module, name in ((solver, "gather_inputs"), (update, "_update_chunk")):
        step = getattr(module, name)
        monkeypatch.setattr(
            module, name, lambda *a, step=step, name=name: calls.append(name) or step(*a)
        )
    written = forecast.wenkf.assimilate(data, error_std=1, seed=0).wenkf.write_members(
        tmp_path / "out"
    )
    assert calls == ["gather_inputs", *["_update_chunk"] * 3]
    np.testing.assert_allclose(wk.open_ensemble(written).t, expected.t, atol=1e-12)


def test_writing_works_on_a_cluster(tmp_path, cluster):
    forecast, data, expected = levels_in_files(tmp_path)
    written = forecast.wenkf.assimilate(data, error_std=1, seed=0).wenkf.write_members(
        tmp_path / "out"
    )
    np.testing.assert_allclose(wk.open_ensemble(written).t, expected.t, atol=1e-12)


def test_a_worker_does_not_write_while_it_reads(tmp_path, cluster):
    def waits(slot, block, readers_lock):
        writer = threading.Thread(target=patching.write_block, args=(slot, block, {}))
        with readers_lock:
            writer.start()
            writer.join(0.5)
            waited = writer.is_alive()
        writer.join()
        return waited

    original, copy = write_restarts(tmp_path, 2)
    with contextlib.closing(xr.backends.NetCDF4DataStore.open(original)) as store:
        header = xr.open_dataset(store)
        slot = patching.Slot.of(header.t.variable, StoredLocation("t"), original, copy)
        block = header.t.variable.compute()
        assert cluster.submit(waits, slot, block, store.lock).result()
