"""A rough estimate of the memory that an analysis needs."""

import math

from xr_wenkf.analysis.assimilate import planned
from xr_wenkf.analysis.options import Options
from xr_wenkf.analysis.tasks import CHUNK_BYTES
from xr_wenkf.covariance.spectral import Spectral
from xr_wenkf.grids.detection import Geometry
from xr_wenkf.kernels.threads import thread_count
from xr_wenkf.observations.placement import Placement

_LIBRARIES = 3e8
_POINTS_TO_A_NODE = 30  # of one variable, on all levels; the radii are not known before the data


def peak_bytes(geometry: Geometry, placements: list[Placement], options: Options) -> float:
    """The solves that are held, and a chunk in the making on each thread."""
    known = planned(geometry, placements, options)
    plan, recipe, threads = known.plan, known.recipe, thread_count()
    points = math.prod(line.size for line in plan.tiles[0].lines(plan.frame.lines))
    size = max(plan.reference.variable.dtype.itemsize, 4)
    plane, rows = points * size, sum(len(p.status) for p in plan.placements)
    shifts = options.method.shifts if isinstance(options.method, Spectral) else 4
    state = sum(target.variable.nbytes for target in plan.targets)
    chunk = min(max(CHUNK_BYTES, plane * plan.members), state)
    total = _LIBRARIES + threads * chunk * (4 + shifts)
    if recipe.variational:
        planes = max(problem.planes for problem in known.problems)
        solve = plane * planes * (plan.members * (5 + 2 * shifts) + 2 * planes * shifts)
        vectors = rows * (40 * plan.members + 1000) / len(plan.tiles)
        total += (solve + vectors) * min(len(plan.tiles), threads)
    if recipe.local:
        expanded = plan.members * (5 if recipe.shifts or recipe.local.shift else 1)
        nodes = max(target.variable.size for target in plan.targets) / _POINTS_TO_A_NODE
        total += size * expanded * (nodes + 3 * rows) + 200 * rows
    return total
