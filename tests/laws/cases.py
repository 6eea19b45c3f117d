"""Random ensembles for the tests of laws."""

import numpy as np
import xarray as xr

from tests.ensembles import points, smooth

DIMS = "member", "depth", "y", "x"


class Case:
    """An ensemble of a random size and precision, whose `t` is observed far from the forecast."""

    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        self.shape = random.integers(5, 12), random.integers(3, 6), *random.integers(14, 40, 2)
        self.dtype, self.is_lazy = ("f4", "f8")[seed % 2], seed % 3 == 2
        self.method = ("auto", "letkf", "wavelet")[seed // 2 % 3]
        self.t = smooth(self.shape, 3, seed=seed)

    def wave(self):
        """A field that goes with `t`, and so is moved."""
        return 0.8 * self.t + 0.6 * smooth(self.shape, 3, seed=self.random.integers(2**31))

    def state(self, **fields):
        coords = {
            dim: np.arange(size, dtype=float)
            for dim, size in zip(DIMS[1:], self.shape[1:], strict=True)
        }
        state = xr.Dataset({"t": (DIMS, self.t)}, coords)
        for name, values in fields.items():
            values, attrs = values if isinstance(values, tuple) else (values, {})
            state[name] = (
                {4: DIMS, 3: ("member", "y", "x"), 1: "member"}[values.ndim],
                values,
                attrs,
            )
        return state.astype(self.dtype)

    def analyse(self, state, **options):
        random = np.random.default_rng(0)
        x, y = (random.uniform(0, state.sizes[dim] - 1, 25) for dim in "xy")
        data = points("t", 2.5 * np.sin(x / 3), x=x, y=y, depth=0 * x)
        state = state.chunk(depth=2, member=3) if self.is_lazy else state
        options = {"method": self.method, "vertical_radius": 2, "calibrate": False} | options
        return state.wenkf.assimilate(data, error_std=0.3, seed=0, **options).compute()

    def both(self, state):
        return self.analyse(state), self.analyse(state, laws=False)
