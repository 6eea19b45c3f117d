"""Transforms against clipping at zero, on simulated observations.

python -m benchmarks.transforms DIRECTORY
"""

import sys

import numpy as np

from benchmarks.accuracy import opened, twins
from benchmarks.twin import gaussian_twin, observed

DRAWS = 6
DRY = 0.01 / 3.6e6  # 0.01 mm an hour, in m/s


def analyses(twin, kinds):
    name, given = twin.observations.name, {"error_std": twin.error_std, "seed": 0}
    options = {"clipped": {"bounds": {name: (0, None)}}}
    options |= {kind: {"transforms": {name: kind}} for kind in kinds}
    return {
        k: twin.forecast.wenkf.assimilate(twin.observations, **given, **o)
        for k, o in options.items()
    }


def lognormal():
    """exp(1.5 g) for a Gaussian field g, seen at 300 places with an error of 10%."""
    errors, least = [], np.inf
    for seed in range(DRAWS):
        twin, random = gaussian_twin(64, None, seed=seed), np.random.default_rng(seed)
        every = np.exp(1.5 * twin.forecast)
        twin = observed(every, 300, 0, random)
        twin.error_std = 0.1 * twin.observations.values
        twin.observations += twin.error_std * random.standard_normal(300)
        found = analyses(twin, ["log", "rank"])
        errors.append([twin.scores(analysis)[0, 0] for analysis in found.values()])
        least = min(least, float(found["log"].u.min()))
    clipped, log, rank = np.mean(errors, axis=0) ** 0.5
    print(f"lognormal, RMSE over clipping's: log {log / clipped:.2f}, rank {rank / clipped:.2f}")
    print(f"  the least value under log is {least:.1g}")


def rain(directory):
    for density in (0.02, 0.15):
        rows, true = [], []
        for twin in twins(opened(directory, "rain"), 10, 0.3, density):
            twin.observations, name = twin.observations.clip(0), twin.observations.name
            found = analyses(twin, ["log", "rank"])
            rows.append(
                [
                    [*twin.scores(a)[0], (a[name] < DRY).mean(), (a[name] == 0).mean()]
                    for a in found.values()
                ]
            )
            true.append([(twin.truth[name] < DRY).mean(), (twin.truth[name] == 0).mean()])
        means = np.mean(rows, axis=0)
        print(
            f"rain at {density:.0%}: the truth is dry and zero at {np.mean(true, axis=0).round(2)}"
        )
        for kind, (error, crps, dry, zero) in zip(found, means, strict=True):
            error, crps = (error / means[0, 0]) ** 0.5, crps / means[0, 1]
            print(f"  {kind}: RMSE {error:.2f}, CRPS {crps:.2f}, dry {dry:.2f}, zero {zero:.2f}")


if __name__ == "__main__":
    lognormal()
    rain(sys.argv[1])
