"""The user's bounds may differ from cell to cell, and give what clipping by hand would."""

import numpy as np
import pytest
import xarray as xr

from tests.ensembles import plane, scattered


def analyse(forecast, **options):
    data = scattered(forecast[["u"]].compute(), "u", 30) + 1
    return forecast.wenkf.assimilate(
        data, error_std=0.3, method="letkf", seed=0, **options
    ).compute()


@pytest.fixture
def forecast():
    forecast = plane()
    return forecast.assign(top=forecast.u.max("member"))


@pytest.mark.parametrize("laws", [True, False])
@pytest.mark.parametrize("chunks", [None, {"x": 7, "member": 3}])
@pytest.mark.parametrize(
    "given",
    [
        lambda top: top,
        lambda top: top.T.isel(y=slice(None, None, -1)),
        lambda top: top.chunk(x=5),
        lambda top: "top",
    ],
)
def test_a_bound_may_be_a_field(forecast, given, chunks, laws):
    plain = analyse(forecast, laws=False).u
    assert (plain > forecast.top).any()
    bounds = {"u": (None, given(forecast.top))}
    bounded = analyse(forecast.chunk(chunks) if chunks else forecast, bounds=bounds, laws=laws)
    xr.testing.assert_allclose(bounded.u, plain.clip(max=forecast.top), atol=1e-5)
    assert (bounded.u <= forecast.top).all()


@pytest.mark.parametrize("gap", [np.nan, -9999.0])
@pytest.mark.parametrize("is_named", [False, True])
def test_a_gap_in_a_bound_is_no_limit_and_its_units_are_converted(forecast, gap, is_named):
    forecast.u.attrs["units"] = "m"
    plain = analyse(forecast).u
    top = forecast.top.where(forecast.x < forecast.x.mean())
    forecast["top"] = (100 * top).fillna(gap).assign_attrs(units="cm").chunk(x=5)
    bounded = analyse(forecast, bounds={"u": (-50, "top" if is_named else forecast.top)})
    xr.testing.assert_allclose(bounded.u, plain.clip(max=top.fillna(np.inf)))
    assert f"clipped {int((plain > top).sum())} values of u" in bounded.history


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (lambda top: (None, top.isel(x=slice(4))), "is on .* but the variable is on"),
        (lambda top: (None, top.assign_coords(x=top.x + 1)), "coordinate 'x' of a bound"),
        (lambda top: (top + 1, top), "above the upper"),
        (lambda top: (top.chunk() + 1, top), "above the upper"),
        (lambda top: ("v + 1", "v"), "above the upper"),
        (lambda top: (0, "porosity"), "name 'porosity', which is neither"),
        (lambda top: (0, top.values), "a number, a DataArray"),
    ],
)
def test_a_bound_that_does_not_fit_is_refused(forecast, given, message):
    with pytest.raises(ValueError, match=message):
        analyse(forecast, bounds={"u": given(forecast.top)})


def test_a_bound_that_is_analysed_too_holds_with_its_final_values(forecast):
    snow = forecast.v.clip(0)
    analysis = analyse(forecast.assign(snow=snow, slush=snow / 2), bounds={"slush": (0, "snow")})
    assert analysis.slush.min() == 0 and (analysis.slush <= analysis.snow).all()
