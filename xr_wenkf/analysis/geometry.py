"""Read the geometry that the filters and calibration need: positions, the coast and the ground."""

import numpy as np

from xr_wenkf.analysis.planning.plan import Plan
from xr_wenkf.calibration.landscape import Ground
from xr_wenkf.calibration.space import Space, list_covariates
from xr_wenkf.execution.reading import take_top_and_bottom
from xr_wenkf.execution.tasks import Lazy
from xr_wenkf.grids.distances import Metric, grid_points
from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.grids.fields import Field
from xr_wenkf.grids.levels import level_of_slice, levels_along, levels_from_surface, vertical_dim
from xr_wenkf.grids.planes import FieldMetadata, as_planes
from xr_wenkf.grids.true_levels import find_ground
from xr_wenkf.numerics.arrays import Array, Mask
from xr_wenkf.numerics.geometry.mesh import mesh_of
from xr_wenkf.observations.locator import Locator

_MEMBERS = 3  # enough to tell land from sea


def find_wet_cells(plan: Plan) -> Lazy[Mask | None]:
    """True for the cells where any field on the analysis grid has a value, at top or bottom."""
    run = plan.run
    lines = plan.grid.lines
    gridded = [field for field in plan.targets if any(field.axes)]
    if not mesh_of(lines) and (len(lines) != 2 or not all(map(plan.shares_cells, gridded))):
        return None
    fields = [field for field in plan.state if field.axes == plan.reference.axes]
    fields = fields or [plan.reference]
    key = dict(plan.key)
    blocks = []
    for field in fields:
        arrays = plan.reader.canonical(field)[:_MEMBERS], field.active()
        ends = (take_top_and_bottom(array, field, len(lines), key) for array in arrays)
        blocks.append(list(map(run.operand, ends)))
    metadata = run.constant([field.metadata() for field in fields])
    return run.call(_find_wet, blocks, metadata, len(lines))


def _find_wet(blocks: list[list[Array]], field_metadata: list[FieldMetadata], axes: int) -> Array:
    wet = np.zeros(blocks[0][0].shape[-axes:], bool)
    for (block, active), metadata in zip(blocks, field_metadata, strict=True):
        try:
            dtype = np.promote_types(block.dtype, "f4")
            valid = as_planes(block, active, metadata, axes, dtype).valid
        except ValueError:  # the update of this field raises the error, and names the member
            continue
        if valid is None:
            return ~np.zeros_like(wet)
        wet |= valid.any(0)
    return wet


def read_ground(plan: Plan) -> Lazy[Ground | None]:
    """The model's terrain, if the ensemble holds one on the grid of a field."""
    if not (ground := find_ground(plan.working.ensemble)):
        return None
    _, read_heights = ground
    values = read_heights()
    for field in (*plan.sources.values(), *plan.state):
        if all(field.axes) and set(field.grid.plane) <= set(values.dims):
            others = {dim: 0 for dim in values.dims if dim not in field.grid.plane}
            heights = plan.run.operand(field.canonical(values.isel(others)))
            grid = plan.run.constant(grid_points(field, plan.reference))
            return plan.run.call(Ground, grid, heights)
    return None


def make_locator(plan: Plan) -> Locator:
    """Collect the grids and levels of a Plan."""
    reference = plan.reference
    sources = [plan.sources[field] for field in plan.observed]
    targets = {field.axes: field for field in (reference, *plan.targets) if all(field.axes)}
    grids = [grid_points(field, reference) for field in targets.values()]
    grids = [grid for grid in grids if grid.indices is None]
    points = [grid_points(field, reference) for field in sources]
    levels = [_levels(field, plan.working.ensemble) for field in sources]
    return Locator(plan.grid, Metric.of(reference.grid), grids, points, levels, plan.slabs)


def _levels(field: Field, ensemble: Ensemble) -> tuple[int, Array]:
    if (dim := vertical_dim(field)) is None or field.variable.sizes[dim] == 1:
        return 0, np.array([level_of_slice(field, ensemble) or levels_from_surface(field).max()])
    return field.extra.index(dim), levels_along(field.ensemble, dim)


def make_space(plan: Plan) -> Space:
    """Collect the geometry of a Plan that has a grid."""
    locator = make_locator(plan)
    sources = [plan.sources[field] for field in plan.observed]
    steps = locator.metric.lengths([1.0] * len(plan.grid.axes))
    if "z" not in plan.grid.roles and len(set(locator.metric.units)) == 1:
        steps[:] = steps[0]  # true distance, also where cells are not square
    pairs = zip(sources, locator.source_levels, strict=True)
    covariates = [list_covariates(field, levels, dict(plan.key)) for field, (_, levels) in pairs]
    return Space(locator, steps, covariates, [all(field.axes) for field in sources])
