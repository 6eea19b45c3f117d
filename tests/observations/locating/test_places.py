"""Projections, nominal axes, staggered points, level numbers and the direction of the levels."""

import numpy as np
import pytest
import xarray as xr

import xr_wenkf as wk
from tests.ensembles import layers, region, rows, smooth

RADIUS = 6371e3
AXIS = np.linspace(-3e6, 3e6, 25)


def ice(east, north):
    return 0.5 + np.cos(np.radians(east)) * np.cos(np.radians(north))


def polar(meridian, axis, units="m"):
    """A field of longitude and latitude alone, on a stereographic grid of the sphere."""
    x, y = np.meshgrid(axis, axis)
    east = meridian + np.degrees(np.arctan2(x, -y))
    north = 90 - 2 * np.degrees(np.arctan(np.hypot(x, y) / (2 * RADIUS)))
    mapping = {
        "grid_mapping_name": "polar_stereographic",
        "latitude_of_projection_origin": 90.0,
        "straight_vertical_longitude_from_pole": meridian,
        "scale_factor_at_projection_origin": 1.0,
        "earth_radius": RADIUS,
    }
    scale = 1e-3 if units == "km" else 1
    axes = {name: (name, axis * scale, {"units": units}) for name in "xy"}
    field = ("y", "x"), ice(east, north), {"grid_mapping": "crs"}
    table = xr.Dataset({"ice": field, "crs": ((), 0, mapping)}, axes)
    return table, {"lon": (("y", "x"), east), "lat": (("y", "x"), north)}


def with_members(state):
    offsets = xr.DataArray([-0.01, 0, 0.01], dims="member")
    return state.assign(ice=(offsets + state.ice).assign_attrs(state.ice.attrs))


def models():
    projected, degrees = polar(0.0, AXIS)
    east, north = np.arange(0.0, 360, 5), np.arange(50.0, 90.1, 2)
    regular = ("lat", "lon"), ice(*np.meshgrid(east, north))
    yield projected
    yield projected.drop_vars("crs").assign_coords(degrees)
    yield xr.Dataset({"ice": regular}, {"lat": north, "lon": east})


@pytest.mark.parametrize("units", ["m", "km"])
@pytest.mark.parametrize("model", list(models()))
def test_a_product_is_placed_by_its_own_projection(model, units, tmp_path):
    product, degrees = polar(-45.0, AXIS[7:18:2], units)
    for name in "ab":
        product.to_netcdf(tmp_path / f"{name}.nc")
    opened = wk.open_observations(tmp_path / "a.nc")
    joined = wk.open_observations(tmp_path / "*.nc")
    for form in (product, product.assign_coords(degrees), opened, opened.ice, joined):
        table = with_members(model).wenkf.innovations(form, error_std=0.1)
        np.testing.assert_allclose(table.predicted, table.value, atol=0.004)


def test_a_projection_that_one_side_lacks_is_warned_of(tmp_path):
    model, product = with_members(polar(0.0, AXIS)[0]), polar(-45.0, AXIS[7:18:2] + 1)[0]
    with pytest.warns(UserWarning, match="has no grid_mapping and no longitudes"):
        model.drop_vars("crs").wenkf.innovations(product)
    product.to_netcdf(tmp_path / "ice.nc")
    with pytest.warns(UserWarning, match="lacks its grid_mapping 'crs'"):
        model.wenkf.innovations(xr.load_dataset(tmp_path / "ice.nc").ice)


def test_scan_angles_of_a_geostationary_satellite_are_placed():
    height, angle = 35786023.0, 0.03
    mapping = {"grid_mapping_name": "geostationary", "perspective_point_height": height}
    mapping |= {"longitude_of_projection_origin": 8.0, "sweep_angle_axis": "x"}
    mapping |= {"latitude_of_projection_origin": 0.0, "earth_radius": RADIUS}
    axes = {"x": ("x", [angle, 0.2], {"units": "rad"}), "y": ("y", [0.0], {"units": "rad"})}
    pixels = {"t": (("y", "x"), [[0.0, 0]], {"grid_mapping": "p"}), "p": ((), 0, mapping)}
    state = region(0).assign_coords(lat=np.arange(-6.0, 6))
    table = state.assign(t=state.t + state.lon).wenkf.innovations(xr.Dataset(pixels, axes))
    arc = np.arcsin((1 + height / RADIUS) * np.sin(angle)) - angle  # by the law of sines
    np.testing.assert_allclose(table.predicted[0], 8 + np.degrees(arc))
    assert table.status[1] == "missing"  # it looks past the Earth


def test_nominal_axes_do_not_place_the_arctic():
    axes = {"lath": np.linspace(-77, 89.5, 20), "lonh": np.arange(-297.5, 60, 15)}
    state = xr.Dataset({"sfc": (("member", *axes), smooth((4, 20, 24)))}, axes)
    seen = rows(lat=[80, 10], sfc=0.0)
    with pytest.warns(UserWarning, match="nominal axis"):
        assert state.wenkf.innovations(seen).status.values.tolist() == ["outside", "used"]
    assert (state.wenkf.label(y="lath").wenkf.innovations(seen).status == "used").all()


def test_nemos_currents_are_turned_on_their_own_points():
    j, i = np.meshgrid(np.arange(12.0), np.arange(14.0), indexing="ij")
    turn, coords, fields = 0.01 * np.exp(1j * np.pi / 4), {}, {"ndastp": 0.0}
    for point, shift, part in (("u", 0.5, np.real), ("v", 0.5j, np.imag)):
        place = (i + 1j * j + shift) * turn
        coords |= {
            f"glam{point}": (("y", "x"), place.real),
            f"gphi{point}": (("y", "x"), place.imag),
        }
        current = 100 * place.real + 200j * place.imag  # east and north
        members = part(current * abs(turn) / turn) + np.array([-0.1, 0.1])[:, None, None]
        fields[f"{point}n"] = ("member", "y", "x"), members
    seen = rows(lat=0.08, lon=0.01, eastward_sea_water_velocity=0, northward_sea_water_velocity=0)
    table = xr.Dataset(fields, coords).wenkf.innovations(seen)
    np.testing.assert_allclose(table.predicted, [1, 16], atol=1e-3)


def top_down(dim="lev", **attrs):
    air = layers(dim, np.arange(1, 7), np.full(6, 250), **attrs)
    air["t"] = air.t + air.t.mean(dim) - 250
    return air.assign(surface=air.t.isel({dim: 0}, drop=True))


def column(state, dim="lev", **attrs):
    ones = xr.ones_like(state.t)
    values = xr.DataArray(np.linspace(1e4, 1e5, 6), dims=dim) * ones
    return values.transpose(*ones.dims).assign_attrs(attrs)


def bottom_and_top(state):
    analysis = state.wenkf.assimilate(rows(surface=251), error_std=0.1, vertical_radius=3)
    change = abs(analysis.t - state.t).mean(["member", "lat", "lon"]).values
    return change[-1] > 0, change[0] > 0


@pytest.mark.parametrize(
    "state",
    [
        top_down().assign(delp=lambda s: 0 * column(s) + 1e4),
        top_down(positive="down").assign(ps=lambda s: s.surface * 400),
        top_down("height", standard_name="height", long_name="generalized_height"),
        top_down("level", long_name="model_level_number"),
        top_down().assign(p=lambda s: column(s, standard_name="air_pressure", units="Pa")),
        top_down().assign(zg=lambda s: (1.1e5 - column(s)).assign_attrs(standard_name="altitude")),
    ],
)
def test_the_surface_is_found_at_either_end_of_numbered_levels(state):
    assert bottom_and_top(state) == (True, False)
    assert bottom_and_top(state.isel({state.t.dims[1]: slice(None, None, -1)})) == (False, True)


@pytest.mark.parametrize(
    "state",
    [
        top_down(positive="down").assign(ps=lambda s: s.surface),
        top_down(long_name="model_level_number"),
        top_down().assign(pressure=lambda s: column(s, units="Pa")),
        top_down().assign(altitude=lambda s: 500 - column(s) / 1e4),
    ],
)
def test_the_layers_of_a_sea_or_a_lake_count_from_its_surface(state):
    assert bottom_and_top(state.assign(so=state.t / 7)) == (False, True)


def test_a_lazy_pressure_tells_the_direction_if_it_is_in_a_file_and_else_checks_it(tmp_path):
    state = top_down().assign(p=lambda s: column(s, standard_name="air_pressure", units="Pa"))
    state.to_netcdf(tmp_path / "air.nc")
    with wk.open_ensemble(tmp_path / "air.nc") as stored:
        assert bottom_and_top(stored) == (True, False)
    with pytest.warns(UserWarning, match="run the other way"):
        bottom_and_top(state.chunk())


@pytest.mark.parametrize(
    ("state", "seen"),
    [
        (top_down("height", standard_name="height", long_name="generalized_height"), "height"),
        (top_down("height"), "height__m"),
        (top_down("depth"), "depth__m"),
        (top_down("lev"), "lev__hPa"),
        (layers("depth", [1, 5, 20, 50], np.ones(4), units="m"), "layer"),
    ],
)
def test_level_numbers_are_never_taken_for_metres(state, seen):
    with pytest.raises(ValueError, match="nothing in the files converts"):
        state.wenkf.innovations(rows(t=250, **{seen: 3}))


def test_a_vector_along_another_projection_is_refused():
    model, drift = with_members(polar(45.0, AXIS)[0]), polar(-45.0, AXIS[7:18:2])[0]
    for dataset in (model, drift):
        dataset.ice.attrs["standard_name"] = "sea_ice_x_velocity"
    with pytest.raises(ValueError, match="along the axes of its own projection"):
        model.wenkf.innovations(drift)


def test_a_restart_in_memory_has_its_date_and_says_that_it_lacks_its_mesh():
    state = region(name="un").assign(ndastp=20200115.0)
    seen = rows(un=20.0, time=np.array(["2020-01-15T13", "2011-01-15"], "M8[s]"))
    with pytest.warns(UserWarning, match=r"half a cell.*glamu and gphiu"):
        assert state.wenkf.innovations(seen).status.values.tolist() == ["used", "outside_window"]
