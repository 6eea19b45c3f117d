"""The Kalman gain in the space of the members, in plain NumPy (Hunt et al., 2007).

Y holds the anomalies of H(x) over sqrt(N - 1), one column for each member, and d the innovations.
Any localization is part of R. With C = Y' R^-1 Y,

    P = (I + C)^-1          the analysis covariance of the weights
    w = P Y' R^-1 d         the weights of the mean
    W = P^1/2               those of the anomalies, for the square root filter

The LETKF's nodes have a compiled kernel for this. Everything else uses this module.
"""

from typing import NamedTuple

import numpy as np

from xr_wenkf.numerics.arrays import Array


def apply_covariance(products: Array, vectors: Array) -> Array:
    """P v, for `products` C (..., member, member) and `vectors` (..., member, vector)."""
    return np.linalg.solve(np.eye(products.shape[-1]) + products, vectors)


class Gain(NamedTuple):
    """C as its eigenvalues and eigenvectors (member, rank), from which P and W follow."""

    values: Array
    vectors: Array

    @classmethod
    def of(cls, predicted: Array, weighted: Array) -> "Gain":
        """From Y' and Y' R^-1, each (member, observation), in the smaller of their two spaces."""
        if predicted.shape[1] >= len(predicted):
            values, vectors = np.linalg.eigh(predicted @ weighted.T)
            return cls(values.clip(0), vectors)
        basis, triangle = np.linalg.qr(predicted)
        values, vectors = np.linalg.eigh(triangle @ (weighted.T @ basis))
        return cls(values.clip(0), basis @ vectors)

    def mean_weights(self, projected: Array) -> Array:
        """P Y' R^-1 d for each column of `projected` Y' R^-1 d, in the basis of `vectors`."""
        return self.vectors.T @ projected / (1 + self.values[:, None])

    def anomaly_weights(self, is_square_root: bool) -> Array:
        """W - I, or else P - I, as (rank, member) in the basis of `vectors`.

        P - I is the gain of the mean, applied to each member's own anomaly of H(x).
        """
        kept = (1 + self.values) ** (-0.5 if is_square_root else -1.0)
        return (kept - 1)[:, None] * self.vectors.T
