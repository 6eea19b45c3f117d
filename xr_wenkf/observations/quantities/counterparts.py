"""Which quantity of the model a column of observations observes."""

import difflib
import re
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from xr_wenkf.aliases import Operator
from xr_wenkf.containers import UNNAMED
from xr_wenkf.metadata.quantities import (
    AIR,
    ANY_MEDIUM,
    IN_SITU,
    SALINITY,
    SEA,
    SPEED,
    TEMPERATURE,
    VELOCITY,
    Quantity,
    from_standard_name,
    identify,
)
from xr_wenkf.metadata.units import COLDEST_KELVIN
from xr_wenkf.observations.quantities.column import Column
from xr_wenkf.observations.quantities.conversions import can_convert
from xr_wenkf.observations.quantities.offers import MAGNITUDE, Offer, Offers, fields_of
from xr_wenkf.observations.sets import Observations
from xr_wenkf.warning import warn

_FLOWS = {AIR: "wind", SEA: "sea_water_velocity"}
# How far an offer is from an observed quantity: by its levels, its kind, its rank and its name.
Cost = tuple[int, ...]


class NoCounterpartError(ValueError):
    """A column has no counterpart, for a reason that names both sides."""


class Counterpart(NamedTuple):
    """What a column observes: a model variable, or a field that `operator` derives."""

    variable: Hashable
    operator: Operator | None = None
    observed: Quantity = Quantity()  # what the column is
    modelled: Quantity = Quantity()
    cost: Cost = ()  # of columns that observe the same, the lowest is the most direct
    words: str = ""  # what `operator` computes
    is_by_name: bool = True  # whether the column has the variable's name, or was mapped to it
    # An optional counterpart is used only if the column has an error, and any level that is needed.
    is_optional: bool = False
    source: Hashable | None = None  # the stored variable that `operator` mainly reads


def find_counterpart(
    column: Column, options: Observations, model: Offers, sole: bool
) -> Counterpart | None:
    """Find what a column observes, or None. `sole` means that it is the only column.

    A shared name decides, unless the metadata say that the two are different quantities.
    """
    name, chosen = column.name, options.variable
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
    stored = chosen if chosen is not None else _by_name(name, model.dataset, sole)
    if stored is not None and stored not in model.dataset.data_vars:
        return _by_chosen_quantity(column, stored, model)
    if stored is not None:
        return _by_stored_variable(column, stored, model, is_chosen=chosen is not None)
    return _by_quantity(column, column.quantity, model.every)


def _by_name(name: Hashable, model: xr.Dataset, sole: bool) -> Hashable | None:
    if name in model.data_vars:
        return name
    fields = fields_of(model)
    is_the_only = len(fields) == 1 and sole and (name in (None, "value") or fields[0] == UNNAMED)
    return fields[0] if is_the_only else None


def _by_chosen_quantity(column: Column, chosen: Hashable, model: Offers) -> Counterpart:
    """The counterpart where `variable=` gives a standard name, and so says what the column is."""
    usual = identify(chosen, {})
    quantity = usual if usual.what or usual.standard_name else from_standard_name(str(chosen))
    if (counterpart := _by_quantity(column, quantity, model.every)) is None:
        raise ValueError(explain_no_match({chosen: Quantity()}, model))
    observed = column.quantity
    if (
        observed.is_stated
        and observed.what == quantity.what
        and can_convert(observed, counterpart.modelled, column)
    ):
        counterpart = counterpart._replace(observed=observed)
    return counterpart._replace(is_optional=False)


def _by_stored_variable(
    column: Column, stored: Hashable, model: Offers, is_chosen: bool
) -> Counterpart:
    """The counterpart of a column that is named for the variable `stored`, or mapped to it."""
    observed = column.quantity
    is_air = (
        str(column.name).lower() == "t"
        and not observed.what
        and _is_true_temperature(column.values)
    )
    if is_air and (
        counterpart := _by_quantity(column, identify("ta", {}), _computed_from(stored, model))
    ):
        return counterpart._replace(is_by_name=True)
    # A column that has a variable's name and says nothing more is taken for that variable.
    if column.name == stored and not observed.is_stated:
        return Counterpart(stored)
    if (offer := model.stored.get(stored)) is None:
        return Counterpart(stored)
    if counterpart := _by_quantity(column, observed, _computed_from(stored, model)):
        return counterpart._replace(is_by_name=True, is_optional=False)
    modelled = offer.quantity
    if not observed.is_stated and _says_no_kind(column, stored):
        observed = observed._replace(kind=None)
    if not _contradict(observed, modelled, column):
        names = observed.standard_name, modelled.standard_name
        is_in_doubt = (
            observed.is_stated and modelled.is_stated and not (observed.what and modelled.what)
        )
        if is_in_doubt and all(names) and names[0] != names[1] and not is_chosen:
            warn(
                _describe_difference(column, observed, offer)
                + ", and they are compared as they are."
            )
        cost = _find_cost(column, observed, offer) or ()
        return Counterpart(stored, observed=observed, modelled=modelled, cost=cost)
    if is_chosen:
        warn(
            f"{_describe_difference(column, observed, offer)}, and they are compared as they are. "
            "Convert the observations, or pass an operator."
        )
    elif observed.is_stated:
        if counterpart := _by_quantity(column, observed, model.every):
            return counterpart
        raise NoCounterpartError(
            f"{_describe_difference(column, observed, offer)}, and nothing converts the one to the "
            "other. If they are the same after all, say so with variable= or --variable."
        )
    return Counterpart(stored)


def _says_no_kind(column: Column, stored: Hashable) -> bool:
    """Whether a column's name is the variable's, or one like `salt`, which fits any kind."""
    units, name = str(column.values.attrs.get("units")).lower(), str(column.name).lower()
    return name in (str(stored).lower(), "salt", "so", "salinity") and not units.startswith("ps")


def _describe_difference(column: Column, observed: Quantity, offer: Offer) -> str:
    modelled = str(offer.quantity) or "not in that medium"
    return f"{column.name!r} is {observed}, but the model's {offer.variable!r} is {modelled}"


def _computed_from(stored: Hashable, model: Offers) -> list[Offer]:
    """The fields computed from a stored variable, which a column of its name may really mean."""
    return [offer for offer in model.every if offer.operator and offer.variable == stored]


def _with_kind(quantity: Quantity) -> Quantity:
    """A measured temperature is in situ, unless it says otherwise."""
    is_bare = quantity.what == TEMPERATURE and not quantity.kind
    return quantity._replace(kind=IN_SITU) if is_bare else quantity


def _contradict(observed: Quantity, modelled: Quantity, column: Column) -> bool:
    """Whether two quantities are known to differ, in a way that cannot be converted."""
    if not set(observed.media) & set(modelled.media):
        return True
    if observed.statistic and not modelled.statistic and observed.is_stated and modelled.is_stated:
        return True
    if not (observed.what and modelled.what and (modelled.is_stated or modelled.kind)):
        return False
    if observed.what != modelled.what:
        return modelled.is_stated
    is_kind_certain = modelled.is_stated or observed.what == TEMPERATURE
    is_alike = observed.kind == modelled.kind or not (observed.kind and modelled.kind)
    return is_kind_certain and not (is_alike or can_convert(observed, modelled, column))


def _by_quantity(column: Column, observed: Quantity, offers: Sequence[Offer]) -> Counterpart | None:
    """The offer that gives a quantity most directly. Two that are equally good are refused."""
    observed = _with_kind(observed)
    ranked = [(cost, offer) for offer in offers if (cost := _find_cost(column, observed, offer))]
    if not ranked:
        return None
    cost = min(cost for cost, _ in ranked)
    best, *others = [offer for its_cost, offer in ranked if its_cost == cost]
    if others and not best.operator:
        raise NoCounterpartError(
            f"{column.name!r} is {observed}, and so is each of the model's "
            f"{[offer.variable for offer in (best, *others)]}. Choose with variable= or --variable."
        )
    label = _name_computed(observed, best.quantity) if best.operator else best.variable
    is_optional = best.rank == MAGNITUDE or column.is_optional
    if is_optional and best.has_levels and not column.has_level:
        return None
    return Counterpart(
        variable=label,
        operator=best.operator,
        observed=observed,
        modelled=best.quantity,
        cost=cost,
        words=best.words,
        is_by_name=False,
        is_optional=is_optional,
        source=best.variable,
    )


def _name_computed(observed: Quantity, modelled: Quantity) -> str:
    """The name under which a computed field appears in reports, and in a mapping of errors."""
    if modelled.standard_name:
        return modelled.standard_name
    flow = _FLOWS.get(observed.media[0], "sea_ice_velocity")
    name = (
        f"{flow.removesuffix('_velocity')}_speed"
        if observed.kind == SPEED
        else f"{observed.kind}_{flow}"
    )
    return f"{name}_10m" if str(observed.standard_name).endswith("_10m") else name


def _find_cost(column: Column, observed: Quantity, offer: Offer) -> Cost | None:
    """How well an offer serves a quantity: by its levels, its kind, and how direct it is."""
    modelled = offer.quantity
    is_same = (
        observed.standard_name is not None and observed.standard_name == modelled.standard_name
    )
    kind = 0 if is_same else _compare_kinds(observed, modelled, column)
    if kind is None or not (is_same or _share_a_medium(observed, modelled)):
        return None
    if observed.statistic != modelled.statistic or (observed.at_surface and offer.is_off_surface):
        return None
    if observed.is_aloft and modelled.at_surface:
        return None
    if (
        modelled.at_surface
        and SEA in modelled.media
        and len(observed.media) > 1
        and AIR not in observed.media
    ):
        return None  # a temperature at some depth may be the soil's
    is_aloft = column.is_aloft and not observed.at_surface
    if observed.media[0] == AIR and observed.at_surface and offer.has_levels:
        return None
    is_level_known = offer.has_levels or modelled.at_surface  # a bare plane may lie at any level
    levels = 2 * (offer.has_levels != is_aloft) if is_level_known else int(is_aloft)
    return levels, kind, offer.rank, not is_same


def _share_a_medium(observed: Quantity, modelled: Quantity) -> bool:
    """Whether two quantities may be matched by their media.

    A name such as `temp` counts as the air's unless its levels rule that out, but `u` as any.
    """
    if any(q.standard_name and q.media == ANY_MEDIUM for q in (observed, modelled)):
        return False  # such as a surface_temperature, which may be that of land or of water
    takes_any = modelled.what == VELOCITY or AIR not in modelled.media
    return (
        observed.media[0] == modelled.media[0]
        or (takes_any and observed.media[0] in modelled.media)
        or (AIR not in observed.media and modelled.media[0] in observed.media)
    )


def _compare_kinds(observed: Quantity, modelled: Quantity, column: Column) -> int | None:
    """0 for the same kind, 1 for one that is not stated, 2 for a conversion, and else None."""
    if not observed.what or observed.what != modelled.what:
        return None
    if observed.kind == modelled.kind:
        return 0
    if observed.kind and modelled.kind:
        return 2 if can_convert(observed, modelled, column) else None
    is_plain = observed.what == SALINITY or observed.kind == IN_SITU or observed.media == (SEA,)
    return 1 if is_plain else None


def _is_true_temperature(values: xr.Variable) -> bool:
    """Whether values are a temperature, and not a departure from 300 K as WRF's T is."""
    if values.chunks or values.dtype.kind not in "iuf":
        return False
    units = str(values.attrs.get("units", "K")).lower()
    finite = values.values[np.isfinite(values.values)]
    in_kelvin = re.search(r"k(elvin)?$", units)
    return not in_kelvin or bool(len(finite) and np.median(finite) > COLDEST_KELVIN)


def explain_no_match(quantities: Mapping[Hashable, Quantity], model: Offers) -> str:
    """The error message for columns that match no model variable, with what each side is."""
    fields = fields_of(model.dataset)
    names = list(quantities)
    folded = {str(name).lower(): name for name in fields}
    alike = (difflib.get_close_matches(str(name).lower(), folded, 1) for name in names)
    near = [folded[text] for texts in alike for text in texts]
    computed = (_name_offer(offer) for offer in model.every if offer.operator)
    derived = list(dict.fromkeys(computed))
    sides = []
    for name, observed in quantities.items():
        akin = (
            o for o in model.stored.values() if observed.what and o.quantity.what == observed.what
        )
        if offer := next(akin, None):
            sides.append(
                f"{name!r} is {observed}, but the model's {offer.variable!r} is {offer.quantity}. "
            )
    return (
        f"No variable of the ensemble matches {', '.join(map(repr, names))}. "
        + ("".join(sides[:3]) or (f"Did you mean {near[0]!r}? " if near else ""))
        + f"The candidates are {fields}{f', and from those {derived}' if derived else ''}. "
        "Rename the observations, or name the variable with Observations(..., variable=...) or "
        "--variable."
    )


def _name_offer(offer: Offer) -> str:
    return _name_computed(offer.quantity, offer.quantity)
