"""The local analysis against dense algebra, on the grids that it must handle."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import xr_wenkf as wk
from tests import dense
from tests.ensembles import (
    globe,
    gridded,
    increment,
    line,
    plane,
    points,
    scattered,
    smooth,
    staggered,
    volume,
)
from xr_wenkf.cli.settings import parse_method
from xr_wenkf.letkf.kernels.holdout import holdout_errors

UPDATES = ["stochastic", "square_root", "denkf"]


def distances(ensemble, data):
    y, x = (c.values.reshape(-1, 1) for c in xr.broadcast(ensemble.y, ensemble.x))
    return np.hypot(y - data.y.values, x - data.x.values)


def letkf(field, observed, data, error, tapers, update="square_root"):
    """`tapers` is (point of the field, observation)."""
    predicted = observed.values.reshape(len(observed), -1) @ dense.interpolation(observed, data).T
    innovation = (data.values - predicted.mean(0)) / error
    anomalies = dense.anomalies(field)
    return field.values + dense.local_increments(
        anomalies, dense.anomalies(predicted) / error, innovation, tapers, len(anomalies), update
    ).reshape(field.shape)


@pytest.mark.parametrize("update", ["square_root", "denkf"])
@pytest.mark.parametrize("count", [6, 150])
def test_every_point_matches_dense_algebra(update, count):
    ensemble = plane(9, 11)
    data = scattered(ensemble, "u", count)
    analysis = ensemble.wenkf.assimilate(data, error_std=0.3, method=wk.Local(6), update=update)
    tapers = dense.taper(distances(ensemble, data), 6)
    for name in "uv":
        expected = letkf(ensemble[name], ensemble.u, data, 0.3, tapers, update)
        np.testing.assert_allclose(analysis[name], expected, atol=1e-7)


def test_nodes_match_dense_algebra_and_the_points_between_them_nearly():
    ensemble = plane(30, 30)
    data, method = scattered(ensemble, "u", 80), wk.Local(14, spacing=0.2, update="square_root")
    analysis = ensemble.wenkf.assimilate(data, error_std=0.5, method=method).u
    expected = letkf(ensemble.u, ensemble.u, data, 0.5, dense.taper(distances(ensemble, data), 14))
    exact = abs(analysis - expected).max("member") < 1e-7
    assert 0.08 < exact.mean() < 0.2  # one point in 2.8 squared
    assert (analysis - expected).std() < 0.1 * (ensemble.u - expected).std()


def test_levels_are_tapered_from_each_observation():
    ensemble = volume((1000.0, 850.0, 700.0, 500.0), 5, 6)
    level = np.resize([0, 1], 20)
    data = scattered(ensemble, "t", 20).assign_coords(level=("obs", ensemble.level.values[level]))
    options = {"method": wk.Local(5), "vertical_radius": 2, "update": "square_root"}
    analysis = ensemble.wenkf.assimilate(data, error_std=0.3, **options)
    upward = dense.taper(np.arange(4)[:, None, None] - level, 2)
    tapers = (upward * dense.taper(distances(ensemble, data), 5)).reshape(-1, 20)
    expected = letkf(ensemble.t, ensemble.t, data, 0.3, tapers)
    np.testing.assert_allclose(analysis.t, expected, atol=1e-7)
    xr.testing.assert_equal(analysis.t[:, 3], ensemble.t[:, 3])


@pytest.mark.parametrize(("update", "limit"), [("denkf", 1e-9), ("square_root", 0.02)])
def test_shifted_members_match_dense_algebra(update, limit):
    ensemble = line(24, 6, periodic=True)[["u"]]
    ensemble = ensemble.copy(data={"u": (ensemble.u / ensemble.u.std("member")).values})
    data = scattered(ensemble, "u", 40)
    anomalies = dense.anomalies(ensemble.u)
    method = wk.Local(7, shift=2, weight=0.4)
    analysis = ensemble.wenkf.assimilate(data, error_std=0.5, method=method, update=update)
    expanded = np.vstack(
        [0.4**0.5 * anomalies, *(0.3**0.5 * np.roll(anomalies, s, 1) for s in (2, -2))]
    )
    operator = dense.interpolation(ensemble.u, data) / 0.5
    apart = (np.arange(24)[:, None] - data.x.values + 12) % 24 - 12
    innovation = data.values / 0.5 - operator @ ensemble.u.values.mean(0)
    expected = dense.local_increments(
        expanded, expanded @ operator.T, innovation, dense.taper(apart, 7), 6, update, 0.4
    )
    np.testing.assert_allclose(analysis.u - ensemble.u, expected, atol=limit)


@pytest.mark.parametrize("update", UPDATES)
def test_a_radius_without_end_is_the_plain_enkf(update):
    ensemble = plane(6, 7).assign(rate=("member", np.arange(8.0)))
    data = scattered(ensemble, "u", 30)
    errors = 0.09 * np.exp(-abs(np.subtract.outer(data.x.values, data.x.values)) / 2)
    sets = [data, wk.Observations(data.rename("v"), error_covariance=errors)]
    sets = sets[:1] if update == "stochastic" else sets
    options = {"error_std": 0.3, "update": update, "seed": 3, "inflation": 1.2}
    local, plain = (
        ensemble.wenkf.assimilate(sets, method=m, **options) for m in (wk.Local(1e7), "sample")
    )
    xr.testing.assert_allclose(local, plain, atol=1e-5)


def test_the_stochastic_update_has_the_variance_of_a_tapered_observation():
    ensemble = line(9, 150)
    data, variance = points("u", 0, x=0.0), ensemble.u.var("member", ddof=1)
    spreads = [
        ensemble.wenkf.assimilate(data, error_std=0.3, method=wk.Local(4), seed=s).u.var(
            "member", ddof=1
        )
        for s in range(12)
    ]
    cross, taper = dense.covariance(ensemble.u, ensemble.u)[0], dense.taper(np.arange(9), 4)
    expected = variance - taper * cross**2 / (taper * cross[0] + 0.09)
    np.testing.assert_allclose(np.mean(spreads, 0), expected, rtol=0.08)


def uniform(ensemble, name):
    """Members that differ by one number each, so that an increment shows the taper alone."""
    return ensemble.assign({name: 0 * ensemble[name] + xr.DataArray([-1.0, 0, 1], dims="member")})


def taper_seen(ensemble, data, method):
    analysis = ensemble.wenkf.assimilate(data, error_std=1e3, method=method, update="denkf")
    return 1e6 * increment(ensemble, analysis)


def arcs(lat, lon, lat0, lon0):
    a, b, turn = np.radians(lat), np.radians(lat0), np.radians(lon - lon0)
    cosine = np.sin(a) * np.sin(b) + np.cos(a) * np.cos(b) * np.cos(turn)
    return 6371 * np.arccos(cosine.clip(-1, 1))


@pytest.mark.parametrize(("lat", "lon"), [(85.0, 20.0), (3.0, 357.0), (-90.0, 0.0)])
@pytest.mark.parametrize("radius", ["3000 km", "3e6 m", 3000 / 1111.949])
def test_distances_cross_the_poles_and_the_seam(lat, lon, radius):
    ensemble = uniform(globe(members=3), "t")
    seen = taper_seen(ensemble, points("t", 1, lat=lat, lon=lon), wk.Local(radius)).t
    expected = dense.taper(arcs(ensemble.lat, ensemble.lon, lat, lon).values, 3000)
    np.testing.assert_allclose(seen, expected, atol=1e-5)


def test_distances_cross_the_fold_of_a_tripolar_grid(real_data):
    state = xr.load_dataset(real_data("nemo_orca1_sst.nc"))[["tos"]].isel(time_counter=0)
    ensemble = uniform(state, "tos")
    lat, lon = (state[name].values.astype(float) for name in ("nav_lat", "nav_lon"))
    data = points("tos", 1, lat=lat[-3, 80], lon=lon[-3, 80])
    seen = taper_seen(ensemble, data, wk.Local("600 km")).tos.values
    assert seen[-3, 279] > 0.2
    expected = dense.taper(arcs(lat, lon, lat[-3, 80], lon[-3, 80]), 600)
    assert np.nanmax(abs(seen - expected)[-12:]) < 0.08


def test_each_staggered_grid_and_each_axis_has_its_own_distances():
    ensemble = uniform(uniform(staggered(10, 3), "h"), "u")
    for name in ensemble.coords:
        ensemble[name].attrs["units"] = "km"
    seen = taper_seen(ensemble, points("h", 1, x=4.2, y=5.5), wk.Local({"x": "4000 m", "y": 2}))
    for name, x in (("h", ensemble.x), ("u", ensemble.x_face)):
        apart = np.hypot((ensemble.y - 5.5) / 2, (x - 4.2) / 4)
        np.testing.assert_allclose(seen[name], dense.taper(apart.values, 1), atol=1e-5)


def test_a_zonal_mean_and_other_times_are_updated():
    ensemble = volume().rename(level="time").assign_coords(time=[0.0, 1, 2])
    ensemble["zonal"] = ensemble.t.mean("x")
    data = ensemble.t.mean("member").isel(time=1) + 1
    change = increment(ensemble, ensemble.wenkf.assimilate(data, error_std=3, method=wk.Local(30)))
    assert np.corrcoef(change.zonal.values.ravel(), change.t.mean("x").values.ravel())[0, 1] > 0.95
    assert abs(change.t).max(["y", "x"]).min() > 0.1


@pytest.mark.parametrize(
    "method", ["auto", "letkf", wk.Local(6, shift=1, vertical_radius=5)], ids=repr
)
@pytest.mark.filterwarnings("ignore:The stated errors")
def test_chunks_groups_and_tasks_change_nothing(method, shrink, no_compute):
    ensemble = volume(np.arange(11.0, 0, -1))
    ensemble["t"] = ensemble.t.where(ensemble.x > ensemble.level / 3)
    data, options = scattered(ensemble, "t", 300), {"error_std": 0.3, "seed": 0, "method": method}
    expected = ensemble.wenkf.assimilate(data, **options)
    shrink(chunk_bytes=1, solve_values=300)
    with no_compute():
        lazy = ensemble.chunk(level=2, x=5, member=3).wenkf.assimilate(data[::-1], **options)
    xr.testing.assert_allclose(lazy.compute(), expected, rtol=0, atol=1e-10)


def test_tiles_change_nothing(shrink):
    ensemble = plane(8, 1700, 5)
    data, method = scattered(ensemble, "u", 900), wk.Local(12, shift=2, update="denkf")
    whole = ensemble.wenkf.assimilate(data, error_std=0.5, method=method)
    shrink(tile_values=1)
    lazy = ensemble.chunk().wenkf.assimilate(data, error_std=0.5, method=method)
    assert lazy.u.data.numblocks[-1] == 4
    xr.testing.assert_allclose(lazy.compute(), whole, rtol=0, atol=1e-10)


@pytest.mark.parametrize("shifts", [1, 3])
def test_the_holdout_errors_are_those_of_leaving_each_member_out(shifts):
    random, members = np.random.default_rng(0), 6
    seen, target = (random.standard_normal((shifts, members, n)) for n in (20, 2))
    seen, target = (a - a.mean(1, keepdims=True) for a in (seen, target))
    taper, draws = random.random(20), random.standard_normal((4, 20))
    factors = np.sqrt([0.5, 0.25, 0.25][:shifts])
    expected = 0
    for k in range(members):
        (y, y_true), (x, x_true) = (
            (others - others.mean(1, keepdims=True), a[0, k] - others[0].mean(0))
            for a in (seen, target)
            for others in [np.delete(a, k, 1)]
        )
        y, x = ((factors[:, None, None] * a).reshape(-1, a.shape[-1]) for a in (y, x))
        gain = x.T @ np.linalg.solve(np.eye(len(y)) + y * taper @ y.T, y * taper)
        noise = np.mean((gain @ draws.T) ** 2, 1)
        expected += (members - 1) * (gain @ y_true - x_true) ** 2 + noise
    columns = np.vstack([seen.reshape(-1, 20), draws]) * np.sqrt(taper)
    errors = holdout_errors((columns @ columns.T)[None], 4, target.reshape(1, -1, 2), factors)[0]
    # A member lies N / (N - 1) times as far from the others' mean as from the mean of all.
    np.testing.assert_allclose(errors * members / (members - 1), expected / members)


def deep(members, widths, seed=0):
    from scipy.ndimage import gaussian_filter

    noise = np.random.default_rng(seed).standard_normal((members, 12, 40, 40))
    t = gaussian_filter(noise, (0, *widths), mode="wrap")
    coords = {"level": np.arange(12.0), "y": np.arange(40.0), "x": np.arange(40.0)}
    return xr.Dataset({"t": (("member", *coords), (t / t.std()).astype("f4"))}, coords)


def observed(members, count, error=0.3):
    data = scattered(members, "t", count)
    exact = members.t[0].interp({dim: data[dim] for dim in ("level", "y", "x")})
    return data.copy(data=exact.values + error * data.values)


def test_the_estimate_follows_the_scales_and_the_density():
    def choice(widths, count):
        members = deep(11, widths)
        return members.isel(member=slice(1, None)).wenkf.estimate_method(
            observed(members, count), error_std=0.3
        )

    base = choice((1, 1.5, 3), 300)
    assert base.radius["x"] > 1.5 * base.radius["y"]
    assert base.shift["x"] > base.shift["y"]
    assert choice((2.5, 1.5, 3), 300).vertical_radius > 1.5 * base.vertical_radius
    assert choice((1, 1.5, 3), 15000).radius["x"] < 0.85 * base.radius["x"]


def test_auto_beats_every_plain_letkf_on_many_levels():
    members = deep(11, (1.5, 2, 2), seed=1)
    data, ensemble = observed(members, 1500), members.isel(member=slice(1, None))

    def error(**options):
        analysis = ensemble.wenkf.assimilate(data, error_std=0.3, **options)
        return float((analysis.t.mean("member") - members.t[0]).std())

    tuned = min(error(method=wk.Local(r), vertical_radius=v) for r in (6, 9, 13) for v in (5, 9))
    assert error() < 0.95 * tuned
    assert error(method="letkf") < 1.05 * tuned


@pytest.mark.parametrize(
    "ensemble", [volume(), globe(members=30), plane()], ids=["levels", "many", "two"]
)
@pytest.mark.filterwarnings("ignore:The stated errors")
def test_what_was_chosen_can_be_passed_back(ensemble):
    data = scattered(ensemble, next(iter(ensemble)), 60)
    options = {"error_std": 0.3, "inflation": "adaptive"}
    analysis, method = (
        ensemble.wenkf.assimilate(data, **options),
        ensemble.wenkf.estimate_method(data, error_std=0.3),
    )
    assert parse_method(analysis.history.split("chose ")[1].split("; ")[0]) == method
    xr.testing.assert_equal(ensemble.wenkf.assimilate(data, method=method, **options), analysis)


def test_a_choice_of_format_1_still_opens():
    text = (
        "Hybrid(parts=[Spectral(levels={'y': 3, 'x': 3}, shifts=4, smoothing=1.13, normalize=3.0), "
        "Sample(radius={'y': 12.0, 'x': 13.0}, fine_radius={'y': 5.1, 'x': 5.4})], "
        "weights=[0.4, 0.6])"
    )
    assert repr(parse_method(text)) == text


@pytest.mark.parametrize(
    "method", [wk.Local(5, shift=1, vertical_radius=2.5), "letkf", "auto"], ids=repr
)
def test_the_covariance_shown_is_the_gain_of_a_weak_observation(method):
    ensemble, at = volume(ny=7, nx=8), {"level": 850.0, "y": 3.0, "x": 4.0}
    data = points("t", float(ensemble.t.sel(at).mean()) + 1, **at)
    used = method
    if method == "auto":  # with a node at every point
        used = replace(ensemble.wenkf.estimate_method(data, error_std=1e4), spacing=0)
    change = (
        1e8 * increment(ensemble, ensemble.wenkf.assimilate(data, error_std=1e4, method=used)).t
    )
    shown = ensemble.wenkf.covariance(at=at, method=method)
    np.testing.assert_allclose(shown, change, atol=1e-4)


def test_cross_validation_scores_unobserved_variables_and_the_letkf():
    ensemble = plane(20, 20, 7)
    methods, data = ["auto", "letkf", "sample"], scattered(ensemble, "u", 80)
    table = ensemble.wenkf.cross_validate(
        data, error_std=0.3, methods=methods, variables=["u", "v"]
    )
    rmse = table.rmse.sel(variable="v")
    assert rmse.loc["auto"] < rmse.loc["letkf"] < rmse.loc["sample"]


@pytest.mark.parametrize("method", ["auto", "letkf"])
@pytest.mark.parametrize("make", [plane, volume])
def test_adaptive_inflation_leaves_a_region_that_is_never_observed(method, make):
    ensemble = 0.2 * make(nx=90)
    name = next(iter(ensemble))
    data = [gridded(ensemble, name, seed)[..., :15] for seed in range(4)]
    cycles = wk.cycle(
        ensemble, lambda e: e, data, error_std=1.0, inflation="adaptive", method=method, seed=0
    )
    *_, last = cycles
    assert cycles.history.inflation[-1] > 1.01
    growth = (last.std("member") / ensemble.std("member"))[name]
    np.testing.assert_allclose(growth[..., 60:], 1, atol=1e-9)
    options = {"error_std": 1.0, "method": method, "seed": 0, "calibrate": False}
    plain = ensemble.wenkf.assimilate(data[0], **options)
    inflated = ensemble.wenkf.assimilate(data[0], **options, inflation="adaptive:1.5")
    assert (inflated.std("member") / plain.std("member"))[name][..., :15].mean() > 1.05


@pytest.mark.parametrize("make", [plane, volume])
def test_walls_stay_bit_for_bit(make):
    ensemble = make()
    name, inner = next(iter(ensemble)), (ensemble.x % ensemble.x[-1] > 0) & (ensemble.y > 0)
    ensemble = ensemble.where(inner, 0.1)
    options = {"error_std": 0.2, "inflation": 1.3, "bounds": {name: (0.5, None)}}
    analysis = ensemble.wenkf.assimilate(gridded(ensemble, name), **options)
    xr.testing.assert_equal(analysis.where(~inner), ensemble.where(~inner))
    assert analysis[name].where(inner).min() == 0.5


@pytest.mark.parametrize(("name", "threshold"), [("q", 0.0), ("rain", -9.0)])
def test_rain_starts_in_a_dry_cell(name, threshold):
    ensemble = (plane(20, 30).u - threshold).clip(0).where(lambda u: u.x < 15, 0).rename(name)
    data = points(name, [2.0] * 3, x=16.0, y=[8, 10, 12.0])
    analysis = ensemble.wenkf.assimilate(data, error_std=0.2, bounds=(0, None))
    assert analysis.mean("member").sel(x=16, y=10) > 1


@pytest.mark.parametrize(
    ("dim", "values", "attrs", "surface"),
    [
        ("s_rho", np.linspace(-0.95, -0.05, 8), {"positive": "up"}, -1),
        ("s_rho", None, None, -1),
        ("lev", np.linspace(0.05, 0.95, 8), {"standard_name": "atmosphere_sigma_coordinate"}, -1),
        ("lev", np.linspace(0.95, 0.05, 8), {"standard_name": "atmosphere_sigma_coordinate"}, 0),
        ("lev", np.linspace(-0.05, -0.95, 8), {"standard_name": "ocean_sigma_coordinate"}, 0),
        ("depth", np.linspace(900, 5, 8), {"units": "m"}, -1),
        ("pressure", np.linspace(100, 1000, 8), {"units": "hPa"}, -1),
        ("pressure", np.linspace(5, 1000, 8), {"units": "dbar"}, 0),
        ("bottom_top", None, None, 0),
    ],
)
@pytest.mark.parametrize("method", ["auto", "sample"])
def test_the_vertical_taper_starts_from_the_surface(dim, values, attrs, surface, method):
    height = smooth((6, 8, 9))
    ensemble = xr.Dataset(
        {
            "t": (("member", dim, "y", "x"), np.repeat(height[:, None], 8, 1)),
            "zeta": (("member", "y", "x"), height),
        },
        {} if values is None else {dim: (dim, values, attrs)},
    )
    data = points("zeta", 3, x=4, y=4)
    analysis = ensemble.wenkf.assimilate(data, error_std=0.1, vertical_radius=4, method=method)
    change = abs(increment(ensemble, analysis).t).max(["y", "x"]).values
    assert change[surface] > 1
    assert change[-1 - surface] < 1e-9


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: wk.Local(-1), "radius must be"),
        (lambda: wk.Local("far"), "number with units"),
        (lambda: wk.Local("3 km"), "needs units on the grid"),
        (lambda: wk.Local({"z": 3}), "does not fit"),
        (lambda: wk.Local(3, weight=0.5), "no effect"),
        (lambda: wk.Local(3, shift=1, weight=2), "at most 1"),
        (lambda: wk.Local(3, shift=99), "limit of 32"),
        (lambda: wk.Local(3, update="etkf"), "Unknown update"),
        (lambda: wk.Local(3, vertical_radius=2), "no effect"),
        (lambda: wk.Hybrid([wk.Local(3)]), "local="),
        (lambda: wk.Hybrid(["sample"], local_weight=0.5), "needs a local"),
    ],
)
def test_bad_choices_are_refused_at_once(make, message, no_compute):
    with no_compute(), pytest.raises(ValueError, match=message):
        plane().chunk().wenkf.assimilate(points("u", 1, x=1, y=1), error_std=1, method=make())


@pytest.mark.slow
def test_rounding_does_not_mislead_the_search_where_a_radius_holds_thousands_of_observations():
    noise = plane(90, 90, 10).u
    ensemble = (0.1 * noise + smooth(noise.shape, width=25)).astype("f4").to_dataset()
    methods = [
        ensemble.isel(member=np.roll(range(10), turn)).wenkf.estimate_method(
            gridded(ensemble, "u"), error_std=0.01
        )
        for turn in range(4)
    ]
    assert max(max(method.local.radius.values()) for method in methods) < 20


def test_auto_shifts_only_the_mean_of_a_large_ensemble_and_loses_nothing_by_it():
    state = volume(np.linspace(1000, 400, 5), 24, 28, members=25).astype("f4")
    truth, state = state.t[0], state.isel(member=slice(1, None))
    where = scattered(state, "t", 900)
    noise = np.random.default_rng(0).normal(0, 0.4, 900)
    data = truth.interp({dim: where[dim] for dim in where.coords}) + noise
    method = state.wenkf.estimate_method(data, error_std=0.4)
    assert method.anomaly_power
    assert parse_method(repr(method)) == method
    quick, full = (
        state.wenkf.assimilate(data, error_std=0.4, method=variant).t
        for variant in (method, replace(method, anomaly_power=None))
    )
    assert (quick - full).mean("member").std() < 0.01 * (full - state.t).mean("member").std()
    np.testing.assert_allclose(quick.std("member").mean(), full.std("member").mean(), 0.1)


@pytest.mark.parametrize(
    "options", [{}, {"shift": 1, "anomaly_power": 1.3}, {"shift": 1, "anomaly_power": 0.5}]
)
def test_an_anomaly_power_that_cannot_be_used_is_refused(options):
    with pytest.raises(ValueError, match="anomaly_power"):
        wk.Local(5, **{"anomaly_power": 2} | options)
