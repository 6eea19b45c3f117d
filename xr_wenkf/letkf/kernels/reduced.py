"""The LETKF's increments at one node, without its weights, in the smaller of its two spaces.

The weights of N members take N^2 values. With thousands of members, the increments Z w are formed
directly instead. The symbols are those of `etkf`.
"""

import numpy as np

from xr_wenkf.letkf.kernels.etkf import Update
from xr_wenkf.letkf.kernels.tables import Table, Tapers
from xr_wenkf.numerics.arrays import ANY_LEVEL, Array, Indices
from xr_wenkf.numerics.gain import Gain
from xr_wenkf.numerics.geometry.taper import gaspari_cohn


def list_rows(
    table: Table, tapers: Tapers, node: int, level: float, vertical_radius: float
) -> tuple[Indices, Array]:
    """The rows of `table` that one node sees, and their tapers."""
    entries = slice(*tapers.starts[node : node + 2])
    sites = tapers.sites[entries]
    first, counts = table.starts[sites], np.diff(table.starts)[sites]
    rows = np.repeat(first + counts - np.cumsum(counts), counts)
    rows += np.arange(len(rows))
    apart = np.where(table.levels[rows] == ANY_LEVEL, 0, table.levels[rows] - level)
    values = np.repeat(tapers.values[entries], counts) * gaspari_cohn(apart / vertical_radius)
    least = 0.0
    if np.count_nonzero(values) > table.most_rows_uncut:
        least = table.cutoff * values.max(initial=0)
    return rows[values > least], values[values > least]


def find_increments(anomalies: Array, rows: Array, tapers: Array, update: Update) -> Array:
    """The increments (point, member) for `anomalies` Z (point, M), from a node's Table rows."""
    size, members = update.size, update.members
    roots = np.sqrt(tapers)
    predicted = rows[:, :size].T * roots  # Y'T^1/2
    innovations = (rows[:, size] * roots)[:, None]
    if update.draws:
        innovations = innovations + rows[:, size + 1 : size + 1 + members]
    gain = Gain.of(predicted, predicted)
    about_the_mean = gain.anomaly_weights(is_square_root=bool(len(update.fractions)))[:, :members]
    weights = gain.mean_weights(predicted @ innovations) + update.anomaly_factor * about_the_mean
    return anomalies @ gain.vectors @ weights
