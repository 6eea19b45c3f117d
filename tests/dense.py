"""The paper's equations as dense algebra, with nothing from the package."""

import warnings

import numpy as np
import pywt
from scipy.interpolate import RegularGridInterpolator


def basis_matrix(name, size, levels=4):
    """F on a periodic axis, from PyWavelets or from the definition."""
    i, k = np.arange(size), np.arange(size)[:, None]
    if name == "sine":
        return np.sqrt(2 / (size + 1)) * np.sin(np.pi * (k + 1) * (i + 1) / (size + 1))
    if name == "cosine":
        rows = np.cos(np.pi * k * (i + 0.5) / size)
    elif name == "fourier":
        angle = 2 * np.pi * ((k + 1) // 2) * i / size
        rows = np.where((k % 2 == 1) | (k == 0), np.cos(angle), np.sin(angle))
    else:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            family = "coif2" if name == "wavelet" else name
            return np.vstack(pywt.wavedec(np.eye(size), family, "periodization", levels, axis=0))
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def anomalies(field):
    members = np.asarray(field).reshape(len(field), -1)
    return (members - members.mean(0)) / np.sqrt(len(members) - 1)


def covariance(a, b, basis=None):
    """The sample cross-covariance, or its diagonal in `basis`."""
    sample = anomalies(a).T @ anomalies(b)
    return sample if basis is None else basis.T * np.diag(basis @ sample @ basis.T) @ basis


def taper(distance, radius):
    """Gaspari and Cohn (1999), equation 4.10."""
    z = 2 * np.abs(distance) / radius
    near = -(z**5) / 4 + z**4 / 2 + 5 * z**3 / 8 - 5 * z**2 / 3 + 1
    far = (
        z**5 / 12 - z**4 / 2 + 5 * z**3 / 8 + 5 * z**2 / 3 - 5 * z + 4 - 2 / (3 * np.maximum(z, 1))
    )
    return np.where(z <= 1, near, np.where(z < 2, far, 0))


def interpolation(field, observations):
    """H, by SciPy, for a field (member, *dims) and points with coordinates of the same names."""
    dims, size = field.dims[1:], field[0].size
    identity = np.eye(size).reshape(*field.shape[1:], size)
    where = np.column_stack([observations[dim] for dim in dims])
    return RegularGridInterpolator([field[dim].values for dim in dims], identity)(where)


def mean_increment(cross, prior, operator, errors, innovation):
    """B H' (H B H' + R)^-1 d."""
    return (
        cross
        @ operator.T
        @ np.linalg.solve(operator @ prior @ operator.T + errors, np.asarray(innovation))
    )


def local_increments(expanded, predicted, innovation, tapers, members, update, weight=1):
    """Hunt et al. (2007) at each point, on anomalies (M, point) whose first are the members'."""
    out = np.empty((members, len(tapers)))
    for point, taper in enumerate(tapers):
        values, vectors = np.linalg.eigh(predicted * taper @ predicted.T + np.eye(len(predicted)))
        mean = vectors / values @ vectors.T @ (predicted @ (taper * innovation))
        kept = values**-0.5 if update == "square_root" else (1 + 1 / values) / 2
        change = (vectors * (kept - 1) @ vectors.T)[:members] * np.sqrt((members - 1) / weight)
        out[:, point] = (mean + change) @ expanded[:, point]
    return out
