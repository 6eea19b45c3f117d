"""Which cells of a structured grid are neighbours, across poles and folds too."""

import numpy as np
from scipy import sparse

from xr_wenkf.kernels.arrays import Array, Lines

_NEAR = 3.5  # rows, within which the two sides of a seam meet


def seams(points: Array, lines: Lines) -> Array:
    """The pairs (2, pair) of cells in a first or last row that face each other.

    That is so about a pole, and along the fold of a tripolar grid. `points` (row, x, component)
    are those of the first two rows and of the last two.
    """
    (rows, _), (size, periodic) = lines
    found, column = [np.zeros((2, 0), int)], np.arange(size)
    for row, inner in ((0, 1), (-1, -2)) if periodic else ():
        step = np.nanmedian(np.linalg.norm(points[row] - points[inner], axis=-1))
        for partner in ((column + size // 2) % size, column[::-1]):
            if (
                np.nanmedian(np.linalg.norm(points[row] - points[row, partner], axis=-1))
                < _NEAR * step
            ):
                found.append(row % rows * size + np.stack([column, partner]))
                break
    return np.hstack(found)


def wet_links(wet: Array, lines: Lines, across: Array) -> tuple[sparse.csr_array, Array]:
    """The links between wet cells and their eight neighbours, and which cells lie beside land.

    A diagonal link needs a wet cell beside it, so that a thin wall holds.
    """
    index = np.arange(wet.size).reshape(wet.shape)
    for axis, line in enumerate(lines):
        widths = [(1, 1) if other == axis else (0, 0) for other in range(2)]
        index = np.pad(index, widths, "wrap" if line.periodic else "edge")
    here, flat = index[1:-1, 1:-1], wet.ravel()
    pairs, shore = [across[:, flat[across].all(0)]], np.zeros(wet.shape, bool)
    for down, right in ((1, 2), (2, 1), (2, 2), (2, 0), (1, 0), (0, 1)):
        rows, columns = slice(down, down + wet.shape[0]), slice(right, right + wet.shape[1])
        there = index[rows, columns]
        shore |= wet & ~flat[there]
        free = wet & flat[there] & (flat[index[rows, 1:-1]] | flat[index[1:-1, columns]])
        pairs += [np.stack([here[free], there[free]])] if 2 in (down, right) else []
    first, second = np.hstack(pairs)
    links = sparse.csr_array((np.ones(len(first), bool), (first, second)), (wet.size, wet.size))
    return links + links.T, shore.ravel()
