"""Recentre: move the mean of the analysis to a given state, and keep the members' anomalies."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xr_wenkf.analysis.planning.plan import Plan
from xr_wenkf.containers import replace_variables
from xr_wenkf.execution.tasks import Lazy
from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.grids.fields import Field, declared_fills
from xr_wenkf.grids.planes import is_any_fill
from xr_wenkf.laws.cellwise import Law
from xr_wenkf.laws.found import Laws
from xr_wenkf.laws.search import pick_law
from xr_wenkf.laws.sums import limit_sum
from xr_wenkf.laws.variables import like
from xr_wenkf.metadata.coordinates import same_positions
from xr_wenkf.metadata.units import conversion
from xr_wenkf.numerics.arrays import Block, Mask, clip_inward
from xr_wenkf.numerics.statistics.anamorphosis import Transform
from xr_wenkf.numerics.statistics.angles import mean_angle, shortest_turn
from xr_wenkf.warning import warn


def recentre(plan: Plan, analysis: xr.Dataset, laws: Lazy[Laws]) -> xr.Dataset:
    """Shift each updated variable that the given state holds, except where either has no value.

    Members stay within the range of any transform.
    """
    if (centre := plan.options.recentre) is None:
        return analysis
    forecast, run = plan.working.forecast, plan.run
    moved = {}
    for name in _list_shared(plan.variables, centre):
        field, new = Field.of(forecast, name), analysis.variables[name]
        members = new.transpose(*field.ordered_dims)
        stored = centre.variables[name]
        scale = conversion(
            stored.attrs.get("units"), new.attrs.get("units"), f"the centre {name!r}"
        )
        values = _match_grid(forecast, name, centre).set_dims(members.dims)
        active = field.active_cells() if field.metadata().mask_is_certain else None
        active = xr.Variable((), True) if active is None else active
        arrays = [variable.set_dims(members.dims).data for variable in (members, values, active)]
        law = pick_law(run, laws, name)
        fills = *field.metadata().fills, *declared_fills(stored)
        transform = plan.working.transforms.get(str(name))
        shared = law, len(field.grid.dims), *map(run.constant, (fills, scale))
        shifted = run.map_planes(_shift, arrays, [*shared, transform], field.plane_shape)
        moved[name] = like(new, xr.Variable(members.dims, shifted))
        if shares_along := plan.options.find_shares_dim(name):
            moved[name] = limit_sum(moved[name], field.variable, shares_along)
    return replace_variables(analysis, moved)


def _list_shared(updated: tuple[Hashable, ...], centre: xr.Dataset) -> list[Hashable]:
    shared = [name for name in updated if name in centre.variables]
    if not shared:
        raise ValueError(f"The state to recentre on has none of the variables {list(updated)}.")
    if absent := [name for name in updated if name not in shared]:
        warn(f"The state to recentre on lacks {absent}, whose mean stays that of the analysis.")
    return shared


def _match_grid(forecast: Ensemble, name: Hashable, centre: xr.Dataset) -> xr.Variable:
    """The centre's variable on the dimensions of one member, or an error if its grid differs."""
    array, members = centre[name], forecast.dataset[name]
    wanted = {dim: size for dim, size in members.sizes.items() if dim != forecast.member}
    array = array.squeeze([d for d, n in array.sizes.items() if n == 1 and d not in wanted])
    if {d: n for d, n in wanted.items() if n > 1 or d in array.dims} != dict(array.sizes):
        raise ValueError(
            f"The state to recentre on has {name!r} on {dict(array.sizes)}, but each member has it "
            f"on {wanted}. Give one state on the members' grid."
        )
    for coord, theirs in array.coords.items():
        ours = members.coords.get(coord)
        if ours is None or set(ours.dims) != set(theirs.dims) or ours.dtype.kind not in "fM":
            continue
        if same_positions(ours.values, theirs.transpose(*ours.dims).values):
            continue
        if ours.size > 1:
            raise ValueError(f"The state to recentre on differs from the members in {coord!r}.")
        warn(f"The state to recentre on has {coord} = {theirs.values}, not {ours.values}.")
    return array.variable.to_base_variable()


def _shift(
    analysis: Block,
    centre: Block,
    active: Mask,
    law: Law,
    axes: int,
    fills: tuple[float, ...],
    scale: tuple[float, float],
    transform: Transform | None,
) -> Block:
    factor, offset = scale
    centre = centre.astype(np.result_type(centre, np.float32))
    gaps = is_any_fill(analysis, fills, axes).any(0)
    gaps = gaps | is_any_fill(centre, fills, axes)[0] | ~active[0]
    wanted = np.where(gaps, 0, centre[0]).astype(float) * factor + offset
    values = np.where(gaps, 0, analysis)
    if period := law.period:
        shift = shortest_turn(wanted - mean_angle(values, period), period)
    else:
        shift = wanted - values.mean(0, dtype=float)
    shifted = (values + shift).astype(analysis.dtype)
    if transform:
        shifted = clip_inward(shifted, *transform.limits)
    return np.where(gaps | (shift == 0), analysis, shifted)
