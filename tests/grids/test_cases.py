"""Ensembles and grids that have broken other systems."""

import numpy as np
import pytest
import xarray as xr

import xr_wenkf as wk
from tests.ensembles import globe, gridded, increment, plane, points, scattered, smooth, volume

both = pytest.mark.parametrize("method", ["auto", "wavelet"])


def analyse(ensemble, data, method="auto", error_std=0.3, **options):
    return ensemble.wenkf.assimilate(data, error_std=error_std, method=method, seed=1, **options)


@pytest.mark.parametrize("dim", ["member", "number", "realization", "ensemble", "ens", "run"])
@pytest.mark.parametrize("labels", [None, [3, 3, 1, 1, 0, 9, 2, 2]])
def test_the_member_dimension_is_found_anywhere(dim, labels):
    ensemble = plane()
    data, odd = scattered(ensemble, "u", 9), ensemble.rename(member=dim).transpose("y", dim, "x")
    if labels or dim == "run":
        attrs = {"standard_name": "realization"} if dim == "run" else {}
        odd = odd.assign_coords({dim: (dim, labels or np.arange(8), attrs)})
    analysis = analyse(odd, data)
    assert (odd.wenkf.layout.member_dim, analysis.u.dims) == (dim, odd.u.dims)
    np.testing.assert_allclose(analysis.u.transpose(dim, ...), analyse(ensemble, data).u)


def test_one_member_and_no_member_say_how_to_go_on():
    ensemble = plane()
    with pytest.raises(ValueError, match=r"only one member.*perturb"):
        analyse(ensemble.isel(member=[0]), gridded(ensemble, "u"))
    with pytest.raises(
        ValueError, match=r"No ensemble dimension among \('run', 'y', 'x'\).*member=\"run\""
    ):
        analyse(ensemble.rename(member="run"), gridded(ensemble, "u"))


@both
@pytest.mark.parametrize("shape", [(181, 360), (17, 23), (1, 50), (53, 2), (1, 1)])
def test_any_size_is_kept(shape, method):
    members = plane(*shape, 7)
    truth, ensemble = members.u[0], members.isel(member=slice(1, None))
    analysis = analyse(ensemble, truth, method)
    assert analysis.u.shape == ensemble.u.shape
    assert (
        abs(analysis.u.mean("member") - truth).mean()
        < 0.5 * abs(ensemble.u.mean("member") - truth).mean()
    )


def test_two_members_are_enough():
    ensemble = plane(members=2)
    data = scattered(ensemble, "u", 5)
    before, after = (
        abs(e.wenkf.innovations(data).innovation).mean()
        for e in (ensemble, analyse(ensemble, data))
    )
    assert after < before


@both
@pytest.mark.parametrize("kind", ["points", "grid"])
@pytest.mark.parametrize(
    "stored",
    [
        lambda e: e.isel(lat=slice(None, None, -1)),
        lambda e: e.transpose("lon", "member", "lat", missing_dims="ignore"),
        lambda e: e.assign_coords(lon=(e.lon + 180) % 360 - 180).sortby("lon"),
        lambda e: e.assign_coords(lon=(e.lon + 180) % 360 - 180),
        lambda e: e.isel(lon=[*range(36), 0]).assign_coords(lon=np.arange(37) * 10.0),
    ],
    ids=["north to south", "transposed", "from -180", "jump at 180", "repeated column"],
)
def test_the_way_of_storing_does_not_matter(stored, kind, method):
    ensemble = globe()
    data = scattered(ensemble, "t", 60) if kind == "points" else gridded(ensemble, "t")
    other = analyse(stored(ensemble), data if kind == "points" else stored(data), method)
    xr.testing.assert_allclose(other, stored(analyse(ensemble, data, method)), rtol=0, atol=1e-4)


@both
def test_nothing_wraps_round_a_regional_grid(method):
    ensemble = plane(20, 200)
    change = increment(ensemble, analyse(ensemble, points("u", 3, x=0, y=10), method)).u
    assert abs(change[:, -30:]).max() < 1e-4 * abs(change).max()


@both
@pytest.mark.parametrize("nlon", [72, 71, 50])
def test_an_increment_crosses_the_seam(method, nlon):
    ensemble = globe(nlon=nlon)
    change = increment(
        ensemble, analyse(ensemble, points("t", 283, lon=0.0, lat=0.0), method)
    ).t.sel(lat=0)
    assert min(change[1], change[-1]) > 0.5 * change[0] > 0


def test_regional_longitudes_across_greenwich():
    ensemble = globe(nlon=5).assign_coords(lon=[350.0, 355, 0, 5, 10])
    table = ensemble.wenkf.innovations(points("t", [280] * 3, lon=[180, 357.5, -2.5], lat=0))
    assert ensemble.wenkf.layout.grids[0].periodic == ()
    assert table.status.values.tolist() == ["outside", "used", "duplicate"]
    np.testing.assert_allclose(table.predicted[1], ensemble.t.sel(lat=0, lon=[355, 0]).mean())


@both
def test_a_pole_row_stays_single_valued(method):
    ensemble = globe()
    analysis = analyse(ensemble, points("t", [284, 277], lon=[40, 200], lat=[84, -90]), method)
    assert not np.ptp(analysis.t.values[:, [0, -1]], axis=-1).any()
    assert abs(increment(ensemble, analysis).t[[0, -1]]).min() > 0.1


def ocean(land):
    ensemble = volume()
    wet = {"t": ensemble.x > 2 + ensemble.level.argsort(), "s": ensemble.y < 8}
    ensemble["s"] = 2 * ensemble.t
    for name, mask in wet.items():
        ensemble[name] = ensemble[name].where(mask, land)
        if land == 0:
            ensemble[f"mask_{name}"] = mask.broadcast_like(ensemble.t[0]).astype("i1")
    return ensemble


@both
@pytest.mark.parametrize("labelled", [False, True])
@pytest.mark.filterwarnings("ignore:The stated errors")
def test_land_comes_back_bit_for_bit_however_it_is_marked(method, labelled):
    data, zeros = scattered(volume(), "t", 80), ocean(0.0)
    zeros = zeros.wenkf.label(mask={"t": "mask_t", "s": "mask_s"}) if labelled else zeros
    options = {"inflation": 1.2, "bounds": {"t": (0.1, None)}}
    with_nan, with_zeros = (
        analyse(ocean(np.nan), data, method, **options),
        analyse(zeros, data, method, **options),
    )
    for name in "ts":
        wet = zeros[f"mask_{name}"] == 1
        assert (with_nan[name].notnull() == wet).all()
        np.testing.assert_allclose(with_zeros[name], with_nan[name].fillna(0), atol=1e-12)
        assert not with_zeros[name].where(~wet, 0).any()


def test_a_land_mask_beside_the_air_masks_nothing():
    ensemble = plane()
    data, land = scattered(ensemble, "u", 30), (ensemble.u[0] > 0).astype("f4")
    xr.testing.assert_allclose(
        analyse(ensemble.assign(LANDMASK=land), data).u, analyse(ensemble, data).u
    )


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_cells_missing_in_some_members_are_left_and_counted(dtype):
    ensemble = plane().astype(dtype)
    ensemble.u[2, 3, 4], ensemble.u[0, 6, 7], ensemble.u[:, 9, 9] = np.nan, 9.96921e36, 9.96921e36
    with pytest.warns(UserWarning, match="3 cells of 'u'"):
        analysis = analyse(ensemble, gridded(plane(), "u"))
    cells = np.s_[:, [3, 6, 9], [4, 7, 9]]
    np.testing.assert_array_equal(analysis.u.values[cells], ensemble.u.values[cells])
    assert (abs(analysis.u) < 10).sum() == analysis.u.size - 10


@pytest.mark.parametrize("name", ["u", "v"])
@pytest.mark.parametrize(("where", "value"), [(np.s_[5], np.nan), (np.s_[5, 2, 2], np.inf)])
def test_a_broken_member_is_named(name, where, value):
    ensemble = plane().assign_coords(member=list("abcdefgh"))
    ensemble[name][where] = value
    with pytest.raises(ValueError, match=f"'{name}' .* member f"):
        analyse(ensemble, gridded(plane(), "u"))


@both
def test_identical_members_warn_and_stay(method):
    ensemble = plane().isel(member=[0] * 5) + 101325.1
    with pytest.warns(UserWarning, match="identical"):
        analysis = analyse(ensemble, gridded(ensemble, "u"), method, inflation="adaptive")
    xr.testing.assert_equal(analysis, ensemble)


@both
@pytest.mark.parametrize("small", [1e-8, 1e-25])
@pytest.mark.filterwarnings("ignore:The stated errors")
def test_units_do_not_matter_in_single_precision(method, small):
    ensemble = plane(40, 40)
    sets = [scattered(ensemble, "u", 700), scattered(ensemble, "v", 700, seed=2)]
    expected = analyse(ensemble, sets, method)
    scaled = xr.Dataset({"u": small * ensemble.u, "v": 1e5 + 100 * ensemble.v}).astype("f4")
    analysis = analyse(
        scaled, [small * sets[0], 1e5 + 100 * sets[1]], method, {"u": 0.3 * small, "v": 30}
    )
    unscaled = analysis.u.mean("member") / small, (analysis.v.mean("member") - 1e5) / 100
    tolerance = 1e-2 if method == "auto" else 3e-3  # where its solver stops, in float32
    np.testing.assert_allclose(unscaled, expected.mean("member").to_dataarray(), atol=tolerance)


def test_everything_else_passes_through():
    ensemble = plane()
    ensemble.x.attrs["bounds"] = "edges"
    others = {
        "edges": (("member", "x", "side"), smooth((8, 23, 2))),
        "crs": ((), 0, {"grid_mapping_name": "mercator"}),
        "flags": (ensemble.u > 0).astype("i2"),
        "masked_flags": xr.Variable(
            ensemble.u.dims, ensemble.u.values.round(), encoding={"dtype": "i1"}
        ),
        "name": ("member", list("abcdefgh")),
        "terrain": ensemble.u[0],
    }
    ensemble = ensemble.assign(others)
    analysis = analyse(ensemble, gridded(ensemble, "u"), inflation=1.1)
    assert ensemble.wenkf.layout.passthrough == tuple(others)
    xr.testing.assert_identical(
        analysis[list(others)].drop_attrs(deep=False), ensemble[list(others)]
    )


def test_grids_that_do_not_overlap_are_refused():
    ensemble = plane()
    data = gridded(ensemble, "u")
    with pytest.raises(ValueError, match="do not overlap"):
        analyse(ensemble, data.assign_coords(x=data.x + 100))
    far = ensemble.v.rename(x="x_u").assign_coords(x_u=ensemble.x.values + 100)
    with pytest.raises(ValueError, match="do not overlap"):
        analyse(ensemble.assign(v=far), data)


def test_a_zonal_mean_is_updated_along_the_axis_that_it_has():
    ensemble = plane()
    ensemble["zonal"] = ensemble.u.mean("x")
    change = increment(ensemble, analyse(ensemble, ensemble.u.mean("member") + 1, wk.Sample(50), 1))
    assert np.corrcoef(change.zonal, change.u.mean("x"))[0, 1] > 0.8


def test_a_repeated_column_that_differs_by_rounding_follows_its_twin():
    forecast = globe().pad(lon=(0, 1), mode="wrap").assign_coords(lon=np.arange(37) * 10.0)
    forecast.t[..., -1] += 1e-11
    seen = forecast.t.isel(member=0, drop=True) + 1
    analysis = forecast.wenkf.assimilate(seen, error_std=0.3, method="letkf").t
    assert float((analysis - forecast.t).mean("member").std()) > 0.1
    np.testing.assert_array_equal(analysis[..., -1], analysis[..., 0])
