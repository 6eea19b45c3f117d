"""The solver of Beezley et al. (2011): if every cell is observed, solve each coefficient alone."""

import numpy as np

from xr_wenkf.covariance.kernels.krylov import Operator
from xr_wenkf.covariance.network import Network
from xr_wenkf.covariance.prior import Prior, plane_slices
from xr_wenkf.covariance.spectral import SpectralTerm
from xr_wenkf.numerics.arrays import Array, join
from xr_wenkf.numerics.threads import by_rows, run_batches
from xr_wenkf.numerics.wavelets.blocks import blockwise_product
from xr_wenkf.observations.errors import CorrelatedErrors, SampledErrors


def measure_coverage(network: Network) -> tuple[float, float]:
    """The share of wet cells that are observed, and the largest ratio of errors in a plane.

    `TermByTerm` is exact where both are 1. The share is given as 0 unless every observation lies on
    a grid point of its own.
    """
    on_nodes = all(block.stencil.columns.shape[1] == 1 for block in network.blocks)
    if not on_nodes or not all(stack.transfer.is_identity for stack in network.stacks):
        return 0.0, np.inf
    wet = 0
    ratio = 1.0
    for number, stack in enumerate(network.stacks):
        stencils = [block.stencil for block in network.blocks if block.stack == number]
        weights = np.full(stack.anomalies[0].size, np.nan)
        for stencil in stencils:
            weights[stencil.columns] = stencil.weights
        if np.isfinite(weights).sum() < sum(len(stencil.columns) for stencil in stencils):
            return 0.0, np.inf
        planes = weights.reshape(len(stack.levels), -1)
        low, high = np.fmin.reduce(planes, axis=1), np.fmax.reduce(planes, axis=1)
        ratio = max(ratio, (high[high > 0] / low[high > 0]).max(initial=1))
        wet += weights.size if stack.valid is None else int(stack.valid.sum())
    return len(network.innovation) / wet, ratio


def is_exact(network: Network) -> bool:
    """Whether `TermByTerm` is exact: every cell is observed once, with one error in each plane."""
    errors = [block.errors for block in network.blocks]
    low_rank = any(isinstance(e, SampledErrors) and not e.spectral for e in errors)
    alone = len(errors) == 1 and len(network.stacks[0].levels) == 1
    if any(isinstance(e, CorrelatedErrors) for e in errors) or (low_rank and not alone):
        return False
    share, ratio = measure_coverage(network)
    return share == 1 and ratio < 1 + 1e-12 and all(stack.valid is None for stack in network.stacks)


class TermByTerm:
    """Inverts D + c R, with D the diagonal of B in its basis: one small block per coefficient.

    Where the observations do not quite fill the grid, it serves as a preconditioner.
    """

    def __init__(self, network: Network, prior: Prior) -> None:
        term = prior.terms[0][1]
        assert isinstance(term, SpectralTerm)
        self._term, self._basis = term, term.bases[0]
        self._errors = network.blocks[0].errors
        ones = [np.ones_like(block.stencil.weights) for block in network.blocks]
        self._selection = network.with_weights(ones)
        self._parts = plane_slices(network.stacks)
        planes = network.planes()
        weights = join([block.stencil.weights[:, 0] for block in network.blocks], 0)
        gain = np.bincount(planes, weights) / np.bincount(planes)
        self._gain = gain.reshape(-1, *[1] * len(term.lines))
        factor = np.outer(gain, gain) * prior.coupling(network.stacks).matrix()
        diagonal = term.diagonal(prior.features[0], prior.features[0])
        factor = factor.reshape(*factor.shape, *[1] * len(term.lines))
        self._blocks = diagonal * factor.astype(diagonal.dtype)
        self._variance = np.ones(self._blocks.shape[1:], diagonal.dtype)
        for block in network.blocks:
            if isinstance(block.errors, SampledErrors):
                draws = np.zeros(network.predicted.shape)
                draws[:, block.rows] = block.errors.root
                self._root = self._forward(draws)
                observed = np.unique(planes[block.rows])
                self._variance[observed] = np.maximum(
                    np.sum(self._root[:, observed] ** 2, axis=0), 1e-30
                )

    def imitate(self, responses: Array) -> None:
        """Replace D by the row norms of another H B H', estimated from its `responses` to noise."""
        squares = np.mean(self._forward(responses) ** 2, axis=0)
        self._blocks = np.sqrt(self._term.smooth(squares))[None]

    def __call__(self, vectors: Array, shift: float, _: Array) -> Array:
        return self.inverse(shift)(vectors)

    @property
    def is_diagonal(self) -> bool:
        """Whether R is diagonal in the basis."""
        return not isinstance(self._errors, SampledErrors) or self._errors.spectral

    def inverse(self, shift: float) -> Operator:
        """The function z = (H B H' + shift R)^-1 v."""
        if not self.is_diagonal:
            return lambda vectors: self._back(self._woodbury(self._forward(vectors), shift))
        inverse = self._inverse_blocks(shift)
        size = self._variance.size
        return by_rows(lambda v: self._back(blockwise_product(inverse, self._forward(v))), size)

    def project(self, vectors: Array) -> Array:
        """The coefficients F H' (H B H' + R)^-1 v for a diagonal R, with no inverse transform."""
        blocks = (self._gain[:, None] * self._inverse_blocks(1)).astype(vectors.dtype)
        out = np.empty((len(vectors), *self._variance.shape), vectors.dtype)

        def work(batch: slice) -> None:
            out[batch] = blockwise_product(blocks, self._forward(vectors[batch]))

        run_batches(work, len(vectors), self._variance.size)
        return out

    def _inverse_blocks(self, shift: float) -> Array:
        if len(self._blocks) == 1:
            return 1 / (self._blocks + shift * self._variance)
        blocks = np.moveaxis(self._blocks, (0, 1), (-2, -1)).astype(float)
        np.einsum("...ss->s...", blocks)[...] += shift * self._variance
        inverse = np.moveaxis(np.linalg.inv(blocks), (-2, -1), (0, 1))
        return np.ascontiguousarray(inverse, self._blocks.dtype)

    def _woodbury(self, coefficients: Array, shift: float) -> Array:
        """Apply (D + c E'E)^-1, for a diagonal D and a sampled R = E'E, with c the `shift`.

        This is the Sherman-Morrison-Woodbury formula as least squares, which squares no condition
        number: it gives D^-1 (v - E'w), where w minimizes |w|^2 / c + |D^-1/2 (v - E'w)|^2.
        """
        members = len(self._root)
        # D is zero where no member varies, so it gets a floor.
        variance = np.maximum(self._blocks.reshape(-1), 1e-13 * self._blocks.max() + 1e-30)
        root, values = self._root.reshape(members, -1), coefficients.reshape(len(coefficients), -1)
        design = np.vstack([(root / np.sqrt(variance)).T, np.eye(members) / np.sqrt(shift)])
        targets = np.vstack([(values / np.sqrt(variance)).T, np.zeros((members, len(values)))])
        weights = np.linalg.lstsq(design, targets, rcond=None)[0]
        return ((values - weights.T @ root) / variance).reshape(coefficients.shape)

    def _forward(self, vectors: Array) -> Array:
        return self._basis.forward(join(self._selection.adjoint(vectors)))

    def _back(self, coefficients: Array) -> Array:
        fields = self._basis.inverse(coefficients, overwrite=True)
        return self._selection.observe([fields[:, part] for part in self._parts])
