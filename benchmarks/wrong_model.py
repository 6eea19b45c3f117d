"""Cycled twins whose model is not nature, against an LETKF that is tuned on the truth.

    python -m benchmarks.wrong_model [lorenz96] [shallow_water]

lorenz96       nature has F = 8 and the model F = 6; all 40 variables are observed
shallow_water  nature is stirred by random eddies and the model is not; only the height is observed

The LETKF's radius and relaxation are tuned on the first seed. All observations are simulated.
"""

import sys
import warnings

import numpy as np
import xarray as xr

import xr_wenkf as wk
from benchmarks import lorenz96, shallow_water
from benchmarks.letkf3d import downhill

SEEDS, MEMBERS, STIRRING = 2, 10, 0.15


def lorenz(seed):
    """The first members, the model, the truths, the observations and their error."""
    random = np.random.default_rng(seed)
    states = [8 + random.standard_normal(40)]
    for _ in range(900):
        states.append(lorenz96.advance(states[-1]))
    start, *truths = (xr.Dataset({"u": ("x", state)}) for state in states[500:])
    first = start + xr.DataArray(random.standard_normal((MEMBERS, 40)), dims=("member", "x"))
    data = [truth.u + random.standard_normal(40) for truth in truths]

    def model(state):
        return state.copy(data={"u": lorenz96.advance(state.u.T.values, forcing=6).T})

    return first.transpose("x", "member").wenkf.label(periodic="x"), model, truths, data, 1.0


def stirred_water(seed):
    """The same for shallow water."""
    random, cycles, size = np.random.default_rng(seed), shallow_water.CYCLES, shallow_water.SIZE
    eddies = shallow_water.eddies(1 + cycles, seed + 100)
    truth, truths, data = eddies.isel(member=[0]), [], []
    for cycle in range(cycles):
        truth = shallow_water.advance(truth + STIRRING * eddies.isel(member=[1 + cycle]))
        where = {dim: ("obs", random.uniform(0.5, size - 0.5, 200)) for dim in "xy"}
        truths.append(truth.isel(member=0))
        data.append(truths[-1].h.interp(where) + random.normal(0, 2.0, 200))
    return shallow_water.eddies(MEMBERS, seed), shallow_water.advance, truths, data, 2.0


def score(twin, **options):
    """The RMSE and the spread in the second half, as geometric means over the variables."""
    first, model, truths, data, error = twin
    analyses = wk.cycle(first, model, data, error_std=error, seed=0, **options)
    try:
        squares = [
            [
                own.mean().to_dataarray()
                for own in ((a.mean("member") - t) ** 2, a.var("member", ddof=1))
            ]
            for a, t in zip(analyses, truths, strict=True)
        ]
    except ValueError:  # some members have turned to NaN
        return np.full(2, np.inf)
    return np.exp(np.log(np.mean(squares[len(squares) // 2 :], axis=0)).mean(1) / 2)


def compare(name, make_twin, radius):
    twins = [make_twin(seed) for seed in range(SEEDS)]

    def letkf(radius, relaxation):
        method = wk.Local(radius, spacing=0.15, update="square_root")
        return {"method": method, "inflation": f"rtps:{min(relaxation, 1.5)}"}

    tuned = downhill(lambda *own: score(twins[0], **letkf(*own))[0], [radius, 0.9], [1.3, 1.12])
    filters = {
        "LETKF, radius {:.0f}, relaxation {:.2f}".format(*tuned): letkf(*tuned),
        "no options": {},
        "adaptive inflation, no calibration": {"inflation": "adaptive", "calibrate": False},
    }
    for label, options in filters.items():
        error, spread = np.mean([score(twin, **options) for twin in twins], axis=0)
        print(f"| {name} | {label} | {error:.3f} | {spread / error:.2f} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # badly tuned filters diverge, and say so
    TWINS = {"lorenz96": (lorenz, 6), "shallow_water": (stirred_water, 12)}
    print("| twin | filter | RMSE | spread / RMSE |\n| --- | --- | --- | --- |")
    for name in sys.argv[1:] or TWINS:
        compare(name, *TWINS[name])
