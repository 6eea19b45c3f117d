"""Leave-one-member-out scores of methods on an observation network."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from xr_wenkf.aliases import Keywords
from xr_wenkf.analysis.driver import analyse
from xr_wenkf.analysis.options import check_options, check_seed
from xr_wenkf.calls import place_observations
from xr_wenkf.containers import Container
from xr_wenkf.covariance.hybrid import Method
from xr_wenkf.diagnostics.innovations import predict_columns
from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.grids.fields import Data, Field
from xr_wenkf.grids.planes import is_missing
from xr_wenkf.metadata.labels import as_names
from xr_wenkf.numerics.arrays import Indices
from xr_wenkf.observations.placement import Placement, has_perturbations, require_errors
from xr_wenkf.observations.sets import ObservationSets
from xr_wenkf.observations.status import Status


def cross_validate(
    data: Container,
    observations: ObservationSets,
    methods: Sequence[str | Method],
    given: Keywords,
) -> xr.Dataset:
    """`ds.wenkf.cross_validate`: score each method, with each member in turn as truth."""
    if "method" in given:
        raise TypeError("cross_validate compares several methods. Give them as methods=[...].")
    ensemble, placements = place_observations(data, observations, given.get("error_std"))
    layout = ensemble.layout
    methods = as_names(methods)
    variables = given.get("variables")
    require_errors(placements)
    if layout.members < 3 or not placements or not methods:
        raise ValueError("cross_validate needs at least 3 members, one observation and one method.")
    if has_perturbations(placements):
        raise ValueError("cross_validate draws its own errors, and cannot use perturbations.")
    observed = dict.fromkeys(p.field.name for p in placements if p.field.name in layout.variables)
    names = list(observed) or [name for grid in layout.grids for name in grid.variables]
    if variables is not None:
        names = list(dict.fromkeys(as_names(variables)))
        for name in names:
            layout.grid_of(name)
    given = dict(given, variables=names if variables is not None else _add_configured(names, given))
    given.pop("recentre", None)  # it estimates the real truth, and not the member that is held out
    settings = [check_options(layout, method=method, **given) for method in methods]
    table = predict_columns(placements)
    random = np.random.default_rng(check_seed(given["seed"]))
    is_used = table["status"] == Status.used
    # An operator's field lies in an ensemble of its own.
    ensembles = [ensemble] + [placement.field.ensemble for placement in placements]
    scores = []
    for truth in range(layout.members):
        exact = np.where(is_used, table["predicted_members"][truth], np.nan)
        others = {ensemble.member: np.delete(np.arange(layout.members), truth)}
        subsets = {each: _subset(each, others) for each in set(ensembles)}
        simulated = _simulate(placements, exact, others, subsets, random)
        rest = subsets[ensemble]
        analyses = [analyse(rest, simulated, options).analysis for options in settings]
        fields = [Field.of(ensemble, name) for name in names]
        scores.append(
            [[_score(analysis[f.name], f, truth) for f in fields] for analysis in analyses]
        )
    stacked = np.stack([score for trial in scores for method in trial for score in method])
    means = stacked.reshape(layout.members, len(methods), -1, 3).mean(0)
    error, crps, variance = np.moveaxis(means, -1, 0)
    dims = ("method", "variable")
    result = xr.Dataset(
        {"rmse": (dims, error**0.5), "crps": (dims, crps), "spread": (dims, variance**0.5)},
        {"method": [m if isinstance(m, str) else repr(m) for m in methods], "variable": names},
    )
    return result if len(names) > 1 else result.isel(variable=0)


def _add_configured(names: list[Hashable], given: Keywords) -> list[Hashable]:
    """`names`, and the variables that bounds or transforms are given for."""
    tables = (given.get(option) for option in ("bounds", "transforms"))
    configured = [name for table in tables if isinstance(table, Mapping) for name in table]
    return list(dict.fromkeys([*names, *configured]))


def _subset(ensemble: Ensemble, members: dict[Hashable, Indices]) -> Ensemble:
    return Ensemble(ensemble.dataset.isel(members), gridless=True)


def _simulate(
    placements: list[Placement],
    exact: Data,
    members: dict[Hashable, Indices],
    subsets: Mapping[Ensemble, Ensemble],
    random: np.random.Generator,
) -> list[Placement]:
    """Replace the observed values by `exact` plus noise, and keep only some `members`.

    `subsets` gives each ensemble with only those members.
    """
    observed = {placement.field for placement in placements}
    fields = {f: replace(f, ensemble=subsets[f.ensemble]) for f in observed}
    (kept,) = members.values()
    simulated = []
    start = 0
    for placement in placements:
        normal = random.standard_normal(len(placement.status))
        matrix = placement.matrix
        noise = placement.errors * normal if matrix is None else np.linalg.cholesky(matrix) @ normal
        values = exact[start : start + len(normal)] + noise
        start += len(normal)
        rest = replace(placement, field=fields[placement.field], values=values)
        if placement.predicted is not None:
            rest = replace(rest, predicted=placement.predicted[kept])
        simulated.append(rest)
    return simulated


def _score(analysis: xr.DataArray, field: Field, truth: int) -> Data:
    """The mean squared error, the CRPS and the mean variance, over the unmasked cells."""
    member = field.ensemble.member
    true = field.variable.isel({member: truth})
    wet = xr.Variable(true.dims, ~is_missing(true.data, field.metadata().fills))
    if (active := field.active_cells()) is not None:
        wet = wet & (active | (field.variable != true).any([member]))
    misses = (analysis.variable.astype(float) - true).where(wet)
    count = misses.sizes[member]
    distances = (abs(misses - misses.isel({member: k})) for k in range(count))
    pairs = sum(distance.sum(member, skipna=False) for distance in distances)
    maps = (
        misses.mean(member, skipna=False) ** 2,
        abs(misses).mean(member, skipna=False) - pairs / (2 * count**2),
        misses.var(member, ddof=1, skipna=False),
    )
    return np.stack([values.mean().data for values in maps])
