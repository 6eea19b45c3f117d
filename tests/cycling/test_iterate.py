"""ES-MDA against the Kalman filter and against Bayes' rule."""

import numpy as np
import pytest
import xarray as xr

import xr_wenkf as wk
from tests import dense
from tests.ensembles import increment, line, plane, scattered, smooth


@pytest.mark.parametrize(("update", "tolerance"), [(None, 1e-6), ("stochastic", 0.08)])
def test_on_a_linear_model_the_steps_add_up_to_one_analysis(update, tolerance):
    prior = line(16, 600)
    data = scattered(prior, "u", 6)
    options = {"error_std": 0.5, "update": update, "seed": 0}
    found = wk.iterate(prior, lambda e: e.u.interp(x=data.x).values, data, **options)
    covariance, operator = dense.covariance(prior.u, prior.u), dense.interpolation(prior.u, data)
    innovation = data.values - operator @ prior.u.mean("member").values
    expected = dense.mean_increment(covariance, covariance, operator, 0.25 * np.eye(6), innovation)
    np.testing.assert_allclose(increment(prior, found).u, expected, atol=tolerance)
    assert found.history.count("\n") == 0 and "iterate(steps=4, seed=0)" in found.history


@pytest.mark.parametrize("lazy", [False, True])
def test_parameters_behind_a_curved_model_near_their_posterior(lazy):
    prior = xr.Dataset({"rate": ("member", np.random.default_rng(0).normal(0, 1, 150))})
    times = xr.DataArray([1.0, 2], dims="step")
    data, runs = np.exp(0.8 * times).rename("size"), []

    def forward(ensemble):
        runs.append(1)
        return np.exp(ensemble.rate * times).to_dataset(name="size")

    misses = [
        abs(
            wk.iterate(prior.chunk() if lazy else prior, forward, data, steps=n, error_std=0.1)
            - 0.8
        )
        for n in (1, 10)
    ]
    assert misses[1].rate.mean() < 0.05 < 0.15 < misses[0].rate.mean() and len(runs) == 11


def test_iterate_refuses_what_it_cannot_use():
    prior = line()
    data = scattered(prior, "u", 6)
    with pytest.raises(ValueError, match="steps"):
        wk.iterate(prior, lambda e: e.u, data, steps=0, error_std=1)
    with pytest.raises(ValueError, match="one for each member and each of the values"):
        wk.iterate(prior, lambda e: e.u, data, error_std=1)
    with pytest.raises(ValueError, match="1 sets of equivalents for 2"):
        wk.iterate(prior, lambda e: e.u, [data, data], error_std=1)


def flows(height, seed=0):
    """A prior, a truth with a peak of this height above it, and a model that is exponential."""
    fields = plane(30, 30, 21, seed=seed).u.copy(data=smooth((21, 30, 30), width=4, seed=seed))
    truth = fields[0] + height * np.exp(-((fields.y - 15) ** 2 + (fields.x - 15) ** 2) / 70)
    places = np.random.default_rng(seed).integers(30, size=(2, 40))
    wells = {dim: xr.DataArray(at, dims="well") for dim, at in zip("yx", places, strict=True)}
    return fields[1:], truth, lambda k: np.exp(k.isel(wells)).rename("flow")


@pytest.mark.filterwarnings("ignore:iterate did not converge")
@pytest.mark.parametrize("seed", range(3))
def test_steps_that_overshoot_are_damped_and_end_near_the_truth(seed):
    prior, truth, forward = flows(4, seed)
    found = wk.iterate(prior, forward, forward(truth), steps=6, error_std=0.05, seed=0)
    misses = [np.sqrt(((members.mean("member") - truth) ** 2).mean()) for members in (prior, found)]
    assert misses[1] < 0.5 * misses[0] and "damped" in found.history


@pytest.mark.parametrize("seed", range(3))
def test_members_are_not_left_where_the_model_is_flat(seed):
    prior = xr.Dataset({"rate": ("member", np.random.default_rng(seed).normal(0, 1, 100))})
    hours = xr.DataArray([1.0, 2.0], dims="step")
    data = np.exp(3 * hours).rename("size")
    found = wk.iterate(
        prior, lambda e: np.exp(e.rate * hours), data, steps=8, error_std=0.1, seed=0
    )
    assert float(found.rate.mean()) == pytest.approx(3, abs=0.05)


def test_a_step_at_which_the_model_fails_is_taken_back():
    prior = xr.Dataset({"rate": ("member", np.random.default_rng(0).uniform(1, 2, 30))})

    def forward(ensemble):
        return np.log(ensemble.rate.where(ensemble.rate > 0))

    found = wk.iterate(
        prior, forward, xr.DataArray(np.log(0.4), name="y"), steps=12, error_std=0.02
    )
    assert float(found.rate.mean()) == pytest.approx(0.4, abs=0.05)


def test_data_that_the_model_cannot_reach_give_a_warning():
    prior = xr.Dataset({"rate": ("member", np.random.default_rng(0).normal(0, 1, 30))})
    with pytest.warns(UserWarning) as found:
        wk.iterate(prior, lambda e: np.sin(e.rate), xr.DataArray(3.0, name="y"), error_std=0.1)
    assert any("did not converge in 4 steps" in str(warning.message) for warning in found)
