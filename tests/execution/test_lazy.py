import os
import signal
import time

import dask
import numpy as np
import pytest
import xarray as xr

import xr_wenkf as wk
from tests.ensembles import globe, gridded, increment, plane, points, scattered, volume
from tests.results import result_of


def masked_volume():
    ensemble = volume()
    ensemble["t"] = ensemble.t.where(ensemble.x > ensemble.level.argsort())
    ensemble["s"] = ensemble.t.fillna(0) * 2
    ensemble["wet"] = ensemble.t[0].notnull()
    return ensemble.assign(rate=ensemble.s[:, 0, 5, 5].drop_vars(["x", "y", "level"]))


@pytest.mark.parametrize(
    "chunks", [{}, {"member": 1}, {"level": 1}, {"member": 3, "level": 2, "y": 5, "x": 4}]
)
@pytest.mark.parametrize("method", ["auto", "wavelet", "sample"])
@pytest.mark.filterwarnings("ignore:The stated errors")
def test_any_chunking_gives_the_numpy_result_lazily(chunks, method, no_compute):
    ensemble = masked_volume()
    sets = [scattered(ensemble, "t", 30), gridded(ensemble, "s").isel(level=0)]
    options = {
        "error_std": 0.3,
        "seed": 4,
        "method": method,
        "inflation": "adaptive",
        "bounds": {"s": (-1, 1)},
    }
    with no_compute():
        lazy = ensemble.chunk(chunks).wenkf.assimilate(
            [item.copy(data=item.chunk(3).data) for item in sets], **options
        )
    assert all(lazy[name].chunks for name in ("t", "s", "rate"))
    xr.testing.assert_allclose(
        lazy.compute(), ensemble.wenkf.assimilate(sets, **options), atol=1e-10
    )


def test_a_lazy_height_field_is_not_read(no_compute):
    ensemble = volume().drop_vars("level")
    ensemble["height"] = 100 * ensemble.level + ensemble.t
    data = points("t", [1, 2, 3], x=3.3, y=4.5, height=[50, 120, 900])
    with no_compute():
        lazy = ensemble.chunk(level=1).wenkf.assimilate(data, error_std=0.3, seed=1)
        table = ensemble.chunk(level=1).wenkf.innovations(data)
    xr.testing.assert_allclose(
        lazy.compute(), ensemble.wenkf.assimilate(data, error_std=0.3, seed=1)
    )
    assert table.status.values.tolist() == ["used", "used", "outside"]


def test_a_lazy_analysis_warns_when_it_is_computed():
    lazy = plane().chunk().wenkf.assimilate(points("u", 1, x=-5, y=1), error_std=1)
    with pytest.warns(UserWarning, match="1 outside"):
        xr.testing.assert_equal(lazy.compute(), plane())


def test_a_large_state_is_not_read_before_the_solve_is_done(shrink):
    shrink(kept_bytes=0)
    ensemble, reads = volume(), []

    def read(block, block_id=None):
        reads.append(block_id[1])
        return block

    data = ensemble.t.chunk(level=1).data.map_blocks(read, meta=np.empty((0,) * 4))
    observed = gridded(ensemble, "t").isel(level=1)
    options = {"error_std": 1, "seed": 0, "method": "wavelet", "laws": False}
    analysis = ensemble.copy(data={"t": data}).wenkf.assimilate(observed, **options)
    xr.testing.assert_allclose(analysis.compute(), ensemble.wenkf.assimilate(observed, **options))
    assert reads[0] == 1
    assert sorted(reads[1:]) == [0, 1, 2]


def test_the_graph_holds_the_observations_once():
    import cloudpickle

    ensemble = volume(np.arange(40.0, 0, -1), 64, 64, 3)
    state = ensemble.copy(
        data={"t": dask.array.random.default_rng(0).random((3, 40, 64, 64), chunks=(3, 1, 64, 64))}
    )
    data = scattered(ensemble, "t", 20000)
    graph = state.wenkf.assimilate(data, error_std=1).__dask_graph__()
    assert len(cloudpickle.dumps(dict(graph))) < 12 * data.values.nbytes


@pytest.fixture
def small_tiles(shrink):
    def lower():
        shrink(tile_values=1)

    return lower


def wide_cases():
    bounded, ring = plane(24, 1700, 6), globe(13, 1792, 6).isel(lat=slice(1, -1))
    faces = xr.Dataset({"h": bounded.u, "u": plane(24, 1701, 6).v.rename(x="x_face")})
    faces = faces.assign_coords(x_face=faces.x_face - 0.5)
    hybrid = wk.Hybrid([wk.Spectral(shifts=2, normalize=3), wk.Sample(12, fine_radius=5)])
    return {
        "full": (bounded, gridded(bounded, "u"), "wavelet", 1e-3),
        "points": (bounded, scattered(bounded, "u", 1500), hybrid, 0.01),
        "staggered": (faces, scattered(faces, "h", 1500), "wavelet", 1e-3),
        "periodic": (ring, scattered(ring, "t", 1500), "wavelet", 1e-3),
        "few": (bounded, points("u", 1, x=3, y=3), "wavelet", 1e-6),
    }


@pytest.mark.parametrize("case", ["full", "points", "staggered", "periodic", "few"])
def test_tiles_agree_with_the_whole_plane(case, small_tiles):
    ensemble, data, method, tolerance = wide_cases()[case]
    options = {"error_std": 0.5, "method": method, "seed": 0, "inflation": "adaptive"}
    whole = ensemble.wenkf.assimilate(data, **options)
    small_tiles()
    tiled, lazy = (e.wenkf.assimilate(data, **options) for e in (ensemble, ensemble.chunk()))
    assert tiled.history == whole.history
    for name in ensemble:
        assert lazy[name].data.numblocks[-1] == 4
        miss, change = (float((other[name] - whole[name]).std()) for other in (tiled, ensemble))
        assert miss <= tolerance * change
    xr.testing.assert_allclose(lazy.compute(), tiled, atol=1e-12)


def test_a_pole_row_is_not_cut(small_tiles):
    small_tiles()
    ensemble = globe(5, 1792, 4)
    analysis = ensemble.wenkf.assimilate(points("t", 285, lon=9, lat=80), error_std=1)
    assert not np.ptp(analysis.t.values[:, -1], axis=1).any()


def test_auto_chooses_once_for_all_tiles(small_tiles):
    ensemble = plane(24, 1700, 6).assign(rate=("member", np.arange(6.0)))
    data = scattered(ensemble, "u", 1500)
    whole = increment(ensemble, ensemble.wenkf.assimilate(data, error_std=0.5))
    small_tiles()
    result = result_of(ensemble, data, error_std=0.5)
    tiled = increment(ensemble, result.analysis)
    assert [type(method) for method in result.report.methods.values()] == [wk.Hybrid]
    assert (tiled.u - whole.u).std() < 0.06 * whole.u.std()  # one tile's shift may round apart
    assert tiled.rate == pytest.approx(float(whole.rate))


def slowly(block):
    time.sleep(0.15)
    return block


@pytest.mark.filterwarnings("ignore:The stated errors")
def test_a_cluster_gives_the_numpy_result_even_if_a_worker_stops(cluster):
    ensemble = volume(np.arange(24.0, 0, -1))
    data = scattered(ensemble.isel(level=[3, 4]), "t", 40)
    expected = ensemble.wenkf.assimilate(data, error_std=0.3, seed=2)
    lazy = ensemble.chunk(level=1)
    xr.testing.assert_allclose(
        lazy.wenkf.assimilate(data, error_std=0.3, seed=2).compute(), expected
    )
    slow = lazy.copy(data={"t": lazy.t.data.map_blocks(slowly, dtype=float)})
    future = cluster.compute(slow.wenkf.assimilate(data, error_std=0.3, seed=2).t.data)
    deadline = time.monotonic() + 60
    while not all(cluster.has_what().values()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    victim = next(iter(cluster.cluster.workers.values()))
    assert not future.done()
    os.kill(victim.pid, signal.SIGTERM)
    np.testing.assert_allclose(future.result(timeout=120), expected.t, atol=1e-12)


def test_one_empty_part_is_not_taken_for_the_whole():
    data = points("t", [1, np.nan], x=3.0, y=4.0, level=[1000, 500])
    lazy = volume().chunk().wenkf.assimilate(data, error_std=1, independent_dims="level")
    assert (lazy.compute() != volume()).t.any()  # and there is no warning that nothing is usable
