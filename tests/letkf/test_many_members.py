"""With very many members, the LETKF holds no weights."""

import tracemalloc

import numpy as np
import pytest
import xarray as xr

import xr_wenkf as wk
from tests import dense
from tests.ensembles import plane, scattered, volume
from xr_wenkf.cli.main import main


@pytest.mark.parametrize("count", [15, 200])  # fewer and more than the members and their copies
@pytest.mark.parametrize("update", ["stochastic", "square_root", "denkf"])
@pytest.mark.parametrize("shift", [{}, {"shift": 1}, {"shift": 1, "anomaly_power": 1.5}])
def test_solving_in_the_update_gives_what_the_weights_do(shrink, shift, update, count):
    state = volume(np.linspace(1000, 500, 5), 8, 9, members=6)
    state = state.where((state.x != 4) | (state.y < 2))
    method = wk.Local(6, vertical_radius=6, spacing=0.24, update=update, **shift)
    options = {"error_std": 0.5, "method": method, "inflation": "adaptive", "seed": 0}
    held = state.wenkf.assimilate(data := scattered(state, "t", count), **options)
    shrink(held_members=0, held_weight_bytes=0)
    for given in (state, state.chunk(level=2)):
        deferred = given.wenkf.assimilate(data, **options)
        xr.testing.assert_allclose(deferred, held, atol=0.03 if shift else 1e-7)


def test_three_thousand_members_come_near_the_plain_filter_in_little_memory():
    state = plane(10, 12, members=3000).assign(rate=lambda dataset: dataset.u.mean(["y", "x"]))
    data = scattered(state, "u", 30)
    tracemalloc.start()
    analysis = state.wenkf.assimilate(data, error_std=1, calibrate=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3000**2 * 8  # less than one matrix of the members
    operator, anomalies = dense.interpolation(state.u, data), dense.anomalies(state.u)
    prior = anomalies.T @ anomalies
    gain = np.linalg.solve(operator @ prior @ operator.T + np.eye(30), operator @ prior).T
    mean = state.u.values.mean(0).ravel()
    change = gain @ (data.values - operator @ mean)
    np.testing.assert_allclose(analysis.u.values.mean(0).ravel(), mean + change, atol=0.02)
    np.testing.assert_allclose(analysis.rate.mean(), (mean + change).mean(), atol=1e-9)
    left = np.diag(prior - gain @ operator @ prior)
    np.testing.assert_allclose(analysis.u.values.var(0, ddof=1).ravel(), left, atol=0.02)


def test_a_dry_run_counts_no_weights_that_are_not_held(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    plane(24, 32, members=3000).to_netcdf("all.nc")
    (tmp_path / "obs.csv").write_text("x,y,u\n5,5,2.0\n")
    command = "assimilate all.nc --obs obs.csv --error-std 1 --method letkf --dry-run"
    assert main(command.split()) == 0
    assert float(capsys.readouterr().out.split("memory: about ")[1].split(" GB")[0]) < 1.5
