"""The localized sample covariance, applied without forming it: sum_k a_k * L (a_k * z)."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from xr_wenkf.numerics.arrays import Array, Line, Lines
from xr_wenkf.numerics.compiled import jit
from xr_wenkf.numerics.wavelets.linear import LineMap, apply_maps
from xr_wenkf.numerics.wavelets.smoothing import taper_factors


class _AxisTaper(NamedTuple):
    """The taper along one axis, as S K S' from `taper_factors`."""

    nodes: Array  # (point, tap): the splines that touch each point
    weights: Array
    core: LineMap  # K
    onto_nodes: LineMap  # K S'
    onto_points: LineMap | None  # S


@lru_cache(maxsize=256)
def _axis_taper(line: Line, radius: float) -> _AxisTaper:
    basis, core = taper_factors(line, radius)
    smooth = LineMap.of(core)
    if basis is None:
        onto_nodes, onto_points = smooth, None
        basis = sparse.eye_array(line.size, format="csr")
    else:
        onto_nodes, onto_points = LineMap.of(core, basis.T), LineMap.of(basis)
    nodes = basis.indices.reshape(line.size, -1).astype(np.intp)
    return _AxisTaper(
        nodes=nodes,
        weights=basis.data.reshape(nodes.shape),
        core=smooth,
        onto_nodes=onto_nodes,
        onto_points=onto_points,
    )


class Taper:
    """L, the product of a taper on each axis. Anomalies are (member, plane, *grid).

    The first axis is contracted together with the product of the fields, so the only array with
    both a member and a full grid is the anomalies themselves.
    """

    def __init__(self, lines: Lines, radii: tuple[float, ...]) -> None:
        self._recipe = lines, radii
        self._first, *self._rest = map(_axis_taper, lines, radii)

    def __reduce__(self) -> tuple[object, ...]:
        return Taper, self._recipe

    def correlate(self, anomalies: Array, field: Array, planes: Array) -> Array:
        """Each member's local weight: its anomalies times `field`, summed and smoothed by L."""
        members, count, size, *rest = anomalies.shape
        total = np.zeros((members, self._first.core.count, *rest), field.dtype)
        _contract(
            anomalies.reshape(members, count, size, -1),
            field.reshape(count, size, -1),
            planes,
            self._first.nodes,
            self._first.weights.astype(field.dtype),
            total.reshape(*total.shape[:2], -1),
        )
        return self._first.core(apply_maps([axis.onto_nodes for axis in self._rest], total), 1)

    def spread(self, anomalies: Array, local: Array, planes: Array, out: Array) -> None:
        """Add the anomalies, weighted by `local` from `correlate`, to `planes` of `out`."""
        members, count, size = anomalies.shape[:3]
        local = apply_maps([axis.onto_points for axis in self._rest], local)
        _expand(
            anomalies.reshape(members, count, size, -1),
            local.reshape(*local.shape[:2], -1),
            planes,
            self._first.nodes,
            self._first.weights.astype(out.dtype),
            out.reshape(count, size, -1),
        )


@jit
def _contract(
    anomalies: Array, field: Array, planes: Array, nodes: Array, weights: Array, total: Array
) -> None:
    for k in range(anomalies.shape[0]):
        for y in range(anomalies.shape[2]):
            for p in planes:
                if nodes.shape[1] == 1:
                    for x in range(anomalies.shape[3]):
                        total[k, y, x] += anomalies[k, p, y, x] * field[p, y, x]
                    continue
                i, j, m = nodes[y, 0], nodes[y, 1], nodes[y, 2]
                u, v, w = weights[y, 0], weights[y, 1], weights[y, 2]
                for x in range(anomalies.shape[3]):
                    product = anomalies[k, p, y, x] * field[p, y, x]
                    total[k, i, x] += u * product
                    total[k, j, x] += v * product
                    total[k, m, x] += w * product


@jit
def _expand(
    anomalies: Array, local: Array, planes: Array, nodes: Array, weights: Array, out: Array
) -> None:
    for p in planes:
        for k in range(anomalies.shape[0]):
            for y in range(anomalies.shape[2]):
                if nodes.shape[1] == 1:
                    for x in range(anomalies.shape[3]):
                        out[p, y, x] += anomalies[k, p, y, x] * local[k, y, x]
                    continue
                i, j, m = nodes[y, 0], nodes[y, 1], nodes[y, 2]
                u, v, w = weights[y, 0], weights[y, 1], weights[y, 2]
                for x in range(anomalies.shape[3]):
                    share = u * local[k, i, x] + v * local[k, j, x] + w * local[k, m, x]
                    out[p, y, x] += anomalies[k, p, y, x] * share
