"""A small LETKF on a lattice, which updates two numbers at each place: a feature's offset."""

import math

import numpy as np

from xr_wenkf.alignment.kernels.lattice import Lattice
from xr_wenkf.letkf.kernels.etkf import node_products
from xr_wenkf.letkf.kernels.tables import Table, Tapers
from xr_wenkf.numerics.arrays import Array, Indices
from xr_wenkf.numerics.dense import padded_size
from xr_wenkf.numerics.gain import apply_covariance
from xr_wenkf.numerics.geometry.stencil import Stencil
from xr_wenkf.numerics.threads import run_batches


def solve_gains(tapers: Tapers, predicted: Array, innovations: Array) -> Array:
    """The matrices (node, k, j) that give member k its increment from the anomalies of members j.

    `predicted` (member, row) are the anomalies of H(x). They and the `innovations` are divided by
    the errors. The anomalies get half the Kalman gain (the DEnKF of Sakov and Oke, 2008), so no
    update removes more than half of the spread.
    """
    members, count = predicted.shape
    rows = np.zeros((count, padded_size(members + 1)), np.float32)
    rows[:, :members] = predicted.T / np.sqrt(members - 1)
    rows[:, members] = innovations
    table = Table(rows, np.zeros(count), np.arange(count + 1), rows.shape[1], most_rows_uncut=count)
    products = node_products(table, tapers, np.zeros(len(tapers.starts) - 1), math.inf)
    identity = np.eye(members)
    covariance = apply_covariance(products[:, :members, :members], identity)
    mean = (covariance @ products[:, :members, members, None]).mT / np.sqrt(members - 1)
    return (mean + (covariance - identity) / 2).astype(np.float32)


def apply_gains(
    gains: Array, gain_indices: Indices, nodes: Lattice, anomalies: Array, places: Array
) -> Array:
    """The increments (member, value, place) of `anomalies`, by gains interpolated to `places`.

    `gain_indices` (*nodes) is each node's index among the gains, or -1 where it has none.
    """
    positions = [
        index % size % size if periodic else index.clip(0, size - 1)
        for index, (size, periodic) in zip(places / nodes.steps[:, None], nodes.lines, strict=True)
    ]
    stencil = Stencil.at(positions, nodes.lines)
    corners = gain_indices.ravel()[stencil.columns]
    solved = Stencil(corners.clip(0), np.where(corners < 0, 0, stencil.weights))
    interpolation = solved.matrix(max(len(gains), 1)).astype(np.float32)
    by_place = np.ascontiguousarray(anomalies.transpose(2, 0, 1), np.float32)
    increments = np.zeros_like(by_place)

    def work(batch: slice) -> None:
        local = interpolation[batch] @ gains.reshape(len(gains), -1)
        increments[batch] = local.reshape(-1, *gains.shape[1:]) @ by_place[batch]

    if len(gains):
        run_batches(work, len(by_place), gains[0].size, least=256)
    return increments.transpose(1, 2, 0)
