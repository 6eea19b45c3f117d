"""Likenesses of the output of models, which observations meet without any set-up."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xr_wenkf as wk
from xr_wenkf.models.description import matches
from xr_wenkf.models.library import shipped

LON, LAT = np.arange(10.0), np.arange(41.0, 49)
PLANE = {"lat": LAT, "lon": LON}
MESH = {
    "lon": ("cell", np.tile(LON, 8), {"units": "degrees_east"}),
    "lat": ("cell", np.repeat(LAT, 10), {"units": "degrees_north"}),
}


def field(mean, *dims, spread=0.01, **attrs):
    """Six members whose mean is `mean` in every column. The levels come first in `dims`."""
    shape = (80,) if dims[-1] == "cell" else (8, 10)
    noise = np.random.default_rng(0).standard_normal((6, *[1] * np.ndim(mean), *shape))
    column = np.reshape(mean, (*np.shape(mean), *[1] * len(shape)))
    return xr.Variable(("member", *dims), column * (1 + spread * (noise - noise.mean(0))), attrs)


def station(**columns):
    """One report. A column is a value, or a value and its units."""
    table = xr.Dataset.from_dataframe(pd.DataFrame({"lon": [5.0], "lat": [45.0]}))
    for name, given in columns.items():
        value, attrs = (given[0], {"units": given[1]}) if isinstance(given, tuple) else (given, {})
        table[name] = "index", [value], attrs
    return table


def compare(ensemble, observations):
    rows = ensemble.wenkf.innovations(observations, error_std=1).compute()
    assert (rows.status == "used").all()
    return rows


def predict(ensemble, **columns):
    return compare(ensemble, station(**columns)).predicted.values


@pytest.mark.parametrize(
    ("names", "attrs", "z"),
    [
        (("THETA", "SALT"), {}, {"standard_name": "depth", "units": "m", "positive": "down"}),
        (("Temp", "S"), {"MITgcm_version": "checkpoint68"}, {"units": "meters", "positive": "up"}),
    ],
)
def test_mitgcm_has_temperature_and_salinity(names, attrs, z):
    state = xr.Dataset(coords=PLANE | {"Z": ("Z", [-5.0, -15, -45], z)}, attrs=attrs)
    for name, profile in zip(names, ([12, 10, 4], [34, 35, 36]), strict=True):
        state[name] = field(profile, "Z", "lat", "lon", standard_name=name)
    assert predict(state, depth=30.0, sea_water_temperature=8.0) == pytest.approx([7])
    assert predict(state, depth=30.0, sea_water_salinity=35.0) == pytest.approx([35.5])


@pytest.mark.parametrize("is_labelled", [False, True])
@pytest.mark.parametrize(("z", "name"), [("zCoordinates", "temperature"), ("zcor", "temp")])
def test_schism_counts_depths_from_its_free_surface(z, name, is_labelled):
    dims = "nSCHISM_vgrid_layers", "cell"
    fields = {z: field([np.nan, -18, -3, 2], *dims), name: field([np.nan, 6, 9, 12], *dims)}
    state = xr.Dataset(fields, MESH).transpose(..., dims[0])
    state = state.wenkf.label(z=z) if is_labelled else state
    assert predict(state, depth=10.0, sea_water_temperature=9.0) == pytest.approx([8])
    assert predict(state, sea_surface_temperature=9.0) == pytest.approx([12])


@pytest.mark.parametrize(("full", "half"), [("height", "height_2"), ("height_2", "height")])
def test_icon_has_its_full_levels_midway_between_its_half_levels(full, half):
    counted = {"standard_name": "height", "long_name": "generalized_height", "axis": "Z"}
    state = xr.Dataset(
        {
            "temp": field([250, 270, 280], full, "cell", standard_name="air_temperature"),
            "w": field([1, 2, 3, 4], half, "cell"),
            "z_ifc": field([8000, 4000, 2000, 0], half, "cell", units="m").mean("member"),
        },
        MESH | {full: (full, [1.0, 2, 3], counted), half: (half, [1.0, 2, 3, 4], counted)},
    )
    assert predict(state, altitude=2000.0, air_temperature=270.0) == pytest.approx([275])
    assert predict(state, altitude=3000.0, w=1.0) == pytest.approx([2.5])


def hybrid_ozone(name, units="hPa", in_a_hectopascal=1):
    """Ozone at 950, 800 and 500 hPa, if the surface is at 1000 hPa. PS is absent."""
    a, b = np.array([10.0, 100, 200]), np.array([0.94, 0.7, 0.3])
    attrs = {
        "standard_name": "atmosphere_hybrid_sigma_pressure_coordinate",
        "formula_terms": "a: hyam b: hybm p0: P0 ps: PS",
        "positive": "up",
    }
    fields = {
        name: field([3e-8, 5e-8, 7e-8], "lev", "lat", "lon", units="mol mol-1 dry"),
        "hyam": ("lev", a * in_a_hectopascal, {"units": units}),
        "hybm": ("lev", b),
        "P0": ((), 1000.0, {"units": "hPa"}),
    }
    return xr.Dataset(fields, PLANE | {"lev": ("lev", a / 1000 + b, attrs)})


@pytest.mark.parametrize("units", [("hPa", 1), ("Pa", 100), ("millibars", 1), ("kPa", 0.1)])
def test_a_hybrid_coefficient_in_units_of_pressure_is_not_multiplied_by_p0(units):
    state = hybrid_ozone("ozone", *units).assign(PS=field(1e5, "lat", "lon", units="Pa"))
    assert predict(state, pressure=(800.0, "hPa"), ozone=4e-8) * 1e8 == pytest.approx([5])


@pytest.mark.parametrize(
    ("name", "meteorology"),
    [
        ("SpeciesConcVV_O3", {"Met_PMID": field([950, 800, 500], "lev", "lat", "lon")}),
        ("SpeciesConc_O3", {"Met_PSC2WET": field(1000, "lat", "lon", units="hPa")}),
        ("SpeciesRst_O3", {"Met_DELPDRY": field([100, 200, 699.99], "lev", "lat", "lon")}),
    ],
)
def test_geos_chem_has_its_pressure_in_its_meteorology(name, meteorology):
    state = hybrid_ozone(name).assign(meteorology)
    ozone = predict(state, pressure=(8e4, "Pa"), mole_fraction_of_ozone_in_air=4e-8)
    assert ozone * 1e8 == pytest.approx([5])


@pytest.mark.parametrize(
    ("water", "attrs"),
    [
        (1, {"standard_name": "land_binary_mask", "option_0": "land", "option_1": "water"}),
        (
            1,
            {
                "standard_name": "land_binary_mask",
                "flag_values": [1, 0],
                "flag_meanings": "sea land",
            },
        ),
        (0, {"flag_values": [0.0, 1.0], "flag_meanings": "water land"}),
    ],
)
def test_a_mask_may_say_which_value_is_water(water, attrs):
    mask = np.where(np.broadcast_to(LON < 7, (8, 10)), water, 1 - water)
    fields = {"zeta": field(0.1, "lat", "lon"), "mask_rho": (("lat", "lon"), mask, attrs)}
    state = xr.Dataset(fields, PLANE).wenkf.label(mask="mask_rho")
    gauges = pd.DataFrame({"lon": [5.0, 8.0], "lat": 45.0, "zeta": 0.1})
    assert list(state.wenkf.innovations(gauges, error_std=1).status) == ["used", "masked"]


@pytest.mark.parametrize("layers", [1, 3])
def test_a_grid_file_may_store_positions_as_a_field_with_one_layer(layers, tmp_path):
    dims = "TSTEP", "LAY", "ROW", "COL"
    east, north = np.meshgrid(LON, LAT)
    grid = xr.Dataset({"LON": (dims, east[None, None]), "LAT": (dims, north[None, None])})
    grid.to_netcdf(tmp_path / "grid.nc")
    ozone = field(np.ones((1, layers)), *dims) * (east + 10 * north)
    xr.Dataset({"O3": ozone}).to_netcdf(tmp_path / "members.nc")
    with wk.open_ensemble(tmp_path / "members.nc", grid=tmp_path / "grid.nc") as state:
        assert state.LAT.dims == ("ROW", "COL")
        assert predict(state.isel(LAY=0), O3=400.0) == pytest.approx([455])


def lis(units):
    plane, (east, north) = ("north_south", "east_west"), np.meshgrid(LON, LAT)
    attrs = {"standard_name": "soil_moisture_content", "units": units}
    fields = {
        "SoilMoist_tavg": field([0.2, 0.25, 0.3, 0.35], "SoilMoist_profiles", *plane, **attrs),
        "SoilTemp_tavg": field([285, 283, 281, 280], "SoilTemp_profiles", *plane, units="K"),
    }
    return xr.Dataset(fields | {"lon": (plane, east), "lat": (plane, north)})


def retrieval(**attrs):
    table = station(soil_moisture=0.22)
    table.soil_moisture.attrs = attrs | {"long_name": "surface soil moisture"}
    return table


def test_lis_has_its_top_layer_first():
    rows = compare(lis("m^3 m-3"), retrieval(units="cm**3/cm**3"))
    assert rows.predicted.values == pytest.approx([0.2])
    assert predict(lis("m^3 m-3"), SoilTemp_profiles=1, soil_temperature=280.0) == pytest.approx(
        [283]
    )


def test_a_mass_of_soil_water_is_no_volume_fraction():
    with pytest.raises(ValueError, match="No variable of the ensemble matches 'soil_moisture'"):
        compare(lis("kg m-2"), retrieval())


def weatherbench():
    """As its stores may be: without any attribute."""
    plane = "lat", "lon"
    fields = {
        "2m_temperature": field(288, *plane),
        "10m_u_component_of_wind": field(3, *plane),
        "10m_v_component_of_wind": field(4, *plane),
        "mean_sea_level_pressure": field(101_000, *plane),
        "temperature": field([230, 250, 290], "level", *plane),
        "u_component_of_wind": field([30, 20, 5], "level", *plane),
        "geopotential": 9.80665 * field([10_000, 5500, 100], "level", *plane),
        "geopotential_at_surface": (plane, np.full((8, 10), 9806.65)),
    }
    return xr.Dataset(fields, PLANE | {"level": [250, 500, 1000]})


@pytest.mark.parametrize(
    ("columns", "value", "predicted"),
    [
        ({"t2m": (16.85, "degC")}, 290, 288),
        ({"u10": (36.0, "km/h")}, 10, 3),
        ({"air_pressure_at_mean_sea_level": (1000.0, "hPa")}, 1e5, 101_000),
        ({"pressure": (5e4 * 2**0.5, "Pa"), "temperature": (0.0, "degC")}, 273.15, 270),
        ({"pressure": 500.0, "eastward_wind": 18.0}, 18, 20),
        ({"height_above_ground": 4500.0, "air_temperature": 251.0}, 251, 250),
    ],
)
def test_weatherbench_has_the_names_and_the_units_of_era5(columns, value, predicted):
    rows = compare(weatherbench(), station(**columns))
    assert [rows.value.item(), rows.predicted.item()] == pytest.approx([value, predicted])


def test_described_units_hold_in_an_analysis_and_are_not_added_to_it():
    forecast = weatherbench()
    forecast.temperature.attrs["units"] = "unknown"
    sounding = station(pressure=(5e4, "Pa"), temperature=(-21.15, "degC"))
    analysis = forecast.wenkf.assimilate(sounding, error_std=0.01, method="letkf", seed=0)
    mean = analysis.temperature.sel(level=500, lon=5, lat=45).mean()
    assert mean == pytest.approx(252, abs=0.01)
    for state in (forecast, analysis):
        attrs = {name: variable.attrs for name, variable in state.variables.items()}
        assert attrs == {name: {} for name in attrs} | {"temperature": {"units": "unknown"}}


def increments(state, name, variables=None, **where):
    """The analysis less the forecast, for a report of `name` that is 2 spreads above the mean."""
    value = state[name].isel(where).mean() + 2 * state[name].isel(where).std("member").mean()
    new = state.wenkf.assimilate(
        station(**where, **{name: float(value)}),
        error_std=1e-3 * abs(float(value)),
        variables=variables,
        method="letkf",
        seed=0,
    )
    change = new - state
    assert change[name].any()
    return change


@pytest.mark.parametrize(
    ("model", "level", "source", "follower"),
    [
        ("wrf", "bottom_top", "T", "THM"),
        ("wrf", "bottom_top", "T", "THM_2"),
        ("wrf", "bottom_top", "T_2", "THM_2"),
        ("mpas", "nVertLevels", "theta", "theta_m"),
        ("mpas", "nVertLevels", "rho", "rho_zz"),
        ("fesom", "nz_1", "hnode", "hnode_new"),
    ],
)
def test_what_a_model_starts_from_follows_in_a_cut_of_its_files(model, level, source, follower):
    values = field([10, 20], level, "lat", "lon")
    state = xr.Dataset({source: values, follower: 1.01 * values}, PLANE, {"wenkf_model": model})
    change = increments(state, source, [source], **{level: 0})
    np.testing.assert_allclose(change[follower], change[source], atol=1e-12)


@pytest.mark.parametrize("name", ["temp", "salt"])
def test_the_density_of_veros_follows_either_tracer_alone(name):
    def density(temp=10.0, salt=35.0):
        return 1024 * (7.8e-4 * salt - 1.67e-4 * (temp - 9.85) - 5e-6 * (temp - 9.85) ** 2)

    values = field(20, "lat", "lon")
    fields = {name: values, "rho": density(**{name: values})}
    state = xr.Dataset(fields, PLANE, {"wenkf_model": "veros"})
    new = state + increments(state, name)
    np.testing.assert_allclose(new.rho, density(**{name: new[name]}))


@pytest.mark.parametrize("thickness", ["e3t_n", "fse3t_n"])
@pytest.mark.parametrize("wet", ["tn", "sn", "tmask"])
def test_nemos_wet_layers_follow_the_sea_level(thickness, wet):
    dims = "nav_lev", "lat", "lon"
    fields = {"sshn": field(1, "lat", "lon"), thickness: field([10, 30, 50], *dims, spread=0)}
    state = xr.Dataset(fields | {wet: field([1, 1, 0], *dims, spread=0)[0], "ndastp": 0}, PLANE)
    change = increments(state, "sshn", ["sshn"])
    shares = xr.DataArray([0.25, 0.75, 0], dims="nav_lev")
    assert abs(change[thickness] - shares * change.sshn).max() < 1e-12


@pytest.mark.parametrize("variables", [None, ["ssh"]])
@pytest.mark.parametrize("levels", [["ssh"], ["ssh", "hbar"]])
@pytest.mark.parametrize("stretch", [[0.25, 0.75, 0, 0], [0, 0, 0, 0]], ids=["zstar", "linfs"])
def test_fesoms_layers_follow_the_sea_level_unless_they_are_rigid(stretch, levels, variables):
    level = field(0.5, "cell", spread=0.2)
    layers = xr.Variable("nz_1", [5.0, 15, 7.3, 0]) + level * xr.Variable("nz_1", stretch)
    layers = layers.transpose("member", "nz_1", "cell")
    fields = dict.fromkeys(levels, level) | {"hnode": layers, "hnode_new": layers}
    change = increments(xr.Dataset(fields, MESH).rename(cell="node"), "ssh", variables)
    np.testing.assert_allclose(change.hnode.sum("nz_1"), sum(stretch) * change.ssh, atol=1e-12)
    np.testing.assert_allclose(change.hnode_new, change.hnode, atol=1e-12)
    assert not change.hnode.isel(nz_1=[2, 3]).any()  # the bottom layer, and the ground


def test_fvcom_keeps_the_turbulence_of_gotm():
    fields = dict.fromkeys(["tke", "teps"], field([1, 2, 3], "siglev", "cell"))
    fields |= {"zeta": field(1, "cell"), "temp": field([9, 8], "siglay", "cell")}
    change = increments(xr.Dataset(fields, MESH).rename(cell="node"), "zeta")
    assert [name for name in change if change[name].any()] == ["zeta", "temp"]


@pytest.mark.parametrize("name", ["ubt_IC", "vbt_IC", "du_avg_inst", "dv_avg_inst"])
def test_mom6_starts_from_its_barotropic_currents(name):
    assert matches(name, shipped()["mom6"].state)


@pytest.mark.parametrize("variables", [None, ["un"]])
@pytest.mark.parametrize("thickness", ["e3{}_0", "e3{}", None])
def test_nemos_vorticity_and_divergence_follow_its_currents(thickness, variables, tmp_path):
    random, dims, shape = np.random.default_rng(0), ("nav_lev", "y", "x"), (2, 8, 10)
    e1, e2 = ({point: random.uniform(9e3, 11e3, shape[1:]) for point in "tuvf"} for _ in "12")
    e3 = {point: random.uniform(5, 10, shape) if thickness else 1 for point in "tuv"}
    fmask = random.integers(0, 3, shape, "int8")  # 2 along a coast without slip
    east, north = np.meshgrid(LON, LAT)
    places = {"glamu": east + 0.5, "gphiu": north, "glamv": east, "gphiv": north + 0.5}
    mesh = {name: (dims[1:], values) for name, values in places.items()} | {"fmask": (dims, fmask)}
    for name, metric in (("e1{}", e1), ("e2{}", e2), (thickness, e3))[: 3 if thickness else 2]:
        mesh |= {name.format(point): (dims[-v.ndim :], v) for point, v in metric.items()}
    xr.Dataset(mesh).to_netcdf(tmp_path / "mesh_mask.nc")
    sizes = {"un": 1, "vn": 1} | dict.fromkeys(["rotn", "rotb", "hdivn", "hdivb"], 1e-5)
    fields = {
        name: (("member", *dims), size * random.standard_normal((6, *shape)))
        for name, size in sizes.items()
    }
    positions = {"nav_lon": (dims[1:], east), "nav_lat": (dims[1:], north)}
    xr.Dataset(fields, positions).to_netcdf(tmp_path / "restart.nc")
    with wk.open_ensemble(tmp_path / "restart.nc", grid=tmp_path / "mesh_mask.nc") as state:
        new = state.wenkf.assimilate(
            station(nav_lev=0, un=1.0), error_std=0.1, variables=variables, method="letkf", seed=0
        )
        change = {name: (new[name] - state[name]).values for name in sizes}
    u, v = change["un"], change["vn"]
    assert u.any()
    curl = np.diff(e2["v"] * v, axis=-1)[..., :-1, :] - np.diff(e1["u"] * u, axis=-2)[..., :-1]
    curl *= (fmask / (e1["f"] * e2["f"]))[..., :-1, :-1]
    outflow = np.diff(e2["u"] * e3["u"] * u, axis=-1)[..., 1:, :]
    outflow += np.diff(e1["v"] * e3["v"] * v, axis=-2)[..., 1:]
    outflow /= (e1["t"] * e2["t"] * e3["t"])[..., 1:, 1:]
    for time in "nb":
        np.testing.assert_allclose(change[f"rot{time}"][..., :-1, :-1], curl, atol=1e-15)
        np.testing.assert_allclose(change[f"hdiv{time}"][..., 1:, 1:], outflow, atol=1e-15)
