"""Interpolation between two grids as sparse matrices, with adjoints and pseudoinverses."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from xr_wenkf.numerics.arrays import Array, Line, Lines
from xr_wenkf.numerics.geometry.mesh import mesh_of

DEFAULT_REGULARIZATION = 0.01
_MOST_DENSE_ENTRIES = 10**6


class Factor:
    """The interpolation P along one axis, or adjacent axes, from `source` to `target`.

    `covered` marks the source points that the target's grid spans. The pseudoinverse is zero on
    the others, where least squares would extrapolate without bound. `places` are the source's
    points as fractions of the target's axes, where the source is a mesh.
    """

    def __init__(
        self,
        matrix: sparse.csr_array,
        source: Lines,
        target: tuple[int, ...],
        covered: Array,
        regularization: float,
        places: Array | None = None,
    ) -> None:
        self.matrix, self.source, self.target = matrix, source, target
        self.covered, self.regularization = covered, regularization
        self.places = places

    def __reduce__(self) -> tuple[object, ...]:
        return Factor, (
            self.matrix,
            self.source,
            self.target,
            self.covered,
            self.regularization,
            self.places,
        )

    def crop(self, rows: Array, columns: Array) -> "Factor":
        """Restrict a one-axis factor to the target points `rows` and source points `columns`."""
        whole = len(columns) == self.source[0].size
        line = self.source[0] if whole else Line(len(columns), False)
        matrix = self.matrix[rows][:, columns]
        return Factor(matrix, (line,), (len(rows),), self.covered[columns], self.regularization)

    def pinv(self, columns: Array) -> Array:
        """(P'P + r D'D)^-1 P' y, with D the second difference. At r = 0, Moore-Penrose."""
        if not self.regularization:
            return _least_squares(self.matrix, columns)
        return self._solve(self.matrix.T @ columns)

    def pinv_adjoint(self, columns: Array) -> Array:
        """The transpose of the regularized `pinv`."""
        return self.matrix @ self._solve(columns)

    def _solve(self, columns: Array) -> Array:
        out = np.zeros(columns.shape)
        out[self.covered] = self._factorized(columns[self.covered].astype(float))
        return out

    @cached_property
    def _factorized(self) -> Callable[[Array], Array]:
        from scipy.sparse.linalg import splu

        # Tiny lower-order penalties fix what a single row or column of data leaves undetermined.
        penalty = sum(
            weight * _roughness(self.source, self.covered, order)
            for order, weight in ((2, 1), (1, 1e-8), (0, 1e-13))
        )
        normal = sparse.csr_array(self.matrix.T @ self.matrix + self.regularization * penalty)
        normal = normal[self.covered][:, self.covered].tocsc()
        return splu(normal, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).solve


def _roughness(lines: Lines, covered: Array, order: int) -> sparse.csr_array:
    """D'D, with D the differences of `order` along each axis that lie within `covered`."""
    if mesh := mesh_of(lines):
        kept = sparse.diags_array(covered * 1.0)
        links = kept @ (mesh.links > 0).astype(float) @ kept
        laplacian = sparse.diags_array(links.sum(1)) - links
        return sparse.csr_array((kept, laplacian, laplacian @ laplacian / 2)[order])
    index = np.arange(len(covered)).reshape([line.size for line in lines])
    taps = [(-1) ** i * math.comb(order, i) for i in range(order + 1)]
    runs = []
    for axis, line in enumerate(lines):
        starts = np.arange(line.size if line.periodic else max(line.size - order, 0))
        points = [index.take(starts + i, axis, mode="wrap").ravel() for i in range(order + 1)]
        runs.append(np.stack(points, axis=1))
    columns = np.concatenate(runs)
    columns = columns[covered[columns].all(1)]
    entries = np.tile(taps, len(columns)), columns.ravel(), np.arange(len(columns) + 1) * len(taps)
    difference = sparse.csr_array(entries, (len(columns), len(covered)), dtype=float)
    return difference.T @ difference


def _least_squares(matrix: sparse.csr_array, columns: Array) -> Array:
    """The least-squares solution of least norm for each column."""
    if math.prod(matrix.shape) <= _MOST_DENSE_ENTRIES:
        return np.linalg.pinv(matrix.toarray(), rcond=1e-12) @ columns
    from scipy.sparse.linalg import lsmr

    out = np.empty((matrix.shape[1], columns.shape[1]))
    steps = 20 * min(matrix.shape)
    for index, column in enumerate(columns.T.astype(float)):
        out[:, index], stop, *_ = lsmr(
            matrix, column, atol=1e-14, btol=1e-14, conlim=0, maxiter=steps
        )
        if stop == 7:  # the limit on iterations
            raise RuntimeError("The exact pseudoinverse did not converge. Use regularization > 0.")
    return out


class Transfer:
    """The interpolation P between two grids: a Factor, or None if equal, for each last axis."""

    def __init__(self, factors: Sequence[Factor | None]) -> None:
        self.factors = tuple(factors)

    @property
    def is_identity(self) -> bool:
        """Whether the two grids are the same."""
        return not any(self.factors)

    def apply(self, field: Array) -> Array:
        """Interpolate from the source grid to the target grid."""
        return self._apply_by_factor(
            field, lambda factor, columns: factor.matrix @ columns, forward=True
        )

    def adjoint(self, field: Array) -> Array:
        """Apply the transpose of P, from the target grid to the source grid."""
        return self._apply_by_factor(
            field, lambda factor, columns: factor.matrix.T @ columns, forward=False
        )

    def pinv(self, field: Array) -> Array:
        """Apply the pseudoinverse of P, from the target grid to the source grid."""
        return self._apply_by_factor(field, Factor.pinv, forward=False)

    def pinv_adjoint(self, field: Array) -> Array:
        """Apply the transposed pseudoinverse, from the source grid to the target grid."""
        return self._apply_by_factor(field, Factor.pinv_adjoint, forward=True)

    def flattened(self, source: Lines) -> sparse.csr_array:
        """P as one matrix on the flattened grids."""
        matrix = sparse.eye_array(1)
        axis = 0
        for factor in self.factors:
            part = factor.matrix if factor else sparse.eye_array(source[axis].size)
            matrix = sparse.kron(matrix, part, format="csr")
            axis += len(factor.source) if factor else 1
        return matrix

    def _apply_by_factor(
        self, field: Array, act: Callable[[Factor, Array], Array], forward: bool
    ) -> Array:
        stop = field.ndim
        for factor in reversed(self.factors):
            start = stop - (len(factor.source if forward else factor.target) if factor else 1)
            if factor:
                before, after = field.shape[:start], field.shape[stop:]
                shape = factor.target if forward else tuple(line.size for line in factor.source)
                lines = field.reshape(math.prod(before), -1, math.prod(after)).swapaxes(0, 1)
                result = act(factor, lines.reshape(len(lines), -1))
                result = result.reshape(-1, *lines.shape[1:]).swapaxes(0, 1)
                field = np.ascontiguousarray(result, field.dtype).reshape(*before, *shape, *after)
            stop = start
        return field
