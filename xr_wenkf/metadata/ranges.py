"""The values that a quantity can take, by what it is. Humidity, for one, is never negative."""

import math
import re
from collections.abc import Hashable
from typing import NamedTuple

from xr_wenkf.aliases import Attrs
from xr_wenkf.metadata.quantities import SEA_LEVEL, SPEED, VELOCITY, identify
from xr_wenkf.metadata.roles import is_intermittent
from xr_wenkf.models.names import stated_standard_name

# Each pattern is searched for in a CF standard name, or in a name in the same form.
_FRACTION = re.compile(r"(area|volume|cloud|ice)_fraction|albedo|(cloud|snow|ice)_?cover")
_AMOUNT = re.compile(
    r"humidity|mixing_ratio|(mass|mole)_fraction|concentration|salinity|chlorophyll|moisture"
    r"|thickness|_amount|(mass|mole|water|ice)_content|snow_?(depth|water)|ice_volume"
    r"|(?<![a-z])speed|gust|precipitation|rainfall|snowfall|runoff|discharge|streamflow"
    r"|transport_in_river|significant_height|leaf_area_index|kinetic_energy|visibility"
)
# These make a signed quantity of any other.
_SIGNED = re.compile(
    r"tendency|anomal|perturbation|change|difference|increment|derivative|gradient|correction"
    r"|(?<![a-z])(log\d*|ln|net|bias|error|minus)(?![a-z])|logarithm|excess|deficit|balance"
    r"|evapo|sublimation|transpiration|(up|down|east|north)ward|divergence|convergence|advection"
    r"|covariance|product_of|vorticity|stream_?function"
)
# Usual short names. The first group is of fractions.
_SHORT = re.compile(
    r"(sic|aicen?|tcc|fsca|scf)|q[vcrsg]?|qvapor|sphum|rh|chl_?a?|swe|sneqv|snow[hd]?|sn[dw]|sd"
    r"|sithick|ws|ff|si10|sm|lai|aod\w*|tke|flow|conc|thick"
)
_COMPONENT = re.compile(r"[uvw](vel|ice|bar|wind|[onb]|\d+m?)?(_\w+)?|\w*velocity\w*")
_WHOLE = {"%": 100.0, "percent": 100.0} | dict.fromkeys(
    ("", "1", "-", "fraction", "(0 - 1)", "m3 m-3", "m3/m3", "m**3 m**-3", "m2 m-2"), 1.0
)


class PhysicalRange(NamedTuple):
    """The ends that a quantity cannot pass. A signed one, such as a velocity, has none."""

    floor: float = -math.inf
    ceiling: float = math.inf
    is_stated: bool = False  # by a standard name, and not only by a usual name
    is_signed: bool = False


def find_physical_range(name: Hashable, attrs: Attrs) -> PhysicalRange:
    """The range of a variable, by its standard name, or else by its name and its long name."""
    quantity, stated = identify(name, attrs), stated_standard_name(name, attrs)
    short = str(name).lower()
    words = stated or f"{short} {attrs.get('long_name', '')} {quantity.standard_name}"
    words = re.sub(r"\W+", "_", words.lower())
    is_a_component = quantity.what == VELOCITY and quantity.kind not in (SPEED, "gust")
    if is_a_component or quantity.what == SEA_LEVEL or _SIGNED.search(words):
        return PhysicalRange(is_signed=True)
    usual = None if stated else _SHORT.fullmatch(short)
    if _FRACTION.search(words) or (usual and usual[1]):
        whole = _WHOLE.get(str(attrs.get("units", "")).strip().lower(), math.inf)
        return PhysicalRange(0.0, whole, is_stated=bool(stated))
    if _AMOUNT.search(words) or usual or quantity.kind == "amount" or is_intermittent(name, attrs):
        return PhysicalRange(0.0, is_stated=bool(stated))
    return PhysicalRange(is_signed=bool(_COMPONENT.fullmatch(short)))
