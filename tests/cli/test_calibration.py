"""The flags and keys of calibration, bias, optimal interpolation and verification."""

from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

import xr_wenkf as wk
from tests.twins import observe, twin
from xr_wenkf.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore:.* far from both")
FORECAST, TRUTH = twin(members=8, static=3.0)
STATIONS = observe(TRUTH, 200).where(lambda rows: rows.obs != 9, 0)
SATELLITE = observe(TRUTH, 150, seed=1).pipe(
    lambda r: (r + 2 + r.x / 20).assign_coords(scan=r.x).rename("t")
)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FORECAST.to_netcdf("members.nc")
    FORECAST.mean("member").to_netcdf("run.nc")
    STATIONS.to_dataframe().to_csv("obs.csv", index=False)
    SATELLITE.to_dataframe().to_csv("sat.csv", index=False)


def run(words):
    return main(f"assimilate {words}".split())


def assert_written(expected):
    xr.testing.assert_allclose(xr.load_dataset("out.nc").t, expected.t, atol=1e-6)


def test_the_summary_the_table_and_the_report_say_what_was_fitted(capsys):
    assert (
        run("members.nc --obs obs.csv -o out.nc --diagnostics d.csv --report r.html --verify") == 0
    )
    assert_written(FORECAST.wenkf.assimilate(STATIONS))
    printed, page = capsys.readouterr(), Path("r.html").read_text()
    for words in "fitted error", "static error", "RMSE after":
        assert words in printed.out and words in page
    assert "nan" not in printed.out.split(), "the fitted error stands in for the unstated one"
    assert "The worst is 0" in printed.err and "The worst is 0" in page
    table, expected = pd.read_csv("d.csv"), FORECAST.wenkf.innovations(STATIONS, calibrate=True)
    assert table.verdict[9] == "weighed_down" and list(table.verdict) == list(expected.verdict)
    assert list(table.final_error_std) == pytest.approx(expected.final_error_std.values, rel=1e-4)


def test_verify_alone_prints_the_scores_and_writes_nothing(capsys):
    before = set(Path().iterdir())
    assert run("members.nc --obs obs.csv --verify --folds 3") == 0
    scores = FORECAST.wenkf.verify(STATIONS, folds=3).rmse.values[0]
    row = capsys.readouterr().out.splitlines()[-1].split()
    assert row[:4] == ["t", "199", *(f"{score:.3g}" for score in scores)]
    assert set(Path().iterdir()) == before


def test_a_single_run_is_analysed_by_optimal_interpolation():
    assert run("run.nc --obs obs.csv --method oi -o out.nc --report r.html") == 0
    assert_written(FORECAST.mean("member").wenkf.assimilate(STATIONS, method="oi"))


@pytest.mark.parametrize(("flag", "bias"), [("--bias", True), ("--bias scan", "scan")])
def test_bias_applies_to_the_set_before_it(flag, bias):
    assert run(f"members.nc --obs obs.csv --obs sat.csv {flag} -o out.nc") == 0
    assert_written(FORECAST.wenkf.assimilate([STATIONS, wk.Observations(SATELLITE, bias=bias)]))


def test_a_configuration_can_hold_a_calibration_and_a_bias():
    Path("run.toml").write_text(
        'version = 1\nfiles = "members.nc"\noutput = "out.nc"\n'
        "calibrate = { error_std = { t = 0.4 }, static = { t = { std = 3, length = 6 } } }\n"
        '[[observations]]\nfile = "obs.csv"\n[[observations]]\nfile = "sat.csv"\nbias = ["scan"]\n'
    )
    assert run("--config run.toml") == 0
    given = {"error_std": {"t": 0.4}, "static": {"t": {"std": 3, "length": 6}}}
    sets = [STATIONS, wk.Observations(SATELLITE, bias="scan")]
    assert_written(FORECAST.wenkf.assimilate(sets, calibrate=given))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--no-calibrate -o out.nc", "calibration is off"),
        ("--folds 3 -o out.nc", "--folds has no effect without --verify"),
        ("--verify --report r.html", "Name its file with -o"),
    ],
)
def test_flags_that_cannot_work_are_refused(words, message, capsys):
    assert run(f"members.nc --obs obs.csv {words}") != 0
    assert message in capsys.readouterr().err
