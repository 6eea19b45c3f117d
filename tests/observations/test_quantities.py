"""An observation meets the model's field of the same quantity, medium, frame and kind."""

import warnings

import gsw
import numpy as np
import pytest
import xarray as xr

import xr_wenkf as wk
from tests.ensembles import LAT, LON, layers, points, region, rows

HERE = {"lat": 25.0, "lon": 15.0}
DEPTHS = np.array([10.0, 3000])
DECIBARS = gsw.p_from_z(-DEPTHS, 25)


def ocean(name, value=4.0, **attrs):
    state = layers("depth", [0, 4000], [value, value], units="m").rename(t=name)
    state[name].attrs = attrs
    return state


def measured(name, value, standard, units=None, **positions):
    values = np.broadcast_to(value, np.broadcast(value, *positions.values()).shape)
    array = points(name, values, units, **HERE, **positions)
    return array.assign_attrs(standard_name=standard).to_dataset()


def cast(**columns):
    return rows(depth__m=DEPTHS, **columns)


def turned(**fields):
    """A grid whose x points 30 degrees north of east. Each field is a value and its attributes."""
    j, i = np.meshgrid(np.arange(12.0), np.arange(14.0), indexing="ij")
    place = 0.01 * (i + 1j * j) * np.exp(1j * np.pi / 6)
    noise = 0.01 * (region(0).t.values)
    data = {name: (("member", "y", "x"), v + noise, attrs) for name, (v, attrs) in fields.items()}
    return xr.Dataset(data, {"lon": (("y", "x"), place.real), "lat": (("y", "x"), place.imag)})


def at_station(state, **columns):
    return state.wenkf.innovations(rows(lat=0.08, lon=0.04, **columns), error_std=1)


def named(value, standard):
    return value, {"standard_name": standard}


@pytest.mark.parametrize(
    ("name", "attrs", "kind"),
    [
        ("thetao", {}, "potential"),
        ("votemper", {}, "potential"),
        ("temp", {"long_name": "Potential Temperature"}, "potential"),
        ("t", {"standard_name": "sea_water_conservative_temperature"}, "conservative"),
        ("thetao_con", {}, "conservative"),
        ("t", {"standard_name": "sea_water_temperature"}, "in situ"),
        ("temp", {}, "in situ"),  # which says nothing, and so is compared as it is
    ],
)
@pytest.mark.parametrize(("units", "zero"), [("degC", 0), ("K", 273.15)])
def test_a_cast_gets_the_models_kind_of_temperature(name, attrs, kind, units, zero):
    salinity = gsw.SR_from_SP(38.0)
    expected = {
        "potential": gsw.pt0_from_t(salinity, 4, DECIBARS),
        "conservative": gsw.CT_from_t(salinity, 4, DECIBARS),
        "in situ": 4,
    }[kind]
    state = ocean(name, 4 + zero, units=units, **attrs).assign(ocean("so", 38))
    table = state.wenkf.innovations(cast(temperature__degC=4.0, salinity=38.0), error_std=0.1)
    np.testing.assert_allclose(table.value[:2], expected + zero, atol=1e-6)
    np.testing.assert_allclose([*table.value[2:], *table.error_std[:2]], [38, 38, 0.1, 0.1])


def test_potential_temperature_becomes_in_situ_again_and_may_be_lazy():
    theta = gsw.pt0_from_t(gsw.SR_from_SP(35.0), 4, DECIBARS)
    seen = measured("th", theta, "sea_water_potential_temperature", depth=DEPTHS).chunk()
    state = ocean("t", standard_name="sea_water_temperature")
    np.testing.assert_allclose(state.wenkf.innovations(seen, error_std=1).value, 4, atol=1e-6)


def test_salinity_is_converted_both_ways():
    absolute = gsw.SA_from_SP(38, DECIBARS, 15, 25)
    state = ocean("s", 38, standard_name="sea_water_absolute_salinity", units="g/kg")
    seen = state.wenkf.innovations(cast(PSAL=38.0), error_std=1)
    np.testing.assert_allclose(seen.value, absolute)
    seen = measured("SA", absolute, "sea_water_absolute_salinity", "g/kg", depth=DEPTHS)
    np.testing.assert_allclose(ocean("so", 38).wenkf.innovations(seen, error_std=1).value, 38)


def test_a_column_named_for_a_variable_is_that_variable():
    table = ocean("thetao").wenkf.innovations(cast(thetao=4.0), error_std=1)
    assert table.value.values.tolist() == [4, 4]


def test_nemo_under_teos_10_has_conservative_temperature():
    state = ocean("tn").assign(ndastp=0.0, neos=-1.0)
    table = state.wenkf.innovations(cast(sea_water_temperature=4.0), error_std=1)
    np.testing.assert_allclose(table.value, gsw.CT_from_t(gsw.SR_from_SP(35), 4, DECIBARS))


def test_air_temperature_and_its_error_become_potential():
    state = layers("plev", [1000, 300], [300, 300], units="hPa").rename(t="theta")
    factor = 2 ** (2 / 7)
    state.theta.attrs["units"] = "K"
    table = state.wenkf.innovations(rows(pressure__hPa=500, temperature__degC=-20), error_std=1)
    np.testing.assert_allclose([table.value[0], table.error_std[0]], [253.15 * factor, factor])


def test_a_mixing_ratio_becomes_a_specific_humidity():
    seen = measured("r", 25.0, "humidity_mixing_ratio", "g/kg")
    state = region(0.02, "q", standard_name="specific_humidity", units="kg/kg")
    np.testing.assert_allclose(state.wenkf.innovations(seen, error_std=1).value, 25 / 1025)


@pytest.mark.parametrize(
    ("observed", "modelled"),
    [
        ("air_temperature", "sea_water_temperature"),
        ("soil_temperature", "air_temperature"),
        ("dew_point_temperature", "air_temperature"),
        ("air_temperature", "air_potential_temperature"),  # with no pressure to convert it
        ("relative_humidity", "specific_humidity"),
        ("eastward_wind", "eastward_sea_water_velocity"),
        ("x_wind", "eastward_wind"),
        ("sea_surface_wave_significant_height", "surface_snow_thickness"),
        ("sea_surface_height_above_sea_level", "sea_surface_height_above_geoid"),
    ],
)
def test_a_shared_name_is_not_enough(observed, modelled):
    state, seen = region(name="a", standard_name=modelled), measured("a", 20.0, observed)
    for form in (seen, seen.a):
        with pytest.raises(ValueError, match=f"'a' is {observed}, but .* is {modelled}"):
            state.wenkf.innovations(form, error_std=1)
    with pytest.warns(UserWarning, match="compared as they are"):
        table = state.wenkf.innovations(wk.Observations(seen, 1, variable={"a": "a"}))
    assert table.value.item() == 20


def test_the_levels_tell_the_medium_of_a_bare_name():
    with pytest.raises(ValueError, match=r"air_temperature, but .* below the surface"):
        ocean("temp").wenkf.innovations(measured("temp", 4.0, "air_temperature", depth=5))


def test_a_wrong_namesake_gives_way_to_the_right_quantity():
    state = region(5, "t", standard_name="soil_temperature")
    state["air"] = region(9, standard_name="air_temperature").t
    table = state.wenkf.innovations(measured("t", 9.0, "air_temperature"), error_std=1)
    np.testing.assert_allclose(table.predicted, 9)


def test_two_equal_candidates_are_refused():
    state = region(5, "a", standard_name="air_temperature")
    with pytest.raises(ValueError, match=r"each of the model's \['a', 'b'\]"):
        state.assign(b=state.a).wenkf.innovations(measured("t", 9.0, "air_temperature"))


def test_winds_currents_and_ice_drift_keep_apart():
    state = turned(
        uos=named(0.3, "sea_water_x_velocity"),
        vos=named(0, "sea_water_y_velocity"),
        Uwind=named(8, "x_wind"),
        Vwind=named(0, "y_wind"),
        siu=named(0.1, "sea_ice_x_velocity"),
        siv=named(0, "sea_ice_y_velocity"),
    )
    columns = {
        "eastward_wind": 0,
        "northward_sea_water_velocity": 0,
        "eastward_sea_ice_velocity": 0,
    }
    expected = [8 * 0.75**0.5, 0.15, 0.1 * 0.75**0.5]
    np.testing.assert_allclose(at_station(state, **columns).predicted, expected, atol=1e-4)
    with pytest.raises(ValueError, match="eastward_wind"):
        at_station(state[["uos", "vos"]], eastward_wind=8)


def test_a_bare_u_takes_the_medium_of_its_model():
    state = turned(u=(1, {}), v=(0, {}), salt=(35, {}))
    assert at_station(state, eastward_sea_water_velocity=1).status.item() == "used"
    with pytest.raises(ValueError, match="eastward_wind"):
        at_station(state, eastward_wind=8)


@pytest.mark.parametrize(("flag", "expected"), [(1, [75**0.5, 5]), (0, [10, 0])])
def test_grib_says_whether_its_winds_lie_along_the_grid(flag, expected):
    attrs = {"GRIB_uvRelativeToGrid": flag}
    state = turned(
        u=(10, attrs | {"standard_name": "eastward_wind"}),
        v=(0, attrs | {"standard_name": "northward_wind"}),
    )
    table = at_station(state, eastward_wind=0, northward_wind=0)
    np.testing.assert_allclose(table.predicted, expected, atol=1e-3)


def test_a_speed_and_a_direction_meet_what_the_model_has():
    state = region(3, "uas").assign(region(4, "vas"))
    report = rows(wind_speed=[10.0, 0, 5], wind_dir=[270, np.nan, 45], wind_dir_qc=[0, 0, 9])
    flagged = wk.Observations(report, {"wind_speed": 2}, quality={"wind_dir_qc": [0]})
    table = state.wenkf.innovations(flagged)
    side = -(12.5**0.5)
    np.testing.assert_allclose(table.value, [10, 0, side, 0, 0, side], atol=1e-12)
    assert (table.status[[2, 5]] == "flagged").all() and (table.error_std == 2).all()
    speed = state.wenkf.innovations(report[["lat", "lon", "wind_speed"]], error_std=1)
    np.testing.assert_allclose(speed.predicted, np.hypot(state.uas, state.vas).sel(HERE).mean())
    both = state.assign(region(7, "si10", standard_name="wind_speed"))
    with pytest.warns(UserWarning, match="Ignoring the observations of .'wind_dir'."):
        table = both.wenkf.innovations(report.drop(columns="wind_dir_qc"), error_std=1)
    assert set(table["variable"].values) == {"si10"}


def test_the_level_of_a_wind_chooses_between_the_surface_and_the_air_above():
    aloft = layers("plev", [1000, 500], [20, 20], units="hPa").t
    state = region(3, "u10").assign(v10=region(0).t, ua=aloft, va=0 * aloft)
    high = rows(pressure__hPa=700, eastward_wind=21)
    for table, expected in ((high, 20), (rows(eastward_wind=4), 3)):
        np.testing.assert_allclose(state.wenkf.innovations(table).predicted, expected)
    with pytest.warns(UserWarning, match=r"aloft by their 'pressure'.*'u10' lies at the ground"):
        assert state[["u10", "v10"]].wenkf.innovations(high).status.item() == "outside"
    low = rows(pressure__hPa=987.3, eastward_wind=4)  # a station's own pressure
    assert state[["u10", "v10"]].wenkf.innovations(low).status.item() == "used"


def test_a_wind_normal_to_edges_is_not_taken_for_zonal_in_silence():
    east, north = (np.ravel(degrees) for degrees in np.meshgrid(LON, LAT))
    normal = ("member", "edge"), region().t.values.reshape(6, -1), {"long_name": "normal velocity"}
    state = xr.Dataset({"u": normal}, {"lon": ("edge", east), "lat": ("edge", north)})
    with pytest.warns(UserWarning, match="normal to each edge"):
        state.wenkf.innovations(rows(u=1.0))
    with pytest.raises(ValueError, match="normal to edges"):
        state.wenkf.innovations(measured("u", 1.0, "eastward_wind"))


@pytest.mark.parametrize(
    ("name", "attrs"),
    [
        ("clim", {}),
        ("other", {"long_name": "first guess"}),
        ("other", {"cell_methods": "time: mean within years time: mean over years"}),
        ("other", {"coverage_content_type": "modelResult"}),
        ("hs_unfiltered", {}),
        ("raw_hs", {}),
    ],
)
def test_climatologies_and_copies_are_no_observations(name, attrs):
    waves = "sea_surface_wave_significant_height"
    table = measured(name, 1.0, waves).assign(measured("significant", 2.0, waves))
    table[name].attrs |= attrs
    assert region(2, "swh").wenkf.innovations(table).value.values.tolist() == [2]


def test_columns_of_one_quantity_count_once_where_they_overlap():
    state, standard = region(2, "tas"), "air_temperature"
    table = measured("one", [1.0, np.nan], standard).assign(measured("two", [2.0, 3], standard))
    with pytest.warns(UserWarning, match="only 'one' is used"):
        np.testing.assert_array_equal(state.wenkf.innovations(table).value, [1, np.nan, np.nan, 3])
    assert state.wenkf.innovations(table, error_std={"one": 1, "two": 2}).value.count() == 3
    table["two"] = table.two.where(table.one.isnull())
    assert (state.wenkf.innovations(table).status == "used").sum() == 2


def test_units_of_one_and_a_thousandth_need_to_know_what_they_are_of():
    assert region(35, "s", units="1e-3").wenkf.innovations(rows(s__1=35.0)).value.item() == 35
    with pytest.raises(ValueError, match="for a salinity these mean the same"):
        region(35, "c", units="1e-3").wenkf.innovations(rows(c__1=35.0))
    state = region(8, "q", units="1e-3", standard_name="specific_humidity")
    np.testing.assert_allclose(state.wenkf.innovations(rows(q__1=0.008)).value, 8)


@pytest.mark.parametrize(
    ("given", "stored", "expected"),
    [("KM", "m", 1e3), ("MM", "M", 1e-3), ("CM/S", "m s-1", 0.01), ("M", "mol/m3", 1e3)],
)
def test_units_in_capitals_are_read(given, stored, expected):
    seen = rows(**{f"t__{given}": 1.0})
    np.testing.assert_allclose(region(units=stored).wenkf.innovations(seen).value, expected)


def air_with_a_surface():
    aloft = layers("plev", [1000, 500], [280, 250], units="hPa").t
    return region(290, "t2m").assign(ta=aloft)


def test_a_level_keeps_a_column_off_the_surface():
    state = air_with_a_surface()
    seen = measured("T500", 250.0, "air_temperature", plev=500)
    seen.T500.attrs["long_name"] = "Temperature @ Isobaric surface"
    np.testing.assert_allclose(state.wenkf.innovations(seen).predicted, 250)
    state = state.drop_vars("plev")
    field = state.ta.mean("member").rename("air_temperature").to_dataset()
    np.testing.assert_allclose(state.wenkf.innovations(field).innovation, 0, atol=1e-9)


@pytest.mark.parametrize("more", [{"wind_speed": 5.0}, {"wind_speed": 5.0, "wind_dir": 217.0}])
def test_a_speed_beside_its_components_does_not_count_again(more):
    state = region(3, "u").assign(region(4, "v"))
    assert state.wenkf.innovations(rows(u=3.0, v=4.0, **more)).sizes["observation"] == 2


def test_a_corrected_column_is_no_correction():
    table = measured("sst_corr", 1.0, "sea_surface_temperature")
    table = table.assign(measured("sst_raw", 2.0, "sea_surface_temperature"))
    assert region(name="tos").wenkf.innovations(table).value.item() == 1


def test_a_bare_name_is_not_converted_against_a_mapping():
    seen = wk.Observations(cast(temp=4.0), variable={"temp": "thetao"})
    assert ocean("thetao").wenkf.innovations(seen).value.values.tolist() == [4, 4]
    assert region(0.5, "s", units="1").wenkf.innovations(rows(**{"s__%": 50})).value.item() == 0.5


@pytest.mark.parametrize("name", ["temperature", "temperature__degC"])
def test_a_potential_temperature_without_units_is_in_kelvins(name):
    state = layers("plev", [1000, 300], [300, 300], units="hPa").rename(t="theta")
    table = state.wenkf.innovations(rows(pressure__hPa=1000, **{name: 20.0}))
    np.testing.assert_allclose(table.value, 293.15)


@pytest.mark.parametrize(
    "columns",
    [{"height__m": [2, 10]}, {"pressure__hPa": [1003.0, 951.2], "elevation": [20, 560]}],
)
def test_a_stations_own_height_or_pressure_keeps_it_at_the_surface(columns):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Ignoring 'pressure'")
        table = air_with_a_surface().wenkf.innovations(
            rows(lat=[24, 25], air_temperature=291.0, **columns)
        )
    np.testing.assert_allclose(table.predicted, 290)


@pytest.mark.parametrize(
    ("state", "column"),
    [
        (air_with_a_surface()[["ta"]].sel(plev=500), "t2m"),
        (air_with_a_surface()[["ta"]].sel(plev=[500]), "t2m"),
        (region(name="ta850", standard_name="air_temperature"), "t2m"),
        (ocean("thetao").sel(depth=4000), "sst"),
        (region(name="tasmax", standard_name="air_temperature"), "t2m"),
        (turned(ubar=(1, {}), vbar=(0, {})), "eastward_sea_water_velocity"),
    ],
)
def test_the_surface_meets_no_other_level_no_maximum_and_no_depth_mean(state, column):
    with pytest.raises(ValueError, match="No variable of the ensemble matches"):
        state.wenkf.innovations(rows(**{column: 1.0}))


def test_neither_the_sea_floor_nor_a_barometer_gives_an_sst_a_level():
    seen = measured("sst", 15.0, "sea_surface_temperature", depth=1000, pressure=1013)
    seen.depth.attrs["standard_name"] = "sea_floor_depth_below_sea_surface"
    state = layers("depth", [0, 1000], [15, 5], units="m").rename(t="thetao")
    np.testing.assert_allclose(state.wenkf.innovations(seen).predicted, 15)


@pytest.mark.parametrize(
    "columns",
    [
        {"variable": "t", "value": 10.0, "unit": "kt"},
        {"t": 10.0, "units": "kt"},
        {"t": 10, "t_unit": "kt"},
    ],
)
def test_units_may_stand_in_a_column(columns):
    table = region(units="m/s").wenkf.innovations(rows(**columns))
    np.testing.assert_allclose(table.value, 1852 / 360)


def test_packed_integers_are_decoded_and_lost_flags_are_refused():
    packed = points("t", 1200, **HERE).astype("i2").assign_attrs(scale_factor=0.01, add_offset=8)
    for form in (packed, packed.to_dataset()):
        assert region().wenkf.innovations(form).value.item() == 20
    with pytest.raises(ValueError, match=r"without \['t_qc'\]"):
        region().wenkf.innovations(packed.assign_attrs(ancillary_variables="t_qc"))


def test_an_error_in_percent_of_other_units_is_refused():
    with pytest.raises(ValueError, match="not in percent"):
        region(units="kg/kg").wenkf.innovations(rows(**{"t__kg/kg": 0.006, "t_error__%": 10.0}))
