"""What align=True recovers, and when it leaves the members where they are."""

import numpy as np
import pytest
import xarray as xr

import xr_wenkf as wk
from tests.ensembles import plane, scattered
from tests.results import result_of
from tests.storms import MEMBERS, as_ensemble, bump, bumps, find_centres, observe, scatter_centres
from xr_wenkf.analysis.driver import pose_problems
from xr_wenkf.calls import prepare

QUICK = {"error_std": 0.02, "seed": 0, "method": "letkf"}


@pytest.mark.parametrize("count", [500, 0], ids=["points", "field"])
def test_a_known_shift_is_recovered(count):
    forecast, goal = bumps(), np.array([37.5, 26.0])
    seen = observe(forecast.h, bump(*goal), count)
    moves = forecast.wenkf.displacements(seen, error_std=0.02).interp(y=goal[0], x=goal[1])
    np.testing.assert_allclose(np.c_[moves.dy, moves.dx], goal - scatter_centres(), atol=0.6)
    analysis = forecast.wenkf.assimilate(seen, align=True, **QUICK)
    np.testing.assert_allclose(find_centres(analysis.h), np.tile(goal, (MEMBERS, 1)), atol=0.4)
    np.testing.assert_allclose(analysis.h.max(["y", "x"]), 1, atol=0.05)
    assert "align=True" in analysis.history
    assert "alignment moved features by up to" in analysis.history


def test_a_known_rotation_is_recovered():
    angles, goal = np.radians(np.linspace(-16, 16, MEMBERS)), np.radians(14)
    forecast = as_ensemble([bump(32, 32, widths=(2.5, 14), angle=angle) for angle in angles])
    seen = observe(forecast.h, bump(32, 32, widths=(2.5, 14), angle=goal), 0)
    moves = forecast.wenkf.displacements(seen, error_std=0.02)
    for arm in (-12, 12):  # only the move across the ridge shows in it
        at = moves.interp(y=32 + arm * np.sin(goal), x=32 + arm * np.cos(goal))
        across = at.dy * np.cos(goal) - at.dx * np.sin(goal)
        np.testing.assert_allclose(across, arm * np.sin(goal - angles), rtol=0.25, atol=0.3)
    top = (forecast.wenkf.assimilate(seen, align=True, **QUICK).h - 0.3).clip(0)
    turned = np.angle((top * (top.x - 32 + 1j * (top.y - 32)) ** 2).sum(["y", "x"])) / 2
    np.testing.assert_allclose(turned, goal, atol=np.radians(1.5))


def test_a_storm_beyond_all_members_is_reached():
    forecast = bumps(spread=2)
    assert np.abs(scatter_centres(spread=2) - 32).max() < 5
    analysis = forecast.wenkf.assimilate(observe(forecast.h, bump(39, 39)), align=True, **QUICK)
    np.testing.assert_allclose(find_centres(analysis.h), 39, atol=0.5)


def test_a_front_on_a_line_stays_sharp():
    x = np.arange(120.0)
    members = np.tanh(x - scatter_centres((60, 60), 5)[:, :1])
    forecast = xr.DataArray(members, {"x": x}, ("member", "x"), name="h")
    seen = observe(forecast, np.tanh(x - 66), 0, 0.1)
    options = QUICK | {"error_std": 0.1}
    analysis = forecast.wenkf.assimilate(seen, align=True, **options)
    assert float(abs(analysis.mean("member") - np.tanh(x - 66)).max()) < 0.2
    assert list(forecast.wenkf.displacements(seen, error_std=0.1)) == ["dx"]


@pytest.mark.parametrize("fault", ["gross", "small errors", "no errors", "bias"])
def test_faulty_observations_still_place_the_storm(fault):
    forecast = bumps()
    seen, error_std = observe(forecast.h, bump(37, 27)), {"gross": 0.02, "small errors": 0.004}
    if fault == "gross":
        seen[::20] += 50
    if fault == "bias":
        seen += 2
    moves = forecast.wenkf.displacements(seen, error_std=error_std.get(fault)).sel(y=37, x=27)
    np.testing.assert_allclose(np.c_[moves.dy, moves.dx], (37, 27) - scatter_centres(), atol=0.8)


def test_the_spread_in_position_matches_the_error():
    misses, spreads = [], []
    for seed in range(8):
        forecast, goal = bumps(seed=seed), np.random.default_rng(99 + seed).normal(32, 3, 2)
        seen = observe(forecast.h, bump(*goal), 400, 0.1, seed)
        analysis = forecast.wenkf.assimilate(seen, align=True, **QUICK | {"error_std": 0.1})
        misses.append(find_centres(analysis.h).mean(0) - goal)
        spreads.append(find_centres(analysis.h).var(0, ddof=1))
    assert np.mean(spreads) < 1
    assert 0.7 < np.sqrt(np.mean(spreads) / np.mean(np.square(misses))) < 1.5


@pytest.mark.parametrize("is_correlated", [False, True])
def test_an_observation_that_moved_the_storm_keeps_half_of_its_weight(is_correlated):
    forecast = bumps()
    seen = observe(forecast.h, bump(37, 27), 0)[1::4, 1::4].stack(obs=["y", "x"]).reset_index("obs")
    errors = {"error_covariance": 0.02**2 * np.eye(256)} if is_correlated else {"error_std": 0.02}
    options = {"align": True, "method": "wavelet", "seed": 0}
    (problem,) = pose_problems(*prepare(forecast, wk.Observations(seen, **errors), options))
    given = problem.innovations
    shares, distances = (0.02 / given[0].errors) ** 2, np.hypot(seen.y - 32, seen.x - 32).values
    np.testing.assert_allclose(shares[distances < 6], 0.5, atol=0.03)
    assert shares[distances > 25].mean() > 0.9
    if is_correlated:
        np.testing.assert_allclose(given[0].matrix, np.diag(given[0].errors ** 2))


def _list_idle_cases():
    forecast, random = bumps(), plane(40, 48)
    seen = observe(forecast.h, bump(37, 27))
    yield pytest.param(forecast, seen, 1e4, "did not help", id="weak")
    yield pytest.param(forecast, seen[:3], 0.02, "too few", id="few")
    absent = observe(forecast.h, 0 * bump(0, 0), 0, 0.1)
    yield pytest.param(forecast, absent, 0.1, "did not help", id="false alarm")
    angles = (forecast.h * 40 + 100).assign_attrs(
        standard_name="wind_from_direction", units="degree"
    )
    yield pytest.param(angles.to_dataset(), observe(angles, angles[0]), 1.0, "angle", id="angles")
    yield pytest.param(random, scattered(random, "u", 200), 0.3, "moved nothing", id="no features")


@pytest.mark.parametrize(("forecast", "seen", "error_std", "words"), list(_list_idle_cases()))
def test_without_cause_the_analysis_is_the_plain_one(forecast, seen, error_std, words):
    options = QUICK | {"error_std": error_std}
    analysis = forecast.wenkf.assimilate(seen, align=True, **options)
    xr.testing.assert_equal(analysis, forecast.wenkf.assimilate(seen, **options))
    assert words in analysis.history
    if words != "angle":
        assert not forecast.wenkf.displacements(seen, error_std=error_std).to_array().any()


def test_without_observations_nothing_moves():
    forecast = bumps()
    for seen in ([], observe(forecast.h, np.nan * bump(0, 0))):
        with pytest.warns(UserWarning, match="No observation is usable"):
            analysis = forecast.wenkf.assimilate(seen, align=True, **QUICK)
        xr.testing.assert_equal(analysis, forecast)


def test_of_two_storms_only_the_observed_one_moves():
    shape, centres = (48, 200), scatter_centres((24, 30))
    forecast = as_ensemble(
        [
            bump(*a, shape) + bump(b[0], b[1] + 140, shape)
            for a, b in zip(centres, centres[::-1], strict=True)
        ]
    )
    seen = observe(forecast.h, bump(28, 34, shape), 0).sel(x=slice(60))
    moves = forecast.wenkf.displacements(seen, error_std=0.02)
    np.testing.assert_allclose(moves.dx.sel(y=28, x=34), 34 - centres[:, 1], atol=0.6)
    assert not moves.sel(x=slice(150, None)).to_array().any()


def test_align_false_leaves_no_trace_in_the_history():
    forecast = bumps()
    seen = observe(forecast.h, bump(37, 27))
    assert "align" not in forecast.wenkf.assimilate(seen, align=False, **QUICK).history


def test_an_operator_sees_the_moved_members():
    forecast = bumps()
    seen = wk.Observations(
        observe(forecast.h, 2 * bump(37, 27)).rename("twice"), operator=lambda e: 2 * e.h
    )
    result = result_of(forecast, seen, align=True, **QUICK)
    np.testing.assert_allclose(result.analysis.h.sel(y=37, x=27), 1, atol=0.05)
    assert result.report.alignments[0].displacement is not None


def test_transforms_and_archives_work_on_the_moved_members():
    forecast = abs(bumps()) + 0.1
    seen = observe(forecast.h, bump(37, 27) + 0.1, error=0.01)
    past = (abs(bumps(seed=1)) + 0.1).rename(member="time")
    for options in ({"transforms": {"h": "log"}}, {"archive": past}):
        analysis = forecast.wenkf.assimilate(seen, align=True, **QUICK | options)
        assert np.abs(find_centres(analysis.h) - (37, 27)).max() < 0.8


def _list_refusals():
    forecast = bumps()
    seen = observe(forecast.h, bump(37, 27))
    mesh = (
        forecast.isel(y=slice(None, None, 4), x=slice(None, None, 4))
        .stack(cell=["y", "x"])
        .reset_index("cell")
    )
    given = wk.Observations(seen, predicted=forecast.h.sel(y=seen.y, x=seen.x))
    uneven = forecast.h.isel(x=[0, 1, 2, 5, 20, 22, 40, 63]).rename(x="xc", y="yc")
    uneven["xc"].attrs["axis"], uneven["yc"].attrs["axis"] = "X", "Y"
    yield mesh, seen, {}, "on a mesh"
    yield forecast.isel(x=slice(9), y=slice(9)), seen, {}, "at least 16 cells"
    yield forecast.isel(member=slice(3)), seen, {}, "4 to 200 of them, not 3"
    yield forecast, given, {}, "precomputed"
    yield forecast.assign(other=uneven), seen, {}, "the grid of 'other' is neither"
    yield (
        forecast.expand_dims(z=2),
        seen.expand_dims(z=2),
        {"independent_dims": "z"},
        "independent_dims",
    )
    yield forecast, seen, {"align": "yes"}, "align must be True or False"


@pytest.mark.parametrize(("forecast", "seen", "options", "words"), list(_list_refusals()))
def test_what_cannot_be_aligned_is_refused_at_once(forecast, seen, options, words, no_compute):
    lazy = forecast.assign(h=forecast.h.variable.chunk())
    with no_compute(), pytest.raises(ValueError, match=words):
        lazy.wenkf.assimilate(seen, **{"error_std": 0.02, "align": True} | options)


def test_iterate_refuses_to_align():
    forecast = bumps()
    with pytest.raises(ValueError, match="cannot align"):
        wk.iterate(forecast, lambda e: e.h, forecast.h[0], steps=2, error_std=1, align=True)
