"""NumPy, lazy, large, tiled and the command give one analysis, under seeded mixes of options."""

import warnings
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xr_wenkf as wk
from tests.ensembles import smooth
from xr_wenkf.analysis.planning.build import make_plan
from xr_wenkf.calls import prepare
from xr_wenkf.cli.main import main
from xr_wenkf.cli.settings import parse_method
from xr_wenkf.execution.limits import Limits, use_limits

SEEDS = [*range(7), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(7, 21))]
DIMS = "member", "level", "lat", "lon"
PRESSURE, LAT, LON = np.linspace(1000, 100, 10), 30 + np.arange(8.0), np.arange(200.0) / 2
FILL, DEPTH = 9999.0, 100.0
METHODS = (
    "auto",
    "Local(radius=4, vertical_radius=3, spacing=0)",
    "letkf",
    "auto",
    "Sample(radius=3)",
    "Local(radius=5, shift=1, spacing=0)",
    "auto",
)
LARGE = Limits(kept_bytes=0, chunk_bytes=2**19, solve_values=200)
TILED = replace(LARGE, tile_values=2000, least_halo=4)
REGIONS = replace(TILED, whole_bytes=0, region_bytes=20_000, least_side=3)
SLABS = replace(REGIONS, uncut_values=0)


def make_states(count, seed):
    """Layers that sum to DEPTH, rain with a floor, ice whose area and volume vanish together."""
    a, b = (smooth((count, 10, 8, 200), 3, 1.5, 2 * seed + n) for n in (0, 1))
    layers, ice = np.exp(0.2 * (a + b)), (a[:, 0] + 0.3).clip(0)
    height = 100 + 1100 * np.arange(10)[:, None, None] + 10 * a
    height[: count // 2 + 1, 0, 2:5, 30:40] = FILL  # which stands out only on this level
    flat = DIMS[:1] + DIMS[2:]
    variables = {
        "t": (DIMS, 270 + a, {"units": "K"}),
        "z": (DIMS, height, {"units": "m"}),
        "dz": (DIMS, DEPTH * layers / layers.sum(1, keepdims=True), {"units": "km"}),
        "q": (DIMS, np.exp(0.3 * (a - b)), {"units": "g/kg"}),
        "rain": (flat, b[:, 0].clip(0), {"units": "mm"}),
        "area": (flat, ice, {"units": "m2"}),
        "volume": (flat, ice * np.exp(0.2 * b[:, 0]), {"units": "m3"}),
    }
    coords = {"level": ("level", PRESSURE, {"units": "hPa"}), "lat": LAT, "lon": LON}
    return xr.Dataset(variables, coords)


@dataclass(frozen=True)
class Case:
    forecast: xr.Dataset
    table: pd.DataFrame
    options: dict
    chunks: dict

    def analyse(self, limits, is_lazy=False):
        forecast = self.forecast.chunk(self.chunks) if is_lazy else self.forecast
        options = self.options | {"method": parse_method(self.options["method"])}
        with use_limits(limits), warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # of the fills, and of made-up data
            return forecast.wenkf.assimilate(self.table, **options).compute()

    def run_command(self, limits, folder):
        self.forecast.to_netcdf(folder / "forecast.nc")
        self.table.to_csv(folder / "seen.csv", index=False)
        words = ["assimilate", folder / "forecast.nc", "--obs", folder / "seen.csv", "-q"]
        for name, value in self.options.items():
            flag = f"--{name.replace('_', '-')}"
            if isinstance(value, xr.Dataset):
                value.to_netcdf(folder / f"{name}.nc")
                words += [flag, folder / f"{name}.nc"]
            elif name == "bounds":
                words += [flag, f"q={value['q'][0]}:"]
            elif name == "transforms":
                words += [flag, f"q={value['q']}"]
            elif isinstance(value, bool):
                words.append(flag if value else f"--no-{name}")
            else:
                words += [flag, *np.atleast_1d(value)]
        with use_limits(limits), warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            assert main([*map(str, words), "-o", str(folder / "analysis.nc")]) == 0
        return xr.load_dataset(folder / "analysis.nc")


@cache
def draw(seed):
    random, every = np.random.default_rng(seed), make_states(9, seed)
    if seed % 2:
        every = every.isel(level=slice(None, None, -1))
    truth, forecast = every.isel(member=0), every.isel(member=slice(1, None))
    sites = {"lat": random.uniform(30, 37, 150), "lon": random.uniform(0, 99, 150)}
    sites["level"] = random.uniform(100, 1000, 150)
    seen = truth.t.interp({dim: xr.DataArray(at) for dim, at in sites.items()}).values
    table = pd.DataFrame(sites).rename(columns={"level": "pressure (hPa)"})
    table["t (K)"] = seen + 0.3 * random.standard_normal(150)
    choices = {
        "update": str(random.choice(["stochastic", "denkf"])),
        "inflation": ["rtps:0.5", 1.1, "adaptive"][seed % 3],
        "bounds": {"q": (0.8, None)},
        "transforms": {"q": str(random.choice(["log", "rank"]))},
        "variables": ["z", "dz", "q", "area", "volume"],
        "calibrate": bool(seed % 3),
        "archive": make_states(6, seed + 100).reindex(level=every.level),
        "recentre": make_states(1, seed + 200).reindex(level=every.level).isel(member=0),
    }
    options = {name: value for name, value in choices.items() if random.random() < 0.35}
    options |= {"method": METHODS[seed % len(METHODS)], "error_std": 0.3, "seed": seed}
    chunks = {
        dim: int(random.integers(size // 3, size + 1)) for dim, size in forecast.sizes.items()
    }
    return Case(forecast, table, options, chunks | {"level": int(random.integers(1, 6))})


@cache
def in_memory(seed, limits):
    return draw(seed).analyse(limits)


def assert_same(found, expected, forecast, tolerance=1e-3):
    for name in forecast:
        increment = float((expected[name] - forecast[name]).std())
        np.testing.assert_allclose(
            found[name], expected[name], 0, tolerance * increment, err_msg=name
        )


@pytest.mark.parametrize(
    "limits", [Limits(), LARGE, TILED, SLABS], ids=["small", "large", "tiled", "slabs"]
)
@pytest.mark.parametrize("seed", SEEDS)
def test_every_path_gives_the_same_analysis_and_keeps_the_laws(seed, limits, tmp_path):
    case, expected = draw(seed), in_memory(seed, limits)
    assert abs(expected.dz - case.forecast.dz).max() > 0.1
    for found in expected, case.analyse(limits, is_lazy=True), case.run_command(limits, tmp_path):
        assert_same(found, expected, case.forecast)
        np.testing.assert_allclose(found.dz.sum("level"), DEPTH, atol=1e-9)
        np.testing.assert_array_equal(found.area > 0, found.volume > 0)
        np.testing.assert_array_equal(found.z == FILL, case.forecast.z == FILL)
        assert found.rain.min() == 0


@pytest.mark.parametrize("seed", SEEDS)
def test_tiles_and_regions_change_only_the_sample_that_the_method_is_estimated_from(seed):
    case, expected = draw(seed), in_memory(seed, Limits())
    assert_same(in_memory(seed, LARGE), expected, case.forecast)
    options = case.options | {"method": parse_method(case.options["method"])}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        method = case.forecast.wenkf.estimate_method(case.table, **options)
    if isinstance(method, wk.Local):
        options = {name: value for name, value in options.items() if name != "calibrate"}
    settled = replace(case, options=options | {"method": repr(method)})
    tolerance = 1e-3 if isinstance(method, wk.Local) else 2e-2  # a solve with B ends at the halo
    assert_same(settled.analyse(TILED), expected, case.forecast, tolerance)
    if options.get("inflation") != "adaptive":  # which is estimated from the sample too
        assert_same(settled.analyse(REGIONS), expected, case.forecast, tolerance)


def test_the_limits_do_cut_the_work():
    case = draw(1)
    with use_limits(SLABS):
        plan = make_plan(*prepare(case.forecast, case.table, {"error_std": 0.3}))
        assert len(plan.tiles) > 1 and plan.slabs.is_cut and plan.regions.size > 1
