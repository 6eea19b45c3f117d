"""Quality control by the neighbours, and the warnings about data that are far from the stated."""

import numpy as np
import pytest
import xarray as xr

import xr_wenkf as wk
from tests.ensembles import points, smooth
from tests.twins import observe, rmse, twin


def verdicts(forecast, data, error_std=0.3):
    return forecast.wenkf.innovations(data, error_std=error_std, calibrate=True)


@pytest.mark.parametrize("static", [0.0, 3.0])
@pytest.mark.filterwarnings("ignore:The stated errors")
def test_one_report_of_zero_kelvin_costs_nothing_and_is_named(static):
    forecast, truth = twin(static=static)
    data = observe(truth, 200)
    sound = rmse(forecast.wenkf.assimilate(data.drop_isel(obs=50), error_std=0.3), truth)
    data[50] = 0
    with pytest.warns(UserWarning, match="1 of the observations of 't' is far.*The worst is 0,"):
        analysis = forecast.wenkf.assimilate(data, error_std=0.3)
    assert rmse(analysis, truth) < 1.03 * sound
    table = verdicts(forecast, data)
    assert table.verdict[50] == "weighed_down" and table.final_error_std[50] > 500
    assert (table.verdict == "weighed_down").sum() <= 3


@pytest.mark.filterwarnings("ignore:.* far from both")
def test_errors_within_the_spread_are_found_by_the_neighbours_alone():
    forecast, truth = twin()
    data, bad = observe(truth, 1200, 0.1), np.arange(0, 1200, 40)
    data[bad] += 1.8 * (-1) ** np.arange(len(bad))
    table = verdicts(forecast, data, 0.1)
    assert (abs(table.innovation[bad]) < 3 * table.spread[bad]).mean() > 0.7
    doubted = np.flatnonzero(table.verdict == "weighed_down")
    assert np.isin(bad, doubted).mean() > 0.7 and np.isin(doubted, bad).mean() > 0.8


@pytest.mark.filterwarnings("ignore:The stated errors")
def test_a_feature_that_many_stations_see_is_kept():
    forecast, truth = twin()
    storm = 10 * np.exp(-((truth.x - 20) ** 2 + (truth.y - 20) ** 2) / 18)
    data = observe((truth + storm).rename("t"), 400)
    analysis = forecast.wenkf.assimilate(data, error_std=0.3)
    near = {"x": slice(17, 23), "y": slice(17, 23)}
    assert rmse(analysis.sel(near), (truth + storm).rename("t").sel(near)) < 1.2
    assert (verdicts(forecast, data).verdict == "weighed_down").sum() <= 2


def test_a_sonde_that_is_off_at_every_level_is_weighed_down_whole():
    fields, random = smooth((21, 8, 24, 24), 3), np.random.default_rng(0)
    coords = {"y": np.arange(24.0), "x": np.arange(24.0)}
    coords["level"] = "level", np.linspace(1000, 300, 8), {"units": "hPa"}
    forecast = xr.Dataset({"t": (("member", "level", "y", "x"), fields[1:])}, coords)
    y, x = np.divmod(np.repeat(random.choice(576, 80, replace=False), 8), 24)
    level = np.tile(np.arange(8), 80)
    values = fields[0, level, y, x] + 0.3 * random.standard_normal(640) + 5 * (np.arange(640) < 8)
    table = verdicts(forecast, points("t", values, level=forecast.level.values[level], y=y, x=x))
    assert (table.verdict[:8] == "weighed_down").all()
    assert (table.verdict[8:] == "accepted").mean() > 0.99


def test_each_row_has_its_verdict_in_the_order_of_the_input():
    forecast, truth = twin()
    data = observe(truth, 100)
    data[3], data[5] = np.nan, 0
    table = verdicts(forecast, [data[:40], wk.Observations(data[40:], superobs=True)])
    assert list(table.verdict[2:7].values) == [
        "accepted",
        "unused",
        "accepted",
        "weighed_down",
        "accepted",
    ]
    is_kept = table.verdict == "accepted"
    assert is_kept.sum() == 98 and (table.final_error_std[is_kept] == 0.3).all()
    assert np.isnan(table.final_error_std[3])


def test_errors_that_are_three_times_too_small_give_a_warning():
    forecast, truth = twin()
    with pytest.warns(
        UserWarning, match=r"errors of 't' are about (2\.[6-9]|3|3\.[1-4]) times too"
    ):
        forecast.wenkf.assimilate(observe(truth, 600, 0.6), error_std=0.2)


def test_a_small_set_that_is_mostly_rejected_gives_a_warning():
    forecast, truth = twin()
    sets = [observe(truth, 600), observe(truth, 12, seed=1) + 7]
    with pytest.warns(UserWarning, match="of 12 observations in a set of 't' are mostly rejected"):
        analysis = forecast.wenkf.assimilate(sets, error_std=0.3)
    assert rmse(analysis, truth) < 1.05 * rmse(
        forecast.wenkf.assimilate(sets[0], error_std=0.3), truth
    )
