"""Read a model description from TOML. Every mistake is refused with the name of its key."""

import graphlib
import math
import re

from xr_wenkf.models import cf
from xr_wenkf.models.base import ABOVE_GROUND, ALTITUDE, DEPTH, LEVEL, PRESSURE
from xr_wenkf.models.description import (
    Amount,
    Budget,
    Choices,
    Connectivity,
    Description,
    Limit,
    Order,
    TimeLevels,
    Total,
)
from xr_wenkf.models.schema import (
    Reader,
    as_choices,
    as_count,
    as_formula,
    as_number,
    as_pattern,
    as_signs,
    as_switch,
    as_text,
    by_name,
    one_of,
    read_document,
    record,
    several,
)
from xr_wenkf.spelling import suggest

VERSION = 1

_QUANTITIES = {
    "pressure": PRESSURE,
    "above_ground": ABOVE_GROUND,
    "altitude": ALTITUDE,
    "depth": DEPTH,
}
_ROLES = {key: key for key in ("member", "longitude", "latitude", "x", "y", "time")}
_MEANINGS = _ROLES | _QUANTITIES | {"level": LEVEL}


def parse_description(text: str) -> Description:
    """The Description in `text`, or a ValueError that names the key at fault."""
    entries = read_document(text, _KEYS, VERSION)
    grid = entries.pop("grid", {})
    others = entries.pop("others", None)
    if others == "leave" and not entries.get("state"):
        raise ValueError('others = "leave" needs the key state, or nothing would be analysed.')
    names = {_MEANINGS[key]: grid.pop(key) for key in list(grid) if key in _MEANINGS}
    levels = entries.pop("levels", {}).items()
    return Description(
        text=text,
        names=names,
        levels=tuple((_QUANTITIES[key], formula) for key, choices in levels for formula in choices),
        analyses_others=others == "analyse" or not entries.get("state"),
        connectivity=grid.pop("corners", ()),
        **entries.pop("date", {}),
        **grid,
        **entries,
    )


def _any_pattern(value: object, key: str) -> str:
    patterns = several(as_pattern)(value, key)
    return "|".join(pattern.replace("{stagger}", cf.STAGGER) for pattern in patterns)


def _dimensions(value: object, key: str) -> tuple[tuple[str, tuple[str, ...]], ...]:
    table = by_name(several(as_text))(value, key)
    for pattern, dims in table.items():
        if len(set(named := list(filter(None, dims)))) < len(named):
            raise ValueError(f"{key}.{pattern} = {list(dims)} has one name twice.")
    return tuple(table.items())


def _derived(value: object, key: str) -> dict[str, Choices]:
    """The entries, with each after those that its formulas read."""
    table = by_name(as_choices, are_patterns=False)(value, key)
    reads = {
        name: [other for other in table if other != name and any(other in f.names for f in choices)]
        for name, choices in table.items()
    }
    try:
        return {name: table[name] for name in graphlib.TopologicalSorter(reads).static_order()}
    except graphlib.CycleError as problem:
        circle = problem.args[1]
        raise ValueError(
            f"{key}.{circle[0]} is derived from itself: {', '.join(circle)}."
        ) from None


def _limit(value: object, key: str) -> Limit:
    if value in ("inf", "+inf", "-inf"):
        return float(str(value))
    return as_choices(value, key) if isinstance(value, str | list) else float(as_number(value, key))


def _interval(read: Reader, is_finite: bool = False) -> Reader:
    def read_both(value: object, key: str) -> tuple[Limit, ...]:
        ends = several(read, 2)(value, key)
        numbers = [end for end in ends if not isinstance(end, tuple)]
        if len(numbers) == 2 and not (ends[0] < ends[1] or (ends[0] == ends[1] and not is_finite)):
            raise ValueError(f"{key} = {value!r} must be [lower, upper].")
        if is_finite and not all(map(math.isfinite, numbers)):
            raise ValueError(f"{key} = {value!r} must be finite.")
        return tuple(ends)

    return read_both


def _total(value: object, key: str) -> Total:
    entries = record({"along": as_text, "follows": as_choices, "at_most": as_number})(value, key)
    if {"follows", "at_most"} <= set(entries):
        raise ValueError(f"{key} has both follows and at_most. Keep one.")
    return Total(**entries)


def _budget(value: object, key: str) -> Budget:
    return Budget(**record({"weights": as_choices, "if_shared": as_switch})(value, key))


def _order(value: object, key: str) -> Order:
    entries = record({"rises_along": as_text, "falls_along": as_text, "per": as_formula})(
        value, key
    )
    if ("rises_along" in entries) == ("falls_along" in entries):
        raise ValueError(f"{key} needs either rises_along or falls_along.")
    if "rises_along" in entries:
        return Order(entries["rises_along"], 1, entries.get("per"))
    return Order(entries["falls_along"], -1, entries.get("per"))


def _amounts(value: object, key: str) -> tuple[Amount, ...]:
    read = record(dict.fromkeys(("tracers", "contents", "layers"), several(as_pattern)))
    table = by_name(read, are_patterns=False)(value, key)
    return tuple(Amount(as_formula(text, f"{key}.{text}"), **table[text]) for text in table)


def _time_levels(value: object, key: str) -> TimeLevels:
    read = record({"present": as_formula, "previous": as_formula}, required="present")
    return TimeLevels(**read(value, key))


def _corners(value: object, key: str) -> Connectivity:
    readers: dict[str, Reader] = {"name": as_text, "start": as_count, "counts": as_text}
    return Connectivity(**record(readers, required="name")(value, key))


def _formula_terms(value: object, key: str) -> str:
    kind = re.sub(r"\{\w+\}", "1", as_text(value, key).partition(" ")[0])
    if kind not in cf.FORMULAS:
        raise ValueError(f"{key} must begin with a CF standard name. {suggest(kind, cf.FORMULAS)}")
    return str(value)


def _terrain(value: object, key: str) -> Choices:
    if any(not formula.names for formula in as_choices(value, key)):
        raise ValueError(f"{key} = {value!r} must name a variable.")
    return as_choices(value, key)


_GRID: dict[str, Reader] = {
    **dict.fromkeys(_MEANINGS, _any_pattern),
    **dict.fromkeys(("surface_last", "positive_down", "nominal", "radians"), _any_pattern),
    "terrain": _terrain,
    "vectors": several(several(as_text, 2)),
    "corners": several(_corners),
    "cube": one_of("gnomonic"),
}
_KEYS: dict[str, Reader] = {
    "name": as_text,
    "recognize": as_signs,
    "optional": as_switch,
    "medium": several(one_of("air", "sea", "soil", "ice")),
    "state": several(as_pattern),
    "others": one_of("leave", "analyse"),
    "fixed": several(as_pattern),
    "unconstrained": several(as_pattern),
    "groups": several(as_text),
    "fill": several(as_number),
    "zero_is_land": as_switch,
    "dimensions": _dimensions,
    "halos": by_name(as_count),
    "copies": by_name(as_count),
    "time_levels": by_name(_time_levels, are_patterns=False),
    "latest_record": by_name(as_pattern, are_patterns=False),
    "units": by_name(as_text),
    "date": record({"day": as_choices, "seconds": as_choices}, required="day"),
    "grid": record(_GRID),
    "staggering": by_name(several(as_text, 2)),
    "levels": record(dict.fromkeys(_QUANTITIES, as_choices)),
    "formula_terms": by_name(_formula_terms, are_patterns=False),
    "observed": by_name(as_choices, are_patterns=False),
    "derived": _derived,
    "where": by_name(as_choices),
    "bounds": by_name(_interval(_limit)),
    "angles": by_name(_interval(as_number, is_finite=True)),
    "sums": by_name(_total, are_patterns=False),
    "totals": by_name(_budget, are_patterns=False),
    "order": by_name(_order, are_patterns=False),
    "amounts": _amounts,
}
