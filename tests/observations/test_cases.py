"""Observations that have broken other systems."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xr_wenkf as wk
from tests.ensembles import globe, gridded, increment, plane, points, scattered, staggered, volume


def analyse(ensemble, data, error_std=0.3, **options):
    return ensemble.wenkf.assimilate(data, error_std=error_std, seed=1, **options)


def statuses(ensemble, data, **options):
    return ensemble.wenkf.innovations(data, **options).status.values.tolist()


def test_nan_in_a_value_or_a_position_is_as_if_the_row_were_absent():
    ensemble = plane()
    data = points("u", [1, np.nan, 2, 3, 9.97e36], x=[3, 4, np.nan, 9, 2], y=5.5)
    assert statuses(ensemble, data) == ["used", "missing", "missing", "used", "missing"]
    xr.testing.assert_allclose(analyse(ensemble, data), analyse(ensemble, data[[0, 3]]))


def test_a_bad_error_spoils_only_its_row():
    ensemble, data = plane(), points("u", [1, 2, 3, 4], x=[1, 5, 9, 13], y=3)
    errors = np.array([0, -1, np.nan, 0.3])
    assert statuses(ensemble, data, error_std=errors) == ["invalid_error"] * 3 + ["used"]
    with pytest.warns(UserWarning, match="3 of 4 .* mainly as 'invalid_error'"):
        xr.testing.assert_allclose(analyse(ensemble, data, errors), analyse(ensemble, data[3:]))


def test_longitudes_wrap_and_latitudes_do_not():
    ensemble = globe()
    xr.testing.assert_allclose(
        *(analyse(ensemble, points("t", 282, lon=lon, lat=3)) for lon in (355, -5))
    )
    assert (
        statuses(ensemble, points("t", [280] * 2, lon=[5, -790.2], lat=[95, 3])) == ["outside"] * 2
    )


def test_the_cap_beyond_the_last_row_of_a_globe_is_inside():
    ensemble = globe().isel(lat=slice(1, -1))
    table = ensemble.wenkf.innovations(points("t", 280, lon=20, lat=88))
    assert table.predicted == pytest.approx(float(ensemble.t.sel(lon=20, lat=80).mean()))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (points("u", [1, np.nan, 1], x=[-9, 1, -3], y=1), "1 missing, 2 outside"),
        (points("u", [], x=1, y=1), "none was given"),
        ([], "none was given"),
    ],
)
def test_no_usable_observation_gives_the_forecast_and_a_warning(data, message):
    with pytest.warns(UserWarning, match=message):
        xr.testing.assert_equal(analyse(plane(), data, inflation=2), plane())


def test_coasts_land_and_the_sea_floor():
    ensemble = volume().assign_coords(
        level=("level", [5.0, 50, 500], {"units": "m", "positive": "down"})
    )
    ensemble["t"] = ensemble.t.where((ensemble.x > 3) & ((ensemble.x > 8) | (ensemble.level < 100)))
    data = points("t", [0] * 5, x=[3.4, 1.5, 6, 11, 11], y=2.25, depth=[5, 5, 60, 900, 0])
    table, mean = ensemble.wenkf.innovations(data), ensemble.t.mean("member").isel(level=0)
    assert table.status.values.tolist() == ["used", "masked", "masked", "outside", "used"]
    np.testing.assert_allclose(table.predicted[[0, 4]], mean.sel(x=[4, 11]).interp(y=2.25))


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("kind", ["height", "pressure", "field", "transformed"])
def test_a_linear_field_is_predicted_exactly(order, kind):
    random = np.random.default_rng(0)
    x, y, z = random.uniform([0, 0, 200], [13, 11, 800], (30, 3)).T
    ensemble = volume((100.0, 400, 1000)[::order])
    name, shape = ("pressure", np.log) if kind == "pressure" else ("height", np.asarray)
    ensemble.level.attrs = (
        {"units": "Pa"} if kind == "pressure" else {"units": "m", "positive": "up"}
    )
    heights = ensemble.level
    if kind == "field":
        heights = ensemble.level + 3 * ensemble.x - ensemble.y
        ensemble = ensemble.assign(altitude=heights.assign_attrs(units="m")).drop_vars("level")
    linear = 2 * ensemble.x - ensemble.y + 0.1 * heights.copy(data=shape(heights.values))
    ensemble["t"] = ensemble.t * 0 + linear.variable
    ensemble = ensemble.wenkf.label(z="level") if kind == "transformed" else ensemble
    table = ensemble.wenkf.innovations(points("t", x, x=x, y=y, **{name: z}))
    np.testing.assert_allclose(table.predicted, 2 * x - y + 0.1 * shape(z), atol=1e-9)


def test_levels_must_be_given_and_must_match():
    ensemble = volume()
    with pytest.raises(ValueError, match="3 entries along 'level'"):
        analyse(ensemble, points("t", 1, x=1, y=1))
    data = points("t", [1, 1], x=1, y=1, pressure=[85000, 50000])
    data.pressure.attrs["units"] = "Pa"
    one = ensemble.sel(level=850)
    one.level.attrs["standard_name"] = "air_pressure"
    assert statuses(one, data) == ["used", "outside"]


def test_a_staggered_field_is_interpolated_on_its_own_coordinates():
    ensemble = staggered()
    table = ensemble.wenkf.innovations(points("u", 0, x=0.25, y=3.5))
    assert table.predicted == pytest.approx(float(ensemble.u.interp(x_face=0.25, y=3.5).mean()))


@pytest.mark.parametrize(
    ("model", "units", "factor", "offset"),
    [
        ("K", "degC", 1, 273.15),
        ("kelvin", "degrees C", 1, 273.15),
        ("degree_C", "degF", 5 / 9, -160 / 9),
        ("Pa", "hPa", 100, 0),
        ("Pa", "mb", 100, 0),
        ("m s**-1", "km/h", 1 / 3.6, 0),
        ("1e-3", "psu", 1, 0),
    ],
)
def test_units_are_converted_with_no_offset_on_the_error(model, units, factor, offset):
    ensemble = globe()
    ensemble.t.attrs["units"] = model
    data = points("t", (281 - offset) / factor, units, lon=10, lat=10)
    expected = analyse(ensemble, points("t", 281, lon=10, lat=10))
    xr.testing.assert_allclose(analyse(ensemble, data, 0.3 / factor), expected)


def test_incompatible_units_are_both_named():
    with pytest.raises(ValueError, match="from 'hPa' to 'K'"):
        analyse(globe(), points("t", 1, "hPa", lon=1, lat=1))


def in_time(times):
    return volume().rename(level="time").assign_coords(time=times)


def at_times(times):
    return points(
        "t", np.arange(len(times)), x=2, y=2, time=pd.to_datetime(times, format="ISO8601").values
    )


def test_windows_are_half_open():
    ensemble = in_time(pd.date_range("2020-01-01", periods=3, freq="6h"))
    data = at_times(["2020-01-01T03", "2019-12-31T21", "2020-01-01T15", None])
    table = ensemble.wenkf.innovations(data)
    assert table.status.values.tolist() == ["used", "used", "outside_window", "missing"]
    np.testing.assert_allclose(table.predicted[:2], ensemble.t[:, [1, 0], 2, 2].mean("member"))
    assert statuses(ensemble, wk.Observations(data[:2], window="2h")) == ["outside_window"] * 2
    assert abs(increment(ensemble, analyse(ensemble, data[:1])).t[:, 2, 2]).min() > 0


def test_a_single_time_has_a_window_of_a_day_or_its_bounds():
    ensemble = in_time(pd.date_range("2020-01-15", periods=3)).isel(time=0)
    data = at_times(["2020-01-15T11", "2020-01-20", "2020-02-01"])
    assert statuses(ensemble, data) == ["used", "outside_window", "outside_window"]
    assert statuses(ensemble, wk.Observations(data, match_time=False)) == ["used"] * 3
    ensemble["time_bnds"] = "side", pd.to_datetime(["2020-01-01", "2020-02-01"])
    ensemble.time.attrs["bounds"] = "time_bnds"
    assert statuses(ensemble, data) == ["used", "used", "outside_window"]
    with pytest.raises(ValueError, match="plain numbers"):
        statuses(ensemble, data.assign_coords(time=("obs", [43845.0] * 3)))


@pytest.mark.parametrize("calendar", ["360_day", "noleap"])
def test_other_calendars_are_matched_by_date(calendar):
    ensemble = in_time(xr.date_range("2020-03-01", periods=3, calendar=calendar, use_cftime=True))
    table = ensemble.wenkf.innovations(at_times(["2020-03-03", "2020-03-31", "2020-03-01T05"]))
    assert table.status.values.tolist() == ["used", "outside_window", "used"]
    np.testing.assert_allclose(table.predicted[[0, 2]], ensemble.t[:, [2, 0], 2, 2].mean("member"))


def test_a_repeated_row_counts_once_and_two_values_at_one_place_both_count():
    ensemble, data = plane(), points("u", [1, 2, 1], x=3.5, y=4.5)
    assert statuses(ensemble, [data, data[:1]]) == ["used", "used", "duplicate", "duplicate"]
    xr.testing.assert_allclose(analyse(ensemble, data), analyse(ensemble, data[:2]))
    merged = analyse(ensemble, points("u", 1.5, x=3.5, y=4.5), 0.3 / np.sqrt(2), method="wavelet")
    xr.testing.assert_allclose(
        analyse(ensemble, data, method="wavelet").mean("member"), merged.mean("member")
    )


def test_two_values_at_one_place_get_independent_noise():
    ensemble = plane(4, 4, 2000)
    analysis = analyse(ensemble, points("u", [0, 0.1], x=1, y=1), 0.01, method="sample")
    assert analysis.u[:, 1, 1].std() == pytest.approx(0.01 / np.sqrt(2), rel=0.06)


@pytest.mark.parametrize("count", [20, 1200])
@pytest.mark.filterwarnings("ignore:The stated errors")
def test_the_order_of_rows_does_not_matter(count):
    ensemble = plane()
    data = scattered(ensemble, "u", count)
    xr.testing.assert_allclose(analyse(ensemble, data), analyse(ensemble, data[::-1]), atol=1e-4)


def test_an_unknown_name_lists_the_candidates():
    for data in (points("temp", 1, x=1, y=1), points("temp", 1, x=1, y=1).to_dataset()):
        with pytest.raises(ValueError, match=r"'temp'.*candidates are \['u', 'v'\]"):
            analyse(plane(), data)


def test_outliers_are_rejected_only_on_request():
    ensemble, data = plane(), points("u", [0, 50], x=[2, 9], y=3)
    assert statuses(ensemble, data, error_std=1) == ["used", "used"]
    checked = wk.Observations(data, 0.3, outlier_threshold=4)
    assert statuses(ensemble, checked) == ["used", "outlier"]
    xr.testing.assert_allclose(analyse(ensemble, checked, None), analyse(ensemble, data[:1]))


@pytest.mark.parametrize("method", ["auto", "wavelet"])
@pytest.mark.parametrize("lazy", [False, True])
def test_an_operator_is_observed_like_a_variable(method, lazy):
    ensemble = volume().wenkf.label(periodic="x")
    ensemble = ensemble.chunk(level=1) if lazy else ensemble

    def column_energy(state):
        return (state.t**2).sum("level")

    data = gridded(ensemble.assign(energy=column_energy), "energy")
    options = {"method": method, "update": "denkf"}
    analysis = analyse(ensemble, wk.Observations(data, operator=column_energy), **options)
    xr.testing.assert_allclose(
        analysis.t, analyse(ensemble.assign(energy=column_energy), data, **options).t
    )
    assert list(analysis) == ["t"]


def test_an_operator_may_select_a_level():
    ensemble, data = volume(), points("top", 1, x=2.5, y=3)
    derived = wk.Observations(data, operator=lambda state: state.t.isel(level=2))
    direct = data.rename("t").assign_coords(level=500.0)
    xr.testing.assert_allclose(*(analyse(ensemble, d, update="denkf") for d in (derived, direct)))
