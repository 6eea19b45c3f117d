"""Make the 3-D sample from a simulated ensemble.

    python sample_data/make_atmosphere.py held_suarez_41m.nc

The input holds u, v, t (member, level, latitude, longitude) on sigma levels, and ps.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

HERE = Path(__file__).parent / "atmosphere"
MEMBERS, SITES = 10, 60
PRESSURES = np.array([850.0, 700, 500, 400, 300, 200])
ERROR_STD = {"u": 1.0, "v": 1.0, "t": 0.5}
NAMES = {"u": "eastward_wind", "v": "northward_wind", "t": "air_temperature"}
NAMES |= {"ps": "surface_air_pressure"}
SOURCE = "Simulated: a dry Held-Suarez atmosphere on the dinosaur core"


def save(state, path, title):
    state = state.drop_encoding().assign_attrs(title=title, source=SOURCE, Conventions="CF-1.8")
    encoding = {name: {"_FillValue": None} for name in state.variables}
    for name in state.data_vars:
        encoding[name] |= {"zlib": True, "shuffle": True}
    state.to_netcdf(path, encoding=encoding)


def soundings(truth, random):
    latitude = np.degrees(np.arcsin(random.uniform(0.1, 0.97, SITES))).round(2)
    longitude = random.uniform(0, 355, SITES).round(2)
    columns = truth.interp(latitude=("site", latitude), longitude=("site", longitude))
    rows = []
    for site in range(SITES):
        column = columns.isel(site=site)
        pressure = (column.level * column.ps).values / 100
        table = {"station": f"SIM{site + 1:02}", "latitude": latitude[site]}
        table |= {"longitude": longitude[site], "pressure (hPa)": PRESSURES}
        for name, error in ERROR_STD.items():
            exact = np.interp(np.log(PRESSURES), np.log(pressure), column[name])
            table[f"{name} ({truth[name].units})"] = random.normal(exact, error).round(2)
            table[f"{name}_error"] = error
        rows.append(pd.DataFrame(table))
    return pd.concat(rows)


def main(source):
    states = xr.load_dataset(source).sel(latitude=slice(0, None)).isel(level=slice(1, None, 2))
    states.level.attrs["formula_terms"] = "sigma: level ps: ps"
    for name, standard in NAMES.items():
        states[name].attrs["standard_name"] = standard
    HERE.mkdir(exist_ok=True)
    for number in range(1, MEMBERS + 1):
        save(states.isel(member=number), HERE / f"member_{number:02}.nc", "Simulated forecast")
    truth = states.isel(member=0)
    save(truth, HERE / "truth.nc", "The simulated member that stands for the truth")
    soundings(truth, np.random.default_rng(0)).to_csv(HERE / "soundings.csv", index=False)


if __name__ == "__main__":
    main(sys.argv[1])
