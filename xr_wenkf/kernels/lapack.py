"""SciPy's BLAS and LAPACK, for compiled loops over many small matrices.

Numba has no triangular solve. Routines that are linked by name, unlike those called through ctypes,
also leave a kernel fit for Numba's cache. Matrices are in C order, so their lower triangle is
Fortran's upper one.
"""

import contextlib
import threading
from collections.abc import Iterator
from functools import cache
from typing import Any

import numba
import numpy as np
from llvmlite import binding
from numba.extending import get_cython_function_address

from xr_wenkf.kernels.arrays import Array
from xr_wenkf.kernels.compiled import jit

_UPPER, _PLAIN, _TRANSPOSED = map(ord, "UNT")


def _linked(library: str, name: str, arguments: int) -> Any:
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    binding.add_symbol(f"xr_wenkf_{name}", address)
    return numba.types.ExternalFunction(f"xr_wenkf_{name}", numba.void(*[numba.uintp] * arguments))


_ssyrk, _dsyrk = (_linked("blas", name, 10) for name in ("ssyrk", "dsyrk"))
_dpotrf, _dpotri = (_linked("lapack", name, 5) for name in ("dpotrf", "dpotri"))
_sposv, _dposv = (_linked("lapack", name, 8) for name in ("sposv", "dposv"))


@jit
def _at(array: Array, index: int = 0) -> Any:
    return np.uintp(array.ctypes.data + index * array.itemsize)


@jit
def gram(rows: Array, width: int, of_columns: bool, out: Array) -> None:
    """The lower triangle of A'A if `of_columns`, and else of A A', with A = rows[:, :width]."""
    depth = len(rows) if of_columns else width
    letters = np.array([_UPPER, _PLAIN if of_columns else _TRANSPOSED], np.uint8)
    sizes = np.array([len(out), depth, rows.shape[1]], np.int32)
    factors = np.array([1, 0], rows.dtype)
    shape = _at(letters), _at(letters, 1), _at(sizes), _at(sizes, 1)
    arrays = _at(factors), _at(rows), _at(sizes, 2), _at(factors, 1), _at(out), _at(sizes)
    if rows.itemsize == 4:
        _ssyrk(*shape, *arrays)
    else:
        _dsyrk(*shape, *arrays)
    _keep(letters, sizes, factors)


@jit
def cholesky_solve(matrix: Array, vectors: Array) -> None:
    """Replace each row v of `vectors` by matrix^-1 v, and the lower triangle by its factor."""
    letters = np.array([_UPPER], np.uint8)
    sizes = np.array([len(matrix), len(vectors), 0], np.int32)
    system = _at(letters), _at(sizes), _at(sizes, 1), _at(matrix), _at(sizes)
    if matrix.itemsize == 4:
        _sposv(*system, _at(vectors), _at(sizes), _at(sizes, 2))
    else:
        _dposv(*system, _at(vectors), _at(sizes), _at(sizes, 2))
    _keep(letters, sizes, matrix)
    if sizes[2]:
        raise RuntimeError("A local analysis is singular. Raise error_std.")


@jit
def invert(matrices: Array) -> None:
    """Replace each of some positive definite float64 matrices by its inverse."""
    letters = np.array([_UPPER], np.uint8)
    sizes = np.array([matrices.shape[1], 0], np.int32)
    for matrix in matrices:
        arguments = _at(letters), _at(sizes), _at(matrix), _at(sizes), _at(sizes, 1)
        _dpotrf(*arguments)
        _dpotri(*arguments)
        for i in range(len(matrix)):
            for j in range(i):
                matrix[j, i] = matrix[i, j]
    _keep(letters, sizes, matrices)


@jit
def _keep(first: Array, second: Array, third: Array) -> int:
    """Numba frees an array after its last use, and an address does not count as one."""
    return first.size + second.size + third.size


@cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


_lock = threading.Lock()
_limits: list[Any] = []


@contextlib.contextmanager
def single_threaded() -> Iterator[None]:
    """Keep BLAS from starting threads beneath ours. The last caller to leave lifts the limit."""
    with _lock:
        _limits.append(_limits[0] if _limits else _libraries().limit(limits=1))
    try:
        yield
    finally:
        with _lock:
            limit = _limits.pop()
            if not _limits:
                limit.restore_original_limits()
