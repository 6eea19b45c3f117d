"""The role of a coordinate or a dimension, from its CF attributes or its usual name."""

import re
from collections.abc import Hashable, Mapping
from functools import cache, lru_cache
from typing import Any

VERTICAL = frozenset({"pressure", "height", "depth", "level"})
AXIS_OF = {"longitude": "x", "x": "x", "latitude": "y", "y": "y"}

_STAGGER = r"(_?(stag|rho|psi|face|edge|cent(er|re)|left|right|half|[tuvwcfghq]))?"
_NAMES = {
    "member": r"members?|number|reali[sz]ations?|ensemble|ens|mem|(ens|ensemble)_?member|member_id",
    "longitude": rf"(nav_|x|geo|[tu])?(lon|long|longitude|lng){_STAGGER}|glam[tuvf]",
    "latitude": rf"(nav_|x|geo|[tu])?(lat|latitude){_STAGGER}|gphi[tuvf]",
    "x": rf"(x|xi|west_east|rlon|grid_x|easting){_STAGGER}|n?i|i_g|nx|nlon|x_grid_\w|xaxis_\d",
    "y": rf"(y|eta|south_north|rlat|grid_y|northing){_STAGGER}|n?j|j_g|ny|nlat|y_grid_\w|yaxis_\d",
    "pressure": r"pres|press|pressure(_level)?|plev\d*|air_pressure|isobaric\w*|pfull|phalf",
    "depth": rf"(depth|gdept|gdepw){_STAGGER}|nav_lev|st_ocean",
    "height": r"height|altitude|alt|elev|elevation",
    "level": rf"(z|lev|level|layer|bottom_top|sigma){_STAGGER}|s_rho|s_w|k|nk|nz|zaxis_\d",
    "time": r"(valid_|ocean_|obs_|x|date_?)?times?|time_(counter|centered)|date|timestamp",
}
_PRESSURE_UNITS = re.compile(r"[hk]?pa|(hecto|kilo)?pascals?|mb|(m|d|milli|deci)?bars?")
_MASK_NAMES = re.compile(r"[tuvf]?mask(_\w+)?|\w+_mask|(land|sea|ocean)mask|wet|lsm|land")
_INTERMITTENT = re.compile(r"rain|precip|snowfall|graupel|hail|^(pr|tp|prate|prec[tcl]?)$")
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


@lru_cache(maxsize=4096)
def role_of_name(name: Hashable) -> str | None:
    """The role that a name usually has."""
    text = str(name).lower()
    return next((role for role, pattern in _NAMES.items() if re.fullmatch(pattern, text)), None)


def stated_role(attrs: Mapping[Any, Any]) -> str | None:
    """The role that CF attributes state, with every vertical one as "level"."""
    texts = {key: value for key, value in attrs.items() if isinstance(value, str)}
    if not texts:
        return None
    return next((role for role, key, values in _criteria() if texts.get(key) in values), None)


def role_of(name: Hashable, attrs: Mapping[Any, Any]) -> str | None:
    """One of member, longitude, latitude, x, y, pressure, height, depth, level and time."""
    stated, usual = stated_role(attrs), role_of_name(name)
    units, standard = str(attrs.get("units", "")).lower(), str(attrs.get("standard_name", ""))
    if stated in ("x", "y") and AXIS_OF.get(usual or "") == stated and not standard:
        return usual if not units or units.startswith("deg") else stated
    role = stated or usual
    if role not in VERTICAL:
        return role
    if _PRESSURE_UNITS.fullmatch(units) or standard == "air_pressure":
        return "pressure"
    positive = str(attrs.get("positive", "")).lower()
    if standard == "depth" or (positive == "down" and units in ("m", "km", "cm", "meters")):
        return "depth"
    if "height" in standard or standard == "altitude":
        return "height"
    if positive == "up" and units in ("m", "km", "cm", "meters"):
        return "height"
    return usual if usual in VERTICAL else "level"


def is_mask(name: Hashable, attrs: Mapping[Any, Any]) -> bool:
    """Whether a variable looks like a land-sea mask."""
    standard = str(attrs.get("standard_name", ""))
    return standard in _MASK_STANDARD_NAMES or bool(_MASK_NAMES.fullmatch(str(name).lower()))


def is_intermittent(name: Hashable, attrs: Mapping[Any, Any]) -> bool:
    """Whether a variable is named as a kind of precipitation."""
    texts = (str(text).lower() for text in (name, attrs.get("standard_name")))
    return any(
        _INTERMITTENT.search(text.replace("terrain", "").replace("strain", "")) for text in texts
    )


def marks_land(name: Hashable, attrs: Mapping[Any, Any]) -> bool:
    """Whether a mask is nonzero on the cells to leave out."""
    if "standard_name" in attrs:
        return str(attrs["standard_name"]).startswith("land_")
    return bool(re.fullmatch(r"(is_?)?land(_?mask)?|lsm", str(name).lower()))
