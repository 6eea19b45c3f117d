"""The fit recovers known values from simulated data, and keeps the given ones where it should."""

import numpy as np
import pytest
import xarray as xr
from scipy.optimize import approx_fprime

import xr_wenkf as wk
from tests.calibration.reports import analyse
from tests.ensembles import points
from tests.twins import fitted, observe, rmse, twin
from xr_wenkf.calibration.fitting.likelihood import Likelihood
from xr_wenkf.cli.settings import parse_method

SEEDS = range(3)
pytestmark = pytest.mark.filterwarnings("ignore:The stated errors")


@pytest.mark.parametrize("seed", SEEDS)
def test_sound_values_are_kept_and_the_analysis_is_the_same(seed):
    forecast, truth = twin(seed=seed)
    data = observe(truth, seed=seed)
    analysis = forecast.wenkf.assimilate(data, error_std=0.3)
    assert "calibration={}" in analysis.history
    plain = forecast.wenkf.assimilate(data, error_std=0.3, calibrate=False)
    xr.testing.assert_equal(analysis, plain)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("stated", [0.15, 1.5, None])
def test_the_error_is_recovered(seed, stated):
    forecast, truth = twin(seed=seed)
    found = fitted(forecast, observe(truth, 600, 0.5, seed), stated)
    error = stated * found["error_factor"]["t"] if stated else found["error_std"]["t"]
    assert (error, found["inflation"]) == pytest.approx((0.5, 1), rel=0.15)


@pytest.mark.parametrize("inflation", [0.4, 2.5])
def test_the_inflation_is_recovered(inflation):
    cases = (twin(inflation=inflation, seed=seed) for seed in SEEDS)
    fits = [fitted(forecast, observe(truth, 600, 0.2), 0.2) for forecast, truth in cases]
    assert np.median([fit["inflation"] for fit in fits]) == pytest.approx(inflation, rel=0.15)


def test_the_static_covariance_is_recovered_beside_the_members():
    recovered = []
    for seed in SEEDS:
        forecast, truth = twin(static=2.0, length=6.0, seed=seed)
        fit = fitted(forecast, observe(truth, 600, 0.3, seed), 0.3)
        recovered.append(
            [fit["inflation"], fit["static"]["t"]["std"], fit["static"]["t"]["length"]]
        )
    np.testing.assert_allclose(np.mean(recovered, 0), [1, 2, 6], rtol=0.3)


@pytest.mark.parametrize("length", [2.0, 6.0])
def test_optimal_interpolation_recovers_the_error_and_the_length(length):
    recovered = []
    for seed in SEEDS:
        truth = twin(inflation=0, static=2.0, length=length, seed=seed)[1]
        state, data = (0 * truth + 280).to_dataset(), observe(truth, 900, 1.0, seed)
        fit = analyse(state, data, method="oi")[1]
        recovered.append([fit["error_std"]["t"], *map(fit["static"]["t"].get, ("std", "length"))])
    np.testing.assert_allclose(np.mean(recovered, 0), [1, 2, length], rtol=0.2)


def test_each_set_gets_its_own_error():
    forecast, truth = twin()
    sets = [observe(truth, 500, 0.25, seed=1), observe(truth, 500, 1.0, seed=2)]
    assert fitted(forecast, sets)["error_std"]["t"] == pytest.approx([0.25, 1.0], rel=0.25)


def test_errors_that_differ_from_row_to_row_keep_their_ratios():
    forecast, truth = twin()
    data, errors = observe(truth, 800, 0), np.tile([0.3, 0.9], 400)
    data += errors * np.random.default_rng(0).standard_normal(800)
    table = forecast.wenkf.innovations(wk.Observations(data, errors / 3), calibrate=True)
    np.testing.assert_allclose(
        table.final_error_std[table.verdict == "accepted"][:50], errors[:50], rtol=0.15
    )


def test_the_gradient_of_the_likelihood_is_that_of_its_value(monkeypatch):
    seen = []
    monkeypatch.setattr(Likelihood, "maximize", lambda self, _: seen.append(self))
    forecast, truth = twin(static=2.0)
    fitted(forecast, observe(truth, 100), 0.3)
    misfit, values = seen[0]._misfit, seen[0].values
    expected = approx_fprime(values, lambda at: misfit(at)[0], 1e-6)
    np.testing.assert_allclose(misfit(values)[1], expected, atol=1e-3)


def test_a_shared_error_is_corrected_and_the_spread_is_honest():
    forecast, truth = twin(static=3.0, length=10.0)
    data = observe(truth, 200)
    ours, plain = (
        forecast.wenkf.assimilate(data, error_std=0.3, calibrate=c) for c in (None, False)
    )
    assert rmse(ours, truth) < 0.95 * rmse(plain, truth)
    ratios = [
        float(a.t.var("member", ddof=1).mean()) ** 0.5 / rmse(a, truth) for a in (ours, plain)
    ]
    assert ratios[1] < 0.5 and ratios[0] == pytest.approx(1, abs=0.25)


def test_what_was_fitted_can_be_passed_back_as_a_method_a_text_or_a_mapping():
    forecast, truth = twin(static=3.0)
    data = observe(truth, 200)
    data[7] = 0
    with pytest.warns(UserWarning, match="1 of the observations"):
        analysis, method = forecast.wenkf.assimilate(data), forecast.wenkf.estimate_method(data)
        assert set(method.calibration) == {"inflation", "error_std", "static"}
        assert parse_method(analysis.history.split("chose ")[1].split("; ")[0]) == method
        for options in {"method": method}, {"calibrate": method.calibration}:
            xr.testing.assert_equal(forecast.wenkf.assimilate(data, **options), analysis)


def test_a_given_inflation_is_not_fitted():
    forecast, truth = twin(inflation=2.5)
    _, calibration = analyse(forecast, observe(truth), error_std=0.3, inflation=1.1)
    assert "inflation" not in calibration


@pytest.mark.parametrize("method", ["letkf", "wavelet", wk.Sample(radius=8)], ids=repr)
def test_other_methods_calibrate_only_on_request(method):
    forecast, truth = twin(members=10)
    data, options = observe(truth, 400, 0.6), {"method": method, "error_std": 0.1, "seed": 0}
    plain, asked = (forecast.wenkf.assimilate(data, calibrate=c, **options) for c in (None, True))
    assert "calibrat" not in plain.history and "error_factor" in asked.history
    assert rmse(asked, truth) < 0.95 * rmse(plain, truth)


def unfittable(kind):
    forecast, truth = twin(members=8)
    data = observe(truth, 60, 2.0)
    if kind == "too few usable rows":
        return forecast, data[:12]
    if kind == "all rows are at one place":
        return forecast, points("t", data, x=3.0, y=4.0)
    if kind == "fewer than 5 places":
        return forecast, points("t", data, x=np.arange(60) % 3, y=4.0)
    return forecast, 0 * data + 281


REASONS = ["too few usable rows", "all rows are at one place", "fewer than 5 places", "are equal"]


@pytest.mark.parametrize("reason", REASONS)
def test_a_fit_that_cannot_be_made_keeps_the_given_values_and_says_so(reason):
    forecast, data = unfittable(reason)
    analysis = forecast.wenkf.assimilate(data, error_std=1.5)
    assert "kept the given errors of t" in analysis.history and reason in analysis.history
    plain = forecast.wenkf.assimilate(data, error_std=1.5, calibrate=False)
    xr.testing.assert_equal(analysis, plain)
    with pytest.warns(UserWarning, match=reason):
        forecast.wenkf.assimilate(data, error_std=1.5, calibrate=True)


@pytest.mark.parametrize("reason", REASONS)
def test_a_fit_that_cannot_be_made_is_an_error_without_given_values(reason):
    forecast, data = unfittable(reason)
    with pytest.raises(ValueError, match=f"have no error, and none can be fitted as .*{reason}"):
        forecast.wenkf.assimilate(data)
    with pytest.raises(ValueError, match=f"'oi' cannot fit a covariance to 't', as .*{reason}"):
        forecast.mean("member").wenkf.assimilate(
            data[: 8 if "few us" in reason else None], method="oi", error_std=1
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"calibrate": False}, "none can be fitted as calibration is off"),
        ({"method": "letkf"}, "none can be fitted as calibration is off"),
        ({"calibrate": {"inflation": 2}}, "the calibration that was passed holds none"),
        ({"calibrate": "yes"}, "calibrate must be True, False, None or"),
        ({"calibrate": {"inflaton": 2}}, "not 'inflaton'"),
        ({"calibrate": {"error_std": {"t": -1}}}, "error_std must be"),
        ({"calibrate": {"error_std": {"t": [1, 2]}}}, "2 sets of 't', but 1"),
        ({"calibrate": {"static": {"t": {"std": 1}}}}, "needs 'std' and 'length'"),
        ({"method": "oi"}, "single state, but there are 8 members"),
    ],
)
def test_options_that_cannot_work_are_refused(options, message):
    forecast, truth = twin(members=8)
    with pytest.raises(ValueError, match=message):
        forecast.wenkf.assimilate(observe(truth, 60), **options)


def test_reports_at_one_place_with_next_to_no_error_are_followed():
    forecast, truth = twin()
    data = observe(truth, 60, 0, 0)
    twice = xr.concat([data, data + 1e-9], data.dims[0])
    analysis = forecast.isel(member=0, drop=True).wenkf.assimilate(
        twice, error_std=1e-9, method="oi"
    )
    assert abs(analysis.t.interp(y=data.y, x=data.x) - data).mean() < 0.2 * data.std()


def test_a_static_part_in_single_precision_is_the_same_in_huge_units():
    forecast, truth = twin()
    data, unit = observe(truth), 1e25
    (plain, _), (huge, calibration) = (
        analyse(((forecast + 2) * scale).astype("f4"), data * scale, error_std=0.3 * scale)
        for scale in (1, unit)
    )
    assert "static" in calibration
    np.testing.assert_allclose(huge.t / unit, plain.t, atol=1e-2)
