import numpy as np
import pytest

from xr_wenkf.calibration.whitening import invert, whiten


def covariance(size):
    """A definite matrix whose variances differ by many orders."""
    rng = np.random.default_rng(size)
    root = rng.normal(size=(size, size + 3)) * 10.0 ** rng.uniform(-6, 6, (size, 1))
    return root @ root.T


@pytest.mark.parametrize(("size", "count"), [(1, 1), (3, 0), (8, 8), (13, 2), (61, 11)])
def test_whitening_undoes_the_cholesky_factor(size, count):
    matrix = covariance(size)
    white = np.random.default_rng(0).normal(size=(size, count))
    whitened = whiten(matrix, np.linalg.cholesky(matrix) @ white)
    np.testing.assert_allclose(whitened.vectors, white, atol=1e-6)
    assert whitened.log_determinant == pytest.approx(np.linalg.slogdet(matrix)[1])


def test_the_inverse_is_that_of_lapack_whatever_the_units():
    matrix = covariance(37)
    sizes = np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))
    np.testing.assert_allclose(invert(matrix) * sizes, np.linalg.inv(matrix / sizes), atol=1e-5)


def test_two_reports_at_one_place_without_error_are_still_whitened():
    assert np.isfinite(whiten(np.ones((2, 2)), np.ones((2, 1))).vectors).all()


@pytest.mark.parametrize("off_diagonal", [2.0, np.nan])
def test_a_matrix_that_is_no_covariance_is_refused(off_diagonal):
    with pytest.raises(np.linalg.LinAlgError, match="not positive definite"):
        whiten(np.array([[1.0, off_diagonal], [off_diagonal, 1.0]]), np.ones((2, 1)))
