import numpy as np
import pytest
from scipy import linalg
from scipy.spatial import KDTree

from xr_wenkf.kernels.algebra import etkf
from xr_wenkf.kernels.algebra.zolotarev import square_root_ladder
from xr_wenkf.kernels.dense import padded
from xr_wenkf.kernels.geometry import neighbours
from xr_wenkf.kernels.statistics.noise import centred_normal, mixed
from xr_wenkf.kernels.threads import in_runs, side_by_side


def one_node(columns, tapers, plenty=10**9):
    count, width = columns.shape
    rows = np.zeros((count, padded(width)), columns.dtype)
    rows[:, :width] = columns
    table = etkf.Table(rows, np.zeros(count), np.arange(count + 1), rows.shape[1], plenty)
    return table, etkf.Tapers(np.array([0, count]), np.arange(count), tapers)


@pytest.mark.parametrize(("dtype", "tolerance"), [("f4", 2e-4), ("f8", 1e-8)])
def test_a_node_of_any_size_has_the_weights_of_the_equations(dtype, tolerance):
    random = np.random.default_rng(0)
    for _ in range(60):
        members, count = int(random.integers(2, 35)), int(random.integers(1, 130))
        size = members * int(random.choice([1, 3]))
        columns, tapers = random.standard_normal((count, size + 1)), random.random(count)
        update = etkf.Update(members, size, False, 1.5, square_root_ladder(1e-9))
        found, where = np.zeros((1, 1, size, members), dtype), (np.zeros(1), np.inf)
        problem = one_node(columns.astype(dtype), tapers)
        etkf.solve_nodes(*problem, *where, update, found, np.zeros((1, 1)))
        pull = columns[:, :size].T * tapers @ columns
        matrix = pull[:, :size] + np.eye(size)
        about = linalg.solve(matrix + linalg.sqrtm(matrix), 1.5 * pull[:, :members])
        expected = linalg.solve(matrix, pull[:, size:]) - about
        np.testing.assert_allclose(found[0, 0], expected, atol=tolerance)


@pytest.mark.parametrize(("plenty", "least"), [(99, 0.005), (100, 0)])
def test_only_a_node_with_plenty_leaves_out_the_faint_rows(plenty, least):
    columns, tapers = (
        np.random.default_rng(0).standard_normal((100, 8)),
        np.geomspace(1e-4, 0.5, 100),
    )
    found = etkf.node_products(*one_node(columns, tapers, plenty), np.zeros(1), np.inf)
    np.testing.assert_allclose(found[0], columns.T * (tapers * (tapers > least)) @ columns)


@pytest.mark.parametrize("seed", range(16))
def test_neighbours_are_those_of_a_search_tree(seed):
    random = np.random.default_rng(seed)
    axes, count = 1 + seed % 4, int(random.choice([3, 200, 1500]))
    sides = random.uniform(0.5, 9, axes)
    periods = sides * (random.random(axes) < 0.5)
    among = random.random((count, axes)) ** random.choice([1, 8]) * sides
    points = random.random((50, axes)) * np.where(periods, sides, 2 * sides)
    tree = KDTree(among, boxsize=periods)
    distance, near = neighbours.nearest(among, points, periods, 5)
    np.testing.assert_allclose(distance, tree.query(points, 5)[0], rtol=1e-8)
    apart = neighbours.separation(points[:, None], among[near], periods)
    np.testing.assert_allclose(apart[:, :3], distance[:, :3], atol=1e-12)
    starts, found, _ = neighbours.Boxes.of(among, periods, 1.0).within(points, 1.0)
    lists = [sorted(part) for part in np.split(found, starts[1:-1])]
    assert lists == tree.query_ball_point(points, 1.0).tolist()
    kept = KDTree(neighbours.thinned(among, periods, 0.7), boxsize=periods)
    assert not kept.query_pairs(0.699)
    assert kept.query(among)[0].max() < 0.7


def test_the_series_of_the_noise_match_the_functions(monkeypatch):
    from xr_wenkf.kernels.statistics import noise

    streams = mixed(np.arange(20_000, dtype=np.uint64), 5)
    monkeypatch.setattr(noise, "mixed", lambda *_: streams)
    bits = mixed(streams, np.arange(3)[:, None])
    radius = np.sqrt(-2 * np.log(((bits >> 40) + 1) / 2**24))
    turned = radius * np.exp(2j * np.pi * (bits >> 8 & 2**24 - 1) / 2**24)
    expected = np.concatenate([turned.real, turned.imag])[:5]
    np.testing.assert_allclose(
        centred_normal(0, streams, 5), expected - expected.mean(0), atol=1e-5
    )


def test_threads_may_nest_and_pass_on_an_error(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    seen, counted = np.zeros((2, 100), int), []

    def fill(row):
        in_runs(lambda run: np.add.at(row, run, 1), 100, 3, counted.append)
        return row.sum()

    assert side_by_side([lambda: fill(seen[0]), lambda: fill(seen[1])]) == [100, 100]
    assert (seen == 1).all()
    assert sum(counted) == 200
    with pytest.raises(ZeroDivisionError):
        side_by_side([lambda: fill(seen[0]), lambda: 1 / 0])
