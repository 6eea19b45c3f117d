"""The role of a coordinate or a dimension, from its CF attributes or its usual name."""

import re
from collections.abc import Hashable
from functools import cache

import numpy as np

from xr_wenkf.aliases import Attrs
from xr_wenkf.models.base import (
    ABOVE_GROUND,
    ALTITUDE,
    DEPTH,
    ELEVATION,
    HEIGHT,
    LEVEL,
    PRESSURE,
    SEA_PRESSURE,
)
from xr_wenkf.models.cf import QUANTITIES
from xr_wenkf.models.names import meaning_of_name, quantity_of, standard_name_of

VERTICAL = frozenset({"pressure", "height", "depth", "level"})
AXIS_OF = {"longitude": "x", "x": "x", "latitude": "y", "y": "y"}

_ROLE_OF_QUANTITY = {
    PRESSURE: "pressure",
    SEA_PRESSURE: "pressure",
    DEPTH: "depth",
    LEVEL: "level",
    **dict.fromkeys((ALTITUDE, ABOVE_GROUND, HEIGHT, ELEVATION), "height"),
}
_MASK_NAMES = re.compile(r"[tuvf]?mask(_\w+)?|\w+_mask|(land|sea|ocean)mask|wet(_[cev])?|lsm|land")
_INTERMITTENT = re.compile(r"rain|precip|snowfall|graupel|hail|^(pr|tp|prate|prec[tcl]?)$")
_WATER = re.compile(
    r"(?<![a-z])(lwe|swe|sneqv|water|moisture|runoff|evap\w*|tcwv?|pwa?t|prw|prcp|apcp|snow_amount)(?![a-z])"
)
_DIRECTION = re.compile(r"(?<![a-z])(direction|w?dir|mwd|heading|bearing|azimuth|phase)(?![a-z])")
_MASK_STANDARD_NAMES = ("sea_binary_mask", "land_binary_mask")


@cache
def _criteria() -> list[tuple[str, str, frozenset[str]]]:
    """(role, attribute, values), most specific first, from cf-xarray's tables."""
    from cf_xarray.criteria import coordinate_criteria

    keys = {"longitude": "longitude", "latitude": "latitude", "X": "x", "Y": "y", "T": "time"}
    rules = [
        ("member", "standard_name", frozenset({"realization"})),
        ("member", "axis", frozenset({"E"})),
        ("member", "_CoordinateAxisType", frozenset({"Ensemble"})),
        ("time", "standard_name", frozenset({"forecast_reference_time"})),
    ]
    for key, role in (keys | {"vertical": "level", "Z": "level"}).items():
        rules += [(role, name, frozenset(v)) for name, v in coordinate_criteria[key].items()]
    return rules


def role_of_name(name: Hashable, meaning: str | None = None) -> str | None:
    """The role that a name usually has, or that of the `meaning` which a description gives it."""
    meaning = meaning or meaning_of_name(name)
    return _ROLE_OF_QUANTITY.get(meaning or "", meaning)


def stated_role(attrs: Attrs) -> str | None:
    """The role that CF attributes state, with every vertical one as "level"."""
    texts = {key: value for key, value in attrs.items() if isinstance(value, str)}
    if not texts:
        return None
    return next((role for role, key, values in _criteria() if texts.get(key) in values), None)


def role_of(name: Hashable, attrs: Attrs, meaning: str | None = None) -> str | None:
    """What a coordinate is: member, longitude, latitude, x, y, time, a vertical role, or None."""
    stated, usual = stated_role(attrs), role_of_name(name, meaning)
    units, standard = str(attrs.get("units", "")).lower(), str(attrs.get("standard_name", ""))
    if stated in ("x", "y") and AXIS_OF.get(usual or "") == stated and not standard:
        return usual if not units or units.startswith("deg") else stated
    if is_sea_floor(attrs):
        return None
    role = stated or usual
    if role is None and standard in QUANTITIES:
        role = "level"
    return _ROLE_OF_QUANTITY[quantity_of(name, attrs, meaning)] if role in VERTICAL else role


def is_sea_floor(attrs: Attrs) -> bool:
    """Whether a variable is the depth of the sea floor, which is no position whatever its name."""
    return str(attrs.get("standard_name")).startswith("sea_floor_depth")


def is_mask(name: Hashable, attrs: Attrs) -> bool:
    """Whether a variable looks like a land-sea mask."""
    standard = str(attrs.get("standard_name", ""))
    return standard in _MASK_STANDARD_NAMES or bool(_MASK_NAMES.fullmatch(str(name).lower()))


def is_intermittent(name: Hashable, attrs: Attrs) -> bool:
    """Whether a variable is named as a kind of precipitation."""
    texts = (str(text).lower() for text in (name, attrs.get("standard_name")))
    words = (text.replace("terrain", "").replace("strain", "") for text in texts)
    return any(map(_INTERMITTENT.search, words))


def is_direction(name: Hashable, attrs: Attrs) -> bool:
    """Whether a variable is named as a direction or a phase."""
    words = f"{name} {attrs.get('standard_name', '')} {attrs.get('long_name', '')}"
    return bool(_DIRECTION.search(words.lower()))


def substance_of(name: Hashable, attrs: Attrs) -> str | None:
    """The substance that a variable measures: "salt", "ice", liquid "water" or a sea "solute"."""
    text = f"{standard_name_of(name, attrs)} {name}".lower()
    if "salinity" in text:
        return "salt"
    if re.search(r"_in_sea_water\b", text):
        return "solute"
    if re.search(r"snow_?(depth|thick|h\b)|ice_?thick|snod|sithick|\bh[si]\b", text):
        return "water" if "lwe" in text else "ice"
    return "water" if _WATER.search(text) or is_intermittent(name, attrs) else None


def is_never_zero(name: Hashable, attrs: Attrs) -> bool:
    """Whether a variable is a sea temperature or salinity, where zeros can only be land."""
    standard = str(standard_name_of(name, attrs))
    return bool(re.fullmatch(r"sea_(water|surface)_\w*(salinity|temperature)", standard))


def marks_land(name: Hashable, attrs: Attrs) -> bool:
    """Whether a mask is nonzero on the cells to leave out, by its flags or else its name."""
    zero = _meaning_of_zero(attrs)
    if zero in ("land", "water", "sea", "ocean"):
        return zero != "land"
    if "standard_name" in attrs:
        return str(attrs["standard_name"]).startswith("land_")
    return bool(re.fullmatch(r"(is_?)?land(_?mask)?|lsm", str(name).lower()))


def _meaning_of_zero(attrs: Attrs) -> str:
    """The word for 0 among a variable's CF flags, or in the `option_0` of ROMS and CROCO."""
    words = str(attrs.get("flag_meanings", "")).split()
    meanings = dict(zip(np.ravel(attrs.get("flag_values", ())), words, strict=False))
    return str(meanings.get(0, attrs.get("option_0", ""))).strip().lower()
