"""Do the spread and the observation errors explain the innovations?"""

import numpy as np
import xarray as xr

from xr_wenkf.aliases import ErrorStd
from xr_wenkf.calls import place_observations
from xr_wenkf.containers import Container, as_dataset
from xr_wenkf.diagnostics.innovations import DIM, build_table
from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.observations.placement import move_to
from xr_wenkf.observations.sets import ObservationSets


def consistency(
    forecast: Container,
    observations: ObservationSets,
    error_std: ErrorStd,
    analysis: Container | None,
) -> xr.Dataset:
    """`ds.wenkf.consistency`: bias, chi-square and rank histogram of the innovations."""
    placements = place_observations(forecast, observations, error_std)[1]
    after = None
    if analysis is not None:
        moved = move_to(placements, Ensemble(as_dataset(analysis), gridless=True))
        after = build_table(moved, members=False)
    return summarize(build_table(placements), after)


def summarize(before: xr.Dataset, after: xr.Dataset | None = None) -> xr.Dataset:
    """Statistics by variable, from the innovations of a forecast and of its analysis."""
    kinds = before["variable"].values
    names = list(dict.fromkeys(kinds.tolist()))
    before = before.reset_coords(drop=True)
    matches = kinds == np.array(names)[:, None]
    of_variable = xr.DataArray(matches, {"variable": names}, ("variable", DIM))
    used = of_variable & (before.status == "used")
    count = used.sum(DIM)

    def mean(values: xr.DataArray) -> xr.DataArray:
        return values.where(used, 0).sum(DIM, skipna=False) / count.where(count > 0)

    innovation = before.innovation
    statistics = {
        "count": count,
        "bias": mean(innovation),
        "rms": mean(innovation**2) ** 0.5,
        "spread": mean(before.spread**2) ** 0.5,
        "error_std": mean(before.error_std**2) ** 0.5,
        "chi_square": mean(innovation**2 / (before.spread**2 + before.error_std**2).where(used)),
    }
    if "predicted_members" in before:
        statistics["rank_histogram"] = _rank_histogram(before, used)
    if after is not None:
        product = mean(innovation * after.innovation.variable)
        statistics["desroziers_error_std"] = product.where(product >= 0) ** 0.5
    return xr.Dataset({name: array.drop_attrs() for name, array in statistics.items()})


def _rank_histogram(table: xr.Dataset, used: xr.DataArray) -> xr.DataArray:
    """Count each observation's rank among the members' H(x), with observation noise added."""
    members = table.predicted_members
    noise = xr.Variable(members.dims, np.random.default_rng(0).standard_normal(members.shape))
    rank = (members + table.error_std.fillna(0) * noise < table.value).sum(members.dims[0])
    ranks = np.arange(len(members) + 1)
    return (used & (rank == xr.DataArray(ranks, {"rank": ranks}))).sum(DIM)
