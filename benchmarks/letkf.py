"""The peer: an LETKF that calls NEDAS's compiled ETKF kernels at every grid point."""

import numba
import numpy as np
from NEDAS.assim_tools.assimilators.ETKF.core import (
    apply_ensemble_transform,
    ensemble_transform_weights,
)
from scipy.spatial import KDTree

from xr_wenkf.numerics.geometry.taper import gaspari_cohn

BLOCK = 4096


@numba.njit
def _update(states, starts, near, factors, values, errors, predicted):
    identity = np.eye(len(predicted))
    for node in range(len(states)):
        rows, local = (
            near[starts[node] : starts[node + 1]],
            factors[starts[node] : starts[node + 1]],
        )
        if len(rows) and np.isfinite(states[node, 0, 0]):
            weights = ensemble_transform_weights(
                values[rows], errors[rows], predicted[:, rows], local, identity, True
            )
            for variable in range(states.shape[1]):
                states[node, variable] = apply_ensemble_transform(states[node, variable], weights)


def places(array, grid, sphere):
    """Cartesian positions in grid steps. Longitudes that circle the globe lie on a ring."""
    y, x = (array[d].broadcast_like(array).values.ravel().astype(float) for d in grid.dims)
    dy, dx = (abs(float(grid[d][1] - grid[d][0])) for d in grid.dims)
    ring = np.exp(1j * np.radians(x))
    if sphere:
        ring *= np.cos(np.radians(y))
        return np.column_stack([np.sin(np.radians(y)), ring.real, ring.imag]) / np.radians(dy)
    if grid.dims[1] == "longitude" and dx * (grid.shape[1] + 0.5) > 360:
        return np.column_stack([y / dy, ring.real / np.radians(dx), ring.imag / np.radians(dx)])
    return np.column_stack([y / dy, x / dx])


def letkf(twin, radius, sphere=False):
    """The analysis with a Gaspari-Cohn taper on R^-1 that reaches zero at `radius` grid steps."""
    grid, values = (
        twin.truth[twin.observations.name],
        twin.observations.values.ravel().astype(float),
    )
    seen = np.isfinite(values)
    sites, nodes = (
        KDTree(places(twin.observations, grid, sphere)[seen]),
        places(grid, grid, sphere),
    )
    data = values[seen], np.full(seen.sum(), twin.error_std), twin.predicted[:, seen].astype(float)
    fields = twin.forecast.to_dataarray().values
    states = np.ascontiguousarray(fields.reshape(*fields.shape[:2], -1).transpose(2, 0, 1), float)
    for start in range(0, len(nodes), BLOCK):
        block = slice(start, start + BLOCK)
        pairs = (
            KDTree(nodes[block])
            .sparse_distance_matrix(sites, radius, output_type="coo_matrix")
            .tocsr()
        )
        _update(
            states[block],
            pairs.indptr,
            pairs.indices,
            np.sqrt(gaspari_cohn(pairs.data / radius)),
            *data,
        )
    analysed = states.transpose(1, 2, 0).reshape(fields.shape)
    return twin.forecast.copy(data=dict(zip(twin.forecast, analysed, strict=True)))
