"""Reports that come twice, with different rounding, are not taken for reports without error."""

import numpy as np
import pytest
import xarray as xr

from tests.twins import fitted, observe, twin

SEEDS = range(3)
pytestmark = pytest.mark.filterwarnings("ignore:The stated errors")


def rounded(data):
    """A copy as another source would give it."""
    return data.round(2).assign_coords(x=data.x + 0.004 * np.sign(20 - data.x))


def joined(*parts):
    return xr.concat(parts, parts[0].dims[0])


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("copied", [400, 80])
def test_a_sound_error_is_kept(seed, copied):
    forecast, truth = twin(seed=seed)
    data = observe(truth, seed=seed)
    assert fitted(forecast, joined(data, rounded(data[:copied])), 0.3) == {}


@pytest.mark.parametrize("seed", SEEDS)
def test_the_error_of_a_set_and_of_its_copy_is_recovered(seed):
    forecast, truth = twin(seed=seed)
    data = observe(truth, 600, 0.5, seed)
    found = fitted(forecast, [data, rounded(data)])
    np.testing.assert_allclose(found["error_std"]["t"][0], 0.5, rtol=0.2)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_shared_error_is_still_found(seed):
    forecast, truth = twin(seed=seed)
    data = observe(truth, 60, 0.3, seed)
    assert "t" in fitted(forecast + 1, joined(data, data.astype("f4").astype(float)))["static"]


def test_two_instruments_at_each_site_show_an_error_that_the_sites_alone_cannot():
    forecast, truth = twin()
    exact, random = observe(truth, 50, 0), np.random.default_rng(0)
    data = joined(*(exact + 0.1 * random.standard_normal(50) for _ in range(2)))
    assert fitted(forecast, data)["error_std"]["t"] == pytest.approx(0.1, rel=0.4)
