"""Lorenz-96: 40 variables, F = 8, all observed every 0.05 with R = I.

python -m benchmarks.lorenz96 [FILTER ...]
"""

import sys

import numpy as np
import xarray as xr

import xr_wenkf as wk

BURN_IN = 200
FILTERS = {
    "auto": {},
    "wavelet": {"method": "wavelet", "inflation": "adaptive"},
    "sample": {"method": "sample", "inflation": "adaptive"},
}


def runge_kutta(tendency, state, step):
    a = tendency(state)
    b = tendency(state + step / 2 * a)
    c = tendency(state + step / 2 * b)
    return state + step / 6 * (a + 2 * b + 2 * c + tendency(state + step * c))


def advance(state, forcing=8):
    def tendency(x):
        return (np.roll(x, -1, -1) - np.roll(x, 2, -1)) * np.roll(x, 1, -1) - x + forcing

    return runge_kutta(tendency, state, 0.05)


def experiment(members, seed, cycles=1000, **options):
    """The time means of the analysis RMSE and spread, after the burn-in."""
    random = np.random.default_rng(seed)
    states = [8 + random.standard_normal(40)]
    for _ in range(500 + BURN_IN + cycles):
        states.append(advance(states[-1]))
    start, *truths = states[500:]
    ensemble = xr.DataArray(
        start + random.standard_normal((members, 40)), dims=("member", "x"), name="u"
    )
    data = (
        xr.DataArray(truth + random.standard_normal(40), dims="x", name="u") for truth in truths
    )
    analyses = wk.cycle(
        ensemble.wenkf.label(periodic="x"),
        lambda state: state.copy(data=advance(state.values)),
        data,
        error_std=1.0,
        seed=seed,
        **options,
    )
    scores = [
        (np.mean((a.values.mean(0) - truth) ** 2), a.values.var(0, ddof=1).mean())
        for a, truth in zip(analyses, truths, strict=True)
    ]
    return np.sqrt(scores[BURN_IN:]).mean(0)


def main(*names):
    print("| filter | members | RMSE | worst seed | spread |\n| --- | --- | --- | --- | --- |")
    for name in names or FILTERS:
        for members in (10, 5):
            runs = [experiment(members, seed, **FILTERS[name]) for seed in range(4)]
            (error, spread), worst = np.mean(runs, axis=0), np.max(runs, axis=0)[0]
            print(f"| {name} | {members} | {error:.3f} | {worst:.3f} | {spread:.3f} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
