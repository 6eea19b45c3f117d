import dask.array
import numpy as np

from xr_wenkf.execution.binding import bind
from xr_wenkf.execution.cluster import list_workers, on_one_worker, pack, unpack
from xr_wenkf.execution.tasks import Runner


def test_a_packed_result_shares_the_memory_of_its_arrays_and_comes_back_whole():
    values = np.arange(12.0).reshape(3, 4)
    result = {"rows": values, "columns": values.T, "some": values[::2], "none": values[:0], "n": 3}
    parts = pack(result)
    assert any(np.shares_memory(part, values) for part in parts)
    np.testing.assert_equal(unpack([part.copy() for part in parts]), result)


def test_a_constant_and_its_tasks_stay_on_the_worker_whose_turn_it_is(cluster):
    run, workers = Runner(lazy=True), list_workers()
    for turn in (1, 0, 3):
        with on_one_worker(workers, turn):
            total = run.call(np.sum, run.constant(np.full(2**20, turn + 1.0)))
        future = cluster.compute(total)
        assert future.result() == (turn + 1) * 2**20
        assert list(cluster.who_has([future])[future.key]) == [workers[turn % 2]]


def test_a_bound_copy_keeps_its_inputs_that_are_futures(cluster):
    values = np.arange(2.0**20)
    run = Runner(lazy=True)
    sent = run.array(run.constant(values), values.shape, float)
    persisted = dask.array.ones(values.shape, chunks=2**18).persist()
    copy = bind((sent.rechunk(2**19) + persisted)[5::3], run.call(int))
    np.testing.assert_array_equal(copy.compute(), (values + 1)[5::3])


def test_a_bound_copy_runs_again_and_only_after_its_task():
    events = []

    def read(block):
        events.append("read")
        return block

    source = dask.array.ones(8, chunks=4).map_blocks(read, meta=np.empty(0))
    sliced = source.rechunk(3)[1:]
    gate = Runner(lazy=True).call(lambda _: events.append("gate"), sliced)
    assert bind(sliced, gate).compute().tolist() == [1] * 7
    assert events == ["read", "read", "gate", "read", "read"]
