"""The usable observations of one region, in units of their errors."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xr_wenkf.covariance.prior import Stack, joined, plane_slices
from xr_wenkf.kernels.arrays import Array
from xr_wenkf.kernels.noise import centred_normal
from xr_wenkf.kernels.stencil import Stencil
from xr_wenkf.observations.errors import CorrelatedErrors, Errors, SampledErrors
from xr_wenkf.observations.screening import Rows, Screened
from xr_wenkf.observations.status import Status

# Below this share of the spread, an error would be lost in the rounding of H B H' + R.
_LEAST_ERROR = 1e-5


class Batch(NamedTuple):
    """The usable rows of one set."""

    stack: int
    rows: slice
    stencil: Stencil
    errors: Errors


@dataclass(frozen=True)
class Network:
    """H, R and the innovations, all divided by the error. Vectors are (field, observation)."""

    stacks: list[Stack]
    batches: list[Batch]
    predicted: Array  # H a: the anomalies of the predictions, divided by sqrt(N - 1)
    innovation: Array  # d - H mean
    identity: Array
    own: Array
    places: Array  # (observation, axis): fractions of the way along each axis

    @property
    def is_white(self) -> bool:
        """Whether R is the identity."""
        return all(type(batch.errors) is Errors for batch in self.batches)

    def observe(self, fields: list[Array]) -> Array:
        """H u."""
        return joined([batch.stencil.apply(fields[batch.stack]) for batch in self.batches])

    def adjoint(self, vectors: Array) -> list[Array]:
        """H' z."""
        fields = [
            np.zeros((len(vectors), *s.anomalies.shape[1:]), vectors.dtype) for s in self.stacks
        ]
        for batch in self.batches:
            batch.stencil.add_adjoint(vectors[:, batch.rows], fields[batch.stack])
        return fields

    def errors_times(self, vectors: Array) -> Array:
        """R z."""
        if self.is_white:
            return vectors
        return joined([batch.errors.times(vectors[:, batch.rows]) for batch in self.batches])

    def perturbations(self, seed: int) -> Array:
        """A centred draw of the error for each member."""
        normal = centred_normal(seed, self.identity, len(self.predicted))
        if not self.is_white or self.predicted.dtype != normal.dtype:
            normal = normal - normal.mean(0, dtype=float)
        return joined([batch.errors.draws(normal[:, batch.rows]) for batch in self.batches])

    def planes(self) -> Array:
        """For each observation, the number among all stacks of the plane that it lies nearest."""
        if len(self.stacks) == len(self.stacks[0].levels) == 1:
            return np.zeros(len(self.innovation), int)
        parts = plane_slices(self.stacks)
        found = []
        for stack, _, stencil, _ in self.batches:
            nearest = np.take_along_axis(stencil.columns, stencil.weights.argmax(1)[:, None], 1)
            found.append(
                parts[stack].start + nearest[:, 0] // self.stacks[stack].anomalies[0, 0].size
            )
        return joined(found, 0)

    def with_weights(self, weights: list[Array]) -> "Network":
        """The same corners of H with other weights."""
        batches = [
            batch._replace(stencil=Stencil(batch.stencil.columns, new))
            for batch, new in zip(self.batches, weights, strict=True)
        ]
        return replace(self, batches=batches)

    def prepared(self, factor: float, dtype: np.dtype) -> "Network":
        """The network of the forecast inflated by `factor`, in the precision `dtype`."""
        if factor == 1 and all(stack.anomalies.dtype == dtype for stack in self.stacks):
            return self
        stacks = [
            s if s.anomalies.dtype == dtype else replace(s, anomalies=s.anomalies.astype(dtype))
            for s in self.stacks
        ]
        network = self.with_weights([factor * batch.stencil.weights for batch in self.batches])
        predicted = network.observe([stack.anomalies for stack in stacks])
        return replace(network, stacks=stacks, predicted=predicted)


def network_of(screened: Screened) -> Network | None:
    """The used rows and the planes that they touch, or None if there are none."""
    batches, columns, start = [], [], 0
    for sighting in screened.sightings:
        rows, used = sighting.rows, sighting.rows.status[sighting.located] == Status.used
        if not used.any():
            continue
        keep = slice(None) if used.all() else np.flatnonzero(used)
        at, stencil, unit = sighting.located[keep], sighting.stencil[keep], sighting.unit[keep]
        error = np.maximum(rows.errors[at], _LEAST_ERROR * unit)
        gain = unit / error
        stencil = Stencil(stencil.columns, stencil.weights * gain[:, None])
        part = slice(start, start := start + len(at))
        batches.append(Batch(rows.source, part, stencil, _errors(rows, at, error)))
        lines = screened.sources[rows.source].lines
        pairs = zip(rows.positions[-len(lines) :], lines, strict=True)
        columns.append(
            (
                sighting.anomalies[:, keep] * gain.astype(sighting.anomalies.dtype),
                (rows.values[at] - sighting.mean[keep]) / error,
                rows.identity[at],
                rows.own[at],
                np.array([position[at] / line.size for position, line in pairs]),
            )
        )
    if not batches:
        return None
    predicted, innovation, identity, own, places = (
        joined(c, -1) for c in zip(*columns, strict=True)
    )
    return Network(*_touched(screened, batches), predicted, innovation, identity, own, places.T)


def _errors(rows: Rows, at: Array, error: Array) -> Errors:
    if rows.matrix is None:
        return Errors()
    if rows.error_model == "covariance":
        spread = rows.errors[at]
        return CorrelatedErrors(rows.matrix[np.ix_(at, at)] / np.outer(spread, spread))
    return SampledErrors(rows.matrix[:, at] / error, rows.error_model == "spectral")


def _touched(screened: Screened, batches: list[Batch]) -> tuple[list[Stack], list[Batch]]:
    """Stacks of only the planes that some row touches, and the batches numbered for them."""
    stacks: list[Stack] = []
    renumbered = list(batches)
    for number, (source, planes) in enumerate(zip(screened.sources, screened.planes, strict=True)):
        own = [i for i, batch in enumerate(batches) if batch.stack == number]
        if not own:
            continue
        cells, touched = planes.mean[0].size, np.zeros(len(planes.mean), bool)
        for i in own:
            touched[batches[i].stencil.columns // cells if len(touched) > 1 else 0] = True
        keep = slice(None) if touched.all() else np.flatnonzero(touched)
        for i in own:
            stencil = batches[i].stencil
            if not touched.all():
                dropped = np.cumsum(~touched)[stencil.columns // cells]
                stencil = Stencil(stencil.columns - cells * dropped, stencil.weights)
            renumbered[i] = batches[i]._replace(stack=len(stacks), stencil=stencil)
        valid = None if planes.valid is None or planes.valid[keep].all() else planes.valid[keep]
        anomalies = np.ascontiguousarray(planes.anomalies[:, keep])
        stacks.append(Stack(anomalies, valid, source.lines, source.transfer, source.levels[keep]))
    return stacks, renumbered
