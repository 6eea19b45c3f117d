"""Score an analysis at observations that it has not seen, by withholding whole sites in turn."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from xr_wenkf import progress
from xr_wenkf.aliases import Keywords
from xr_wenkf.analysis.departures import MEMBERS_COLUMN, Columns, tabulate
from xr_wenkf.analysis.driver import analyse
from xr_wenkf.analysis.options import Needs, Options
from xr_wenkf.analysis.planning.plan import Plan
from xr_wenkf.analysis.state import CycleState, adds_model_error
from xr_wenkf.calibration.inflation import Inflation
from xr_wenkf.calibration.rows import find_gap, hash_points
from xr_wenkf.calls import prepare
from xr_wenkf.checks import check_number
from xr_wenkf.containers import Container
from xr_wenkf.execution.tasks import Lazy, Runner
from xr_wenkf.grids.distances import Metric, grid_points
from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.grids.fields import Field
from xr_wenkf.numerics.arrays import Array, Indices
from xr_wenkf.numerics.geometry.mesh import mesh_of
from xr_wenkf.observations.locating.coordinates import Coordinates
from xr_wenkf.observations.placement import Placement, move_to
from xr_wenkf.observations.positions import names_a_site
from xr_wenkf.observations.sets import ObservationSets
from xr_wenkf.observations.status import Status

STAGES = ("forecast", "analysis")
_SCORES = {
    "rmse": "root mean square of observed less predicted",
    "bias": "mean of observed less predicted",
    "crps": "continuous ranked probability score of the members",
    "spread": "root mean variance of the members",
}
_ABSURD = 10  # times the larger of the misses' 90% quantile and the largest spread


def verify(
    data: Container, observations: ObservationSets, folds: int, given: Keywords
) -> xr.Dataset:
    """`ds.wenkf.verify`, whose options of `assimilate` are `given`."""
    forecast, placements, options = prepare(data, observations, given)
    return score_withheld(forecast, placements, options, folds)


def score_withheld(
    forecast: Ensemble,
    placements: list[Placement],
    options: Options,
    folds: int,
    state: CycleState | None = None,
    needs: Needs | None = None,
) -> xr.Dataset:
    """Analyse without each fold of the sites, and score the forecast and the analysis there."""
    folds = check_number("folds", folds, 2, whole=True)
    scored = _list_scored(placements)
    fold_of = dict(zip(placements, assign_folds(placements, folds), strict=True))
    # A state to recentre on may have seen the withheld sites.
    options = replace(_narrow(options, placements), recentre=None)
    # Model error serves only the next forecast, so keep just the inflation that comes with it.
    if adds_model_error(options, state, forecast.layout.members):
        options = replace(options, inflation=Inflation.parse("adaptive"))
    before, after, kinds = [], [], []
    for fold in range(folds):
        seen = [p[np.flatnonzero(fold_of[p] != fold)] for p in placements]
        withheld = [p[np.flatnonzero(fold_of[p] == fold)] for p in scored]
        if not (withheld := [_without_checks(p) for p in withheld if len(p.status)]):
            continue
        try:
            with progress.hide():
                used = [placement for placement in seen if len(placement.status)]
                analysis = analyse(forecast, used, options, state, needs).analysis
        except ValueError as error:
            raise ValueError(f"With one of {folds} folds withheld: {error}") from error
        before.append(tabulate(withheld, members=True))
        after.append(tabulate(move_to(withheld, Ensemble(analysis, gridless=True)), members=True))
        kinds += [(str(p.observed.variable), len(p.status)) for p in withheld]
    names = list(dict.fromkeys(str(p.observed.variable) for p in scored))
    labels = np.repeat([names.index(name) for name, _ in kinds], [count for _, count in kinds])
    run = Runner(not all(isinstance(table, dict) for table in (*before, *after)))
    scores = run.call(_score, before, after, run.constant(labels), run.constant(names))
    return _label(run, scores, names, folds)


def _list_scored(placements: list[Placement]) -> list[Placement]:
    """The sets whose H(x) follows from the analysis: only the unbiased ones, if there are any."""
    scored = [p for p in placements if p.observed.predicted is None and p.field.grid.axes]
    if not scored:
        raise ValueError(
            "verify needs observations with positions, whose H(x) can be computed from the "
            "analysis. Precomputed H(x) is known only for the forecast: give an operator instead."
        )
    return [p for p in scored if not p.predictors] or scored


def _narrow(options: Options, placements: list[Placement]) -> Options:
    """Update only the observed variables, unless an operator may read any."""
    observed = {p.field.name for p in placements}
    names = tuple(name for name in options.variables if name in observed)
    is_direct = not any(p.observed.operator for p in placements)
    return replace(options, variables=names) if names and is_direct else options


def _without_checks(placement: Placement) -> Placement:
    """A withheld observation is scored even if `outlier_threshold` would have rejected it."""
    options = replace(placement.observed.options, outlier_threshold=None)
    return replace(placement, observed=replace(placement.observed, options=options))


def assign_folds(placements: list[Placement], folds: int) -> list[Indices]:
    """The fold of each observation, or -1 for one without a position.

    Rows are of one site if they share a position, or the name of a station, as a drifting sonde's
    do. The sites are dealt out in the order of a hash, so the order of the rows does not matter.
    """
    from scipy.sparse.csgraph import connected_components

    reference = Plan.of(placements).reference
    hashes, placed = zip(*(_hash_places(p, reference) for p in placements), strict=True)
    is_placed = np.concatenate(placed)
    places, place = np.unique(np.concatenate(hashes)[is_placed], return_inverse=True)
    names = np.concatenate([_name_sites(p) for p in placements])[is_placed]
    named, name = np.flatnonzero(names != ""), pd.factorize(names[names != ""])[0]
    size = len(places) + name.max(initial=0) + 1
    links = sparse.csr_array((np.ones(len(name)), (place[named], len(places) + name)), (size, size))
    site = connected_components(links, directed=False)[1][: len(places)]
    if len(np.unique(site)) < folds:  # such a column names a kind of station, and no site
        site = np.arange(len(places))
    if (count := len(np.unique(site))) < folds:
        raise ValueError(f"verify needs a site for each of {folds} folds, but there are {count}.")
    row_folds = np.full(len(is_placed), -1)
    row_folds[is_placed] = pd.factorize(site)[0][place] % folds
    return np.split(row_folds, np.cumsum([len(p.status) for p in placements])[:-1])


def _hash_places(placement: Placement, reference: Field) -> tuple[Array, Array]:
    """A hash of each observation's horizontal position, and whether it has one."""
    field, is_placed = placement.field, placement.status == Status.used
    plane = [axis.dim for axis in field.grid.axes[-2:]]
    if not plane or any(dim not in placement.positions for dim in plane):
        return np.zeros(len(is_placed), np.uint64), np.zeros(len(is_placed), bool)
    upright = [np.zeros(len(is_placed))] * (len(field.axes) - len(plane))
    positions = [*upright, *(np.nan_to_num(placement.positions[dim]) for dim in plane)]
    if (mesh := mesh_of(field.lines)) and placement.corners:
        points = mesh.at(placement.corners)
    else:
        frame = reference if field.grid.roles == reference.grid.roles else field
        points = grid_points(field, frame).at(positions)
    # Staggered grids place one station a little differently, so the hash is coarse.
    step = Metric.of(reference.grid).steps[-1] * 2**4
    return hash_points(np.nan_to_num(points) / step), is_placed


def _name_sites(placement: Placement) -> Array:
    """The name of each observation's station or profile, or an empty one."""
    coords = Coordinates(placement.observed.values)
    for name, column in coords.variables.items():
        if names_a_site(name, column.attrs):
            values = coords.flat(coords.shaped(column.dims, column.values))
            filled = np.where(pd.isna(values), "", values.astype(object))
            texts = pd.Series(filled).astype(str).str.strip()
            return np.where(texts == "", "", f"{name}=" + texts).astype(object)
    return np.full(coords.count, "", object)


def _score(before: list[Columns], after: list[Columns], labels: Indices, names: list[str]) -> Array:
    """The scores (variable, stage, score) of the withheld rows, and then their counts."""
    old, new = (
        {name: np.concatenate([table[name] for table in tables], -1) for name in tables[0]}
        for tables in (before, after)
    )
    scores = np.full((len(names), len(STAGES), len(_SCORES) + 2), np.nan)
    is_used = (old["status"] == Status.used) & np.isfinite(new["predicted"])
    for label in range(len(names)):
        used = np.flatnonzero(is_used & (labels == label))
        rows = used[~_is_absurd(old["value"][used] - old["predicted"][used], old["spread"][used])]
        scores[label, :, -2:] = len(rows), len(used) - len(rows)
        if not len(rows):
            continue
        for stage, table in enumerate((old, new)):
            misses = table["value"][rows] - table["predicted"][rows]
            rmse = np.mean(misses**2) ** 0.5
            crps = _crps(table[MEMBERS_COLUMN][:, rows], table["value"][rows])
            spread = np.mean(table["spread"][rows] ** 2) ** 0.5
            scores[label, stage, :-2] = rmse, misses.mean(), crps, spread
    return scores


def _is_absurd(misses: Array, spread: Array) -> Array:
    """The rows that are so far from the forecast, as 0 K is, that they would decide any score."""
    if len(misses) < 10:
        return np.zeros(len(misses), bool)
    apart = np.abs(misses - np.median(misses))
    usual = np.quantile(apart[apart <= find_gap(apart)], 0.9)
    return apart > _ABSURD * (max(usual, spread.max()) or np.inf)


def _crps(members: Array, values: Array) -> float:
    """The mean CRPS of members (member, row): E|x - y| - E|x - x'| / 2."""
    count, ranked = len(members), np.sort(members - values, axis=0)
    between = (2 * np.arange(count) - count + 1) @ ranked / count**2
    return float(np.mean(np.abs(ranked).mean(0) - between))


def _label(run: Runner, scores: Lazy[Array], names: list[str], folds: int) -> xr.Dataset:
    values = run.array(scores, (len(names), len(STAGES), len(_SCORES) + 2), float)
    result = xr.Dataset(coords={"variable": names, "stage": list(STAGES)}, attrs={"folds": folds})
    for number, (name, meaning) in enumerate(_SCORES.items()):
        result[name] = ("variable", "stage"), values[..., number], {"long_name": meaning}
    counts = {"count": "observations scored", "ignored": "observations too far off to judge"}
    for number, (name, meaning) in enumerate(counts.items(), len(_SCORES)):
        result[name] = "variable", values[:, 0, number].astype(int), {"long_name": meaning}
    return result


def score_rows(scores: xr.Dataset) -> list[list[str]]:
    """Table rows, after a header: each variable's scores at withheld sites, before and after."""
    titles = {"rmse": "RMSE", "bias": "bias", "crps": "CRPS"}
    header = [f"{title} {when}" for title in titles.values() for when in ("before", "after")]
    rows = [
        [str(name), str(scores["count"].values[i])]
        + [f"{value:.3g}" for score in titles for value in scores[score].values[i]]
        for i, name in enumerate(scores["variable"].values)
    ]
    return [["withheld", "rows", *header], *rows]
