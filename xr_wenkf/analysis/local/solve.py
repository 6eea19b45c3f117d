"""The weights at the nodes. Every node is solved on its own, so any run of them is a task."""

import math
from dataclasses import dataclass

import numpy as np

from xr_wenkf.analysis.local.coast import Coast
from xr_wenkf.analysis.local.domain import Domain, Nodes
from xr_wenkf.analysis.local.edges import share_by_land, share_by_seams
from xr_wenkf.analysis.local.sites import Sites, as_arrays
from xr_wenkf.analysis.settings import Settings
from xr_wenkf.covariance.local import Local
from xr_wenkf.grids.space import Embedding
from xr_wenkf.kernels.arrays import Array
from xr_wenkf.kernels.etkf import solve_nodes
from xr_wenkf.kernels.lapack import single_threaded
from xr_wenkf.kernels.noise import centred_normal
from xr_wenkf.kernels.shifts import shares
from xr_wenkf.kernels.threads import in_runs
from xr_wenkf.kernels.zolotarev import square_root_ladder
from xr_wenkf.observations.departures import Departures, used

_MOST_SIGNAL_IN_SINGLE = 1e5  # the trace of C, beyond which float32 would lose the I beside it
_NODES_AT_ONCE = 256
_SQUARE_ROOT_TOLERANCE = 2e-2  # of the analysis spread, unless all else is exact in float64


@dataclass(frozen=True)
class System:
    """All that the nodes of a problem share."""

    method: Local
    nodes: Nodes
    sites: Sites
    table: Array  # [Y, d] or [Y, d, e]
    members: int
    factors: Array  # on each shift of the members
    vertical_radius: float
    own: float
    ladder: Array
    grid: Embedding


@dataclass(frozen=True)
class Solved:
    """A run of nodes. Arrays lead with (node, level)."""

    weights: Array
    coverage: Array  # the taper of the nearest observation
    share: Array  # (node,): how far the mean must come from here, and not from a covariance


def system_of(
    departures: list[Departures], settings: Settings, domain: Domain, coast: Coast | None
) -> System | None:
    """The system of a problem, unless it is left as it is."""
    if (method := settings.local) is None:
        return None
    sets = used(departures)
    members, size = sets[0].members, len(sets[0].anomalies)
    factors = shares(size // members, method._weight)
    on_columns = (settings.inflation.factor * np.repeat(factors, members))[:, None]
    dtype = np.result_type(*(rows.anomalies for rows in sets))
    columns = []
    for rows in sets:
        whiten = rows.correlation().whiten
        columns.append([whiten(rows.predicted(size)), whiten(rows.innovation()[None])])
        columns[-1][0] *= on_columns.astype(dtype)
        if settings.update == "stochastic":
            normal = centred_normal(settings.seed, rows.identity, members)
            columns[-1].append(rows.noise * (normal - normal.mean(0, dtype=dtype)))
    exact = dtype.itemsize == 8 and size == members
    ladder = square_root_ladder(1e-9 if exact else _SQUARE_ROOT_TOLERANCE)
    sites = Sites.of(sets, domain)
    return System(
        method,
        domain.nodes(method, settings.vertical_radius, coast),
        sites,
        sites.table(columns, dtype),
        members,
        factors,
        settings.vertical_radius or math.inf,
        math.sqrt(members - 1) / factors[0] * (0.5 if settings.update == "denkf" else 1),
        ladder if settings.update == "square_root" else ladder[:0],
        domain.grids[0],
    )


def solve(system: System | None, part: int, parts: int) -> Solved | None:
    """One of `parts` equal runs of the nodes."""
    if system is None:
        return None
    nodes, sites, members = system.nodes, system.sites, system.members
    points, search = (
        np.array_split(nodes.points, parts)[part],
        sites.search(nodes.lengths, nodes.waters),
    )
    shape = len(points), len(nodes.levels)
    weights = np.zeros((*shape, members, members * len(system.factors)), system.table.dtype)
    coverage, share = (
        np.zeros(shape),
        share_by_seams(points, system.grid, sites.space, nodes.lengths),
    )
    observed = system.table, sites.levels, sites.starts
    vertical = nodes.levels, system.vertical_radius

    def work(run: slice) -> None:
        tapers, update = search.tapers(points[run]), (system.own, system.ladder)
        if nodes.waters:
            sums, inshore = [taper.sum(1) for taper in tapers], nodes.waters.inshore(points[run])
            share[run] = np.maximum(share[run], share_by_land(sums[0], sums[1], inshore))
        taper, limit = as_arrays(tapers[0]), _MOST_SIGNAL_IN_SINGLE
        solve_nodes(*observed, *taper, *vertical, *update, limit, weights[run], coverage[run])

    with single_threaded():
        in_runs(work, len(points), _NODES_AT_ONCE)
    return Solved(weights, coverage, share)
