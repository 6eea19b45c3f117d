"""A twin whose model lacks nature's random forcing: fields that drift round a ring and decay."""

import numpy as np
import xarray as xr

import xr_wenkf as wk
from tests.ensembles import line, points, smooth

SIZE, DECAY, FORCING = 96, 0.9, 0.45


def model(state):
    return (DECAY * state.roll(x=1)).assign_attrs(state.attrs)


def start(members=10):
    return line(SIZE, members, periodic=True)


def nature(cycles, forcing=FORCING):
    """The true `u` in each cycle."""
    states = [smooth((1, SIZE), 1, seed=7)[0]]
    for kick in smooth((cycles, SIZE), 1, seed=8):
        states.append(DECAY * np.roll(states[-1], 1) + forcing * kick)
    return states[1:]


def observe(truth, error, random, where=slice(None, None, 2)):
    """Simulated observations of `u` at grid points."""
    x = np.arange(SIZE, dtype=float)[where]
    return points("u", truth[where] + random.normal(0, error, len(x)), x=x)


def run(cycles, error=0.3, forcing=FORCING, ensemble=None, **options):
    """The analyses, the truths and the history of a twin."""
    truths, random = nature(cycles, forcing), np.random.default_rng(0)
    data = [observe(truth, error, random) for truth in truths]
    first = start() if ensemble is None else ensemble
    analyses = wk.cycle(first, model, data, **{"error_std": error, "seed": 0} | options)
    return xr.concat(list(analyses), "cycle"), np.array(truths), analyses.history
