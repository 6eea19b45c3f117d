import numpy as np
import pytest
from scipy import linalg

from xr_wenkf.letkf.kernels import etkf
from xr_wenkf.letkf.kernels.mean import Split, solve_split_nodes
from xr_wenkf.letkf.kernels.tables import Table, Tapers
from xr_wenkf.letkf.kernels.zolotarev import square_root_fractions
from xr_wenkf.numerics.dense import padded_size


def one_node(columns, tapers, most_rows_uncut=10**9):
    count, width = columns.shape
    rows = np.zeros((count, padded_size(width)), columns.dtype)
    rows[:, :width] = columns
    table = Table(rows, np.zeros(count), np.arange(count + 1), rows.shape[1], most_rows_uncut)
    return table, Tapers(np.array([0, count]), np.arange(count), tapers)


@pytest.mark.parametrize(("dtype", "tolerance"), [("f4", 2e-4), ("f8", 1e-8)])
def test_a_node_of_any_size_has_the_weights_of_the_equations(dtype, tolerance):
    random = np.random.default_rng(0)
    for _ in range(60):
        members, count = int(random.integers(2, 35)), int(random.integers(1, 130))
        size = members * int(random.choice([1, 3]))
        columns, tapers = random.standard_normal((count, size + 1)), random.random(count)
        update = etkf.Update(members, size, False, 1.5, square_root_fractions(1e-9))
        weights = np.zeros((1, 1, size, members), dtype)
        table, node = one_node(columns.astype(dtype), tapers)
        etkf.solve_nodes(table, node, np.zeros(1), np.inf, update, weights, np.zeros((1, 1)))
        pull = columns[:, :size].T * tapers @ columns
        matrix = pull[:, :size] + np.eye(size)
        about = linalg.solve(matrix + linalg.sqrtm(matrix), 1.5 * pull[:, :members])
        expected = linalg.solve(matrix, pull[:, size:]) - about
        np.testing.assert_allclose(weights[0, 0], expected, atol=tolerance)


@pytest.mark.parametrize(("most_rows_uncut", "least"), [(99, 0.005), (100, 0)])
def test_only_a_node_with_many_rows_leaves_out_those_below_the_cutoff(most_rows_uncut, least):
    columns, tapers = (
        np.random.default_rng(0).standard_normal((100, 8)),
        np.geomspace(1e-4, 0.5, 100),
    )
    table, node = one_node(columns, tapers, most_rows_uncut)
    products = etkf.node_products(table, node, np.zeros(1), np.inf)
    np.testing.assert_allclose(products[0], columns.T * (tapers * (tapers > least)) @ columns)


@pytest.mark.parametrize(("dtype", "signal"), [("f4", 1), ("f8", 1), ("f4", 100)])
def test_the_iterated_mean_is_within_its_tolerance_and_the_anomalies_are_unshifted(dtype, signal):
    random = np.random.default_rng(1)
    for _ in range(30):
        members, count = int(random.integers(2, 35)), int(1500 ** random.random() ** 0.25)
        size, tapers = members * int(random.choice([3, 5])), random.random(count)
        columns = signal * random.standard_normal((count, size + 1)) * random.random(size + 1) ** 4
        columns[:, size] = signal * random.standard_normal(count)
        unshifted = np.column_stack([columns[:, :members], np.zeros(count)])
        update = etkf.Update(members, members, False, 1.5, square_root_fractions(1e-9))
        split = Split(size, one_node(unshifted.astype(dtype), tapers)[0], update, 5, 2.0, 1e-3)
        weights = np.zeros((1, 1, members + size // members - 1, members), dtype)
        table, node = one_node(columns.astype(dtype), tapers)
        solve_split_nodes(table, node, np.zeros(1), np.inf, split, weights, np.zeros((1, 1)))
        narrow = unshifted.T[:members] * tapers**1.25 @ unshifted[:, :members] + np.eye(members)
        about = -3 * linalg.solve(narrow + linalg.sqrtm(narrow), narrow - np.eye(members))
        rest = weights[0, 0, :members] - about
        np.testing.assert_allclose(rest, rest[:, :1] * np.ones(members), atol=2e-3)
        pull = columns[:, :size].T * tapers @ columns
        exact = linalg.solve(matrix := pull[:, :size] + np.eye(size), pull[:, size])
        miss = np.append(rest.mean(1), weights[0, 0, members:]) - exact
        assert miss @ matrix @ miss <= 1.1e-3 * exact @ matrix @ exact
