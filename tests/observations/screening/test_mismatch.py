"""A set that cannot be of what the model holds is not used, and a model that is far off is."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xr_wenkf as wk
from tests.ensembles import globe, points, smooth
from tests.twins import AXIS, SIZE, observe, rmse
from xr_wenkf.analysis import departures
from xr_wenkf.calls import place_observations
from xr_wenkf.cli.main import main


def weather(mean, variation, spread, name="t", seed=0, change=None, **attrs):
    """A forecast that knows most of the truth's pattern, and that truth."""
    pattern, *noise = smooth((12, SIZE, SIZE), width=4, seed=seed)
    values = mean + variation * pattern + spread * np.array(noise)
    values = change(values) if change else values
    both = xr.Dataset({name: (("member", "y", "x"), values, attrs)}, {"y": AXIS, "x": AXIS})
    return both.isel(member=slice(1, None)), both[name].isel(member=0)


def statuses(forecast, observations, **options):
    return set(forecast.wenkf.innovations(observations, **options).status.values)


def shares(values):
    return values.clip(0, 1)


def showers(values):
    return np.maximum(values, 0) ** 2


SLIPS = {
    "celsius": (weather(285, 20, 1), lambda t: t - 273.15, "273.15 lower"),
    "kelvin": (weather(12, 20, 1), lambda t: t + 273.15, "273.15 higher"),
    "fahrenheit": (weather(12, 8, 1, units="degC"), lambda t: 1.8 * t + 32, "in degF"),
    "hectopascal": (weather(1e5, 800, 100), lambda p: p / 100, "smaller by .* 100"),
    "percent": (weather(0.6, 0.15, 0.05), lambda share: 100 * share, "larger by .* 100"),
    "centimetres": (weather(0, 0.2, 0.1), lambda u: 100 * u, "larger by .* 100"),
    "geopotential": (weather(5500, 100, 10), lambda z: 9.81 * z, "larger by .* 10"),
    "knots": (weather(8, 3, 0.5, "u10"), lambda u: 1.94 * u, "in knots"),
    "sign": (weather(0, 5, 1), np.negative, "opposite sign"),
    "mean wind": (weather(8, 0, 1), np.negative, "opposite sign"),
    "rain": (weather(0, 0.05, 0.02, "tp", change=showers), lambda tp: 1e3 * tp, "larger by"),
    "anomaly": (weather(18, 2, 0.3), lambda t: t - 18, "anomalies"),
    "fill": (weather(35, 0.3, 0.1), lambda salt: 0 * salt, "lie around 0"),
    "oktas": (weather(0.5, 0.3, 0.1, change=shares), lambda c: 12.5 * np.round(8 * c), "larger"),
    "tenths": (weather(280, 4, 1), lambda t: 10 * (t - 273.15), "lie around"),
    "direction": (weather(280, 3, 1), lambda t: 1e3 * t % 360, "lie around"),
    "humidity": (weather(285, 5, 1), lambda t: 90 - 2 * (t - 285), "lie around"),
}


@pytest.mark.parametrize("slip", SLIPS)
def test_a_slip_is_refused_with_its_cause_and_the_true_values_are_used(slip):
    (forecast, truth), change, cause = SLIPS[slip]
    sound = observe(truth, 80, error=0)
    assert statuses(forecast, sound) == {"used"}
    assert statuses(forecast, change(sound)) == {"mismatch"}
    with pytest.raises(ValueError, match=f"No observation is usable.*'{truth.name}'.*{cause}"):
        forecast.wenkf.assimilate(change(sound))


@pytest.mark.parametrize("seed", range(20))
def test_a_model_that_is_many_spreads_off_is_no_mismatch(seed):
    random = np.random.default_rng(seed)
    forecast, truth = weather(random.choice([0, 15, 288]), 3, 0.1, seed=seed, units="K")
    observed = observe(truth, random.choice([1, 3, 12, 200]), seed=seed).assign_attrs(units="K")
    middle = float(truth.mean())
    observed.values = middle + random.uniform(0.3, 3) * (observed - middle) + random.uniform(-9, 9)
    observed[2::20] = 9999
    assert statuses(forecast, observed, error_std=0.3) == {"used"}


@pytest.mark.parametrize("factor", [0, 1e-4, 0.1, 10])
def test_a_forecast_may_miss_the_rain(factor):
    forecast = weather(0, 1, 0.5, "rain", change=showers, units="mm")[0]
    gauges = observe(weather(2, 1, 0, "rain", 1, showers)[1], 80, 0).assign_attrs(units="mm")
    forecast.rain.values *= factor
    assert statuses(forecast, gauges) == {"used"}


def test_sites_in_one_valley_are_judged_by_the_whole_field():
    forecast, truth = weather(0, 6, 0.02)
    place = 5 + np.linspace(0, 0.1, 30)
    valley = points("t", float(truth[5, 5]) - 8 + 0.1 * np.sin(place * 999), x=place, y=place)
    assert statuses(forecast, valley, error_std=0.1) == {"used"}


@pytest.mark.parametrize("chunks", [None, {"x": 15}])
@pytest.mark.parametrize(
    "options",
    [{}, {"method": "letkf"}, {"method": "wavelet"}, {"transforms": {"t": "log"}}],
    ids=repr,
)
def test_the_analysis_is_that_without_the_set(options, chunks):
    forecast, truth = weather(285, 5, 1)
    forecast = forecast.chunk(chunks) if chunks else forecast
    sound, options = observe(truth, 60), options | {"error_std": 0.3, "seed": 0}
    celsius = observe(truth, 200, seed=1) - 273.15
    with pytest.warns(UserWarning, match=r"'t' \(set 2\) cannot be of the model's 't'"):
        analysis = forecast.wenkf.assimilate([sound, celsius], **options).compute()
    xr.testing.assert_allclose(analysis, forecast.wenkf.assimilate(sound, **options), atol=1e-6)
    with pytest.raises(ValueError, match=r"273\.15"):
        forecast.wenkf.assimilate(celsius, **options).compute()


def test_a_single_state_a_cycle_a_score_and_an_iteration_are_guarded(tmp_path):
    forecast, truth = weather(285, 5, 1)
    celsius, carry = observe(truth, 60) - 273.15, tmp_path / "carry.nc"
    places = {"x": celsius.x, "y": celsius.y}
    for call in (
        lambda: forecast.isel(member=0).wenkf.assimilate(celsius, method="oi"),
        lambda: list(wk.cycle(forecast, lambda state: state, [celsius], carry=carry)),
        lambda: forecast.wenkf.verify(celsius, folds=2),
        lambda: wk.iterate(forecast, lambda state: state.t.sel(places), celsius, error_std=1),
    ):
        with pytest.raises(ValueError, match=r"273\.15"):
            call()
    assert not carry.exists()


def test_a_table_in_batches_has_one_verdict_for_a_set(shrink):
    shrink(batch_values=50)
    forecast, truth = weather(0, 5, 1)
    sets = [-observe(truth, 60), observe(truth, 60, seed=1)]
    placements = place_observations(forecast, sets, None)[1]
    status = departures.tabulate(placements, members=False)["status"]
    assert len(set(status[:60])) == 1 and status[0] > 0 and not status[60:].any()


def test_a_bias_allows_another_zero_but_no_other_scale():
    forecast, truth = weather(285, 5, 1)
    sound, other = observe(truth, 60), observe(truth, 200, seed=1)
    sets = [sound, wk.Observations(other - 273.15, bias=True)]
    analyses = [forecast.wenkf.assimilate(given, error_std=0.3) for given in (sets, sound)]
    assert rmse(analyses[0], truth) < rmse(analyses[1], truth)
    assert statuses(forecast, wk.Observations(100 * other, bias=True)) == {"mismatch"}
    assert statuses(forecast, wk.Observations(100 * other, allow_mismatch=True)) == {"used"}
    assert statuses(forecast, wk.Observations(100 * other, bias="x")) == {"mismatch"}


def test_the_command_writes_nothing(tmp_path, capsys):
    globe().to_netcdf(tmp_path / "model.nc")
    pd.DataFrame({"lat": [10], "lon": 5, "t": 7.0}).to_csv(tmp_path / "obs.csv", index=False)
    words = [str(tmp_path / "model.nc"), "--obs", str(tmp_path / "obs.csv"), "--error-std", "1"]
    assert main(["assimilate", *words, "-o", str(tmp_path / "out.nc")]) == 2
    assert "obs.csv" in capsys.readouterr().err and not (tmp_path / "out.nc").exists()
    assert main(["inspect", *words]) == 0
    assert "1 mismatch" in capsys.readouterr().out


def test_amounts_in_stated_units_may_be_off_by_more():
    forecast, truth = weather(0, 0.7, 0.2, "chl", change=np.exp, units="mg m-3")
    bloom = 12 * observe(truth, 80, 0)
    assert statuses(forecast, bloom) == {"mismatch"}
    assert statuses(forecast, bloom.assign_attrs(units="mg m-3")) == {"used"}


def test_an_offset_across_zero_is_no_sign():
    forecast, truth = weather(-0.3, 0.08, 0.02)
    assert statuses(forecast, observe(truth, 80, 0) + 0.6, error_std=0.03) == {"used"}
