import threading

import numpy as np
import pytest

from xr_wenkf.numerics.threads import run_slices, run_together, thread_count


def test_a_worker_thread_starts_no_threads_of_its_own(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "7")
    seen = []
    worker = threading.Thread(target=lambda: seen.append(thread_count()))
    worker.start()
    worker.join()
    assert seen == [1]


def test_threads_may_nest_and_pass_on_an_error(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    seen, counted = np.zeros((2, 100), int), []

    def fill(row):
        run_slices(lambda run: np.add.at(row, run, 1), 100, 3, counted.append)
        return row.sum()

    assert run_together([lambda: fill(seen[0]), lambda: fill(seen[1])]) == [100, 100]
    assert (seen == 1).all()
    assert sum(counted) == 200
    with pytest.raises(ZeroDivisionError):
        run_together([lambda: fill(seen[0]), lambda: 1 / 0])
