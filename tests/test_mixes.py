"""Seeded mixes of options, under which an analysis must not depend on how its inputs are stored."""

import warnings
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xr_wenkf as wk
from tests.ensembles import smooth

SEEDS = range(8)
DIMS = "member", "level", "lat", "lon"
PRESSURE = np.array([1000.0, 850, 700, 500, 300])
LAT, LON = np.arange(40.0, 50), np.arange(0.0, 12)
SCENES = "deep", "flat", "numbered", "deep", "land"
METHODS = (
    {"method": "auto"},
    {"method": "auto", "calibrate": False},
    {"method": "letkf", "update": "stochastic"},
    {"method": wk.Local(4, vertical_radius=3), "calibrate": True},
    {"method": "sample", "update": "denkf"},
    {"method": "wavelet"},
)
# What is refused, by the words that name the mix.
REFUSALS = "needs to apply H itself|independent_dims|vertical_radius has no effect"


def states(count, seed, scene):
    """Members with levels in hPa, with levels that are only numbered, with land, or flat."""
    a, b = (smooth((count, 5, 10, 12), 3, 1.5, seed + offset) for offset in (0, 1))
    variables = {
        "t": (DIMS, 270 + a, {"units": "K"}),
        "q": (DIMS, 4 * np.exp(0.3 * (a + b)), {"units": "g/kg"}),
        "u": (DIMS, 5 + 2 * b - a, {"units": "m/s"}),
        "ps": (DIMS[::2] + DIMS[3:], 1e5 + 200 * a[:, 0], {"units": "Pa"}),
    }
    coords = {"level": ("level", PRESSURE, {"units": "hPa"}), "lat": LAT, "lon": LON}
    state = xr.Dataset(variables, coords)
    if scene == "land":
        state = state.where((state.lat > 42) | (state.lon < 8))
    return state.isel(level=[1]) if scene == "flat" else state


def with_numbered_levels(state):
    pressure = (state.level + 0 * state.lat + 0 * state.lon).assign_attrs(units=state.level.units)
    return state.assign(pressure=pressure).drop_vars("level")


@dataclass(frozen=True)
class Mix:
    forecast: xr.Dataset
    archive: xr.Dataset | None
    sets: list  # of the values, each member's H(x) or None, and the options of the set
    options: dict
    scene: str

    def with_states(self, change):
        archive = None if self.archive is None else change(self.archive)
        return replace(self, forecast=change(self.forecast), archive=archive)

    def analyse(self):
        sets = [
            wk.Observations(values, predicted=hx, **settings) for values, hx, settings in self.sets
        ]
        given = self.with_states(with_numbered_levels) if self.scene == "numbered" else self
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # calibration comments on made-up data
            found = given.forecast.wenkf.assimilate(sets, archive=given.archive, **self.options)
            return found.compute()[list(self.forecast)].assign_coords(level=self.forecast.level)


def square_of_u(state):
    return (state.u**2 / 10).assign_attrs(units="1")


def observe(random, truth, name, count):
    """Simulated soundings, of which a third stand in the cell of another."""
    where = {"lat": random.uniform(40, 49, count), "lon": random.uniform(0, 11, count)}
    where = {
        k: np.append(v[: -(count // 3)], v[: count // 3].round() * 0.999 + 0.04)
        for k, v in where.items()
    }
    where["level"] = random.choice(truth.level, count)
    points = {dim: xr.DataArray(at, dims="row") for dim, at in where.items()}
    values = sample(truth[name], points) + 0.3 * random.standard_normal(count)
    columns = {"lat": where["lat"], "lon": where["lon"], "pressure (hPa)": where["level"]}
    return pd.DataFrame(columns | {f"{name} ({truth[name].units})": values}), points


def sample(field, points):
    columns = field.interp(lat=points["lat"], lon=points["lon"])
    return columns.sel(level=points["level"]).transpose(..., "row").values


@cache
def draw(seed):
    """A mix of options, and its analysis or the ValueError that refuses it."""
    random = np.random.default_rng(seed)
    scene = SCENES[seed % len(SCENES)]
    every = states(9, 10 * seed, scene)
    truth, forecast = every.isel(member=0), every.isel(member=slice(1, None))

    def perhaps(share=0.4):
        return bool(random.random() < share)

    sets = []
    for name in ("t", "q")[: 1 + perhaps(0.7)]:
        settings = {"error_std": 0.3, "superobs": perhaps(), "bias": name == "q" and perhaps(0.3)}
        settings |= {"outlier_threshold": 3} if perhaps(0.3) else {}
        sets.append((observe(random, truth, name, 45)[0], None, settings))
    if perhaps():
        table, points = observe(random, truth, "u", 30)
        members = xr.DataArray(sample(forecast.u, points), dims=("member", "row"))
        table = table.rename(columns={"u (m/s)": "radial"})
        sets.append((table, members, {"error_std": 0.3, "superobs": perhaps()}))
    if perhaps(0.3):
        table = observe(random, truth.assign(e=square_of_u(truth)), "e", 24)[0]
        sets.append((table, None, {"error_std": 0.3, "operator": square_of_u}))
    if perhaps(0.3):
        field = truth.ps[::2, ::2].drop_vars("member", errors="ignore")
        sets.append((field, None, {"error_std": 50}))
    options = METHODS[seed % len(METHODS)] | {"seed": seed}
    options |= {"transforms": {"q": str(random.choice(["log", "rank"]))}} if perhaps() else {}
    options |= {"bounds": {"q": (2.5, None)}} if perhaps() else {}
    options |= {"inflation": ["rtps:0.5", 1.1, "adaptive"][seed % 3]} if perhaps() else {}
    options |= {"independent_dims": "level"} if perhaps(0.15) and seed % 6 != 3 else {}
    mix = Mix(
        forecast, states(7, 10 * seed + 5, scene) if perhaps() else None, sets, options, scene
    )
    try:
        return mix, mix.analyse()
    except ValueError as problem:
        return mix, problem


def upside_down(mix):
    return mix.with_states(lambda state: state.isel(level=slice(None, None, -1)))


def shuffled_rows(mix):
    sets = []
    for table, members, settings in reversed(mix.sets):
        order = np.random.default_rng(0).permutation(len(table))
        is_field = isinstance(table, xr.DataArray)
        rows = table[order].T if is_field else table.iloc[order, ::-1].reset_index(drop=True)
        sets.append((rows, None if members is None else members.isel(row=order), settings))
    return replace(mix, sets=sets)


def transposed(mix):
    order = "lon", "level", "member", "lat"
    return mix.with_states(lambda state: state.transpose(*order).isel(lat=slice(None, None, -1)))


def reordered_variables(mix):
    return mix.with_states(lambda state: state[list(state)[::-1]])


def other_units(mix):
    def convert(state):
        state = state.assign(t=(state.t - 273.15).assign_attrs(units="degC"))
        state = state.assign(ps=(state.ps / 100).assign_attrs(units="hPa"))
        return state.assign_coords(level=("level", 100 * state.level.values, {"units": "Pa"}))

    return mix.with_states(convert)


def chunked(mix):
    return mix.with_states(lambda state: state.chunk(member=3, level=2, lon=7))


def observed_in_other_units(mix):
    table, members, settings = mix.sets[0]
    table = table.assign(
        **{"t (degF)": 1.8 * table["t (K)"] - 459.67, "p": 100 * table["pressure (hPa)"]}
    )
    table = table.drop(columns=["t (K)", "pressure (hPa)"]).rename(columns={"p": "pressure (Pa)"})
    return replace(mix, sets=[(table, members, settings | {"error_std": 0.54}), *mix.sets[1:]])


def read_twice(mix):
    return chunked(mix)


def fewer_written(mix):
    return replace(mix, options=mix.options | {"variables": ["q"]})


CHANGES = (
    upside_down,
    shuffled_rows,
    transposed,
    reordered_variables,
    other_units,
    observed_in_other_units,
    chunked,
    read_twice,
    fewer_written,
)


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("seed", SEEDS)
def test_an_analysis_does_not_depend_on_how_its_inputs_are_stored(seed, change, shrink):
    mix, expected = draw(seed)
    if change is read_twice:  # as a large state is
        shrink(kept_bytes=0)
    if isinstance(expected, ValueError):
        with pytest.raises(ValueError, match=REFUSALS):
            change(mix).analyse()
        return
    found = change(mix).analyse()
    if change is other_units:
        found = found.assign(t=found.t + 273.15, ps=100 * found.ps).assign_coords(
            level=expected.level
        )
    found = found.reindex_like(expected)
    for name in ["q"] if change is fewer_written else expected:
        increment = float((expected[name] - mix.forecast[name]).std())
        assert increment > 0 or "independent_dims" in mix.options
        xr.testing.assert_allclose(
            found[name].transpose(*expected[name].dims), expected[name], 0, 1e-3 * increment + 1e-9
        )
    if change is fewer_written:
        xr.testing.assert_equal(found.drop_vars("q"), mix.forecast.drop_vars("q"))
