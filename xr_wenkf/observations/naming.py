"""Which variable of the model a column of observations observes."""

import difflib
import re
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from xr_wenkf.aliases import Attrs, Operator
from xr_wenkf.containers import UNNAMED
from xr_wenkf.models.base import Derived
from xr_wenkf.models.known import standard_name_of
from xr_wenkf.observations.quantities import described_quantities
from xr_wenkf.observations.sets import Observations
from xr_wenkf.observations.vectors import earth_relative
from xr_wenkf.warning import warn

# What else can serve for a quantity, the best first.
_SERVED_BY = {
    r"sea_surface_(\w+_)?temperature": (
        "sea_surface_temperature",
        "sea_water_potential_temperature",
        "sea_water_temperature",
        "sea_water_conservative_temperature",
    ),
    r"sea_surface_salinity": ("sea_surface_salinity", "sea_water_salinity"),
    r"sea_water_(practical_)?salinity": ("sea_water_salinity", "sea_water_practical_salinity"),
    r"sea_water_temperature": ("sea_water_temperature", "sea_water_potential_temperature"),
}
_COLDEST_AIR = 150  # K. WRF's T, a departure from 300 K, is mostly below it.


class Counterpart(NamedTuple):
    """What a column observes: a model variable, or a field that `operator` derives."""

    variable: Hashable
    operator: Operator | None = None


def fields_of(model: xr.Dataset) -> list[Hashable]:
    """The names of the floating-point variables, which are those that can be observed."""
    return [name for name in model.data_vars if model.variables[name].dtype.kind == "f"]


def find_counterpart(
    name: Hashable, values: xr.Variable | None, options: Observations, model: xr.Dataset, sole: bool
) -> Counterpart | None:
    """Find what the column `name` observes, or None. `sole` means it is the only column."""
    chosen, attrs = options.variable, {} if values is None else values.attrs
    if isinstance(chosen, Mapping):
        chosen = chosen.get(name)
    elif not sole and chosen != name:
        chosen = None
        if options.variable is not None:
            return None
    if options.predicted is not None:
        return Counterpart(next(label for label in (chosen, name, UNNAMED) if label is not None))
    if options.operator is not None:
        label = next(label for label in (chosen, name, "derived") if label is not None)
        return Counterpart(label, options.operator)
    standard = standard_name_of(name, attrs)
    stored = chosen if chosen is not None else _by_name(name, options, model, sole)
    if stored is not None and stored not in model.data_vars:
        standard, stored = standard_name_of(stored, {}) or str(stored), None
    if stored is not None and str(name).lower() == "t" and _is_true_temperature(values):
        standard = standard or "air_temperature"
    for derived in _derived(model) if standard or stored is None else ():
        if derived.standard_name == (standard or name) and stored in (None, derived.stands_for):
            return _as_counterpart(derived)
    if stored is None and chosen is not None:
        raise ValueError(explain_no_match([chosen], model))
    if stored is None and standard and not isinstance(options.values, xr.DataArray):
        return _by_standard_name(standard, model)
    return None if stored is None else Counterpart(stored)


def _by_name(
    name: Hashable, options: Observations, model: xr.Dataset, sole: bool
) -> Hashable | None:
    if name in model.data_vars:
        return name
    known = fields_of(model)
    if len(known) == 1 and sole and (name in (None, "value") or known[0] == UNNAMED):
        return known[0]
    alike = [other for other in known if str(other).lower() == str(name).lower()]
    return alike[0] if len(alike) == 1 and not isinstance(options.values, xr.DataArray) else None


def _by_standard_name(standard: str, model: xr.Dataset) -> Counterpart | None:
    others = next((names for kind, names in _SERVED_BY.items() if re.fullmatch(kind, standard)), ())
    known = {name: model.variables[name].attrs for name in fields_of(model)}
    described = {derived.standard_name: derived for derived in described_quantities(model)}
    for wanted in (standard, *others):
        if wanted in described:
            return _as_counterpart(described[wanted])
        stated = [name for name, attrs in known.items() if attrs.get("standard_name") == wanted]
        usual = [name for name, attrs in known.items() if standard_name_of(name, attrs) == wanted]
        if found := stated or usual:
            return Counterpart(found[0]) if len(found) == 1 else None
    return None


def _as_counterpart(derived: Derived) -> Counterpart:
    name = derived.standard_name if derived.compute else derived.stands_for
    return Counterpart(name, derived.compute)


def _derived(model: xr.Dataset) -> list[Derived]:
    return [*described_quantities(model), *earth_relative(model)]


def _is_true_temperature(values: xr.Variable | None) -> bool:
    if values is None or values.chunks or values.dtype.kind not in "iuf":
        return False
    units = str(values.attrs.get("units", "K")).lower()
    known = values.values[np.isfinite(values.values)]
    in_kelvin = re.search(r"k(elvin)?$", units)
    return not in_kelvin or bool(len(known) and np.median(known) > _COLDEST_AIR)


def warn_of_another_quantity(values: xr.DataArray, variable: Hashable, attrs: Attrs) -> None:
    """Warn if in-situ, potential or conservative temperatures are compared as one."""
    kinds = [str(a.get("standard_name")) for a in (values.attrs, attrs)]
    pattern = r"(air|sea_water)_(potential_|conservative_)?temperature"
    if kinds[0] != kinds[1] and all(re.fullmatch(pattern, kind) for kind in kinds):
        warn(
            f"{values.name!r} is {kinds[0]}, but {variable!r} is {kinds[1]}, and they are compared "
            "as they are. Convert the observations, or pass an operator."
        )


def explain_no_match(names: Sequence[Hashable], model: xr.Dataset) -> str:
    """The error message for columns that match no model variable."""
    known = fields_of(model)
    near = [n for name in names for n in difflib.get_close_matches(str(name), map(str, known), 1)]
    derived = list(dict.fromkeys(d.standard_name for d in _derived(model)))
    return (
        f"No variable of the ensemble matches {', '.join(map(repr, names))}. "
        + (f"Did you mean {near[0]!r}? " if near else "")
        + f"The candidates are {known}{f', and from those {derived}' if derived else ''}. "
        "Rename the observations, or name the variable with Observations(..., variable=...) or "
        "--variable."
    )
