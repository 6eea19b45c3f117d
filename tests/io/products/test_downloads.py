"""Likenesses of products as they are downloaded, with the corners of their specifications."""

import gzip

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xr_wenkf as wk
from tests.ensembles import layers, region
from xr_wenkf.cli.main import main

PLACES = {"latitude": ("row", [24.0, 25, 26, 27]), "longitude": ("row", [15.0] * 4)}


@pytest.fixture
def reopen(tmp_path):
    """Save a Dataset, or a Dataset for each group, and open the file as observations."""

    def run(root, **groups):
        xr.Dataset(root).to_netcdf(path := tmp_path / "product.nc")
        for name, group in groups.items():
            xr.Dataset(group).to_netcdf(path, "a", group=name)
        return wk.open_observations(path)

    return run


def statuses(table):
    return table.status.values.tolist()


def letters(path, name, dims, values):
    with netCDF4.Dataset(path, "a") as file:
        file.createVariable(name, "S1", dims)[:] = np.array(values, "S1")


def test_madis_stations_come_gzipped_with_descriptors_and_winds_by_direction(tmp_path):
    columns = {
        "temperature": ("row", [280.0, 321, 300, 281], {"units": "kelvin"}),
        "windSpeed": ("row", [10.0] * 4, {"units": "meter/sec"}),
        "windDir": ("row", [180.0] * 4, {"units": "degree"}),
        "altimeter": ("row", [1e5] * 4),
        "timeObs": ("row", [60.0] * 4, {"units": "seconds since 1970-1-1 00:00:00.0"}),
        "timeNominal": ("row", [9e5] * 4, {"units": "seconds since 1970-1-1 00:00:00.0"}),
    }
    xr.Dataset(PLACES | columns).to_netcdf(path := tmp_path / "metar")
    letters(path, "temperatureDD", "row", list("VXQZ"))
    letters(path, "windDirDD", "row", list("SSBS"))
    (packed := tmp_path / "metar.gz").write_bytes(gzip.compress(path.read_bytes()))
    state = region(280, "t2m", units="K").assign(region(0, "u10")).assign(region(9, "v10"))
    state = state.assign_coords(time=np.datetime64("1970-01-01", "ns"))
    table = state.wenkf.innovations(wk.open_observations(packed))
    assert np.flatnonzero(table.status != "used").tolist() == [1, 2, 6, 10]
    np.testing.assert_allclose(table.innovation[[0, 4, 8]], [0, 0, 1], atol=1e-9)
    packed.write_bytes(packed.read_bytes()[:-20])
    with pytest.raises(ValueError, match=r"metar\.gz: it is truncated"):
        wk.open_observations(packed)


def test_madis_soundings_join_their_levels_and_undo_the_depression(tmp_path):
    def levels(dim, *values):
        return ("recNum", dim), [values]

    south = "recNum", [-25.0], {"units": "degree_N", "valid_range": [0.0, 90]}
    sounding = {"staLat": south, "staLon": ("recNum", [15.0])}
    sounding["synTime"] = "recNum", [86400.0], {"units": "seconds since (1970-1-1 00:00:0.0)"}
    sounding |= {"prMan": levels("man", 850.0, 500), "tpMan": levels("man", 280.0, 99999)}
    sounding |= {"tdMan": levels("man", 3.0, 5), "prSigT": levels("sig", 700.0)}
    xr.Dataset(sounding | {"tpSigT": levels("sig", 270.0)}).to_netcdf(path := tmp_path / "raob.nc")
    letters(path, "tpSigTDD", ("recNum", "sig"), [["X"]])
    read = wk.open_observations(path)
    assert read.dewpoint[0, 0] == 277
    state = layers("plev", [850, 500], [279, 250], units="hPa").rename(t="ta")
    state = state.assign_coords(lat=-state.lat, time=np.datetime64("1970-01-02", "ns"))
    table = state.wenkf.innovations(wk.Observations(read, variable={"temperature": "ta"}))
    assert statuses(table) == ["used", "missing", "flagged"]
    np.testing.assert_allclose(table.innovation[0], 1)


def test_an_aircrafts_altitude_is_a_pressure(tmp_path):
    flight = "row", [0.0, 5574, 11000, 16180], {"units": "meter (pressure altitude, msl)"}
    reports = PLACES | {"altitude": flight, "temperature": ("row", [250.0] * 4)}
    xr.Dataset(reports).to_netcdf(path := tmp_path / "acars.nc")
    letters(path, "temperatureDD", "row", list("SSSS"))
    np.testing.assert_allclose(
        wk.open_observations(path).pressure, [1013.25, 500, 226.3, 100], 1e-3
    )


def smap(suffix=""):
    flag = {"flag_masks": "1s, 2s", "flag_meanings": "retrieval_recommended retrieval_attempted"}
    columns = PLACES | {
        "soil_moisture": ("row", [0.2, 0.25, 0.3, 0.35], {"units": "cm**3/cm**3"}),
        "soil_moisture_scav": ("row", [0.1] * 4),
        "surface_temperature": ("row", [290.0] * 4),
        "retrieval_qual_flag": ("row", np.array([0, 1, 8, 65534], "u2"), flag),
        "tb_time_seconds": ("row", [86400.0] * 4, {"units": "seconds"}),
    }
    return {name + suffix: column for name, column in columns.items()}


def test_both_passes_of_smap_meet_the_top_of_the_soil(reopen):
    groups = {"Data_AM": smap(), "Data_PM": smap("_pm"), "Data_Polar_AM": smap()}
    read = reopen({}, **groups)
    assert abs(read.time[0] - np.datetime64("2000-01-02T12")) < np.timedelta64(1, "ms")
    soil = layers("depth", [0.05, 0.5], [0.3, 0.4], units="m")
    soil.t.attrs = {
        "standard_name": "volume_fraction_of_condensed_water_in_soil",
        "units": "m3 m-3",
    }
    table = soil.wenkf.innovations(read)
    assert statuses(table) == ["used", "flagged"] * 2 + ["duplicate", "flagged"] * 2
    np.testing.assert_allclose([table.predicted[0], table.error_std[0]], [0.3, 0.04])


def test_a_group_is_found_or_named_and_borrows_its_positions(reopen, tmp_path, capsys):
    values, path = {"t": ("row", [20.0, 21, 22, 23])}, tmp_path / "product.nc"
    assert reopen({}, geophysical=values, navigation=PLACES).latitude.size == 4
    with pytest.raises(ValueError, match=r"\['day', 'night'\]\. Name one with group="):
        reopen(PLACES, day=values, night={"t": ("row", [1.0] * 4)})
    assert wk.open_observations(path, group="night").t.values.tolist() == [1] * 4
    with pytest.raises(ValueError, match=r"no group 'dusk'\. Its groups are \['day', 'night'\]"):
        wk.open_observations(path, group="dusk")
    region().to_netcdf(tmp_path / "model.nc")
    (tmp_path / "own.csv").write_text("lat,lon,t\n25,16,20\n")
    words = tmp_path / "model.nc", "--obs", path, "--group", "day", "--obs", tmp_path / "own.csv"
    assert main(["inspect", *map(str, words)]) == 0
    assert "mean 1.5," in capsys.readouterr().out


@pytest.mark.parametrize("name", ["cdr_seaice_conc", "F17_ICECON"])
def test_codes_for_land_are_no_ice_and_masked_water_is_open(reopen, name):
    attrs = {"scale_factor": 0.01, "units": "1", "standard_name": "sea_ice_area_fraction"}
    attrs |= {"flag_values": np.array([251, 254], "u1"), "flag_meanings": "pole_hole land"}
    flag = {"flag_masks": [8, 16], "flag_meanings": "No_input_data invalid_ice_mask_applied"}
    ice = {name: ("row", np.array([90, 254, 0, 95], "u1"), attrs)}
    read = reopen(PLACES | ice | {"qa_flag": ("row", np.array([0, 0, 16, 8], "u1"), flag)})
    table = region(0.5, "siconc").wenkf.innovations(read)
    assert statuses(table) == ["used", "missing", "used", "flagged"]


@pytest.mark.parametrize(("name", "expected"), [("zos", 0.8), ("sla", 0.2)])
def test_an_altimeter_gives_the_sea_level_that_the_model_has(reopen, name, expected):
    fields = {"sla_unfiltered": 0.25, "sla_filtered": 0.2, "mdt": 0.6, "dac": 0.1}
    track = reopen(PLACES | {n: ("row", [v] * 4, {"units": "m"}) for n, v in fields.items()})
    table = region(0.7, name).wenkf.innovations(track, error_std={"sla_filtered": 0.03})
    np.testing.assert_allclose([table.value, table.error_std], [[expected] * 4, [0.03] * 4])


def test_an_in_situ_file_has_its_positions_flags_and_adjusted_values(reopen):
    def rows(values, **attrs):
        return ("TIME", "DEPTH"), np.array(values)[:, None], attrs

    file = {
        "TIME": pd.date_range("2023-08-20", periods=4, freq="h"),
        "LATITUDE": ("LATITUDE", [24.0, 25, 26, 27]),
        "LONGITUDE": ("LONGITUDE", [15.0] * 4),
        "POSITION_QC": ("POSITION", np.array([7, 1, 4, 1], "i1")),
        "DEPH": rows([100.0] * 4, standard_name="depth", units="m"),
        "DEPH_QC": rows([7, 1, 1, 1]),
        "PSAL": rows([35.0] * 4, standard_name="sea_water_practical_salinity", units="0.001"),
        "PSAL_QC": rows([1, 4, 1, 3]),
        "PSAL_ADJUSTED": rows([np.nan, 35.5, np.nan, np.nan]),
        "PSAL_ADJUSTED_QC": rows([9, 1, 9, 9]),
    }
    table = (
        layers("depth", [0, 200], [34, 36], units="m")
        .rename(t="so")
        .wenkf.innovations(reopen(file))
    )
    assert statuses(table) == ["used", "used", "flagged", "flagged"]
    np.testing.assert_allclose(
        [table.innovation, table.LATITUDE], [[0, 0.5, 0, 0], [24, 25, 26, 27]], atol=1e-9
    )


def sweep():
    rays = {"azimuth": ("time", [0.0, 90]), "elevation": ("time", [0.0, 10])}
    return rays | {"range": ("range", [1.0, 100], {"units": "km"})}


@pytest.mark.parametrize("layout", ["plain", "ragged", "groups"])
def test_radar_gates_lie_along_their_beams(reopen, layout):
    site = {"latitude": 0.0, "longitude": 15.0, "altitude": ((), 500.0, {"units": "meters"})}
    echoes = {"DBZH": (("time", "range"), [[1.0, 2], [3, 4]])}
    if layout == "ragged":
        counts = {"ray_n_gates": ("time", [2, 2]), "ray_start_index": ("time", [0, 2])}
        echoes = counts | {"DBZH": ("n_points", [1.0, 2, 3, 4])}
    read = (
        reopen(site, sweep_0=sweep() | echoes)
        if layout == "groups"
        else reopen(site | sweep() | echoes)
    )
    assert read.DBZH.values.ravel().tolist() == [1, 2, 3, 4]
    far = {
        name: read[name].values.ravel()[[1, 3]] for name in ("latitude", "longitude", "altitude")
    }
    # To second order, a beam rises by r sin(e) + (r cos(e))^2 / (2 a), with a = 8495 km.
    np.testing.assert_allclose(far["altitude"], [500 + 589, 500 + 17365 + 571], atol=3)
    np.testing.assert_allclose(far["latitude"], [100 / 111.195, 0], atol=1e-3)
    np.testing.assert_allclose(far["longitude"], [15, 15 + 98.48 / 111.195], atol=3e-3)


def test_ioda_heeds_jedis_verdict_and_knows_air_from_sea(reopen):
    def each(values):
        return dict.fromkeys(("waterVaporMixingRatio", "waterTemperature"), ("row", values))

    read = reopen(
        {},
        MetaData=PLACES | {"depthBelowWaterSurface": ("row", [5.0] * 4)},
        ObsValue=each([280.0, 281, 282, -3.3687953e38]),
        PreQC=each([0, 2, 0, 0]),
        EffectiveQC0=each([0, 0, 19, 0]),
    )
    assert read.waterTemperature.units == "K" and read.depth.values.tolist() == [5] * 4
    for name, second in (("waterVaporMixingRatio", "used"), ("waterTemperature", "flagged")):
        table = region(280, "a").wenkf.innovations(wk.Observations(read, variable={name: "a"}))
        assert statuses(table) == ["used", second, "flagged", "missing"]


def test_an_argo_b_file_has_adjusted_values_but_no_adjusted_pressure(reopen):
    along, good = ("N_PROF", "N_LEVELS"), np.array([["1", "1"]], "S1")
    file = {"DATA_MODE": ("N_PROF", np.array(["D"], "S1")), "PRES": (along, [[10.0, 20]])}
    file |= {"DOXY": (along, [[200.0] * 2]), "DOXY_ADJUSTED": (along, [[220.0] * 2])}
    read = reopen(file | {"DOXY_QC": (along, good), "DOXY_ADJUSTED_QC": (along, good)})
    np.testing.assert_array_equal([read.DOXY[0], read.PRES[0]], [[220, 220], [10, 20]])


def test_ghrsst_levels_3_and_4(reopen):
    def pixels(**values):
        return {name: (("lat", "lon"), [[number]]) for name, number in values.items()}

    grid = {"lat": [25.0], "lon": [15.0]}
    both = pixels(
        sea_surface_temperature=21.0, adjusted_sea_surface_temperature=20.5, sses_bias=0.2
    )
    both |= pixels(
        sses_standard_deviation=0.4, adjusted_standard_deviation_error=0.3, quality_level=5
    )
    both["or_latitude"] = ("lat", "lon"), [[25.01]], {"standard_name": "latitude"}
    for file in (both, pixels(analysed_sst=20.5, analysis_error=0.3)):
        table = region(name="sst").wenkf.innovations(reopen(grid | file))
        np.testing.assert_allclose([table.value, table.error_std], [[20.5], [0.3]])


@pytest.mark.parametrize(
    ("columns", "gaps", "values"),
    [
        ("WD WSPD BAR", "999 99.0 9999.0", "99 5.0 999.0"),
        ("GDR GTIME SPD", "999 9999 99.0", "99 999 9.9"),
        ("DEPTH O2% OTMP", "MM 999.0 99.00", "99 99.0 9.9"),
    ],
)
def test_each_ndbc_column_has_its_own_nines(tmp_path, columns, gaps, values):
    text = f"YY MM DD hh {columns}\n96 01 01 00 {gaps}\n96 01 01 01 {values}\n"
    (tmp_path / "buoy.txt").write_text(text)
    read = wk.open_observations(tmp_path / "buoy.txt").to_dataarray().values.T
    np.testing.assert_array_equal(read, [[np.nan] * 3, list(map(float, values.split()))])


def test_inspect_gives_every_conversion_and_the_reason_for_every_lost_row(tmp_path, capsys):
    state = layers("depth", [0, 200], [290, 286], units="m").rename(t="thetao")
    state.thetao.attrs["units"] = "K"
    state.to_netcdf(tmp_path / "sea.nc")
    lines = "25,15,10,17,0", "25,15,20,,0", "55,15,10,17,0", "25,15,900,17,0", "25,15,30,17,4"
    header = "lat,lon,depth (m),temperature (degC),qc,temperature_climatology\n"
    (tmp_path / "cast.csv").write_text(header + "".join(f"{line},16.5\n" for line in lines))
    (tmp_path / "wind.csv").write_text("lat,lon,eastward_wind\n25,15,3.5\n")
    words = [str(tmp_path / "sea.nc"), "--quality", "qc=0", "--obs", str(tmp_path / "wind.csv")]
    assert main(["inspect", *words, "--obs", str(tmp_path / "cast.csv")]) == 2
    out, err = capsys.readouterr()
    assert "wind.csv: No variable of the ensemble matches 'eastward_wind'" in err
    for phrase in (
        "temperature to thetao, in degC to K (plus 273.15)",
        "from in-situ to potential temperature, by TEOS-10 at depth and a salinity of 35",
        "temperature_climatology is a climatology",
        "1 missing: they have no value",
        "1 flagged: qc rejects them",
        "1 outside: they lie beyond the grid",
        "1 outside: they lie above or below the levels",
    ):
        assert phrase in out


def test_a_radar_field_alone_is_placed_and_located_gates_are_not_moved_again():
    site = {"latitude": 25.0, "longitude": 15.0, "altitude": 0.0}
    echoes = xr.Dataset({"DBZH": (("time", "range"), np.ones((2, 2)))}, site | sweep())
    state = region(0, "DBZH")
    state["DBZH"] = state.DBZH + state.lat
    table = state.wenkf.innovations(echoes.DBZH)
    np.testing.assert_allclose(table.predicted[1], 25 + 100 / 111.195, atol=1e-3)
    gates = echoes.to_dataframe().reset_index().drop(columns="time")[:1]
    with pytest.warns(UserWarning, match="Ignoring"):
        np.testing.assert_allclose(state.wenkf.innovations(gates).predicted, 25)


def test_files_that_mean_different_things_do_not_make_one_set(tmp_path):
    for kind in ("", "potential_"):
        column = "row", [4.0] * 4, {"standard_name": f"sea_water_{kind}temperature"}
        xr.Dataset(PLACES | {"t": column}).to_netcdf(tmp_path / f"{kind}cast.nc")
    with pytest.raises(ValueError, match="'t' has the standard_name 'sea_water_potential"):
        wk.open_observations(tmp_path / "*.nc")
