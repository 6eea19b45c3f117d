import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

import xr_wenkf as wk
from tests import dense
from tests.ensembles import increment, line, plane, points, scattered, smooth
from xr_wenkf.cli.settings import parse_method

METHODS = [
    "wavelet",
    "fourier",
    "sample",
    wk.Spectral("db2", shifts=3, smoothing=1, normalize=2),
    wk.Sample({"x": 11, "y": 3}),
    wk.Sample(30, fine_radius=4),
    wk.Hybrid(["cosine", "sample", wk.Sample(6)], weights=[0.2, 0.3, 0.7]),
]


def random_case(seed):
    """Two masked variables on staggered grids of odd sizes."""
    random = np.random.default_rng(seed)
    ny, nx, members = random.integers([3, 5, 2], [8, 20, 7])
    ensemble = xr.Dataset(coords={"x": np.arange(nx) + 0.5, "x_u": np.arange(nx + 1.0)})
    for name, dim, size in (("h", "x", nx), ("u", "x_u", nx + 1)):
        values = smooth((members, ny, size), width=1, seed=seed + size)
        ensemble[name] = (
            ("member", "y", dim),
            np.where(random.random((ny, size)) < 0.2, np.nan, values),
        )
    return ensemble.wenkf.label(periodic=["y"] * (seed % 2))


@pytest.mark.parametrize("method", METHODS, ids=repr)
@pytest.mark.parametrize("seed", range(4))
def test_b_is_symmetric_and_semidefinite_with_masks_odd_sizes_and_two_grids(method, seed):
    """With one observation of each cell in turn, the analysis gives the columns of B."""
    ensemble, columns = random_case(seed), []
    mean = ensemble.mean("member")
    cells = [
        (name, j, i) for name in "hu" for j, i in np.argwhere(mean[name].notnull().values)[::5]
    ]
    for name, j, i in cells:
        sets = [
            points(
                other,
                mean[other][y, x] + 1e8 * ((other, y, x) == (name, j, i)),
                y=y,
                x=mean[other][mean[other].dims[1]][x].item(),
            )
            for other, y, x in (cells[0], cells[-1], (name, j, i))
        ]
        sets = [
            wk.Observations(s, allow_mismatch=True)
            for s, cell in zip(sets, (cells[0], cells[-1], None), strict=True)
            if cell != (name, j, i)
        ]
        change = increment(
            ensemble, ensemble.wenkf.assimilate(sets, error_std=1e4, method=method, update="denkf")
        )
        columns.append([change[other].values[y, x] for other, y, x in cells])
    matrix = np.array(columns)
    np.testing.assert_allclose(matrix, matrix.T, atol=1e-6)
    assert np.linalg.eigvalsh(matrix).min() > -1e-6
    assert np.diag(matrix).mean() > 0.1


@pytest.mark.parametrize("method", [*METHODS, "auto"], ids=repr)
def test_maps_matrices_and_correlations_agree(method):
    ensemble = plane(7, 18).isel(y=slice(None, None, -1))
    matrix = ensemble.wenkf.covariance("u", "v", method=method)
    at = {"x": 5.0, "y": 2.0}
    np.testing.assert_allclose(
        ensemble.wenkf.covariance("u", "v", at=at, method=method), matrix.sel(at), atol=1e-12
    )
    covariance = ensemble.wenkf.covariance("u", method=method).values.reshape(126, 126)
    correlation = ensemble.wenkf.covariance("u", method=method, correlation=True).values.reshape(
        126, 126
    )
    np.testing.assert_allclose(
        correlation,
        covariance / np.sqrt(np.outer(np.diag(covariance), np.diag(covariance))),
        atol=1e-10,
    )
    assert np.linalg.eigvalsh(covariance).min() > -1e-10


def test_shifts_average_the_translated_bases():
    ensemble, basis = line(32, periodic=True), dense.basis_matrix("coif2", 32, 2)
    expected = np.mean(
        [dense.covariance(ensemble.u, ensemble.v, np.roll(basis, s, 1)) for s in range(4)], 0
    )
    np.testing.assert_allclose(
        ensemble.wenkf.covariance("u", "v", method=wk.Spectral(levels=2, shifts=4)),
        expected,
        atol=1e-12,
    )


def test_a_hybrid_is_the_weighted_sum():
    ensemble = line()
    sample = dense.covariance(ensemble.u, ensemble.u)
    tapered = sample * dense.taper(np.subtract.outer(np.arange(32), np.arange(32)), 6)
    expected = (
        0.2 * dense.covariance(ensemble.u, ensemble.u, dense.basis_matrix("cosine", 32))
        + 0.3 * sample
        + 0.7 * tapered
    )
    np.testing.assert_allclose(
        ensemble.wenkf.covariance("u", method=METHODS[-1]), expected, atol=1e-12
    )


def test_a_lazy_covariance_stays_lazy_and_a_huge_one_is_refused(no_compute):
    ensemble = plane()
    with no_compute():
        lazy = ensemble.chunk(x=5).wenkf.covariance("u", at={"x": 3.5, "y": 4})
    xr.testing.assert_allclose(
        lazy.compute(), ensemble.wenkf.covariance("u", at={"x": 3.5, "y": 4})
    )
    with pytest.raises(ValueError, match="too large"):
        plane(200, 200, 2).wenkf.covariance("u")
    with pytest.raises(ValueError, match="outside"):
        ensemble.wenkf.covariance("u", at={"x": 99, "y": 4})


def test_what_auto_chose_is_reported_and_can_be_passed_back():
    ensemble = plane(30, 40)
    data, options = scattered(ensemble, "u", 50), {"error_std": 0.3, "seed": 0}
    analysis = ensemble.wenkf.assimilate(data, **options)
    method = ensemble.chunk().wenkf.estimate_method(data, error_std=0.3)
    assert parse_method(analysis.history.split("chose ")[1]) == method
    xr.testing.assert_equal(ensemble.wenkf.assimilate(data, method=method, **options), analysis)


def test_auto_follows_the_length_scale_of_each_axis_and_the_ensemble_size():
    def choice(members):
        noise = np.random.default_rng(0).standard_normal((members, 60, 200))
        ensemble = xr.DataArray(
            gaussian_filter(noise, (0, 1.5, 9)), dims=("member", "y", "x"), name="u"
        )
        return ensemble.wenkf.estimate_method(points("u", 0, x=3, y=3), error_std=1)

    few, many = choice(10), choice(20)
    wavelets, sample = few.parts
    # The squared correlation exp(-r^2 / 2 w^2) meets 1/9 at r = 2.1 w.
    assert sample.radius["x"] == pytest.approx(3 * 2.1 * 9, rel=0.2)
    assert sample.radius["x"] > 4 * sample.radius["y"]
    assert wavelets.levels["x"] > wavelets.levels["y"]
    assert many.weights[1] > few.weights[1]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: wk.Spectral("bior2.2"), "not orthonormal"),
        (lambda: wk.Spectral("dmey"), "not orthonormal"),
        (lambda: wk.Spectral("coif22"), "Unknown basis"),
        (lambda: wk.Spectral("sine", shifts=2), "no effect"),
        (lambda: wk.Spectral(levels=-1), "levels must be"),
        (lambda: wk.Sample(radius=0), "radius must be"),
        (lambda: wk.Hybrid(["sample", "auto"]), "cannot be part"),
        (lambda: wk.Hybrid(["sample"], weights=[-1]), "weight must be"),
    ],
)
def test_bad_covariances_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
