"""Estimate the memory that an analysis needs from sizes alone."""

from typing import NamedTuple

from xr_wenkf.execution.limits import get_limits

_LIBRARIES = 3e8
_BYTES_FOR_AN_OBSERVATION = 400  # its position, value and status, in analysis and diagnostics
_POINTS_TO_A_NODE = 25  # of one variable, on all levels; the radii are not known before the data


class ProblemSize(NamedTuple):
    """The dimensions of an analysis."""

    members: int
    observations: int
    itemsize: int
    tiles: int
    points: int  # in one plane of one tile
    state_bytes: int
    is_kept: bool  # whether the state stays in memory between the prediction and the update
    planes: int  # that a solve with a covariance holds; zero without one
    bases: int  # in which that covariance holds them
    slab_levels: int  # for which the LETKF holds weights; zero without one
    columns: int  # of its H(x): the members and their shifted copies
    weight_rows: int  # of each node's weights
    most_weight_bytes: float  # that one solve holds


def estimate_peak_bytes(sizes: ProblemSize) -> float:
    """The peak in one process: the observations, the running solves, and a chunk on each thread."""
    from dask.system import CPU_COUNT

    members, count, planes = sizes.members, sizes.observations, sizes.planes
    plane = sizes.points * sizes.itemsize
    tiles_at_once = min(sizes.tiles, CPU_COUNT)
    total = _LIBRARIES + _BYTES_FOR_AN_OBSERVATION * count
    if sizes.is_kept:
        total += sizes.state_bytes
    chunks = min(CPU_COUNT * max(get_limits().chunk_bytes, plane * members), sizes.state_bytes)
    total += chunks * (4 + sizes.bases if planes else 4)
    if planes:
        solve = plane * planes * (members * (5 + 2 * sizes.bases) + 2 * planes * sizes.bases)
        total += (solve + count * (40 * members + 1000) / sizes.tiles) * tiles_at_once
    if sizes.slab_levels:
        nodes = sizes.points * tiles_at_once * sizes.slab_levels / _POINTS_TO_A_NODE
        table = sizes.itemsize * count * sizes.columns
        weights = sizes.itemsize * nodes * members * sizes.weight_rows
        total += table + max(table, min(weights, sizes.most_weight_bytes * tiles_at_once))
    return total
