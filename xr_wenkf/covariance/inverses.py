"""Four ways to compute z = (H B H' + c R)^-1 v, and the choice among them."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from xr_wenkf.covariance.base import Covariance
from xr_wenkf.covariance.hybrid import local_part
from xr_wenkf.covariance.kernels.krylov import Operator, conjugate_gradients
from xr_wenkf.covariance.network import Network
from xr_wenkf.covariance.prior import Prior
from xr_wenkf.covariance.sample import Sample
from xr_wenkf.covariance.spectral import Spectral
from xr_wenkf.covariance.term_by_term import TermByTerm, is_exact, measure_coverage
from xr_wenkf.grids.layout import Grid
from xr_wenkf.grids.stack import Stack
from xr_wenkf.numerics.arrays import Array, join
from xr_wenkf.numerics.statistics.lags import sum_lags
from xr_wenkf.numerics.statistics.noise import draw_normal
from xr_wenkf.numerics.threads import by_rows
from xr_wenkf.observations.errors import MOST_DENSE_OBSERVATIONS, SampledErrors

MOST_STEPS = 2000
_PAIRS = 400  # for the correlations of a preconditioner
_NEIGHBOURS, _FEW_NEIGHBOURS = 24, 10
DIRECT_VALUES = 2**22  # observations times observed cells, below which forming H B H' is quick
_MOST_AS_A_LAST_RESORT = 5000  # observations, for forming H B H' where iteration has failed

Inverse = Callable[[Array, float, Array], Array]  # (v, c, the tolerance of each row) to z


class NoConvergenceError(RuntimeError):
    """The conjugate gradients did not reach their tolerance."""


def choose_route(network: Network, method: Covariance, vertical_radius: float | None) -> str:
    """The cheapest of "term_by_term", "ensemble", "direct" and "iterative" that is exact."""
    members, count = network.predicted.shape
    sampled = [block.errors for block in network.blocks if isinstance(block.errors, SampledErrors)]
    if isinstance(method, Spectral) and method._is_diagonal and is_exact(network):
        return "term_by_term"
    if any(errors.spectral for errors in sampled):
        raise ValueError(
            "perturbation_covariance='spectral' needs observations that fill an unmasked grid, "
            "and one basis: method='wavelet', 'sine', 'cosine' or 'fourier'."
        )
    if sampled and count > MOST_DENSE_OBSERVATIONS:
        raise ValueError(
            f"With perturbations, {count:,} observations are past the limit of "
            f"{MOST_DENSE_OBSERVATIONS:,}, unless they fill one plane and the method is one basis."
        )
    if method == Sample() and count > members and network.is_white and not vertical_radius:
        return "ensemble"
    cells = sum(stack.anomalies[0].size for stack in network.stacks)
    few = count <= 4 * members or (count * cells <= DIRECT_VALUES and count <= 1000)
    return "direct" if sampled or few else "iterative"


def observed_covariance(network: Network, prior: Prior) -> Operator:
    """The function that multiplies observation-space vectors by H B H'."""
    finish = prior.toward_sources
    cells = sum(stack.anomalies[0].size for stack in network.stacks)

    def apply(vectors: Array) -> Array:
        return network.observe(finish(prior.project(network.adjoint(vectors))))

    # With many planes the matrices outweigh the fields, so several fields share one pass.
    return by_rows(apply, 2 * cells, least=min(len(prior.levels), 6))


def make_inverse(
    route: str, network: Network, prior: Prior, method: Covariance, grid: Grid
) -> Inverse:
    """Build the function (v, c, tolerance) -> z for the route that `choose_route` named."""
    if route == "term_by_term":
        return TermByTerm(network, prior)
    if route == "ensemble":
        return partial(_solve_woodbury, network.predicted)
    covariance = observed_covariance(network, prior)
    if route == "direct":
        return _form_directly(network, covariance)
    preconditioner = _precondition(network, prior, covariance, method, grid)
    iterative = partial(_solve_iteratively, network, covariance, preconditioner)
    if len(network.innovation) > _MOST_AS_A_LAST_RESORT:
        return iterative
    direct: list[Inverse] = []

    def inverse(vectors: Array, shift: float, tolerance: Array) -> Array:
        if not direct:
            try:
                return iterative(vectors, shift, tolerance)
            except NoConvergenceError:
                direct.append(_form_directly(network, covariance))
        return direct[0](vectors, shift, tolerance).astype(vectors.dtype)

    return inverse


def _form_directly(network: Network, covariance: Operator) -> Inverse:
    identity = np.eye(len(network.innovation))
    return partial(_solve_directly, covariance(identity), network.errors_times(identity), network)


def _solve_woodbury(predicted: Array, vectors: Array, shift: float, _: Array) -> Array:
    """The Sherman-Morrison-Woodbury formula, for H B H' = Y'Y."""
    gram = predicted @ predicted.T + shift * np.eye(len(predicted))
    return (vectors - np.linalg.solve(gram, predicted @ vectors.T).T @ predicted) / shift


def _solve_directly(
    covariance: Array, errors: Array, network: Network, vectors: Array, shift: float, _: Array
) -> Array:
    from scipy import linalg

    matrix = covariance + shift * errors
    if any(isinstance(block.errors, SampledErrors) for block in network.blocks):
        return vectors @ linalg.pinvh(matrix, rtol=1e-12)
    return linalg.cho_solve(linalg.cho_factor(matrix), vectors.T).T


def _solve_iteratively(
    network: Network,
    covariance: Operator,
    preconditioner: Callable[[float], Operator],
    vectors: Array,
    shift: float,
    tolerance: Array,
) -> Array:
    def system(direction: Array) -> Array:
        image = covariance(direction)
        image += network.errors_times(direction if shift == 1 else shift * direction)
        return image

    size = np.sqrt(np.einsum("ij,ij->i", vectors, vectors) / vectors.shape[1])
    tolerance = tolerance * np.minimum(size, np.sqrt(size))
    precondition = preconditioner(shift)
    solution, misfit = conjugate_gradients(system, precondition, vectors, tolerance, MOST_STEPS)
    if not (misfit <= tolerance).all():
        raise NoConvergenceError(
            f"The solver did not converge in {MOST_STEPS} steps: the residual is "
            f"{misfit.max():.2g} observation errors. Errors far below the spread, on observations "
            "close together, cause this. Raise error_std or thin the observations."
        )
    return solution


def _precondition(
    network: Network, prior: Prior, covariance: Operator, method: Covariance, grid: Grid
) -> Callable[[float], Operator]:
    """A preconditioner: spectral if observations nearly fill the grid, else a sparse inverse."""
    near = network.on_nodes() or network

    def term_by_term(diagonal: Spectral, stacks: list[Stack]) -> TermByTerm:
        return TermByTerm(near, Prior(diagonal, grid, stacks, prior.vertical_radius))

    share, ratio = measure_coverage(near)
    if share > 0.9 and ratio < 2.5:
        if isinstance(method, Spectral):
            return term_by_term(replace(method, shifts=1, normalize=None), network.stacks).inverse
        if len(prior.levels) == 1:
            even = _is_homogeneous(network.stacks[0])
            basis = Spectral("cosine", smoothing=2) if even else Spectral(smoothing=0.5)
            # `imitate` overwrites the diagonal, so only one member is transformed to make it.
            one_member = [replace(stack, anomalies=stack.anomalies[:1]) for stack in near.stacks]
            solver = term_by_term(basis, one_member)
            noise = draw_normal(0, network.identity, 8)[: 2 if even else 6]
            solver.imitate(covariance(np.sign(noise).astype(network.predicted.dtype)))
            return solver.inverse
    from xr_wenkf.covariance.kernels.vecchia import Vecchia

    anomalies = join([stack.on_analysis_grid for stack in network.stacks])
    lags = sum_lags(anomalies, grid.lines, _PAIRS)
    places = network.places * [line.size for line in grid.lines]
    order = np.argsort(network.identity)
    # Beside an LETKF only the mean is solved for. In float32 that takes too few steps to repay a
    # more accurate preconditioner.
    is_brief = local_part(method) is not None and network.predicted.dtype.itemsize == 4
    return Vecchia(
        predicted=network.predicted,
        places=places,
        planes=network.planes(),
        order=order,
        lines=grid.lines,
        lags=lags,
        neighbours=_FEW_NEIGHBOURS if is_brief else _NEIGHBOURS,
    ).inverse


def _is_homogeneous(stack: Stack) -> bool:
    """Whether the variance changes from place to place by little more than sampling explains."""
    variance = np.einsum("k...,k...->...", stack.anomalies, stack.anomalies)
    return bool(variance.var() < 2 * 2 / (len(stack.anomalies) - 1) * variance.mean() ** 2)
