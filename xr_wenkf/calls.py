"""From a user's call to the inputs of `analyse`, and from its Result back to the user's type."""

import xarray as xr

from xr_wenkf.aliases import ErrorStd, Keywords
from xr_wenkf.analysis.driver import analyse
from xr_wenkf.analysis.options import Needs, Options, check_options, takes_a_single_state
from xr_wenkf.analysis.report import Report
from xr_wenkf.analysis.result import Result
from xr_wenkf.containers import Container, as_dataset, as_type_of, replace_variables, with_history
from xr_wenkf.grids.direction import note_directions
from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.io.products.tables import as_cf_set
from xr_wenkf.metadata.dimensions import find_described_units, with_described_units
from xr_wenkf.metadata.labels import read_labels
from xr_wenkf.metadata.masking import mask_invalid
from xr_wenkf.observations.locating.location import PreviousWindow
from xr_wenkf.observations.placement import Placement, place_all
from xr_wenkf.observations.sets import ObservationSets, as_sets
from xr_wenkf.version import __version__
from xr_wenkf.warning import once


def prepare(
    data: Container,
    observations: ObservationSets,
    given: Keywords,
    cycle: PreviousWindow | None = None,
) -> tuple[Ensemble, list[Placement], Options]:
    """The inputs of `analyse`, from those of `assimilate`, whose keyword arguments are `given`."""
    forecast, placements = place_observations(
        data, observations, given.get("error_std"), cycle, takes_a_single_state(given)
    )
    return forecast, placements, check_options(forecast.layout, **given)


@once()
def place_observations(
    data: Container,
    observations: ObservationSets,
    error_std: ErrorStd,
    cycle: PreviousWindow | None = None,
    single: bool = False,
) -> tuple[Ensemble, list[Placement]]:
    """Detect the grids of an ensemble, and place the observations in them."""
    sets = list(map(as_cf_set, as_sets(observations)))
    ensemble = as_ensemble(data, single, gridless=any(s._has_equivalents for s in sets))
    return ensemble, place_all(ensemble, sets, error_std, cycle, isinstance(data, xr.DataArray))


def as_ensemble(data: Container, single: bool, gridless: bool = True) -> Ensemble:
    """Require at least two members; or, with `single`, make one state an ensemble of one."""
    dataset = with_described_units(mask_invalid(as_dataset(data)))
    ensemble = Ensemble(dataset, gridless)
    if single and ensemble.member is None:
        member = next(iter(read_labels(dataset).get("member", ())), "member")
        members = {}
        for name in ensemble.layout.variables:
            state: xr.Variable = dataset.variables[name]
            members[name] = (member, *state.dims), state.data[None], state.attrs, state.encoding
        ensemble = Ensemble(dataset.drop_vars([member], errors="ignore").assign(members), gridless)
    ensemble.require_ensemble(1 if single else 2)
    note_directions(ensemble)
    return ensemble


def restore(data: xr.Dataset | xr.DataArray, result: Result) -> xr.Dataset:
    """The analysis with the shape and attributes of the user's `data`, and a line of history."""
    original, analysis = as_dataset(data), result.analysis
    if added := set(analysis.dims) - set(original.dims):  # the member of a single state
        states = {
            name: variable.squeeze(list(added))
            for name, variable in analysis.variables.items()
            if added & set(variable.dims)
        }
        analysis = replace_variables(original, states)
    analysis = _with_units_of(original, analysis)
    notes = result.report.notes() if isinstance(result.report, Report) else []
    line = "; ".join([f"xr-wenkf {__version__}: {result.call}", *notes])
    analysis.attrs = with_history(data.attrs, line)
    return analysis


def _with_units_of(original: xr.Dataset, analysis: xr.Dataset) -> xr.Dataset:
    """The analysis without the units that `as_ensemble` took from the model's description."""
    restored = analysis.copy()
    for name in find_described_units(original):
        attrs, original_attrs = restored.variables[name].attrs, original.variables[name].attrs
        if "units" in original_attrs:
            attrs["units"] = original_attrs["units"]
        else:
            attrs.pop("units", None)
    return restored


def present(data: Container, result: Result, told: set[str] | None = None) -> Container:
    """Give the report's warnings, if it is not lazy, and return the analysis as `data`'s type."""
    if isinstance(result.report, Report):
        result.report.announce(told)
    analysis = restore(data, result)
    presented = as_type_of(data, analysis)
    presented.attrs["history"] = analysis.attrs["history"]
    return presented


@once()
def assimilate(data: Container, observations: ObservationSets, **given: object) -> Container:
    """`ds.wenkf.assimilate`, whose keyword arguments are `given`."""
    forecast, placements, options = prepare(data, observations, given)
    result = analyse(forecast, placements, options, needs=Needs(warns_in_tasks=True))
    return present(data, result)
