"""Scores at withheld sites."""

import numpy as np
import pytest
import xarray as xr

import xr_wenkf as wk
from tests.ensembles import points
from tests.twins import observe, twin

OPTIONS = {"error_std": 0.3, "method": wk.Local(8), "update": "square_root"}


@pytest.fixture(scope="module")
def case():
    forecast, truth = twin(members=8)
    return forecast, observe(truth, 200)


def at(ensemble, data):
    return ensemble.t.sel(x=data.x, y=data.y).values


def expected_scores(members, values):
    misses = values - members.mean(0)
    crps = np.abs(members - values).mean() - np.abs(members[:, None] - members).mean() / 2
    return [np.mean(misses**2) ** 0.5, misses.mean(), crps, members.var(0, ddof=1).mean() ** 0.5]


def test_as_many_folds_as_sites_leave_one_site_out_in_turn(case):
    forecast, data = case[0], case[1][(case[1].x < 9) & (case[1].y < 9)]
    scores = forecast.wenkf.verify(data, folds=len(data), **OPTIONS)
    analyses = (
        forecast.wenkf.assimilate(data.drop_isel(obs=i), **OPTIONS) for i in range(len(data))
    )
    members = np.hstack([at(analysis, data[[i]]) for i, analysis in enumerate(analyses)])
    found = scores[["rmse", "bias", "crps", "spread"]].sel(variable="t").to_dataarray("score")
    for stage, predicted in ("forecast", at(forecast, data)), ("analysis", members):
        np.testing.assert_allclose(found.sel(stage=stage), expected_scores(predicted, data.values))
    assert scores["count"].item() == len(data) > 5


@pytest.mark.parametrize("link", ["position", "name"])
def test_all_rows_of_a_site_are_withheld_together(case, link):
    """Each station reports the same noise twice, so a report that stayed would give it away."""
    forecast, data = case
    noisy = data + 2 * np.random.default_rng(0).standard_normal(200)
    again = noisy.assign_coords(x=(noisy.x + 0.05 * (link == "name")).clip(0, 39))
    twice = xr.concat([noisy, again], "obs")
    if link == "name":
        twice = twice.assign_coords(station=("obs", np.tile(np.arange(200), 2)))
    assert forecast.wenkf.verify(twice, **OPTIONS).rmse.sel(stage="analysis") > 2


def test_the_scores_are_lazy_and_do_not_depend_on_the_order_of_the_rows(case, no_compute):
    forecast, data = case
    with no_compute():
        lazy = forecast.chunk(x=20).wenkf.verify(data[::-1], folds=2, **OPTIONS)
    xr.testing.assert_allclose(lazy.compute(), forecast.wenkf.verify(data, folds=2, **OPTIONS))


@pytest.mark.parametrize("method", ["auto", "oi"])
def test_an_absurd_report_does_not_judge(case, method):
    forecast, data = case[0], case[1].copy()
    data[0] = 0
    forecast = forecast.mean("member") if method == "oi" else forecast
    scores = forecast.wenkf.verify(data, folds=3, method=method).sel(variable="t")
    assert (scores["count"], scores["ignored"]) == (199, 1)
    assert scores.rmse.sel(stage="analysis") < 0.85 * scores.rmse.sel(stage="forecast") < 1.2


def test_what_cannot_be_verified_is_refused(case):
    forecast, data = case
    with pytest.raises(ValueError, match="a site for each of 5 folds, but there are 1"):
        forecast.wenkf.verify(points("t", [280, 281], x=3, y=3), error_std=1)
    with pytest.raises(ValueError, match="folds must be"):
        forecast.wenkf.verify(data, folds=1)
    predicted = xr.DataArray(at(forecast, data), dims=("member", "obs"))
    with pytest.raises(ValueError, match="Precomputed H"):
        forecast.wenkf.verify(wk.Observations(data, predicted=predicted), error_std=1)
