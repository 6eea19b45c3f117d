"""Warp every variable of each member by that member's displacement."""

import uuid
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from xr_wenkf.analysis.alignment.displacement import Alignment, Displacement
from xr_wenkf.analysis.alignment.frames import Frame, as_planar
from xr_wenkf.containers import replace_variables
from xr_wenkf.execution.pieces import as_stored
from xr_wenkf.execution.reading import hold_back, is_large
from xr_wenkf.execution.tasks import Lazy, Runner
from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.grids.fields import Field
from xr_wenkf.grids.planes import Metadata, Planes, flatten_planes, split_planes
from xr_wenkf.kernels.alignment.lattice import Lattice
from xr_wenkf.kernels.alignment.registration import ramp
from xr_wenkf.kernels.alignment.warping import warp
from xr_wenkf.kernels.arrays import Array, Block, Mask
from xr_wenkf.kernels.statistics.angles import shortest_turn
from xr_wenkf.kernels.wavelets.smoothing import fill_gaps
from xr_wenkf.laws.cellwise import Law

_WINDOW = 2.0  # nodes
_DOUBT = 0.25  # of the members' variance: a pattern that shifting would change by less may move
_STAYS, _MOVES = 0.25, 0.6  # the regression coefficients at which a pattern stays, and moves whole


@dataclass(frozen=True)
class Motion:
    """An alignment, with the variables that follow it."""

    alignment: Lazy[Alignment]
    frames: Mapping[Hashable, Frame]
    laws: Mapping[Hashable, Lazy[Law]]

    def apply(self, forecast: Ensemble, run: Runner, is_first: bool) -> Ensemble:
        """The forecast with its members moved.

        On its first reading, a large one waits for the alignment, so as not to be held till then.
        """
        alignment, moved = self.alignment, {}
        if is_first and is_large(forecast):
            forecast = hold_back(forecast, lambda *_: [alignment], uuid.uuid4().hex)
        for name, frame in self.frames.items():
            field = as_planar(Field.of(forecast, name))
            shape = forecast.layout.members, *(line.size for line in frame.lines)
            shared = alignment, run.constant((frame, field.metadata())), self.laws[name]
            values = run.map_planes(_move_chunk, [field.canonical(), field.active()], shared, shape)
            moved[name] = as_stored(field, values)
        return Ensemble(replace_variables(forecast.dataset, moved), gridless=True)


def _move_chunk(
    block: Block, active: Mask | None, alignment: Alignment, known: tuple[Frame, Metadata], law: Law
) -> Block:
    (frame, metadata), displacement = known, alignment.displacement
    if displacement is None or law.is_code:
        return block
    metadata = replace(metadata, period=law.period or metadata.period)
    old, active = flatten_planes(block, active, 2)
    new, land = old.copy(), displacement.look_up(displacement.land, frame)
    shifts, last = np.zeros(0), None
    for number in range(old.shape[1]):
        part = slice(number, number + 1)
        planes = split_planes(
            old[:, part], None if active is None else active[part], metadata, np.dtype("f4")
        )
        if not planes.scale[0]:  # the same in all members, as terrain is
            continue
        wet = np.ones(land.shape, bool) if planes.valid is None else planes.valid[0]
        if planes.agreed is not None:  # no ice, say, where the observed field has land
            wet = wet & ~(planes.agreed[0] & land)
        if last is None or not np.array_equal(wet, last):
            shifts, last = displacement.on(frame, wet), wet
        values = old[:, number].astype(np.promote_types(old.dtype, "f4"), copy=False)
        if metadata.period:
            values = _turn(values, shifts, frame, wet, metadata.period)
        else:
            values = _move_plane(values, planes, shifts, frame, wet, displacement)
        free = planes.without_agreed().valid
        np.copyto(
            new[:, number], values, where=True if free is None else free[0], casting="same_kind"
        )
    return new.reshape(block.shape)


def _turn(angles: Array, shifts: Array, frame: Frame, wet: Mask, period: float) -> Array:
    """Warp angles through their sines and cosines."""
    radians = np.where(wet, angles, 0).astype(float) * (2 * np.pi / period)
    sines, cosines = (warp(own(radians), shifts, frame.lines, wet) for own in (np.sin, np.cos))
    turn = shortest_turn(np.arctan2(sines, cosines) * (period / (2 * np.pi)) - angles, period)
    return np.where(shifts.any(1), angles + turn, angles)


def _move_plane(
    values: Array,
    planes: Planes,
    shifts: Array,
    frame: Frame,
    wet: Mask,
    displacement: Displacement,
) -> Array:
    """Warp the members (member, y, x), but leave in place the part of their mean that is fixed."""
    mask = None if wet.all() else wet
    moved = warp(values, shifts, frame.lines, mask)
    fixed = 1 - _measure_mobility(planes, frame, wet, displacement)
    if not fixed.any():
        return moved
    fixed = displacement.lattice.at(fixed[None, None], frame.places[None])[0, 0]
    mean = planes.mean.astype(values.dtype)
    moved -= fixed * (warp(mean, shifts * (fixed > 0), frame.lines, mask) - mean)
    ends = (end(values, where=wet, initial=values[0][wet][0]) for end in (np.min, np.max))
    return np.where(wet, moved.clip(*ends), values)


def _measure_mobility(planes: Planes, frame: Frame, wet: Mask, displacement: Displacement) -> Array:
    """At each node, from 0 to 1: whether the pattern of a plane's mean goes with the features.

    If it does, the members' anomalies look like the mean, shifted by their offsets. The mark of a
    mountain on surface pressure does not: it is in one place in all members, and must stay there.
    """
    lattice, cells = displacement.lattice, Lattice.of(frame.lines)
    places, members = lattice.places.reshape(1, 2, -1), len(planes.anomalies)
    mean = np.where(wet, planes.mean - planes.mean[0, wet].mean(), 0) / planes.scale[0]
    mean = mean.astype(np.float32)
    mean = mean if wet.all() else fill_gaps(mean, wet[None], frame.lines)
    actual = cells.at(planes.anomalies, frame.locate(places))[:, 0] * np.float32(
        (members - 1) ** 0.5
    )
    offsets = displacement.offsets.reshape(members, 2, -1)
    implied = cells.at(mean[None], frame.locate(places - offsets))[:, 0]
    implied = (implied - implied.mean(0)) * cells.nearest(wet, frame.locate(places)[0])
    pairs = (actual, actual), (actual, implied), (implied, implied)
    products = np.array([np.einsum("kp,kp->p", *pair) for pair in pairs]).reshape(3, *lattice.shape)
    variance, covariance, expected = lattice.blur(products, _WINDOW)
    doubt = _DOUBT * variance + np.float32(1e-6)
    return ramp((covariance + doubt) / (expected + doubt), _STAYS, _MOVES)
