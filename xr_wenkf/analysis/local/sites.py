"""The usable observations of a problem as one table, sorted by site."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from xr_wenkf.analysis.local.coast import Waters
from xr_wenkf.analysis.local.domain import Domain
from xr_wenkf.grids.space import Space
from xr_wenkf.kernels.arrays import Array, joined
from xr_wenkf.kernels.nodes import tree_of
from xr_wenkf.kernels.smoothing import gaspari_cohn
from xr_wenkf.observations.departures import Departures


@dataclass(frozen=True)
class Sites:
    """Rows in one column share their horizontal taper, so they share a site."""

    space: Space
    points: Array
    starts: Array  # where the rows of each site begin in the sorted table, and where the last ends
    order: Array  # the rows of all sets end to end, in the order of the table
    levels: Array

    @classmethod
    def of(cls, sets: list[Departures], domain: Domain) -> "Sites":
        """The order depends on the rows alone, not on how they were given."""
        points, levels = (joined(parts, 0) for parts in zip(*map(domain.sites, sets), strict=True))
        order = np.lexsort((joined([rows.identity for rows in sets], 0), levels, *points.T))
        points = points[order]
        starts = np.flatnonzero(np.append(True, (points[1:] != points[:-1]).any(1)))
        return cls(
            domain.space, points[starts], np.append(starts, len(order)), order, levels[order]
        )

    def table(self, columns: list[list[Array]], dtype: np.dtype) -> Array:
        """(row, column), from arrays (column, row) that are given for each set."""
        table = np.empty((len(self.order), sum(map(len, columns[0]))), dtype)
        places, start = np.argsort(self.order), 0
        for parts in columns:
            rows, first = places[start : (start := start + parts[0].shape[1])], 0
            for part in parts:
                table[rows, first : (first := first + len(part))] = part.T
        return table

    def search(self, lengths: Array, waters: Waters | None = None) -> "Search":
        """The sites, ready to be found within a radius."""
        return Search(self.points, self.space, lengths, waters)


class Search:
    """Finds the sites within one radius of any points. A site at infinity is near them all."""

    def __init__(self, sites: Array, space: Space, lengths: Array, waters: Waters | None) -> None:
        self._space, self._lengths, self._waters = space, lengths, waters
        self._periods = space.periods / lengths
        self._everywhere = bool(np.isposinf(sites[-1]).all())
        points = space.scaled(sites[: len(sites) - self._everywhere], lengths)
        self._tree = tree_of(points, self._periods)
        self._cells = waters.cells(points) if waters else np.zeros(0, int)

    def tapers(self, nodes: Array) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The horizontal taper (node, site) from scaled points: by water, and as without land."""
        near = tree_of(nodes, self._periods)
        pairs = near.sparse_distance_matrix(self._tree, 1, output_type="ndarray")
        distance, node, site = self._space.arc(pairs["v"], self._lengths), pairs["i"], pairs["j"]

        def matrix(distance: Array) -> sparse.csr_array:
            values = gaspari_cohn(np.minimum(distance, 1))
            found = sparse.csr_array((values, (node, site)), (near.n, self._tree.n))
            found.eliminate_zeros()
            if self._everywhere:
                return sparse.hstack([found, sparse.csr_array(np.ones((near.n, 1)))], "csr")
            return found

        straight = matrix(distance)
        if self._waters is None:
            return straight, straight
        return matrix(self._waters.distances(nodes, node, self._cells[site], distance, 1)), straight

    def taper(self, nodes: Array) -> tuple[Array, Array, Array]:
        """That by water, for the kernels."""
        return as_arrays(self.tapers(nodes)[0])


def as_arrays(matrix: sparse.csr_array) -> tuple[Array, Array, Array]:
    """Where each row starts, the columns and the values."""
    return matrix.indptr.astype(np.intp), matrix.indices.astype(np.intp), matrix.data
