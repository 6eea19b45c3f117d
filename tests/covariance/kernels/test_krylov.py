import numpy as np
import pytest

from xr_wenkf.covariance.kernels.krylov import conjugate_gradients, square_root_quadrature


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
