"""Veros's acc_basic set-up, with a start and a wind that depend on the variable MEMBER.

Run 0 is the truth. The members start from other temperatures and salinities, with a wrong wind.
"""

import os

import numpy as np
from scipy.ndimage import gaussian_filter
from veros import veros_routine
from veros.setups.acc_basic import acc_basic

MEMBER = int(os.environ["MEMBER"])


def draw_pattern(random, shape):
    """A smooth field of unit size on (x, y, z), with halos that go round the channel."""
    inner = gaussian_filter(random.standard_normal((shape[0] - 4, *shape[1:])), 3, mode="wrap")
    return np.pad(inner / inner.std(), ((2, 2), (0, 0), (0, 0)), "wrap")


class Ocean(acc_basic.ACCBasicSetup):
    @veros_routine
    def set_initial_conditions(self, state):
        super().set_initial_conditions(state)
        ocean, random = state.variables, np.random.default_rng(MEMBER)
        size = ocean.maskT * np.exp(ocean.zt / 1500)
        ocean.temp = ocean.temp + (0.6 * size * draw_pattern(random, size.shape))[..., None]
        ocean.salt = ocean.salt + (0.05 * size * draw_pattern(random, size.shape))[..., None]
        if MEMBER:
            ocean.surface_taux = ocean.surface_taux * random.normal(0.85, 0.1)
