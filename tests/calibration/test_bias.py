"""The bias of an instrument, anchored by the other sets."""

import re

import numpy as np
import pytest

import xr_wenkf as wk
from tests.twins import observe, rmse, twin


@pytest.fixture(scope="module")
def case():
    """A forecast that is 1.5 too cold, sound stations, and an instrument with two columns."""
    (forecast, truth), random = twin(), np.random.default_rng(0)
    columns = {"scan": random.uniform(0, 50, 500), "sensor": random.choice(["a", "b"], 500)}
    seen = observe(truth + 1.5, 500, seed=1)
    seen = seen.assign_coords({name: ("obs", values) for name, values in columns.items()})
    return forecast, truth + 1.5, observe(truth + 1.5, 200), seen


def biased(seen, bias):
    terms = {"scan": 0.04 * seen.scan, "sensor": 1.0 * (seen.sensor == "b")}
    names = [] if bias is True else np.atleast_1d(bias)
    return 2 + 0 * seen + sum(terms[name] for name in names)


@pytest.mark.parametrize("bias", [True, "scan", "sensor", ["scan", "sensor"]], ids=str)
def test_the_bias_is_recovered_and_the_models_own_is_still_corrected(case, bias):
    forecast, truth, anchors, seen = case
    added = biased(seen, bias)
    sets = [anchors, wk.Observations(seen + added.values, bias=bias)]
    table = forecast.wenkf.innovations(sets, error_std=0.3, calibrate=True)
    np.testing.assert_allclose(table.bias, np.append(np.zeros(200), added), atol=0.15)
    ours, sound = (forecast.wenkf.assimilate(s, error_std=0.3) for s in (sets, [anchors, seen]))
    assert rmse(ours, truth) < 1.05 * rmse(sound, truth)


@pytest.mark.parametrize("options", [{}, {"calibrate": False}, {"method": "letkf"}], ids=str)
def test_the_coefficients_are_recorded_for_the_columns_as_given(case, options):
    forecast, _, anchors, seen = case
    sets = [anchors, wk.Observations(seen + biased(seen, "scan").values, bias="scan")]
    history = forecast.wenkf.assimilate(sets, error_std=0.3, **options).history
    found = re.search(r"bias of t: offset (\S+), slope on scan ([^;]+)", history).groups()
    assert list(map(float, found)) == pytest.approx([2, 0.04], rel=0.1)


@pytest.mark.filterwarnings("ignore:.* far from both")
def test_gross_errors_and_gaps_in_a_column_do_not_spoil_the_bias(case):
    forecast, _, anchors, seen = case
    added = biased(seen, "scan").values
    table = (seen + added).to_dataframe()
    table.loc[:4, "t"], table.loc[5, "scan"] = 0, np.nan
    sets = [anchors, wk.Observations(table, bias="scan")]
    found = forecast.wenkf.innovations(sets, error_std=0.3, calibrate=True)
    assert found.status[205] == "missing"
    np.testing.assert_allclose(found.bias[206:], added[6:], atol=0.15)


def test_without_an_anchor_the_forecast_is_one_and_the_user_is_told(case):
    forecast, _, _, seen = case
    with pytest.warns(UserWarning, match="no set anchors the fit"):
        analysis = forecast.wenkf.assimilate(wk.Observations(seen, 0.3, bias=True))
    assert abs(float((analysis - forecast).t.mean())) < 0.3


@pytest.mark.parametrize(
    ("bias", "message"),
    [("angle", "not among the other columns"), (3, "bias must be True"), ("t", "not among")],
)
def test_a_bias_that_names_no_column_is_refused(case, bias, message):
    forecast, _, anchors, seen = case
    with pytest.raises(ValueError, match=message):
        forecast.wenkf.assimilate([anchors, wk.Observations(seen, bias=bias)], error_std=0.3)
