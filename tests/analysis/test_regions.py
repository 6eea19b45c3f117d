"""Very many observations are solved region by region, here with the limits lowered."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xr_wenkf as wk
from tests.ensembles import globe, plane, scattered, staggered, volume
from xr_wenkf.analysis.driver import analyse
from xr_wenkf.analysis.solvers import regional as solver
from xr_wenkf.analysis.state import CycleState
from xr_wenkf.calls import prepare
from xr_wenkf.cli.main import main


@pytest.fixture
def by_region(monkeypatch, shrink):
    """Lowers the limits when it is called, and lists how many rows each region then holds."""
    sizes, solve_region = [], solver._solve_region

    def noted(sets, *others):
        sizes.append(sum(map(len, sets)))
        return solve_region(sets, *others)

    def lower(region_bytes=40_000):
        shrink(whole_bytes=0, region_bytes=region_bytes, least_side=3)
        monkeypatch.setattr(solver, "_solve_region", noted)
        return sizes

    return lower


def with_land():
    state = plane(24, 30)
    return state.where((abs(state.x - 14) > 1) | (state.y < 4))


def as_mesh():
    state = globe().stack(cell=("lat", "lon")).reset_index("cell")
    return state.isel(cell=abs(state.lat.values) < 90)


CASES = {
    "levels": lambda: (state := volume(ny=20, nx=24), scattered(state, "t", 900)),
    "globe": lambda: (state := globe(), scattered(state, "t", 900)),
    "ring": lambda: (s := plane(20, 30).wenkf.label(periodic="x"), scattered(s, "u", 900)),
    "land": lambda: (state := with_land(), scattered(state, "u", 900)),
    "mesh": lambda: (as_mesh(), scattered(globe(), "t", 900)),
    "staggered": lambda: (s := staggered(), [scattered(s, "h", 500), scattered(s, "u", 400, 2)]),
    "superobs": lambda: (s := plane(), wk.Observations(scattered(s, "u", 1500), superobs=True)),
    "outliers": lambda: (
        state := plane(),
        wk.Observations(scattered(state, "u", 1500), superobs=True, outlier_threshold=2),
    ),
    "duplicates": lambda: (state := plane(), [scattered(state, "u", n) for n in (600, 600)]),
}


@pytest.mark.parametrize("case", CASES)
def test_regions_give_the_analysis_and_the_counts_of_the_whole(
    case, by_region, no_compute, recwarn
):
    state, data = CASES[case]()
    method = wk.Local(4, shift=1, spacing=0.3, update="square_root")
    whole = state.wenkf.assimilate(data, error_std=0.5, method=method, seed=0)
    said, sizes = [str(warning.message) for warning in recwarn], by_region()
    recwarn.clear()
    cut = state.wenkf.assimilate(data, error_std=0.5, method=method, seed=0)
    assert len(sizes) > 3
    assert [str(warning.message) for warning in recwarn] == said
    xr.testing.assert_allclose(cut, whole, atol=1e-5)
    assert cut.history.partition("; ")[2] == whole.history.partition("; ")[2]
    state = state.assign({name: array.variable.chunk() for name, array in state.items()})
    with no_compute():
        lazy = state.wenkf.assimilate(data, error_std=0.5, method=method, seed=0)
    xr.testing.assert_allclose(lazy, whole, atol=1e-5)


def test_tiles_slabs_and_precomputed_equivalents_work_by_region(by_region, shrink):
    state = volume(np.linspace(1000, 100, 20), 12, 300).astype("f4")
    seen = scattered(state, "t", 3000)
    predicted = state.t.interp({dim: seen[dim] for dim in seen.coords})
    data = [wk.Observations(seen[:1500], predicted=predicted[:, :1500]), seen[1500:]]
    options = {"error_std": 0.5, "method": wk.Local(5, vertical_radius=3, spacing=0.2), "seed": 0}
    whole, sizes = state.wenkf.assimilate(data, **options), by_region(80_000)
    shrink(uncut_values=0, tile_values=8000, least_halo=32)
    xr.testing.assert_allclose(
        state.chunk(level=4).wenkf.assimilate(data, **options), whole, atol=1e-4
    )
    assert max(sizes) < 900  # each holds only the observations near it


@pytest.fixture
def twin():
    """A forecast with too little spread, and dirty observations of its truth."""
    state = volume(np.linspace(1000, 400, 4), 40, 48, members=21)
    truth, random = 2 * state.t[0].drop_vars("member", errors="ignore"), np.random.default_rng(0)
    where = scattered(state, "t", 12_000)
    seen = truth.interp({dim: where[dim] for dim in where.coords}) + random.normal(0, 0.5, 12_000)
    seen[::100] += 50
    biased = wk.Observations(seen[6000:] + 3, bias=True)
    return state.isel(member=slice(1, None)), [seen[:6000], biased], truth


def test_auto_calibrates_on_a_sample_and_checks_every_observation(twin, by_region):
    state, data, truth = twin
    found = []
    for _ in "whole", "cut":
        with pytest.warns(UserWarning, match="60 of the observations of 't' are far from both"):
            analysis = state.wenkf.assimilate(data, error_std=0.5)
        found.append([(analysis.t.mean("member") - truth).std(), analysis.t.std("member").mean()])
        assert "observations: 12000 used" in analysis.history
        sizes = by_region(2_000_000)
    assert len(sizes) == 6
    np.testing.assert_allclose(*found, rtol=0.1)
    table = state.wenkf.innovations(data, error_std=0.5, calibrate=True)
    assert (table.final_error_std > 10).values.nonzero()[0].tolist() == list(range(0, 12_000, 100))
    np.testing.assert_allclose(table.bias[6000:], 3, atol=0.1)
    with pytest.warns(UserWarning, match="far from both"):
        method = state.wenkf.estimate_method(data, error_std=0.5)
        xr.testing.assert_equal(
            state.wenkf.assimilate(data, error_std=0.5, method=method), analysis
        )


@pytest.mark.parametrize("kind", ["superobs", "sensors"])
def test_the_sample_holds_enough_of_a_small_area_and_of_each_sensor(twin, by_region, kind):
    state, _, truth = twin
    where = scattered(state, "t", 12_000)
    if kind == "superobs":
        where = where.assign_coords(
            {d: where[d].where(where.obs < 6000, where[d] / 20) for d in "xy"}
        )
    seen = truth.interp({dim: where[dim] for dim in where.coords}) / 2
    sensor = np.maximum(np.arange(6000) - 5800, 0) // 20  # ten of them have only 20 rows
    bias = 2.0 + 3 * (sensor % 2) * (kind == "sensors")
    table = (seen[6000:] + bias).to_dataset().assign_coords(sensor=("obs", sensor.astype(str)))
    options = {"superobs": True, "bias": True} if kind == "superobs" else {"bias": "sensor"}
    by_region(70_000)
    data = [seen[:6000], wk.Observations(table, **options)]
    found = state.wenkf.innovations(data, error_std=0.3, calibrate=True)
    np.testing.assert_allclose(found.bias[6000:], bias, atol=0.7)


def test_the_influence_of_the_regions_adds_up(by_region):
    state, data = CASES["levels"]()
    whole = state.wenkf.influence(data, error_std=0.5, method=wk.Local(5))
    by_region()
    cut = state.wenkf.influence(data, error_std=0.5, method=wk.Local(5))
    xr.testing.assert_allclose(cut, whole, rtol=0.03)


@pytest.mark.parametrize("workers", [[], pytest.param(["--workers", "2"], marks=pytest.mark.slow)])
def test_the_command_tabulates_every_observation(by_region, tmp_path, monkeypatch, shrink, workers):
    monkeypatch.chdir(tmp_path)
    state, data = CASES["levels"]()
    state.to_netcdf("state.nc")
    xr.concat([data, data[:5]], "obs").to_netcdf("obs.nc")
    words = [
        "assimilate",
        "state.nc",
        "--obs",
        "obs.nc",
        "--error-std",
        "0.5",
        "-q",
        "--overwrite",
        "-o",
        "out.nc",
    ]
    words += ["--method", "Local(radius=5)", "--seed", "0", "--diagnostics"]
    assert main([*words, "whole.csv"]) == 0
    by_region()
    shrink(batch_values=2000)
    assert main([*words, "cut.csv", *workers]) == 0
    pd.testing.assert_frame_equal(pd.read_csv("cut.csv"), pd.read_csv("whole.csv"), atol=1e-6)


def test_a_cycle_learns_its_radii_in_regions_too(by_region):
    forecast = volume(ny=30, nx=40)
    data, given = scattered(forecast, "t", 1500), {"error_std": 0.5, "seed": 0}
    sizes = by_region(100_000)
    result = analyse(*prepare(forecast, data, given), CycleState())
    assert len(sizes) > 1 and ("", "horizontal") in result.feedback.learnt.radii
