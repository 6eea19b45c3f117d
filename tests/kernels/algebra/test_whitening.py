import numpy as np
import pytest

from xr_wenkf.kernels.algebra.whitening import invert, whiten


def covariances(shape, size):
    """Definite matrices whose variances differ by many orders."""
    rng = np.random.default_rng(size)
    root = rng.normal(size=(*shape, size, size + 3)) * 10.0 ** rng.uniform(-6, 6, (size, 1))
    return root @ root.mT


@pytest.mark.parametrize(("size", "count"), [(1, 1), (3, 0), (8, 8), (13, 2), (61, 11)])
@pytest.mark.parametrize("with_factor", [False, True])
def test_whitening_is_a_triangular_solve(size, count, with_factor):
    matrices = covariances((2, 3), size)
    vectors = np.sqrt(np.einsum("...ii->...i", matrices))[..., None] * (1 + np.arange(count))
    found = whiten(matrices, vectors, with_factor)
    for at in np.ndindex(2, 3):
        lower = np.linalg.cholesky(matrices[at])
        np.testing.assert_allclose(lower @ found.vectors[at], vectors[at], rtol=1e-5)
        assert found.log_determinant[at] == pytest.approx(np.linalg.slogdet(matrices[at])[1])
        if with_factor:
            np.testing.assert_allclose(found.factor[at] @ lower, np.eye(size), atol=1e-7)


def test_the_inverse_is_that_of_lapack_whatever_the_units():
    matrix = covariances((), 37)
    sizes = np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))
    np.testing.assert_allclose(invert(matrix) * sizes, np.linalg.inv(matrix / sizes), atol=1e-5)


def test_two_reports_at_one_place_without_error_are_still_whitened():
    assert np.isfinite(whiten(np.ones((2, 2)), np.ones((2, 1))).vectors).all()


def test_a_matrix_that_is_no_covariance_is_refused():
    with pytest.raises(np.linalg.LinAlgError, match="not positive definite"):
        whiten(np.array([[1.0, 2.0], [2.0, 1.0]]), np.ones((2, 1)))
