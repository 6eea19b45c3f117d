"""A rough estimate of the memory that an analysis needs."""

import math

from dask.system import CPU_COUNT

from xr_wenkf.analysis.algorithm import planned
from xr_wenkf.analysis.local.locator import Locator
from xr_wenkf.analysis.options import Options
from xr_wenkf.covariance.spectral import Spectral
from xr_wenkf.execution.chunks import CHUNK_BYTES
from xr_wenkf.execution.reading import is_large
from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.observations.placement import Placement

_LIBRARIES = 3e8
_BYTES_FOR_A_ROW = 400  # its position, value and status, in the analysis and in its diagnostics
_POINTS_TO_A_NODE = 25  # of one variable, on all levels; the radii are not known before the data


def peak_bytes(ensemble: Ensemble, placements: list[Placement], options: Options) -> float:
    """In one process: the observations, the solves that are held, and a chunk on each thread."""
    known = planned(ensemble, placements, options)
    plan, recipe, threads = known.plan, known.recipe, CPU_COUNT
    points = math.prod(line.size for line in plan.tiles[0].lines(plan.grid.lines))
    size = max(plan.reference.variable.dtype.itemsize, 4)
    plane, rows = points * size, sum(len(p.status) for p in plan.placements)
    shifts = options.method.shifts if isinstance(options.method, Spectral) else 4
    state = sum(target.variable.nbytes for target in plan.targets)
    chunk = max(CHUNK_BYTES, plane * plan.members)
    total = _LIBRARIES + _BYTES_FOR_A_ROW * rows + (0 if is_large(ensemble) else state)
    total += min(threads * chunk, state) * (4 + shifts * recipe.variational)
    if recipe.variational:
        planes = max(problem.planes for problem in known.problems)
        solve = plane * planes * (plan.members * (5 + 2 * shifts) + 2 * planes * shifts)
        vectors = rows * (40 * plan.members + 1000) / len(plan.tiles)
        total += (solve + vectors) * min(len(plan.tiles), threads)
    if recipe.local:
        expanded = size * plan.members * (5 if recipe.shifts or recipe.local.shift else 1)
        slabs = Locator.of(known.problems[0]).slabs
        levels = slabs.edges[:2][-1] + 1
        nodes = points * min(len(plan.tiles), threads) * levels / _POINTS_TO_A_NODE
        total += expanded * (rows + max(rows, nodes * plan.members))
    return total
