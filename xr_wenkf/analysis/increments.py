"""The analysis less the forecast, for models that add it a little at each step."""

from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

from xr_wenkf.analysis.planning.plan import Plan
from xr_wenkf.containers import IS_INCREMENT, RANGE_ATTRIBUTES, with_history, with_new_values
from xr_wenkf.execution.tasks import Lazy
from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.grids.meshes import NoGridError
from xr_wenkf.laws.cellwise import Law
from xr_wenkf.laws.found import Laws
from xr_wenkf.laws.search import pick_law
from xr_wenkf.metadata.masks import mask_names
from xr_wenkf.numerics.arrays import Block
from xr_wenkf.numerics.statistics.angles import shortest_turn


def compute_increments(
    plan: Plan, analysis: xr.Dataset, laws: Lazy[Laws]
) -> dict[Hashable, xr.Variable]:
    """The increment of each variable that changed, if the caller needs them.

    A large forecast is read again for the update. Subtracting that reading, which is known only
    inside the analysis, keeps the first one from being held in memory.
    """
    if not plan.needs.increments:
        return {}
    forecast, run = plan.working.forecast, plan.run
    increments = {}
    for name, new in analysis.data_vars.variables.items():
        old = forecast.dataset.variables[name]
        if forecast.member in new.dims and new.dtype.kind == "f" and new.data is not old.data:
            new = new.transpose(forecast.member, ...)
            law = pick_law(run, laws, name)
            change = run.map_chunks(_subtract, [new.data, old.set_dims(new.dims).data], [law])
            increments[name] = xr.Variable(new.dims, change)
    return increments


def _subtract(analysis: Block, forecast: Block, law: Law) -> Block:
    change = analysis - forecast
    return shortest_turn(change, law.period) if law.period else change


def as_increments(analysis: xr.Dataset, increments: Mapping[Hashable, xr.Variable]) -> xr.Dataset:
    """The analysis with each field replaced by its increment: zero, if it was not changed."""
    ensemble = Ensemble(analysis, gridless=True)
    masks = mask_names(analysis, ensemble.labels)
    variables = {}
    for name, variable in analysis.data_vars.variables.items():
        if name in increments:
            extra_dims = [dim for dim in increments[name].dims if dim not in variable.dims]
            data = increments[name].squeeze(extra_dims).transpose(*variable.dims).data
        elif name not in masks and _is_a_field(ensemble, name):
            data = np.zeros_like(variable.data)
        else:
            continue
        new = variables[name] = with_new_values(variable, data, variable.dims)
        new.attrs = {key: value for key, value in new.attrs.items() if key not in RANGE_ATTRIBUTES}
        new.encoding[IS_INCREMENT] = name in increments
    result = analysis.assign(variables)
    result.attrs = with_history(analysis.attrs, "xr-wenkf: increments, analysis less forecast")
    return result


def _is_a_field(ensemble: Ensemble, name: object) -> bool:
    """Whether a model might add this variable to its state: it is no coordinate, count or table."""
    layout, variable = ensemble.layout, ensemble.dataset.variables[name]
    if name in layout.variables or name in layout.refused:
        return True
    is_stored_whole = np.dtype(variable.encoding.get("dtype", float)).kind != "f"
    is_count = is_stored_whole and "scale_factor" not in variable.encoding
    if variable.dtype.kind != "f" or is_count or ensemble.role(name):
        return False
    try:
        has_grid = bool(ensemble.grid(name))
    except NoGridError:
        return False
    return has_grid and any(set(grid.plane) <= set(variable.dims) for grid in layout.grids)
