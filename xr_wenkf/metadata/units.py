"""Conversion between units as NetCDF files spell them."""

import contextlib
import math
import re
import unicodedata
import warnings
from functools import cache
from typing import TYPE_CHECKING

from xr_wenkf.aliases import Attrs

if TYPE_CHECKING:
    import pint

_DEGREE = r"(deg(rees?)?|°|o)?[ _.]*"
_SPELLINGS = {
    rf"{_DEGREE}(c|celsius|centigrade)": "degC",
    rf"{_DEGREE}(f|fahrenheit)": "degF",
    rf"{_DEGREE}(k|kelvins?)": "K",
    r"(deg(rees?)?|°)([ _.]*(e|n|t|east|north|true))?": "degree",
    r"(deg(rees?)?|°)[ _.]*(w|s|west|south)": "-1 degree",
    r"rad(ians?)?": "radian",
    r"mb|hpa|hectopascal\(hpa\)": "hPa",
    r"pa": "Pa",
    r"db|dbars?|decibars?": "decibar",
    r"kts?": "knot",
    r"gpm|m(eters)? msl": "m",
    r"meters?(/| per )sec(onds?)?": "m/s",
    r"\(?0 ?- ?1\)?|fraction|unitless|dimensionless": "1",
    r"ppmv?": "1e-6",
    r"ppbv?": "1e-9",
    r"pptv": "1e-12",
}
_PRACTICAL = re.compile(r"psu|pss(-?78)?|ppt|practical.salinity.units?")
_MOLAR = re.compile(r"mol.*mol|pp[mb]v?|pptv")
_BY_MASS = re.compile(r"[knuµμm]?g(ram)?\b.*\b(k|kilo)?g")
# Lengths, speeds and ratios of masses, as a header in capitals has them.
_UPPER_CASE = re.compile(r"([KCM]?M|FT|FEET|MET(ER|RE)S?|KNOTS?|K?G)((/| )([SH]|KG|M[23]?)(-\d)?)?")
_UNSTATED = {"", "none", "unknown", "-"}
_DENSITIES = {"water": 1000.0, "solute": 1025.0}  # kg/m3, of fresh water and of sea water
COLDEST_KELVIN = 150  # no air or water is colder, so a lower number is in other units
UNNAMED_SUBSTANCE = "unnamed"  # of a variable that says nothing of what it is


@cache
def _registry() -> "pint.UnitRegistry":
    import pint

    users_registry = pint.get_application_registry().get()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # cf-xarray warns if matplotlib is absent
        from cf_xarray.units import units
    pint.set_application_registry(users_registry)
    return units


def _respell(units: object) -> str:
    text = unicodedata.normalize("NFKC", str(units)).replace("\u2212", "-").strip()
    text = re.sub(r"[ _-]?dry([ _]?air)?$", "", text)
    forms = (name for form, name in _SPELLINGS.items() if re.fullmatch(form, text.lower()))
    return next(forms, text)


def is_stated(units: object) -> bool:
    """Whether a units attribute says anything."""
    return units is not None and str(units).strip().lower() not in _UNSTATED


def conversion(
    source: object, target: object, subject: str, substance: str | None = None
) -> tuple[float, float]:
    """The (factor, offset) that convert values from `source` to `target` units.

    If either is not stated, they are taken to be the same. For the `substance` "salt", psu, g/kg
    and 1 are equal. For "water", a depth converts to a mass per area, and for a "solute" in the sea
    an amount per volume converts to one per mass.
    """
    if source is None or target is None or source == target:
        return 1.0, 0.0
    old, new = _respell(source), _respell(target)
    if old == new or {old.lower(), new.lower()} & _UNSTATED:
        return 1.0, 0.0
    if substance == "salt" or any(_PRACTICAL.fullmatch(text.lower()) for text in (old, new)):
        old, new = (
            "1e-3" if t == "1" or _PRACTICAL.fullmatch(t.lower()) else t for t in (old, new)
        )
    elif {old, new} & {"1e-3", "0.001"} and "1" in (old, new) and substance == UNNAMED_SUBSTANCE:
        raise ValueError(
            f"Cannot convert {subject} from {source!r} to {target!r}: for a salinity these mean "
            "the same, and for anything else they differ by 1000. Give both a standard_name, or "
            "the same units."
        )
    try:
        if any(map(is_mole_ratio, (source, target))) and any(map(is_mass_ratio, (source, target))):
            raise ValueError("a ratio of moles is not a ratio of masses")
        lowered = [text.lower() if _UPPER_CASE.fullmatch(text) else text for text in (old, new)]
        if lowered != [old, new]:
            with contextlib.suppress(Exception):  # M may be molar after all
                return _convert_with_pint(lowered[0], lowered[1], substance)
        return _convert_with_pint(old, new, substance)
    except Exception as problem:  # pint's parser raises errors of many kinds
        raise ValueError(
            f"Cannot convert {subject} from {source!r} to {target!r}. "
            "Correct the units attribute of one of them."
        ) from problem


def are_convertible(source: object, target: object, substance: str | None = None) -> bool:
    """Whether both units are stated, and `conversion` takes the one to the other."""
    try:
        conversion(source, target, "", substance)
    except ValueError:
        return False
    return is_stated(source) and is_stated(target)


def is_customary(units: object) -> bool:
    """Whether units are ones that observers use, and that a model is not likely to."""
    if are_convertible(units, "m/s"):
        return 0.2 < conversion(units, "m/s", "")[0] < 0.9  # km/h, mph, knots; and not cm/s
    return _respell(units) == "degF"


def is_mole_ratio(units: object) -> bool:
    """Whether units are those of a mole fraction, such as ppb."""
    return bool(_MOLAR.match(str(units).lower()))


def is_mass_ratio(units: object) -> bool:
    """Whether units are those of a mass fraction, such as g/kg."""
    return bool(_BY_MASS.match(str(units).lower()))


def _convert_with_pint(old: str, new: str, substance: str | None) -> tuple[float, float]:
    registry = _registry()
    scales, units = [], []
    for text in (old, new):
        number = re.match(r"(-?\d+\.?\d*(e[+-]?\d+)?)($|\s+)", text.lower())
        scales.append(float(number[1]) if number else 1.0)
        units.append(registry.Unit(text[number.end() :] if number else text))
    # To pint an angle is a plain number, so it would take "deg. Celsius" for pi / 180 of one.
    angles = [re.search(r"\b(degree|radian)\b", format(unit, "D")) is not None for unit in units]
    if any(angles) and any("[temperature]" in unit.dimensionality for unit in units):
        raise ValueError("an angle does not multiply a temperature")
    ends = [registry.Quantity(x * scales[0], units[0]) for x in (0.0, 1e6)]
    if substance in _DENSITIES and units[0].dimensionality != units[1].dimensionality:
        if substance == "water" and any(unit.dimensionless for unit in units):
            raise ValueError("the medium that holds the water is not known")
        density = registry.Quantity(_DENSITIES[substance], "kg/m**3")
        is_multiplied = (ends[1] * density).dimensionality == units[1].dimensionality
        ends = [end * density if is_multiplied else end / density for end in ends]
    zero, large = (float(end.to(units[1]).magnitude) / scales[1] for end in ends)
    return (large - zero) / 1e6, zero


def in_degrees(units: object) -> float:
    """The factor from a longitude's or latitude's units to degrees east or north.

    Models give these coordinates all manner of wrong units, so any others count as degrees.
    """
    return {"radian": 57.29577951308232, "-1 degree": -1.0}.get(_respell(units), 1.0)


def period_of_units(attrs: Attrs) -> float | None:
    """360 for a variable in degrees, 2 pi for one in radians, and otherwise None."""
    return {"degree": 360.0, "radian": 2 * math.pi}.get(_respell(attrs.get("units")))


def product_units(one: object, other: object) -> dict[str, str]:
    """The attributes of a product of two quantities: its units, if both have some."""
    if not (one and other):
        return {}
    first, second = (str(u) if str(u).isalpha() else f"({u})" for u in (one, other))
    return {"units": f"{first}^2" if one == other else f"{first} {second}"}
