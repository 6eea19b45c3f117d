"""One measurement counts once."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xr_wenkf as wk
from tests.ensembles import region, rows

NOON, HOUR = np.datetime64("2021-06-01T12", "ns"), np.timedelta64(1, "h")


def used(forecast, observations, **options):
    return (forecast.wenkf.innovations(observations, **options).status == "used").values


def network(count, seed=0):
    random = np.random.default_rng(seed)
    places = {"lat": random.uniform(20, 31, count), "lon": random.uniform(10, 23, count)}
    return pd.DataFrame(places | {"t (K)": random.normal(290, 1, count)})


def hourly(hours, **columns):
    hours = np.array(hours)
    return rows(time=NOON + HOUR * hours, **{"t": 20 + 0.1 * hours} | columns)


@pytest.mark.parametrize("superobs", [False, True])
def test_a_day_of_reports_gives_the_analysis_of_those_at_noon(superobs):
    forecast = region().assign_coords(time=NOON)
    day, noon = (
        wk.Observations(pd.concat([hourly(hours), hourly(hours, lon=19.0)]), 1, superobs=superobs)
        for hours in (range(-12, 12), [0])
    )
    analyses = (forecast.wenkf.assimilate(given, seed=0) for given in (day, noon))
    xr.testing.assert_allclose(*analyses)


def test_the_nearest_report_that_is_usable_counts_in_any_set():
    forecast = region().assign_coords(time=NOON)
    table = hourly([0, 1, -2, 2], t=[np.nan, 20, 20.1, 20.2], qc=["good", "bad", "good", "good"])
    first = wk.Observations(table, quality={"qc": ["good"]})
    assert used(forecast, [first, hourly([5])]).tolist() == [False, False, True, False, False]


def test_each_time_of_the_model_has_its_report_and_a_mean_over_a_period_has_all():
    forecast = region().expand_dims(time=NOON + HOUR * np.array([0, 6]))
    table = hourly([-1, 2, 4, 7])
    assert used(forecast, table).tolist() == [True, False, False, True]
    forecast["ends"] = ("time", "end"), NOON + HOUR * np.array([[-3, 3], [3, 9]])
    forecast.time.attrs["bounds"] = "ends"
    assert used(forecast, table).all()


@pytest.mark.parametrize("error_std", [None, 0.7])
@pytest.mark.parametrize("form", ["sets", "one table", "celsius", "whole degrees"])
def test_rounded_copies_are_duplicates(form, error_std):
    table = network(40)
    copy = table.round({"lat": 2, "lon": 2, "t (K)": 0 if form == "whole degrees" else 1})
    if form == "celsius":
        copy["t (degC)"] = (copy.pop("t (K)") * 0 + table["t (K)"] - 273.15).round(1)
    given = pd.concat([table, copy]) if form == "one table" else [table, copy]
    is_used = used(region(290, units="K"), given, error_std=error_std)
    assert is_used.tolist() == [True] * 40 + [False] * 40


@pytest.mark.parametrize("seed", range(10))
def test_a_second_instrument_at_each_site_is_no_copy(seed):
    table = network(30, seed)
    noise = np.random.default_rng(seed + 99).normal(0, 0.5, (2, 30))
    both = [table.assign(**{"t (K)": (table["t (K)"] + draw).round(1)}) for draw in noise]
    is_used = used(region(290, units="K"), both, error_std=0.5)
    np.testing.assert_array_equal(is_used[30:], both[0]["t (K)"] != both[1]["t (K)"])


def test_a_mooring_that_wanders_is_one_site():
    hours = np.arange(-12, 12)
    wander = np.random.default_rng(0).normal(0, 0.003, (2, 40, 24))
    sites = network(40)[["lat", "lon"]].to_numpy().T[:, :, None] + wander
    table = hourly(np.tile(hours, 40), lat=sites[0].ravel(), lon=sites[1].ravel())
    is_used = used(region().assign_coords(time=NOON), table).reshape(40, 24)
    assert is_used[:, 12].all() and is_used.sum() <= 42


def test_another_instrument_counts_though_it_reports_minutes_later():
    later = rows(time=NOON + np.timedelta64(5, "m"), t=20.7)
    assert used(region().assign_coords(time=NOON), [hourly([0]), later]).all()


def test_reports_at_other_times_of_a_period_are_no_copies():
    forecast = region(290, units="K").expand_dims(time=[NOON])
    forecast["ends"] = ("time", "end"), [NOON + HOUR * np.array([-6, 6])]
    forecast.time.attrs["bounds"] = "ends"
    table = pd.concat(network(20).assign(time=NOON + hour * HOUR) for hour in (-3, 0, 3))
    assert used(forecast, table, error_std=1).all()


def test_sites_on_a_mesh_are_told_apart_as_on_a_grid():
    mesh = region(290, units="K").stack(cell=("lat", "lon")).reset_index("cell")
    minutes = np.random.default_rng(1).integers(-120, 120, 600).astype("m8[m]")
    assert used(mesh.assign_coords(time=NOON), network(600).assign(time=NOON + minutes)).sum() > 570
    table, at_points = network(40), rows(t__K=290.0)
    copy = table.round({"lat": 3, "lon": 3, "t (K)": 1})
    assert used(mesh, [table, copy, at_points]).tolist() == [True] * 40 + [False] * 40 + [True]
