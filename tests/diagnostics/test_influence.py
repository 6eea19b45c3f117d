"""trace(H K) against dense algebra, and against the response of the analysis itself."""

import numpy as np
import pytest
import xarray as xr

import xr_wenkf as wk
from tests import dense
from tests.ensembles import plane, scattered, volume


@pytest.mark.parametrize("count", [30, 500])
@pytest.mark.parametrize("method", ["sample", "cosine"])
def test_it_is_the_trace_of_dense_algebra_for_each_variable(method, count, no_compute):
    ensemble = plane(12, 14)
    sets = [scattered(ensemble, "u", count), scattered(ensemble, "v", 20, seed=2)]
    basis = np.kron(dense.basis_matrix("cosine", 12), dense.basis_matrix("cosine", 14))
    rows = [(ensemble[s.name], dense.interpolation(ensemble[s.name], s)) for s in sets]
    basis = basis if method == "cosine" else None
    signal = np.block([[h @ dense.covariance(a, b, basis) @ g.T for b, g in rows] for a, h in rows])
    diagonal = np.diag(signal @ np.linalg.inv(signal + 0.16 * np.eye(len(signal))))
    with no_compute():
        found = ensemble.chunk().wenkf.influence(sets, error_std=0.4, method=method).dfs
    assert list(found["variable"]) == ["u", "v"]
    np.testing.assert_allclose(found, np.add.reduceat(diagonal, [0, count]), rtol=0.05)


@pytest.mark.parametrize("make", [plane, volume])
def test_it_is_how_far_auto_follows_each_observation(make):
    ensemble = make()
    name = next(iter(ensemble))
    data = scattered(ensemble, name, 25)
    method = ensemble.wenkf.estimate_method(data, error_std=0.4)

    def fitted(values):
        analysis = ensemble.wenkf.assimilate(values, error_std=0.4, method=method)
        return analysis.wenkf.innovations(data).predicted.values

    response = [fitted(data.copy(data=data.values + step)) for step in np.eye(25)] - fitted(data)
    found = ensemble.wenkf.influence(data, error_std=0.4).dfs
    np.testing.assert_allclose(found, np.trace(response), rtol=0.05)


def test_tiles_count_each_observation_once(shrink):
    ensemble = plane(96, 96)
    options = {"error_std": 0.4, "method": wk.Sample(4)}
    data = scattered(ensemble, "u", 300)
    whole = ensemble.wenkf.influence(data, **options)
    shrink(least_halo=12, tile_values=8 * 40**2)
    xr.testing.assert_allclose(ensemble.wenkf.influence(data, **options), whole, rtol=0.01)


def test_parameters_alone_have_the_influence_of_the_plain_filter():
    ensemble = xr.Dataset({"rate": ("member", [-1.0, 0, 1])})
    data = wk.Observations(xr.DataArray(0.3, name="flow"), 2.0, predicted=2 * ensemble.rate)
    np.testing.assert_allclose(ensemble.wenkf.influence(data).dfs, [0.5])
