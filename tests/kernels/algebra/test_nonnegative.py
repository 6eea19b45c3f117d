import numpy as np
import pytest
from scipy.optimize import nnls

from xr_wenkf.kernels.algebra.nonnegative import fit_nonnegative


@pytest.mark.parametrize("rows", [1, 5, 17])
def test_the_fit_is_as_close_as_that_of_scipy(rows):
    rng, lags = np.random.default_rng(rows), 1.4 ** np.arange(rows) - 1
    gaussians = np.exp(-0.5 * (lags[:, None] / 1.5 ** np.arange(-2, 14)) ** 2)
    for design in (gaussians, rng.normal(size=gaussians.shape)):
        for values in np.exp(-lags / rng.uniform(1, 30, (20, 1))) + rng.normal(0, 0.03, (20, rows)):
            found = fit_nonnegative(design, values)
            assert (found >= 0).all()
            misfit = np.linalg.norm(design @ found - values)
            assert misfit == pytest.approx(nnls(design, values, maxiter=1000)[1], abs=1e-6)


def test_a_missing_value_is_refused_and_not_fitted_with_zeros():
    with pytest.raises(ValueError, match="NaN"):
        fit_nonnegative(np.eye(2), np.array([1, np.nan]))
