"""Simulate an ensemble forecast of a winter night in imaginary mountains, and station reports.

    python sample_data/make_mountains.py

The forecast has three faults: its spread is too small, its members share a smooth error, and they
share another that depends on the height of the ground. A few of the reports are grossly wrong.
"""

from pathlib import Path

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

HERE = Path(__file__).parent / "mountains"
SEED, MEMBERS, STATIONS = 0, 10, 500
TIME = np.datetime64("2020-01-15T00:00", "ns")
CELL_KM = 11
GRID = xr.Coordinates(
    {
        "lat": ("lat", np.linspace(42, 47.9, 60), {"units": "degrees_north"}),
        "lon": ("lon", np.linspace(0, 11.06, 80), {"units": "degrees_east"}),
    }
)
ATTRS = {
    "t2m": {"standard_name": "air_temperature", "units": "K"},
    "mslp": {"standard_name": "air_pressure_at_mean_sea_level", "units": "hPa"},
    "wind": {"standard_name": "wind_speed", "units": "m s-1"},
}

LAPSE_RATE = 0.0065  # K/m
SPREAD = {"t2m": 0.8, "mslp": 0.4, "wind": 0.8}
NEEDED_INFLATION = 1.5  # the truth strays so many times as far as a member
SHARED_ERROR = {"t2m": 1.0, "mslp": 0.4, "wind": 0.5}
REPORT_ERROR = {"t2m": 0.8, "mslp": 0.2, "wind": 1.0}  # the instrument and its surroundings
GROSS_ERRORS = {"t2m": [10, -10, 15], "mslp": [10, -10, -30]}  # each at one station


def smooth_noise(random, length_km):
    """A Gaussian field of unit variance, whose correlation is exp(-(distance / length)^2)."""
    sigma = length_km / CELL_KM / 2
    margin = int(4 * sigma) + 1  # keeps the filter's edges out of the field
    noise = random.standard_normal([size + 2 * margin for size in GRID.sizes.values()])
    field = gaussian_filter(noise, sigma)[margin:-margin, margin:-margin]
    return xr.DataArray(2 * np.sqrt(np.pi) * sigma * field, GRID)


def smooth_errors(random, sizes, length_km):
    """An independent field for each variable, with the standard deviation in `sizes`."""
    lengths = {"t2m": length_km, "mslp": 2 * length_km, "wind": length_km}
    return xr.Dataset({name: sizes[name] * smooth_noise(random, lengths[name]) for name in sizes})


def make_ground(random):
    """A range of peaks and valleys that runs from south-west to north-east across a plain."""
    degrees_from_crest = GRID["lat"] - 43.5 - 0.27 * GRID["lon"]
    ridge = 1500 * np.exp(-((degrees_from_crest / 1.2) ** 2))
    return (200 + ridge) * np.exp(0.3 * smooth_noise(random, 40))


def make_weather(random, ground):
    """The state about which the members scatter."""
    t2m = 277 - 0.7 * (GRID["lat"] - 45) - LAPSE_RATE * ground + 2 * smooth_noise(random, 250)
    mslp = 1020 + 4 * smooth_noise(random, 600)
    wind = (4 + ground / 500) * np.exp(0.2 * smooth_noise(random, 150))
    return xr.Dataset({"t2m": t2m, "mslp": mslp, "wind": wind})


def make_truth(random, weather, ground):
    truth = weather + NEEDED_INFLATION * smooth_errors(random, SPREAD, 100)
    truth += smooth_errors(random, SHARED_ERROR, 300)
    # The model misses the cold air that pools on low ground, and some of the wind on the peaks.
    truth["t2m"] -= 3 * np.exp(-ground / 600)
    truth["wind"] += ground / 2000
    return truth


def make_reports(random, truth, ground):
    places = {
        name: ("station", random.uniform(axis.min(), axis.max(), STATIONS).round(3))
        for name, axis in GRID.items()
    }
    reports = truth.interp(places)
    model_ground = ground.interp(places)
    reports["elevation"] = (model_ground * random.normal(1, 0.05, STATIONS)).round()
    reports["t2m"] -= LAPSE_RATE * (reports.elevation - model_ground)
    for name, error_std in REPORT_ERROR.items():
        reports[name] += random.normal(0, error_std, STATIONS)
    for name, errors in GROSS_ERRORS.items():
        reports[name][random.choice(STATIONS, len(errors), replace=False)] += errors
    reports["wind"] = reports.wind.clip(min=0)
    return reports


def save_forecast(forecast, ground):
    for name, attrs in ATTRS.items():
        forecast[name].attrs = attrs
    ground.attrs = {"standard_name": "surface_altitude", "units": "m"}
    forecast = forecast.assign_coords(time=TIME, elevation=ground.round())
    forecast.attrs = {"title": "Simulated forecast over imaginary mountains"}
    storage = {"dtype": "f4", "zlib": True, "least_significant_digit": 2, "_FillValue": None}
    encoding = dict.fromkeys([*ATTRS, "elevation"], storage)
    forecast.to_netcdf(HERE / "forecast.nc", encoding=encoding)


def save_reports(reports):
    table = reports.to_dataframe()[["lat", "lon", "elevation", *ATTRS]]
    table = table.round(dict.fromkeys(ATTRS, 1))
    table.insert(0, "time", TIME)
    headers = {name: f"{name} ({attrs['units']})" for name, attrs in ATTRS.items()}
    table = table.rename(columns=headers | {"elevation": "elevation (m)"})
    table.to_csv(
        HERE / "stations.csv", index=False, float_format="%g", date_format="%Y-%m-%dT%H:%M"
    )


def main():
    random = np.random.default_rng(SEED)
    ground = make_ground(random)
    weather = make_weather(random, ground)
    members = [weather + smooth_errors(random, SPREAD, 100) for _ in range(MEMBERS)]
    forecast = xr.concat(members, "member")
    forecast["wind"] = forecast.wind.clip(min=0)
    truth = make_truth(random, weather, ground)
    reports = make_reports(random, truth, ground)

    HERE.mkdir(exist_ok=True)
    save_forecast(forecast, ground)
    save_reports(reports)


if __name__ == "__main__":
    main()
