"""The peer for accuracy on many levels: an LETKF in NumPy that solves at every point and level."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from xr_wenkf.numerics.geometry.taper import gaspari_cohn


def places(y, x):
    """In km on the sphere, for latitudes and longitudes, and otherwise as they are."""
    if y.name != "latitude":
        return np.column_stack([y.values.ravel(), x.values.ravel()])
    up, around = np.radians(y.values.ravel()), np.exp(1j * np.radians(x.values.ravel()))
    return 6371 * np.column_stack([np.sin(up), np.cos(up) * around.real, np.cos(up) * around.imag])


def at(field, rows):
    return field.interp({dim: rows[dim].variable for dim in field.dims if dim != "member"})


@dataclass
class Peer:
    """Fields are (member, level, y, x), or without levels on the last one."""

    forecast: xr.Dataset
    observations: list[xr.DataArray]
    error_std: dict[str, float]

    def __post_init__(self):
        levels, self.dims = (
            self.forecast.level.values,
            max((f.dims for f in self.forecast.values()), key=len)[-2:],
        )
        tables, where, heights = [], [], []
        for rows in self.observations:
            predicted = at(self.forecast[rows.name], rows).transpose("member", ...).values
            table = np.vstack([predicted, rows.values]) - predicted.mean(0)
            tables.append(table.T / self.error_std[rows.name])
            where.append(places(*(rows[dim] for dim in self.dims)))
            own = rows.coords.get("level", xr.full_like(rows, levels[-1]))
            heights.append(np.interp(own, levels, np.arange(len(levels))))
        self.sites, site = np.unique(np.vstack(where), axis=0, return_inverse=True)
        order = np.argsort(site)
        self.table, self.heights = np.vstack(tables)[order], np.concatenate(heights)[order]
        self.site = site[order]

    def on_a_subgrid(self):
        """The same problem, for the peer that is timed."""
        from benchmarks.subgrid import Subgrid

        axes = xr.broadcast(*(self.forecast[dim] for dim in self.dims))
        points, sites = places(*axes).reshape(*axes[0].shape, -1), self.sites[self.site]
        data = self.table[:, -1].astype(float), self.table[:, :-1].T
        return Subgrid(self.forecast, points, sites, self.heights, *data)

    def analysis(self, radius, vertical_radius, stride=1, members=True):
        """On every `stride`-th point, and unless `members` only for the mean."""
        result = self.forecast.isel(dict.fromkeys(self.dims, slice(None, None, stride))).astype(
            float
        )
        points = KDTree(places(*xr.broadcast(*(result[dim] for dim in self.dims))))
        taper = points.sparse_distance_matrix(KDTree(self.sites), radius, output_type="coo_matrix")
        taper.data = gaspari_cohn(taper.data / radius)
        taper, (n, top) = taper.tocsc(), (result.sizes["member"], result.sizes["level"] - 1)
        for level in range(top + 1):
            near = np.abs(self.heights - level) < vertical_radius
            rows = self.table[near]
            weighted = rows[:, :n] * gaspari_cohn(
                np.abs(self.heights[near, None] - level) / vertical_radius
            )
            sites, starts = np.unique(self.site[near], return_index=True)
            if not len(sites):
                continue
            by_site = np.add.reduceat(np.einsum("pi,pj->pij", weighted, rows), starts)
            products = (taper[:, sites].tocsr() @ by_site.reshape(len(sites), -1)).reshape(
                -1, n, n + 1
            )
            weights = _weights(products / (n - 1), members)
            for field in result.values():
                if "level" in field.dims or level == top:
                    plane = field.values[:, level] if "level" in field.dims else field.values
                    anomalies = (plane - plane.mean(0)).reshape(n, -1).T[:, None]
                    plane += (anomalies @ weights)[:, 0].T.reshape(-1, *plane.shape[1:])
        return result


def _weights(products, members):
    identity = np.eye(products.shape[1])
    if not members:
        return np.linalg.solve(products[..., :-1] + identity, products[..., -1:])
    values, vectors = np.linalg.eigh(products[..., :-1] + identity)
    mean = vectors @ (vectors.mT @ products[..., -1:] / values[..., None])
    return mean + (vectors / np.sqrt(values)[:, None]) @ vectors.mT - identity


def downhill(cost, start, factors):
    """The settings at which no step by one of the `factors` lowers the cost by a thousandth."""
    cost = cache(cost)
    here = (0,) * len(start)

    def settings(steps):
        return [
            value * factor**step for value, factor, step in zip(start, factors, steps, strict=True)
        ]

    while True:
        moves = np.vstack([np.eye(len(start), dtype=int), -np.eye(len(start), dtype=int)]) + here
        best = min(map(tuple, moves), key=lambda steps: cost(*settings(steps)))
        if not cost(*settings(best)) < 0.999 * cost(*settings(here)):
            return settings(here)
        here = best
