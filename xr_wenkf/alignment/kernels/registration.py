"""Find where each member has the features that all members share: Lucas-Kanade on a pyramid.

Each level of the pyramid matches one band of scales. Unrelated waves can be matched too, by chance.
So the offsets from one band are kept only where they also fit the next, as an independent check.
"""

from typing import NamedTuple

import numpy as np

from xr_wenkf.alignment.kernels.lattice import Lattice
from xr_wenkf.numerics.arrays import Array, ramp

_FEWEST_NODES = 6  # along the longer axis of the coarsest lattice
_BAND = 1.5  # nodes: the Gaussian width of the long waves that a level leaves out
# Nodes: the Gaussian width within which a member's offset is taken as constant. The last rounds
# have a narrow window, to follow the bends of a front and the turning of a band.
_WINDOW, _NARROW_WINDOW = 3.0, 1.0
_BY_CHANCE = 0.5  # the share of unrelated waves' variance that the narrow window can account for
_DAMPING = 0.02  # of a step, as a share of the mean squared gradient
_RESTRAINT = 0.3  # on departing from the coarser level's offset, as a share of the squared misfit
_TO_SHARED = 10.0  # the mean's square over the variance, beyond which a node loses weight
_ROUNDS, _LAST_ROUNDS, _NARROW_ROUNDS = 6, 2, 3
# The share of the next band's variance that offsets must remove to be kept. With the second, they
# are kept at all finer levels too, where a smooth feature may show nothing but noise.
_TO_KEEP, _TO_TRUST = (0.1, 0.35), (0.6, 0.8)


class Registration(NamedTuple):
    """A member has at x + offsets(x) the feature that the template has at x."""

    offsets: Array  # (member, 2, *nodes) in cells, with a mean of zero over the members
    explained: Array  # (*nodes): the share of the members' variance that the offsets account for
    smeared: Array  # (*nodes): the share of the template's squared gradient that the mean has lost


def register(images: Array, wet: Array, lattice: Lattice) -> Registration:
    """Match `images` (member, plane, *nodes) to their common template, from large scales to small.

    `wet` (plane, *nodes) is the weight of each node, from 0 on land to 1.
    """
    pyramid = [(lattice, images, wet)]
    while max(pyramid[-1][0].shape) >= 2 * _FEWEST_NODES:
        finer, images, wet = pyramid[-1]
        coarser = Lattice.of(lattice.grid, 2 * finer.steps.max())
        images, wet = coarser.average(images, finer.axes), coarser.average(wet, finer.axes)
        pyramid.append((coarser, images, wet))
    previous = pyramid[-1][0]
    offsets = np.zeros((len(images), 2, *previous.shape), np.float32)
    trust = np.zeros((1, 1, *previous.shape), np.float32)
    shares = np.zeros((1, 2, *previous.shape), np.float32)
    for level, images, wet in reversed(pyramid):
        band = images - level.blur(images, _BAND)
        wet = wet * _weigh_by_spread(band, level)
        offsets, trust = previous.onto(level, offsets), previous.onto(level, trust)
        confirmed = _compare(band, offsets, wet, level)[0]
        trust = np.maximum(trust, ramp(confirmed, *_TO_TRUST))
        offsets = start = offsets * np.maximum(trust, ramp(confirmed, *_TO_KEEP))
        for _ in range(_LAST_ROUNDS if level is lattice else _ROUNDS):
            offsets = _refine(offsets, start, band, wet, level, _WINDOW)
        shares = np.maximum(
            trust * previous.onto(level, shares), _compare(band, offsets, wet, level)
        )
        previous = level
    for _ in range(_NARROW_ROUNDS):
        offsets = _refine(offsets, start, band, wet, lattice, _NARROW_WINDOW)
    explained, smeared = _compare(band, offsets, wet, lattice)
    explained = (explained - _BY_CHANCE) / (1 - _BY_CHANCE)
    explained, smeared = np.maximum(shares[0], [explained, smeared])
    return Registration(offsets, explained, smeared)


def _weigh_by_spread(band: Array, lattice: Lattice) -> Array:
    """Weights that fall where the mean's pattern far exceeds the spread, as over terrain."""
    variance, shared = lattice.blur(np.array([band.var(0), band.mean(0) ** 2]), _BAND)
    return np.minimum(_TO_SHARED * variance / (shared + np.float32(1e-20)), 1)


def _compare(images: Array, offsets: Array, wet: Array, lattice: Lattice) -> Array:
    """The shares that `Registration` calls explained and smeared, in one band."""
    moved = lattice.at(images, lattice.places + offsets)
    variances = [moved.var(0), images.var(0)]
    sharpness = [
        (_differentiate(members.mean(0), lattice) ** 2).sum(0) for members in (images, moved)
    ]
    sums = lattice.blur((wet * np.array([variances, sharpness])).sum(2), _WINDOW)
    # Where the members are flat, a ratio would be one of rounding errors.
    floor = 1e-4 * sums[:, 1].max((1, 2), keepdims=True) + np.float32(1e-30)
    return (sums[:, 1] - sums[:, 0]) / (sums[:, 1] + floor)


def _differentiate(images: Array, lattice: Lattice) -> Array:
    """The gradients (2, ..., *nodes) of images, by central differences, for each step of a node."""
    slopes = np.zeros((2, *images.shape), images.dtype)
    for axis, (size, periodic) in enumerate(lattice.lines, -2):
        if periodic:
            slopes[axis] = (np.roll(images, -1, axis) - np.roll(images, 1, axis)) / 2
        elif size > 1:
            slopes[axis] = np.gradient(images, axis=axis)
    return slopes


def _refine(
    offsets: Array, start: Array, images: Array, wet: Array, lattice: Lattice, window: float
) -> Array:
    """One damped Gauss-Newton step, for the offset that fits best in a window about each node."""
    moved = lattice.at(images, lattice.places + offsets)
    template = moved.mean(0)
    misfit = template - moved
    slopes = _differentiate(template, lattice)
    steps = lattice.steps.astype(np.float32)[:, None, None]
    current = offsets / steps
    weighted = wet * slopes
    tensor = np.einsum("apyx,bpyx->abyx", weighted, slopes)
    right_side = np.einsum("apyx,kpyx->kayx", weighted, misfit)
    right_side += np.einsum("abyx,kbyx->kayx", tensor, current)
    squares = np.einsum("pyx,kpyx,kpyx->yx", wet, misfit, misfit) / len(images)
    tensor, right_side, squares = (
        lattice.blur(sums, window) for sums in (tensor, right_side, squares)
    )
    damping = _DAMPING * np.trace(tensor).mean() + np.float32(1e-12)
    restraint = _RESTRAINT * squares
    right_side += damping * current + restraint * start / steps
    (yy, yx), (_, xx) = (
        tensor + (damping + restraint) * np.eye(2, dtype=np.float32)[..., None, None]
    )
    inverse = np.array([[xx, -yx], [-yx, yy]]) / (yy * xx - yx * yx)
    refined = np.einsum("abyx,kbyx->kayx", inverse * steps[:, None], right_side)
    return refined - refined.mean(0)
