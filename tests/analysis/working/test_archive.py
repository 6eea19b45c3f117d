"""Past states in the covariance."""

import re

import numpy as np
import pytest
import xarray as xr

import xr_wenkf as wk
from tests import dense
from tests.ensembles import increment, plane, scattered, smooth
from tests.results import result_of
from xr_wenkf.cli.main import main


def weight_of(result):
    return float(re.search(r"archived states have weight ([\d.]+)", result.report.archive)[1])


def twin(members=4, states=30):
    every = plane(24, 28, 1 + members + states)
    truth, archive = every.isel(member=0), every.isel(member=slice(1 + members, None))
    data = scattered(every, "u", 90)
    data = data.copy(data=truth.u.interp(y=data.y, x=data.x).values + 0.2 * data.values)
    return every.isel(member=slice(1, 1 + members)), archive.rename(member="time"), truth, data


@pytest.mark.parametrize("update", ["stochastic", "square_root"])
def test_the_mean_is_that_of_the_weighted_sum_of_covariances(update):
    forecast, archive, _, data = twin()
    options = {"error_std": 0.2, "method": "sample", "update": update}
    result = result_of(forecast, data, archive=5 + 3 * archive, **options)
    analysis = result.analysis
    present, past = (dense.covariance(e.u, e.u) for e in (forecast, archive))
    weight, operator = weight_of(result), dense.interpolation(forecast.u, data)
    mixed = (1 - weight) * present + weight * past * np.trace(present) / np.trace(past)
    innovation = data.values - operator @ forecast.u.mean("member").values.ravel()
    expected = dense.mean_increment(mixed, mixed, operator, 0.04 * np.eye(90), innovation)
    np.testing.assert_allclose(increment(forecast, analysis).u.values.ravel(), expected, atol=1e-5)
    assert weight > 0.5 and analysis.sizes == forecast.sizes


def test_the_members_keep_the_spread_of_a_kalman_update():
    forecast, archive, _, data = twin(20)
    spreads = [
        forecast.wenkf.assimilate(data, error_std=0.5, method="wavelet", update=update, **given)
        .u.std("member")
        .mean()
        for update, given in (("stochastic", {"archive": archive}), ("square_root", {}))
    ]
    np.testing.assert_allclose(*spreads, rtol=0.06)


def test_an_archive_of_other_scales_gets_no_weight():
    forecast, archive, _, data = twin()
    wrong = archive.map(lambda field: field.copy(data=smooth(field.shape, width=0.5)))
    assert weight_of(result_of(forecast, data, error_std=0.2, archive=wrong)) < 0.05


def test_a_lazy_archive_gives_the_same(no_compute):
    forecast, archive, _, data = twin()
    options = {"error_std": 0.2, "transforms": {"v": "rank"}}
    with no_compute():
        lazy = forecast.wenkf.assimilate(data, archive=archive.chunk(time=7), **options)
    expected = forecast.wenkf.assimilate(data, archive=archive, **options)
    xr.testing.assert_allclose(lazy, expected, atol=1e-6)


def test_a_single_state_is_analysed_from_python_and_from_the_command(tmp_path):
    forecast, archive, truth, data = twin()
    state = forecast.isel(member=0)
    analysis = state.wenkf.assimilate(data, error_std=0.2, archive=4 * archive)
    assert analysis.sizes == state.sizes
    assert (analysis - truth).u.std() < 0.5 * (state - truth).u.std()
    assert (analysis - truth).v.std() < 0.7 * (state - truth).v.std()
    state.to_netcdf(tmp_path / "state.nc")
    for day in range(30):
        (4 * archive.isel(time=day)).to_netcdf(tmp_path / f"day{day}.nc")
    data.to_dataframe().to_csv(tmp_path / "obs.csv", index=False)
    words = f"assimilate {tmp_path}/state.nc --obs {tmp_path}/obs.csv --error-std 0.2"
    words += f" --archive {tmp_path}/day*.nc --report {tmp_path}/page.html --overwrite"
    for output, file in (("out/", "out/state.nc"), ("one.nc", "one.nc")):
        assert main([*words.split(), "-o", f"{tmp_path}/{output}"]) == 0
        xr.testing.assert_allclose(xr.load_dataset(tmp_path / file), analysis, atol=1e-6)


def test_a_single_state_can_be_cycled():
    forecast, archive, truth, data = twin()
    cycles = wk.cycle(forecast.u[0], lambda u: u, [data] * 2, error_std=0.2, archive=archive.u)
    first, second = (float((state - truth.u).std()) for state in cycles)
    assert max(first, second) < 0.5 * (forecast.u[0] - truth.u).std()


@pytest.mark.parametrize("points", [False, True])
def test_an_operator_is_applied_to_the_archive_too(points):
    forecast, archive, _, data = twin()

    def twice(u):
        return 2 * (u.interp(y=data.y, x=data.x) if points else u)

    options = {"archive": archive.u, "method": wk.Local(8, update="denkf")}
    found = forecast.u.wenkf.assimilate(wk.Observations(2 * data, 0.4, operator=twice), **options)
    expected = forecast.u.wenkf.assimilate(data, error_std=0.2, **options)
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_equivalents_go_before_the_archive():
    forecast, archive, _, data = twin()
    flow = wk.Observations(xr.DataArray(0.1), 0.1, predicted=forecast.v.mean(["y", "x"]))
    both = forecast.wenkf.assimilate([wk.Observations(data, 0.2), flow], archive=archive)
    in_turn = forecast.wenkf.assimilate(flow).wenkf.assimilate(data, error_std=0.2, archive=archive)
    xr.testing.assert_allclose(both, in_turn)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda a: a.isel(x=slice(20)), "another grid"),
        (lambda a: a.assign_coords(x=a.x + 0.5), "another grid"),
        (lambda a: a[["u"]], "has no 'v'"),
        (lambda a: a.isel(time=[0]), "at least 2 states"),
    ],
)
def test_an_unfit_archive_is_refused(change, message):
    forecast, archive, _, data = twin()
    with pytest.raises(ValueError, match=message):
        forecast.wenkf.assimilate(data, error_std=0.2, archive=change(archive))


@pytest.mark.parametrize("lacking", [1, 19, 20])
def test_a_gap_in_the_archive_keeps_the_variance_of_its_cell(lacking):
    forecast, past = plane(members=5)[["u"]], plane(members=20, seed=4)[["u"]]
    here, options = {"y": 8, "x": 9}, {"method": wk.Local(6), "update": "square_root"}
    members = forecast.u.sel(here)
    seen = xr.DataArray(float(members.mean()) + 1, here, name="u")

    def gain(archive):
        error = float(members.std(ddof=1))
        analysis = forecast.wenkf.assimilate(seen, error_std=error, archive=archive, **options)
        return float((analysis.u.sel(here) - members).mean())

    gappy = past.where((past.member >= lacking) | (past.y != 8) | (past.x != 9))
    # With no archived variance to take, it is the members' own, and the gain is one half.
    assert gain(gappy) == pytest.approx(gain(past) if lacking == 1 else 0.5, abs=0.02)


def test_variables_only_choose_what_comes_back_from_both_stages():
    forecast, past = plane(members=5), plane(members=20, seed=4)
    data = scattered(forecast, "u", 10)
    members = forecast.wenkf.innovations(data).predicted_members
    sets = [wk.Observations(data.rename("r"), 0.1, predicted=members), wk.Observations(data, 0.1)]
    every, one = (forecast.wenkf.assimilate(sets, archive=past, variables=n) for n in (None, "v"))
    xr.testing.assert_allclose(one, forecast.assign(v=every.v))
