import numpy as np
import pytest
import pywt

from tests import dense
from xr_wenkf.numerics.arrays import Line
from xr_wenkf.numerics.wavelets.bases import TRIGONOMETRIC, Basis, most_levels

FAMILIES = [name for family in ("haar", "db", "sym", "coif") for name in pywt.wavelist(family)]


def matrix(name, size, periodic, levels=None, shift=0):
    levels = most_levels(size) if levels is None else levels
    return Basis(name, (Line(size, periodic),), (levels,), shift).forward(np.eye(size)).T


@pytest.mark.parametrize("name", [*FAMILIES, *TRIGONOMETRIC])
def test_every_basis_is_orthonormal(name):
    for size, periodic in ((64, True), (131, False), (45, True)):
        rows = matrix(name, size, periodic, 3)
        np.testing.assert_allclose(rows.T @ rows, np.eye(size), atol=1e-9)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("name", ["haar", "db3", "coif2", "fourier"])
def test_any_size_and_shift_is_orthonormal_and_inverts(name, periodic):
    for size in [*range(1, 40), 97, 181]:
        basis = Basis(name, (Line(size, periodic),), (most_levels(size),), shift=size % 7)
        columns = basis.forward(np.eye(size))
        np.testing.assert_allclose(columns @ columns.T, np.eye(size), atol=1e-10)
        np.testing.assert_allclose(basis.inverse(columns), np.eye(size), atol=1e-10)


@pytest.mark.parametrize("name", ["coif2", "haar", "db4", "sym8", *TRIGONOMETRIC])
def test_a_periodic_basis_is_the_textbook_one(name):
    np.testing.assert_allclose(
        matrix(name, 128, True, 4), dense.basis_matrix(name, 128), atol=1e-12
    )


@pytest.mark.parametrize(("dtype", "tolerance"), [("f4", 1e-5), ("f8", 1e-12)])
def test_the_tensor_product_is_fswavedecn(dtype, tolerance):
    field = np.random.default_rng(0).standard_normal((3, 24, 48, 104)).astype(dtype)
    lines = tuple(Line(size, True) for size in field.shape[1:])
    ours = Basis("db2", lines, (1, 2, 3)).forward(field)
    theirs = pywt.fswavedecn(field, "db2", "periodization", (1, 2, 3), axes=(1, 2, 3)).coeffs
    assert ours.dtype == dtype
    np.testing.assert_allclose(ours, theirs, atol=tolerance)


def test_no_function_joins_the_ends_of_a_bounded_axis():
    rows = matrix("coif2", 301, False, 3)
    assert not (rows[:, :40].any(1) & rows[:, -40:].any(1)).any()


@pytest.mark.parametrize(("size", "periodic"), [(181, False), (50, False), (101, True)])
def test_a_constant_has_no_details_even_at_the_edges(size, periodic):
    basis = Basis("coif2", (Line(size, periodic),), (3,))
    details = basis.forward(np.ones(size))[basis.axes[0].bands[0] :]
    assert np.abs(details).max() < 1e-5
