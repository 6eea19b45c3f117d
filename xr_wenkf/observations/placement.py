"""Place observations on the model's grid. Only coordinates are read, so values may stay lazy."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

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
from xr_wenkf.observations.locating.location import Cycle, Location, choose_field, locate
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
    rejected: Data | None = None  # the status by flags and terrain, which still get predictions
    matched: tuple[str, ...] = ()  # phrases that say what was matched to what
    predicted: Data | None = None  # precomputed H(x), as (member, observation)
    corners: Stencil | None = None  # on a mesh, where `positions` has only the nearest
    predictors: Predictors | None = None  # of the instrument's bias
    channels: Indices | None = None  # which rows may share a superob, if H(x) is precomputed
    numbers: Indices | None = None  # among the observations of all sets, where a report needs them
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
            square = self.observed.options.perturbations is None
            arrays["matrix"] = (self.matrix[rows] if square else self.matrix)[:, rows]
        if self.predictors:
            arrays["predictors"] = self.predictors.select(rows)
        if self.predicted is not None:
            arrays["predicted"] = self.predicted[:, rows]
        arrays["corners"] = self.corners and self.corners[rows]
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
    pairs = zip(placements, ends, strict=True)
    kind = np.int32 if ends.max(initial=0) < 2**31 else np.intp
    return [replace(p, numbers=np.arange(end - len(p.status), end, dtype=kind)) for p, end in pairs]


def place_all(
    ensemble: Ensemble,
    sets: list[Observations],
    error_std: ErrorStd,
    cycle: Cycle | None = None,
    as_array: bool = False,
) -> list[Placement]:
    """Split the sets by variable, and place each. `as_array`: the ensemble was a DataArray."""
    check_error_std(error_std)
    if error_std is not None and sets and all(item._has_errors for item in sets):
        raise ValueError("error_std has no effect: every set of observations has its own error.")
    offers = Offers(ensemble)
    arrays = [
        replace(array, label=_label(array, number if len(sets) > 1 else None))
        for number, item in enumerate(sets, 1)
        for array in split_set(item, offers, error_std)
    ]
    if isinstance(error_std, Mapping):
        names = {name for array in arrays for name in array.names}
        if unused := [name for name in error_std if name not in names]:
            raise ValueError(f"error_std has no effect on {unused}, which is not observed.")
    if (count := sum(array.values.size for array in arrays)) > MOST_OBSERVATIONS:
        raise ValueError(
            f"{count:,} observations are more than the limit of {MOST_OBSERVATIONS:,}."
        )
    if as_array:
        given = filter(None, (array.options.operator for array in arrays))
        wrapped: dict[object, Operator] = {own: partial(_on_array, own) for own in given}
        arrays = [replace(a, operator=wrapped.get(a.operator, a.operator)) for a in arrays]
    pairs = list(zip(arrays, find_sources(ensemble, arrays), strict=True))
    for array, source in pairs:
        if isinstance(source, Field):
            if array.operator is None:
                warn_of_the_frame(array.values, source, offers)
            warn_of_staggering(array.counterpart.source or array.variable, offers)
    fields: dict[Hashable, Field] = {}
    placements, unplaced = [], {}
    for array, source in pairs:
        if not isinstance(source, Field):
            placements.append(_with_equivalents(array, source, ensemble, fields, cycle))
            continue
        try:
            placements.append(place(array, source, cycle))
        except UnplacedError as problem:
            unplaced[array] = problem
    for array, reason in unplaced.items():  # as with a column that matches nothing
        others = (placement.observed.options for placement in placements)
        if array.counterpart.is_by_name or not any(array.options is other for other in others):
            raise reason
        warn(f"Ignoring the observations of {array.label}. {reason}")
    return placements


def _label(observed: ObservedVariable, number: int | None) -> str:
    source = getattr(observed.options.values, "encoding", {}).get("source")
    notes = observed.values.attrs.get("units"), number and f"set {number}", source
    words = ", ".join(map(str, filter(None, notes)))
    return repr(observed.values.name or observed.variable) + (f" ({words})" if words else "")


def _on_array(operator: Operator, ensemble: xr.Dataset) -> xr.DataArray:
    """Pass the user's operator the DataArray that was given, in place of a Dataset."""
    return operator(next(iter(ensemble.data_vars.values())))


def rebind(placements: Sequence[Placement], old: Ensemble, new: Ensemble) -> list[Placement]:
    """Point the placements in the fields of `old` to those of `new`, and run no operator again."""
    own = (p.field for p in placements if p.field.ensemble is old is not new)
    fields = {field: replace(field, ensemble=new) for field in own}
    return [replace(p, field=fields[p.field]) if p.field in fields else p for p in placements]


def move_to(placements: list[Placement], ensemble: Ensemble) -> list[Placement]:
    """Carry placements to another ensemble on the same grids, such as the analysis.

    Operators run again. Precomputed H(x) is not known for that ensemble, and becomes NaN.
    """
    sources = find_sources(ensemble, [placement.observed for placement in placements])
    moved = []
    for placement, source in zip(placements, sources, strict=True):
        observed, shape = placement.observed, (ensemble.layout.members, len(placement.status))
        if isinstance(source, Field):
            moved.append(replace(placement, field=source))
            continue
        known = observed.predicted is None
        rows = as_rows(source, observed.values, ensemble) if known else np.full(shape, np.nan)
        field = Field.of(ensemble, placement.field.name)
        moved.append(replace(placement, field=field, predicted=rows))
    return moved


def _with_equivalents(
    observed: ObservedVariable,
    equivalents: xr.DataArray,
    ensemble: Ensemble,
    fields: dict[Hashable, Field],
    cycle: Cycle | None,
) -> Placement:
    field = choose_field(observed.variable, Coordinates(observed.values), ensemble)
    rows = as_rows(equivalents, observed.values, ensemble)
    return place(observed, fields.setdefault(field.name, field), cycle, rows)


def place(
    observed: ObservedVariable,
    field: Field,
    cycle: Cycle | None = None,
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
    matched, rejected = [*words, *where.matched, _describe_error(observed)], where.rejected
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
    arrays = where.positions, where.status, where.identity, data, errors, matrix, where.lattice
    is_averaged = observed.options.superobs and predicted is not None
    channels = number_channels(coords, observed.column.others) if is_averaged else None
    extras = rejected, tuple(matched), predicted, coords.corners, predictors, channels
    return Placement(
        observed,
        field,
        *arrays,
        *extras,
        by_column=where.by_column,
        lag=where.lag,
        is_instant=where.is_instant,
    )


def _convert(
    observed: ObservedVariable, field: Field, where: Location, coords: Coordinates, is_direct: bool
) -> tuple[Data, Data | None, Data | None, list[str]]:
    """The values, errors and any matrix as the model has them, and words on what was done."""
    values = observed.values
    model = field.variable if is_direct else values
    units = values.attrs.get("units"), model.attrs.get("units")
    found, column = observed.counterpart, observed.column
    if is_air_potential(found.observed, found.modelled, column):
        units = (units[0], units[1] or "K") if units[0] else (None, None)  # `convert` gives kelvins
    subject = f"the observations of {values.name!r}"
    if not is_stated(units[1]) and is_customary(units[0]):
        raise ValueError(
            f"Cannot convert {subject} from {units[0]!r}: state the units of {field.name!r}."
        )
    in_air = convert_in_air(values, field, where) if is_direct else None
    units = (units[0], units[0]) if in_air else units
    factor, offset = conversion(*units, subject, observed.substance(field))
    data = without_invalid(values).reshape(-1)
    for fill in declared_fills(values):
        data = np.where(data == np.asarray(fill, data.dtype), np.nan, data)
    errors, matrix = read_errors(observed, coords, field, units[1], factor)
    known = units[1] or units[0], found.observed, found.modelled, column, coords
    data, slope, kind = convert(data.astype(float) * factor + offset, *known)
    if in_air:
        data, (slope, kind) = data * in_air[0], in_air
    if where.rise:
        reduced = reduce_to_ground(
            data, units[1] or units[0], where.rise, where.air, observed.modelled(field)
        )
        data, kind = reduced or (data, kind)
    if slope is not None:
        errors, matrix = scale_errors(errors, matrix, slope, observed.options)
    words = [f"{values.name} to each member's equivalents"]
    if is_direct:
        words = _describe_values(observed, field, units, factor, offset)
    return data, errors, matrix, [*words, kind] if kind else words


def _describe_values(
    observed: ObservedVariable, field: Field, units: tuple[Any, Any], factor: float, offset: float
) -> list[str]:
    """Phrases on what the values are compared with, and on how their units are converted."""
    values, found = observed.values, observed.counterpart
    words = f"{values.name} to {field.name}, in {units[0] or 'unstated units'}"
    words += f" taken as {units[1] or 'the same'}" if None in units else f" to {units[1]}"
    steps = [f"times {factor:.6g}"] * (factor != 1) + [f"plus {offset:.6g}"] * (offset != 0)
    phrases = [words + f" ({', '.join(steps)})" * bool(steps)]
    if not found.is_by_name:
        phrases.append(f"matched as {found.observed}")
    if sources := values.attrs.get(DERIVED_FROM):
        phrases.append(f"{values.name} is computed from {' and '.join(sources.split())}")
    return phrases + [f"{field.name} is {found.words}"] * bool(found.words)


def _describe_error(observed: ObservedVariable) -> str:
    options, error = observed.options, observed.error
    if options.error_covariance is not None or options.perturbations is not None:
        return f"errors from {'error_covariance' if options.perturbations is None else 'draws'}"
    if error is None:
        return "no error is stated, so one must be fitted"
    return f"error {getattr(error, 'name', None) or describe(error)}"
