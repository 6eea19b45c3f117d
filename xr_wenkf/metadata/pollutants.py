"""The common pollutants of the air, and the three ways in which their amount is stated."""

import re
from collections.abc import Hashable
from typing import NamedTuple

from xr_wenkf.aliases import Attrs
from xr_wenkf.metadata.units import are_convertible, is_mass_ratio, is_mole_ratio

BY_VOLUME, BY_MOLES, BY_MASS = "kg m-3", "mol mol-1", "kg kg-1"
DRY_AIR = 28.965  # g/mol


class Pollutant(NamedTuple):
    """A pollutant's usual names, and its molar mass in g/mol if it is a gas."""

    names: str
    molar_mass: float | None = None


POLLUTANTS = {  # by their words in CF's standard names
    "ozone": Pollutant("g?o3|ozone", 47.997),
    "nitrogen_dioxide": Pollutant("no2", 46.006),
    "nitrogen_monoxide": Pollutant("nitricoxide", 30.006),
    "sulfur_dioxide": Pollutant("so2", 64.066),
    "carbon_monoxide": Pollutant("co", 28.010),
    "ammonia": Pollutant("nh3", 17.031),
    "pm1_ambient_aerosol_particles": Pollutant("pm1"),
    "pm2p5_ambient_aerosol_particles": Pollutant(r"pm2[.p]?5"),
    "pm10_ambient_aerosol_particles": Pollutant("pm10"),
}


def find_pollutant(name: Hashable, attrs: Attrs) -> str | None:
    """The pollutant that a variable's standard name, or else the end of its name, stands for."""
    if stated := re.fullmatch(
        r"m\w+?_(fraction|concentration)_of_(\w+)", str(attrs.get("standard_name"))
    ):
        substance = stated[2].removesuffix("_in_air")
        return substance if substance in POLLUTANTS else None
    text = re.sub(r"(?<=pm2)_(?=5)", "", str(name).lower()).rpartition("_")[2]
    fitting = (key for key, pollutant in POLLUTANTS.items() if re.fullmatch(pollutant.names, text))
    return next(fitting, None)


def find_measure(attrs: Attrs) -> str | None:
    """Whether an amount is a mass concentration, a mole fraction or a mass fraction."""
    units, standard = attrs.get("units"), str(attrs.get("standard_name"))
    if are_convertible(units, BY_VOLUME):
        return BY_VOLUME
    if not are_convertible(units, "1"):
        return None
    if is_mass_ratio(units) or standard.startswith("mass_fraction"):
        return BY_MASS
    return BY_MOLES if is_mole_ratio(units) or standard.startswith("mole_fraction") else None
