"""Estimate the LETKF's localization radii and shift weight. docs/method.md gives the reasons."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from xr_wenkf.aliases import Lengths
from xr_wenkf.letkf.method import Local
from xr_wenkf.letkf.probes import Probes
from xr_wenkf.letkf.scales import Scales
from xr_wenkf.letkf.sites import Sites
from xr_wenkf.letkf.validation import CrossValidation
from xr_wenkf.numerics.arrays import Array
from xr_wenkf.numerics.statistics.mixture import Mixture
from xr_wenkf.observations.innovations import Innovations
from xr_wenkf.observations.locator import Locator

SITES_TO_VALIDATE = 8  # the fewest at which radii are cross-validated
_RADIUS_STEP, _VERTICAL_STEP, _ODDS_STEP = 1.4, 2.0, 2.5
_FIRST_WEIGHT = 0.5
_MANY_NODES, _WIDER_SPACING = 10_000, 0.35  # a quarter less to solve, for about 0.4% in RMSE


def estimate_radii(
    innovations: list[Innovations],
    sites: Sites,
    probes: Probes | None,
    scales: Scales,
    locator: Locator,
    given: Local,
    mixture: Mixture | None,
    learnt: tuple[float, float],
    may_widen: bool,
) -> Local:
    """Fill in the radii and shift weight of `given`: a first guess, then cross-validation.

    `learnt` are the factors that earlier cycles put on the horizontal and the vertical radius.
    With `may_widen`, the nodes move further apart if they are many.
    """
    radii, vertical = guess_radii(scales, locator)
    weight = _FIRST_WEIGHT
    if given.vertical_radius or not locator.top:
        vertical = given.vertical_radius or math.inf
    if probes and len(sites.points) >= SITES_TO_VALIDATE:
        validation = CrossValidation(innovations, sites, probes, given.spacing, mixture)
        factor, vertical, weight = _search(validation, locator, given, radii, vertical)
        radii = factor * radii
    radii, vertical = learnt[0] * radii, learnt[1] * vertical
    if may_widen and _count_nodes(locator, radii, vertical, given.spacing or 1) > _MANY_NODES:
        given = replace(given, spacing=_WIDER_SPACING)
    return _round_choice(given, locator, radii, vertical, weight)


def _count_nodes(locator: Locator, radii: Array, vertical: float, spacing: float) -> float:
    """About how many nodes there are, for `radii` in grid steps and a `vertical` one in levels."""
    across = np.resize(radii, locator.metric.rank) * spacing
    columns = math.prod(line.size for line in locator.grid.lines) / np.prod(across.clip(1))
    return float(columns * max((locator.top + 1) / max(1.5 * spacing * vertical, 1), 1))


def _search(
    validation: CrossValidation, locator: Locator, given: Local, radii: Array, vertical: float
) -> tuple[float, float, float]:
    """Search in turn for the best factor on the radii, vertical radius and shift weight.

    Members that were cycled together are correlated with each other over longer distances than with
    the truth, above all where each analysis reduces the error little. So the smaller that
    reduction, the tighter the upper limits on the radii and on the weight of the unshifted members.
    """
    lengths, lines = locator.metric.lengths(radii.tolist()), locator.grid.lines

    @cache
    def error(factor: float, vertical_radius: float, weight: float) -> float:
        return validation.error(factor * lengths, vertical_radius, weight)

    weight = given.weight or (_FIRST_WEIGHT if given.shift else 1.0)
    reduction = max(1 - math.exp(error(1, vertical, weight)), 0)
    is_a_line = locator.metric.rank == 1
    # Tuned on Lorenz-96, six real ensembles, and Held-Suarez atmospheres, single and cycled.
    longest = max(lines[0].size / radii[0], 1) if is_a_line else 0.8 + 1.25 * reduction
    # Each search starts from values that the last one tried, whose products are cached.
    factor, tried_factor = _minimize(
        lambda trial: error(trial, vertical, weight),
        start=1,
        step=_RADIUS_STEP,
        low=min(1 / radii.max(), longest),
        high=longest,
    )
    tried_vertical = vertical
    if math.isfinite(vertical) and not given.vertical_radius:
        vertical, tried_vertical = _minimize(
            lambda trial: error(tried_factor, trial, weight),
            start=vertical,
            step=_VERTICAL_STEP,
            low=min(1.5, vertical),
            high=(1 + 2 * reduction) * vertical,
        )
    if given.shift and not given.weight:
        odds, _ = _minimize(
            lambda trial: error(tried_factor, tried_vertical, trial / (1 + trial)),
            start=1,
            step=_ODDS_STEP,
            low=0.3,
            high=1 / max(0.75 - reduction, 0.1) - 1,
        )
        weight = odds / (1 + odds)
    return min(factor * 1.05, longest), vertical, weight  # a little more, for the member held out


def guess_radii(scales: Scales, locator: Locator) -> tuple[Array, float]:
    """A first guess of the radii from the correlation lengths, in grid steps and in levels.

    The best taper is one half where the squared correlation falls to its sampling error, and
    Gaspari-Cohn is one half at a third of its radius. This is that rule for a Gaussian correlation.
    """
    factor = 3 * math.sqrt(math.log2(max(scales.members - 1, 2)))
    steps = locator.metric.steps
    radii = factor * scales.horizontal
    if locator.metric.joint and len(radii) > 1:
        radii[-2:] = math.sqrt(np.prod(radii[-2:] * steps[-2:])) / steps[-2]
    return radii, factor * scales.vertical if scales.vertical else math.inf


def _round_choice(
    given: Local, locator: Locator, radii: Array, vertical: float, weight: float
) -> Local:
    """Round the radii and the weight to two digits, so that `history` holds them exactly."""
    metric, roles = locator.metric, locator.grid.roles
    by_role = {role: _two_digits(steps) for role, steps in zip(roles, radii, strict=True)}
    radius: Lengths = by_role
    if metric.spherical and len(radii) <= 2:
        radius = f"{_two_digits(radii[-1] * metric.steps[-2:][0]):g} km"
    elif len(set(by_role.values())) == 1:
        radius = by_role[roles[-1]]
    vertical_radius = _two_digits(vertical) if math.isfinite(vertical) else None
    return replace(
        given,
        radius=radius,
        vertical_radius=given.vertical_radius or vertical_radius,
        weight=given.weight or (round(weight, 2) if given.shift else None),
    )


def _two_digits(number: float) -> float:
    return float(f"{number:.2g}")


def _minimize(
    error: Callable[[float], float], start: float, step: float, low: float, high: float
) -> tuple[float, float]:
    """Minimize `error` from `low` to `high`, by walking from `start` in factors of `step`.

    Returns the vertex of a parabola through the last three trials, and the nearest value tried.
    """

    def at(power: int) -> float:
        return error(start * step**power)

    power = 0
    for direction in (-1, 1):
        while low < start * step**power if direction < 0 else start * step**power < high:
            if not at(power + direction) < at(power):
                break
            power += direction
        if power:
            break
    near = start * step**power
    if (power > 0 and near > high * math.sqrt(step)) or (
        power < 0 and near < low / math.sqrt(step)
    ):
        return min(max(near, low), high), near
    vertex = np.clip(_vertex(at(power - 1), at(power), at(power + 1)), -1, 1)
    return float(np.clip(near * step**vertex, low, high)), near


def _vertex(before: float, here: float, after: float) -> float:
    curvature = before - 2 * here + after
    return (before - after) / (2 * curvature) if curvature > 0 else float(np.sign(before - after))
