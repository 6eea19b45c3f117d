"""Calibration on every kind of grid and observation, lazily, and in any order of the rows."""

import numpy as np
import pytest
import xarray as xr

import xr_wenkf as wk
from tests import meshes
from tests.calibration.reports import analyse
from tests.ensembles import globe, line, plane, staggered, volume
from tests.twins import observe, rmse, twin

pytestmark = pytest.mark.filterwarnings("ignore:The stated errors", "ignore:.* far from both")
LEVELS = np.linspace(1000, 300, 8)


def ocean():
    ensemble = volume(LEVELS, 20, 24, members=11)
    return ensemble.where((abs(ensemble.x - 12) > 1) | (ensemble.y < ensemble.level / 200))


ENSEMBLES = {
    "line": lambda: line(300, 11, periodic=True),
    "plane": lambda: plane(30, 30, 11),
    "globe": lambda: globe(members=11),
    "levels": lambda: volume(LEVELS, members=11),
    "z axis": lambda: volume(LEVELS, members=11).wenkf.label(z="level"),
    "coasts": ocean,
    "staggered": lambda: staggered(members=11),
    "mesh": lambda: meshes.described("ugrid faces", size=24),
    "sphere": lambda: meshes.sphere(members=11),
    "cube": lambda: meshes.cube(members=11),
}


def too_cold(kind, count=250):
    """Members that share a bias of three spreads, the truth, and observations with one of -500."""
    ensemble = ENSEMBLES[kind]()
    name = next(n for n in reversed(list(ensemble)) if "member" in ensemble[n].dims)
    truth = ensemble[name].isel(member=0, drop=True) + 3 * float(ensemble[name].std())
    if kind == "mesh":
        corners, squares = meshes.lattice(size=24)
        x, y = corners[squares].mean(1).T
        truth = truth.assign_coords(x=("face", x), y=("face", y))
    data = observe(truth, count)
    data[0] = -500
    return ensemble.isel(member=slice(1, None)), truth, data


@pytest.mark.parametrize("kind", ENSEMBLES)
def test_a_bias_that_all_members_share_is_corrected_without_a_stated_error(kind):
    forecast, truth, data = too_cold(kind)
    analysis = forecast.wenkf.assimilate(data)
    assert "'static'" in analysis.history and "weighed down" in analysis.history
    plain = forecast.wenkf.assimilate(data[1:], error_std=0.3, calibrate=False)
    assert rmse(analysis, truth) < min(1.2 * rmse(plain, truth), 0.25 * rmse(forecast, truth))
    assert (analysis[truth.name].isnull() == forecast[truth.name].isnull()).all()


@pytest.mark.parametrize("kind", ENSEMBLES)
def test_optimal_interpolation_improves_a_single_state(kind):
    forecast, truth, data = too_cold(kind)
    state = forecast.isel(member=0, drop=True)
    analysis = state.wenkf.assimilate(data, method="oi")
    assert analysis.sizes == state.sizes
    assert rmse(analysis, truth) < 0.3 * rmse(state, truth)


@pytest.mark.parametrize("method", ["auto", "oi"])
@pytest.mark.parametrize("kind", ["plane", "coasts", "z axis", "sphere"])
def test_chunks_and_the_order_of_the_rows_change_nothing(kind, method, shrink, no_compute):
    forecast, _, data = too_cold(kind)
    forecast = forecast.isel(member=0) if method == "oi" else forecast
    sets = [data[:180], wk.Observations(data[180:] + 1, bias=True)]
    expected = forecast.wenkf.assimilate(sets, method=method)
    shuffled = data[np.random.default_rng(0).permutation(180)].chunk(50)
    sets = [
        shuffled.assign_coords(shuffled.compute().coords),
        wk.Observations(data[:179:-1] + 1, bias=True),
    ]
    shrink(chunk_bytes=1)
    with no_compute():
        lazy = forecast.chunk({dim: 1 + size // 3 for dim, size in forecast.sizes.items()})
        lazy = lazy.assign_coords(forecast.coords).wenkf.assimilate(sets, method=method)
    xr.testing.assert_allclose(lazy.compute(), expected, atol=1e-6)


def test_a_cluster_gives_the_numpy_result(cluster):
    forecast, _, data = too_cold("coasts")
    lazy = forecast.chunk(level=2).wenkf.assimilate(data)
    xr.testing.assert_allclose(lazy.compute(), forecast.wenkf.assimilate(data), atol=1e-8)


@pytest.mark.parametrize("error_std", [None, 0.5])
@pytest.mark.parametrize("method", ["auto", "oi"])
def test_a_transformed_variable_is_calibrated_and_stays_positive(error_std, method):
    forecast, truth = (np.exp((state - 280) / 3 + 2) for state in twin(static=2.0, length=15))
    forecast = forecast.mean("member") if method == "oi" else forecast
    options = {"transforms": {"t": "log"}, "error_std": error_std, "method": method}
    analysis, calibration = analyse(forecast, observe(truth, 400, 0.5).clip(0.1), **options)
    assert "static" in calibration and analysis.t.min() > 0
    assert rmse(analysis, truth) < 0.45 * rmse(forecast, truth)


@pytest.mark.parametrize("kind", ["log", "rank"])
def test_mostly_dry_gauges_keep_their_stated_errors_but_a_gross_one_is_caught(kind):
    forecast, truth = ((state - 280.5).clip(0) ** 2 for state in twin())
    data, options = observe(truth, 400, 0.2).clip(0), {"transforms": {"t": kind}, "error_std": 0.2}
    as_given = forecast.wenkf.assimilate(data, calibrate=False, **options)
    analysis = forecast.wenkf.assimilate(data, **options)
    assert "of the transform's limit" in analysis.history
    assert "calibration={}" in analysis.history
    assert rmse(analysis, truth) < 1.05 * rmse(as_given, truth)
    data[int(data.argmin("obs"))] = 1e4
    with pytest.warns(UserWarning, match="got almost no weight"):
        analysis = forecast.wenkf.assimilate(data, **options)
    assert rmse(analysis, truth) < 1.05 * rmse(as_given, truth)


@pytest.mark.parametrize("seed", range(3))
def test_noise_that_passes_zero_does_not_spoil_a_logarithm_whose_error_is_fitted(seed):
    forecast, truth = (np.exp(1.5 * (state - 280)) for state in twin(seed=seed))
    data = observe(truth, 400, 0.7)
    assert (data < 0).mean() > 0.05
    analysis = forecast.wenkf.assimilate(data, transforms={"t": "log"})
    assert rmse(analysis, truth) < 0.8 * rmse(forecast, truth)


@pytest.mark.parametrize("given", ["predicted", "operator"])
def test_derived_observations_get_their_error_and_quality_control(given):
    forecast, truth = twin()
    data = observe((2 * truth).rename("twice"), 500, 1.0)
    data[0] = 0
    at = {dim: data[dim].reset_coords(drop=True) for dim in "yx"}
    derived = {"predicted": 2 * forecast.t.sel(at), "operator": lambda state: 2 * state.t}
    table = forecast.wenkf.innovations(
        wk.Observations(data, **{given: derived[given]}), calibrate=True
    )
    assert table.verdict[0] == "weighed_down"
    assert table.final_error_std.median() == pytest.approx(1, rel=0.2)
    analysis = forecast.wenkf.assimilate(wk.Observations(data, **{given: derived[given]}))
    assert rmse(analysis, truth) < 0.4 * rmse(forecast, truth)


def test_each_independent_slice_gets_a_fit_of_its_own():
    cases = [twin(members=10), twin(members=10, static=3.0, seed=1)]
    sets = [observe(truth, 200) for _, truth in cases]
    both = xr.concat([forecast for forecast, _ in cases], "case").assign_coords(case=[0, 1])
    rows = xr.concat([s.assign_coords(case=("obs", [i] * 200)) for i, s in enumerate(sets)], "obs")
    analysis = both.wenkf.assimilate(rows, independent_dims="case")
    for number, (forecast, truth) in enumerate(cases):
        alone = rmse(forecast.wenkf.assimilate(sets[number]), truth)
        assert rmse(analysis.isel(case=number), truth) == pytest.approx(alone, rel=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"calibrate": False}, "cannot take calibrate=False"),
        ({"inflation": 1.1}, "inflation has no effect with method='oi'"),
        ({"update": "denkf"}, "update has no effect"),
    ],
)
def test_optimal_interpolation_refuses_options_for_members(options, message):
    forecast, truth = twin(members=2)
    with pytest.raises(ValueError, match=message):
        forecast.mean("member").wenkf.assimilate(observe(truth), method="oi", **options)
