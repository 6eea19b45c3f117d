"""--increments and --recentre."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xr_wenkf as wk
from tests.ensembles import scattered, volume
from xr_wenkf.cli.main import main

PACKED = {"dtype": "i2", "scale_factor": 0.002, "add_offset": 280.0, "_FillValue": -32768}


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    state = volume(members=6)
    layers = np.exp(state.t)
    state = state.assign(rain=state.t.clip(0), layers=layers / layers.sum("level"), spare=state.t)
    state = state.assign(t=(280 + state.t).where(state.x > 1), floor=state.t[0, 0].variable)
    state.t.attrs = {"units": "K", "valid_range": np.array([-20000, 20000], "i2")}
    for number in range(6):
        state.isel(member=number, drop=True).to_netcdf(f"mem{number}.nc", encoding={"t": PACKED})
    (280 + scattered(volume(), "t", 30)).where(lambda t: t.x > 2, drop=True).to_netcdf("obs.nc")

    def command(words, files="mem*.nc"):
        usual = "--obs obs.nc --error-std 0.3 -q --no-calibrate --variables t rain layers"
        return main(f"assimilate {files} {usual} {words}".split())

    return command


def load(pattern):
    return xr.concat([xr.load_dataset(path) for path in sorted(Path().glob(pattern))], "member")


@pytest.mark.parametrize("is_large", [False, True])
def test_increments_are_the_analysis_less_the_forecast(run, shrink, is_large):
    shrink(kept_bytes=0 if is_large else 2**28)
    assert run("-o out/ --increments inc/") == 0
    forecast, analysis, increments = load("mem*.nc"), load("out/*.nc"), load("inc/*.nc")
    assert abs(increments.t).max() > 1
    xr.testing.assert_allclose(increments, analysis - forecast, atol=0.0021)
    assert not increments.spare.any()
    assert not increments.floor.any()
    assert (forecast + increments).rain.min() == 0
    np.testing.assert_allclose(increments.layers.sum("level"), 0, atol=1e-14)
    assert run("--increments whole.nc") == 0  # with no analysis
    whole = xr.load_dataset("whole.nc").drop_vars("member")
    xr.testing.assert_allclose(whole.drop_vars("floor"), increments.drop_vars("floor"), atol=0.0021)


def test_a_single_state_gets_its_increment(run):
    words = (
        "assimilate mem0.nc --obs obs.nc --error-std 0.3 -q --method oi -o out/ --increments inc/"
    )
    assert main(words.split()) == 0
    old, new, change = (xr.load_dataset(f"{folder}mem0.nc").t for folder in ("", "out/", "inc/"))
    assert abs(change).max() > 0.1
    xr.testing.assert_allclose(old + change, new, atol=0.0021)


@pytest.mark.parametrize("is_large", [False, True])
def test_recentring_moves_the_mean_and_keeps_the_anomalies_and_the_laws(run, shrink, is_large):
    shrink(kept_bytes=0 if is_large else 2**28)
    centre = xr.load_dataset("mem2.nc").drop_encoding()
    centre["t"] = (centre.t.where(centre.y != 5) - 273).assign_attrs(units="degC")
    centre.transpose().to_netcdf("centre.nc")
    assert run("-o plain/") == run("-o out/ --recentre centre.nc --increments inc/") == 0
    plain, moved = load("plain/*.nc"), load("out/*.nc")
    mean = (centre.t + 273.15).fillna(plain.t.mean("member"))
    xr.testing.assert_allclose(moved.t, plain.t - plain.t.mean("member") + mean, atol=0.004)
    assert moved.rain.min() == 0
    np.testing.assert_allclose(moved.layers.sum("level"), 1)
    xr.testing.assert_allclose(load("inc/*.nc"), moved - load("mem*.nc"), atol=0.0021)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda state: state.isel(x=slice(5)), "but each member has it on"),
        (lambda state: state.assign_coords(x=state.x + 0.5), "differs from the members in 'x'"),
        (lambda state: state[["floor"]], "has none of the variables"),
        (lambda state: state.expand_dims(member=3), "Give one state"),
    ],
)
def test_a_centre_that_does_not_fit_is_refused(run, capsys, change, words):
    change(xr.load_dataset("mem2.nc")).to_netcdf("centre.nc")
    assert run("-o out/ --recentre centre.nc") == 2
    assert words in capsys.readouterr().err


def test_neither_flag_replaces_an_input_or_the_analysis(run, capsys):
    assert run("-o out/ --increments out/") == 2
    assert run("--increments ./ --overwrite") == 2
    assert run("-o mem1.nc --overwrite --recentre mem1.nc", "mem[2-5].nc") == 2
    assert capsys.readouterr().err.count("is an input") == 2


def test_the_keys_of_a_toml_file_do_the_same(run):
    keys = 'increments = "inc/"\nrecentre = "../mem2.nc"\nlaws = false\nmodel = "none"'
    Path("job").mkdir()
    Path("job/run.toml").write_text(keys)
    assert run("--config job/run.toml") == 0
    with wk.open_ensemble("job/inc/*.nc") as increments:
        analysis = load("mem*.nc").rain + increments.rain
        np.testing.assert_allclose(analysis.mean("member"), load("mem2.nc").rain[0], atol=1e-12)
        assert analysis.min() < 0
