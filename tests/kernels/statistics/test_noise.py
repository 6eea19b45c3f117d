import numpy as np
from scipy import stats

from xr_wenkf.kernels.statistics.noise import draw_normal, hash_into


def test_noise_is_centred_normal_and_follows_identity():
    identities = np.arange(20000, dtype=np.uint64)
    noise = draw_normal(3, identities, 7)
    np.testing.assert_allclose(np.cov(noise), np.eye(7) - 1 / 7, atol=0.03)
    assert stats.kstest(noise[2] / np.sqrt(6 / 7), "norm").pvalue > 0.01
    assert abs(np.corrcoef(noise[0, 1:], noise[0, :-1])[0, 1]) < 0.03
    np.testing.assert_allclose(draw_normal(3, identities[::-3], 7), noise[:, ::-3], atol=1e-6)
    assert abs(np.corrcoef(noise[0], draw_normal(4, identities, 7)[0])[0, 1]) < 0.03


def test_the_series_of_the_noise_match_the_functions(monkeypatch):
    from xr_wenkf.kernels.statistics import noise

    streams = hash_into(np.arange(20_000, dtype=np.uint64), 5)
    monkeypatch.setattr(noise, "hash_into", lambda *_: streams)
    bits = hash_into(streams, np.arange(3)[:, None])
    radius = np.sqrt(-2 * np.log(((bits >> 40) + 1) / 2**24))
    turned = radius * np.exp(2j * np.pi * (bits >> 8 & 2**24 - 1) / 2**24)
    expected = np.concatenate([turned.real, turned.imag])[:5]
    np.testing.assert_allclose(draw_normal(0, streams, 5), expected - expected.mean(0), atol=1e-5)
