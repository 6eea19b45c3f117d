import numpy as np
import pytest
from scipy import optimize

from xr_wenkf.covariance.kernels.vecchia import _fit_correlation
from xr_wenkf.numerics.arrays import Line
from xr_wenkf.numerics.statistics.lags import LAGS


def give_up(*_):
    raise RuntimeError("Maximum number of iterations reached.")


@pytest.mark.parametrize("nnls", [optimize.nnls, give_up])
def test_the_fit_recovers_a_mixture_of_gaussians_even_if_nnls_gives_up(nnls, monkeypatch):
    def correlation(lags):
        return 0.3 * np.exp(-0.5 * (lags / 1.5) ** 2) + 0.7 * np.exp(-0.5 * (lags / 1.5**4) ** 2)

    monkeypatch.setattr(optimize, "nnls", nnls)
    steps = np.arange(40.0)
    fitted = _fit_correlation(steps, Line(500, False), LAGS, correlation(LAGS))
    np.testing.assert_allclose(fitted, correlation(steps), atol=1e-3)
