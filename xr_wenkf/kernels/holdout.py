"""How well a local analysis would recover each member from the others, in closed form."""

import numpy as np

from xr_wenkf.kernels.arrays import Array
from xr_wenkf.kernels.lapack import invert


def holdout_errors(products: Array, targets: Array, factors: Array) -> Array:
    """The mean squared error of each target, with each member in turn as the truth.

    `products` (node, M + D, M + D) is [Y, e]' T [Y, e], for D draws e of the
    observation error. `targets` (node, M, target) are anomalies at the nodes, like those behind Y.
    The M anomalies are the N members in each shift, which count with `factors`. A member is held
    out with all its shifts, and the others are taken about their own mean.

    With P the centred (C + I)^-1, q = P x and b the member's block, the analysis of x misses by
    g[0] / factors[0] with g = P[b, b]^-1 q[b], and lets through the noise (q - P[:, b] g)' Y'T e.
    """
    count, size = targets.shape[:2]
    members = size // len(factors)
    factor = np.repeat(factors, members)[:, None]
    inverse = products[:, :size, :size] * (factor * factor.T)
    inverse += np.eye(size)
    invert(inverse)
    inverse -= np.kron(np.eye(len(factors)), np.full((members, members), 1 / members))
    noise = factor * products[:, :size, size:]
    pulled, filtered = inverse @ (factor * targets), inverse @ noise

    def by_member(columns: Array) -> Array:
        return columns.reshape(count, len(factors), members, -1).swapaxes(1, 2)

    blocks = np.einsum("nsktk->nkst", inverse.reshape(count, *[len(factors), members] * 2))
    gain = np.linalg.solve(blocks, by_member(pulled))
    through = (noise.mT @ pulled)[:, None] - by_member(filtered).mT @ gain
    miss = (gain[:, :, 0] / factors[0]) ** 2 + np.mean(through**2, axis=2) / (members - 1)
    return miss.sum(1) * ((members - 1) / members) ** 2
