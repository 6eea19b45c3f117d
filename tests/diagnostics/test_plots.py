import numpy as np
import pytest

from tests.ensembles import globe, increment, line, points, scattered, volume

plt = pytest.importorskip("matplotlib.pyplot")


@pytest.fixture
def ax():
    figure, axes = plt.subplots()
    yield axes
    plt.close(figure)


def test_an_increment_is_centred_on_zero_and_labelled(ax):
    forecast = globe()
    analysis = forecast.wenkf.assimilate(points("t", 285, lon=90, lat=0), error_std=1)
    mesh = analysis.wenkf.plot.increment(forecast, ax=ax)
    np.testing.assert_allclose(mesh.get_array(), increment(forecast, analysis).t, atol=1e-9)
    assert (mesh.axes, mesh.norm.vmin) == (ax, -mesh.norm.vmax)
    assert mesh.colorbar.ax.get_ylabel() == "increment of t [K]"


def test_the_level_with_the_largest_increment_is_shown(ax):
    forecast = volume()
    (forecast + (forecast.level == 850)).wenkf.plot.increment(forecast, ax=ax)
    assert "850" in ax.get_title()


def test_one_dimension_gives_lines(ax):
    ensemble = line()
    (curve,) = ensemble.wenkf.plot.covariance("u", at={"x": 9}, correlation=True, ax=ax)
    assert curve.get_ydata()[9] == pytest.approx(1)
    dots = ensemble.wenkf.plot.innovations(points("u", [4, 5], x=[2, 99]), ax=ax)
    np.testing.assert_allclose(dots.get_offsets(), [[2, 4 - ensemble.u[:, 2].mean()]])


def test_spectrum_and_rank_histogram(ax):
    ensemble = globe()
    (curve,) = ensemble.wenkf.plot.spectrum(ax=ax)
    assert curve.get_ydata().sum() == pytest.approx(float(ensemble.t.var("member", ddof=1).mean()))
    assert "[km]" in ax.get_xlabel()
    bars = ensemble.wenkf.plot.rank_histogram(scattered(ensemble, "t", 50), error_std=1, ax=ax)
    assert (len(bars), sum(bar.get_height() for bar in bars)) == (9, 50)


def test_maps_go_on_cartopy_axes():
    crs = pytest.importorskip("cartopy.crs")
    figure, axes = plt.subplots(subplot_kw={"projection": crs.Robinson()})
    ensemble = globe()
    mesh = ensemble.wenkf.plot.covariance(at={"lon": 90, "lat": 0}, ax=axes)
    dots = ensemble.wenkf.plot.innovations(points("t", 285, lon=90, lat=30), ax=axes)
    figure.canvas.draw()
    expected = axes.transData.transform(axes.projection.transform_point(90, 30, crs.PlateCarree()))
    np.testing.assert_allclose(
        dots.get_offset_transform().transform(dots.get_offsets())[0], expected
    )
    assert mesh.get_transform() != axes.transData
    plt.close(figure)
