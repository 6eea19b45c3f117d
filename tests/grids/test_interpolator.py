import numpy as np
import pytest
import xarray as xr

from tests.ensembles import globe, plane, smooth, staggered
from tests.grids.test_layout import rotated


def on(x, y=None, values=None):
    coords = (
        {"x": np.asarray(x, float)}
        if y is None
        else {"y": np.asarray(y, float), "x": np.asarray(x, float)}
    )
    shape = [len(c) for c in coords.values()]
    return xr.DataArray(smooth(shape, 1) if values is None else values, coords, tuple(coords))


def matrix_of(function, like):
    units = np.eye(like.size).reshape(-1, *like.shape)
    return (
        function(like.expand_dims(unit=like.size).copy(data=units)).values.reshape(like.size, -1).T
    )


@pytest.mark.parametrize(
    "x", [np.arange(8) + 0.5, [0, 4, 8], np.linspace(0, 8, 20), [7.5, 3, 2.9, 0.1]]
)
def test_apply_adjoint_and_exact_pinv_match_dense_algebra(x):
    source, target = on(np.arange(9), np.arange(5)), on(x, [0.5, 2, 3.5])
    operator = source.wenkf.interpolator(source, target, regularization=0)
    expected = matrix_of(lambda field: field.interp_like(target), source)
    np.testing.assert_allclose(matrix_of(operator.apply, source), expected, atol=1e-12)
    np.testing.assert_allclose(matrix_of(operator.adjoint, target), expected.T, atol=1e-12)
    np.testing.assert_allclose(
        matrix_of(operator.pinv, target), np.linalg.pinv(expected), atol=1e-9
    )
    xr.testing.assert_equal(operator.apply(source).x, target.x)


def test_the_default_pinv_does_not_ring_where_the_exact_one_does():
    faces, centres = on(np.arange(401)), on(np.arange(400) + 0.5)
    spike = centres.copy(data=np.eye(400)[200])
    stable, exact = (faces.wenkf.interpolator(faces, centres, regularization=r) for r in (0.01, 0))
    assert abs(stable.pinv(spike)[:180]).max() < 1e-3 < 0.5 < abs(exact.pinv(spike)[:180]).min()
    wave = np.sin(faces.x / 10)
    np.testing.assert_allclose(stable.pinv(stable.apply(wave)), wave, atol=0.01)


def test_the_default_pinv_fills_between_samples_and_stops_beyond_them():
    fine, coarse = on(np.arange(41)), on(np.arange(0, 21, 4), values=np.ones(6))
    back = fine.wenkf.interpolator(fine, coarse).pinv(coarse)
    np.testing.assert_allclose(back[:21], 1, atol=1e-6)
    assert not back[25:].any()


def test_a_long_axis_needs_no_dense_matrix():
    fine, coarse = on(np.arange(200_001)), on(np.arange(0, 200_001, 2))
    for regularization in (0, 0.01):
        operator = fine.wenkf.interpolator(fine, coarse, regularization=regularization)
        np.testing.assert_allclose(operator.apply(operator.pinv(coarse)), coarse, atol=0.02)


def test_named_variables_stay_lazy(no_compute):
    ensemble = staggered()
    with no_compute():
        operator = ensemble.chunk(member=2).wenkf.interpolator("u", "h")
        lazy = operator.pinv(operator.apply(ensemble.u.chunk(member=2, y=7)))
    assert lazy.chunks
    xr.testing.assert_allclose(lazy[..., 2:-2].compute(), ensemble.u[..., 2:-2], atol=0.1)


def test_longitudes_wrap():
    source = globe().t[0]
    target = source.assign_coords(lon=source.lon - 175)
    expected = (source + source.roll(lon=-1)).roll(lon=18) / 2
    np.testing.assert_allclose(source.wenkf.interpolator(source, target).apply(source), expected)


@pytest.mark.parametrize("regularization", [0, 0.01])
def test_masked_cells_take_no_part(regularization):
    source = on(
        np.arange(8), np.arange(6), np.add.outer(np.arange(6) / 5, np.sin(np.arange(8) / 3))
    )
    source, target = (
        source.where(source.x + source.y > 3),
        on(np.arange(7) + 0.5, np.arange(5) + 0.5),
    )
    operator = source.wenkf.interpolator(source, target, regularization=regularization)
    corners = source.rolling(x=2, y=2, min_periods=1).mean()[1:, 1:]
    image = operator.apply(source)
    np.testing.assert_allclose(image, corners)
    assert (image * target).sum() == pytest.approx(float((source * operator.adjoint(target)).sum()))
    back = operator.pinv(image)
    assert (back.isnull() == source.isnull()).all()
    np.testing.assert_allclose(operator.apply(back), image, atol=0.1 if regularization else 1e-9)


def test_curvilinear_to_rectilinear_and_back():
    source = rotated().h[2]
    target = xr.DataArray(
        np.zeros((17, 20)), {"lat": np.linspace(38, 53, 17), "lon": np.linspace(-10, 10, 20)}
    )
    exact = 3 * target.lat + 2 * target.lon
    image = source.wenkf.interpolator(source, target).apply(source)
    assert 0.25 < image.notnull().mean() < 0.75
    np.testing.assert_allclose(image, exact.where(image.notnull()), atol=1e-9)
    reverse = source.wenkf.interpolator(target, source)
    np.testing.assert_allclose(reverse.apply(exact), source, atol=1e-9)
    np.testing.assert_allclose(reverse.pinv(source).where(image.notnull()), image, atol=1e-3)


def test_a_field_on_another_grid_is_refused():
    ensemble = plane()
    operator = ensemble.wenkf.interpolator("u", "v")
    with pytest.raises(ValueError, match="differs"):
        operator.apply(ensemble.u.assign_coords(x=ensemble.x + 1))
    with pytest.raises(ValueError, match="do not overlap"):
        ensemble.wenkf.interpolator("u", on(np.arange(50, 60), np.arange(3)))
