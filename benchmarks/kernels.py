"""List the kernels that the usual jobs load, for a first run to compile ahead.

    python -m benchmarks.kernels [FILE]

Run it after changing the arguments of a kernel. It rewrites `kernels/compiling/usual.json`.
"""

import itertools
import json
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

import xr_wenkf  # noqa: F401
from xr_wenkf.kernels import compiled
from xr_wenkf.kernels.compiling import ahead


def analyse(has_levels, is_double):
    """A sound ensemble on a globe, and simulated observations at points."""
    rng = np.random.default_rng(0)
    coords = {"latitude": np.arange(-87.0, 90, 3), "longitude": np.arange(0.0, 360, 3)}
    coords = {"level": np.linspace(0.1, 0.9, 6)} | coords if has_levels else coords
    shape = 21 if has_levels else 13, *map(len, coords.values())
    values = gaussian_filter(rng.normal(size=shape), (0, *[2] * len(coords)), mode="wrap")
    values = (values / values.std()).astype("f8" if is_double else "f4")
    state = xr.Dataset({"u": (("member", *coords), values)}, coords)
    where = {name: ("obs", rng.uniform(own[0], own[-1], 600)) for name, own in coords.items()}
    observed = state.u[0].interp(where) + rng.normal(0, 0.5, 600)
    state.isel(member=slice(1, None)).wenkf.assimilate(observed, error_std=0.5, seed=0)


def list_kernels(has_levels, is_double):
    """The name and the kinds of each kernel that a job calls, in the order of their first calls."""
    found, lay_out = {}, compiled.lay_out

    def note(arguments, words):
        kinds, function = lay_out(arguments, words), sys._getframe(1).f_locals["function"]
        found.setdefault(json.dumps([ahead.write_name(function), *map(ahead.write_kind, kinds)]))
        return kinds

    with (
        mock.patch.object(compiled, "lay_out", note),
        mock.patch.dict("os.environ", OMP_NUM_THREADS="1"),
    ):
        analyse(has_levels, is_double)
    return list(found)


def write(path):
    """Write the JSON with one kernel a line."""
    jobs = [
        f'"{ahead.name_job(*job)}": [\n' + ",\n".join(list_kernels(*job)) + "\n]"
        for job in itertools.product((False, True), repeat=2)
    ]
    path.write_text("{\n" + ",\n".join(jobs) + "\n}\n")


if __name__ == "__main__":
    write(Path(sys.argv[1]) if sys.argv[1:] else ahead.USUAL)
