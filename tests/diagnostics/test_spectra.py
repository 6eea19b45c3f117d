import numpy as np
import pytest
import pywt
import xarray as xr

import xr_wenkf as wk
from tests.ensembles import globe, gridded, plane, scattered, staggered, volume
from xr_wenkf.diagnostics.coefficients import ATTRIBUTE


@pytest.mark.parametrize("basis", ["coif2", "db7", "sine", "cosine", "fourier"])
def test_coefficients_keep_the_energy_and_return_through_a_file(basis, tmp_path):
    ensemble = staggered(13).isel(y=slice(None, None, -1)).transpose("x", "member", ...)
    ensemble = ensemble.assign(depth=ensemble.h[:, 0]).assign_coords(area=ensemble.x * ensemble.y)
    coefficients = ensemble.wenkf.transform(basis)
    assert (coefficients.u**2).sum() == pytest.approx(float((ensemble.u**2).sum()))
    coefficients.to_netcdf(tmp_path / "c.nc")
    back = xr.load_dataset(tmp_path / "c.nc").wenkf.inverse_transform()
    xr.testing.assert_allclose(back, ensemble)


def test_coefficients_are_those_of_pywavelets_with_scale_and_position():
    field = plane(32, 64).u[0].wenkf.label(periodic=["x", "y"])
    ours = field.assign_coords(x=10 * field.x).wenkf.transform("db2", levels={"y": 2, "x": 3})
    np.testing.assert_allclose(
        ours, pywt.fswavedecn(field.values, "db2", "periodization", (2, 3)).coeffs, atol=1e-12
    )
    np.testing.assert_array_equal(ours.x_scale, np.repeat([160, 80, 40, 20], [8, 8, 16, 32]))
    np.testing.assert_allclose(np.diff(ours.x_position[33:-1]), 20)


def test_coefficients_of_format_1_on_a_bounded_axis_still_mean_the_same():
    """Edge functions come from eigenvectors, whose signs and order must never change."""
    record = (
        '{"version": 1, "basis": "coif2", "levels": 2, "periodic": false, '
        '"untouched": [], "parked": []}'
    )
    coords = {
        "x_scale": ("x", np.repeat([8.0, 4, 2], [7, 7, 13]), {ATTRIBUTE: record}),
        "x_order": ("x", np.arange(27)),
    }
    field = xr.DataArray(np.cos(np.arange(27.0) ** 2), coords, "x").wenkf.inverse_transform()
    np.testing.assert_allclose(
        field[[0, 3, 9, 17, 22, 26]],
        [0.141478013, 0.659261298, -0.967770553, -0.221099698, 0.85571006, 0.115307122],
        atol=1e-8,
    )


def test_transforms_are_lazy_and_refuse_gaps_and_shuffles(no_compute):
    ensemble = globe().astype("f4")
    with no_compute():
        lazy = ensemble.chunk(lat=4).wenkf.transform().wenkf.inverse_transform()
    assert lazy.t.dtype == "f4"
    xr.testing.assert_allclose(lazy.compute(), ensemble)
    with pytest.raises(ValueError, match="missing values"):
        ensemble.where(ensemble.lat > 0).wenkf.transform()
    with pytest.raises(ValueError, match="missing"):
        ensemble.wenkf.transform().isel(lon=slice(18)).wenkf.inverse_transform()


@pytest.mark.parametrize("basis", ["coif2", "fourier"])
@pytest.mark.parametrize("by_place", [False, True])
def test_a_spectrum_sums_to_the_mean_variance(basis, by_place, no_compute):
    ensemble = volume()
    ensemble["s"] = (3 * ensemble.t).where(ensemble.x > ensemble.level.argsort())
    with no_compute():
        lazy = ensemble.chunk(level=1, member=2).wenkf.spectrum(basis, by_place=by_place)
    spectrum = ensemble.wenkf.spectrum(basis, by_place=by_place)
    xr.testing.assert_allclose(lazy.compute(), spectrum)
    variance = ensemble.var("member", ddof=1, skipna=False)
    xr.testing.assert_allclose(spectrum.sum("scale", skipna=False).mean(), variance.mean())


@pytest.mark.parametrize("basis", ["coif2", "cosine"])
def test_a_spectrum_finds_a_wave_and_its_place(basis):
    x = xr.DataArray(5.0 * np.arange(256), dims="x", attrs={"units": "km"})
    phase = xr.DataArray(np.linspace(0, 2 * np.pi, 8, endpoint=False), dims="member")
    wave = (np.sin(phase + 2 * np.pi * x / 56) * (x > 640)).assign_coords(x=x)
    spectrum = wave.wenkf.spectrum(basis)
    assert (spectrum.idxmax("scale"), spectrum.scale.units) == (40, "km")
    places = wave.wenkf.spectrum(by_place=True).sel(scale=40)
    assert places[:80].max() < 0.01 * places[160:].min()


def reliable(error_std, seed=0):
    """A forecast and observations of a truth that is drawn like its members."""
    members = plane(70, 70, 31, seed)[["u"]]
    noise = error_std * np.random.default_rng(seed + 1).standard_normal((70, 70))
    return members.isel(member=slice(1, None)), members.u[0] + noise


def test_a_reliable_ensemble_is_consistent_and_a_wrong_error_shows():
    forecast, data = reliable(0.8)
    analysis = forecast.wenkf.assimilate(data, error_std=0.8, seed=0)
    checks = forecast.wenkf.consistency(data, error_std=0.8, analysis=analysis).sel(variable="u")
    assert checks.chi_square == pytest.approx(1, abs=0.12)
    assert checks.desroziers_error_std == pytest.approx(0.8, rel=0.05)
    assert checks.bias == pytest.approx(float((data - forecast.u).mean()))
    assert checks.rank_histogram.sum() == checks["count"] == 4900
    assert checks.rank_histogram.max() < 2 * checks.rank_histogram.min()
    narrow = (0.3 * forecast).wenkf.consistency(data, error_std=0.2).sel(variable="u")
    assert narrow.chi_square > 5
    assert narrow.rank_histogram[[0, -1]].min() > 5 * narrow.rank_histogram[15]


def test_innovations_pass_straight_to_scores():
    scores = pytest.importorskip("scores")
    forecast, data = reliable(0.5)
    table = forecast.wenkf.innovations(data, error_std=0.5)
    rms = forecast.wenkf.consistency(data, error_std=0.5).rms
    assert scores.continuous.rmse(table.predicted, table.value) == pytest.approx(rms.item())
    assert (
        0.4
        < scores.probability.crps_for_ensemble(table.predicted_members, table.value, "member")
        < 0.9
    )


def test_cross_validation_scores_the_member_left_out(no_compute):
    ensemble = plane(20, 20, 6)
    data = scattered(ensemble, "u", 60)
    with no_compute():
        lazy = ensemble.chunk().wenkf.cross_validate(
            data, error_std=0.3, methods=["wavelet", "sample"]
        )
    table = ensemble.wenkf.cross_validate(data, error_std=0.3)
    xr.testing.assert_allclose(lazy.compute(), table.sel({"method": ["wavelet", "sample"]}))
    assert table.rmse.loc["auto"] < 0.8 * table.rmse.loc["sample"]
    useless = ensemble.wenkf.cross_validate(
        gridded(ensemble, "u"), error_std=1e9, methods=[wk.Sample(3)]
    )
    u = ensemble.u.values
    misses = np.array([np.delete(u, k, 0) - u[k] for k in range(6)])
    crps = np.abs(misses).mean() - np.abs(misses[:, None] - misses[:, :, None]).mean() / 2
    expected = [np.sqrt(np.mean(misses.mean(1) ** 2)), crps, np.sqrt(misses.var(1, ddof=1).mean())]
    np.testing.assert_allclose(useless.to_dataarray().values.ravel(), expected, rtol=1e-6)
