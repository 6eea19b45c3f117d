"""Place observations on the model's grid. Only coordinates are read, so values may stay lazy."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from xr_wenkf.aliases import ErrorStd, Operator
from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.grids.fields import Data, Field, declared_fills
from xr_wenkf.metadata.units import conversion, is_customary, is_stated
from xr_wenkf.numerics.arrays import Array, Indices, PerObservation
from xr_wenkf.numerics.geometry.stencil import Stencil
from xr_wenkf.observations.channels import number_channels
from xr_wenkf.observations.errors import read_errors, scale_errors
from xr_wenkf.observations.locating.coordinates import Coordinates
from xr_wenkf.observations.locating.location import Location, PreviousWindow, choose_field, locate
from xr_wenkf.observations.locating.terrain import reduce_to_ground
from xr_wenkf.observations.locating.times import UnplacedError
from xr_wenkf.observations.operators import as_rows, find_sources
from xr_wenkf.observations.predictors import Predictors, build_predictors
from xr_wenkf.observations.quality import apply_flags, without_invalid
from xr_wenkf.observations.quantities.column import DERIVED_FROM
from xr_wenkf.observations.quantities.concentrations import convert_in_air
from xr_wenkf.observations.quantities.conversions import convert, is_air_potential
from xr_wenkf.observations.quantities.offers import Offers
from xr_wenkf.observations.quantities.orientation import warn_of_staggering, warn_of_the_frame
from xr_wenkf.observations.sets import Observations, check_error_std, describe
from xr_wenkf.observations.status import Status
from xr_wenkf.observations.tables import ObservedVariable, split_set
from xr_wenkf.warning import warn

MOST_OBSERVATIONS = 10**9


@dataclass(frozen=True, eq=False)
class Placement:
    """One variable's observations, in the model's units, with their indices in `field`.

    With precomputed H(x) in `predicted`, the field only localizes them, and they keep their units.
    """

    observed: ObservedVariable
    field: Field
    positions: dict[Hashable, Data]  # canonical fractional indices, by dimension
    status: PerObservation
    identity: PerObservation  # a hash of variable, time and place
    values: Data
    errors: Data  # None where no error was stated
    matrix: Data | None  # the error covariance, or the perturbations as (member, row)
    lattice: list[Array] | None  # the positions along each axis, if they form a grid
    rejected: Data | None = None  # the status by flags and terrain; such rows still get H(x)
    matched: tuple[str, ...] = ()  # phrases that say what was matched to what
    predicted: Data | None = None  # precomputed H(x), as (member, observation)
    corners: Stencil | None = None  # on a mesh, where `positions` has only the nearest
    predictors: Predictors | None = None  # of the instrument's bias
    channels: Indices | None = None  # which rows may share a superob, if H(x) is precomputed
    numbers: Indices | None = None  # counted through all sets, if a report needs them
    by_column: Hashable | None = None  # a vertical dimension whose levels differ between columns
    lag: PerObservation | None = None  # seconds after the model's time
    is_instant: bool = True

    @property
    def units(self) -> str | None:
        """The units of `values`."""
        owner = self.field.variable if self.predicted is None else self.observed.values
        return owner.attrs.get("units")

    def __getitem__(self, rows: Indices) -> "Placement":
        """Select observations by their indices, which must ascend."""
        if len(rows) == len(self.status):
            return self
        columns = "status", "identity", "values", "errors", "rejected", "channels", "numbers", "lag"
        arrays = {n: getattr(self, n)[rows] for n in columns if getattr(self, n) is not None}
        if self.matrix is not None:
            is_covariance = self.observed.options.perturbations is None
            arrays["matrix"] = (self.matrix[rows] if is_covariance else self.matrix)[:, rows]
        if self.predictors:
            arrays["predictors"] = self.predictors.select(rows)
        if self.predicted is not None:
            arrays["predicted"] = self.predicted[:, rows]
        if self.corners:
            arrays["corners"] = self.corners[rows]
        positions = {dim: position[rows] for dim, position in self.positions.items()}
        return replace(self, positions=positions, lattice=None, **arrays)


def has_perturbations(placements: Sequence[Placement]) -> bool:
    """Whether any set comes with the user's own draws of its errors."""
    return any(placement.observed.options.perturbations is not None for placement in placements)


def require_errors(placements: Sequence[Placement], reason: str | None = None) -> None:
    """Refuse observations whose error is not known. The `reason` says why none is fitted."""
    for placement in placements:
        if placement.errors is None:
            raise ValueError(explain_no_error(placement.observed.variable, reason))


def explain_no_error(variable: Hashable, reason: str | None) -> str:
    """The message for observations that state no error, where none can be fitted either."""
    unfitted = f", and none can be fitted as {reason}" if reason else ""
    return (
        f"The observations of {variable!r} have no error{unfitted}. Pass error_std (--error-std), "
        "or link a CF standard_error variable to them."
    )


def number_rows(placements: Sequence[Placement]) -> list[Placement]:
    """Number the observations through all sets, so that a part of a set can be traced back."""
    ends = np.cumsum([len(placement.status) for placement in placements])
    dtype = np.int32 if ends.max(initial=0) < 2**31 else np.intp
    return [
        replace(placement, numbers=np.arange(end - len(placement.status), end, dtype=dtype))
        for placement, end in zip(placements, ends, strict=True)
    ]


def place_all(
    ensemble: Ensemble,
    sets: list[Observations],
    error_std: ErrorStd,
    cycle: PreviousWindow | None = None,
    as_array: bool = False,
) -> list[Placement]:
    """Split the sets by variable, and place each. `as_array`: the ensemble was a DataArray."""
    check_error_std(error_std)
    if error_std is not None and sets and all(options._has_errors for options in sets):
        raise ValueError("error_std has no effect: every set of observations has its own error.")
    offers = Offers(ensemble)
    arrays = [
        replace(observed, label=_label(observed, number if len(sets) > 1 else None))
        for number, options in enumerate(sets, 1)
        for observed in split_set(options, offers, error_std)
    ]
    if isinstance(error_std, Mapping):
        names = {name for observed in arrays for name in observed.names}
        if unused := [name for name in error_std if name not in names]:
            raise ValueError(f"error_std has no effect on {unused}, which is not observed.")
    if (count := sum(observed.values.size for observed in arrays)) > MOST_OBSERVATIONS:
        raise ValueError(
            f"{count:,} observations are more than the limit of {MOST_OBSERVATIONS:,}."
        )
    if as_array:
        operators = filter(None, (observed.options.operator for observed in arrays))
        wrapped: dict[object, Operator] = {
            operator: partial(_on_array, operator) for operator in operators
        }
        arrays = [replace(a, operator=wrapped.get(a.operator, a.operator)) for a in arrays]
    pairs = list(zip(arrays, find_sources(ensemble, arrays), strict=True))
    for observed, source in pairs:
        if isinstance(source, Field):
            if observed.operator is None:
                warn_of_the_frame(observed.values, source, offers)
            warn_of_staggering(observed.counterpart.source or observed.variable, offers)
    fields: dict[Hashable, Field] = {}
    placements = []
    unplaced = {}
    for observed, source in pairs:
        if not isinstance(source, Field):
            placements.append(_with_equivalents(observed, source, ensemble, fields, cycle))
            continue
        try:
            placements.append(place(observed, source, cycle))
        except UnplacedError as problem:
            unplaced[observed] = problem
    # Like an unmatched column, an unplaced one only warns if its set has another that is placed.
    for observed, reason in unplaced.items():
        others = (placement.observed.options for placement in placements)
        if observed.counterpart.is_by_name or not any(
            observed.options is other for other in others
        ):
            raise reason
        warn(f"Ignoring the observations of {observed.label}. {reason}")
    return placements


def _label(observed: ObservedVariable, number: int | None) -> str:
    source = getattr(observed.options.values, "encoding", {}).get("source")
    notes = observed.values.attrs.get("units"), f"set {number}" if number else None, source
    words = ", ".join(map(str, filter(None, notes)))
    return repr(observed.values.name or observed.variable) + (f" ({words})" if words else "")


def _on_array(operator: Operator, ensemble: xr.Dataset) -> xr.DataArray:
    """Pass the user's operator the DataArray that was given, in place of a Dataset."""
    return operator(next(iter(ensemble.data_vars.values())))


def rebind(placements: Sequence[Placement], old: Ensemble, new: Ensemble) -> list[Placement]:
    """Point the placements in the fields of `old` to those of `new`, and run no operator again."""
    old_fields = (p.field for p in placements if p.field.ensemble is old is not new)
    fields = {field: replace(field, ensemble=new) for field in old_fields}
    return [replace(p, field=fields[p.field]) if p.field in fields else p for p in placements]


def move_to(placements: list[Placement], ensemble: Ensemble) -> list[Placement]:
    """Carry placements to another ensemble on the same grids, such as the analysis.

    Operators run again. Precomputed H(x) is not known for that ensemble, and becomes NaN.
    """
    sources = find_sources(ensemble, [placement.observed for placement in placements])
    moved = []
    for placement, source in zip(placements, sources, strict=True):
        if isinstance(source, Field):
            moved.append(replace(placement, field=source))
            continue
        if placement.observed.predicted is None:
            rows = as_rows(source, placement.observed.values, ensemble)
        else:
            rows = np.full((ensemble.layout.members, len(placement.status)), np.nan)
        field = Field.of(ensemble, placement.field.name)
        moved.append(replace(placement, field=field, predicted=rows))
    return moved


def _with_equivalents(
    observed: ObservedVariable,
    equivalents: xr.DataArray,
    ensemble: Ensemble,
    fields: dict[Hashable, Field],
    cycle: PreviousWindow | None,
) -> Placement:
    field = choose_field(observed.variable, Coordinates(observed.values), ensemble)
    rows = as_rows(equivalents, observed.values, ensemble)
    return place(observed, fields.setdefault(field.name, field), cycle, rows)


def place(
    observed: ObservedVariable,
    field: Field,
    cycle: PreviousWindow | None = None,
    predicted: Data | None = None,
) -> Placement:
    """Locate one variable's observations in `field`, convert their units, and apply their flags."""
    values, member = observed.values, field.ensemble.member
    if values.sizes.get(member, 1) > 1:
        raise ValueError(
            f"The observations of {values.name!r} must not have the dimension {member!r}."
        )
    if values.dtype.kind not in "iuf":
        raise ValueError(
            f"The observations of {values.name!r} are not numbers, but {values.dtype}."
        )
    coords = Coordinates(values)
    where = locate(coords, field, observed, cycle, interpolated=predicted is None)
    if observed.options.superobs and not set(field.grid.dims) & set(where.positions):
        raise ValueError(f"superobs has no effect: {values.name!r} has no positions.")
    data, errors, matrix, words = _convert(observed, field, where, coords, predicted is None)
    matched = [*words, *where.matched, _describe_error(observed)]
    rejected = where.rejected
    if (bad := apply_flags(observed.flags, observed.options.quality)) is not None:
        others = np.int8(Status.used) if rejected is None else rejected
        is_flagged = coords.flat(coords.shaped(bad.dims, bad.data))
        rejected = np.where(is_flagged, np.int8(Status.flagged), others)
        matched.append(f"flags {', '.join(map(str, observed.flags))}")
    predictors = None
    if observed.bias_columns is not None:
        predictors, lacking = build_predictors(observed.bias_columns, coords)
        predictors = predictors._replace(is_datum=observed.options.bias is None)
        where.status[lacking] = Status.missing
    channels = None
    if observed.options.superobs and predicted is not None:
        channels = number_channels(coords, observed.column.others)
    return Placement(
        observed=observed,
        field=field,
        positions=where.positions,
        status=where.status,
        identity=where.identity,
        values=data,
        errors=errors,
        matrix=matrix,
        lattice=where.lattice,
        rejected=rejected,
        matched=tuple(matched),
        predicted=predicted,
        corners=coords.corners,
        predictors=predictors,
        channels=channels,
        by_column=where.by_column,
        lag=where.lag,
        is_instant=where.is_instant,
    )


def _convert(
    observed: ObservedVariable, field: Field, where: Location, coords: Coordinates, is_direct: bool
) -> tuple[Data, Data | None, Data | None, list[str]]:
    """Convert the values, errors and any matrix to the model's units and quantity.

    Also returns phrases for the report. `is_direct` means that H(x) is interpolated from `field`.
    """
    values, counterpart, column = observed.values, observed.counterpart, observed.column
    model = field.variable if is_direct else values
    given_units, model_units = values.attrs.get("units"), model.attrs.get("units")
    if is_air_potential(counterpart.observed, counterpart.modelled, column):
        if given_units:
            model_units = model_units or "K"
        else:
            given_units = model_units = None  # `convert` gives kelvins
    subject = f"the observations of {values.name!r}"
    if not is_stated(model_units) and is_customary(given_units):
        raise ValueError(
            f"Cannot convert {subject} from {given_units!r}: state the units of {field.name!r}."
        )
    in_air = convert_in_air(values, field, where) if is_direct else None
    if in_air:
        model_units = given_units  # its factor converts the units too
    factor, offset = conversion(given_units, model_units, subject, observed.substance(field))
    data = without_invalid(values).reshape(-1)
    for fill in declared_fills(values):
        data = np.where(data == np.asarray(fill, data.dtype), np.nan, data)
    errors, matrix = read_errors(observed, coords, field, model_units, factor)
    units = model_units or given_units
    data = data.astype(float) * factor + offset
    data, slope, note = convert(
        data, units, counterpart.observed, counterpart.modelled, column, coords
    )
    if in_air:
        slope, note = in_air
        data = data * slope
    if where.rise:
        reduced = reduce_to_ground(data, units, where.rise, where.air, observed.modelled(field))
        if reduced:
            data, note = reduced
    if slope is not None:
        errors, matrix = scale_errors(errors, matrix, slope, observed.options)
    if is_direct:
        phrases = _describe_values(observed, field, given_units, model_units, factor, offset)
    else:
        phrases = [f"{values.name} to each member's equivalents"]
    if note:
        phrases.append(note)
    return data, errors, matrix, phrases


def _describe_values(
    observed: ObservedVariable,
    field: Field,
    given_units: str | None,
    model_units: str | None,
    factor: float,
    offset: float,
) -> list[str]:
    """Phrases on what the values are compared with, and on how their units are converted."""
    values, counterpart = observed.values, observed.counterpart
    words = f"{values.name} to {field.name}, in {given_units or 'unstated units'}"
    if given_units is None or model_units is None:
        words += f" taken as {model_units or 'the same'}"
    else:
        words += f" to {model_units}"
    steps = []
    if factor != 1:
        steps.append(f"times {factor:.6g}")
    if offset != 0:
        steps.append(f"plus {offset:.6g}")
    if steps:
        words += f" ({', '.join(steps)})"
    phrases = [words]
    if not counterpart.is_by_name:
        phrases.append(f"matched as {counterpart.observed}")
    if sources := values.attrs.get(DERIVED_FROM):
        phrases.append(f"{values.name} is computed from {' and '.join(sources.split())}")
    if counterpart.words:
        phrases.append(f"{field.name} is {counterpart.words}")
    return phrases


def _describe_error(observed: ObservedVariable) -> str:
    options, error = observed.options, observed.error
    if options.error_covariance is not None or options.perturbations is not None:
        return f"errors from {'error_covariance' if options.perturbations is None else 'draws'}"
    if error is None:
        return "no error is stated, so one must be fitted"
    return f"error {getattr(error, 'name', None) or describe(error)}"
