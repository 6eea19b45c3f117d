"""Calibration does no harm where the observations say nothing, or where many are absurd."""

import numpy as np
import pytest
import xarray as xr

import xr_wenkf as wk
from tests import storms
from tests.calibration.reports import analyse
from tests.twins import observe, rmse, twin
from xr_wenkf.calibration.rows import find_gap

FORECAST, TRUTH = twin()


def stacked(dim, labels):
    """Unrelated forecasts along `dim`, of which the first is 3 too warm."""
    planes = [FORECAST + 3, *(twin(seed=seed)[0] for seed in range(1, len(labels)))]
    return xr.concat(planes, dim).assign_coords({dim: labels})


@pytest.mark.parametrize(
    ("dim", "labels", "options"),
    [
        ("depth", np.arange(6.0), {}),
        ("depth", np.arange(6.0), {"vertical_radius": 2}),
        ("time", np.array(["2020-01-01", "2020-01-09"], "M8[ns]"), {}),
    ],
)
def test_a_bias_on_one_plane_is_not_carried_to_unrelated_ones(dim, labels, options):
    forecast, data = stacked(dim, labels), observe(TRUTH).assign_coords({dim: labels[0]})
    analysis, calibration = analyse(forecast, data, error_std=0.3, **options)
    shifts = (analysis - forecast).t.mean(["member", "y", "x"]).values
    assert "static" in calibration
    assert shifts[0] == pytest.approx(-3, abs=0.5)
    assert abs(shifts[-1]) < 0.3


def test_a_large_inflation_is_announced_and_spares_a_variable_that_is_not_observed():
    mean = FORECAST.mean("member")
    forecast = ((FORECAST - mean) / 10 + mean).assign(u=twin(seed=1)[0].t)
    with pytest.warns(UserWarning, match="spread of the members is about .* times too small"):
        analysis = forecast.wenkf.assimilate(observe(TRUTH), error_std=0.3)
    assert rmse(analysis, TRUTH) < 0.5 * rmse(forecast, TRUTH)
    assert analysis.u.std("member").mean() < 2 * forecast.u.std("member").mean()


@pytest.mark.parametrize("method", ["auto", "oi"])
@pytest.mark.parametrize("where", ["scattered", "together"])
def test_a_quarter_of_absurd_reports_count_for_nothing(method, where):
    forecast, data = FORECAST.mean("member") if method == "oi" else FORECAST, observe(TRUTH)
    is_sound = data.obs % 4 > 0 if where == "scattered" else data.x >= 10
    without = forecast.wenkf.assimilate(data[is_sound], method=method)
    with pytest.warns(UserWarning, match="got almost no weight"):
        analysis = forecast.wenkf.assimilate(data.where(is_sound, 0), method=method)
    assert rmse(analysis, TRUTH) < 1.1 * rmse(without, TRUTH)
    scores = forecast.wenkf.verify(data.where(is_sound, 0), method=method, folds=2)
    assert scores.ignored == np.sum(~is_sound)


@pytest.mark.parametrize("seed", range(20))
def test_rain_beside_dry_rows_is_not_taken_for_fill_values(seed):
    random = np.random.default_rng(seed)
    sizes = np.append(1e-9 * random.random(240), random.gamma(0.7, size=160))
    assert find_gap(sizes) > np.quantile(sizes, 0.98)


def test_another_variable_is_no_anchor():
    other, true = twin(seed=1)
    sets = [wk.Observations(observe(TRUTH), bias=True), observe(true.rename("u"))]
    with pytest.warns(UserWarning, match="No usable set without a bias observes 't'"):
        FORECAST.assign(u=other.t).wenkf.assimilate(sets, error_std=0.3)


@pytest.mark.parametrize(
    ("given", "name"),
    [
        ({"error_factor": {"T": 3}}, "'T'"),
        ({"static": {"t": {"std": 0.1, "length": 5, "grund": 300}}}, "'grund' of 't'"),
    ],
)
def test_a_misspelt_name_in_a_calibration_is_pointed_out(given, name):
    with pytest.warns(UserWarning, match=f"value for {name} was not used"):
        FORECAST.wenkf.assimilate(observe(TRUTH), error_std=0.3, calibrate=given)


def test_verify_says_that_rows_are_too_few_because_of_the_folds():
    with pytest.raises(ValueError, match=r"With one of 5 folds withheld: .* too few"):
        FORECAST.wenkf.verify(observe(TRUTH, 22))


def test_the_far_tails_of_a_gaussian_feature_overflow_nothing():
    shape = {"shape": (24, 600), "widths": (4, 4)}
    forecast, truth = storms.bumps((12, 300), 2, noise=0, **shape), storms.bump(13, 298, **shape)
    seen = storms.observe(forecast.h, truth, 0, 0.1)
    analysis = forecast.wenkf.assimilate(seen, error_std=0.1, seed=0)
    assert float(abs(analysis.h.mean("member") - truth).max()) < 0.15
