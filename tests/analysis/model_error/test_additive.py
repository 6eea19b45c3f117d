"""Additive model error, against the analysis that the same options give without it."""

import numpy as np
import pytest
import xarray as xr

from tests.ensembles import gridded, plane, scattered, smooth, staggered
from xr_wenkf.analysis.algorithm import take_steps
from xr_wenkf.analysis.model_error.additive import add_model_error
from xr_wenkf.analysis.planning.build import make_plan
from xr_wenkf.analysis.state import ModelError
from xr_wenkf.calls import prepare
from xr_wenkf.execution.computing import persist
from xr_wenkf.laws.found import Laws


def past_of(ensemble, count=4):
    like = ensemble.isel(member=0, drop=True)
    return {
        name: [
            xr.Variable(array.dims, 0.3 * smooth(array.shape, seed=n).astype("f4"))
            for n in range(count)
        ]
        for name, array in like.items()
        if array.ndim
    }


def analyse(ensemble, data, scales=None, runaways=frozenset(), **options):
    given = {"error_std": 0.5, "seed": 0, "calibrate": False, **options}
    forecast, placements, checked = prepare(ensemble, data, given)
    plan = make_plan(forecast, placements, checked)
    plain = take_steps(plan, placements).analysis
    model_error = None if scales is None else ModelError(past_of(ensemble), scales, 3, runaways)
    return persist(*add_model_error(plan, plain, model_error, Laws()))


def test_the_noise_keeps_the_mean_and_has_the_covariance_of_the_increments():
    ensemble = staggered()
    data = [gridded(ensemble, "h"), gridded(ensemble, "u")]
    plain, (held, feedback) = (
        analyse(ensemble, data, {})[0],
        analyse(ensemble, data, {"h": 0.5, "u": 1}),
    )
    noise, change = held - plain, (plain - ensemble).mean("member")
    np.testing.assert_allclose(feedback.increments["u"], change.u, atol=1e-6)
    assert abs(noise.mean("member")).to_array().max() < 1e-6
    sample = {
        n: np.array([*past, change[n]]).reshape(5, -1) for n, past in past_of(ensemble).items()
    }
    h, u = (noise[name].values.reshape(10, -1) for name in "hu")
    np.testing.assert_allclose(h.T @ u / 9, 0.5 * sample["h"].T @ sample["u"] / 5, atol=1e-5)


@pytest.mark.parametrize("kind", ["nan", "fill", "mask", "agreed"])
def test_land_gets_no_noise(kind):
    ensemble = plane()[["u"]]
    wet = (ensemble.x > 5) | (ensemble.y > 8)
    if kind == "mask":
        ensemble = ensemble.assign_coords(sea=wet.astype(int)).wenkf.label(mask="sea")
    else:
        value = {"nan": np.nan, "fill": -999.0, "agreed": 3.0}[kind]
        ensemble["u"] = ensemble.u.where(wet, value).assign_attrs(_FillValue=-999.0)
    data = scattered(plane(), "u", 40)
    plain, held = (analyse(ensemble, data, scales)[0] for scales in ({}, {"u": 1.0}))
    xr.testing.assert_equal(held.u.where(~wet), ensemble.u.where(~wet))
    assert ((held.u != plain.u) | ~wet).all()


def test_the_noise_stays_within_the_bounds_and_still_keeps_the_mean():
    ensemble = plane()[["u"]].clip(-0.5, 1)
    data, bounds = gridded(ensemble, "u"), {"u": (-0.5, 1)}
    plain, held = (analyse(ensemble, data, s, bounds=bounds)[0].u for s in ({}, {"u": 1.0}))
    xr.testing.assert_allclose(held, held.clip(-0.5, 1), atol=1e-12)
    assert abs(held - plain).max() > 0.2
    xr.testing.assert_allclose(held.mean("member"), plain.mean("member"), atol=1e-6)


def test_inflation_gives_no_cell_much_more_spread_than_it_had():
    ensemble = plane()[["u"]]
    plain, held = (
        analyse(ensemble, scattered(ensemble, "u", 10), s, inflation=2)[0].u for s in (None, {})
    )
    expected = np.minimum(plain.std("member"), 1.05 * ensemble.u.std("member"))
    assert 0.05 < (expected == plain.std("member")).mean() < 0.95
    np.testing.assert_allclose(held.std("member"), expected, rtol=2e-4)


def test_a_parameter_and_a_field_that_runs_away_gain_no_spread():
    ensemble = plane().assign(rate=("member", np.linspace(0, 1, 8)))
    data = scattered(ensemble, "u", 10)
    plain, held = (analyse(ensemble, data, s, {"v"}, inflation=2)[0] for s in (None, {"v": 1.0}))
    before = ensemble.std("member")
    assert (plain.std("member").v > 1.2 * before.v).any()
    assert (held.std("member") <= 1.001 * before)[["v", "rate"]].to_array().all()
    xr.testing.assert_allclose(held.mean("member"), plain.mean("member"), atol=1e-6)


@pytest.mark.parametrize("kept_bytes", [0, 2**28])
def test_lazy_and_reordered_members_get_the_same_noise(kept_bytes, shrink):
    shrink(kept_bytes=kept_bytes)
    ensemble = xr.concat([plane(seed=n) for n in range(3)], "level").transpose("member", ...)
    ensemble = ensemble.assign_coords(level=[1.0, 2, 3]).isel(y=slice(None, None, -1))
    data, scales = scattered(ensemble, "u", 30), {"u": 1.0, "v": 0.5}
    eager, lazy = (
        analyse(forecast, data, scales) for forecast in (ensemble, ensemble.chunk(level=1))
    )
    assert lazy[0].u.chunks
    xr.testing.assert_allclose(lazy[0].compute(), eager[0], atol=1e-5)
    np.testing.assert_allclose(lazy[1].increments["v"], eager[1].increments["v"], atol=1e-5)
