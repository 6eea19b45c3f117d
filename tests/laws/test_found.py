"""A law that holds in all members holds after the analysis, and random members have none."""

from concurrent.futures import ThreadPoolExecutor

import dask
import numpy as np
import pytest
import xarray as xr

import xr_wenkf as wk
from tests.ensembles import plane, points, scattered, smooth
from tests.laws.cases import Case

SEEDS = range(6)


@pytest.fixture(params=SEEDS)
def case(request):
    return Case(request.param)


def test_floors_ceilings_codes_and_angles_hold(case):
    floor, ceiling = np.sort(np.float32(case.random.uniform(-50, 50, 2)))
    start = case.random.choice([0, -180])
    state = case.state(
        low=np.maximum(floor + 0.5 + case.wave(), floor),
        high=np.minimum(ceiling - 0.5 + case.wave(), ceiling),
        share=(0.5 + 0.5 * case.wave()).clip(0, 1),
        # Zero in all members or in none, with the rounding errors that advection leaves.
        cloud=smooth(case.shape[1:]).clip(-1e-20) ** 3 * (1 + 0.2 * case.wave()).clip(0.1),
        kind=np.digitize(case.wave(), [-1, 1]) * 3.0,
        angle=10 * case.wave() % 360 + start,
    )
    kept, plain = case.both(state)
    assert kept.low.min() == floor > plain.low.min()
    assert kept.high.max() == ceiling < plain.high.max()
    assert (kept.share.min(), kept.share.max()) == (0, 1)
    assert kept.cloud.min() >= state.cloud.min()
    xr.testing.assert_equal(kept.kind, state.kind)
    assert not plain.kind.isin([0, 3, 6]).all()
    xr.testing.assert_equal(kept.t, plain.t)
    for name, ends in {"low": (floor, None), "high": (None, ceiling), "share": (0, 1)}.items():
        expected = plain[name].mean("member").clip(*ends)
        xr.testing.assert_allclose(kept[name].mean("member"), expected, atol=1e-4)
        is_within = (plain[name] == plain[name].clip(*ends)).all("member")
        xr.testing.assert_equal(kept[name].where(is_within), plain[name].where(is_within))
    assert start <= kept.angle.min() <= kept.angle.max() <= start + 360
    if case.method == "wavelet":  # the others estimate radii from all fields
        opened = state.assign(angle=(state.angle - start + 180) % 360 - 180)
        miss = kept.angle - start - case.analyse(opened, laws=False).angle
        assert abs((miss + 180) % 360 - 180).max() < 1e-3
    assert abs((kept.angle - start + 180) % 360 - 180).max() < 90


def test_sums_hold(case):
    level, bottom = 0.1 * case.wave()[:, 0], 900 + 50 * smooth(case.shape[2:])
    weights = (1 + case.wave()).clip(0) + (np.arange(case.shape[1]) == 0)[:, None, None]
    shares = np.exp([case.wave(), -case.wave(), 0.5 * case.wave()])
    shares /= shares.sum(0)
    shear = case.wave()
    state = case.state(
        layers=weights / weights.sum(1, keepdims=True) * (bottom + level)[:, None],
        level=level,
        shear=shear - shear.mean(1, keepdims=True),
        **dict(zip(("sand", "silt", "clay"), shares, strict=True)),
    )
    kept, plain = case.both(state)

    def misses(new):
        new = new.astype(float)
        floor = new.layers.sum("depth") - new.level - bottom
        total = new.sand + new.silt + new.clay - 1
        return [float(abs(miss).max()) for miss in (floor / 900, new.shear.sum("depth"), total)]

    assert max(misses(kept)) < 1e-5
    assert min(misses(plain)[:2]) > 1e-4
    assert min(kept[name].min() for name in ("layers", "sand", "silt", "clay")) >= 0
    xr.testing.assert_equal(kept.level, plain.level)
    assert abs(kept.layers - plain.layers).mean() < abs(plain.layers - state.layers).mean()


def test_shares_that_fill_a_cell_never_overfill_it(case):
    shares = np.exp(0.3 * case.wave())
    shares *= ((0.9 + 0.3 * case.wave()[:, 0]).clip(0.1, 1) / shares.sum(1))[:, None]
    kept, plain = case.both(case.state(cover=shares))
    assert kept.cover.astype(float).sum("depth").max() <= 1 + 1e-7 < plain.cover.sum("depth").max()


def test_a_layer_that_nearly_vanishes_stays_positive(case):
    film = 1e-4 * case.random.uniform(1, 2, case.shape)
    state = case.state(layer=50 * case.wave().clip(0) + film)
    kept, plain = case.both(state)
    assert plain.layer.min() < 0 < kept.layer.min() == state.layer.min()


def test_amounts_that_vanish_together_still_do(case):
    area = case.wave().clip(0)
    state = case.state(area=area, volume=area * np.exp(case.wave()))
    kept, plain = case.both(state)
    assert ((kept.area > 0) == (kept.volume > 0)).all()
    assert ((plain.area > 0) != (plain.volume > 0)).any()


def test_a_follower_keeps_its_ceiling_and_a_tracer_its_range():
    case = Case(0)
    water = case.wave().clip(0) ** 3
    cover, cold = (1e3 * water).clip(0, 1), np.where(water > 0, 260 + case.wave(), 0)
    state = case.state(amount=water, cover=cover, frozen=cold)
    analysis = case.analyse(state)
    assert "kept amount and cover and frozen zero together" in analysis.history
    for name in ("cover", "frozen"):
        assert ((analysis.amount > 0) == (analysis[name] > 0)).all()
    assert analysis.cover.max() == 1
    assert abs(analysis.frozen.where(analysis.amount > 0) - 260).max() < 8


def test_a_law_from_the_sample_is_not_forced_on_cells_that_never_obeyed_it():
    case = Case(0)
    case.shape = 8, 3, 70, 70  # of which every third row and column is sampled
    case.t = smooth(case.shape, 3)
    ice, shares = case.wave().clip(0), np.exp(0.3 * case.wave())
    shares *= ((0.9 + 0.3 * case.wave()[:, 0]).clip(0.1, 1) / shares.sum(1))[:, None]
    snow, island = 2 * ice * np.exp(0.1 * case.wave()), np.s_[..., 4:6, 4:6]
    ice[island], snow[island], shares[island] = 0, 9 + case.wave()[island], 5 * shares[island]
    kept, plain = case.both(case.state(ice=ice, snow=snow, shares=shares))
    assert "sum(shares, depth) <= 1, ice and snow zero together" in kept.history
    for name in ("snow", "shares"):
        xr.testing.assert_equal(kept[name][island], plain[name][island].clip(0))


@pytest.mark.parametrize("fill", [np.nan, -9999.0, 1e20])
@pytest.mark.filterwarnings("ignore:.*undeclared fill value")
def test_layers_over_a_bottom_of_fill_values_stay_positive(fill):
    case = Case(1)
    layers = np.exp(1.5 * case.wave())
    layers[:, -1, :, :15] = 0
    layers *= 100 / layers.sum(1, keepdims=True)
    analysis = case.analyse(case.state(layers=np.where(layers > 0, layers, fill))).layers.values
    np.testing.assert_array_equal(analysis[layers == 0], fill)
    assert analysis[layers > 0].min() > 0
    np.testing.assert_allclose(np.where(layers > 0, analysis, 0).sum(1), 100)


def test_a_sum_is_found_in_packed_values():
    case = Case(1)
    layers = np.exp(case.wave())
    state = case.state(layers=(layers / layers.sum(1, keepdims=True)).round(3))
    state.layers.encoding = {"dtype": "i2", "scale_factor": 1e-3}
    np.testing.assert_allclose(case.analyse(state).layers.sum("depth"), 1, atol=3e-3)


def test_whole_numbers_with_units_are_measurements_and_named_codes_are_warned_of():
    case = Case(0)
    state = case.state(air=((280 + 2 * case.wave()).round(), {"units": "K"}))
    xr.testing.assert_equal(*case.both(state))
    del state.air.attrs["units"]
    with pytest.warns(UserWarning, match="'air' holds a few whole numbers"):
        xr.testing.assert_equal(case.analyse(state, variables="air").air, state.air)


@pytest.mark.parametrize("fill", [-9999.0, 1e20])
def test_an_undeclared_fill_in_an_archive_is_no_value(fill):
    case = Case(1)
    state = case.state()
    archive = case.state(t=case.wave())
    archive.t[:3, :, 4:9, 4:9] = fill
    analyses = (
        case.analyse(state, archive=given) for given in (archive, archive.where(abs(archive) < 99))
    )
    xr.testing.assert_allclose(*analyses)


def test_no_law_is_found_in_random_members(case):
    case.is_lazy = False
    pole = case.wave()
    pole[:, :, 0] = pole[:, :, 0, :1] - 9
    state = case.state(
        normal=case.wave(),
        skewed=np.exp(case.wave()),
        uniform=case.random.uniform(0, 360, case.shape),
        rounded=(280 + 3 * case.wave()).round(1),
        whole=(1e5 + 300 * case.wave()).round(),
        copy=case.t + 5,
        negative=-case.t,
        pole=pole,
        surface=case.wave()[:, 0],
        sea=np.where(np.arange(case.shape[-1]) < 4, 0, 20 + case.wave()),
        rate=np.arange(case.shape[0], dtype=float),
    )
    kept, plain = case.both(state)
    assert "kept" not in kept.history
    xr.testing.assert_equal(kept, plain)


def test_chunks_change_no_law(no_compute):
    case = Case(0)
    layers = (1 + case.wave()).clip(0) + 1e-3
    rain = case.wave().clip(0)
    rain[:, 1:] += 0.2  # which has no floor of its own
    state = case.state(rain=rain, layers=layers / layers.sum(1, keepdims=True))
    whole = case.analyse(state)
    assert "kept sum(layers, depth) constant, rain >= 0" in whole.history
    assert whole.rain[:, 1:].min() == 0
    with no_compute():
        state.chunk(x=9).wenkf.assimilate(points("t", 1.0, x=3, y=3, depth=0), error_std=1)
    xr.testing.assert_allclose(case.analyse(state.chunk(x=9, depth=1)), whole, atol=1e-5)


@pytest.mark.parametrize(
    "where", ["threads", "one thread", pytest.param("cluster", marks=pytest.mark.cluster)]
)
def test_a_large_lazy_analysis_keeps_its_sums(where, shrink, no_compute, request):
    shrink(kept_bytes=0)
    case = Case(2)
    shear = case.wave()
    state = case.state(shear=shear - shear.mean(1, keepdims=True), rain=case.wave().clip(0))
    whole = case.analyse(state)
    assert abs(whole.shear.sum("depth")).max() < 1e-5 < abs(whole.shear - state.shear).max()
    with no_compute():
        state.chunk(depth=1).wenkf.assimilate(points("t", 1.0, x=3, y=3, depth=0), error_std=1)
    lazy = state.chunk(depth=1)
    if where == "cluster":
        request.getfixturevalue("cluster")
        lazy = lazy.persist()
    with (
        ThreadPoolExecutor(1) as pool,
        dask.config.set({"pool": pool} if where == "one thread" else {}),
    ):
        xr.testing.assert_allclose(case.analyse(lazy), whole, atol=1e-5)


def test_the_users_bound_takes_the_place_of_a_found_one():
    case = Case(0)
    state = case.state(rain=case.wave().clip(0))
    assert case.analyse(state, bounds={"rain": (-0.125, None)}).rain.min() == -0.125


def test_time_steps_and_counters_are_left_alone_unless_named():
    case = Case(0)
    follows = case.t[:, 0, 5, 5]
    state = case.state(
        DTBT=30 + follows, n_steps=np.arange(len(follows)) + 90.0, dT=follows, step_height=follows
    )
    analysis = case.analyse(state)
    assert "kept n_steps as it was (whole numbers); left alone DTBT" in analysis.history
    xr.testing.assert_equal(analysis[["DTBT", "n_steps"]], state[["DTBT", "n_steps"]])
    assert (analysis != state)[["dT", "step_height"]].to_array().all()
    assert (case.analyse(state, variables="DTBT").DTBT != state.DTBT).all()
    state = case.state(restarts=np.floor(follows))
    with pytest.warns(UserWarning, match="'restarts' is a whole number in every member"):
        xr.testing.assert_equal(case.analyse(state).restarts, state.restarts)


@pytest.mark.parametrize("fill", [-1e33, 1e20, 9.99e20, -9999.0, -999.9, 99999.0])
@pytest.mark.parametrize("members", [slice(None), slice(1, 3)], ids=["all", "some"])
def test_an_undeclared_fill_value_is_no_value(fill, members):
    case = Case(0)
    state = case.state()
    state.t[members, :, 4:9, 4:9] = fill
    gaps = (state.t == np.float32(fill)).any("member")
    with pytest.warns(UserWarning, match="undeclared fill value"):
        analysis, declared = (case.analyse(s) for s in (state, state.where(abs(state) < 100)))
    xr.testing.assert_equal(analysis.where(gaps), state.where(gaps))
    xr.testing.assert_allclose(analysis.where(~gaps), declared.where(~gaps), atol=1e-5)


def test_an_observed_direction_takes_the_short_way_round():
    case, attrs = Case(1), {"units": "degree", "standard_name": "wind_from_direction"}
    about_north = 8 * case.wave()[:, 0]
    options = {"error_std": 2, "method": wk.Local(6), "seed": 0}
    found = []
    for turn in (0, 180):  # about south, there is no seam
        state = case.state(d=((about_north + turn) % 360, attrs))[["d"]]
        data = (
            points("d", np.array([352, 6, 359.5]) + turn, x=[2.5, 7.2, 11], y=[3.5, 9, 4.4]) % 360
        )
        found.append(state.wenkf.assimilate(data, **options).d)
    assert abs((found[0] - found[1]) % 360 - 180).max() < 1e-3
    assert abs((found[1] - state.d).mean("member")).max() > 3


def test_a_field_without_positions_gets_no_update_from_afar():
    case = Case(0)
    state = case.state().assign(soil=(("member", "iy", "ix"), case.t[:, 0, :9, :9]))
    with pytest.warns(UserWarning, match=r"'soil' has no positions along \('iy', 'ix'\)"):
        xr.testing.assert_equal(case.analyse(state).soil, state.soil)
    assert not case.analyse(state, variables="soil").soil.equals(state.soil)


@pytest.mark.parametrize(
    "fill",
    [-9999999999.0, 1.00000002e20, -999.99999, -8888.0, np.float32(-999.9), np.float32(99999.9)],
)
@pytest.mark.parametrize("is_widened", [True, False])
def test_a_fill_with_any_number_of_digits_is_kept_out_of_the_other_members(fill, is_widened):
    forecast = plane().astype(float if is_widened else type(fill))
    forecast.v[:3, 4:7, 4:7] = fill
    with pytest.warns(UserWarning, match="9 cells of 'v'"):
        analysis = forecast.wenkf.assimilate(scattered(forecast, "u", 30), error_std=0.5)
    xr.testing.assert_equal(analysis.v[:, 4:7, 4:7], forecast.v[:, 4:7, 4:7])


@pytest.mark.parametrize("step", [0.03, 0.3, 1, 2])
def test_rounding_makes_no_law(case, step):
    case.is_lazy = False
    fields = {
        "air": 280 + case.wave(),
        "just_positive": (wave := case.wave()) - wave.min(),
        "layered": 2 + (case.wave() + 5) * np.logspace(0, -2, case.shape[1])[:, None, None],
    }
    rounded = {name: (step * np.round(v / step), {"units": "K"}) for name, v in fields.items()}
    assert "kept" not in case.analyse(case.state(**rounded)).history


@pytest.mark.parametrize("is_lazy", [False, True])
@pytest.mark.parametrize(("observed", "is_kept"), [(-0.6, True), (-3, False)])
def test_a_floor_gives_way_to_observations_that_are_clearly_below(observed, is_kept, is_lazy):
    forecast = plane()[["u"]].rename(u="low").clip(-0.5)
    data = 0 * scattered(forecast, "low", 30) + observed
    data[0] = -50  # a gross error, which alone proves nothing
    forecast = forecast.chunk(x=9) if is_lazy else forecast
    options = {"error_std": 0.1, "outlier_threshold": 30}
    analysis = forecast.wenkf.assimilate(wk.Observations(data, **options), seed=0, method="letkf")
    assert (analysis.low.min() == -0.5) == is_kept


def test_a_velocity_that_only_flows_one_way_has_no_floor():
    case = Case(0)
    flow = case.wave().clip(0)
    state = case.state(uvel=flow, drift=(flow, {"standard_name": "sea_ice_x_velocity"}))
    xr.testing.assert_equal(*case.both(state))


def test_a_description_vetoes_a_found_law():
    case = Case(0)
    layers = np.exp(case.wave())
    state = case.state(low=case.wave().clip(0), layers=layers / layers.sum(1, keepdims=True))
    assert "sum(layers, depth) constant, low >= 0" in case.analyse(state).history
    state.attrs["wenkf_model"] = 'version = 1\nunconstrained = "low|layers"'
    xr.testing.assert_equal(*case.both(state))


def test_a_rule_whose_variables_are_absent_hides_no_sum():
    case = Case(0)
    layers = np.exp(case.wave())
    state = case.state(h=100 * layers / layers.sum(1, keepdims=True))
    state.attrs["wenkf_model"] = "mom6"
    np.testing.assert_allclose(case.analyse(state).h.sum("depth"), 100, rtol=1e-5)


def test_an_observed_tracer_is_not_overruled_by_a_found_amount():
    rain = plane().u.clip(0) ** 2
    forecast = xr.Dataset({"rain": rain, "top": (5 + plane().v).where(rain > 0, 0)})
    data = abs(scattered(forecast, "top", 60)) + 2
    options = {"error_std": 0.1, "method": "letkf", "seed": 0}
    kept, bounded = (
        forecast.wenkf.assimilate(data, laws=laws, bounds={"top": (0, None)}, **options)
        for laws in (True, False)
    )
    assert "rain and top zero together" in kept.history
    xr.testing.assert_equal(kept.top, bounded.top)
