"""The warning of divergence. test_cycle.py has long healthy cycles, in which a warning fails."""

import numpy as np
import pytest
import xarray as xr

import xr_wenkf as wk
from benchmarks import lorenz96
from tests import rings

pytestmark = pytest.mark.filterwarnings("ignore:The stated errors", "ignore:.* are not used")


@pytest.mark.parametrize(
    "options",
    [{"calibrate": False}, {"method": "wavelet"}, {"method": "letkf", "inflation": "rtpp:0.1"}],
)
def test_a_collapsed_spread_is_reported_with_any_options(options):
    with pytest.warns(UserWarning, match="diverging.*'u' have outgrown.*leave out method") as found:
        rings.run(16, **options)
    assert sum("diverging" in str(warning.message) for warning in found) <= 2


@pytest.mark.parametrize("stated", [0.5, None])
def test_calibration_does_not_hide_a_divergence_in_the_errors(stated):
    """After 12 cycles of Lorenz-96, nature turns half way round and the members do not."""
    random, states = np.random.default_rng(0), [8 + np.random.default_rng(1).normal(size=40)]
    for step in range(224):
        states.append(lorenz96.advance(np.roll(states[-1], 20 * (step == 212))))
    first = xr.DataArray(states[200] + random.normal(0, 0.3, (8, 40)), dims=("member", "x"))
    data = [first[0].copy(data=truth + random.normal(0, 0.5, 40)) for truth in states[201:]]
    advance = lambda state: state.copy(data=lorenz96.advance(state.values))  # noqa: E731
    cycles = wk.cycle(first.wenkf.label(periodic="x"), advance, data, error_std=stated, inflation=1)
    assert len([next(cycles) for _ in range(12)]) == 12  # a warning would fail
    with pytest.warns(UserWarning) as found:
        list(cycles)
    assert any("diverging at cycle 17" in str(warning.message) for warning in found)


def test_rows_that_an_outlier_test_rejects_still_count():
    random = np.random.default_rng(0)
    data = [rings.observe(truth + 9, 0.3, random) for truth in rings.nature(8)]
    sets = [wk.Observations(item, 0.3, outlier_threshold=3) for item in data]
    with pytest.warns(UserWarning) as found:
        list(wk.cycle(rings.start(), rings.model, sets))
    assert any("diverging" in str(warning.message) for warning in found)


def test_gross_errors_and_understated_errors_are_no_divergence(recwarn):
    random = np.random.default_rng(0)
    data = [rings.observe(truth, 1.0, random) for truth in rings.nature(20, forcing=0.05)]
    for item in data:
        item[random.integers(len(item))] += 8
    list(cycles := wk.cycle(rings.start(), rings.model, data, error_std=0.42))
    assert not any("diverging" in str(warning.message) for warning in recwarn)
    assert (cycles.history.error_std > 0.84).sum() > 5
    assert sum("errors of 'u' are about" in str(warning.message) for warning in recwarn) == 1
