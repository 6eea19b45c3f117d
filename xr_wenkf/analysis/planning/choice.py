"""The scheme of a method, and that of `"auto"`. Only labels decide, so nothing is read."""

import math
from dataclasses import replace
from typing import NamedTuple

from xr_wenkf.analysis.blend import Blend
from xr_wenkf.analysis.local.solver import LocalScheme
from xr_wenkf.analysis.options import Options
from xr_wenkf.analysis.parameters import Gridless
from xr_wenkf.analysis.planning.parts import Problem
from xr_wenkf.analysis.planning.plan import Plan
from xr_wenkf.analysis.solver import Scheme
from xr_wenkf.analysis.variational.solver import Variational
from xr_wenkf.covariance.auto import TILED_REACH
from xr_wenkf.covariance.hybrid import Hybrid, Method, local_part
from xr_wenkf.covariance.local import LONGEST_SHIFT, Local
from xr_wenkf.covariance.sample import Sample
from xr_wenkf.execution.tiles import Reach

_AUTO_LOCAL = Local(spacing=0.3, update="square_root")
_FOR_THE_MEMBERS = replace(_AUTO_LOCAL, spacing=0.4)  # their spread needs fewer nodes than a mean
_EVERYWHERE = 1e15  # grid steps: the radius of an analysis without localization
_FEW_MEMBERS = 24
_MOST_PLANES_FOR_WAVELETS = 3  # their cost grows with the square of the observed planes
_MOST_MEMBERS_TO_SHIFT = 64
_MOST_MEMBERS_FOR_NODES = 200  # a node holds the square of the members


class Recipe(NamedTuple):
    """The parts of an analysis."""

    variational: bool
    local: Local | None = None
    shifts: bool = False  # whether a shift is estimated
    local_weight: float = 0.0  # in the mean, where there are both


def method_for(method: Method | None, plan: Plan) -> Method | None:
    """The method itself, or for equivalents its form in the space of the members."""
    given = [p for p in plan.placements if p.predicted is not None]
    if not given:
        return method
    if not plan.grid.lines:
        if method not in (None, Sample()):
            raise ValueError(f"{method!r} needs a field on a grid. Use 'auto' or 'sample'.")
        return method
    if method == Sample():
        return Local(_EVERYWHERE)
    placeless = not any(p.positions for p in plan.placements)
    if method is None and (placeless or plan.members > _MOST_MEMBERS_FOR_NODES):
        return Local(_EVERYWHERE, update="square_root")
    if method is not None and (not isinstance(method, Local) or method.shift):
        raise ValueError(
            f"{method!r} needs to apply H itself, but {given[0].observed.variable!r} comes as "
            "equivalents. Use 'auto', 'letkf', 'sample' or a Local without a shift."
        )
    return method


def recipe_for(
    method: Method | None, problems: list[Problem], plan: Plan, own_members: int | None = None
) -> Recipe:
    """The parts of a method, or those that suit the problems. `own_members` are not archived."""
    if not plan.grid.lines:
        return Recipe(False)
    if method is None and any(p.predicted is not None for p in plan.placements):
        return recipe_for(_AUTO_LOCAL, problems, plan)
    given = any(p.observed.options.perturbations is not None for p in plan.placements)
    if method is not None:
        if given and local_part(method):
            raise ValueError(
                "A local analysis needs errors that it can taper, and cannot use perturbations. "
                "Give error_std or error_covariance, or use method='wavelet'."
            )
        weight = method.local_weight if isinstance(method, Hybrid) else 0.0
        return Recipe(not isinstance(method, Local), local_part(method), False, weight)
    if given or plan.members > _MOST_MEMBERS_FOR_NODES:
        return Recipe(True)
    shifts = 3 < plan.members <= _MOST_MEMBERS_TO_SHIFT
    if plan.reference.grid.mesh or any(map(_is_deep, problems)):
        return Recipe(False, _AUTO_LOCAL, shifts)
    if (own_members or plan.members) > _FEW_MEMBERS:
        return Recipe(True, _AUTO_LOCAL, shifts, 0.6)
    if shifts and any(len(problem.state) > 1 for problem in problems):
        return Recipe(True, _AUTO_LOCAL, True, 0.5)
    return Recipe(True, _FOR_THE_MEMBERS if len(plan.grid.lines) > 1 else _AUTO_LOCAL)


def _is_deep(problem: Problem) -> bool:
    layers = (
        math.prod(
            field.variable.sizes[dim]
            for dim in field.extra
            if dim not in dict(problem.key) and field.ensemble.role_of_dim(dim) != "time"
        )
        for field in problem.state
    )
    return problem.planes > _MOST_PLANES_FOR_WAVELETS or max(layers, default=1) > 1


def prepare_plan(
    plan: Plan, problems: list[Problem], method: Method | None, recipe: Recipe
) -> None:
    """Relate the grids and cut the tiles, as the recipe needs."""
    if not plan.grid.lines:
        return
    if isinstance(method, Local) or not recipe.variational:
        plan.cut(Reach(LONGEST_SHIFT), 1)
        return
    if method != Sample() or plan.reference.grid.mesh:
        plan.relate()
    planes = max((problem.planes for problem in problems), default=1)
    plan.cut(method._reach(plan.regular) if method else TILED_REACH, planes)


def scheme_for(problem: Problem, options: Options, recipe: Recipe) -> Scheme:
    """The way to solve a problem."""
    if not problem.plan.grid.lines:
        return Gridless(problem)
    if recipe.local is None:
        return Variational(problem, keep_agreed=options.method is None)
    radius = options.vertical_radius or recipe.local.vertical_radius
    local = LocalScheme(problem, replace(recipe.local, vertical_radius=radius), recipe.shifts)
    if not recipe.variational:
        return local
    hybrid = options.method if isinstance(options.method, Hybrid) else None
    return Blend(problem, hybrid, local, recipe.local_weight)
