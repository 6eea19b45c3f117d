"""What moves with the storm and what stays, on the grids of real models."""

from collections import Counter

import numpy as np
import pytest
import xarray as xr

import xr_wenkf as wk
from tests.ensembles import smooth
from tests.results import result_of
from tests.storms import (
    MEMBERS,
    SIZE,
    as_ensemble,
    bump,
    bumps,
    find_centres,
    observe,
    scatter_centres,
)
from xr_wenkf.analysis import align
from xr_wenkf.cli.main import main

QUICK = {"error_std": 0.02, "seed": 0, "method": "letkf", "align": True}
GOAL, DIMS = np.array([37.0, 27.0]), ("member", "y", "x")


@pytest.fixture(scope="module")
def atmosphere():
    """A storm that leans with height, with a wind on the cells' faces, over rough ground."""
    centres, ground = scatter_centres(), 300 * smooth((SIZE, SIZE), width=1.5, seed=5)
    forecast, lean = bumps(), np.arange(3.0)
    warm = [[280 + 5 * bump(y, x + level) for level in lean] for y, x in centres]
    wind = [bump(y, x + 0.5, (SIZE, SIZE + 1)) for y, x in centres]
    coords = {
        "level": ("level", [900.0, 700, 500], {"units": "hPa"}),
        "x_stag": np.arange(-0.5, SIZE),
    }
    return forecast.assign_coords(coords).assign(
        t=(("member", "level", "y", "x"), warm + 0.02 * smooth(np.shape(warm), seed=1)),
        u=(("member", "y", "x_stag"), wind + 0.01 * smooth(np.shape(wind), seed=2)),
        ps=1e5 - 12 * ground - 100 * forecast.h,
        roughness=0 * forecast.h + ground,
        orog=(
            DIMS,
            ground + smooth(forecast.h.shape, seed=3),
            {"standard_name": "surface_altitude", "units": "m"},
        ),
        drag=("member", np.linspace(1, 2, MEMBERS)),
    )


@pytest.fixture(scope="module")
def seen(atmosphere):
    return observe(atmosphere.h, bump(*GOAL))


@pytest.fixture(scope="module")
def analysis(atmosphere, seen):
    return atmosphere.wenkf.assimilate(seen, **QUICK)


def test_one_displacement_moves_every_level_and_staggered_grid(analysis):
    centres = find_centres(analysis.h)
    assert np.abs(centres - GOAL).max() < 0.5
    np.testing.assert_allclose(find_centres(analysis.u), np.add(centres, (0, 0.5)), atol=0.15)
    for level in range(3):
        np.testing.assert_allclose(
            find_centres(analysis.t[:, level] - 280), np.add(centres, (0, level)), atol=0.3
        )
    assert float(analysis.t.max(["y", "x"]).min()) > 284.7


def test_the_ground_stays_and_so_does_its_mark_on_pressure(atmosphere, analysis):
    xr.testing.assert_equal(analysis.roughness, atmosphere.roughness)
    assert float(abs(analysis.orog - atmosphere.orog).max()) < 10  # a shift would make it 1000
    assert float(abs(analysis.ps - atmosphere.ps).max()) < 150  # and this 12000


@pytest.mark.parametrize("kind", ["rough", "slope"])
def test_the_storm_moves_over_a_background_that_stays(kind):
    forecast = bumps()
    ground = (
        smooth((SIZE, SIZE), width=1.5) if kind == "rough" else np.indices((SIZE, SIZE))[0] / 20
    )
    forecast["p"], seen = forecast.h + ground, observe(forecast.h, bump(*GOAL))
    ours, plain = (
        forecast.wenkf.assimilate(seen, **QUICK | {"align": is_aligned}).p - ground
        for is_aligned in (True, False)
    )
    assert np.abs(find_centres(ours) - GOAL).max() < 0.6
    assert (ours - bump(*GOAL)).std() < 0.6 * (plain - bump(*GOAL)).std()


def test_a_distant_mountain_in_the_observed_field_does_not_hide_the_storm():
    mountain = 4 * bump(56, 56)
    forecast = bumps() + mountain
    analysis = forecast.wenkf.assimilate(observe(forecast.h, bump(*GOAL) + mountain), **QUICK)
    assert np.abs(find_centres(analysis.h - mountain) - GOAL).max() < 0.5
    assert float(abs(analysis.h - mountain)[:, 50:, 50:].max()) < 0.1


def test_a_seamount_or_an_islet_does_not_shear_the_water_column():
    forecast = bumps()
    column = forecast.h + xr.DataArray(
        [0.6, 0.3, 0], {"depth": ("depth", [5.0, 50, 100], {"units": "m"})}
    )
    column.loc[{"depth": 100, "y": slice(33, 38), "x": slice(28, 31)}] = np.nan
    forecast = forecast.assign(t=column).where((forecast.y != 33) | (forecast.x != 25))
    analysis = forecast.wenkf.assimilate(
        observe(forecast.h, bump(*GOAL)).where(lambda s: (s.y != 33) | (s.x != 25)), **QUICK
    )
    assert float(abs(analysis.h.mean("member") - bump(*GOAL)).max()) < 0.1
    assert float(analysis.t.diff("depth").max()) < 0
    xr.testing.assert_equal(analysis.t.isnull(), forecast.t.isnull())


def test_a_feature_moves_into_calm_cells_where_no_member_had_it():
    def dipole(y, x):
        return (bump(y, x) - 0.2).clip(0) * (np.arange(SIZE) - x) / 3

    forecast = bumps(spread=2)
    forecast["q"] = DIMS, [dipole(*centre) for centre in scatter_centres(spread=2)]
    analysis = forecast.wenkf.assimilate(observe(forecast.h, bump(39, 39)), **QUICK)
    np.testing.assert_allclose(analysis.q.mean("member"), dipole(39, 39), atol=0.06)


def test_a_nest_does_not_move_its_parent_far_away():
    forecast, wide = bumps((32, 46)), np.arange(-100.0, 300, 4)
    coords = {name: (name, wide, {"axis": name[0].upper()}) for name in ("yp", "xp")}
    forecast = forecast.assign_coords(coords).assign(
        parent=(("member", "yp", "xp"), smooth((MEMBERS, 100, 100)))
    )
    result = result_of(forecast, observe(forecast.h, bump(35, 52)), **QUICK)
    assert result.report.alignments[0].displacement is not None
    far = {"xp": slice(200, None)}
    xr.testing.assert_equal(result.analysis.parent.sel(far), forecast.parent.sel(far))


def test_the_guides_depend_neither_on_chunks_nor_on_the_order_of_the_levels():
    def column(y, x):
        return [bump(y, x + level / 5) for level in range(24)]

    values = np.array([column(*centre) for centre in scatter_centres()])
    heights = 100.0 * np.arange(24)[:, None, None] + 0 * values
    dims, metres = ("member", "lev", "y", "x"), {"standard_name": "altitude", "units": "m"}
    forecast = bumps().drop_vars("h").assign(t=(dims, values), z=(dims, heights, metres))
    forecast["lev"] = "lev", np.arange(24), {"axis": "Z", "standard_name": "model_level_number"}
    seen = observe(bumps().h, column(*GOAL)[2]).rename("t")
    seen = seen.assign_coords(altitude=("obs", np.full(400, 200.0), metres))
    first, *others = (
        stored.wenkf.displacements(seen, error_std=0.02)
        for stored in (forecast, forecast.chunk(), forecast.isel(lev=slice(None, None, -1)))
    )
    assert first.dx.any()
    for other in others:
        xr.testing.assert_allclose(other, first, atol=1e-3)


def test_soundings_between_the_levels_place_the_storm(atmosphere):
    truth = atmosphere.t.isel(member=0, drop=True).copy(
        data=[280 + 5 * bump(37, 27 + k) for k in range(3)]
    )
    soundings = truth.isel(y=slice(1, None, 4), x=slice(1, None, 4)).interp(level=[800.0, 600])
    analysis = atmosphere.wenkf.assimilate(soundings, variables="h", **QUICK | {"error_std": 0.1})
    assert np.abs(find_centres(analysis.h) - GOAL).max() < 0.8
    xr.testing.assert_identical(analysis.t, atmosphere.t)


def test_the_way_that_a_file_is_stored_changes_nothing(atmosphere, seen, analysis):
    flipped = atmosphere.isel(y=slice(None, None, -1)).transpose("x", ..., "member")
    again = flipped.wenkf.assimilate(seen[::-1], **QUICK).sortby("y").transpose(*analysis.dims)
    xr.testing.assert_allclose(again, analysis.transpose(*analysis.dims), atol=1e-3)
    moves = flipped.wenkf.displacements(seen, error_std=0.02).sel(y=GOAL[0], x=GOAL[1])
    np.testing.assert_allclose(moves.dy, GOAL[0] - scatter_centres()[:, 0], atol=0.6)


@pytest.mark.parametrize("is_large", [False, True])
def test_lazy_input_gives_the_same_from_one_alignment(
    atmosphere, seen, analysis, is_large, no_compute, monkeypatch, shrink
):
    calls, find = Counter(), align.find_alignment
    monkeypatch.setattr(
        align, "find_alignment", lambda *arguments: calls.update("a") or find(*arguments)
    )
    if is_large:
        shrink(kept_bytes=0, chunk_bytes=atmosphere.h.nbytes)
    with no_compute():
        lazy = atmosphere.chunk(member=5, level=1, x=40).wenkf.assimilate(seen, **QUICK)
        moves = atmosphere.chunk().wenkf.displacements(seen, error_std=0.02)
    xr.testing.assert_allclose(lazy.compute(), analysis, atol=1e-3)
    assert calls["a"] == 1
    xr.testing.assert_allclose(moves, atmosphere.wenkf.displacements(seen, error_std=0.02))


def test_a_storm_crosses_the_seam_of_the_globe_and_leaves_the_poles():
    shape = {"shape": (37, 72), "widths": (3, 3), "periodic": True}
    coords = {"lat": np.linspace(-90, 90, 37), "lon": np.arange(72) * 5.0}
    forecast = bumps((18, 70), 2.5, **shape).rename(y="lat", x="lon").assign_coords(coords)
    seen = observe(forecast.h, bump(20, 2, **shape), 500)
    analysis = forecast.wenkf.assimilate(seen, **QUICK)
    assert np.abs(find_centres(analysis.h.roll(lon=30)) - (20, 32)).max() < 0.5
    moves = forecast.wenkf.displacements(seen, error_std=0.02)
    east = 5 * (74 - scatter_centres((18, 70), 2.5)[:, 1])
    np.testing.assert_allclose(moves.dx.sel(lat=10, lon=10), east, atol=3)
    assert not moves.isel(lat=[0, -1]).to_array().any()


def test_nothing_is_carried_across_a_coast():
    forecast = bumps((32, 24), 2.5)
    forecast["salt"] = xr.where(forecast.x < 44, 30, 40) + 0.1 * forecast.h
    forecast = forecast.transpose(*DIMS).where(forecast.x != 44)
    seen = observe(forecast.h, bump(34, 21), 0).sel(x=slice(43))
    result = result_of(forecast, seen, **QUICK)
    assert result.report.alignments[0].displacement is not None
    analysis = result.analysis
    assert np.abs(find_centres(analysis.h) - (34, 21)).max() < 0.5
    xr.testing.assert_equal(analysis.sel(x=slice(44, None)), forecast.sel(x=slice(44, None)))
    assert (
        29.9
        < float(analysis.salt[..., :44].min(skipna=False))
        < float(analysis.salt[..., :44].max())
        < 30.2
    )


def test_the_laws_of_the_forecast_still_hold():
    forecast = bumps()
    depth = 100 + 10 * smooth((SIZE, SIZE), width=3, seed=7)
    upper = 20 + 10 * forecast.h
    forecast["thickness"] = xr.concat([upper, depth - upper], "layer").transpose(
        "member", "layer", ...
    )
    forecast["rain"] = (forecast.h - 0.3).clip(0)
    heading = (350 + 40 * forecast.h) % 360
    forecast["heading"] = heading.assign_attrs(standard_name="wind_from_direction", units="degree")
    analysis = forecast.wenkf.assimilate(observe(forecast.h, bump(*GOAL)), **QUICK)
    np.testing.assert_allclose(
        analysis.thickness.sum("layer"), np.broadcast_to(depth, forecast.h.shape)
    )
    assert float(analysis.rain.min()) == 0
    assert np.abs(find_centres(analysis.rain) - GOAL).max() < 0.5
    np.testing.assert_allclose((analysis.heading + 30) % 360, 20 + 40 * analysis.h, atol=2)
    assert 0 <= float(analysis.heading.min()) < float(analysis.heading.max()) <= 360


def test_a_cycle_follows_a_storm_that_the_model_moves_too_slowly():
    forecast = bumps((32, 20), 2.5)
    speeds = iter(np.random.default_rng(0).normal(2, 1.5, (4, MEMBERS)))

    def model(state):
        return as_ensemble(
            [bump(y, x + u) for (y, x), u in zip(find_centres(state.h), next(speeds), strict=True)]
        )

    seen = [observe(forecast.h, bump(32, 20 + 6 * n), seed=n) for n in range(1, 5)]
    *_, last = wk.cycle(forecast, model, seen, align=True, error_std=0.02, seed=0)
    np.testing.assert_allclose(find_centres(last.h).mean(0), (32, 44), atol=0.3)
    assert "moved features" in last.history


def test_the_command_aligns_and_reports_the_displacements(tmp_path, monkeypatch, capsys):
    pytest.importorskip("matplotlib")
    monkeypatch.chdir(tmp_path)
    forecast = bumps()
    for number in range(MEMBERS):
        forecast.isel(member=number).to_netcdf(f"mem{number}.nc")
    (seen := observe(forecast.h, bump(*GOAL))).to_netcdf("obs.nc")
    words = "assimilate mem*.nc --obs obs.nc --error-std 0.02 --method letkf --seed 0 --align"
    assert (
        main(f"{words} -o a.nc --increments i.nc --diagnostics d.nc --report r.html".split()) == 0
    )
    assert "alignment moved features" in capsys.readouterr().out
    expected = forecast.wenkf.assimilate(seen, **QUICK).h
    np.testing.assert_allclose(xr.load_dataset("a.nc").h, expected, atol=1e-6)
    np.testing.assert_allclose(xr.load_dataset("i.nc").h, expected - forecast.h, atol=1e-6)
    moves = xr.load_dataset("d.nc", group="displacements")
    np.testing.assert_allclose(
        moves.dx, forecast.wenkf.displacements(seen, error_std=0.02).dx, atol=1e-4
    )
    assert 'alt="The displacements"' in (tmp_path / "r.html").read_text()


def test_the_plot_has_an_arrow_for_the_mean_displacement():
    plt = pytest.importorskip("matplotlib.pyplot")
    forecast = bumps()
    arrows = forecast.wenkf.plot.displacements(observe(forecast.h, bump(*GOAL)), error_std=0.02)
    plt.close("all")
    nearest = np.hypot(arrows.Y - GOAL[0], arrows.X - GOAL[1]).argmin()
    np.testing.assert_allclose([arrows.V[nearest], arrows.U[nearest]], GOAL - 32, atol=0.5)
