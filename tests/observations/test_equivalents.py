"""Observations that come with each member's prediction, and averages of dense ones."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xr_wenkf as wk
from tests import dense
from tests.ensembles import increment, plane, points, scattered, volume
from tests.results import result_of
from xr_wenkf.cli.main import main

LOCAL = wk.Local(7, update="square_root")
# What "auto" makes, but with radii that do not hang on the draws of a cross-validation.
BLEND = wk.Hybrid([wk.Spectral(shifts=4), wk.Sample(12)], local=wk.Local(9, shift=2, spacing=0.3))


def at(field, data):
    where = {dim: data[dim].variable for dim in field.dims[1:]}
    return field.interp(where).reset_coords(drop=True)


def kalman(field, predicted, values, error):
    anomalies, seen = dense.anomalies(field), dense.anomalies(predicted)
    total = seen.T @ seen + error**2 * np.eye(seen.shape[1])
    innovation = np.ravel(values) - np.asarray(predicted).mean(0)
    return (anomalies.T @ seen @ np.linalg.solve(total, np.ravel(innovation))).reshape(
        field.shape[1:]
    )


@pytest.mark.parametrize("form", ["array", "transposed", "shuffled", "operator", "columns", "lazy"])
def test_interpolated_equivalents_give_the_ordinary_analysis(form, no_compute):
    ensemble = plane().assign_coords(member=np.arange(8))
    data = scattered(ensemble, "u", 30)
    expected = ensemble.wenkf.assimilate(data, error_std=0.4, method=LOCAL)
    predicted, values = at(ensemble.u, data), data.rename("radiance")
    table = values.to_dataframe().assign(**{f"h_{k + 1}": predicted[k] for k in range(8)})
    options = {
        "array": {"predicted": predicted},
        "transposed": {"predicted": predicted.T},
        "shuffled": {"predicted": predicted[::-1]},
        "operator": {"operator": lambda e: at(e.u, data)},
        "columns": {"predicted": "h"},
        "lazy": {"predicted": predicted.chunk(member=3)},
    }[form]
    given = wk.Observations(table if form == "columns" else values, 0.4, **options)
    with no_compute():
        analysis = ensemble.wenkf.assimilate(given, method=LOCAL)
    xr.testing.assert_allclose(analysis.compute(), expected, atol=1e-7)


def test_equivalents_and_ordinary_sets_are_solved_together():
    ensemble = volume()
    first, second = scattered(ensemble, "t", 20), scattered(ensemble, "t", 25, seed=2)
    first["level"], second["level"] = first.level * 0 + 850, second.level * 0 + 500
    options = {"error_std": 0.4, "method": LOCAL, "vertical_radius": 2}
    given = wk.Observations(second.rename("channel"), predicted=at(ensemble.t, second))
    xr.testing.assert_allclose(
        ensemble.wenkf.assimilate([first, given], **options),
        ensemble.wenkf.assimilate([first, second], **options),
        atol=1e-7,
    )


@pytest.mark.parametrize("method", ["auto", "sample", wk.Local(3)])
def test_a_number_without_a_position_acts_everywhere(method):
    ensemble = plane()
    flow = wk.Observations(xr.DataArray(9.0), 0.5, operator=lambda e: e.u.sum(["y", "x"]) / 9)
    analysis = ensemble.wenkf.assimilate(flow, method=method)
    expected = kalman(ensemble.v, ensemble.u.sum(["y", "x"]) / 9, 9.0, 0.5)
    np.testing.assert_allclose(increment(ensemble, analysis).v, expected, atol=1e-7)


@pytest.mark.parametrize(("level", "moved"), [(None, [1, 1, 1]), (500, [0, 0, 1]), (9, [0, 0, 1])])
def test_equivalents_are_tapered_about_their_level_or_the_nearest(level, moved):
    ensemble = volume()
    data = points("channel", 2.0, y=5.0, x=5.0, **({"level": level} if level else {}))
    column = ensemble.t.sel(y=[5], x=5).mean("level").rename(y="obs").drop_vars(["obs", "x"])
    given = wk.Observations(data, 0.3, predicted=column)
    analysis = ensemble.wenkf.assimilate(given, method=wk.Local(4), vertical_radius=1)
    change = abs(increment(ensemble, analysis).t)
    np.testing.assert_array_equal(change.max(["y", "x"]) > 1e-6, moved)
    assert change.sel(x=slice(10, None)).max() == 0


def test_innovations_and_cross_validation_take_equivalents():
    ensemble = plane()
    data = scattered(ensemble, "u", 30).assign_attrs(units="K")
    predicted = at(ensemble.u, data)
    predicted[2, 0] = np.nan
    given = wk.Observations(data, 0.4, predicted=(1000 * predicted).assign_attrs(units="mK"))
    table = ensemble.wenkf.innovations(given)
    assert list(table.status.values[:2]) == ["missing", "used"]
    np.testing.assert_allclose(table.predicted_members[:, 1:], predicted[:, 1:], atol=1e-12)
    scores = [
        ensemble.wenkf.cross_validate(each, error_std=error, methods=[LOCAL]).rmse
        for each, error in ((given, None), (data.where(data.obs > 0), 0.4))
    ]
    np.testing.assert_allclose(*scores, rtol=1e-6)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda p: p[:5], {}, "8 members"),
        (lambda p: p[:, :9], {}, "one for each member and each of the values"),
        (lambda p: p.assign_coords(member=np.arange(8) + 50), {}, "those of the members"),
        (lambda p: p.values, {}, "must be a DataArray"),
        (lambda p: p, {"method": "wavelet"}, "comes as equivalents"),
        (lambda p: p, {"archive": plane(seed=3)}, "not known for the states"),
    ],
)
def test_unfit_equivalents_are_refused(change, options, message):
    ensemble = plane().assign_coords(member=np.arange(8))
    data = scattered(ensemble, "u", 12)
    with pytest.raises(ValueError, match=message):
        given = wk.Observations(data, 0.4, predicted=change(at(ensemble.u, data)))
        ensemble.wenkf.assimilate(given, **options)


def test_the_hofx_groups_of_an_ioda_file_serve_from_the_command(tmp_path):
    pytest.importorskip("matplotlib")
    ensemble = plane(members=11).rename(y="latitude", x="longitude")
    data = scattered(ensemble, "u", 20)
    predicted, path = at(ensemble.u, data), tmp_path / "ioda.nc"
    groups = {"MetaData": {n: data[n] for n in ("latitude", "longitude")}}
    columns = {"ObsValue": data, "ObsError": data * 0 + 0.4, "hofx1_1": data * 9}
    columns |= {f"hofx0_{k + 1}": member for k, member in enumerate(predicted)}
    groups |= {group: {"brightnessTemperature": column} for group, column in columns.items()}
    xr.Dataset().to_netcdf(path)
    for group in sorted(groups):
        content = {name: ("Location", column.values) for name, column in groups[group].items()}
        xr.Dataset(content).to_netcdf(path, group=group, mode="a")
    ensemble.to_netcdf(tmp_path / "in.nc")
    files = [tmp_path / "in.nc", "--obs", path, "-o", tmp_path / "out.nc"]
    files += ["--report", tmp_path / "page.html", "--diagnostics", tmp_path / "fit.csv"]
    assert main(["assimilate", *map(str, files), "--method", repr(LOCAL)]) == 0
    expected = ensemble.wenkf.assimilate(data, error_std=0.4, method=LOCAL)
    xr.testing.assert_allclose(xr.load_dataset(tmp_path / "out.nc"), expected, atol=1e-6)
    dfs = ensemble.wenkf.influence(data, error_std=0.4, method=LOCAL).dfs.item()
    assert f"<td>{dfs:.3g}</td><td>100%</td>" in (tmp_path / "page.html").read_text()
    assert pd.read_csv(tmp_path / "fit.csv").o_minus_a.isna().all()


def test_the_prior_copies_of_a_dart_file_are_its_equivalents(real_data):
    pytest.importorskip("pydartdiags")
    table = wk.open_observations(real_data("dart_obs_seq.final.1000"))
    copies = [table[name] for name in table if str(name).startswith("prior_ensemble_member")]
    ensemble = xr.Dataset({"drag": ("member", np.linspace(0, 1, len(copies)))})
    found = ensemble.wenkf.innovations(table)
    used = found.status.values == "used"
    assert used.sum() > 500
    np.testing.assert_allclose(found.predicted[used], np.mean(copies, axis=0)[used])


def swath(count=4000, seed=0):
    random = np.random.default_rng(seed)
    y, x = random.uniform(2.6, 6.4, (2, count))
    return points("u", np.sin(y) + 0.5 * random.standard_normal(count), y=y, x=x)


def by_hand(data, error):
    table = data.to_dataframe()
    cells = table.groupby([table.y.round(), table.x.round()])
    means = cells.mean().reset_index(drop=True)
    return means.assign(error_std=error * np.sqrt(0.2 + 0.8 / cells.size().to_numpy()))


@pytest.mark.parametrize("method", [BLEND, "wavelet", LOCAL])
@pytest.mark.parametrize("lazy", [False, True])
def test_superobs_are_the_means_of_each_cell_with_the_stated_error(method, lazy):
    ensemble, data = plane(), swath()
    data[:3], data["x"][3] = np.nan, 99
    options = {"method": method, "update": "denkf"}
    given = wk.Observations(data.chunk() if lazy else data, 0.5, superobs=True)
    analysis = (ensemble.chunk() if lazy else ensemble).wenkf.assimilate(given, **options)
    expected = ensemble.wenkf.assimilate(by_hand(data[4:], 0.5), **options)
    xr.testing.assert_allclose(analysis, expected, atol=1e-3)
    statuses = result_of(ensemble, given, **options).report.statuses
    assert +statuses == {"used": 3996, "missing": 3, "outside": 1}
    assert ensemble.wenkf.innovations(given).sizes["observation"] == 4000


def test_outliers_and_repeated_pixels_are_left_out_of_a_superob():
    ensemble, data = plane(), swath(600)
    spoiled = xr.concat([data, data[:50], data[:1].copy(data=[90.0])], "obs")
    clean, screened = (
        result_of(
            ensemble, wk.Observations(values, 0.5, superobs=True, outlier_threshold=9), method=LOCAL
        )
        for values in (data, spoiled)
    )
    xr.testing.assert_allclose(screened.analysis, clean.analysis)
    assert +screened.report.statuses == {"used": 600, "duplicate": 50, "outlier": 1}


def test_superobs_keep_levels_apart_and_average_equivalents():
    ensemble = volume()
    data = points("t", [1.0, 2, 5], y=4.0, x=[3.0, 3, 3], level=[850.0, 850, 500])
    given = wk.Observations(data, 0.5, superobs=True, predicted=at(ensemble.t, data))
    means = wk.Observations(data[1:].copy(data=[1.5, 5]), 0.5 * np.sqrt([0.6, 1]))
    found, expected = (ensemble.wenkf.assimilate(each, method=LOCAL) for each in (given, means))
    xr.testing.assert_allclose(found, expected)


def test_superobs_need_positions_and_independent_errors():
    with pytest.raises(ValueError, match="independent errors"):
        wk.Observations(swath(2), superobs=True, error_covariance=np.eye(2))
    flow = wk.Observations(
        xr.DataArray(1.0), 1, operator=lambda e: e.u.mean(["y", "x"]), superobs=True
    )
    with pytest.raises(ValueError, match="has no positions"):
        plane().wenkf.assimilate(flow)


def test_a_parameter_that_is_zero_in_all_members_stays_zero():
    rate = xr.DataArray(np.arange(8.0), dims="member")
    ensemble = xr.Dataset({"rate": rate, "unused": (("member", "term"), np.zeros((8, 3)))})
    analysis = ensemble.wenkf.assimilate(wk.Observations(xr.DataArray(1.0), 1, predicted=rate))
    assert (analysis.unused == 0).all()
    np.testing.assert_allclose(analysis.rate.mean(), 3.5 + 6 / (6 + 1) * (1 - 3.5))


@pytest.mark.parametrize("form", ["dimension", "column", "label"])
def test_superobs_average_each_channel_on_its_own(form):
    forecast = plane()
    pixels = points("b", [0, 0], x=[5.0, 5.1], y=6.0)
    members = xr.concat([at(forecast[name], pixels) for name in "uv"], "channel")
    values = (members.mean("member") + xr.DataArray([1, -1], dims="channel")).rename("b")
    values = values.assign_coords(pixels.coords)
    options = {"error_std": 0.1, "superobs": True}
    apart = [wk.Observations(values[k], predicted=members[k], **options) for k in (0, 1)]
    if form != "dimension":
        members = members.stack(row=("channel", "obs"), create_index=False)
        values = values.to_dataframe().reset_index().drop(columns="obs")
        values = values.rename(columns={"channel": "line"}) if form == "label" else values
    together = wk.Observations(values, predicted=members, **options)
    xr.testing.assert_allclose(
        *(forecast.wenkf.assimilate(s, method=LOCAL) for s in (apart, together))
    )


def test_superobs_of_directions_are_averaged_round_north():
    forecast = (5 * plane()[["u"]] % 360).rename(u="wave_direction")
    forecast.wave_direction.attrs["units"] = "degree"
    seen = points("wave_direction", [356, 8], x=5.0, y=6.0)
    analysis = forecast.wenkf.assimilate(wk.Observations(seen, 0.01, superobs=True), method=LOCAL)
    np.testing.assert_allclose(analysis.wave_direction.sel(x=5, y=6), 2, atol=0.1)


@pytest.mark.parametrize(("slope", "precision"), [(2, 500), (1, 100)])
def test_equal_values_are_duplicates_only_with_equal_equivalents(slope, precision):
    prior, seen = (
        xr.Dataset({"r": ("member", np.linspace(0.1, 2, 40))}),
        xr.DataArray(1.0, name="m"),
    )
    sets = [wk.Observations(seen, 0.1, predicted=k * prior.r) for k in (1, slope)]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*'duplicate'")
        analysis = prior.wenkf.assimilate(sets, update="square_root", calibrate=False)
    np.testing.assert_allclose(1 / analysis.r.var(ddof=1), 1 / prior.r.var(ddof=1) + precision)
