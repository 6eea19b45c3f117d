"""The degrees of freedom for signal, trace(H K), of the LETKF."""

from collections import Counter

import numpy as np

from xr_wenkf.letkf.kernels.etkf import node_products
from xr_wenkf.letkf.nodes import NodeInputs
from xr_wenkf.numerics.arrays import Array
from xr_wenkf.numerics.gain import apply_covariance
from xr_wenkf.numerics.geometry.neighbours import separation
from xr_wenkf.numerics.geometry.taper import gaspari_cohn
from xr_wenkf.observations.innovations import Innovations, select_used

_SAMPLED_ROWS, _SAMPLED_IN_A_PART = 400, 16  # of each set
_VALUES_AT_ONCE = 2**22


def compute_influence(
    inputs: NodeInputs | None,
    innovations: list[Innovations],
    first: int | None = None,
    parts: int = 1,
) -> Counter[str]:
    """Estimate trace(H K) for each variable, from a sample of its observations.

    Each gives t y'(C + I)^-1 y, interpolated from the nearest nodes. Here y is its H(x) anomalies,
    t the node's taper on it, and C the node's tapered sum of y y'. Only the `first` sets with
    usable observations count, if that is given. The sample is smaller where this is one of several
    `parts` whose results are added up.
    """
    total: Counter[str] = Counter()
    if inputs is None:
        return total
    sites, size, table = inputs.sites, inputs.update.size, inputs.table.rows
    search = sites.search(inputs.nodes.lengths, inputs.nodes.waters)
    sets = select_used(innovations)
    signal = np.einsum("pk,pk->p", table[:, :size], table[:, :size])
    starts = np.cumsum([len(rows) for rows in sets])[:-1]
    for rows, places in zip(sets[:first], np.split(sites.places, starts), strict=False):
        # Sample evenly in the order of the signal, which sets most of an observation's influence.
        ranked = places[np.argsort(signal[places], kind="stable")]
        count = min(len(ranked), max(_SAMPLED_ROWS // parts, _SAMPLED_IN_A_PART))
        sample = ranked[((np.arange(count) + 0.5) * len(ranked) / count).astype(int)]
        row, points, levels, shares = _pair_with_nodes(inputs, rows, sample)
        for part in np.array_split(np.arange(len(row)), len(row) * size**2 // _VALUES_AT_ONCE + 1):
            tapers = search.tapers(points[part])[0]
            y = table[row[part], :size]
            products = node_products(inputs.table, tapers, levels[part], inputs.vertical_radius)
            solved = apply_covariance(products[:, :size, :size], y[..., None])[..., 0]
            total[rows.name] += shares[part] @ np.sum(y * solved, axis=1) * len(ranked) / count
    return total


def _pair_with_nodes(inputs: NodeInputs, rows: Innovations, sample: Array) -> list[Array]:
    """Pair the sampled observations with their nearest nodes: index, point, level, weight.

    Observations without a position or a level are paired with the nodes in rotation.
    """
    sites, nodes, metric = inputs.sites, inputs.nodes, inputs.sites.metric
    count = len(sample)
    near = np.resize(np.arange(len(nodes.points)), (count, 1))
    across = np.ones((count, 1))
    if rows.origin.has_place:
        site = np.searchsorted(sites.starts, sample, "right") - 1
        points = metric.scale(sites.points[site], nodes.lengths)
        stencil = nodes.stencil(points, metric)
        near = stencil.columns
        periods = metric.periods / nodes.lengths
        chords = separation(points[:, None], nodes.points[near], periods)
        distance = metric.arc(chords, nodes.lengths)
        across = stencil.weights * gaspari_cohn(distance)
    levels = np.resize(nodes.levels, (count, 1))
    upward = np.ones((count, 1))
    if rows.origin.has_level:
        observed_levels = sites.levels[sample, None]
        height = np.interp(observed_levels, nodes.levels, np.arange(len(nodes.levels)))
        levels = nodes.levels[np.hstack([np.floor(height), np.ceil(height)]).astype(int)]
        upward = np.hstack([1 - height % 1, height % 1])
        upward *= gaspari_cohn(np.abs(levels - observed_levels) / inputs.vertical_radius)
    shares = across[:, :, None] * upward[:, None]
    row, node, level = np.nonzero(shares)
    places = nodes.points[near[row, node]]
    return [sample[row], places, levels[row, level], shares[row, node, level]]
