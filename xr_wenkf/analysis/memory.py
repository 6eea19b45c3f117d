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


def peak_bytes(geometry: Geometry, placements: list[Placement], options: Options) -> float:
    """The solves that are held, and a chunk in the making on each thread."""
    known, method = planned(geometry, placements, options), options.method
    plan, problems = known.plan, known.problems
    tile = plan.tiles[0]
    points = math.prod(line.size for line in tile.lines(plan.frame.lines))
    plane = points * max(plan.reference.variable.dtype.itemsize, 4)
    planes, rows = (
        max(problem.planes for problem in problems),
        sum(len(p.status) for p in plan.placements),
    )
    shifts = method.shifts if isinstance(method, Spectral) else 4
    solve = plane * planes * (plan.members * (5 + 2 * shifts) + 2 * planes * shifts)
    vectors = rows * (40 * plan.members + 1000) / len(plan.tiles)
    state = sum(target.variable.nbytes for target in plan.targets)
    chunk = min(max(CHUNK_BYTES, plane * plan.members), state)
    threads = thread_count()
    return (
        _LIBRARIES
        + (solve + vectors) * min(len(plan.tiles), threads)
        + threads * chunk * (4 + shifts)
    )
