import numpy as np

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
