"""Conversion between units as NetCDF files spell them."""

import re
import warnings
from functools import cache
from typing import Any

_SPELLINGS = {
    r"(deg(rees?)?[ _.]?|°|º|o)?(c|celsius)": "degC",
    r"(deg(rees?)?[ _.]?|°|º|o)?(f|fahrenheit)": "degF",
    r"(deg(rees?)?[ _.]?|°|º|o)?(k|kelvins?)": "K",
    r"mb|hpa": "hPa",
    r"pa": "Pa",
    r"kts?": "knot",
}
_SALINITY = {"psu", "pss", "pss-78", "ppt"}
_UNSTATED = {"", "none", "unknown", "-"}


@cache
def _registry() -> Any:
    import pint

    theirs = pint.get_application_registry().get()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it says so when matplotlib is absent
        from cf_xarray.units import units
    pint.set_application_registry(theirs)
    return units


def _spelled(units: object) -> str:
    text = str(units).strip()
    return next(
        (name for form, name in _SPELLINGS.items() if re.fullmatch(form, text.lower())), text
    )


def conversion(source: object, target: object, subject: str) -> tuple[float, float]:
    """(factor, offset) that take values from `source` to `target` units.

    Where either is not stated, they are taken to be the same.
    """
    if source is None or target is None or source == target:
        return 1.0, 0.0
    old, new = _spelled(source), _spelled(target)
    both = {old.lower(), new.lower()}
    # Practical salinity is the same number whether it is called psu, 1 or 1e-3.
    salinity = both & _SALINITY and both <= _SALINITY | {"1", "1e-3", "0.001", "g/kg", "g kg-1"}
    if old == new or both & _UNSTATED or salinity:
        return 1.0, 0.0
    registry = _registry()
    try:
        zero, large = (float(registry.Quantity(x, old).to(new).magnitude) for x in (0.0, 1e6))
    except Exception as problem:  # pint's parser raises errors of many kinds
        raise ValueError(
            f"Cannot convert {subject} from {source!r} to {target!r}. "
            "Correct the units attribute of one of them."
        ) from problem
    return (large - zero) / 1e6, zero


def product_units(one: object, other: object) -> dict[str, str]:
    """The attributes of a product of two quantities: its units, if both have some."""
    if not (one and other):
        return {}
    first, second = (str(u) if str(u).isalpha() else f"({u})" for u in (one, other))
    return {"units": f"{first}^2" if one == other else f"{first} {second}"}
