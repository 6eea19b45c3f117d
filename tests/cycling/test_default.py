"""A cycle with no options, with a wrong model and with a perfect one."""

import numpy as np
import pytest
import xarray as xr

import xr_wenkf as wk
from tests import rings
from tests.ensembles import smooth


def kalman_rmse(error):
    """The steady analysis error of the Kalman filter that knows nature's forcing."""
    forcing = rings.FORCING**2 * np.cov(smooth((4000, rings.SIZE), 1, seed=1).T)
    covariance, seen = forcing, slice(None, None, 2)
    for _ in range(30):
        prior = rings.DECAY**2 * np.roll(covariance, 1, (0, 1)) + forcing
        innovations = prior[seen, seen] + error**2 * np.eye(rings.SIZE // 2)
        covariance = prior - prior[:, seen] @ np.linalg.solve(innovations, prior[seen])
    return np.sqrt(covariance.diagonal().mean())


def test_with_a_wrong_model_the_cycle_nears_the_kalman_filter_and_keeps_its_spread():
    analyses, truths, history = rings.run(40, ensemble=rings.start()[["u"]])
    late = analyses.u[20:]
    rmse = np.sqrt(np.mean((late.mean("member").values - truths[20:]) ** 2))
    assert rmse < 1.3 * kalman_rmse(0.3)
    assert (
        0.75 < np.sqrt(late.var("member", ddof=1).mean()) / rmse < 2.2
    )  # it holds the model's error
    assert history.model_error[-1, 0] > 0.5


def test_a_large_ensemble_does_not_blow_up_between_sparse_sites():
    random, ensemble = np.random.default_rng(0), rings.start(30)[["u"]]
    data = [rings.observe(2 * t, 0.2, random, slice(0, None, 8)) for t in rings.nature(10)]
    cycles = wk.cycle(ensemble, lambda state: state, data, error_std=0.2)
    between = [float(analysis.u.std("member")[4::8].mean()) for analysis in cycles]
    assert cycles.history.inflation.prod() > 10 and max(between) < 3


def test_a_perfect_model_gets_no_noise():
    analyses, _, history = rings.run(15, forcing=0)
    assert (history.model_error[1:] == 0).all()
    xr.testing.assert_equal(analyses, rings.run(15, forcing=0, inflation="adaptive")[0])


def test_an_explicit_inflation_is_all_that_the_members_get():
    data = [rings.observe(t, 0.3, np.random.default_rng(0)) for t in rings.nature(4)]
    options = {"error_std": 0.3, "inflation": 1.3, "calibrate": False}
    expected = ensemble = rings.start()
    for item, found in zip(data, wk.cycle(ensemble, rings.model, data, **options), strict=True):
        forecast = rings.model(expected).wenkf.label(periodic="x")  # an older xarray drops it
        expected = forecast.wenkf.assimilate(item, **options)
        xr.testing.assert_equal(found, expected)
    assert rings.run(4, inflation="rtps:0.9")[2].model_error.isnull().all()


@pytest.mark.filterwarnings("ignore:The filter is diverging", "ignore:The stated errors")
def test_a_variable_that_nothing_observes_or_damps_does_not_blow_up():
    ensemble = rings.start().assign(v=lambda ds: ds.v.copy(data=smooth(ds.v.shape, 1, seed=5)))
    random = np.random.default_rng(0)
    data = [rings.observe(truth, 0.3, random, slice(0, None, 6)) for truth in rings.nature(25)]

    def growth(**options):
        model = lambda state: state.assign(u=rings.model(state).u)  # noqa: E731
        *_, last = wk.cycle(ensemble, model, data, error_std=0.3, **options)
        return np.sqrt(last.v.var("member").mean() / ensemble.v.var("member").mean())

    assert growth() < 2.6 < 6 < growth(inflation="adaptive")


@pytest.mark.parametrize("change", [slice(0, 90), slice(None, None, -1)])
def test_a_grid_that_changes_gets_no_noise_from_the_old_one(change):
    random, calls = np.random.default_rng(0), iter(range(9))
    data = [rings.observe(truth, 0.3, random, slice(0, 80)) for truth in rings.nature(7)]

    def model(state):
        return rings.model(state.isel(x=change) if next(calls) == 5 else state)

    list(cycles := wk.cycle(rings.start(), model, data, error_std=0.3))
    assert cycles.history.model_error[4:, 0].notnull().values.tolist() == [True, False, True]
