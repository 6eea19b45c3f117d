"""Bind a covariance to an ensemble, to apply B from the observed planes to any other planes."""

import itertools
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from xr_wenkf.covariance.base import Coupling, Covariance, Features
from xr_wenkf.grids.layout import Grid
from xr_wenkf.grids.stack import Stack
from xr_wenkf.numerics.arrays import Array, PlaneStack, join
from xr_wenkf.numerics.threads import CACHED_VALUES, run_batches, run_together


def plane_slices(stacks: Sequence[Stack]) -> list[slice]:
    """Where the planes of each stack lie once the stacks are joined."""
    edges = itertools.accumulate((len(stack.levels) for stack in stacks), initial=0)
    return [slice(start, stop) for start, stop in itertools.pairwise(edges)]


class HalfProduct(NamedTuple):
    """The first half of B z, which is the same for every variable that is updated."""

    local: list[list[Array]]  # one for each term
    members: Array | None  # (field, member, source plane): the product of z with each anomaly

    @property
    def is_one_large_field(self) -> bool:
        """Whether z is a single large field, so that threads divide the terms instead."""
        return any(len(first) == 1 and 2 * first.size >= CACHED_VALUES for first, *_ in self.local)

    def rows(self, batch: slice) -> "HalfProduct":
        """The projection of only a batch of the vectors z."""
        local = [[array[batch] for array in arrays] for arrays in self.local]
        return HalfProduct(local, None if self.members is None else self.members[batch])


class Prior:
    """The forecast covariance B, from the observed planes s to any target planes t.

    B[t, s] = P[t]+ (sum of the terms) P[s]+', plus any plain sample covariance, where P
    interpolates to the analysis grid. Fields are lists of one array (field, plane, *grid) for
    each stack, on that stack's grid.
    """

    def __init__(
        self, method: Covariance, grid: Grid, sources: list[Stack], vertical_radius: float | None
    ) -> None:
        parts = method._parts(grid)
        self.sources, self.vertical_radius = sources, vertical_radius
        self.terms = [(part, part.term) for part in parts if part.term]
        self.plain_weight = sum(part.weight for part in parts if not part.term)
        self._cross_weight = sum(part.weight for part in parts if part.sample_cross)
        self.levels = join([source.levels for source in sources], 0)
        self.features = self._features(sources) if self.terms else []

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "toward_sources"}

    @cached_property
    def toward_sources(self) -> Callable[[HalfProduct], list[Array]]:
        """The function that finishes B z on the observed planes, which the solver reuses."""
        return self.toward(self.sources)

    @property
    def is_global(self) -> bool:
        """Whether B includes an unlocalized sample covariance."""
        return bool(self.plain_weight or self._cross_weight)

    def coupling(self, targets: list[Stack]) -> Coupling:
        """The vertical taper from the observed planes to `targets`."""
        levels = join([target.levels for target in targets], 0)
        return Coupling(levels, self.levels, self.vertical_radius)

    def project(self, fields: list[PlaneStack]) -> HalfProduct:
        """The first half of B z for `fields` z on the observed planes. `toward` finishes it."""
        pairs = list(zip(self.sources, fields, strict=True))
        local = []
        members = None
        if self.terms:
            moved = join([source.transfer.pinv_adjoint(field) for source, field in pairs])
            terms = zip(self.terms, self.features, strict=True)
            local = [term.project(features, moved) for (_, term), features in terms]
        if self.is_global:
            products = [
                _flat(field) @ _flat(source.anomalies).swapaxes(1, 2) for source, field in pairs
            ]
            members = join(products, 0).transpose(1, 2, 0)
        return HalfProduct(local, members)

    def toward(self, targets: list[Stack]) -> Callable[[HalfProduct], list[Array]]:
        """The function that finishes B z on `targets`."""
        coupling = self.coupling(targets)
        observed = all(target.observed for target in targets)
        plain = self.plain_weight + (0 if observed else self._cross_weight)
        used = [i for i, (part, _) in enumerate(self.terms) if observed or not part.sample_cross]
        features = self.features if targets is self.sources or not used else self._features(targets)
        spreads = {
            i: term.spread(features[i], self.features[i], coupling, part.weight)
            for i, (part, term) in enumerate(self.terms)
            if i in used
        }
        parts = plane_slices(targets)
        mixing = plain * coupling.matrix()

        def finish(projection: HalfProduct) -> list[Array]:
            steps = [partial(spread, projection.local[i]) for i, spread in spreads.items()]
            threaded = projection.is_one_large_field
            terms = iter(run_together(steps) if threaded else (step() for step in steps))
            total = next(terms, None)
            for term in terms:
                total += term
            results = []
            for target, part in zip(targets, parts, strict=True):
                result = 0 if total is None else target.transfer.pinv(total[:, part])
                if plain and projection.members is not None:
                    weights = np.einsum("ts,mks->tmk", mixing[part], projection.members)
                    combined = weights.astype(target.anomalies.dtype) @ _flat(target.anomalies)
                    result += combined.swapaxes(0, 1).reshape(-1, *target.anomalies.shape[1:])
                results.append(np.asarray(result))
            return results

        return finish

    def times(self, projection: HalfProduct, count: int, target: Stack) -> PlaneStack:
        """Finish the product B z on the `target` planes, for `count` vectors z.

        `projection` is the first half of that product, which all variables share.
        """
        is_source = len(self.sources) == 1 and target.is_like(self.sources[0])
        finish = self.toward_sources if is_source else self.toward([target])
        out = np.empty((count, *target.anomalies.shape[1:]), target.anomalies.dtype)

        def work(batch: slice) -> None:
            out[batch] = finish(projection.rows(batch))[0]

        run_batches(work, count, out[0].size)
        return out

    def variance(self, target: Stack) -> Array:
        """The diagonal of B. On a grid other than the analysis grid it is interpolated."""
        total = self.plain_weight * np.sum(target.anomalies**2, axis=0)
        for (part, term), features in zip(self.terms, self._features([target]), strict=True):
            total = total + part.weight * target.transfer.pinv(term.variance(features))
        return total

    def _features(self, stacks: list[Stack]) -> list[Features]:
        anomalies = join([stack.on_analysis_grid for stack in stacks])
        return [term.features(anomalies) for _, term in self.terms]


def _flat(fields: Array) -> Array:
    """Reorder (field, plane, *grid) to (plane, field, point)."""
    return fields.reshape(*fields.shape[:2], -1).swapaxes(0, 1)
