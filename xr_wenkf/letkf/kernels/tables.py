"""The observations as the LETKF's kernels take them, and the list of those that a node sees."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from xr_wenkf.numerics.arrays import ANY_LEVEL, Array
from xr_wenkf.numerics.compiled import inner
from xr_wenkf.numerics.geometry.taper import taper_at


class Table(NamedTuple):
    """The whitened observations, one a row and sorted by site, in `padded_size` columns."""

    rows: Array
    levels: Array
    starts: Array  # where the rows of each site begin, and where the last ends
    tapered: int  # how many of the columns are multiplied by T^1/2
    most_rows_uncut: int  # a node that sees more rows than this leaves out those below the cutoff
    # Relative to a node's largest taper. In three dimensions, most rows within the radii have less.
    cutoff: float = 0.01


class Tapers(NamedTuple):
    """The horizontal taper (node, site), as a CSR matrix."""

    starts: Array
    sites: Array
    values: Array

    def as_matrix(self, site_count: int) -> sparse.csr_array:
        """The same as SciPy's matrix, with a column for each site."""
        shape = len(self.starts) - 1, site_count
        return sparse.csr_array((self.values, self.sites, self.starts), shape)


class RowList(NamedTuple):
    """Workspace that lists the rows near one column of nodes, and those near one of its nodes."""

    rows: Array  # (2, row): their numbers, for the column and for the node
    values: Array  # (3, row): the column's horizontal tapers and levels, and the node's tapers

    @classmethod
    def of(cls, table: Table) -> "RowList":
        """Allocate for all rows. Only the part that is used takes memory."""
        most = len(table.rows)
        return cls(np.empty((2, most + 1), np.intp), np.empty((3, most + 1)))


@inner
def list_column(
    table: Table, tapers: Tapers, column: int, low: float, high: float, row_list: RowList
) -> int:
    """List and count the rows near a column of nodes, on the levels between `low` and `high`."""
    (rows, values), count = row_list, np.uintp(0)
    for entry in range(np.uintp(tapers.starts[column]), np.uintp(tapers.starts[column + 1])):
        site = np.uintp(tapers.sites[entry])
        for row in range(np.uintp(table.starts[site]), np.uintp(table.starts[site + np.uintp(1)])):
            level = table.levels[row]
            rows[0, count], values[0, count], values[1, count] = row, tapers.values[entry], level
            count += np.uintp((level == ANY_LEVEL) | ((low < level) & (level < high)))
    return int(np.intp(count))


@inner
def list_node(
    listed: int, level: float, radius: float, table: Table, row_list: RowList
) -> tuple[int, float]:
    """Of the rows `listed` for a column, list those of one node, with their tapers.

    Returns their count and the largest taper.
    """
    (rows, values), inverse, within, largest = row_list, 1 / radius, 0, 0
    for i in range(np.uintp(listed)):
        apart = 0.0 if values[1, i] == ANY_LEVEL else abs(values[1, i] - level) * inverse
        values[2, i] = taper = values[0, i] * taper_at(apart)
        # Positive floats sort as their bits do, and whole numbers are compared many at a time.
        bits = int(np.float64(taper).view(np.int64))
        within, largest = within + (apart < 1), max(largest, bits)
    peak, count = np.int64(largest).view(np.float64), np.uintp(0)
    least = table.cutoff * peak if within > table.most_rows_uncut else 0.0
    for i in range(np.uintp(listed)):
        taper = values[2, i]
        rows[1, count], values[2, count] = rows[0, i], taper
        count += np.uintp(taper > least)
    return int(np.intp(count)), peak
