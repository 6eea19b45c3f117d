"""A small model that knows nothing of xr-wenkf: a tracer carried round a ring.

python model.py start FILE SEED     write a restart file with a random state
python model.py run FILE...         advance each restart file in place
python model.py observe FILE        print simulated observations of it, as CSV
python model.py score TRUTH FILE... print the RMSE of the files' mean
"""

import sys

import netCDF4
import numpy as np

X = np.arange(120.0)


def read(path):
    with netCDF4.Dataset(path) as file:
        return file["tracer"][:]


def start(path, seed):
    real, imaginary = np.random.default_rng(int(seed)).standard_normal((2, 61))
    with netCDF4.Dataset(path, "w", format="NETCDF3_CLASSIC") as file:
        file.createDimension("x", len(X))
        file.createVariable("x", "f8", "x")[:] = X
        spectrum = 20 * (real + 1j * imaginary) * np.exp(-np.arange(61) / 6)
        file.createVariable("tracer", "f4", "x")[:] = np.fft.irfft(spectrum)


def run(*paths):
    for path in paths:
        with netCDF4.Dataset(path, "r+") as file:
            file["tracer"][:] = np.roll(file["tracer"][:], 7)


def observe(path):
    values = read(path)[::10]
    noise = np.random.default_rng(values.data.view("u4")).normal(0, 0.1, len(values))
    print("x,tracer,error_std")
    for x, value in zip(X[::10], values + noise, strict=True):
        print(f"{x},{value:.4f},0.1")


def score(truth, *paths):
    miss = np.mean([read(path) for path in paths], axis=0) - read(truth)
    print(f"RMSE {np.sqrt(np.mean(miss**2)):.3f}")


if __name__ == "__main__":
    commands = {command.__name__: command for command in (start, run, observe, score)}
    commands[sys.argv[1]](*sys.argv[2:])
