import numpy as np
import pytest
from scipy.spatial.distance import cdist

from xr_wenkf.numerics.statistics.exponential import correlate


@pytest.mark.parametrize(("dtype", "tolerance"), [("f4", 1e-5), ("f8", 1e-13)])
def test_the_correlation_is_that_of_scipys_distances(dtype, tolerance):
    first, second = np.split(np.random.default_rng(0).random((50, 5)).astype(dtype), [13])
    apart = cdist(first[:, :3], second[:, :3]) + cdist(first[:, 3:], second[:, 3:], "cityblock")
    np.testing.assert_allclose(correlate(first.T, second.T, 3), np.exp(-apart), tolerance)
