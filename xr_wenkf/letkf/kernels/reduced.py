"""The LETKF's increments at one node, without its weights, in the smaller of its two spaces.

The weights of N members take N^2 values. With thousands of members, the increments Z w are formed
directly instead. The symbols are those of `etkf`.
"""

import numpy as np

from xr_wenkf.letkf.kernels.etkf import Update
from xr_wenkf.letkf.kernels.tables import Table, Tapers
from xr_wenkf.numerics.arrays import ANY_LEVEL, Array, Indices
from xr_wenkf.numerics.wavelets.smoothing import gaspari_cohn


def list_rows(
    table: Table, tapers: Tapers, node: int, level: float, vertical_radius: float
) -> tuple[Indices, Array]:
    """The rows of `table` that one node sees, and their tapers."""
    entries = slice(*tapers.starts[node : node + 2])
    first, counts = table.starts[sites := tapers.sites[entries]], np.diff(table.starts)[sites]
    rows = np.repeat(first + counts - np.cumsum(counts), counts)
    rows += np.arange(len(rows))
    apart = np.where(table.levels[rows] == ANY_LEVEL, 0, table.levels[rows] - level)
    values = np.repeat(tapers.values[entries], counts) * gaspari_cohn(apart / vertical_radius)
    faint = table.faint * values.max(initial=0) * (np.count_nonzero(values) > table.plenty)
    return rows[values > faint], values[values > faint]


def find_increments(anomalies: Array, rows: Array, tapers: Array, update: Update) -> Array:
    """The increments (point, member) for `anomalies` Z (point, M), from a node's Table rows."""
    size, members, roots = update.size, update.members, np.sqrt(tapers)[:, None]
    seen = rows[:, :size] * roots  # T^1/2 Y
    # For any function f, Z f(C) Y'T^1/2 = left f(values) right, in either space.
    if len(seen) <= size:
        values, vectors = np.linalg.eigh(seen @ seen.T)
        left, right = anomalies @ seen.T @ vectors, vectors.T
    else:
        values, vectors = np.linalg.eigh(seen.T @ seen)
        left, right = anomalies @ vectors, (seen @ vectors).T
    values = values.clip(0) + 1
    mean = left / values @ (right @ (rows[:, size] * roots[:, 0]))
    gains = left / (values + np.sqrt(values) if len(update.ladder) else values) @ right
    increments = gains @ seen[:, :members] * -update.own + mean[:, None]
    return (
        increments + gains @ rows[:, size + 1 : size + 1 + members] if update.draws else increments
    )
