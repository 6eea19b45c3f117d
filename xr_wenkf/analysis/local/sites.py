"""The usable observations of a problem as one table, sorted by site."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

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

    def search(self, lengths: Array) -> "Search":
        """The sites, ready to be found within a radius."""
        return Search(self, lengths)


class Search:
    """Finds the sites within one radius of any points. A site at infinity is near them all."""

    def __init__(self, sites: Sites, lengths: Array) -> None:
        self._space, self._lengths = sites.space, lengths
        self._periods = sites.space.periods / lengths
        self._everywhere = bool(np.isposinf(sites.points[-1]).all())
        points = sites.points[: len(sites.points) - self._everywhere]
        self._tree = tree_of(sites.space.scaled(points, lengths), self._periods)

    def taper(self, nodes: Array) -> tuple[Array, Array, Array]:
        """The horizontal taper (node, site) from scaled points, as the arrays of a CSR matrix."""
        near = tree_of(nodes, self._periods)
        pairs = near.sparse_distance_matrix(self._tree, 1, output_type="ndarray")
        values = gaspari_cohn(self._space.arc(pairs["v"], self._lengths))
        matrix = sparse.csr_array((values, (pairs["i"], pairs["j"])), (near.n, self._tree.n))
        matrix.eliminate_zeros()
        if self._everywhere:
            matrix = sparse.hstack([matrix, sparse.csr_array(np.ones((near.n, 1)))], "csr")
        return matrix.indptr.astype(np.intp), matrix.indices.astype(np.intp), matrix.data
