import numpy as np
import pytest
from scipy import sparse

from tests import dense
from xr_wenkf.numerics.arrays import Line
from xr_wenkf.numerics.wavelets.linear import LineMap
from xr_wenkf.numerics.wavelets.smoothing import fill_gaps, taper_factors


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
    field = fill_gaps(3.0 * valid[None], valid, (Line(20, False), Line(30, True)))
    np.testing.assert_allclose(field, 3, rtol=0.01)
    assert (field[0][valid] == 3).all()
