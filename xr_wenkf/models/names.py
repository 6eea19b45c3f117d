"""What a name or a coordinate means in any file: by CF, and by the common descriptions."""

import re
from collections.abc import Hashable
from functools import lru_cache

from xr_wenkf.aliases import Attrs
from xr_wenkf.models import cf
from xr_wenkf.models.base import ALTITUDE, DEPTH, HEIGHT, LEVEL, PRESSURE, SEA_PRESSURE
from xr_wenkf.models.description import is_named
from xr_wenkf.models.library import common

_SEA_PRESSURE_UNITS = re.compile(r"(d|deci)bars?|db")
_LENGTH_UNITS = re.compile(r"[ck]?m|(centi|kilo)?met(er|re)s?|gpm|ft|feet")
# Usual names of what is observed, by CF standard name. They are compared without case or "_".
_OBSERVED = {
    "air_temperature": "airtemperature|temperature|temp|airtemp|ta|tk",
    "air_temperature_2m": "t2m?|2t|tas|airtemperature(at)?2m",
    "air_potential_temperature": "(air)?potentialtemperature|theta",
    "virtual_temperature": "virtualtemperature",
    "dew_point_temperature": "dewpoint(temperature)?",
    "dew_point_temperature_2m": "d2m|2d|td2m?",
    "specific_humidity": "specifichumidity|hus",
    "specific_humidity_2m": "huss|sh2|q2m",
    "humidity_mixing_ratio": "(watervapou?r|humidity)mixingratio",
    "relative_humidity": "rel(ative)?humidity",
    "eastward_wind": "eastwardwind|windeastward|ua|uwnd|uwind",
    "northward_wind": "northwardwind|windnorthward|va|vwnd|vwind",
    "eastward_wind_10m": "eastwardwind10m|windeastwardat10m|uas|u10m?|10u",
    "northward_wind_10m": "northwardwind10m|windnorthwardat10m|vas|v10m?|10v",
    "wind_speed": "windspeed|wspd",
    "wind_from_direction": "wind(from)?dir(ection)?|wdir",
    "eastward_sea_water_velocity": "eastwardseawatervelocity|waterzonalvelocity|ueastward",
    "northward_sea_water_velocity": (
        "northwardseawatervelocity|watermeridionalvelocity|vnorthward"
    ),
    "sea_water_speed": "currentspeed",
    "sea_water_velocity_to_direction": "currentdir(ection)?",
    "surface_air_pressure": "surface(air)?pressure|stationpressure|psfc|ps|sp",
    "sea_water_temperature": "(sea)?watertemperature|insitutemp(erature)?",
    "sea_water_potential_temperature": "(sea)?waterpotentialtemperature|thetao|votemper|tocepot",
    "sea_water_conservative_temperature": (
        "((sea)?water)?conservativetemperature|bigthetao|(thetao|toce)con|contemp"
    ),
    "sea_water_salinity": "(seawater)?salinity|salt|so|vosaline",
    "sea_water_practical_salinity": "(seawater)?practicalsalinity|psal|socepra",
    "sea_water_absolute_salinity": "(seawater)?absolutesalinity|so(ce)?abs|abssalt",
    "sea_surface_temperature": "seasurfacetemperature|sst|tos|analysedsst|sosstsst|wtmp",
    "sea_surface_salinity": "seasurfacesalinity|sss|sos",
    "sea_surface_height_above_geoid": "zos|ssh|sossheig|adt|absolutedynamictopography",
    "sea_surface_height_above_sea_level": "sla|(sealevel|seasurfaceheight)anomaly",
    "sea_surface_wave_significant_height": "swh|vhm0|significantwaveheight|waveheightsignificant",
    "sea_ice_area_fraction": "seaice(area)?fraction|seaiceconcentration|siconc|aice",
    "equivalent_reflectivity_factor": "reflectivity|refl|refl10cm|dbzh?",
    "volume_fraction_of_condensed_water_in_soil": "soilmoisture(volumetric)?|swvl1",
    "lwe_thickness_of_precipitation_amount": "prcp",
    "soil_temperature": "soiltemp(erature)?",
}
_ALONG_THE_GRID = {"eastward_wind": "x_wind", "northward_wind": "y_wind"}


@lru_cache(maxsize=4096)
def meaning_of_name(name: Hashable) -> str | None:
    """The role or the vertical quantity that a name usually has."""
    tables = cf.NAMES, *(model.names for model in common())
    patterns = (item for names in tables for item in names.items())
    return next((meaning for meaning, pattern in patterns if is_named(name, pattern)), None)


def quantity_of(name: Hashable, attrs: Attrs, meaning: str | None = None) -> str:
    """What a vertical coordinate measures: by attributes, a described `meaning`, or its name."""
    units, standard = str(attrs.get("units", "")).strip().lower(), attrs.get("standard_name")
    positive = str(attrs.get("positive", "")).lower()
    usual = meaning or meaning_of_name(name) or LEVEL
    if cf.is_parametric(attrs) and not _LENGTH_UNITS.fullmatch(units):
        return LEVEL
    if "formula_terms" in attrs or standard in cf.FORMULAS:
        return LEVEL
    if _SEA_PRESSURE_UNITS.fullmatch(units):
        return SEA_PRESSURE
    if stated := cf.QUANTITIES.get(str(standard)):
        return stated
    if cf.PRESSURE_UNITS.fullmatch(units):
        return PRESSURE
    if not _LENGTH_UNITS.fullmatch(units):
        return usual if usual in cf.QUANTITIES.values() or usual == HEIGHT else LEVEL
    if positive == "down" or any(is_named(name, model.positive_down) for model in common()):
        return DEPTH
    if usual == DEPTH and positive == "up":
        return ALTITUDE
    return usual if usual in cf.QUANTITIES.values() and usual not in (LEVEL, PRESSURE) else HEIGHT


def stated_standard_name(name: Hashable, attrs: Attrs) -> str | None:
    """The CF standard name that a variable's attributes give it."""
    stated = str(attrs.get("standard_name", "unknown")).strip()
    # cfgrib calls every u eastward, also where GRIB says that it lies along the grid.
    if attrs.get("GRIB_uvRelativeToGrid") == 1:
        usual = standard_name_of(attrs.get("GRIB_shortName", name), {}) or ""
        along_grid = (
            _ALONG_THE_GRID.get(standard.removesuffix("_10m")) for standard in (stated, usual)
        )
        stated = next(filter(None, along_grid), stated)
    return None if stated in ("unknown", "") else stated


def standard_name_of(name: Hashable, attrs: Attrs) -> str | None:
    """The CF standard name of a variable, stated or usual."""
    return stated_standard_name(name, attrs) or _usual_standard_name(fold_name(name))


def fold_name(name: Hashable) -> str:
    """A name in lower case and without separators. A short one such as SwH keeps its mixed case."""
    text = re.sub(r"[\s_-]", "", str(name))
    return text if re.fullmatch("[A-Za-z][a-z][A-Z]", text) else text.lower()


@lru_cache(maxsize=4096)
def _usual_standard_name(text: str) -> str | None:
    fitting = (standard for standard, names in _OBSERVED.items() if re.fullmatch(names, text))
    return next(fitting, None)
