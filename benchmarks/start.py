"""The command on the sample data, in units of the time to import xarray and netCDF4.

python -m benchmarks.start
"""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np

SAMPLES = {"forecast": "stations", "atmosphere": "atmosphere/soundings"}


def seconds(*words, **options):
    begun = time.perf_counter()
    subprocess.run([sys.executable, *words], check=True, capture_output=True, **options)
    return time.perf_counter() - begun


def ratios(folder, table, runs=4):
    """The first run with an empty cache, and the later ones, each over an import beside it."""
    with tempfile.TemporaryDirectory() as empty:
        words = f"-m xr_wenkf assimilate sample_data/{folder}/mem*.nc --obs sample_data/{table}.csv"
        words = [*words.split(), "--overwrite", "-o", f"{empty}/out.nc"]
        environment = os.environ | {"NUMBA_CACHE_DIR": empty}
        times = [
            (seconds(*words, env=environment), seconds("-c", "import xarray, netCDF4"))
            for _ in range(runs)
        ]
    ours, imports = np.transpose(times)
    return (
        ours[0],
        ours[0] / np.median(imports),
        np.median(ours[1:]),
        np.median((ours / imports)[1:]),
    )


if __name__ == "__main__":
    for sample in [own for own in SAMPLES.items() if own[0] in (sys.argv[1:] or SAMPLES)]:
        found = np.median([ratios(*sample) for _ in range(3)], axis=0)
        print(
            sample[0], "first: {:.1f} s, {:.1f} times; then: {:.2f} s, {:.1f} times".format(*found)
        )
