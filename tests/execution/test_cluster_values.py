import numpy as np

from xr_wenkf.execution.cluster import pack, unpack


def test_a_packed_result_shares_the_memory_of_its_arrays_and_comes_back_whole():
    values = np.arange(12.0).reshape(3, 4)
    result = {"rows": values, "columns": values.T, "some": values[::2], "none": values[:0], "n": 3}
    parts = pack(result)
    assert any(np.shares_memory(part, values) for part in parts)
    np.testing.assert_equal(unpack([part.copy() for part in parts]), result)
