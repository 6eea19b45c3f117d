import numpy as np
import pytest
import xarray as xr

import xr_wenkf as wk
from benchmarks import lorenz96
from tests.ensembles import gridded, line, plane


@pytest.mark.parametrize(("members", "limit"), [(10, 0.27), (5, 0.35)])
@pytest.mark.slow
def test_lorenz96_is_tracked_with_nothing_tuned(members, limit):
    error, spread = lorenz96.experiment(members, seed=0, cycles=100)  # a warning would fail
    assert error < limit
    assert 0.7 < spread / error < 1.4


def test_each_cycle_has_fresh_noise_from_one_seed():
    ensemble = line()
    data = [gridded(ensemble, "u")] * 2

    def run(seed):
        options = {"error_std": 0.5, "update": "stochastic", "calibrate": False}
        return list(wk.cycle(ensemble, lambda _: ensemble, data, seed=seed, **options))

    first, second = run(1)
    assert abs(first.u - second.u).max() > 0.01
    xr.testing.assert_allclose(first.mean("member"), second.mean("member"))
    xr.testing.assert_identical(run(1)[1], second)


@pytest.mark.filterwarnings("ignore:The filter is diverging")
def test_the_adaptive_estimate_is_carried_along():
    ensemble = 0.3 * line(8)
    data = [ensemble.u.mean("member") + 1.2] * 30
    cycles = wk.cycle(
        ensemble, lambda _: ensemble, data, error_std=1.0, inflation="adaptive", method="wavelet"
    )
    list(cycles)
    factors = cycles.history.inflation.values
    assert (np.diff(factors) > 0).all()


@pytest.mark.slow
def test_a_local_analysis_follows_the_factor_that_many_observations_call_for():
    members = plane(60, 60, 13)[["u"]]
    ensemble, noise = members.isel(member=slice(1, None)), np.random.default_rng(0)
    data = [k * members.u[0] + noise.normal(0, 0.3, (60, 60)) for k in [2] * 3 + [0.5] * 4]
    cycles = wk.cycle(ensemble, lambda _: ensemble, data, error_std=0.3, inflation="adaptive")
    list(cycles)
    factors = cycles.history.inflation.values
    assert factors[2] == pytest.approx(2, rel=0.15)
    assert factors[-1] < 1.4


def test_the_graph_does_not_grow_and_the_model_runs_once_a_cycle():
    ensemble, calls = plane(), []

    def advance(block):
        calls.append(1)
        return np.roll(block, 1, -1)

    def model(state):
        return state.copy(data=state.data.map_blocks(advance, meta=state.data._meta))

    data, options = (
        [gridded(ensemble, "u")] * 3 + [None],
        {"error_std": 0.5, "seed": 0, "inflation": "adaptive"},
    )
    lazy = list(wk.cycle(ensemble.u.chunk(), model, data, **options))
    eager = list(
        wk.cycle(ensemble.u, lambda state: state.copy(data=np.roll(state, 1, -1)), data, **options)
    )
    assert len({len(analysis.data.dask) for analysis in lazy}) == 1
    assert len(calls) == 4
    assert lazy[-1].history.count("assimilate") == 1
    xr.testing.assert_allclose(lazy[-1].compute(), eager[-1])


def test_labels_outlive_a_model_that_drops_attributes():
    ensemble = line(periodic=True)
    (analysis,) = wk.cycle(ensemble, xr.Dataset.drop_attrs, [gridded(ensemble, "u")], error_std=1)
    assert analysis.wenkf.layout.grids[0].periodic == ("x",)


def test_cycle_refuses_bad_options_before_the_model_runs():
    with pytest.raises(ValueError, match="Unknown update"):
        wk.cycle(line(), None, [], update="none")
