import numpy as np
import pytest
import xarray as xr

import xr_wenkf as wk
from tests import dense
from tests.ensembles import (
    gridded,
    increment,
    line,
    plane,
    points,
    scattered,
    smooth,
    staggered,
    volume,
)
from xr_wenkf.covariance import inverses, weights

HYBRID = wk.Hybrid([wk.Spectral(shifts=3, smoothing=1, normalize=2), wk.Sample(9, fine_radius=4)])


@pytest.fixture(params=["direct", "iterative"])
def route(request, monkeypatch):
    monkeypatch.setattr(weights, "choose_route", lambda *_: request.param)


def covariance_matrix(ensemble, a, b, method):
    return ensemble.wenkf.covariance(a, b, method=method).values.reshape(ensemble[a][0].size, -1)


@pytest.mark.parametrize("method", ["wavelet", "sine", "sample", wk.Sample(5)], ids=repr)
def test_points_match_dense_algebra(route, method):
    ensemble = plane(16, 16).wenkf.label(periodic=["x", "y"] if method == "wavelet" else [])
    data, errors = scattered(ensemble, "u", 90), np.linspace(0.1, 0.5, 90)
    basis, taper = None, 1
    if method in ("wavelet", "sine"):
        basis = np.kron(*[dense.basis_matrix(method, 16)] * 2)
    elif method != "sample":
        taper = np.kron(*[dense.taper(np.subtract.outer(np.arange(16), np.arange(16)), 5)] * 2)
    operator = dense.interpolation(ensemble.u, data)
    prior = dense.covariance(ensemble.u, ensemble.u, basis)
    innovation = data.values - operator @ ensemble.u.mean("member").values.ravel()
    change = increment(ensemble, ensemble.wenkf.assimilate(data, error_std=errors, method=method))
    for name in "uv":
        cross = taper * dense.covariance(ensemble[name], ensemble.u, basis)
        expected = dense.mean_increment(
            cross, taper * prior, operator, np.diag(errors**2), innovation
        )
        np.testing.assert_allclose(change[name].values.ravel(), expected, atol=1e-6)


def test_sets_on_two_grids_are_solved_jointly(route):
    ensemble = staggered(9)
    sets = [scattered(ensemble, "u", 30), scattered(ensemble, "h", 40, seed=2)]
    change = increment(ensemble, ensemble.wenkf.assimilate(sets, error_std=0.2, method="sine"))
    # The faces are the larger grid, so the centres are interpolated to them.
    onto = np.kron(np.eye(9), [np.interp(ensemble.x_face, ensemble.x, row) for row in np.eye(9)]).T
    second = np.diff(np.eye(9), 2, axis=0)
    back = np.linalg.solve(onto.T @ onto + 0.01 * np.kron(np.eye(9), second.T @ second), onto.T)
    basis = np.kron(dense.basis_matrix("sine", 9), dense.basis_matrix("sine", 10))
    fields = [(ensemble.u.values, np.eye(90)), (ensemble.h.values.reshape(10, -1) @ onto.T, back)]
    prior = np.block(
        [[p @ dense.covariance(a, b, basis) @ q.T for b, q in fields] for a, p in fields]
    )
    operator = np.zeros((70, 171))
    operator[:30, :90], operator[30:, 90:] = (
        dense.interpolation(ensemble[s.name], s) for s in sets
    )
    mean = np.concatenate([ensemble[name].mean("member").values.ravel() for name in "uh"])
    expected = dense.mean_increment(
        prior, prior, operator, 0.04 * np.eye(70), np.hstack(sets) - operator @ mean
    )
    np.testing.assert_allclose(np.append(change.u, change.h), expected, atol=1e-6)


@pytest.mark.parametrize("method", ["wavelet", HYBRID], ids=["wavelet", "hybrid"])
@pytest.mark.parametrize("share", [1, 0.95, 0.4])
def test_gridded_data_with_gaps_use_the_covariance_that_is_shown(method, share):
    ensemble = plane(33, 41)
    data = gridded(ensemble, "u").where(np.random.default_rng(0).random((33, 41)) < share)
    seen = np.isfinite(data.values.ravel())
    prior, innovation = (
        covariance_matrix(ensemble, "u", "u", method),
        data - ensemble.u.mean("member"),
    )
    errors, operator = 0.09 * np.eye(seen.sum()), np.eye(len(seen))[seen]
    expected = dense.mean_increment(prior, prior, operator, errors, innovation.values.ravel()[seen])
    change = increment(ensemble, ensemble.wenkf.assimilate(data, error_std=0.3, method=method))
    np.testing.assert_allclose(change.u.values.ravel(), expected, atol=1e-6)


def test_a_full_error_covariance(route):
    ensemble = line()
    data = scattered(ensemble, "u", 12)
    errors = 0.04 * np.exp(-abs(np.subtract.outer(data.x.values, data.x.values)) / 4)
    data[3], kept = np.nan, np.arange(12) != 3
    analysis = ensemble.wenkf.assimilate(
        wk.Observations(data, error_covariance=errors), method="sine"
    )
    prior = dense.covariance(ensemble.u, ensemble.u, dense.basis_matrix("sine", 32))
    operator = dense.interpolation(ensemble.u, data[kept])
    innovation = data.values[kept] - operator @ ensemble.u.values.mean(0)
    expected = dense.mean_increment(prior, prior, operator, errors[kept][:, kept], innovation)
    np.testing.assert_allclose(increment(ensemble, analysis).u, expected, atol=1e-7)


@pytest.mark.parametrize("method", ["sample", wk.Sample(5), "sine"], ids=repr)
def test_the_vertical_taper_multiplies_the_cross_covariances(route, method):
    ensemble = volume((1000.0, 850.0, 700.0, 500.0), 5, 6)
    data = scattered(ensemble, "t", 20).assign_coords(level=("obs", [1000.0, 850.0] * 10))
    levels = np.repeat(np.arange(4), 30)
    prior = covariance_matrix(ensemble, "t", "t", method) * dense.taper(levels[:, None] - levels, 2)
    operator = dense.interpolation(ensemble.t, data)
    innovation = data.values - operator @ ensemble.t.values.mean(0).ravel()
    analysis = ensemble.wenkf.assimilate(data, error_std=0.3, method=method, vertical_radius=2)
    change = increment(ensemble, analysis).t.values
    expected = dense.mean_increment(prior, prior, operator, 0.09 * np.eye(20), innovation)
    np.testing.assert_allclose(change.ravel(), expected, atol=1e-6)
    assert not change[3].any()


def test_a_solve_that_does_not_converge_is_done_directly_or_says_so(monkeypatch):
    ensemble = plane(16, 16)[["u"]]
    data, options = scattered(ensemble, "u", 1100), {"method": wk.Sample(4), "seed": 0}
    converged = ensemble.wenkf.assimilate(data, error_std=1, **options)
    monkeypatch.setattr(inverses, "MOST_STEPS", 2)
    direct = ensemble.wenkf.assimilate(data, error_std=1, **options)
    xr.testing.assert_allclose(direct, converged, atol=1e-3)
    monkeypatch.setattr(inverses, "_MOST_AS_A_LAST_RESORT", 0)
    with pytest.raises(RuntimeError, match="did not converge in 2 steps"):
        ensemble.wenkf.assimilate(data, error_std=1, **options)


def test_auto_raises_the_errors_of_a_mean_that_does_not_converge(monkeypatch):
    monkeypatch.setattr(inverses, "MOST_STEPS", 60)
    monkeypatch.setattr(inverses, "_MOST_AS_A_LAST_RESORT", 0)
    states = plane(16, 16, members=4).u
    where = scattered(states.to_dataset(), "u", 1100)
    seen = states[0].drop_vars("member", errors="ignore").interp(x=where.x, y=where.y)
    with pytest.warns(UserWarning, match="too dense and precise"):
        analysis = states[1:].wenkf.assimilate(seen, error_std=0.01, calibrate=False)
    assert (analysis.mean("member") - states[0]).std() < 0.3


@pytest.mark.parametrize("method", ["auto", "wavelet", "sample"])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_nearly_perfect_observations_are_fitted(method, dtype):
    ensemble = plane().astype(dtype)
    data = points("u", [1, -1, 2], x=[3.2, 11, 19.5], y=[4, 12.7, 8])
    analysis = ensemble.wenkf.assimilate(data, error_std=1e-12, method=method)
    # A local analysis fits them at each node, and then interpolates between the nodes.
    limit = 1e-2 if method == "auto" else 1e-4
    assert abs(analysis.wenkf.innovations(data).innovation).max() < limit


@pytest.mark.parametrize("count", [5, 200])
def test_the_square_root_update_has_the_kalman_covariance_exactly(count):
    ensemble = line(20)
    data = scattered(ensemble, "u", count)
    analysis = ensemble.wenkf.assimilate(data, error_std=0.4, method="sample", update="square_root")
    prior, operator = (
        dense.covariance(ensemble.u, ensemble.u),
        dense.interpolation(ensemble.u, data),
    )
    expected = prior - dense.mean_increment(
        prior, prior, operator, 0.16 * np.eye(count), operator @ prior
    )
    np.testing.assert_allclose(dense.covariance(analysis.u, analysis.u), expected, atol=1e-9)


@pytest.mark.parametrize("update", ["square_root", "denkf"])
def test_deterministic_updates_match_their_dense_gains(route, update):
    ensemble = line(24)
    data = scattered(ensemble, "u", 15)
    analysis = ensemble.wenkf.assimilate(data, error_std=0.5, method="sine", update=update)
    prior = dense.covariance(ensemble.u, ensemble.u, dense.basis_matrix("sine", 24))
    operator = dense.interpolation(ensemble.u, data) / 0.5
    values, vectors = np.linalg.eigh(operator @ prior @ operator.T + np.eye(15))
    factor = 1 / (values + np.sqrt(values)) if update == "square_root" else 0.5 / values
    gain = prior @ operator.T @ (vectors * factor) @ vectors.T
    expected = dense.anomalies(ensemble.u) @ (np.eye(24) - gain @ operator).T
    np.testing.assert_allclose(dense.anomalies(analysis.u), expected, atol=1e-4)


@pytest.mark.parametrize("update", ["stochastic", "square_root"])
@pytest.mark.parametrize("method", ["sample", "fourier", "auto"])
def test_large_ensembles_converge_to_the_kalman_filter(update, method):
    x = np.arange(16.0)
    prior = np.exp(-np.abs(16 / np.pi * np.sin(np.pi * np.subtract.outer(x, x) / 16)) / 3)
    data = points("u", [1, -1, 0.5, 2], x=[1.0, 5, 6, 12])
    operator = np.eye(16)[[1, 5, 6, 12]]
    gain = dense.mean_increment(prior, prior, operator, 0.25 * np.eye(4), np.eye(4))
    exact = gain @ data.values, np.sqrt(np.diag(prior - gain @ operator @ prior))
    misses = []
    for members in (20, 4000):
        values = np.random.default_rng(1).multivariate_normal(np.zeros(16), prior, members)
        ensemble = xr.DataArray(values, {"x": x}, ("member", "x"), "u").wenkf.label(periodic="x")
        analysis = ensemble.wenkf.assimilate(
            data, error_std=0.5, method=method, update=update, seed=0
        )
        moments = analysis.mean("member"), analysis.std("member", ddof=1)
        misses.append([np.abs(a.values - b).mean() for a, b in zip(moments, exact, strict=True)])
    assert (np.array(misses[1]) < np.minimum(np.array(misses[0]) / 2.5, 0.05)).all()


def test_a_labelled_z_is_transformed_too():
    values = smooth((6, 4, 5, 6), 3)
    ensemble = xr.Dataset({"u": (("member", "k", "y", "x"), values)}).wenkf.label(z="k")
    data = gridded(ensemble, "u")
    basis = np.kron(
        np.kron(*(dense.basis_matrix("cosine", n) for n in (4, 5))), dense.basis_matrix("cosine", 6)
    )
    prior, innovation = (
        dense.covariance(values, values, basis),
        (data.values - values.mean(0)).ravel(),
    )
    expected = dense.mean_increment(prior, prior, np.eye(120), 0.09 * np.eye(120), innovation)
    analysis = ensemble.wenkf.assimilate(data, error_std=0.3, method="cosine")
    np.testing.assert_allclose(increment(ensemble, analysis).u.values.ravel(), expected, atol=1e-9)
    assert np.isfinite(ensemble.wenkf.assimilate(data, error_std=0.3).u).all()
