"""Make the surface sample from the Met Office's GloSea4 ensemble.

    python sample_data/make.py glosea4_13m_tsurf.nc

The input holds surface_temperature(realization, time, latitude, longitude): the 13 files
GloSea4/ensemble_*.pp of iris-sample-data, joined and converted to NetCDF.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

HERE = Path(__file__).parent
NAME = "surface_temperature"
MONTH, ERROR_STD, STATIONS = 3, 0.5, 600
CREDIT = {
    "Conventions": "CF-1.8",
    "source": "Met Office GloSea4",
    "license": "Contains public sector information licensed under the Open Government Licence. "
    "British Crown copyright, 2018.",
}


def save(dataset, path, title):
    dataset = dataset.drop_encoding()
    dataset.attrs = {"title": title, **CREDIT}
    encoding = {name: {"_FillValue": None} for name in dataset.variables}
    for name in dataset.data_vars:
        encoding[name] |= {"zlib": True, "shuffle": True}
    dataset.to_netcdf(path, encoding=encoding)


def main(source):
    field = xr.load_dataset(source)[NAME].isel(time=MONTH).drop_vars("forecast_reference_time")
    field.attrs = {"standard_name": NAME, "units": "K"}
    field.time.attrs = {"standard_name": "time"}
    (HERE / "forecast").mkdir(exist_ok=True)
    for number in range(12):
        member = field.isel(realization=number, drop=True).to_dataset()
        save(member, HERE / "forecast" / f"member_{number + 1:02}.nc", "Seasonal forecast member")
    truth = field.isel(realization=12, drop=True)
    save(truth.to_dataset(), HERE / "truth.nc", "The member that stands for the truth")

    random = np.random.default_rng(0)
    observed = truth + random.normal(0, ERROR_STD, truth.shape).astype("f4")
    observed.attrs = truth.attrs | {"ancillary_variables": f"{NAME}_error"}
    error = xr.full_like(truth, ERROR_STD)
    error.attrs = {"standard_name": f"{NAME} standard_error", "units": "K"}
    observations = xr.Dataset({NAME: observed, f"{NAME}_error": error})
    save(observations, HERE / "observations.nc", "Simulated observations: truth.nc plus noise")

    latitude = np.degrees(np.arcsin(random.uniform(-0.98, 0.98, STATIONS))).round(2)
    longitude = random.uniform(0, 358, STATIONS).round(2)
    exact = truth.interp(latitude=("station", latitude), longitude=("station", longitude))
    stations = pd.DataFrame(
        {
            "station": [f"SIM{number:03}" for number in range(1, STATIONS + 1)],
            "time": truth.time.dt.strftime("%Y-%m-%dT%H:%M").item(),
            "latitude": latitude,
            "longitude": longitude,
            f"{NAME} (degC)": (exact - 273.15 + random.normal(0, ERROR_STD, STATIONS)).round(2),
            "error_std": ERROR_STD,
        }
    )
    stations.to_csv(HERE / "stations.csv", index=False)


if __name__ == "__main__":
    main(sys.argv[1])
