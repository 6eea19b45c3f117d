"""Solve the LETKF at its nodes. The nodes are independent, so any batch of them can be a task."""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from xr_wenkf import progress
from xr_wenkf.execution.limits import Limits
from xr_wenkf.execution.slabs import Layer, levels_in
from xr_wenkf.filters import Filter
from xr_wenkf.grids.coast import Coast
from xr_wenkf.grids.distances import GridPoints
from xr_wenkf.letkf.edges import share_by_land, share_by_seams
from xr_wenkf.letkf.kernels.etkf import Update, solve_nodes
from xr_wenkf.letkf.kernels.mean import Split, solve_split_nodes
from xr_wenkf.letkf.kernels.reduced import find_increments, list_rows
from xr_wenkf.letkf.kernels.tables import Table, Tapers
from xr_wenkf.letkf.kernels.zolotarev import square_root_fractions
from xr_wenkf.letkf.method import Local
from xr_wenkf.letkf.sites import WIDE_SPACING, Sites, SiteSearch
from xr_wenkf.letkf.thinning import Nodes, thin_to_nodes
from xr_wenkf.numerics.arrays import Array, Indices
from xr_wenkf.numerics.geometry.bisection import Cut
from xr_wenkf.numerics.statistics.noise import draw_normal
from xr_wenkf.numerics.statistics.shifts import shift_factors
from xr_wenkf.numerics.threads import run_slices
from xr_wenkf.observations.innovations import Innovations
from xr_wenkf.observations.locator import Locator

_WORK_MATRICES = 32  # as large as a node's weights, that its solve needs
_PAIRS_AT_ONCE = 2**16  # of a node and a site, if the sites lie evenly
_VALUES_AT_ONCE = 2**19  # of the weights
_SQUARE_ROOT_TOLERANCE = 2e-2  # of the analysis spread, unless all else is exact in float64
# For a mean that is solved by iteration: its `Split.tolerance` and `Table.cutoff`. Nodes that are
# further apart than `_FINE_SPACING` lose more by their interpolation than by the coarse values.
_FINE, _COARSE = (2e-5, 0.01), (1e-3, 0.04)
_FINE_SPACING = 0.3


@dataclass(frozen=True)
class NodeInputs:
    """What every node's solve needs: the nodes, the sorted observations and the kind of update."""

    nodes: Nodes
    sites: Sites
    search: SiteSearch
    table: Table
    update: Update
    split: Split | None  # where the anomalies are updated without the shifted members
    vertical_radius: float
    grid: GridPoints
    is_packed: bool  # whether weights are held in 16 bits, which loses 2e-5 of the largest
    limits: Limits

    @property
    def is_deferred(self) -> bool:
        """Whether the weights are too large to store, so that nodes are solved in the update."""
        count = max(len(self.nodes.points) * len(self.nodes.levels), _WORK_MATRICES)
        node_bytes = self.update.size * self.update.members * self.table.rows.itemsize
        return count * node_bytes > self.limits.limit_weights(self.update.members)


class Deferred(NamedTuple):
    """In place of the weights of some nodes: all that is needed to solve them."""

    inputs: NodeInputs
    tapers: Tapers

    def increments(self, anomalies: Array, node: int, level: float) -> Array | float:
        """The increments (point, member) that one node gives `anomalies` (point, M)."""
        table, update, split = self.inputs.table, self.inputs.update, self.inputs.split
        rows, tapers = list_rows(table, self.tapers, node, level, self.inputs.vertical_radius)
        if not len(rows):
            return 0.0
        if not split:
            return find_increments(anomalies, table.rows[rows], tapers, update)
        only_mean = update._replace(anomaly_factor=0.0, draws=False)
        is_innovation = np.arange(split.table.rows.shape[1]) == update.members
        about_the_mean = find_increments(
            anomalies=split.factor * anomalies[:, : update.members],
            rows=split.table.rows[rows] * ~is_innovation,
            tapers=tapers ** (split.power_in_quarters / 4),
            update=split.update,
        )
        return about_the_mean + find_increments(anomalies, table.rows[rows], tapers, only_mean)


@dataclass(frozen=True)
class NodeWeights:
    """The LETKF's weights for a batch of nodes. Arrays lead with (node, level)."""

    levels: Array
    weights: Array | Deferred
    scales: Array  # the factor on packed weights
    coverage: Array  # the taper of the nearest observation
    share: Array  # (node,): the LETKF's least share of a hybrid's mean


def place_nodes(
    letkf: Filter[Local] | None,
    locator: Locator,
    coast: Coast | None,
    regions: tuple[Cut, int] | None,
) -> Nodes | None:
    """The nodes, in the order of any `regions`: a cut and its count. None if no LETKF is to run."""
    if letkf is None:
        return None
    nodes = thin_to_nodes(locator, letkf.method, letkf.vertical_radius, coast)
    if not regions:
        return nodes
    cut, count = regions
    return nodes.by_region(cut, count)


def gather_inputs(
    innovations: list[Innovations],
    sites: Sites,
    letkf: Filter[Local] | None,
    locator: Locator,
    nodes: Nodes | None,
    limits: Limits,
) -> NodeInputs | None:
    """Whiten and sort the innovations. None if no LETKF is to run."""
    if letkf is None or nodes is None:
        return None
    method = letkf.method
    update, members = letkf.update, innovations[0].members
    size = max(len(rows.anomalies) for rows in innovations)
    factors = shift_factors(size // members, method._weight)
    draws = update == "stochastic"
    dtype = np.result_type(*(rows.anomalies for rows in innovations))
    on_columns = (letkf.inflation.factor * np.repeat(factors, members))[:, None].astype(dtype)

    def columns(rows: Innovations, shifted: bool, draws: bool) -> list[Array]:
        whiten = rows.correlation().whiten
        factor = on_columns if shifted else dtype.type(letkf.inflation.factor)
        blocks = [whiten(rows.predicted(shifted)) * factor, whiten(rows.innovation()[None])]
        if draws:
            normal = draw_normal(letkf.seed, rows.identity, members)
            blocks.append(rows.noise * (normal - normal.mean(0, dtype=dtype)))
        return blocks

    def tabulate(size: int, draws: bool) -> Table:
        make_columns = partial(columns, shifted=size > members, draws=draws)
        width = size + 1 + (members if draws else 0)
        table = sites.table(innovations, make_columns, width, dtype, method.spacing)
        return table._replace(tapered=size + 1) if draws else table

    is_split = bool(method.anomaly_power) and size > members
    exact = dtype.itemsize == 8 and size == members
    fractions = square_root_fractions(1e-9 if exact else _SQUARE_ROOT_TOLERANCE)
    anomaly_factor = math.sqrt(members - 1) * (0.5 if update == "denkf" else 1)
    unshifted = Update(
        members=members,
        size=members,
        draws=draws,
        anomaly_factor=anomaly_factor,
        fractions=fractions if update == "square_root" else fractions[:0],
    )
    table = tabulate(size, draws and not is_split)
    split = None
    if is_split and method.anomaly_power:
        tolerance, cutoff = _COARSE if (method.spacing or 0) > _FINE_SPACING else _FINE
        split = Split(
            size=size,
            table=tabulate(members, draws),
            update=unshifted._replace(has_mean=False),
            power_in_quarters=round(4 * method.anomaly_power),
            factor=1 / factors[0],
            tolerance=tolerance,
        )
        table = table._replace(cutoff=cutoff)
    return NodeInputs(
        nodes=nodes,
        sites=sites,
        search=sites.search(nodes.lengths, nodes.waters),
        table=table,
        update=unshifted._replace(size=size, anomaly_factor=anomaly_factor / factors[0]),
        split=split,
        vertical_radius=float(letkf.vertical_radius or math.inf),
        grid=locator.grids[0],
        is_packed=locator.slabs.is_cut and dtype.itemsize == 4 and nodes.spacing >= WIDE_SPACING,
        limits=limits,
    )


def solve_layer(
    inputs: NodeInputs | None, chosen: Indices, layer: Layer, part: int, parts: int
) -> NodeWeights | None:
    """Solve batch number `part`, out of `parts`, of the `chosen` nodes on a layer of levels."""
    if inputs is None:
        return None
    nodes, search, update = inputs.nodes, inputs.search, inputs.update
    table, vertical_radius = inputs.table, inputs.vertical_radius
    points = nodes.points[np.array_split(chosen, parts)[part]]
    levels = levels_in(layer, nodes.levels)
    shape = len(points), len(levels)
    dtype = table.rows.dtype
    scales, coverage = np.ones(shape, dtype), np.zeros(shape)
    share = share_by_seams(points, inputs.grid, inputs.sites.metric, nodes.lengths)

    def find_tapers(run: slice) -> Tapers:
        tapers = search.tapers(points[run])
        if nodes.waters:
            by_water, straight = (search.matrix(taper).sum(1) for taper in tapers)
            inshore = nodes.waters.inshore(points[run])
            share[run] = np.maximum(share[run], share_by_land(by_water, straight, inshore))
        return tapers[0]

    if inputs.is_deferred:
        deferred = Deferred(inputs, find_tapers(slice(None)))
        for node, height in np.ndindex(shape):
            level = float(levels[height])
            _, row_tapers = list_rows(table, deferred.tapers, node, level, vertical_radius)
            coverage[node, height] = row_tapers.max(initial=0)
        progress.advance(1)
        return NodeWeights(levels, deferred, scales, coverage, share)
    size = update.members + update.size // update.members - 1 if inputs.split else update.size
    weights = np.zeros((*shape, size, update.members), "i2" if inputs.is_packed else dtype)

    def work(run: slice) -> None:
        tapers = find_tapers(run)
        solved = np.zeros(weights[run].shape, dtype) if inputs.is_packed else weights[run]
        if inputs.split:
            solve_split_nodes(
                table, tapers, levels, vertical_radius, inputs.split, solved, coverage[run]
            )
        else:
            solve_nodes(table, tapers, levels, vertical_radius, update, solved, coverage[run])
        if inputs.is_packed:
            scales[run] = np.maximum(np.abs(solved).max((2, 3)) / np.iinfo("i2").max, 1e-30)
            weights[run] = np.rint(solved / scales[run, :, None, None])

    if all(shape) and len(inputs.sites.points):
        node_count = len(chosen if nodes.edges else nodes.points)
        sites_seen = len(inputs.sites.points) / node_count / max(nodes.spacing, 0.1) ** 2 * np.pi
        at_once = min(_PAIRS_AT_ONCE / sites_seen, _VALUES_AT_ONCE / math.prod(weights.shape[1:]))
        longest = max(int(at_once), 4)
        run_slices(work, len(points), longest, lambda count: progress.advance(count / len(points)))
    else:
        progress.advance(1)
    return NodeWeights(levels, weights, scales, coverage, share)
