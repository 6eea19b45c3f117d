import dask.array
import numpy as np
import pytest
import xarray as xr

import xr_wenkf as wk
from tests import dense
from tests.ensembles import gridded, increment, line, plane, points, scattered, volume
from tests.results import result_of


def analyse(ensemble, **options):
    options = {"error_std": 0.3, "seed": 1, "method": "wavelet", **options}
    return ensemble.wenkf.assimilate(scattered(ensemble, "u", 12), **options)


def about_mean(ensemble):
    return ensemble - ensemble.mean("member")


def test_the_structure_is_kept_and_the_input_is_not_changed():
    ensemble = plane().astype("f4").assign_attrs(title="run", history="made")
    ensemble.u.attrs["units"] = "m"
    before = ensemble.copy(deep=True)
    analysis = analyse(ensemble)
    xr.testing.assert_identical(ensemble, before)
    assert all(analysis[name].identical(ensemble[name]) for name in "xy")
    assert [analysis[n].dtype for n in analysis] == ["f4", "f4"]
    assert (analysis.u.attrs, analysis.title) == ({"units": "m"}, "run")
    assert analysis.history.startswith("made\nxr-wenkf ")


@pytest.mark.parametrize("name", ["u", None])
def test_a_data_array_gives_a_data_array(name):
    ensemble = plane()
    array, data = ensemble.u.copy(), scattered(ensemble, "u", 12)
    array.name = name
    analysis = array.wenkf.assimilate(data, error_std=0.3, seed=1, method="wavelet")
    assert (analysis.name, array.attrs) == (name, {})
    np.testing.assert_allclose(analysis.mean("member"), analyse(ensemble).u.mean("member"))


def test_the_seed_moves_members_but_not_the_mean_and_a_drawn_one_is_recorded():
    ensemble = plane()
    first, second = analyse(ensemble, seed=None), analyse(ensemble, seed=2)
    assert abs(first.u - second.u).max() > 0.01
    xr.testing.assert_allclose(first.mean("member"), second.mean("member"), atol=1e-12)
    seed = int(first.history.split("seed=")[1].split(")")[0])
    xr.testing.assert_identical(first, analyse(ensemble, seed=seed))


def test_variables_limits_what_is_updated_and_inflated():
    ensemble = plane()
    analysis = analyse(ensemble, variables="v", inflation=1.5)
    xr.testing.assert_identical(analysis.u, ensemble.u)
    xr.testing.assert_allclose(analysis.v, analyse(ensemble, inflation=1.5).v)


@pytest.mark.parametrize(
    "method", ["wavelet", wk.Local(7, shift=2), wk.Hybrid(["wavelet"], local=wk.Local(7))], ids=repr
)
def test_a_factor_inflates_the_forecast(method):
    ensemble = plane().assign(rate=("member", np.arange(8.0)))
    inflated = ensemble.mean("member") + 1.3 * about_mean(ensemble)
    inflated = inflated.transpose("member", ...)
    xr.testing.assert_allclose(
        analyse(ensemble, inflation=1.3, method=method), analyse(inflated, method=method)
    )


@pytest.mark.parametrize("neutral", [1, 1.0, "rtps:0", "rtpp:0"])
def test_a_neutral_inflation_is_off(neutral):
    xr.testing.assert_equal(analyse(plane(), inflation=neutral), analyse(plane()))


def test_relaxation_to_the_prior():
    ensemble = plane()
    plain, spread, perturbations = (
        analyse(ensemble, inflation=i) for i in (None, "rtps:0.7", "rtpp:0.7")
    )
    xr.testing.assert_allclose(
        spread.std("member"), 0.3 * plain.std("member") + 0.7 * ensemble.std("member")
    )
    xr.testing.assert_allclose(
        about_mean(perturbations), 0.3 * about_mean(plain) + 0.7 * about_mean(ensemble)
    )
    for relaxed in (spread, perturbations):
        xr.testing.assert_allclose(relaxed.mean("member"), plain.mean("member"), atol=1e-12)


@pytest.mark.parametrize("shortfall", [1, 2])
def test_adaptive_inflation_finds_the_missing_spread(shortfall):
    members = plane(90, 90, 21)
    noise = 0.3 * np.random.default_rng(0).standard_normal((90, 90))
    data, ensemble = shortfall * members.u[0] + noise, members.isel(member=slice(1, None))
    result = result_of(ensemble, data, error_std=0.3, inflation="adaptive", method="wavelet")
    assert result.report.inflations[()] == pytest.approx(shortfall, rel=0.12)


def test_humidity_never_falls_below_its_bound_and_the_count_is_reported():
    ensemble = (1e-6 * (1.0 + 0.5 * plane()).clip(0.01)).astype("f4")
    data, options = 0 * gridded(ensemble, "u"), {"error_std": 1e-7, "seed": 0, "laws": False}
    free = ensemble.wenkf.assimilate(data, **options)
    bounded = ensemble.wenkf.assimilate(data, bounds={"u": (1e-9, None)}, **options)
    assert float(bounded.u.min()) >= 1e-9
    assert f"clipped {int((free.u < 1e-9).sum())} values of u" in bounded.history
    assert (free.u < 0).any()
    xr.testing.assert_equal(bounded.v, free.v)


@pytest.mark.parametrize("update", ["stochastic", "square_root", "denkf"])
@pytest.mark.parametrize("method", ["auto", "wavelet", "sample"])
def test_a_parameter_is_updated_through_sample_covariances(update, method):
    ensemble = line()
    ensemble["rate"] = 3 * ensemble.u.isel(x=5, drop=True) + np.arange(8)
    data = scattered(ensemble, "u", 12)
    analysis = analyse(ensemble, method=method, update=update)
    operator, covariance = (
        dense.interpolation(ensemble.u, data),
        dense.covariance(ensemble.u, ensemble.u),
    )
    cross, innovation = (
        dense.covariance(ensemble.rate, ensemble.u),
        data - operator @ ensemble.u.values.mean(0),
    )
    expected = dense.mean_increment(cross, covariance, operator, 0.09 * np.eye(12), innovation)
    np.testing.assert_allclose(increment(ensemble, analysis).rate, expected[0], atol=1e-9)
    as_field = ensemble.assign(rate=ensemble.rate.broadcast_like(ensemble.u))
    np.testing.assert_allclose(
        analysis.rate, analyse(as_field, method="sample", update=update).rate[:, 0], atol=1e-6
    )


@pytest.mark.parametrize("method", ["auto", "wavelet"])
def test_independent_dims_are_separate_problems(method):
    ensemble = volume()
    data = points("t", [1, 2, -1], x=[3.5, 9, 4], y=5.0, level=[1000.0, 1000.0, 500.0])
    options = {"error_std": 0.3, "method": method, "update": "denkf"}
    analysis = ensemble.wenkf.assimilate(data, independent_dims="level", **options)
    for level in (1000.0, 500.0):
        alone = ensemble.sel(level=[level]).wenkf.assimilate(data[data.level == level], **options)
        xr.testing.assert_allclose(analysis.sel(level=[level]), alone)
    xr.testing.assert_equal(analysis.sel(level=850), ensemble.sel(level=850))
    assert abs(increment(ensemble, ensemble.wenkf.assimilate(data, **options)).t[1]).max() > 0.1
    with pytest.raises(ValueError, match="between the entries of 'level'"):
        ensemble.wenkf.assimilate(
            points("t", 1, x=1, y=1, level=900), independent_dims="level", **options
        )


def test_input_past_a_limit_is_refused_before_any_work(no_compute):
    def huge(*shape):
        return xr.DataArray(
            dask.array.zeros(shape), dims=("member", "y", "x")[-len(shape) :], name="u"
        )

    many = wk.Observations(scattered(plane(), "u", 10_001), error_covariance=[[1]])
    with no_compute():
        with pytest.raises(ValueError, match="limit of 10000"):
            huge(10_001, 4, 4).wenkf.assimilate(huge(4, 4), error_std=1)
        with pytest.raises(ValueError, match="limit of 1,000,000,000"):
            huge(2, 40_000, 40_000).wenkf.assimilate(huge(40_000, 40_000), error_std=1)
        with pytest.raises(ValueError, match="limit of 10,000"):
            plane().chunk().wenkf.assimilate(many)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "wavlet"}, "Did you mean 'wavelet'"),
        ({"update": "etkf"}, "Unknown update 'etkf'"),
        ({"variables": ["w"]}, r"'w' is not among .*\['u', 'v'\]"),
        ({"variables": []}, "nothing to update"),
        ({"error_std": -1}, "error_std must be .* not -1"),
        ({"error_std": 0}, "error_std must be"),
        ({"error_std": np.nan}, "error_std must be"),
        ({"error_std": None}, "have no error"),
        ({"error_std": [1, 2]}, r"shape \(2,\)"),
        ({"error_std": {"u": 1, "w": 1}}, "no effect"),
        ({"inflation": -1}, "inflation must be"),
        ({"inflation": "rtps"}, "Unknown inflation"),
        ({"bounds": {"u": (1, 0)}}, "must be .lower, upper."),
        ({"bounds": {"v": (0, 1)}, "variables": "u"}, "no effect"),
        ({"independent_dims": "x"}, "no effect"),
        ({"vertical_radius": 2}, "no effect"),
        ({"seed": -1}, "seed must be"),
        ({"method": wk.Spectral(levels=9)}, "too deep"),
        ({"method": wk.Sample({"z": 3})}, "does not fit"),
    ],
)
@pytest.mark.parametrize("lazy", [False, True])
def test_bad_options_are_refused_at_once(options, message, lazy):
    ensemble = plane()
    with pytest.raises(ValueError, match=message):
        analyse(ensemble.chunk() if lazy else ensemble, **options)
