"""What faulty input costs with and without calibration, and calibration's share of the time.

    python -m benchmarks.calibration faults held_suarez_41m.nc
    OMP_NUM_THREADS=1 python -m benchmarks.calibration time

All observations are simulated.
"""

import sys
import time
import warnings
from unittest import mock

import numpy as np
import xarray as xr

import xr_wenkf as wk
from benchmarks import forecast as large
from benchmarks.atmosphere import rmse, simulated
from xr_wenkf.analysis import calibrate
from xr_wenkf.calibration.increments import StaticField, StaticIncrements

DRAWS, MEMBERS = 3, 10


def spoil(forecast, sets, errors, random):
    """Yield each fault's name, with the forecast and the observations that have it."""

    def stated(rows=sets, factor=1):
        return [wk.Observations(own, factor and factor * errors[own.name]) for own in rows]

    def moved(shift):
        return stated([own + errors[own.name] * np.asarray(shift(own)) for own in sets])

    mean, sondes = forecast.mean("member"), sets[0].longitude.values[:: forecast.sizes["level"]]
    yield "none", forecast, stated()
    frozen = [own.where(own.obs != 7, 0) if own.name == "t" else own for own in sets]
    yield "one report of 0 K", forecast, stated(frozen)
    gross = moved(lambda own: random.normal(0, 30, own.size) * random.binomial(1, 0.02, own.size))
    yield "2% gross errors", forecast, gross
    yield "4% of sondes off", forecast, moved(lambda own: 10 * np.isin(own.longitude, sondes[:8]))
    for words, factor in ("/ 3", 1 / 3), ("x 3", 3):
        yield f"errors {words}", forecast, stated(factor=factor)
        yield f"spread {words}", factor * (forecast - mean) + mean, stated()
    yield "no errors", forecast, stated(factor=None)


def faults(path):
    ensemble, random, found = xr.load_dataset(path), np.random.default_rng(19), {}
    errors = {name: 0.4 * float(ensemble[name].var("member").mean()) ** 0.5 for name in ensemble}
    for _ in range(DRAWS):
        truth, *others = random.permutation(ensemble.sizes["member"])[: MEMBERS + 1]
        truth, members = ensemble.isel(member=truth), ensemble.isel(member=others)
        sets = list(simulated(truth, "soundings", errors, random))
        for name, forecast, given in spoil(members, sets, errors, random):
            flags = [True] if name == "no errors" else [True, False]
            analyses = (forecast.wenkf.assimilate(given, calibrate=flag) for flag in flags)
            found.setdefault(name, []).append([np.log(rmse([a], [truth])).mean() for a in analyses])
    print("| fault | calibrated | calibrate=False |")
    for name, logs in found.items():
        ratios = np.exp(np.mean(logs, 0) - np.mean(found["none"], 0)[1])
        print(f"| {name} |", " | ".join(f"{ratio:.2f}" for ratio in ratios), "|")


def clocked(owner, name, spent):
    """Patch a function, so that the seconds of each call are appended to `spent`."""
    function = getattr(owner, name)

    def timed(*arguments):
        begun, result = time.perf_counter(), function(*arguments)
        spent.append(time.perf_counter() - begun)
        return result

    return mock.patch.object(owner, name, timed)


def share_of_time(rows=180, members=30):
    """The forecast of `benchmarks.command`: sound, and with an error that no member has."""
    truth = large.state(rows, 0)
    forecast = xr.concat([large.state(rows, n) for n in range(1, members + 1)], "member")
    shared = 2 * np.sin(np.radians(3 * truth.longitude)) * np.cos(np.radians(truth.latitude))
    forecast.isel(latitude=slice(20)).wenkf.assimilate(large.observations(truth, 4000), error_std=1)
    print("| model | observations | calibration | its static part on the grid | all | share |")
    for model, true in ("sound", truth), ("biased", truth + shared):
        for count in 125_000, 500_000:
            sets, fitting, adding = large.observations(true, count), [], []
            with (
                clocked(calibrate, "fit_calibration", fitting),
                clocked(StaticField, "on", adding),
                clocked(StaticIncrements, "add", adding),
            ):
                begun = time.perf_counter()
                forecast.wenkf.assimilate(sets, error_std=large.ERROR)
                total = time.perf_counter() - begun
            times = " | ".join(f"{own:.1f} s" for own in (sum(fitting), sum(adding), total))
            print(
                f"| {model} | {count:,} | {times} | {sum(fitting + adding) / total:.0%} |",
                flush=True,
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    faults(sys.argv[2]) if sys.argv[1] == "faults" else share_of_time()
