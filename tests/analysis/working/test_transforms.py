"""Updates in the space of a logarithm, a logit or a rank."""

import numpy as np
import pytest
import xarray as xr

import xr_wenkf as wk
from tests.ensembles import plane, points, scattered, smooth
from xr_wenkf.cli.main import main
from xr_wenkf.numerics.statistics.anamorphosis import KINDS, Log, as_gaussian, fit_transform

EXACT = {"method": wk.Local(7), "update": "square_root"}


def seen(truth, error, count=120):
    random = np.random.default_rng(3)
    y, x = (xr.DataArray(random.integers(size, size=count), dims="obs") for size in truth.shape)
    values = truth.isel(y=y, x=x)
    return values + error * random.standard_normal(count)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(4))
def test_a_transform_rises_and_comes_back_with_its_bounds(kind, seed):
    random = np.random.default_rng(seed)
    values = np.sort(random.normal(0.5, random.uniform(0.05, 1), 500).clip(0, 1))
    transform = fit_transform(kind, values)
    scores = transform.forward(values)
    assert np.isfinite(scores).all() and (np.diff(scores) >= 0).all()
    np.testing.assert_allclose(transform.inverse(scores), values, atol=1e-9)
    assert transform.inverse(np.array([-1e3]))[0] >= 0


def test_an_error_moves_the_prior_as_bayes_rule_would():
    transform, z = Log(1e-9), np.linspace(14, 28, 200_001)
    values, errors = np.array([0.0, 0.5, 3, 3]), np.array([0.3, 0.4, 1, 0.01])
    mean, spread = np.full(4, transform.forward(np.ones(1))[0]), np.full(4, 0.8)
    found, widths = as_gaussian(transform, values, errors, mean, spread)
    misses = (transform.inverse(z) - values[:, None]) / errors[:, None]
    weights = np.exp(-(misses**2 + ((z - mean[0]) / 0.8) ** 2) / 2)
    gain = 0.64 / (0.64 + widths**2)
    np.testing.assert_allclose(
        mean + gain * (found - mean), weights @ z / weights.sum(1), atol=0.02
    )
    np.testing.assert_allclose(widths[3], 0.01 / 3, rtol=0.02)


def test_with_small_errors_a_log_analysis_is_that_of_the_logarithms():
    logs = plane(members=9) / 2
    forecast = logs[{"member": slice(1, None)}]
    data = points("u", [0.4, -0.3], y=[4.0, 9], x=[5.0, 12])
    expected = forecast.wenkf.assimilate(data, error_std=0.02, **EXACT)
    physical = forecast.assign(u=np.exp(forecast.u))
    found = physical.wenkf.assimilate(
        np.exp(data), error_std=0.02 * np.exp(data.values), transforms={"u": "log"}, **EXACT
    )
    np.testing.assert_allclose(np.log(found.u), expected.u, atol=0.01)
    np.testing.assert_allclose(found.v, expected.v, atol=0.01)


@pytest.mark.parametrize("kind", KINDS)
def test_exact_zeros_and_ones_stay_within_bounds_and_the_error_falls(kind, no_compute):
    cover = (0.5 + 0.6 * plane(24, 24, 13).u).clip(0, 1).astype("f4").rename("ice")
    cover[:, :2] = np.nan
    truth, forecast = cover[0], cover[1:]
    options = {"error_std": 0.05, "transforms": {"ice": kind}, "seed": 0}
    data = seen(truth, 0.05).clip(0, 1)
    analysis = forecast.wenkf.assimilate(data, **options)
    assert analysis.dtype == "f4" and analysis.min() >= 0 and (kind == "log" or analysis.max() <= 1)
    np.testing.assert_array_equal(analysis.isnull(), forecast.isnull())
    before, after = (abs(e.median("member") - truth).mean() for e in (forecast, analysis))
    assert after < 0.6 * before
    with no_compute():
        lazy = forecast.chunk(member=5).wenkf.assimilate(data, **options)
    xr.testing.assert_allclose(lazy, analysis, atol=1e-4)


def test_cells_out_of_reach_come_back_bit_for_bit():
    forecast = np.exp(plane())
    data = points("u", 2.0, y=3.0, x=3.0)
    analysis = forecast.wenkf.assimilate(data, error_std=0.1, transforms={"u": "rank"}, **EXACT)
    xr.testing.assert_equal(analysis.sel(x=slice(11, None)), forecast.sel(x=slice(11, None)))
    assert abs(analysis.u.sel(y=3, x=3).mean() - 2) < 0.15


def test_shares_are_held_to_a_sum_of_one():
    weights = np.exp(smooth((10, 4, 12, 14)))
    shares = (weights / weights.sum(1, keepdims=True))[:, :3]
    forecast = xr.Dataset({"ice": (("member", "category", "y", "x"), shares)})
    data = points("ice", [0.7, 0.7], y=5.0, x=5.0, category=[0, 1])
    free, held = (
        forecast.wenkf.assimilate(data, error_std=0.01, transforms={"ice": kind}, **EXACT).ice
        for kind in ("logit", "logit:category")
    )
    assert free.sum("category").max() > 1.3 and 0.999 < held.sum("category").max() <= 1


def test_bounds_are_in_physical_units_and_the_command_takes_transforms(tmp_path):
    forecast = np.exp(plane())
    data = abs(scattered(forecast, "u", 20))
    forecast.to_netcdf(tmp_path / "in.nc")
    data.to_dataframe().to_csv(tmp_path / "obs.csv", index=False)
    words = f"assimilate {tmp_path}/in.nc --obs {tmp_path}/obs.csv -o {tmp_path}/out.nc -q"
    assert main(f"{words} --error-std 0.2 --transforms u=log --bounds u=0.5:3".split()) == 0
    free = forecast.wenkf.assimilate(data, error_std=0.2, transforms={"u": "log"})
    xr.testing.assert_allclose(xr.load_dataset(tmp_path / "out.nc").u, free.u.clip(0.5, 3))


@pytest.mark.parametrize(
    ("transforms", "offset", "value", "message"),
    [
        ({"u": "log"}, -1, 1, "'u' holds -"),
        ({"u": "logit"}, 0, 1, "only values from 0 to 1"),
        ({"u": "log"}, 0, -5, "An observation of 'u' is -5"),
        ({"u": "sqrt"}, 0, 1, "Unknown transform"),
        ({"w": "log"}, 0, 1, "has no effect"),
        ({"u": "log:category"}, 0, 1, "no shares along"),
    ],
)
def test_what_a_transform_cannot_take_is_refused(transforms, offset, value, message):
    forecast, data = np.exp(plane()) + offset, points("u", value, y=3.0, x=3.0)
    with pytest.raises(ValueError, match=message):
        forecast.wenkf.assimilate(data, error_std=0.1, transforms=transforms)


@pytest.mark.parametrize("error", [2, 20, 2000])
def test_a_weak_observation_keeps_the_weight_of_its_slope(error):
    values, errors, mean, spread = np.array([[11], [error], [np.log1p(10)], [0.02]], float)
    value, found = as_gaussian(Log(1.0), values, errors, mean, spread)
    np.testing.assert_allclose([value - mean, found], [[1 / 11], [error / 11]], rtol=0.01)


@pytest.mark.parametrize("kind", ["log", "rank"])
def test_equivalents_of_a_transformed_variable_give_its_own_analysis(kind):
    states = np.exp(plane(members=9).u)
    forecast, data = states[1:], abs(seen(states[0], 0.1, 40))
    members = forecast.sel(y=data.y, x=data.x)
    computed, given = (
        forecast.wenkf.assimilate(
            wk.Observations(data, 0.1, predicted=hx), transforms=kind, **EXACT
        )
        for hx in (None, members)
    )
    xr.testing.assert_allclose(computed, given, atol=1e-6)
