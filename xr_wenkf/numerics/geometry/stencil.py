"""Multilinear interpolation at scattered positions, and its adjoint."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from xr_wenkf.numerics.arrays import Array, Line
from xr_wenkf.numerics.compiled import for_kernel, jit
from xr_wenkf.numerics.threads import run_batches

LEAST_WET_WEIGHT = 1e-6


@dataclass(frozen=True)
class Stencil:
    """Interpolation weights: for each target point, its corners' flat indices and weights."""

    columns: Array
    weights: Array

    @classmethod
    def at(cls, positions: Sequence[Array], lines: Sequence[Line]) -> "Stencil":
        """Multilinear weights at fractional indices, which must lie on the grid."""
        count = len(positions[0])
        columns, weights = np.zeros((count, 1), np.intp), np.ones((count, 1))
        for position, line in zip(positions, lines, strict=True):
            below = position.astype(np.intp)
            fraction = position - below
            columns *= line.size
            if not fraction.any():
                columns += below[:, None]
                continue
            corners = np.stack([below, (below + (fraction > 0)) % line.size], axis=1)
            shares = np.stack([1 - fraction, fraction], axis=1)
            columns = (columns[:, :, None] + corners[:, None]).reshape(count, -1)
            weights = (weights[:, :, None] * shares[:, None]).reshape(count, -1)
        return cls(columns, weights)

    def __getitem__(self, rows: Array | slice) -> "Stencil":
        return Stencil(self.columns[rows], self.weights[rows])

    def then(self, later: "Stencil", size: int) -> "Stencil":
        """The tensor product with a stencil on later axes, which have `size` points in all."""
        count = len(self.columns)
        columns = size * self.columns[:, :, None] + later.columns[:, None]
        weights = self.weights[:, :, None] * later.weights[:, None]
        shape = count, self.columns.shape[1] * later.columns.shape[1]
        return Stencil(columns.reshape(shape), weights.reshape(shape))

    def wet(self, valid: Array) -> tuple["Stencil", Array]:
        """The weights of the `valid` corners scaled to sum to one, and which rows have any."""
        kept = valid.reshape(-1)[self.columns]
        # An extrapolated triangle has weights below zero, which only all its corners balance.
        weights = np.where(kept.all(1, keepdims=True), self.weights, self.weights.clip(0) * kept)
        total = weights.sum(1, keepdims=True)
        has_weight = total > LEAST_WET_WEIGHT
        return Stencil(self.columns, weights / np.where(has_weight, total, np.inf)), has_weight[
            :, 0
        ]

    def matrix(self, size: int) -> sparse.csr_array:
        """The weights as a sparse matrix with `size` columns."""
        count, corners = self.columns.shape
        entries = self.weights.ravel(), self.columns.ravel(), corners * np.arange(count + 1)
        matrix = sparse.csr_array(entries, (count, size), copy=True)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix

    def apply(self, fields: Array) -> Array:
        """Interpolate each of `fields` to the target points, giving (field, point)."""
        flat = for_kernel(fields).reshape(len(fields), -1)
        out = np.empty((len(flat), len(self.columns)), flat.dtype)

        def work(batch: slice) -> None:
            _gather(self.columns, self.weights, flat[batch], out[batch])

        run_batches(work, len(flat), self.columns.size)
        return out

    def add_adjoint(self, values: Array, fields: Array) -> None:
        """Scatter `values` (field, point) onto the contiguous `fields`, by the transpose."""
        flat = fields.reshape(len(fields), -1)
        values = np.ascontiguousarray(values, fields.dtype)

        def work(batch: slice) -> None:
            _scatter(self.columns, self.weights, values[batch], flat[batch])

        run_batches(work, len(flat), self.columns.size)


@jit
def _gather(columns: Array, weights: Array, fields: Array, out: Array) -> None:
    for m in range(len(fields)):
        if columns.shape[1] == 1:
            for row in range(len(columns)):
                out[m, row] = weights[row, 0] * fields[m, np.uintp(columns[row, 0])]
            continue
        for row in range(len(columns)):
            total = 0.0
            for corner in range(columns.shape[1]):
                total += weights[row, corner] * fields[m, np.uintp(columns[row, corner])]
            out[m, row] = total


@jit
def _scatter(columns: Array, weights: Array, values: Array, fields: Array) -> None:
    for m in range(len(fields)):
        for corner in range(columns.shape[1]):
            for row in range(len(columns)):
                fields[m, np.uintp(columns[row, corner])] += weights[row, corner] * values[m, row]
