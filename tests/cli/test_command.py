import os
import subprocess
import sys
import tracemalloc
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xr_wenkf as wk
from tests.restarts import DATA, differing, write_restarts
from xr_wenkf.cli.main import main

RUN = "assimilate mem*.nc --obs obs.csv --error-std 0.3 --seed 0"
CONFIG = """# Température
version = 1
files = "mem*.nc"
output = "out.nc"
seed = 0
method = "Hybrid([Spectral('db2', levels=2), Sample(radius=5)], weights=[0.4, 0.6])"
inflation = 1.1
bounds = { q = [-1.0, inf] }

[label]
periodic = "x"

[[observations]]
file = "obs.csv"
error_std = 0.3

[[observations]]
file = "other.csv"
variable = { humidity = "q" }
error_std = "doubt"
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    write_restarts(tmp_path)
    DATA.to_dataframe().assign(station=["=1+1", "B"]).to_csv(tmp_path / "obs.csv", index=False)
    (tmp_path / "other.csv").write_text("x,y,humidity,doubt\n5,5,2.0,0.5\n")
    monkeypatch.chdir(tmp_path)


def expected(**options):
    return wk.open_ensemble("mem*.nc").wenkf.assimilate(DATA, error_std=0.3, seed=0, **options)


def test_the_sample_data_improve_on_the_forecast(sample, capsys, with_progress):
    files = sorted(map(str, sample.glob("forecast/*.nc")))
    assert main(["assimilate", *files, "--obs", str(sample / "observations.nc"), "-o", "a.nc"]) == 0
    truth = xr.load_dataset(sample / "truth.nc").surface_temperature
    before, after = (
        float(((e.surface_temperature.mean("member") - truth) ** 2).mean() ** 0.5)
        for e in (wk.open_ensemble(files), xr.load_dataset("a.nc"))
    )
    assert after < 0.3 * before
    printed = capsys.readouterr()
    assert "27840 used" in printed.out
    assert "misfit before" in printed.out
    assert "finishing the files" in printed.err


def test_inspect_prints_the_layout(capsys):
    assert main(["inspect", "mem*.nc", "--periodic", "x"]) == 0
    assert "(y: 9, x: 11); periodic in x" in capsys.readouterr().out


@pytest.mark.parametrize("output", ["out.nc", "out/", "out.zarr"])
def test_each_kind_of_output_holds_the_python_result(output, capsys):
    if output.endswith("zarr"):
        pytest.importorskip("zarr")
    flags = "--variables t --bounds t=:281 --inflation rtps:0.5 --update denkf --quiet"
    assert main(f"{RUN} {flags} -o {output}".split()) == 0
    written = wk.open_ensemble(output + "*.nc" * output.endswith("/"))
    ours = expected(variables="t", bounds={"t": (None, 281)}, inflation="rtps:0.5", update="denkf")
    np.testing.assert_allclose(written.t, ours.t)
    assert all(
        word in written.history for word in ("0.1", "seed=0", "rtps:0.5", "clipped", "chose")
    )
    assert tuple(capsys.readouterr()) == ("", "")
    if output == "out/":
        assert differing("mem2.nc", "out/mem2.nc") == {"t"}


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.encode(),
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("\n", "\r\n").encode("cp1252"),
        lambda text: text.replace("error_std", "Error-Std").replace("seed", "SEED").encode(),
    ],
)
def test_a_config_file_of_format_1_with_two_sets(saved, monkeypatch):
    Path("run.toml").write_bytes(saved(CONFIG))
    sets = [
        wk.Observations(DATA, 0.3),
        wk.Observations(pd.DataFrame({"x": [5], "y": [5], "q": [2.0]}), 0.5),
    ]
    method = wk.Hybrid([wk.Spectral("db2", levels=2), wk.Sample(5)], weights=[0.4, 0.6])
    forecast = wk.open_ensemble("mem*.nc").wenkf.label(periodic="x")
    ours = forecast.wenkf.assimilate(
        sets, method=method, seed=0, inflation=1.2, bounds={"q": (-1, None)}
    )
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    assert main(["assimilate", "--config", "../run.toml", "--inflation", "1.2", "-q"]) == 0
    np.testing.assert_allclose(xr.load_dataset("../out.nc").q, ours.q)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("inflation", "inflaton", "unknown key 'inflaton'. Did you mean 'inflation'?"),
        ("1.1", "1,1", "line 7"),
        ("seed = 0", 'seed = "0"', "must be int"),
        ("periodic", "update", "above the first [table]"),
        ("seed = 0", "seed\u00a0= 0", "not valid TOML"),
        ("version = 1", "version = 2", "only version = 1"),
        ("Sample(radius=5)", "print(5)", "Cannot read the method"),
    ],
)
def test_a_bad_config_names_the_cause(old, new, message, capsys):
    Path("run.toml").write_text(CONFIG.replace(old, new), encoding="cp1252")
    assert main(["assimilate", "--config", "run.toml"]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("assimilate mem1.nc --obs obs.csv --error-std 1 -o out/", "No ensemble dimension"),
        ("assimilate none*.nc --obs obs.csv -o out/", "No file matches none*.nc"),
        ("assimilate mem*.nc --obs obs.csv -o out/", "have no error"),
        ("assimilate mem*.nc --obs obs.csv --error-std -1 -o out/", "error_std must be"),
        ("assimilate mem*.nc --obs other.csv --error-std 1 -o out.nc", "candidates"),
        (f"{RUN} -o out/ --method Spectral('bior2.2')", "not orthonormal"),
        (f"{RUN} -o out/ --inflaton 2", "Did you mean '--inflation'?"),
        (f"{RUN} -o mem1.nc --overwrite", "is an input"),
        (f"{RUN} -o out/ --diagnostics obs.csv --overwrite", "is an input"),
        (f"{RUN} -o other.csv", "exists"),
        (RUN, "No output"),
    ],
)
def test_bad_input_is_one_line_and_leaves_nothing(command, message, capsys):
    before = sorted(Path().rglob("*"))
    assert main(command.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert sorted(Path().rglob("*")) == before


def test_a_failure_while_writing_leaves_nothing(capsys):
    broken = xr.load_dataset("mem2.nc")
    broken["q"] = broken.q * np.nan
    broken.to_netcdf("mem2.nc")
    before = sorted(Path().rglob("*"))
    assert main(f"{RUN} -q -o new/out.nc --diagnostics d.nc".split()) == 2
    assert "'q' is all NaN or missing in member 1" in capsys.readouterr().err
    assert sorted(Path().rglob("*")) == before


def test_a_dry_run_writes_nothing(capsys):
    assert main(f"{RUN} -o out/ --dry-run".split()) == 0
    printed = capsys.readouterr().out
    assert all(words in printed for words in ("4 along 'member'", "t: 2 used", "memory: about"))
    assert not Path("out").exists()


def test_a_dry_run_takes_an_archive_beside_precomputed_equivalents(capsys):
    Path("hx.csv").write_text("x,y,radiance,h_1,h_2,h_3,h_4\n5,5,2.0,1,2,3,4\n")
    sets = '[[observations]]\nfile = "obs.csv"\n[[observations]]\nfile = "hx.csv"\npredicted = "h"'
    Path("run.toml").write_text(sets)
    command = "assimilate mem*.nc --config run.toml --error-std 0.3 --archive mem*.nc --dry-run"
    assert main(command.split()) == 0
    assert "memory: about" in capsys.readouterr().out


def test_diagnostics_hold_both_departures_and_keep_names_as_text():
    assert main(f"{RUN} -q -o out/ --diagnostics d.csv".split()) == 0
    table = pd.read_csv("d.csv")
    for column, ensemble in {
        "o_minus_b": wk.open_ensemble("mem*.nc"),
        "o_minus_a": expected(),
    }.items():
        predicted = ensemble.t.astype(float).mean("member").compute().interp(x=DATA.x, y=DATA.y)[0]
        np.testing.assert_allclose(table[column], DATA - predicted, atol=1e-9)
    assert table.station[0] == "'=1+1"


def test_the_report_is_self_contained_and_escapes_names():
    pytest.importorskip("matplotlib")
    name = "a<script>$^$"
    for path in Path().glob("mem*.nc"):
        xr.load_dataset(path).rename(t=name).assign_attrs(history="<script>").to_netcdf(path)
    assert (
        main([*RUN.split(), "--variable", f"t={name}", "-o", "out.nc", "--report", "r.html"]) == 0
    )
    page = Path("r.html").read_text(encoding="utf-8")
    assert "<script" not in page
    assert "a&lt;script&gt;" in page
    assert page.count("src=") == page.count('src="data:image/png') == 2


def test_a_running_scheduler(cluster):
    assert main([*RUN.split(), "-o", "out/", "--scheduler", cluster.scheduler.address]) == 0
    np.testing.assert_allclose(wk.open_ensemble("out/*.nc").t, expected().t)


def test_local_workers_from_a_shell():
    command = [
        sys.executable,
        "-m",
        "xr_wenkf",
        *RUN.split(),
        "-o",
        "out.nc",
        "--workers",
        "2",
        "-q",
    ]
    result = subprocess.run(command, capture_output=True, text=True, env=os.environ)
    assert (result.returncode, result.stdout) == (0, "")
    np.testing.assert_allclose(xr.load_dataset("out.nc").t, expected().t)


def test_an_error_covariance_past_its_limit_is_refused_unread(sample, tmp_path, capsys, no_compute):
    count = 20_000
    with netCDF4.Dataset(path := tmp_path / "obs.nc", "w") as file:
        file.createDimension("row", count)
        file.createDimension("column", count)
        for name in ("latitude", "longitude", "surface_temperature"):
            file.createVariable(name, "f4", "row")[:] = np.linspace(0, 50, count)
        file.createVariable("R", "f8", ("row", "column"), chunksizes=(1000, 1000))
    words = ["assimilate", f"{sample}/forecast/*.nc", "--obs", str(path), "--error-covariance", "R"]
    tracemalloc.start()
    with no_compute():
        code = main([*words, "-o", f"{tmp_path}/a.nc"])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert code == 2
    assert "past the limit of 10,000" in capsys.readouterr().err
    assert peak < count**2
