"""trace(H K) in observation space: exact for few observations, else from random vectors."""

from collections import Counter

import numpy as np

from xr_wenkf.covariance.base import Covariance
from xr_wenkf.covariance.hybrid import Method
from xr_wenkf.covariance.inverses import Inverse
from xr_wenkf.covariance.network import Network
from xr_wenkf.covariance.weights import prepare_solve
from xr_wenkf.filters import Filter
from xr_wenkf.grids.layout import Grid
from xr_wenkf.numerics.arrays import Array
from xr_wenkf.numerics.statistics.noise import draw_normal

_EXACT_ROWS, _PROBES, _MOST_PROBES = 100, 16, 800
_STANDARD_ERROR = 0.012  # of each set's trace, as a share of it


def compute_influence(
    network: Network | None, chosen: Filter[Method] | None, grid: Grid
) -> Counter[str]:
    """Sum the diagonal of H K = I - R (H B H' + R)^-1 over a tile, without its halo."""
    total: Counter[str] = Counter()
    if network is None or chosen is None or not isinstance(chosen.method, Covariance):
        return total
    network, _, inverse, _ = prepare_solve(network, chosen, grid, exact=True)
    for rows, block in zip(network.sets, network.blocks, strict=True):
        in_tile = block.rows.start + np.flatnonzero(network.in_tile[block.rows])
        if len(in_tile):
            total.update({rows.name: _estimate_trace(network, inverse, in_tile)})
    return total


def _estimate_trace(network: Network, inverse: Inverse, rows: Array) -> float:
    def quadratic_forms(vectors: Array) -> Array:
        probes = np.zeros((len(vectors), len(network.innovation)))
        probes[:, rows] = vectors
        kept = network.errors_times(inverse(probes, 1, np.full(len(probes), 1e-5)))
        return np.sum(probes * (probes - kept), axis=1)

    if len(rows) <= _EXACT_ROWS:
        parts = np.array_split(np.eye(len(rows)), len(rows) // _PROBES + 1)
        return sum(quadratic_forms(part).sum() for part in parts)
    samples = np.zeros(0)
    while len(samples) < _MOST_PROBES:
        normal = draw_normal(len(samples), network.identity[rows], 2 * _PROBES)
        samples = np.append(samples, quadratic_forms(np.sign(normal[:_PROBES])))
        if samples.std() <= _STANDARD_ERROR * samples.mean() * np.sqrt(len(samples)):
            break
    return samples.mean()
