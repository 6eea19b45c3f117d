"""Accuracy on real ensembles, as a ratio to an LETKF whose radius is tuned on the truth.

    python -m benchmarks.accuracy DIRECTORY [VARIANT ...]

docs/accuracy.md lists the files that the directory must hold.
"""

import sys
from functools import cache
from pathlib import Path

import numpy as np
import xarray as xr

from benchmarks.letkf import letkf
from benchmarks.twin import observed

THINNED = {f"projection_{axis}_coordinate": slice(5, None, 10) for axis in "xy"}
CONTROL_OUT = {"number": slice(1, None)}
ENSEMBLES = {  # file, member dimension, variables with the observed one first, selection
    "seasonal": ("glosea4_13m_tsurf.nc", "realization", ["surface_temperature"], {"time": 1}),
    "z500": ("ecmwf_ens_z500_51m.nc", "number", ["z"], CONTROL_OUT),
    "era5": (
        "era5_eda_10m_z_t.nc",
        "number",
        ["t", "z"],
        CONTROL_OUT | {"time": 3, "isobaricInhPa": 0},
    ),
    "storm": ("ecmwf_ens_stjude_51m.nc", "number", ["fg10_3", "z"], CONTROL_OUT | {"step": 2}),
    "rain": ("mogreps_g_18m_precip.nc", "realization", ["lwe_precipitation_rate"], THINNED),
    "ocean": ("ostia_monthly_sst.nc", "time", ["surface_temperature"], {}),
}
VARIANTS = {  # members, observation error over spread
    "base": (10, 0.3),
    "5-members": (5, 0.3),
    "40-members": (40, 0.3),
    "small-errors": (10, 0.1),
    "large-errors": (10, 1.0),
}
DENSITIES, TRIALS = (0.02, 0.15, None), 3


def opened(directory, name):
    file, dim, variables, selection = ENSEMBLES[name]
    ensemble = xr.load_dataset(Path(directory) / file)[variables].isel(selection)
    return ensemble.reset_coords(drop=True).drop_vars(dim).rename({dim: "member"})


def twins(ensemble, members, relative_error, density):
    random = np.random.default_rng(2026)
    for _ in range(TRIALS):
        chosen = ensemble.isel(member=random.permutation(ensemble.sizes["member"])[: members + 1])
        field = chosen[next(iter(chosen))].astype(float)
        error_std = relative_error * float(field[1:].var("member", ddof=1).mean() ** 0.5)
        yield observed(chosen, density and round(density * field[0].size), error_std, random)


def scores(cases, analyse):
    """The RMSE and the CRPS of each variable."""
    return np.mean([twin.scores(analyse(twin)) for twin in cases], axis=0) ** [0.5, 1]


def tuned(cases, sphere):
    """Walk downhill in the RMSE of the observed variable, by factors of 1.4 in the radius."""

    @cache
    def at(step):
        return scores(cases, lambda twin: letkf(twin, 1.4**step, sphere))

    step = 4 if cases[0].observations.ndim == 2 else 7
    while (
        best := min(
            (s for s in (step, step - 1, step + 1) if 0 <= s <= 16), key=lambda s: at(s)[0, 0]
        )
    ) != step:
        step = best
    return at(step)


def main(directory, *variants):
    for variant in variants or VARIANTS:
        members, relative_error = VARIANTS[variant]
        ratios = {}
        for name in ENSEMBLES:
            ensemble = opened(directory, name)
            if members > 10 and ensemble.sizes["member"] <= members:
                continue
            for density in DENSITIES:
                cases = list(twins(ensemble, members, relative_error, density))
                metrics = (False, True) if "latitude" in ensemble.dims else (False,)
                peer = min((tuned(cases, sphere) for sphere in metrics), key=lambda s: s[0, 0])
                ratios[f"{name} at {density or 1:.0%}"] = (
                    scores(cases, lambda t: t.analyse("auto")) / peer
                )
        rmse, crps = np.exp(np.mean([np.log(r[0]) for r in ratios.values()], axis=0))
        unobserved = np.exp(np.mean([np.log(r[1, 0]) for r in ratios.values() if len(r) > 1]))
        lost = ", ".join(f"{case} ({r[0, 0]:.2f})" for case, r in ratios.items() if r[0, 0] > 1.005)
        print(
            f"| {variant} | {rmse:.3f} | {crps:.3f} | {unobserved:.3f} | {lost or 'none'} |",
            flush=True,
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
