"""Amounts with their tracers, orders and totals, as a description states them."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from tests.ensembles import points
from tests.laws.cases import Case

GLACIER = (Path(__file__).parents[1] / "models/glacier_version_1.toml").read_text()


@pytest.fixture(params=range(4))
def case(request):
    return Case(request.param)


def glacier(case, **fields):
    return case.state(**fields).assign_attrs(wenkf_model=GLACIER)


def ice(case, junk=0.0):
    area = (0.3 + 0.3 * case.wave()).clip(0)
    thickness = 1 + np.arange(case.shape[1])[:, None, None] + 0.45 * np.tanh(case.wave())
    salt, heat = (np.where(area > 0, mean + case.wave(), junk) for mean in (10, -300))
    return glacier(case, area=area, volume=area * thickness, salt=salt, heat=heat)


def test_new_ice_is_sound_and_lost_ice_is_gone(case):
    state = ice(case)
    new = case.analyse(state)
    assert ((new.area > 0) & (state.area == 0)).any() and ((new.area == 0) & (state.area > 0)).any()
    assert ((new.volume > 0) == (new.area > 0)).all()
    for name in ("salt", "heat"):
        before, after = (s[name].where(s.area > 0) for s in (state, new))
        assert before.min() - 1e-3 <= after.min() and after.max() <= before.max() + 1e-3
    thickness = new.volume / new.area.where(new.area > 0) - new.depth
    assert abs(thickness - 1).max() < 0.4501


@pytest.mark.parametrize("junk", [np.nan, 77.0])
def test_a_tracer_without_an_amount_tells_nothing(junk):
    states = ice(Case(1)), ice(Case(1), junk)
    clean, other = (Case(1).analyse(state, method="wavelet") for state in states)
    xr.testing.assert_allclose(*(new.where(new.area > 0) for new in (clean, other)))


def test_a_tracer_is_its_analysed_content_over_its_analysed_amount():
    case = Case(1)
    area, salt = 3 + 0.2 * case.wave(), 10 + 0.1 * case.t[::-1] + case.wave()
    options = {"method": "sample", "vertical_radius": None}
    new = case.analyse(glacier(case, area=area, salt=salt), **options)
    plain = case.analyse(case.state(area=area, content=area * salt), laws=False, **options)
    expected = plain.content / plain.area
    planes = (0, 2, 3)
    is_in_range = (expected > salt.min(planes, keepdims=True)) & (
        expected < salt.max(planes, keepdims=True)
    )
    is_exact = is_in_range & (plain.area >= area.mean(0))
    assert is_exact.mean() > 0.2
    xr.testing.assert_allclose(new.salt.where(is_exact), expected.where(is_exact), rtol=1e-9)


def test_an_observed_tracer_fits_its_observation_whatever_the_amounts():
    case = Case(1)
    salt, area = 5 + case.wave(), 1 + 0.5 * np.tanh(case.wave())
    data = points("salt", [6.0], x=[4], y=[4], depth=[0])
    options = {"error_std": 0.01, "method": "letkf", "seed": 0}
    state = glacier(case, area=area, salt=salt)
    kept, plain = (state.wenkf.assimilate(data, laws=laws, **options) for laws in (True, False))
    xr.testing.assert_allclose(*(new.salt.where(plain.area > 0.4) for new in (kept, plain)))
    area[:2], salt[:2] = 0, 0
    new = glacier(case, area=area, salt=salt).wenkf.assimilate(data, **options)
    at_the_site = new.sel(x=4, y=4, depth=0).isel(member=slice(2, None))
    np.testing.assert_allclose(at_the_site.salt[at_the_site.area > 0.3], 6, atol=0.05)


def test_ice_from_a_centre_brings_its_tracers_to_a_level_without_any():
    case = Case(1)
    state = ice(case)
    centre = state.isel(member=0, drop=True).copy(deep=True)
    for name in ("area", "volume", "salt", "heat"):
        state[name][:, -1] = 0
    new = case.analyse(state, recentre=centre).isel(depth=-1, member=1, drop=True)
    xr.testing.assert_allclose(new.drop_vars("t"), centre.isel(depth=-1, drop=True).drop_vars("t"))


def test_a_total_is_kept_within_all_bounds_and_under_weights_that_move(case):
    layer, share = 2 + 0.3 * np.tanh(case.wave()), (0.5 + 0.5 * case.wave()).clip(0, 1)
    state = case.state(layer=layer, share=share)
    state = state.assign_coords(sea=((state.x > 2) & (state.y >= 0)).astype(int))
    state.attrs["wenkf_model"] = 'version = 1\n[totals]\nshare = { weights = "layer" }'
    new = case.analyse(state.wenkf.label(mask="sea"))
    totals = [(s.share * s.layer).astype(float).sum(["depth", "y", "x"]) for s in (state, new)]
    xr.testing.assert_allclose(*totals, rtol=1e-6)
    assert (new.share.min(), new.share.max()) == (0, 1) and abs(new.share - state.share).max() > 0.1
    xr.testing.assert_equal(new.share[..., :3], state.share[..., :3])


def test_a_bound_from_the_grid_does_not_cut_a_forecast_that_is_beyond_it():
    case = Case(1)
    state = glacier(case, moist=0.6 + 0.01 * case.wave())
    xr.testing.assert_equal(*case.both(state.assign(porosity=0.4 + 0 * state.x)))


def test_contents_follow_an_amount_that_alone_is_named(case):
    state = ice(case)
    new = case.analyse(state, variables="area")
    has_both = (new.area > 0) & (state.area > 1e-3)
    ratios = [(s.volume / s.area).where(has_both) for s in (state, new)]
    xr.testing.assert_allclose(*ratios, rtol=1e-5)
    assert (new.salt.where(new.area > 0) > 3).sum() == (new.area > 0).sum()


@pytest.mark.parametrize("observed", [["snow"], ["height"], ["snow", "height"]])
@pytest.mark.parametrize("chunks", [None, {"member": 2, "x": 9}])
def test_snow_follows_whichever_measure_is_observed(observed, chunks):
    case = Case(1)
    snow = 20 + 3 * case.wave()[:, 0]
    shares = np.exp(case.wave())
    layers = snow[:, None] * shares / shares.sum(1, keepdims=True)
    height = snow / (200 + 5 * case.wave()[:, 0])
    state = glacier(case, snow=snow, height=height, frozen=0.9 * layers, liquid=0.1 * layers)
    x, y = case.random.uniform(0, 13, (2, 60))
    truth = {"snow": 30.0, "height": 0.15}
    data = [points(name, np.full(60, truth[name]), x=x, y=y) for name in observed]
    errors = {name: truth[name] / 100 for name in observed}
    new = (state.chunk(chunks) if chunks else state).wenkf.assimilate(
        data, error_std=errors, seed=0
    )
    near = new.sel(x=slice(3, 10), y=slice(3, 10))
    np.testing.assert_allclose(near.snow, 30, rtol=0.15)
    np.testing.assert_allclose(near.height, 0.15, rtol=0.15)
    xr.testing.assert_allclose((new.frozen + new.liquid).sum("depth"), new.snow)


def test_an_order_holds_where_the_forecast_had_it(case):
    interface = -np.cumsum(0.01 + case.wave() ** 2, 1)
    interface[..., 0] *= -1
    kept, plain = case.both(glacier(case, interface=interface))
    assert (plain.interface[..., 1:].diff("depth") > 0).any()
    np.testing.assert_allclose(
        kept.interface[..., 1:], -np.sort(-plain.interface[..., 1:], 1), atol=1e-4
    )
    assert (kept.interface[..., 1:].diff("depth") < 0).all()
    xr.testing.assert_equal(kept.interface[..., 0], plain.interface[..., 0])


def test_each_entry_has_its_own_bound(case):
    state = glacier(case, moist=0.3 - 0.02 * np.exp(-case.wave().clip(-2)))
    tops = xr.DataArray([0.3, 0.4, 0.5, 0.5, 0.5][: case.shape[1]], dims="depth")
    kept, plain = case.both(state)
    assert (plain.moist > tops).any() and (kept.moist <= tops).all()
    xr.testing.assert_allclose(kept.moist, plain.moist.clip(max=tops))


@pytest.mark.parametrize("is_shared", [True, False])
def test_a_weighted_total_is_kept_and_land_is_not_touched(case, is_shared):
    is_wet = np.arange(case.shape[-1]) > 2
    weights = (1 + np.arange(case.shape[2]))[:, None] * is_wet
    level, mass = case.wave()[:, 0] * is_wet, case.wave()[:, 0]
    if is_shared:
        mass -= (mass * weights).sum((1, 2), keepdims=True) / weights.sum()
    state = glacier(case, level=level, mass=mass * is_wet)
    kept, plain = case.both(state)

    def gain(new, name, weights):
        return float(abs((new[name] - state[name]).weighted(weights).mean(["y", "x"])).max())

    assert gain(kept, "level", 1 + state.x) < 1e-6 < 1e-3 < gain(plain, "level", 1 + state.x)
    if is_shared:
        assert gain(kept, "mass", 1 + state.y) < 1e-6 < 1e-3 < gain(plain, "mass", 1 + state.y)
    else:
        xr.testing.assert_equal(kept.mass, plain.mass)
    if case.method != "wavelet":
        assert not kept.level[..., :3].any()


def test_layers_are_not_analysed_without_their_amount():
    case = Case(1)
    frozen = np.exp(case.wave())
    with pytest.raises(ValueError, match="'frozen' holds layers of snow"):
        case.analyse(glacier(case, snow=frozen.sum(1), frozen=frozen), variables="frozen")
