"""Radii that are learnt from the innovations, where the members misjudge nature's scales."""

import numpy as np
import xarray as xr

import xr_wenkf as wk
from tests.ensembles import points, smooth


def learn(nature_width, **options):
    """The radius in the last cycle, over what the members alone would choose there."""
    random, x, shape = np.random.default_rng(0), np.arange(0, 400.0, 4), (10, 400)
    template = xr.DataArray(np.zeros(shape), {"x": np.arange(400.0)}, ("member", "x"), "u")
    forecasts = [template.copy(data=smooth(shape, 1, 8, seed)) for seed in range(12)]
    truths = smooth((12, 400), 1, nature_width, seed=99)
    data = [points("u", truth[::4] + random.normal(0, 0.3, 100), x=x) for truth in truths]
    options = {"error_std": 0.3, "inflation": 1.0, "method": "letkf", "calibrate": True} | options

    def last_radius(count):
        remaining = iter(forecasts[-count:])
        list(cycles := wk.cycle(template, lambda _: next(remaining), data[-count:], **options))
        return float(cycles.history.radius[-1])

    return last_radius(12) / last_radius(1)


def test_the_radius_shrinks_only_where_nature_is_rougher_than_the_members():
    assert learn(nature_width=4) < 0.8 < learn(nature_width=8) <= 1.05


def test_nothing_is_learnt_without_calibration():
    assert learn(nature_width=6, calibrate=False, error_std=1.0) == 1
