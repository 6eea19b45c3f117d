"""`recentre=` moves the mean of the analysis, and keeps its anomalies."""

import numpy as np
import pytest
import xarray as xr

from tests.ensembles import plane, scattered


@pytest.mark.parametrize("is_lazy", [False, True])
def test_the_mean_is_the_given_state_and_the_anomalies_stay(is_lazy):
    forecast, centre = plane(), plane(seed=3).isel(member=0, drop=True)
    data, options = scattered(forecast, "u", 30), {"error_std": 0.5, "seed": 0}
    plain = forecast.wenkf.assimilate(data, **options)
    forecast = forecast.chunk(x=7) if is_lazy else forecast
    moved = forecast.wenkf.assimilate(data, recentre=centre.transpose("x", "y"), **options)
    xr.testing.assert_allclose(moved.compute(), plain - plain.mean("member") + centre, atol=1e-9)


def test_an_array_is_recentred_on_an_array_without_a_name():
    forecast, centre = plane().u, plane(seed=3).u.isel(member=0, drop=True).rename(None)
    moved = forecast.wenkf.assimilate(scattered(plane(), "u", 30), error_std=0.5, recentre=centre)
    xr.testing.assert_allclose(moved.mean("member"), centre)


@pytest.mark.parametrize(
    ("centre", "error", "words"),
    [
        ("centre.nc", TypeError, "recentre must be a Dataset"),
        (plane(), ValueError, "Give one state"),
    ],
)
def test_what_is_no_single_state_is_refused(centre, error, words):
    with pytest.raises(error, match=words):
        plane().wenkf.assimilate(scattered(plane(), "u", 30), error_std=0.5, recentre=centre)


@pytest.mark.parametrize(
    ("options", "low", "high"),
    [
        ({"bounds": {"u": (0.3, None)}, "laws": False}, 0.3, np.inf),
        ({"transforms": {"u": "logit"}}, 0, 1),
        ({"transforms": {"u": "log"}}, 0, np.inf),
    ],
)
@pytest.mark.parametrize("chunks", [None, {"x": 7}])
def test_members_stay_within_their_bounds_and_their_transform(options, low, high, chunks):
    forecast = 1 / (1 + np.exp(plane()))
    centre = 1 / (1 + np.exp(4 * plane(seed=3).isel(member=0)))
    data = 0 * scattered(forecast, "u", 5) + 0.5
    forecast = forecast.chunk(chunks) if chunks else forecast
    moved = forecast.wenkf.assimilate(data, error_std=1, recentre=centre, **options).u.values
    assert moved.min() == low and moved.max() <= high
