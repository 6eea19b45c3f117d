import numpy as np
import pytest
import xarray as xr

from tests.ensembles import globe


@pytest.mark.parametrize("periodic", [[], ["x"]])
def test_perturb_has_the_spread_and_the_length_scale(periodic):
    state = xr.DataArray(
        np.full((30, 60), 5.0), {"y": np.arange(30.0), "x": 10 * np.arange(60.0)}, name="u"
    )
    ensemble = state.wenkf.label(periodic=periodic).wenkf.perturb(
        600, std=2, length_scale={"x": 40, "y": 2}, seed=0
    )
    noise = ensemble.values - 5
    np.testing.assert_allclose(noise.mean(0), 0, atol=1e-12)
    np.testing.assert_allclose(noise.std((0, 1)), 2, rtol=0.06)
    assert np.mean(noise[..., 4:] * noise[..., :-4]) / 4 == pytest.approx(np.exp(-0.5), abs=0.02)
    assert np.mean(noise[:, 2:] * noise[:, :-2]) / 4 == pytest.approx(np.exp(-0.5), abs=0.02)
    assert np.mean(noise[..., 0] * noise[..., -1]) / 4 == pytest.approx(
        0.97 * len(periodic), abs=0.1
    )


@pytest.mark.parametrize("land", [np.nan, 0.0])
def test_perturb_leaves_land_alone_and_poles_single(land, no_compute):
    state = globe().isel(member=0).astype("f4")
    state["mask"] = (abs(state.lat) > 30) | (state.lon > 100)
    state["t"] = state.t.where(state.mask, land)
    with no_compute():
        ensemble = state.chunk().wenkf.perturb(5, std=1, length_scale="2000 km", seed=1)
    values, wet = ensemble.t.values, state.mask.values
    assert values.dtype == "f4"
    np.testing.assert_array_equal(values[:, ~wet], land)
    assert values[:, wet].std(0).min() > 0.05
    assert not np.ptp(values[:, 0], axis=1).any()
