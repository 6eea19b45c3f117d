"""The diagnostics take the options of `assimilate`, with the same meaning."""

import numpy as np
import pytest
import xarray as xr

import xr_wenkf as wk
from tests.ensembles import gridded, plane, scattered


@pytest.mark.parametrize(
    "options",
    [
        {"transforms": {"u": "log"}},
        {"method": "letkf", "inflation": 1.3, "update": "denkf"},
        {"variables": ["u"], "calibrate": False},
        {"archive": np.exp(plane(seed=5))},
    ],
)
@pytest.mark.parametrize("chunks", [None, {"member": 3}])
def test_the_estimated_method_gives_the_same_analysis_with_the_same_options(options, chunks):
    forecast, options = np.exp(plane()), {"error_std": 0.2, "seed": 0, **options}
    data = np.exp(scattered(plane(), "u", 60))
    method = (forecast.chunk(chunks) if chunks else forecast).wenkf.estimate_method(data, **options)
    assert getattr(method, "local", method).radius
    again = forecast.wenkf.assimilate(data, **options | {"method": method})
    xr.testing.assert_allclose(again, forecast.wenkf.assimilate(data, **options), atol=1e-6)


def test_innovations_use_the_calibration_that_they_are_given():
    forecast = plane()
    data, calibration = scattered(forecast, "u", 60), {"error_std": {"u": 9.0}}
    for options in {"calibrate": calibration}, {"method": wk.Local(8, calibration=calibration)}:
        assert (forecast.wenkf.innovations(data, **options).final_error_std == 9).all()
    assert "verdict" not in forecast.wenkf.innovations(data, calibrate=False)
    assert "verdict" not in forecast.wenkf.innovations(data, error_std=1, method="letkf")


def test_influence_is_the_trace_of_the_inflated_gain():
    forecast = plane()[["u"]]
    data = scattered(forecast, "u", 30)
    predicted = forecast.wenkf.innovations(data).predicted_members.values
    covariance = 1.5**2 * np.cov(predicted.T)
    expected = np.trace(covariance @ np.linalg.inv(covariance + 0.5**2 * np.eye(30)))
    found = forecast.wenkf.influence(data, error_std=0.5, method="sample", inflation=1.5)
    np.testing.assert_allclose(found.dfs, expected, rtol=1e-5)


def test_independent_entries_add_their_influence_and_have_no_common_method():
    entries = [plane(seed=seed)[["u"]] for seed in range(2)]
    forecast = xr.concat(entries, "basin").assign_coords(basin=[0, 1])
    data, options = gridded(forecast, "u"), {"error_std": 0.5, "method": "sample"}
    both = forecast.wenkf.influence(data, independent_dims="basin", **options)
    each = [entries[n].wenkf.influence(data.isel(basin=n, drop=True), **options) for n in range(2)]
    np.testing.assert_allclose(both.dfs, sum(each).dfs, rtol=0.05)
    with pytest.raises(ValueError, match="each entry gets a method of its own"):
        forecast.wenkf.estimate_method(data, error_std=0.5, independent_dims="basin")


def test_cross_validation_applies_the_options_to_each_analysis():
    forecast = plane()[["u"]]
    data, options = scattered(forecast, "u", 5), {"error_std": 1e6, "methods": ["sample"]}
    plain = forecast.wenkf.cross_validate(data, **options)
    inflated = forecast.wenkf.cross_validate(data, inflation=2, **options)
    np.testing.assert_allclose(inflated.spread, 2 * plain.spread, rtol=1e-4)
    with pytest.raises(TypeError, match="methods="):
        forecast.wenkf.cross_validate(data, error_std=1, method="letkf")


@pytest.mark.parametrize("call", ["estimate_method", "innovations", "influence", "cross_validate"])
def test_a_wrong_option_is_refused_as_by_assimilate(call):
    forecast = plane()
    with pytest.raises(ValueError, match="Unknown transform"):
        getattr(forecast.wenkf, call)(
            scattered(forecast, "u", 30), error_std=1, transforms={"u": "cube"}
        )


def test_a_state_to_recentre_on_does_not_leak_the_withheld_sites():
    forecast, centre = plane(), plane(seed=3).isel(member=0, drop=True)
    data, options = scattered(forecast, "u", 40), {"error_std": 1, "method": "letkf", "seed": 0}
    plain = forecast.wenkf.verify(data, **options)
    xr.testing.assert_equal(forecast.wenkf.verify(data, recentre=centre, **options), plain)


def test_an_archive_beside_precomputed_equivalents_is_diagnosed_in_its_two_stages():
    forecast = plane()
    plain, other = scattered(forecast, "u", 40), scattered(forecast, "v", 30, seed=2)
    members = forecast.v.interp(x=other.x, y=other.y)
    sets = [plain, wk.Observations(other, predicted=members)]
    options = {"error_std": 1, "archive": plane(seed=7)}
    alone = forecast.wenkf.influence(sets[1], error_std=1).dfs
    both = forecast.wenkf.influence(sets, **options).dfs
    assert both.sel(variable="v") == alone.item() and 0 < both.sel(variable="u") < 40
    assert forecast.wenkf.innovations(sets, **options).final_error_std.notnull().sum() == 70
    with pytest.raises(ValueError, match="by a method of their own"):
        forecast.wenkf.estimate_method(sets, **options)


def test_cross_validation_with_a_transform_is_that_of_assimilate():
    forecast = np.exp(2 + plane()[["u"]])
    data = gridded(forecast, "u")
    options = {"error_std": 1e-6, "transforms": {"u": "log"}}
    squares = []
    for truth in range(8):
        exact = forecast.u.isel(member=truth)
        analysis = forecast.drop_isel(member=truth).wenkf.assimilate(
            exact, method="sample", seed=0, **options
        )
        squares.append(((analysis.u.mean("member") - exact) ** 2).mean())
    scores = forecast.wenkf.cross_validate(data, methods=["sample"], **options)
    np.testing.assert_allclose(scores.rmse, np.sqrt(np.mean(squares)), rtol=0.01)


def test_options_that_cannot_have_their_meaning_are_refused():
    forecast = plane()
    data, state = scattered(forecast, "u", 40), forecast.isel(member=0)
    with pytest.raises(ValueError, match="uses none"):
        state.wenkf.influence(data, method="oi")
    with pytest.raises(ValueError, match="undo each of its steps"):
        wk.iterate(forecast, lambda members: members.u, data, error_std=1, recentre=state)
