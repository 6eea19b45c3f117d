import threading

import numpy as np
import pytest
from scipy import sparse, stats

from tests import dense
from xr_wenkf.kernels.algebra.krylov import conjugate_gradients, square_root_quadrature
from xr_wenkf.kernels.arrays import Line
from xr_wenkf.kernels.statistics.noise import centred_normal
from xr_wenkf.kernels.threads import thread_count
from xr_wenkf.kernels.wavelets.linear import LineMap
from xr_wenkf.kernels.wavelets.smoothing import filled, taper_factors


@pytest.mark.parametrize("seed", range(12))
def test_a_line_map_is_its_matrices_along_any_axis(seed):
    random = np.random.default_rng(seed)
    field, axis = random.standard_normal(random.integers(1, 45, 3)), seed % 3
    shapes = (19, field.shape[axis]), (random.integers(1, 45), 19)
    first, second = (sparse.csr_array((random.random(shape) - 0.7).clip(0)) for shape in shapes)
    expected = np.moveaxis(np.tensordot((second @ first).toarray(), field, (1, axis)), 0, axis)
    np.testing.assert_allclose(LineMap.of(second, first)(field, axis), expected, atol=1e-12)


@pytest.mark.parametrize("radius", [3, 7.9, 8, 13.3, 40, 500])
def test_the_taper_is_gaspari_cohn_and_semidefinite(radius):
    basis, core = taper_factors(Line(100, False), radius)
    ours = (core if basis is None else basis @ core @ basis.T).toarray()
    exact = dense.taper(np.subtract.outer(np.arange(100), np.arange(100)), radius)
    np.testing.assert_allclose(ours, exact, atol=1e-12 if radius < 8 else 0.03)
    assert np.linalg.eigvalsh(ours).min() > -1e-12


def test_filling_continues_a_constant_and_keeps_the_data():
    valid = np.ones((1, 20, 30), bool)
    valid[0, 5:12, 8:20] = False
    field = filled(3.0 * valid[None], valid, (Line(20, False), Line(30, True)))
    np.testing.assert_allclose(field, 3, rtol=0.01)
    assert (field[0][valid] == 3).all()


def test_noise_is_centred_normal_and_follows_identity():
    identities = np.arange(20000, dtype=np.uint64)
    noise = centred_normal(3, identities, 7)
    np.testing.assert_allclose(np.cov(noise), np.eye(7) - 1 / 7, atol=0.03)
    assert stats.kstest(noise[2] / np.sqrt(6 / 7), "norm").pvalue > 0.01
    assert abs(np.corrcoef(noise[0, 1:], noise[0, :-1])[0, 1]) < 0.03
    np.testing.assert_allclose(centred_normal(3, identities[::-3], 7), noise[:, ::-3], atol=1e-6)
    assert abs(np.corrcoef(noise[0], centred_normal(4, identities, 7)[0])[0, 1]) < 0.03


def test_conjugate_gradients_solve_each_row_on_its_own():
    random = np.random.default_rng(0)
    root, targets = random.standard_normal((2, 30, 30))
    matrix, targets = root @ root.T + np.eye(30), targets[:3] * [[1], [0], [1]]
    solution, _ = conjugate_gradients(
        lambda rows: rows @ matrix, lambda rows: rows, targets, np.array([1e-12, 0, 0.1]), 200
    )
    np.testing.assert_allclose(solution[:2], np.linalg.solve(matrix, targets[:2].T).T, atol=1e-10)
    assert 1e-3 < np.sqrt(np.mean((solution[2] @ matrix - targets[2]) ** 2)) <= 0.1


@pytest.mark.parametrize("largest", [0.01, 100, 1e8])
def test_the_quadrature_gives_the_square_root_gain(largest):
    weights, shifts = square_root_quadrature(largest, 1e-12)
    s = np.append(0, np.geomspace(1e-3, largest))
    np.testing.assert_allclose(
        (weights / (s[:, None] + shifts)).sum(1), 1 / (s + 1 + np.sqrt(s + 1)), rtol=1e-7
    )


def test_a_worker_thread_starts_no_threads_of_its_own(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "7")
    seen = []
    worker = threading.Thread(target=lambda: seen.append(thread_count()))
    worker.start()
    worker.join()
    assert seen == [1]
