"""The values that a quantity can take, by what it is. Humidity, for one, is never negative.

A name says what it is by the last words before its first preposition. So a "mass concentration of
chlorophyll" is a concentration, but a "tendency of humidity" or a "moisture flux" is neither.
"""

import math
import re
from collections.abc import Hashable
from typing import NamedTuple

from xr_wenkf.aliases import Attrs
from xr_wenkf.metadata.quantities import SEA_LEVEL, SPEED, VELOCITY, identify
from xr_wenkf.models.names import stated_standard_name

_PREPOSITION = re.compile(r" (of|in|at|on|due to|from|over|above|below|by|for|per|assuming) .*")
_FRACTIONS = r"(area|volume|cloud|ice|cover) fraction|albedo|(cloud|snow|ice) ?cover"
_AMOUNTS = (
    r"humidity|mixing ratio|(mass|mole) fraction|concentration|salinity|chl(orophyll)? ?a?|moisture"
    r"|thickness|amount|(mass|mole|moisture|water|ice) content|(ice|snow) volume|snow( ?depth)?"
    r"|water equivalent|speed|gust|(precip(itation)?|rain(fall)?|snowfall)( rate| flux)?"
    r"|runoff( flux)?|discharge|streamflow|river flow|significant (wave )?height|leaf area index"
    r"|kinetic energy|visibility|optical depth"
)
_OF_A_RIVER = "water volume transport in river channel"
# Anywhere in a name, these make a signed quantity of another.
_SIGNED = re.compile(
    r"\b(log\d*|ln|error|bias(?! corr| adj)|net|minus)\b"
    r"|\b(x|y|u|v|zonal|meridional|radial|vertical|(up|down|east|north)ward)\b"
    r"|direction|anomal|perturb|standardi[sz]ed|change|increment|evapo|sublimation|transpiration"
)
_SIGNED_UNITS = re.compile(r"k|(deg(rees?)?|°) ?[cf]|celsius|w ?/? ?m.*|(log|ln|db).*")
# Usual short names, which count unless a long name ends in something other than `_SUBSTANCES`.
_SHORT_FRACTIONS = r"sic|aicen?|tcc|clt|fsca|scf|cldfra"
_SHORT_AMOUNTS = (
    r"q[vcrsg2]?|q(vapor|cloud|rain|snow|ice)|sphum|rh|hurs?|tp|pr|prate|prec[tcl]?|rainn?c"
    r"|swe|sneqv|snowh|sn[dw]|sd|(si)?thick|hice|ws|ff|si10|sfcwind|sm|smois|mrsos?|dis|flow"
    r"|no3|po4|o2|co2|ch4|conc|lai|aod\w*|tke"
)
_SUBSTANCES = r"water|vapou?r|snow|rain|ice|cloud|wind|flow"
_QUALIFIERS = re.compile(r"( (\d+ ?[a-z]{0,3}|[cm]?m|mean|max|min|total|top|sfc|surface|daily))+$")
_COMPONENT = re.compile(r"[uv]([onb]|bar|\d+m?)?|[uvw]_?(vel|wind)\w*")
_WHOLE = dict.fromkeys(("%", "percent", "percentage"), 100.0) | dict.fromkeys(
    (
        "",
        "1",
        "-",
        "fraction",
        "none",
        "0-1",
        "(0-1)",
        "(0 - 1)",
        "m3 m-3",
        "m3/m3",
        "m**3 m**-3",
        "m2 m-2",
    ),
    1.0,
)


class PhysicalRange(NamedTuple):
    """The ends that a quantity cannot pass."""

    floor: float = -math.inf
    ceiling: float = math.inf
    is_stated: bool = False  # by a standard name, and not only by a usual name
    is_signed: bool = False  # known to have no ends, as a component of a velocity


def find_physical_range(name: Hashable, attrs: Attrs, trusts_short: bool = True) -> PhysicalRange:
    """The range of a variable, by its standard name, or else by its long name or its name."""
    quantity, stated = identify(name, attrs), stated_standard_name(name, attrs)
    units = str(attrs.get("units", "")).strip().lower()
    is_a_component = quantity.what == VELOCITY and quantity.kind not in (SPEED, "gust")
    if is_a_component or quantity.what == SEA_LEVEL:
        return PhysicalRange(is_signed=True)
    short = str(name).lower()
    long_name = str(attrs.get("long_name", short)).lower()
    phrases = [stated] if stated else [long_name, short, quantity.standard_name or ""]
    phrases = [_as_words(phrase) for phrase in phrases]
    if not stated and _COMPONENT.fullmatch(short):
        return PhysicalRange(is_signed=True)
    if (
        _SIGNED_UNITS.fullmatch(units)
        or short.startswith("log")
        or any(map(_SIGNED.search, phrases))
    ):
        return PhysicalRange()
    heads = [_PREPOSITION.sub("", phrase) for phrase in phrases]
    agrees = short in phrases[0].split() or long_name == short or _ends_in(_SUBSTANCES, heads[:1])
    usual = short if trusts_short and not stated and agrees else ""
    if _ends_in(_FRACTIONS, heads) or re.fullmatch(_SHORT_FRACTIONS, usual):
        return PhysicalRange(0.0, _WHOLE.get(units, math.inf), is_stated=bool(stated))
    if _OF_A_RIVER in phrases:  # which a tide may reverse, so the members must agree
        return PhysicalRange(0.0)
    is_a_pollutant = quantity.kind == "amount"
    if is_a_pollutant or _ends_in(_AMOUNTS, heads) or re.fullmatch(_SHORT_AMOUNTS, usual):
        return PhysicalRange(0.0, is_stated=bool(stated))
    return PhysicalRange()


def _as_words(name: str) -> str:
    """The words of a name, up to any bracket or comma, less any height or unit at its end."""
    words = " ".join(re.findall(r"[^\W_]+", re.sub(r"[(\[,].*", "", name)))
    return _QUALIFIERS.sub("", words)


def _ends_in(pattern: str, heads: list[str]) -> bool:
    return any(re.search(rf"\b({pattern})$", head) for head in heads)
