import numpy as np
import pytest
from scipy.spatial import KDTree

from xr_wenkf.numerics.geometry import neighbours


@pytest.mark.parametrize("seed", range(16))
def test_neighbours_are_those_of_a_search_tree(seed):
    random = np.random.default_rng(seed)
    axes, count = 1 + seed % 4, int(random.choice([3, 200, 1500]))
    sides = random.uniform(0.5, 9, axes)
    periods = sides * (random.random(axes) < 0.5)
    among = random.random((count, axes)) ** random.choice([1, 8]) * sides
    points = random.random((50, axes)) * np.where(periods, sides, 2 * sides)
    tree = KDTree(among, boxsize=periods)
    distance, near = neighbours.find_nearest(among, points, periods, 5)
    np.testing.assert_allclose(distance, tree.query(points, 5)[0], rtol=1e-8)
    apart = neighbours.separation(points[:, None], among[near], periods)
    np.testing.assert_allclose(apart[:, :3], distance[:, :3], atol=1e-12)
    starts, indices, _ = neighbours.Boxes.of(among, periods, 1.0).within(points, 1.0)
    lists = [sorted(part) for part in np.split(indices, starts[1:-1])]
    assert lists == tree.query_ball_point(points, 1.0).tolist()
    kept = KDTree(neighbours.thin_points(among, periods, 0.7), boxsize=periods)
    assert not kept.query_pairs(0.699)
    assert kept.query(among)[0].max() < 0.7
