"""Lattices, warps and their limits, against SciPy and geometry."""

import numpy as np
import pytest
from scipy import ndimage

from tests.ensembles import smooth
from xr_wenkf.alignment.kernels.folds import measure_clearance, unfold
from xr_wenkf.alignment.kernels.lattice import Lattice
from xr_wenkf.alignment.kernels.warping import warp
from xr_wenkf.numerics.arrays import Line

SHAPE = 30, 41
BOX, CHANNEL, TORUS = (
    (Line(30, y), Line(41, x)) for y, x in ((False, False), (False, True), (True, True))
)


@pytest.mark.parametrize(("grid", "mode"), [(BOX, "nearest"), (TORUS, "grid-wrap")])
def test_a_lattice_interpolates_as_scipy_does(grid, mode):
    lattice, places = Lattice.of(grid, 4), np.random.default_rng(0).uniform(-20, 60, (2, 200))
    values = smooth(lattice.shape)
    expected = ndimage.map_coordinates(values, places / lattice.steps[:, None], order=1, mode=mode)
    np.testing.assert_allclose(
        lattice.at(values[None, None], places[None])[0, 0], expected, atol=1e-5
    )


def test_a_shift_by_whole_cells_is_a_roll():
    planes, shifts = smooth((3, *SHAPE)), np.zeros((3, 2, *SHAPE), "f4")
    shifts[:, 0], shifts[:, 1] = 3, -50
    np.testing.assert_array_equal(warp(planes, shifts, TORUS), np.roll(planes, (-3, 50), (1, 2)))


def test_the_warp_is_exact_for_a_quadratic_and_keeps_a_step_within_its_range():
    (y, x), shifts = np.indices(SHAPE), smooth((1, 2, *SHAPE), width=5).astype("f4")
    new_y, new_x = np.indices(SHAPE) + shifts[0]
    moved = warp((y**2 + x * y + 0.0)[None], shifts, BOX)[0]
    np.testing.assert_allclose(moved[6:-6, 6:-6], (new_y**2 + new_x * new_y)[6:-6, 6:-6])
    moved = warp(1.0 * (x > y)[None], shifts, BOX)
    assert (moved.min(), moved.max()) == (0, 1)


@pytest.mark.parametrize("seed", range(6))
def test_a_wild_displacement_is_made_to_neither_fold_nor_cross_land(seed):
    wet = smooth(SHAPE, width=4, seed=seed) < (1 if seed % 2 else 9)
    wet[14] = False
    shifts = 8 * smooth((2, 2, *SHAPE), width=3, seed=seed).astype("f4")
    unfold(shifts, Lattice.of(CHANNEL), measure_clearance(wet, CHANNEL))
    assert np.abs(shifts).max() > 1
    for shift in shifts:
        y, x = np.indices(SHAPE) + shift
        east = np.roll(shift, -1, 2) - shift + [[[0]], [[1]]]
        assert (np.diff(y, axis=0) * east[1, :-1] > np.diff(x, axis=0) * east[0, :-1]).all()
        assert 0 <= y.min() <= y.max() <= SHAPE[0] - 1
        for share in np.linspace(0, 1, 30):
            row, column = np.round(np.indices(SHAPE) + share * shift).astype(int)
            assert wet[row, column % SHAPE[1]][wet].all()
    sides = np.where(wet, np.arange(SHAPE[0])[:, None] > 14, np.nan)
    np.testing.assert_allclose(warp(sides[None], shifts, CHANNEL, wet), [sides, sides])


def test_a_gentle_displacement_is_left_as_it_is():
    shifts = smooth((2, 2, *SHAPE), width=6).astype("f4")
    np.testing.assert_array_equal(unfold(shifts.copy(), Lattice.of(TORUS)), shifts)
