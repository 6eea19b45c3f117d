"""Probes are the sample of grid points at which cross-validation scores the LETKF's radii."""

import math
from dataclasses import dataclass, replace

import numpy as np

from xr_wenkf.grids.planes import Planes
from xr_wenkf.letkf.method import Local
from xr_wenkf.letkf.scales import SampledPlanes
from xr_wenkf.numerics.arrays import Array, Points, join
from xr_wenkf.numerics.geometry.mesh import Mesh, mesh_of
from xr_wenkf.numerics.geometry.neighbours import build_tree, find_nearest
from xr_wenkf.numerics.statistics.mixture import Mixture
from xr_wenkf.numerics.statistics.noise import hash_into
from xr_wenkf.numerics.statistics.shifts import find_shifts
from xr_wenkf.observations.innovations import Innovations, select_used
from xr_wenkf.observations.locator import Locator
from xr_wenkf.observations.windows import Window

_TRIALS = 1600  # probes times members. Without shifts there are 1.5 times as many
_MEMBERS = range(4, 101)  # with fewer none can be held out; with more the first guess serves


@dataclass(frozen=True)
class Probes:
    """The position, level and area of each probe, and the members' anomalies there."""

    members: int
    where: Points
    levels: Array
    areas: Array
    targets: Array  # the anomalies (probe, shifted member, variable)

    @classmethod
    def of(
        cls,
        innovations: list[Innovations],
        sample: SampledPlanes,
        locator: Locator,
        method: Local,
        mixture: Mixture | None,
        moves_mean: bool,
    ) -> "Probes | None":
        """Scatter probes about the observations. None if too few or many members, or no data.

        With an archive, the members or the archived states are tried, whichever have more weight.
        `moves_mean` is false where the LETKF updates only the anomalies. Its radii then matter
        less, and are tried at half as many probes.
        """
        select = mixture.larger_part if mixture else np.asarray
        sets = [
            replace(rows, anomalies=np.zeros(0)) for rows in innovations if rows.origin.has_place
        ]
        members = len(select(np.zeros(innovations[0].members)))
        steps = method._steps(locator.grid)
        if members not in _MEMBERS or not (sets := select_used(sets)):
            return None
        cells = math.prod(line.size for line in locator.grid.lines) * (locator.top + 1)
        trials = _TRIALS * (1 if any(steps) else 1.5) * (1 if moves_mean else 0.5)
        count = math.ceil(min(trials / members, cells))
        points = _scatter(sets, sample, locator, count)
        by_variable = []
        for window, planes in sample:
            selected = replace(planes, anomalies=select(planes.anomalies))
            by_variable.append(_read_targets(points, window, selected, steps, locator.top))
        targets = np.stack(by_variable, -1)
        where = locator.grids[0].at([index * 1.0 for index in points.indices])
        kept = targets.any((1, 2)) & np.isfinite(where).all(1)
        return cls(members, where[kept], points.levels[kept], points.areas[kept], targets[kept])


@dataclass(frozen=True)
class _Points:
    indices: list[Array]  # along each axis of the analysis grid
    levels: Array
    areas: Array  # the relative area that each point stands for


def _scatter(
    sets: list[Innovations], sample: SampledPlanes, locator: Locator, count: int
) -> _Points:
    """Draw points near observations, up to one observation spacing away, cycling the levels."""
    lines, window = locator.grid.lines, sample[0][0]
    sampled_levels = max((sampled.levels for sampled, _ in sample), key=len)
    levels = np.resize(np.sort(sampled_levels), count).clip(0)
    if mesh := mesh_of(lines):
        return _scatter_on_mesh(mesh, [locator.sites(rows)[0] for rows in sets], levels)
    sizes = np.array([line.size for line in lines])
    positions = []
    for rows in sets:
        source_sizes = np.array([line.size for line in locator.sources[rows.source].lines])
        positions.append(np.stack(rows.positions[-len(lines) :], -1) * sizes / source_sizes)
    observed = np.zeros(sizes, bool)
    observed[tuple(join(positions, 0).astype(int).clip(0, sizes - 1).T)] = True
    sites = np.argwhere(observed)
    inside = np.ones(len(sites), bool)
    for axis, span in enumerate(window.tile.spans):
        inside &= span.is_whole or span.local(sites[:, axis], span.line.size)[2]
    sites = sites[inside] if inside.any() else sites
    picks = ((np.arange(count) + 0.5) * len(sites) / count).astype(int)
    chosen = sites[picks]
    places = np.nan_to_num(locator.grids[0].at(list(sites.T * 1.0)))
    neighbours = find_nearest(places, places[picks], np.zeros(places.shape[1]), min(5, len(sites)))
    apart, near = (array[:, -1:] for array in neighbours)
    steps = np.abs(sites[near[:, 0]] - chosen)
    reach = np.where([line.periodic for line in lines], np.minimum(steps, sizes - steps), steps)
    reach = reach.max(1, keepdims=True)
    area = apart[:, 0] ** min(len(lines), 2)
    bits = hash_into(np.arange(chosen.size, dtype=np.uint64), 0).reshape(chosen.shape)
    moved = np.round(chosen + 0.5 + reach * (bits / 2.0**63 - 1)).astype(int)
    indices = [
        index % size if periodic else np.abs(size - 1 - np.abs(size - 1 - np.abs(index))) % size
        for index, (size, periodic) in zip(moved.T, lines, strict=True)
    ]
    return _Points(indices, levels, _weigh_areas(area))


def _scatter_on_mesh(mesh: Mesh, places: list[Array], levels: Array) -> _Points:
    count = len(levels)
    sites = np.unique(mesh.nearest(join(places, 0))[1])
    chosen = sites[((np.arange(count) + 0.5) * len(sites) / count).astype(int)]
    tree = build_tree(mesh.points[sites], np.zeros(1))
    apart = tree.query(mesh.points[chosen], [min(5, len(sites))])[0][:, 0]
    far, turn = hash_into(np.arange(2 * count, dtype=np.uint64), 0).reshape(2, -1) / 2.0**64
    cells = mesh.find_offset(chosen, apart * far**0.5, 2 * np.pi * turn)[1]
    return _Points([cells], levels, _weigh_areas(apart**2))


def _weigh_areas(areas: Array) -> Array:
    return np.minimum(areas / (np.median(areas) or 1), 3) + 0.01


def _read_targets(
    points: _Points, window: Window, planes: Planes, steps: tuple[int, ...], top: int
) -> Array:
    """The anomalies (probe, shifted member) of one variable; zero on levels that it lacks."""
    apart = np.abs(points.levels[:, None] - window.levels)
    near = apart.min(1) <= max(top / 10, 0.5)
    local = [apart.argmin(1)]
    for index, span, line in zip(points.indices, window.tile.spans, window.grid, strict=True):
        if not span.is_whole:
            index, inside, _ = span.local(index, line.size)
            near = near & inside
        local.append(index)
    cells = np.ravel_multi_index(local, planes.mean.shape, mode="clip")
    sources, factors = find_shifts(planes.variance, window.lines, steps, cells, planes.dry)
    values = planes.anomalies.reshape(len(planes.anomalies), -1)[:, sources] * factors
    return values.transpose(1, 2, 0).reshape(len(cells), -1) * near[:, None]
