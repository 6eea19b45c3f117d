"""Solve (H B H' + R) z = d + e - H u for every member of one tile."""

import contextlib
import math
from dataclasses import dataclass

import numpy as np

from xr_wenkf.covariance.base import Covariance
from xr_wenkf.covariance.hybrid import Method, local_part
from xr_wenkf.covariance.inverses import (
    Inverse,
    NoConvergenceError,
    choose_route,
    make_inverse,
    observed_covariance,
)
from xr_wenkf.covariance.kernels.krylov import largest_eigenvalue, square_root_quadrature
from xr_wenkf.covariance.network import Network
from xr_wenkf.covariance.prior import HalfProduct, Prior
from xr_wenkf.covariance.term_by_term import TermByTerm
from xr_wenkf.filters import Filter
from xr_wenkf.grids.layout import Grid
from xr_wenkf.grids.stack import Stack
from xr_wenkf.numerics.arrays import Array, PlaneStack
from xr_wenkf.warning import warn

# The RMS residual, in observation errors, of the mean and of the members about it.
TOLERANCES = {np.dtype("f4"): (2e-4, 2e-2), np.dtype("f8"): (1e-8, 1e-4)}
_MEAN_ALONE = 20  # loosens the tolerance beside an LETKF, whose interpolation errs by more
_MOST_SIGNAL_IN_SINGLE = 10  # spread over error, above which float32 would lose the solution


@dataclass(frozen=True)
class VariationalWeights:
    """The TileWeights of a solve with B: the half of B H' z that all variables share."""

    prior: Prior
    projection: HalfProduct
    dtype: np.dtype
    count: int  # of the vectors z: one for each member, or one for the mean

    @property
    def sources(self) -> int:
        return len(self.prior.levels)

    def increments(self, stack: Stack) -> PlaneStack:
        return self.prior.times(self.projection, self.count, stack)

    def coverage(self, stack: Stack) -> None:
        return None


def solve_tile(
    network: Network | None, chosen: Filter[Method] | None, grid: Grid
) -> VariationalWeights | None:
    """Solve for z in one tile, for the mean or every member. None without observations."""
    if network is None or chosen is None or not isinstance(chosen.method, Covariance):
        return None
    tolerances = TOLERANCES[network.predicted.dtype]
    network, prior, inverse, route = prepare_solve(network, chosen, grid)
    dtype = network.stacks[0].anomalies.dtype
    if local_part(chosen.method):  # the LETKF updates the anomalies, so solve for the mean alone
        tolerance = np.array([_MEAN_ALONE * tolerances[0]])
        mean = _solve_for_the_mean(inverse, network.innovation[None].astype(dtype), tolerance)
        return VariationalWeights(prior, prior.project(network.adjoint(mean)), dtype, 1)
    members = len(network.predicted)
    vectors = np.empty((1 + members, len(network.innovation)), dtype)
    vectors[0] = network.innovation
    share = 0.5 if chosen.update == "denkf" else 1
    np.multiply(network.predicted, -share * math.sqrt(members - 1), out=vectors[1:])
    tolerance = np.repeat(tolerances, [1, members])
    if chosen.update == "stochastic":
        vectors[1:] += network.perturbations(chosen.seed)
    is_one_solve = chosen.update != "square_root" and not prior.is_global
    if is_one_solve and isinstance(inverse, TermByTerm) and inverse.is_diagonal:
        vectors[1:] += vectors[0] - vectors[1:].mean(0)
        projection = HalfProduct([[inverse.project(vectors[1:])]], None)
        return VariationalWeights(prior, projection, dtype, members)
    if chosen.update == "square_root":
        mean = inverse(vectors[:1], 1, tolerance[:1])
        accuracy = tolerances[1] if route == "iterative" else 100 * np.finfo(dtype).eps
        weights = _solve_square_root(inverse, network, prior, vectors[1:], float(accuracy))
    else:
        solved = inverse(vectors, 1, tolerance)
        mean, weights = solved[:1], solved[1:]
    weights += mean - weights.mean(0)
    return VariationalWeights(prior, prior.project(network.adjoint(weights)), dtype, members)


def _solve_for_the_mean(inverse: Inverse, innovation: Array, tolerance: Array) -> Array:
    """Solve for the mean, with larger errors if the given ones are too small to converge."""
    for factor in (1, 10, 100):
        with contextlib.suppress(NoConvergenceError):
            return inverse(innovation, factor**2, tolerance)
        warn(
            "The observations are too dense and precise for the solver, so the ensemble mean takes "
            f"their errors as {10 * factor} times larger. To avoid that, pass superobs=True."
        )
    return inverse(innovation, 1000**2, tolerance)


def prepare_solve(
    network: Network, chosen: Filter[Method], grid: Grid, exact: bool = False
) -> tuple[Network, Prior, Inverse, str]:
    """Inflate the network, bind B to its planes, and give the inverse and its route's name."""
    method = chosen.method
    assert isinstance(method, Covariance)
    route = choose_route(network, method, chosen.vertical_radius)
    dtype = np.dtype(float) if exact else _choose_precision(network, chosen, route, grid)
    network = network.inflate(chosen.inflation.factor, dtype)
    prior = Prior(method, grid, network.stacks, chosen.vertical_radius)
    return network, prior, make_inverse(route, network, prior, method, grid), route


def _choose_precision(network: Network, chosen: Filter[Method], route: str, grid: Grid) -> np.dtype:
    """The dtype of the solve: float32 for float32 data, unless cancellation would spoil it."""
    method, predicted = chosen.method, network.predicted
    if predicted.dtype == float:
        return predicted.dtype
    # A covariance that reaches everywhere has eigenvalues that grow with the grid.
    everywhere = isinstance(method, Covariance) and math.isinf(method._reach(grid).distance)
    quick = route == "term_by_term" or (route == "iterative" and not everywhere)
    signal = np.linalg.norm(predicted) * chosen.inflation.factor / math.sqrt(predicted.shape[1])
    safe = quick and network.is_white and signal <= _MOST_SIGNAL_IN_SINGLE
    return predicted.dtype if safe else np.dtype(float)


def _solve_square_root(
    inverse: Inverse, network: Network, prior: Prior, vectors: Array, accuracy: float
) -> Array:
    """(S + S^1/2)^-1 v with S = H B H' + I, as a sum of solves with larger errors.

    That is the gain of Andrews (1968), which gives the anomalies the Kalman covariance.
    """
    covariance = observed_covariance(network, prior)

    def whitened(rows: Array) -> Array:
        image = covariance(rows)
        parts = [block.errors.divide(image[:, block.rows]) for block in network.blocks]
        return np.hstack(parts).astype(rows.dtype)

    largest = 4 * largest_eigenvalue(whitened, np.stack([vectors[0], np.ones_like(vectors[0])]))
    tolerance = np.full(len(vectors), accuracy)
    total = np.zeros_like(vectors)
    for weight, shift in zip(*square_root_quadrature(largest, accuracy / 10), strict=True):
        total += float(weight) * inverse(vectors, float(shift), tolerance)
    return total
