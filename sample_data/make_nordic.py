"""Cut the real sample from MEPS forecasts and station reports.

    python sample_data/make_nordic.py meps_surface.nc

The input holds the forecasts (time, member, station), and the reports in its group `observations`.
"""

import sys
from pathlib import Path

import xarray as xr

HERE = Path(__file__).parent / "nordic"
CREDIT = "MetCoOp's MEPS, through the harp project (harphub/harpData, Apache-2.0)"
NAMES = {"t2m": "air_temperature", "mslp": "air_pressure_at_mean_sea_level", "wind": "wind_speed"}

if __name__ == "__main__":
    HERE.mkdir(exist_ok=True)
    forecast = xr.load_dataset(sys.argv[1]).isel(time=-1).drop_encoding()
    for name, standard_name in NAMES.items():
        forecast[name].attrs["standard_name"] = standard_name
    forecast.elevation.attrs["standard_name"] = "surface_altitude"
    encoding = {name: {"zlib": True, "shuffle": True, "_FillValue": None} for name in NAMES}
    forecast.assign_attrs(source=CREDIT).to_netcdf(HERE / "forecast.nc", encoding=encoding)

    table = xr.load_dataset(sys.argv[1], group="observations").to_dataframe()
    table = table[table.time == forecast.time.values]
    wide = table.pivot_table("value", ["time", "lat", "lon", "elevation"], "variable")[list(NAMES)]
    headers = {name: f"{name} ({forecast[name].units})" for name in NAMES}
    wide = wide.reset_index().rename(columns=headers | {"elevation": "elevation (m)"})
    wide.to_csv(HERE / "stations.csv", index=False, float_format="%.6g", date_format="%FT%R")
