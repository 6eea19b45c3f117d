import numpy as np
from scipy import stats

from xr_wenkf.numerics.statistics.noise import draw_normal


def test_noise_is_centred_normal_and_follows_identity():
    identities = np.arange(20000, dtype=np.uint64)
    noise = draw_normal(3, identities, 7)
    np.testing.assert_allclose(np.cov(noise), np.eye(7) - 1 / 7, atol=0.03)
    assert stats.kstest(noise[2] / np.sqrt(6 / 7), "norm").pvalue > 0.01
    assert abs(np.corrcoef(noise[0, 1:], noise[0, :-1])[0, 1]) < 0.03
    np.testing.assert_allclose(draw_normal(3, identities[::-3], 7), noise[:, ::-3], atol=1e-6)
    assert abs(np.corrcoef(noise[0], draw_normal(4, identities, 7)[0])[0, 1]) < 0.03


def test_a_seed_keeps_its_noise_from_release_to_release():
    released = [
        [1.680074, 0.122036, -0.63415],
        [0.023566, 0.550321, -0.013378],
        [-1.70364, -0.672357, 0.647528],
    ]
    noise = draw_normal(7, np.array([0, 1, 2**63 + 5], np.uint64), 3)
    assert noise.dtype == np.float32
    np.testing.assert_allclose(noise, released, atol=1e-5)
