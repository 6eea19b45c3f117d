"""Align: move the members' features towards the observed ones, before their amplitude is corrected.

The algorithm is in `xr_wenkf.alignment`. The working ensemble applies the displacements, so later
steps take the moved members for the forecast. The laws remain those of the unmoved forecast.
"""

import math
from collections.abc import Hashable

from xr_wenkf import progress
from xr_wenkf.alignment.displacement import Alignment
from xr_wenkf.alignment.finding import find_alignment
from xr_wenkf.alignment.frames import Frame, as_planar, check_grid, spans_the_plane
from xr_wenkf.alignment.guides import can_guide, read_guides
from xr_wenkf.alignment.moving import Motion
from xr_wenkf.alignment.water import read_water_masks
from xr_wenkf.analysis.planning.build import replan
from xr_wenkf.analysis.planning.plan import Plan
from xr_wenkf.analysis.predict import predict
from xr_wenkf.analysis.report import Report
from xr_wenkf.analysis.screen import screen
from xr_wenkf.calibration.corrections import multiply_errors
from xr_wenkf.execution.tasks import Lazy
from xr_wenkf.grids.distances import grid_points
from xr_wenkf.grids.fields import Field
from xr_wenkf.grids.true_levels import find_terrain
from xr_wenkf.laws.found import Laws
from xr_wenkf.laws.search import pick_law
from xr_wenkf.laws.selection import is_left_alone
from xr_wenkf.observations.innovations import Innovations, Sets
from xr_wenkf.observations.placement import Placement

_FEWEST_CELLS = 16
_FEWEST_MEMBERS, _MOST_MEMBERS = 4, 200
UNGUIDED = Alignment("moved nothing, as it needs observations of a horizontal field, not an angle")


def align(
    plan: Plan, placements: list[Placement], laws: Lazy[Laws]
) -> tuple[Plan, list[Lazy[Report]]]:
    """The Plan for the moved members, and a Report of the move. Without `align`, the same Plan."""
    if not plan.options.align:
        return plan, []
    progress.stage("aligning")
    if not (reference := choose_reference(placements)):
        return plan, [Report(alignments=[UNGUIDED])]
    run = plan.run
    frames = _list_frames(plan, placements, reference)
    alignment = estimate_alignment(placements, reference)
    if plan.needs.computes_at_once and not isinstance(alignment, Alignment):
        alignment = run.compute(alignment)
    findings = [run.call(_report, alignment)]
    if isinstance(alignment, Alignment) and not alignment.displacement:
        return plan, findings
    field_laws = {name: run.pin(pick_law(run, laws, name)) for name in frames}
    fields = (as_planar(Field.of(plan.working.forecast, name)) for name in frames)
    waters = {field.name: run.pin(read_water_masks(field, run)) for field in fields}
    motion = Motion(run.pin(alignment), frames, field_laws, waters)
    return replan(plan, placements, motion), findings


def choose_reference(placements: list[Placement]) -> Field | None:
    """The observed field in whose cells displacements are found. Refuse what cannot be aligned."""
    if precomputed := [p.observed.variable for p in placements if p.observed.predicted is not None]:
        raise ValueError(
            f"align=True needs H(x) of the moved members, but {precomputed[0]!r} comes as "
            "equivalents (precomputed H(x)). Assimilate that set first, without align, or give an "
            "operator."
        )
    if not (fields := [p.field for p in placements if can_guide(p)]):
        return None
    for field in fields:
        check_grid(field)
    reference = max(map(as_planar, fields), key=_rank)
    check_grid(reference, _FEWEST_CELLS)
    members = reference.ensemble.layout.members
    if not _FEWEST_MEMBERS <= members <= _MOST_MEMBERS:
        raise ValueError(
            "align=True learns from the members how far features may be misplaced, and takes "
            f"{_FEWEST_MEMBERS} to {_MOST_MEMBERS} of them, not {members}."
        )
    return reference


def _list_frames(
    plan: Plan, placements: list[Placement], reference: Field
) -> dict[Hashable, Frame]:
    """The Frame of each variable that moves: those analysed or observed, or read by an operator."""
    forecast = plan.working.forecast
    names = {*plan.variables, *plan.observed_names}
    terrain = (find_terrain(forecast) or [None])[0]
    has_operator = any(p.observed.operator for p in placements)
    frames = {}
    for name in (name for grid in forecast.layout.grids for name in grid.variables):
        field = Field.of(forecast, name)
        is_input = not is_left_alone(forecast, name, ())
        moves = name != terrain and (name in names or (has_operator and is_input))
        if moves and spans_the_plane(field, reference):
            check_grid(field)
            frames[name] = Frame.of(as_planar(field), reference)
    return frames


def estimate_alignment(placements: list[Placement], reference: Field) -> Lazy[Alignment]:
    """Compare the forecast with the observations, and find the displacements."""
    plan = Plan.of([p for p in placements if can_guide(p) and spans_the_plane(p.field, reference)])
    sets = screen(plan, predict(plan))
    guides = read_guides(plan.placements, plan.sources, reference, plan.run)
    return plan.run.call(find_alignment, sets, guides, reference.lines[-2:], _has_poles(reference))


def discount(plan: Plan, innovations: Sets) -> Sets:
    """Raise the errors of the observations that alignment used, so that none counts twice."""
    motion = plan.working.motion
    return plan.run.call(_discount, innovations, motion.alignment) if motion else innovations


def _rank(field: Field) -> tuple[int, str]:
    return math.prod(line.size for line in field.lines[-2:]), str(field.name)


def _has_poles(field: Field) -> bool:
    whole = Field.of(field.ensemble, field.name)
    return bool(whole.poles().any() or grid_points(whole, whole).seams.size)


def _discount(sets: list[Innovations], alignment: Alignment) -> list[Innovations]:
    return [multiply_errors(rows, alignment.find_factors(rows.identity)) for rows in sets]


def _report(alignment: Alignment) -> Report:
    return Report(alignments=[alignment])
