"""Equivalents, superobs and influence, on simulated observations.

python -m benchmarks.equivalents DIRECTORY
"""

import sys
from pathlib import Path

import numpy as np
import xarray as xr

import xr_wenkf as wk
from benchmarks.accuracy import DENSITIES, opened, scores, tuned, twins
from benchmarks.subgrid import seconds
from benchmarks.twin import gaussian_twin
from xr_wenkf.calls import place_observations

DRAWS = 3


def interpolated(directory):
    def analyse(twin):
        data = twin.observations
        predicted = xr.DataArray(
            twin.predicted.reshape(-1, *data.shape), dims=("member", *data.dims)
        )
        return twin.forecast.wenkf.assimilate(
            wk.Observations(data, twin.error_std, predicted=predicted)
        )

    for density in DENSITIES:
        cases = list(twins(opened(directory, "z500"), 10, 0.3, density))
        peer = min(tuned(cases, sphere)[0, 0] for sphere in (False, True))
        print(f"z500 at {density or 1:.0%}: {scores(cases, analyse)[0, 0] / peer:.3f} of the LETKF")


def radiances(directory):
    """Three channels, each a Gaussian average of t in the vertical, at 2,000 places."""
    ensemble = xr.load_dataset(Path(directory) / "held_suarez_41m.nc")
    random, peaks = np.random.default_rng(0), xr.DataArray([0.3, 0.55, 0.8], dims="channel")
    weights = np.exp(-(((ensemble.level - peaks) / 0.12) ** 2) / 2)
    ratios = []
    for _ in range(DRAWS):
        members = ensemble.isel(member=random.permutation(41)[:21])
        where = {"latitude": np.degrees(np.arcsin(random.uniform(-0.98, 0.98, 2000)))}
        where["longitude"] = random.uniform(0, 356, 2000)
        seen = members.t.weighted(weights).mean("level")
        seen = seen.interp({dim: ("spot", at) for dim, at in where.items()}).rename("radiance")
        seen = seen.assign_coords(level=("channel", peaks.values, ensemble.level.attrs))
        error = 0.4 * float(seen.var("member").mean()) ** 0.5
        data = seen[0] + random.normal(0, error, seen[0].shape)
        truth, forecast = members.isel(member=0), members.isel(member=slice(1, None))
        analysis = forecast.wenkf.assimilate(wk.Observations(data, error, predicted=seen[1:]))
        after, before = (((e.mean("member") - truth) ** 2).mean() for e in (analysis, forecast))
        ratios.append((after / before).to_dataarray().astype(float) ** 0.5)
    print(
        "radiances, RMSE over the forecast's:", (sum(ratios) / DRAWS).to_series().round(2).to_dict()
    )


def superobs():
    ratios = []
    for seed in range(DRAWS):
        full, swath = gaussian_twin(256, None, seed=seed), gaussian_twin(256, 10**6, seed=seed)
        pixels = wk.Observations(swath.observations, swath.error_std, superobs=True)
        placing = seconds(lambda f=full, p=pixels: place_observations(f.forecast, p, None))
        ours = seconds(lambda f=full, p=pixels: f.forecast.wenkf.assimilate(p))
        ratios.append((ours - placing) / seconds(lambda f=full: f.analyse("auto")))
    print(f"a million pixels take {np.round(ratios, 2)} of the time of the full field")


def influence():
    """H K is found column by column, from the analysis of one unit innovation after another."""
    for method in ("auto", "letkf", "wavelet"):
        ratios = []
        for seed in range(DRAWS):
            twin = gaussian_twin(48, 60, members=10, seed=seed)
            forecast, data = twin.forecast, twin.observations
            mean, trace = twin.predicted.mean(0), 0
            for row, unit in enumerate(np.eye(len(mean))):
                analysis = forecast.wenkf.assimilate(
                    data.copy(data=mean + unit), error_std=0.5, method=method, calibrate=False
                )
                trace += analysis.wenkf.innovations(data[[row]]).predicted.item() - mean[row]
            ratios.append(
                forecast.wenkf.influence(data, error_std=0.5, method=method).dfs.item() / trace
            )
        print(f"influence of {method} over trace(H K): {np.round(ratios, 3)}")


if __name__ == "__main__":
    interpolated(sys.argv[1])
    radiances(sys.argv[1])
    superobs()
    influence()
