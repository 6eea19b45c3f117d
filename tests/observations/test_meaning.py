"""Times, places, units and flags as products state them."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xr_wenkf as wk
from tests.ensembles import LAT, LON, layers, points, region, rows
from xr_wenkf.metadata.units import conversion

NOON, HOUR = np.datetime64("2021-06-01T12", "ns"), np.timedelta64(1, "h")


def seen(ensemble, data):
    return ensemble.wenkf.innovations(data)


def statuses(ensemble, data):
    return seen(ensemble, data).status.values.tolist()


def from_text(folder, text):
    (folder / "table.txt").write_text(text, encoding="utf-8")
    return wk.open_observations(folder / "table.txt")


@pytest.mark.parametrize("name", ["valid", "time_utc", "Date/Time", "when", "obs_date"])
@pytest.mark.parametrize("form", ["file", "text", "dates"])
def test_dates_count_under_any_name(name, form, tmp_path):
    table = rows(**{name: ["2021-06-01 12:00", "2019-01-15 00:00"]}, t=20.0)
    if form == "file":
        table = from_text(tmp_path, table.to_csv(index=False))
    elif form == "dates":
        table[name] = pd.to_datetime(table[name])
    for ensemble in (region().assign_coords(time=NOON), region().assign(ocean_time=NOON)):
        assert statuses(ensemble, table) == ["used", "outside_window"]


def test_dates_that_are_not_used_are_warned_of():
    dates = NOON + HOUR * np.array([0, 99])
    with pytest.warns(UserWarning, match="'reference_date' .* not taken for its valid time"):
        seen(region().assign_coords(time=NOON), rows(reference_date=dates, t=[1.0, 2]))
    with pytest.warns(UserWarning, match="the ensemble has no date"):
        seen(region(), rows(time=dates, t=1.0))
    with pytest.warns(UserWarning, match="pass its length as window"):
        seen(
            region().assign_coords(time=NOON), rows(time=NOON + HOUR * np.array([-9, 0, 30]), t=1.0)
        )


@pytest.mark.parametrize("stored", [True, False])
def test_forecasts_are_matched_at_their_valid_time(stored):
    starts = xr.Variable(
        "time", NOON + HOUR * np.array([0, 24]), {"standard_name": "forecast_reference_time"}
    )
    ensemble = xr.concat([layers("step", None, [10 * k + 1, 10 * k + 2]) for k in (0, 1)], "time")
    ensemble = ensemble.assign_coords(
        time=starts, step=(HOUR * np.array([24, 48])).astype("m8[ns]")
    )
    if stored:
        ensemble = ensemble.assign_coords(valid_time=ensemble.time + ensemble.step)
        ensemble.valid_time.attrs = {}
    table = seen(ensemble, rows(time=NOON + HOUR * np.array([0, 24, 48, 72]), t=0.0))
    np.testing.assert_allclose(table.predicted, [np.nan, 1, 11, 12])


@pytest.mark.parametrize("steps", [[6] * 4, [6, 3, 9, 6]])
def test_one_table_for_every_cycle_uses_each_row_once(steps):
    hours = np.arange(3, 26)
    table, lengths = rows(time=NOON + HOUR * hours, lon=10 + hours / 2, t=20.0), iter(steps)

    def advance(state):
        return state.assign_coords(time=state.time + HOUR * next(lengths))

    analyses = wk.cycle(
        region().assign_coords(time=NOON), advance, [table] * 4, error_std=1, method="sample"
    )
    list(analyses)
    used = analyses.history.used.sel(variable="t").values
    assert sum(used) == 23
    assert used[0] == 6


def mapped(mapping, x, y, attrs):
    ensemble = region().rename(lat="y", lon="x").assign(crs=((), 0, mapping))
    ensemble = ensemble.assign_coords(x=("x", x, attrs[0]), y=("y", y, attrs[1]))
    return ensemble.assign(t=(ensemble.t - 20 + ensemble.x).assign_attrs(grid_mapping="crs"))


@pytest.mark.parametrize("west", [-8, 352])
def test_rotated_longitudes_past_360(west):
    pole = {"grid_mapping_name": "rotated_latitude_longitude"}
    pole |= {"grid_north_pole_latitude": 37.5, "grid_north_pole_longitude": 177.5}
    attrs = [
        {"standard_name": f"grid_{n}", "units": "degrees", "axis": a}
        for n, a in (("longitude", "X"), ("latitude", "Y"))
    ]
    ensemble = mapped(pole, west + LON - 10, LAT - 25, attrs)
    # The origin of the rotated grid lies opposite its pole.
    np.testing.assert_allclose(
        seen(ensemble, rows(lat=52.5, lon=-2.5, t=0.0)).predicted, west + 8, atol=1e-6
    )


@pytest.mark.parametrize(
    ("units", "scale", "extra"),
    [("km", 1, {}), ("m", 1e3, {"towgs84": [375.0, -111, 431, 0, 0, 0, 0]})],
)
def test_false_eastings_are_in_the_units_of_the_axes(units, scale, extra):
    mapping = {"grid_mapping_name": "transverse_mercator", "longitude_of_central_meridian": -2.0}
    mapping |= {"latitude_of_projection_origin": 49.0, "scale_factor_at_central_meridian": 1.0}
    mapping |= {
        "false_easting": 400.0 * scale,
        "false_northing": 200.0 * scale,
        "earth_radius": 6371e3,
        **extra,
    }
    attrs = [{"standard_name": f"projection_{n}_coordinate", "units": units} for n in "xy"]
    ensemble = mapped(mapping, 50 * scale * (LON - 10), 50 * scale * (LAT - 20), attrs)
    assert seen(ensemble, rows(lat=49.0, lon=-2.0, t=0.0)).predicted == pytest.approx(
        400 * scale, rel=1e-3
    )


@pytest.mark.parametrize(
    ("units", "factor"), [("degrees_west", -1), ("Degrees", 1), ("radians", np.pi / 180)]
)
def test_longitudes_in_any_angle(units, factor):
    ensemble, data = region() + region().lon, points("t", 0, lat=25, lon=15.5)
    other = data.assign_coords(lon=("obs", [15.5 * factor], {"units": units}))
    assert seen(ensemble, other).predicted == pytest.approx(35.5)
    assert seen(
        ensemble.assign_coords(lon=("lon", LON * factor, {"units": units})), data
    ).predicted == pytest.approx(35.5)


SALT = ["psu", "1", "1e-3", "0.001", "g/kg", "gram/kilogram", "PSS-78"]


@pytest.mark.parametrize("model", SALT)
def test_35_stays_35(model):
    for units in SALT:
        assert seen(
            region(35, "salt", units=model), points("salt", 35, units, lat=25, lon=15)
        ).value == pytest.approx(35)


@pytest.mark.parametrize(
    ("name", "units", "model", "value"),
    [
        ("t", "° C", "K", 280.15),
        ("t", "deg. C", "K", 280.15),
        ("t", "degrees centigrade", "K", 280.15),
        ("t", "℃", "K", 280.15),
        ("u", "m s⁻¹", "km/h", 25.2),
        ("ice", "%", "(0 - 1)", 0.07),
        ("o3", "ppb", "mol mol-1", 7e-9),
        ("q", "g/kg", "1", 0.007),
        ("tp", "mm", "kg m-2", 7),
        ("pr", "mm/h", "kg m-2 s-1", 7 / 3600),
        ("tp", "kg m-2", "m", 0.007),
        ("salt", "psu", "kg/kg", 0.007),
        ("o3", "ppb", "kg kg-1", 7e-9 * 47.997 / 28.965),
        ("o3", "ppb", "mol mol-1 dry", 7e-9),
        ("oxygen_in_sea_water", "umol/kg", "mmol m-3", 7 * 1.025),
    ],
)
def test_usual_units_are_converted(name, units, model, value):
    assert seen(
        region(name=name, units=model), points(name, 7, units, lat=25, lon=15)
    ).value == pytest.approx(value)


@pytest.mark.parametrize(
    ("name", "units", "model"),
    [
        ("t", "degree * Celsius", "K"),
        ("t", "degrees", "K"),
        ("tracer", "ppb", "kg kg-1"),
        ("tracer", "ug/m3", "ppm"),
        ("tracer", "mm", "kg m-2"),
        ("water_vapor", "g m-3", "kg kg-1"),
        ("snow_depth", "mm", "kg m-2"),
    ],
)
def test_units_that_only_seem_to_convert_are_refused(name, units, model):
    with pytest.raises(ValueError, match="Cannot convert"):
        seen(region(name=name, units=model), points(name, 7, units, lat=25, lon=15))


def test_a_set_that_is_mostly_unused_gives_its_main_reason():
    data = rows(lon=[15.0, 90, 91, 16], t=[20, 20, 20, np.nan])
    with pytest.warns(UserWarning, match="2 of 3 observations of 't' .* 'outside'"):
        region().wenkf.assimilate(data, error_std=1)


def flagged_table(flags, **attrs):
    table = rows(lon=12.0 + np.arange(len(flags)), t=20.0, s=20.0).to_xarray()
    table.t.attrs["ancillary_variables"] = "verdict"
    return table.assign(verdict=("index", flags, attrs))


@pytest.mark.parametrize(
    ("flags", "attrs"),
    [
        ([1, 4, 2], {"flag_values": [1, 2, 4], "flag_meanings": "good probably_good bad"}),
        ([0, 6, 1], {"flag_masks": [1, 2, 4], "flag_meanings": "daytime sensor_failed night"}),
        (
            [b"1", b"4", b"2"],
            {"conventions": "Argo reference table 2", "standard_name": "status_flag"},
        ),
    ],
)
def test_flags_reject_rows_of_their_own_variable_and_stay_in_the_table(flags, attrs):
    ensemble, table = region().assign(s=region().t), flagged_table(flags, **attrs)
    result = seen(ensemble, table)
    assert result.status.values.tolist() == ["used", "flagged", "used"] + ["used"] * 3
    assert seen(region(), table.drop_vars("s")).verdict.values.tolist() == flags
    assert set(statuses(ensemble, wk.Observations(table, quality=False))) == {"used"}
    with_rule = wk.Observations(table, quality={"verdict": [flags[1]]})
    assert statuses(ensemble, with_rule)[:3] == ["flagged", "used", "flagged"]
    options = {"error_std": 1, "method": "sample", "update": "denkf"}
    kept, t = table.drop_vars("s").isel(index=[0, 2]), table.drop_vars("s")
    xr.testing.assert_allclose(*(region().wenkf.assimilate(d, **options) for d in (t, kept)))


@pytest.mark.parametrize("opener", [wk.open_observations, xr.load_dataset])
@pytest.mark.parametrize("limits", [np.array([0, 100], "i2"), np.array([0, 1], "f4"), None])
def test_the_valid_range_and_the_default_fill_are_missing(opener, limits, tmp_path):
    with netCDF4.Dataset(tmp_path / "ice.nc", "w") as file:
        file.createDimension("n", 3)
        file.createVariable("lat", "f4", "n")[:] = 25
        file.createVariable("lon", "f4", "n")[:] = [12, 13, 14]
        ice = file.createVariable("t", "i2", "n")
        ice[:2] = [80, 251]
        ice.setncatts({"scale_factor": 0.01} | ({} if limits is None else {"valid_range": limits}))
    table = opener(tmp_path / "ice.nc")
    second = "used" if limits is None else "missing"
    assert statuses(region(1), table) == ["used", second, "missing"]
    assert statuses(region(), table.assign(t=table.t + 20))[0] == "used"


@pytest.mark.parametrize("name", ["eta", "zeta", "flux"])
def test_a_variable_with_the_name_or_sign_of_a_coordinate_is_observed(name, tmp_path):
    table = rows(**{name: 0.3}, t=20.0).to_xarray()
    table[name].attrs = (
        {"positive": "up", "units": "W m-2" if name == "flux" else "m"} if name != "eta" else {}
    )
    table.to_netcdf(tmp_path / "obs.nc")
    ensemble = region().assign({name: region(0).t})
    assert set(seen(ensemble, wk.open_observations(tmp_path / "obs.nc"))["variable"].values) == {
        name,
        "t",
    }


@pytest.mark.parametrize("method", ["auto", "wavelet"])
@pytest.mark.parametrize("name", ["q", "salt"])
def test_land_stored_as_zero_is_land_and_is_reported(method, name):
    ensemble, buoys = region(35, name), rows(lon=[13.5, 18], **{name: 35.0})
    options = {"error_std": 0.1, "seed": 0, "method": method}
    with pytest.warns(UserWarning, match="48 cells of .* taken for land"):
        analysis = ensemble.where(ensemble.lon > 13, 0).wenkf.assimilate(buoys, **options)
    expected = ensemble.where(ensemble.lon > 13).wenkf.assimilate(buoys, **options).fillna(0)
    xr.testing.assert_allclose(analysis, expected)
    assert "took 48 cells" in analysis.history


def test_a_field_that_runs_down_to_zero_on_a_wall_is_no_land():
    ensemble = region() * (region().lon - 10)
    assert seen(ensemble, rows(lon=10.5, t=0.0)).predicted == pytest.approx(10)


@pytest.mark.parametrize(("member", "value"), [(0, 1e19), (3, -1e19), (5, 4e6)])
def test_a_member_that_has_blown_up_is_named(member, value):
    ensemble = region(280)
    ensemble.t[member, 3:5, 4:6] = value
    with pytest.raises(ValueError, match=f"'t' reaches .* in member {member}"):
        ensemble.wenkf.assimilate(rows(t=280.0), error_std=1)


def test_a_shower_in_one_member_has_not_blown_up():
    ensemble = abs(region(0)) * 1e-20
    ensemble.t[2, 5, 5] = 1e-4
    assert seen(ensemble, rows(t=0.0)).predicted == pytest.approx(1e-4 / 6)


@pytest.mark.parametrize(
    ("old", "new", "factor", "offset"),
    [
        ("degC", "K", 1, 273.15),
        ("K", "degC", 1, -273.15),
        ("hPa", "Pa", 100, 0),
        ("dbar", "hPa", 100, 0),
        ("km", "m", 1000, 0),
        ("m s**-1", "m s-1", 1, 0),
    ],
)
def test_units_that_differ_by_definition_convert_exactly(old, new, factor, offset):
    assert conversion(old, new, "it") == (factor, offset)
