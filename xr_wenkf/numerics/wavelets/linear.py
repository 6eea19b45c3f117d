"""Sparse linear maps along one axis of an array, and their tensor products."""

import math
import threading
from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from xr_wenkf.numerics.arrays import Array
from xr_wenkf.numerics.compiled import for_kernel
from xr_wenkf.numerics.dense import aligned_zeros
from xr_wenkf.numerics.threads import run_batches
from xr_wenkf.numerics.wavelets.program import LANES, run_program

AlongAxis = Callable[[Array, int], Array]
Stage = tuple[sparse.csr_array, Array, Array]


_KEPT_VALUES = 2**20
_kept = threading.local()


def _storage(size: int, dtype: np.dtype) -> Array:
    """A work buffer that each thread keeps. Fresh pages cost as much as the transform itself."""
    if size > _KEPT_VALUES:
        return aligned_zeros((size,), dtype)
    if dtype.char not in vars(_kept):
        vars(_kept)[dtype.char] = aligned_zeros((_KEPT_VALUES,), dtype)
    return vars(_kept)[dtype.char]


def _pair_rows(stage: Stage) -> tuple[sparse.csr_array, Array, Array]:
    """Pair nearby rows of a stage, as the real and imaginary parts of one sparse matrix.

    Also returns the buffer row that each entry reads, and the two rows that each pair writes.
    """
    matrix, read, written = stage
    lengths = np.diff(matrix.indptr)
    rows = np.repeat(np.arange(len(lengths)), lengths)
    centres = np.bincount(rows, matrix.indices, len(lengths)) / np.maximum(lengths, 1)
    order = np.argsort(centres, kind="stable")
    pair, side = np.divmod(np.argsort(order)[rows], 2)
    shape = (len(order) + 1) // 2, matrix.shape[1]
    union = sparse.csr_array((matrix.data * 1j**side, (pair, matrix.indices)), shape, complex)
    targets = np.append(order, order[-1:])[: 2 * shape[0]].reshape(-1, 2)
    return union, read[union.indices], written[targets]


class LineMap:
    """A chain of sparse matrices, applied to every line of an array along one axis.

    A stage is (matrix, rows read, rows written) in a buffer whose first rows hold the input and
    whose last `count` rows are the output.
    """

    def __init__(self, stages: Sequence[Stage], count: int) -> None:
        self.count = count
        unions, sources, targets = zip(*map(_pair_rows, stages), strict=True)
        lengths = np.concatenate([np.diff(union.indptr) for union in unions])
        self._starts = np.concatenate([[0], np.cumsum(lengths)]).astype(np.intp)
        self._sources = np.concatenate(sources).astype(np.int32)
        self._targets = np.concatenate(targets).astype(np.intp)
        self._size, self._height = int(self._targets.min()), int(self._targets.max()) + 1
        weights = np.concatenate([union.data for union in unions]).view(float)
        self._weights = {np.dtype(kind): weights.astype(kind) for kind in ("f4", "f8")}

    @classmethod
    def of(cls, *matrices: sparse.sparray) -> "LineMap":
        """The product of `matrices`: the last acts first."""
        stages = []
        read = np.arange(matrices[-1].shape[1])
        for matrix in reversed(matrices):
            written = read[-1] + 1 + np.arange(matrix.shape[0])
            stages.append((sparse.csr_array(matrix), read, written))
            read = written
        return cls(stages, len(read))

    def __call__(self, field: Array, axis: int, out: Array | None = None) -> Array:
        axis %= field.ndim
        before, after = field.shape[:axis], field.shape[axis + 1 :]
        if field.shape[axis] != self._size:  # the compiled loop checks no bounds
            raise ValueError(f"Expected {self._size} points on axis {axis} of {field.shape}.")
        if out is None:
            out = np.empty((*before, self.count, *after), field.dtype)
        outer, inner = math.prod(before), math.prod(after)
        weights = self._weights[field.dtype]
        storage = _storage(self._height * LANES, field.dtype)
        run_program(
            self._starts,
            self._sources,
            weights,
            self._targets,
            self._height,
            storage,
            (outer, self._size, self.count, inner),
            for_kernel(field).reshape(-1),
            out.reshape(-1),
        )
        return out


def apply_maps(maps: Sequence[AlongAxis | None], field: Array) -> Array:
    """Apply one map along each of the last axes. None leaves its axis alone."""
    for axis, along in enumerate(maps, -len(maps)):
        if along is not None:
            field = along(field, axis)
    return field


def apply_in_batches(
    maps: Sequence[AlongAxis | None], field: Array, overwrite: bool = False
) -> Array:
    """`apply_maps` for maps that keep the shape: a few fields at a time, on all threads."""
    grid = field.shape[field.ndim - len(maps) :]
    fields = field.reshape(-1, *grid)
    out = for_kernel(fields) if overwrite else np.empty(fields.shape, fields.dtype)

    def work(batch: slice) -> None:
        current, result = fields[batch], out[batch]
        for axis, along in enumerate(maps, -len(maps)):
            if isinstance(along, LineMap):
                current = along(current, axis, result)
            elif along is not None:
                current = along(current, axis)
        if current is not result:
            result[...] = current

    run_batches(work, len(fields), math.prod(grid))
    return out.reshape(field.shape)
