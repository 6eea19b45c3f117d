"""What a state of real size goes through, with the limits lowered to a small one."""

import os
import pickle
import weakref
from collections import Counter
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr

import xr_wenkf as wk
from tests.ensembles import plane, scattered, volume
from xr_wenkf.analysis import update
from xr_wenkf.analysis.solvers import local as solver
from xr_wenkf.cli.main import main
from xr_wenkf.io import netcdf
from xr_wenkf.io.members import patching, stacked
from xr_wenkf.io.members.views import StoredLocation
from xr_wenkf.letkf import weights

LEVELS = 40


@pytest.fixture
def state():
    one = volume(np.linspace(1000, 25, LEVELS)).astype("f4")
    return one.assign(q=one.t**2, ps=one.t.isel(level=0, drop=True))


@pytest.fixture
def as_large(shrink, state):
    def lower():
        shrink(kept_bytes=0, uncut_values=0, chunk_bytes=4 * state.ps.nbytes)

    return lower


@pytest.fixture
def files(state, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for number in range(state.sizes["member"]):
        state.isel(member=number, drop=True).to_netcdf(f"mem{number}.nc")
    scattered(state, "t", 600).to_netcdf("obs.nc")
    return "assimilate mem*.nc --obs obs.nc --error-std 0.3 -q -o out/ --diagnostics d.nc"


@pytest.mark.parametrize("upward", [1, -1])
@pytest.mark.parametrize("vertical_radius", [None, 3])
def test_slabs_change_nothing_where_every_level_has_nodes(state, as_large, upward, vertical_radius):
    state, data = state.isel(level=slice(None, None, upward)), scattered(state, "t", 600)
    method = wk.Local(5, vertical_radius=vertical_radius, shift=1, spacing=0.2, update="denkf")
    whole = state.wenkf.assimilate(data, error_std=0.3, method=method)
    as_large()
    for given in (state, state.chunk(level=4), state.chunk(level=7, member=3)):
        cut = given.wenkf.assimilate(data, error_std=0.3, method=method)
        xr.testing.assert_allclose(cut, whole, atol=1e-4)


def test_more_tasks_than_nodes_give_the_numpy_result(state):
    method = wk.Local(1000, spacing=0.4)
    options = {"error_std": 0.5, "method": method, "seed": 0}
    lazy, eager = (
        s.wenkf.assimilate(scattered(state, "t", 30), **options) for s in (state.chunk(), state)
    )
    xr.testing.assert_allclose(lazy, eager, atol=1e-4)
    assert not eager.t.equals(state.t)


def test_threads_that_share_one_plane_give_the_same_bits(monkeypatch):
    ensemble = plane(130, 140).astype("f4")
    analyses = []
    for threads in (1, 3):
        monkeypatch.setattr(weights, "thread_count", lambda count=threads: count)
        data = scattered(ensemble, "u", 300)
        analyses.append(ensemble.wenkf.assimilate(data, error_std=0.5, method=wk.Local(12), seed=0))
    assert ensemble.u.size > weights.CACHED_VALUES
    xr.testing.assert_equal(*analyses)
    assert not analyses[0].u.equals(ensemble.u)


def test_weights_in_sixteen_bits_lose_little(state, as_large):
    data, method = scattered(state, "t", 600), wk.Local(5, vertical_radius=2, spacing=0.3)
    options = {"error_std": 0.3, "method": method, "seed": 0}
    whole = state.wenkf.assimilate(data, **options)
    as_large()
    assert 0 < abs(state.wenkf.assimilate(data, **options) - whole).t.max() < 1e-3


@pytest.mark.parametrize("kind", ["plain", "transforms", "archive", "independent_dims"])
@pytest.mark.filterwarnings("ignore:The stated errors")
def test_two_readings_give_the_numpy_result(state, as_large, kind, no_compute):
    data = scattered(state, "t", 600)
    if kind == "independent_dims":
        state = xr.concat([state, -state], "case").assign_coords(case=[0, 1])
        data = data.assign_coords(case=("obs", np.arange(600) % 2))
    options = {"transforms": {"q": "log"}, "archive": state.roll(x=5), "independent_dims": "case"}
    options = {name: options[name] for name in options if name == kind} | {"error_std": 0.3}
    as_large()
    with no_compute():
        lazy = state.chunk(level=4).wenkf.assimilate(data, **options)
    xr.testing.assert_allclose(lazy, state.wenkf.assimilate(data, **options), atol=1e-4)


@pytest.mark.parametrize(
    ("masked", "flag", "passes"), [(False, "--laws", 3), (True, "--no-laws", 2)]
)
def test_the_command_reads_each_value_once_in_each_pass_and_holds_a_few_slabs(
    files, as_large, monkeypatch, masked, flag, passes
):
    as_large()
    for path in Path().glob("mem*.nc") if masked else ():
        member = xr.load_dataset(path)
        member.assign(tmask=xr.ones_like(member.t, "i1")).to_netcdf(path)
    reads, held, most, read = Counter(), [], Counter(), stacked._Members.__getitem__

    def watched(kind, value):
        held.append((kind, weakref.ref(value)))
        most[kind] = max(most[kind], sum(k == kind and r() is not None for k, r in held))
        return value

    def counted(self, index):
        if self.dtype.kind != "f":
            return read(self, index)
        reads[id(self), repr(index)] += 1
        return watched("chunks", read(self, index))

    def update_chunk(*arguments, step=update._update_chunk):
        values, report = step(*arguments)
        return watched("results", values), report

    monkeypatch.setattr(stacked._Members, "__getitem__", counted)
    monkeypatch.setattr(update, "_update_chunk", update_chunk)
    monkeypatch.setattr(
        solver, "solve_layer", lambda *a, solve=solver.solve_layer: watched("runs", solve(*a))
    )
    with dask.config.set(scheduler="synchronous"):
        assert main([*files.split(), flag]) == 0
    assert len(reads) == 2 * LEVELS // 4 + 1
    assert max(reads.values()) == passes
    for kind, count in most.items():
        # The slabs come in any order, so the weights on all their edges may be held at once.
        assert count < (0.7 if kind == "runs" else 0.4) * sum(k == kind for k, _ in held)
    table, seen = xr.load_dataset("d.nc"), xr.load_dataarray("obs.nc")
    where = {"level": np.log(seen.level).variable, "y": seen.y.variable, "x": seen.x.variable}
    for pattern, name in (("mem*.nc", "o_minus_b"), ("out/*.nc", "o_minus_a")):
        mean = wk.open_ensemble(pattern).t.mean("member").compute()
        predicted = mean.assign_coords(level=np.log(mean.level)).interp(where)
        np.testing.assert_allclose(table[name], seen.values - predicted.values, atol=1e-5)


@pytest.mark.slow
def test_a_cluster_gets_the_observations_once_and_survives_a_lost_worker(
    state, files, as_large, cluster, shrink
):
    as_large()
    shrink(parcel_bytes=2**16)
    data = scattered(state, "t", 30_000)
    options = {"error_std": 3, "method": wk.Local(4, vertical_radius=4), "seed": 0}
    analysis = wk.open_ensemble("mem*.nc").wenkf.assimilate(data, **options)
    assert len(pickle.dumps(dict(analysis.t.data.dask))) < 30 * len(data)

    def die_once(block, mark=Path("died").absolute()):  # noqa: B008
        if block.size > 1 and not mark.exists() and list(mark.parent.glob("out/.*/*.partial")):
            mark.touch()
            os._exit(1)
        return block

    analysis["q"] = analysis.q.copy(data=analysis.q.data.map_blocks(die_once, dtype="f4"))
    analysis.wenkf.write_members("out")
    assert Path("died").exists()
    expected = state.wenkf.assimilate(data, **options)
    for name, values in wk.open_ensemble("out/*.nc").items():
        np.testing.assert_allclose(values, expected[name], atol=1e-5)


@pytest.mark.parametrize("output", ["out/", "out.nc"])
@pytest.mark.parametrize("depth", [LEVELS, 7])
def test_each_compressed_chunk_is_written_once(files, as_large, monkeypatch, output, depth):
    as_large()
    assert main(files.replace("out/", "plain/").split()) == 0
    for path in Path().glob("mem*.nc"):
        packed = {"zlib": True, "chunksizes": (depth, 6, 5)}
        xr.load_dataset(path).to_netcdf(path, encoding={"t": packed, "q": packed})
    starts, write = [], patching.write_block

    def noted(slot, block, region):
        if slot.name != "ps":
            starts.append(region["level"].start % slot.encoding["preferred_chunks"]["level"])
        write(slot, block, region)

    monkeypatch.setattr(patching, "write_block", noted)
    assert main([*files.replace("out/", output).split(), "--overwrite"]) == 0
    assert set(starts) == {0}
    written, plain = (wk.open_ensemble(p) for p in (output.replace("/", "/*"), "plain/*"))
    for name, values in plain.items():
        np.testing.assert_array_equal(written[name], values)
    assert not list(Path().rglob("*.npy"))


@pytest.mark.parametrize(("zlib", "depth", "levels"), [(0, 40, 0), (1, 1, 2), (1, 40, 40)])
def test_an_open_file_keeps_only_the_chunks_in_hand(state, tmp_path, zlib, depth, levels):
    one = state.isel(member=0)
    one.to_netcdf(tmp_path / "a.nc", encoding={"t": {"zlib": zlib, "chunksizes": (depth, 6, 7)}})
    manager = netcdf._share_manager(tmp_path / "a.nc")
    for opener in (manager, pickle.loads(pickle.dumps(manager))):
        assert opener.acquire()["t"].get_var_chunk_cache()[0] == levels * one.ps.nbytes
        opener.close()


def test_a_compressed_file_that_a_lost_worker_left_half_written_is_refused(state, tmp_path):
    state.to_netcdf(path := tmp_path / "a.nc", encoding={"t": {"zlib": True}})
    slot = patching.Slot.of(
        xr.load_dataset(path).t.variable, StoredLocation("t"), Path("mem1.nc"), path
    )
    patching.write_block(slot, state.t.variable + 1, {})
    (tmp_path / "a.nc.writing").touch(exist_ok=False)
    with pytest.raises(RuntimeError, match=r"lost while it wrote 't' of mem1\.nc"):
        patching.write_block(slot, state.t.variable, {})
