"""Log permeability from simulated heads, by ES-MDA, beside iterative-ensemble-smoother.

python -m benchmarks.groundwater
"""

import numpy as np
import xarray as xr
from iterative_ensemble_smoother import AdaptiveESMDA
from scipy.linalg import solveh_banded
from scipy.ndimage import gaussian_filter

import xr_wenkf as wk

SIZE, WELLS, ERROR, STEPS, DRAWS = 32, 40, 0.01, 6, 12


def heads(log_permeability):
    """Steady flow from a head of 1 on the left to 0 on the right, by finite volumes."""
    k = np.exp(log_permeability)
    east, north = 2 / (1 / k[:, 1:] + 1 / k[:, :-1]), 2 / (1 / k[1:] + 1 / k[:-1])
    bands, inflow = np.zeros((SIZE + 1, SIZE, SIZE)), np.zeros_like(k)
    bands[1, :, :-1], bands[SIZE, :-1] = -east, -north
    bands[0] = (
        np.pad(east, ((0, 0), (1, 0))) + np.pad(north, ((1, 0), (0, 0))) - bands[1] - bands[SIZE]
    )
    bands[0, :, [0, -1]] += 2 * k[:, [0, -1]].T
    inflow[:, 0] = 2 * k[:, 0]
    return solveh_banded(bands.reshape(SIZE + 1, -1), inflow.ravel(), lower=True)


def peer(prior, forward, data, seed):
    smoother = AdaptiveESMDA(np.full(WELLS, ERROR**2), data, alpha=STEPS, seed=seed)
    states = prior.reshape(len(prior), -1).T.copy()
    for _ in range(STEPS):
        smoother.prepare_assimilation(Y=forward(states.T.reshape(prior.shape)).T)
        states = smoother.assimilate_batch(X=states, n_jobs=1)
    return states.T.reshape(prior.shape)


def errors(members, seed):
    random, width = np.random.default_rng(seed), 3.0
    noise = random.standard_normal((1 + members, SIZE + 24, SIZE + 24))
    fields = (
        2 * np.sqrt(np.pi) * width * gaussian_filter(noise, (0, width, width))[:, 12:-12, 12:-12]
    )
    wells = random.choice(SIZE**2, WELLS, replace=False)

    def forward(fields):
        return np.array([heads(field)[wells] for field in fields])

    def equivalents(ensemble):
        return xr.DataArray(forward(ensemble.values), dims=("member", "well"))

    where = {"y": ("well", wells // SIZE * 1.0), "x": ("well", wells % SIZE * 1.0)}
    data = xr.DataArray(
        forward(fields[:1])[0] + random.normal(0, ERROR, WELLS), where, "well", "head"
    )
    prior = xr.DataArray(fields[1:], dims=("member", "y", "x"), name="log_k")
    found = [
        wk.iterate(prior, equivalents, data, steps=n, error_std=ERROR, seed=seed).values
        for n in (1, STEPS)
    ]
    found += [peer(fields[1:], forward, data.values, seed), fields[1:]]
    return [np.mean((ensemble.mean(0) - fields[0]) ** 2) for ensemble in found]


if __name__ == "__main__":
    for members in (20, 50, 100):
        one, six, theirs, prior = (
            np.mean([errors(members, seed) for seed in range(DRAWS)], 0) ** 0.5
        )
        print(f"{members} members, RMSE: prior {prior:.3f}, one step {one:.3f}", end=", ")
        print(f"six steps {six:.3f}, peer {theirs:.3f}")
