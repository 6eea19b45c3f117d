"""Errors that are learnt over cycles, against those that the observations were simulated with."""

import numpy as np
import pytest
import xarray as xr

import xr_wenkf as wk
from tests.ensembles import line, points


def learn(errors, stated, rows=12, lasting=0.0, copied=False):
    """Each cycle has a fresh sound ensemble, and too few rows for a fit of its own."""
    random, x = np.random.default_rng(0), np.arange(rows) * 5.0
    states = [0.2 * line(64, 11, seed=n, periodic=True)[["u"]] for n in range(len(errors))]
    unseen = random.normal(0, lasting, rows)  # an error of the forecast that no member shows
    data = [
        points("u", state.u[0].sel(x=x).values + unseen + random.normal(0, error, rows), x=x)
        for state, error in zip(states, errors, strict=True)
    ]
    if copied:
        data = [xr.concat([reports, reports.round(3)], reports.dims[0]) for reports in data]
    forecasts = (state.isel(member=slice(1, None)) for state in states)
    options = {"error_std": stated, "inflation": 1.0}
    cycles = wk.cycle(states[0], lambda _: next(forecasts), data, **options)
    list(cycles)
    return cycles.history.error_std.values[:, 0]


@pytest.mark.parametrize("stated", [0.6, 1.7])
def test_wrong_errors_are_learnt_from_a_few_rows_in_each_cycle(stated):
    found = learn([1.0] * 30, stated)
    assert found[0] == pytest.approx(stated)
    assert found[-1] == pytest.approx(1.0, rel=0.17)


def test_an_error_is_not_lowered_far_below_the_spread():
    found = learn([0.02] * 25, 0.4)  # the spread is 0.2
    assert 0.1 < found.min() < 0.2


@pytest.mark.parametrize("copied", [False, True])
def test_sound_errors_stay_as_stated(copied):
    rows = 9 if copied else 12  # too few for a fit, also with the copies
    assert (learn([1.0] * 30, 1.0, rows, copied=copied) == 1).all()


@pytest.mark.filterwarnings("ignore:The filter is diverging")
def test_an_error_that_lasts_from_cycle_to_cycle_is_not_blamed_on_the_instrument():
    assert learn([1.0] * 30, 1.0, lasting=1.2)[-1] < 1.15


def test_a_cycle_with_few_rows_uses_the_error_that_earlier_ones_fitted():
    ensemble, random = 0.2 * line(64, 10)[["u"]], np.random.default_rng(0)
    data = [points("u", random.normal(0, 1, n), x=np.arange(float(n))) for n in (64, 64, 64, 2)]
    list(cycles := wk.cycle(ensemble, lambda _: ensemble, data))
    assert float(cycles.history.error_std[-1, 0]) == pytest.approx(1, rel=0.2)
    with pytest.raises(ValueError, match="too few"):
        ensemble.wenkf.assimilate(data[-1])
