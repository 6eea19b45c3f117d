"""The filters of the paper against its equations."""

import numpy as np
import pytest
import xarray as xr

import xr_wenkf as wk
from tests import dense
from tests.ensembles import gridded, increment, line, plane, staggered

METHODS = ["wavelet", "sine", "cosine", "fourier", "sample"]


def basis_of(method, size):
    return None if method == "sample" else dense.basis_matrix(method, size)


def draws(ensemble, seed=5):
    noise = 0.3 * np.random.default_rng(seed).standard_normal(ensemble.u.shape)
    return ensemble.u.copy(data=noise - noise.mean(0))


@pytest.mark.parametrize("method", METHODS)
def test_case_i_white_errors(method):
    ensemble, basis = line(128, periodic=True), basis_of(method, 128)
    data = gridded(ensemble, "u")
    analysis = ensemble.wenkf.assimilate(data, error_std=0.3, method=method, seed=1)
    prior = dense.covariance(ensemble.u, ensemble.u, basis)
    weights = np.linalg.solve(prior + 0.09 * np.eye(128), (data - ensemble.u.mean("member")).values)
    for name in "uv":
        expected = dense.covariance(ensemble[name], ensemble.u, basis) @ weights
        np.testing.assert_allclose(increment(ensemble, analysis)[name], expected, atol=1e-8)


def test_each_member_gets_the_gain_on_its_own_perturbed_data():
    ensemble = line(128, 200, periodic=True)
    data = gridded(ensemble, "u")
    analysis = ensemble.wenkf.assimilate(data, error_std=0.3, method="wavelet", seed=1)
    prior = dense.covariance(ensemble.u, ensemble.u, dense.basis_matrix("coif2", 128))
    gain = prior @ np.linalg.inv(prior + 0.09 * np.eye(128))
    noise = np.linalg.solve(gain, (analysis.u - ensemble.u).values.T).T - (
        data.values - ensemble.u.values
    )
    assert np.abs(noise.mean(0)).max() < 1e-7
    assert noise.std() == pytest.approx(0.3, rel=0.02)


@pytest.mark.parametrize("method", METHODS)
def test_case_ii_sample_covariance_of_the_perturbations(method):
    ensemble, basis = line(32, periodic=True), basis_of(method, 32)
    ensemble["u"] += 0.1 * draws(ensemble, 6)  # or the dense inverse itself is good only to 1e-7
    data, noise = gridded(ensemble, "u"), draws(ensemble)
    analysis = ensemble.wenkf.assimilate(wk.Observations(data, perturbations=noise), method=method)
    total = dense.covariance(ensemble.u, ensemble.u, basis) + dense.covariance(noise, noise)
    weights = (data.values + noise.values - ensemble.u.values) @ np.linalg.pinv(total, 1e-12)
    for name in "uv":
        expected = weights @ dense.covariance(ensemble.u, ensemble[name], basis)
        np.testing.assert_allclose(analysis[name] - ensemble[name], expected, atol=1e-8)


def test_case_ii_survives_zeros_in_the_diagonal():
    ensemble, basis = line(32, periodic=True), dense.basis_matrix("haar", 32, 2)
    ensemble["u"] = ensemble.u.where(ensemble.x >= 4, 1.0)
    data, noise = gridded(ensemble, "u"), draws(ensemble)
    method = wk.Spectral("haar", levels=2)
    analysis = ensemble.wenkf.assimilate(wk.Observations(data, perturbations=noise), method=method)
    prior = dense.covariance(ensemble.u, ensemble.u, basis)
    weights = np.linalg.solve(
        prior + dense.covariance(noise, noise), (data + noise - ensemble.u).values
    )
    np.testing.assert_allclose(analysis.u - ensemble.u, weights.T @ prior, atol=1e-6)


@pytest.mark.parametrize("method", METHODS[:-1])
def test_case_iii_spectral_diagonal_of_the_perturbations(method):
    ensemble, basis = line(64, periodic=True), basis_of(method, 64)
    data, noise = gridded(ensemble, "u"), draws(ensemble)
    observations = wk.Observations(data, perturbations=noise, perturbation_covariance="spectral")
    analysis = ensemble.wenkf.assimilate(observations, method=method)
    prior = dense.covariance(ensemble.u, ensemble.u, basis)
    weights = np.linalg.solve(
        prior + dense.covariance(noise, noise, basis), (data + noise - ensemble.u).values
    )
    np.testing.assert_allclose(analysis.u - ensemble.u, weights.T @ prior, atol=1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_two_observed_variables_are_solved_jointly_in_two_dimensions(method):
    ensemble = plane(16, 16).wenkf.label(periodic=["x", "y"])
    basis = None if method == "sample" else np.kron(basis_of(method, 16), basis_of(method, 16))
    data = xr.Dataset({"u": gridded(ensemble, "u"), "v": gridded(ensemble, "v", 2)})
    analysis = ensemble.wenkf.assimilate(data, error_std={"u": 0.3, "v": 0.1}, method=method)
    prior = np.block(
        [[dense.covariance(ensemble[a], ensemble[b], basis) for b in "uv"] for a in "uv"]
    )
    innovation = (data - ensemble.mean("member")).to_dataarray().values.ravel()
    errors = np.diag(np.repeat([0.09, 0.01], 256))
    expected = dense.mean_increment(prior, prior, np.eye(512), errors, innovation)
    ours = increment(ensemble, analysis).to_dataarray().values.ravel()
    np.testing.assert_allclose(ours, expected, atol=1e-8)


def test_unobserved_variables_can_use_the_sample_cross_covariance():
    ensemble = line(64, periodic=True)
    data = gridded(ensemble, "u")
    analysis = ensemble.wenkf.assimilate(data, error_std=0.3, method=wk.Spectral(cross="sample"))
    prior = dense.covariance(ensemble.u, ensemble.u, dense.basis_matrix("coif2", 64))
    weights = np.linalg.solve(prior + 0.09 * np.eye(64), (data - ensemble.u.mean("member")).values)
    change = increment(ensemble, analysis)
    np.testing.assert_allclose(change.u, prior @ weights, atol=1e-8)
    np.testing.assert_allclose(
        change.v, dense.covariance(ensemble.v, ensemble.u) @ weights, atol=1e-8
    )


def test_observations_on_their_own_grid_make_it_the_analysis_grid():
    ensemble = line(61)
    coarse = np.linspace(0, 60, 25)
    data = xr.DataArray(np.sin(coarse / 5), {"x": coarse}, name="u")
    analysis = ensemble.wenkf.assimilate(data, error_std=0.3, method="sine")
    onto = dense.interpolation(ensemble.u, data)
    second = np.diff(np.eye(61), 2, axis=0)
    back = np.linalg.solve(onto.T @ onto + 0.01 * second.T @ second, onto.T)
    basis, seen = dense.basis_matrix("sine", 25), ensemble.u.values @ onto.T
    weights = np.linalg.solve(
        dense.covariance(seen, seen, basis) + 0.09 * np.eye(25), data.values - seen.mean(0)
    )
    for name in "uv":
        expected = back @ dense.covariance(ensemble[name].values @ onto.T, seen, basis) @ weights
        np.testing.assert_allclose(increment(ensemble, analysis)[name], expected, atol=1e-7)


@pytest.mark.parametrize("method", ["wavelet", "auto"])
def test_centres_correct_the_faces_without_ringing(method):
    members = staggered(32, 13)
    truth, ensemble = members.isel(member=0), members.isel(member=slice(1, None))
    analysis = ensemble.wenkf.assimilate(truth.h, error_std=0.05, method=method, seed=0)
    before, after = (
        float(((e.u.mean("member") - truth.u) ** 2).mean()) for e in (ensemble, analysis)
    )
    assert after < 0.02 * before
    spike = ensemble.h.mean("member").copy()
    spike[16, 16] += 1
    response = increment(
        ensemble, ensemble.wenkf.assimilate(spike, error_std=0.05, method=method)
    ).u
    # Ringing alternates in sign from face to face, all the way to the edge.
    zigzag = np.abs(np.diff(response.values[16], 4)) / 16
    assert zigzag[np.r_[:6, -6:0]].max() < 0.02 * abs(response).max()


@pytest.mark.parametrize("method", ["wavelet", "sample"])
def test_the_error_theorem_of_kasanicky_mandel_and_vejmelka(method):
    size, members, trials = 16, 5, 600
    basis, spectrum = dense.basis_matrix("coif2", size), 1 / (1 + np.arange(size)) ** 0.5
    random, true, errors = np.random.default_rng(0), basis.T * spectrum @ basis, []
    for _ in range(trials):
        values = random.standard_normal((members, size)) * np.sqrt(spectrum) @ basis
        ensemble = xr.DataArray(values, dims=("member", "x"), name="u").wenkf.label(periodic="x")
        errors.append(np.sum((ensemble.wenkf.covariance(method=method).values - true) ** 2))
    expected = 2 * np.sum(spectrum**2) / (members - 1)
    if method == "sample":
        expected += (spectrum.sum() ** 2 - np.sum(spectrum**2)) / (members - 1)
    assert np.mean(errors) == pytest.approx(expected, abs=3.5 * np.std(errors) / np.sqrt(trials))
    assert np.std(errors) / np.sqrt(trials) < 0.04 * expected
