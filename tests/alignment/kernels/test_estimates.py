"""Registration against known offsets; the small filter and the kriging against dense algebra."""

import numpy as np
import pytest

from tests.ensembles import smooth
from tests.storms import bump, scatter_centres
from xr_wenkf.alignment.gains import apply_gains, solve_gains
from xr_wenkf.alignment.kernels.kriging import Neighbourhoods
from xr_wenkf.alignment.kernels.lattice import Lattice
from xr_wenkf.alignment.kernels.registration import register
from xr_wenkf.letkf.kernels.tables import Tapers
from xr_wenkf.numerics.arrays import Line


@pytest.mark.parametrize(("weather", "width"), [(0.01, 5), (0.1, 20), (0.05, 1)])
def test_registration_finds_a_storm_among_unrelated_weather(weather, width):
    centres, grid = scatter_centres((80, 80), 5), (Line(160, False),) * 2
    planes = np.array([bump(*centre, (160, 160), (5, 5)) for centre in centres])
    planes += weather * smooth(planes.shape, width=width)
    lattice = Lattice.of(grid, 4)
    images = lattice.average(planes[:, None].astype("f4"), Lattice.of(grid).axes)
    registration = register(images, np.ones(images.shape[1:], "f4"), lattice)
    np.testing.assert_allclose(registration.offsets[..., 20, 20], centres - 80, atol=0.8)
    assert registration.explained[20, 20] > 0.85
    assert registration.smeared[20, 20] > 0.3


def test_the_gains_are_those_of_the_denkf():
    random = np.random.default_rng(0)
    predicted, state, innovations = (random.standard_normal(s) for s in ((9, 15), (9, 2), 15))
    predicted, state = predicted - predicted.mean(0), state - state.mean(0)
    taper = random.random(15)
    gain = state.T @ predicted @ np.linalg.inv(predicted.T @ predicted + 8 * np.diag(1 / taper))
    gains = solve_gains(
        Tapers(np.array([0, len(taper)]), np.arange(len(taper), dtype=np.int32), taper),
        predicted,
        innovations,
    )
    node = Lattice.of((Line(1, False),) * 2)
    increments = apply_gains(gains, np.zeros((1, 1), int), node, state[..., None], np.zeros((2, 1)))
    np.testing.assert_allclose(
        increments[..., 0], (innovations - predicted / 2) @ gain.T, atol=1e-5
    )


def test_kriging_at_one_place_is_the_weighted_mean():
    anomalies = np.outer([-2.0, 0, 2], np.ones(5))  # one quantity of variance 4, seen five times
    innovations, errors = np.array([3.0, 1, 1, 2, 0]), np.array([9.0, 1, 2, 1, 3])
    around = Neighbourhoods.of(
        np.zeros((2, 5)), np.zeros(5), np.zeros(2), np.arange(1, 5), np.array([0])
    )
    variance = 1 / (1 / 4 + (errors[1:] ** -2).sum())
    mean = variance * (innovations / errors**2)[1:].sum()
    kriged = around.krige(anomalies, innovations, errors)[:, 0]
    np.testing.assert_allclose(kriged, [3 - mean, np.sqrt(variance)])
