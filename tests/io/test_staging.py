"""Runs that meet, and runs that are stopped while they rename their outputs."""

import signal
import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr

import xr_wenkf as wk
from tests.restarts import write_restarts
from xr_wenkf.cli.main import main
from xr_wenkf.io.staging import Target, stage_outputs

# Adds a number to q, and gets a signal just before the third rename.
STOPPED = """
import os, sys
import xr_wenkf as wk

def stop(event, arguments, renames=[]):
    if event == "os.rename" and str(arguments[1]).startswith("out"):
        renames.append(arguments)
        if len(renames) == 3:
            os.kill(os.getpid(), int(sys.argv[1]))

sys.addaudithook(stop)
forecast = wk.open_ensemble("mem*.nc")
forecast.assign(q=forecast.q + 2).wenkf.write_members("out", overwrite=len(sys.argv) > 2)
"""
COMMAND = "assimilate mem*.nc --obs obs.csv --error-std 1 --method sample -q"


@pytest.fixture(autouse=True)
def forecast(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("obs.csv").write_text("x,y,t\n3,3,281")
    with wk.open_ensemble(write_restarts(tmp_path)) as members:
        yield members


def write(forecast, added, **options):
    return forecast.assign(q=forecast.q + added).wenkf.write_members("out", **options)


def run_stopped(number, *more):
    command = [sys.executable, "-c", STOPPED, str(int(number)), *more]
    return subprocess.run(command, stderr=subprocess.DEVNULL).returncode


def assert_written(forecast, added):
    with wk.open_ensemble("out/*.nc") as written:
        xr.testing.assert_equal(written.q.variable, (forecast.q + added).variable)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_waits_for_the_last_rename(forecast, number):
    write(forecast, 1)
    assert run_stopped(number, "overwrite") == -number
    assert_written(forecast, 2)


def test_a_half_renamed_folder_is_refused_until_the_same_call_has_mended_it(forecast):
    for _ in range(2):
        assert run_stopped(signal.SIGKILL) == -signal.SIGKILL
        with pytest.raises(ArithmeticError):
            write(forecast, forecast.q.data.map_blocks(fail, meta=forecast.q.data))
        with pytest.raises(ValueError, match="killed before all its outputs were in place"):
            wk.open_ensemble("out/*.nc")
    written = write(forecast, 3)
    assert_written(forecast, 3)
    assert sorted(Path("out").iterdir()) == written


def fail(values):
    raise ArithmeticError


def test_fewer_members_do_not_mend_a_half_renamed_folder(forecast):
    write(forecast, 1)
    run_stopped(signal.SIGKILL, "overwrite")
    with pytest.raises(FileExistsError), pytest.warns(UserWarning, match="named like members"):
        write(forecast.isel(member=slice(3)), 3)
    with pytest.warns(UserWarning, match="named like members"):
        write(forecast.isel(member=slice(3)), 3, overwrite=True)
    with pytest.raises(ValueError, match=r"mem4\.nc is from a run that was killed"):
        wk.open_ensemble("out/*.nc")


@pytest.mark.parametrize(
    ("held", "words"),
    [
        (Target(Path("out"), [Path("out/other.nc")]), "-o out/"),
        (Target(Path("a.nc")), "-o a.nc --overwrite"),
        (Target(Path("carry.nc")), "-o out/ --carry carry.nc"),
        (Target(Path("rows.csv")), "-o out/ --diagnostics rows.csv"),
    ],
)
def test_a_second_run_on_an_output_is_refused_and_harms_nothing(held, words, capsys):
    with stage_outputs([held], [], overwrite=False) as (draft,):
        draft.write_text("first")
        assert main(f"{COMMAND} {words}".split()) == 1
        assert "Another run is writing" in capsys.readouterr().err
        assert main(f"{COMMAND} -o beside.nc".split()) == 0
    assert held.files[0].read_text() == "first"
    assert not list(Path().rglob(".*"))


@pytest.mark.parametrize("flag", ["--config run.toml", "--model run.toml"])
def test_a_toml_file_is_an_input(flag, capsys):
    Path("run.toml").write_text(text := "version = 1\n" + 'name = "a"' * ("model" in flag))
    assert main(f"{COMMAND} -o out/ {flag} --diagnostics run.toml --overwrite".split()) == 2
    assert "is an input" in capsys.readouterr().err
    assert Path("run.toml").read_text() == text


def test_chunks_that_a_worker_wrote_elsewhere_are_missed(monkeypatch, capsys):
    pytest.importorskip("zarr")
    from xr_wenkf.io.members import writing

    def compute_and_lose_a_chunk(*tasks, compute=writing.compute):
        results = compute(*tasks)
        next(Path().glob(".*/a.zarr.partial/q/0*")).unlink()
        return results

    monkeypatch.setattr(writing, "compute", compute_and_lose_a_chunk)
    assert main(f"{COMMAND} -o a.zarr".split()) == 1
    assert "1 chunks of 'q' did not reach the Zarr store" in capsys.readouterr().err
    assert not Path("a.zarr").exists()
