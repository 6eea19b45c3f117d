"""The static covariance with given values: against dense algebra, and on every kind of grid."""

import numpy as np
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

import xr_wenkf as wk
from tests import dense, meshes
from tests.ensembles import globe, increment, line, plane, points, scattered, volume
from tests.twins import observe, rmse, twin
from xr_wenkf.calibration import static

ERROR = 0.5


def given(name, std=1.5, length=4.0, **scales):
    return {"static": {name: {"std": std, "length": length, **scales}}}


def cells(field):
    """The position (cell, axis) of each cell of a field (member, ...) with 1-D coordinates."""
    axes = np.meshgrid(*(field[dim] for dim in field.dims[1:]), indexing="ij")
    return np.stack(axes, -1).reshape(-1, len(axes))


def at_cells(field, count, seed=0):
    """Values about one off the ensemble's mean, at distinct cells."""
    return observe(field.mean("member") + 1, count, ERROR, seed)


def optimal(covariance, field, data):
    """The mean increment for a B that is given as a matrix."""
    operator = dense.interpolation(field, data)
    innovation = data.values - operator @ field.mean("member").values.ravel()
    errors = ERROR**2 * np.eye(len(data))
    found = dense.mean_increment(covariance, covariance, operator, errors, innovation)
    return found.reshape(field.shape[1:])


def interpolated(state, data, calibration):
    options = {"method": "oi", "error_std": ERROR, "calibrate": calibration}
    return state.wenkf.assimilate(data, **options) - state


@pytest.mark.parametrize("make", [line, plane])
def test_optimal_interpolation_equals_dense_algebra(make):
    field = make().u
    data, where = at_cells(field, 25), cells(field)
    expected = optimal(1.5**2 * np.exp(-cdist(where, where) / 4), field, data)
    found = interpolated(field.mean("member"), data, given("u"))
    np.testing.assert_allclose(found, expected, atol=1e-8)


def test_the_static_part_adds_to_the_members_covariance():
    """One pattern is common to all cells, so that no taper finds a length at which to cut it."""
    ensemble = plane(9, 11, members=40)[["u"]]
    ensemble["u"] = ensemble.u.isel(x=0, y=0, drop=True) * (1 + 0.02 * ensemble.x + 0 * ensemble.y)
    field = ensemble.u.transpose("member", "y", "x")
    data, where = at_cells(field, 25), cells(field)
    both = dense.covariance(field, field) + 1.5**2 * np.exp(-cdist(where, where) / 4)
    options = {"error_std": ERROR, "method": "sample", "calibrate": given("u")}
    found = increment(field, field.wenkf.assimilate(data, **options))
    np.testing.assert_allclose(found, optimal(both, field, data), atol=5e-3)


def test_the_static_part_adds_to_a_tapered_covariance(monkeypatch):
    monkeypatch.setattr(
        "xr_wenkf.calibration.model.CorrelationLengths.taper",
        lambda _, distance, rise: dense.taper(distance, 6),
    )
    field = line(members=12).u
    data, apart = at_cells(field, 20), cdist(cells(field), cells(field))
    both = 1.3**2 * dense.covariance(field, field) * dense.taper(apart, 6)
    both += 1.5**2 * np.exp(-apart / 4)
    options = {"error_std": ERROR, "method": wk.Sample(radius=6), "inflation": 1.3}
    found = increment(field, field.wenkf.assimilate(data, calibrate=given("u"), **options))
    np.testing.assert_allclose(found, optimal(both, field, data), atol=1e-6)


def test_the_height_of_the_ground_counts():
    field = plane().u
    height = 800.0 * (field.x > 10) + 20 * field.y
    attrs = {"standard_name": "surface_altitude", "units": "m"}
    state = field.mean("member").to_dataset().assign(orog=height.assign_attrs(attrs))
    data, where = at_cells(field, 25), cells(field)
    rise = height.transpose("y", "x").values.reshape(-1, 1)
    covariance = 1.5**2 * np.exp(-cdist(where, where) / 4 - cdist(rise, rise) / 300)
    found = interpolated(state, data, given("u", ground=300))
    np.testing.assert_allclose(found.u, optimal(covariance, field, data), atol=1e-8)
    assert not found.orog.any()


def test_levels_count_by_their_height_and_fade_beyond_the_observed_ones():
    state = volume((1000.0, 950.0, 500.0)).mean("member")
    seen = state.t.sel(level=1000, y=5, x=5).item() + 1
    found = interpolated(state, points("t", seen, level=1000, y=5, x=5), given("t", height=2000))
    heights = 7300 * np.log(1000 / state.level.values)
    gain = 1.5**2 / (1.5**2 + ERROR**2)
    expected = gain * np.exp(-heights / 2000) * np.exp(-(np.arange(3) ** 2))
    np.testing.assert_allclose(found.t.sel(y=5, x=5), expected, atol=1e-8)


def test_lengths_on_a_globe_are_in_kilometres_and_cross_the_date_line():
    state = globe(37, 72).mean("member", keep_attrs=True)
    data = points("t", state.t.sel(lat=0, lon=0).item() + 1, lat=0, lon=0)
    found = interpolated(state, data, given("t", length="1000 km")).t
    expected = 0.9 * np.exp(-556 / 1000)  # five degrees away
    for lat, lon in (5, 0), (0, 5), (0, 355):
        assert found.sel(lat=lat, lon=lon).item() == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize("kind", meshes.KINDS)
def test_a_mesh_gets_the_same_function_of_distance(kind):
    mesh = meshes.described(kind)
    state = mesh.assign(h=0 * mesh.h.isel(member=0))
    corners, squares = meshes.lattice()
    where = corners if kind == "ugrid nodes" else corners[squares].mean(1)
    data = points("h", 1.0, x=where[210, 0], y=where[210, 1])
    found = state.wenkf.assimilate(data, method="oi", error_std=ERROR, calibrate=given("h")).h
    apart = np.linalg.norm(where - where[210], axis=1)
    slope, intercept = np.polyfit(apart, np.log(found), 1)
    np.testing.assert_allclose(np.log(found), slope * apart + intercept, atol=0.02)
    assert (np.exp(intercept), -1 / slope) == pytest.approx((0.9, 4), rel=0.1)


@pytest.mark.parametrize(("gap", "most"), [(0, 0), (3, 0.15)], ids=["two seas", "a peninsula"])
def test_the_static_part_stops_at_a_coast(gap, most):
    state = 0 * plane(41, 41).u.mean("member")
    state[gap:, 20] = np.nan
    found = interpolated(state, points("u", 1.0, y=35, x=18), given("u", length=8)).sel(y=35)
    assert found.sel(x=14).item() == pytest.approx(0.9 * np.exp(-0.5), rel=0.1)
    assert 0 <= found.sel(x=22).item() <= most * found.sel(x=14).item()
    assert np.isnan(found.sel(x=20))


def test_nothing_changes_far_outside_the_network():
    ensemble = plane(nx=90)
    data = at_cells(ensemble.u[..., :12], 60)
    options = {"error_std": ERROR, "method": wk.Local(6), "calibrate": given("u", length=200)}
    analysis = ensemble.wenkf.assimilate(data, **options)
    xr.testing.assert_equal(analysis.isel(x=slice(60, None)), ensemble.isel(x=slice(60, None)))
    assert increment(ensemble, analysis).u[:, 20].min() > 0.5


@pytest.mark.parametrize("limits", [{"_WHOLE": 400}, {"_WHOLE": 400, "_UNAVERAGED": 600}], ids=str)
def test_patches_and_averages_come_close_to_the_whole_solve(monkeypatch, limits):
    forecast, truth = twin(inflation=0, static=1.5, length=10)
    state, data = 0 * truth + 280, observe(truth, 1400, 1.0)
    options = {"method": "oi", "error_std": 1.0, "calibrate": given("t", length=10)}
    whole = state.wenkf.assimilate(data, **options).to_dataset()
    for name, value in limits.items():
        monkeypatch.setattr(static, name, value)
    parts = state.wenkf.assimilate(data, **options).to_dataset()
    assert 0 < rmse(parts, whole.t) < (0.02 if len(limits) == 1 else 0.2)
    assert rmse(parts, truth) < 1.06 * rmse(whole, truth) < 0.5 * rmse(forecast, truth)


def test_the_members_carry_what_is_left_of_the_static_part():
    field = 0.05 * plane(members=20).u
    data, where = at_cells(field, 60), cells(field)
    prior, operator = 1.5**2 * np.exp(-cdist(where, where) / 4), dense.interpolation(field, data)
    errors = ERROR**2 * np.eye(len(data))
    left = np.diag(prior - dense.mean_increment(prior, prior, operator, errors, operator @ prior))
    wide = 4 * field  # a member's anomaly is widened by a factor of ten at most
    analysis = wide.wenkf.assimilate(data, error_std=ERROR, calibrate=given("u"))
    spread = analysis.std("member", ddof=1).values.ravel()
    assert spread.mean() == pytest.approx(np.sqrt(left).mean(), rel=0.15)
    assert np.corrcoef(spread, np.sqrt(left))[0, 1] > 0.4


def test_a_variable_that_is_not_observed_gets_no_static_part():
    ensemble = plane()
    ensemble["v"] = ensemble.v.mean("member").expand_dims(member=8)
    analysis = ensemble.wenkf.assimilate(
        scattered(ensemble, "u", 10), error_std=1, calibrate=given("u")
    )
    xr.testing.assert_equal(analysis.v, ensemble.v)
    assert abs(increment(ensemble, analysis).u).max() > 0.3
