"""What a variable is: its quantity, its medium, and its kind or frame."""

import re
from collections.abc import Hashable, Iterable
from functools import lru_cache
from typing import NamedTuple

from xr_wenkf.aliases import Attrs
from xr_wenkf.metadata.pollutants import POLLUTANTS
from xr_wenkf.models.names import fold_name, standard_name_of, stated_standard_name

AIR, SEA, SOIL, ICE = "air", "sea", "soil", "ice"
AT_SURFACE = "wenkf_at_surface"  # an attribute from a description: 1 at the surface, 0 aloft
Media = tuple[str, ...]  # that a variable may lie in, the likeliest first
ANY_MEDIUM: Media = AIR, SEA, SOIL, ICE
BELOW_THE_SURFACE: Media = SEA, SOIL, ICE

TEMPERATURE, SALINITY, HUMIDITY = "temperature", "salinity", "humidity"
VELOCITY, DIRECTION, SEA_LEVEL = "velocity", "direction", "sea level"
IN_SITU, POTENTIAL, CONSERVATIVE = "in-situ", "potential", "conservative"
PRACTICAL, ABSOLUTE, REFERENCE = "practical", "absolute", "reference"
SPECIFIC, MIXING_RATIO = "specific", "mixing ratio"
EASTWARD, NORTHWARD, ALONG_X, ALONG_Y = "eastward", "northward", "along x", "along y"
SPEED, NORMAL, FROM, TOWARD = "speed", "normal to edges", "from", "toward"

# Patterns of CF standard names. The first that fits decides.
_MEDIA = {
    ICE: r"(sea|land)_ice|surface_snow",
    SOIL: r"soil",
    SEA: r"sea_(water|surface|floor)|^ocean_",
    AIR: r"(^|_)(air|wind|humidity|atmosphere)(_|$)|^(dew_point|virtual|wet_bulb)_",
}
_FLOW = r"(wind(_10m)?|(sea_water|sea_ice)_velocity)"
_KINDS = (
    (r"sea_water_conservative_temperature", TEMPERATURE, CONSERVATIVE),
    (r"(air|sea_water)_potential_temperature", TEMPERATURE, POTENTIAL),
    (r"(air|sea_water|soil|surface|(sea|land)_ice(_surface)?)_temperature", TEMPERATURE, IN_SITU),
    (r"sea_surface_(\w+_)?temperature|air_temperature_2m", TEMPERATURE, IN_SITU),
    (r"virtual_temperature", TEMPERATURE, "virtual"),
    (r"dew_point_temperature(_2m)?", TEMPERATURE, "dew point"),
    (r"wet_bulb_temperature", TEMPERATURE, "wet bulb"),
    (r"(air_)?(pseudo_)?equivalent_potential_temperature", TEMPERATURE, "equivalent potential"),
    (r"(\w+_)?brightness_temperature", TEMPERATURE, "brightness"),
    (r"\w+_temperature_anomaly", TEMPERATURE, "anomaly"),
    (r"sea_water_practical_salinity", SALINITY, PRACTICAL),
    (r"sea_water_absolute_salinity", SALINITY, ABSOLUTE),
    (r"sea_water_reference_salinity", SALINITY, REFERENCE),
    (r"sea_(water|surface)_salinity", SALINITY, None),
    (r"specific_humidity(_2m)?", HUMIDITY, SPECIFIC),
    (r"humidity_mixing_ratio", HUMIDITY, MIXING_RATIO),
    (r"relative_humidity", HUMIDITY, "relative"),
    (rf"(surface_)?eastward_{_FLOW}", VELOCITY, EASTWARD),
    (rf"(surface_)?northward_{_FLOW}", VELOCITY, NORTHWARD),
    (r"(x|grid_eastward)_wind|(surface_)?sea_(water|ice)_x_velocity", VELOCITY, ALONG_X),
    (r"(y|grid_northward)_wind|(surface_)?sea_(water|ice)_y_velocity", VELOCITY, ALONG_Y),
    (r"(wind|sea_water|sea_ice)_speed", VELOCITY, SPEED),
    (r"wind_speed_of_gust", VELOCITY, "gust"),
    (r"(wind|sea_water_velocity)_normal_to_edges", VELOCITY, NORMAL),
    (r"radial_\w*velocity\w*", VELOCITY, "radial"),
    (r"(wind|sea_water(_velocity)?)_from_direction", DIRECTION, FROM),
    (r"(wind|sea_water(_velocity)?)_to_direction|direction_of_sea_\w+_velocity", DIRECTION, TOWARD),
    (r"sea_surface_height_above_geoid", SEA_LEVEL, "above the geoid"),
    (r"sea_surface_height_above_(mean_)?sea_level", SEA_LEVEL, "anomaly"),
    (r"sea_surface_height_above_reference_ellipsoid", SEA_LEVEL, "above the ellipsoid"),
    (r"air_pressure_at_(mean_)?sea_level", "pressure", "reduced to sea level"),
    (r"surface_air_pressure", "pressure", "at the ground"),
    *((rf"m\w+_(fraction|concentration)_of_{key}_in_air", key, "amount") for key in POLLUTANTS),
)
_AT_THE_SURFACE = re.compile(r"(^|_)surface_|_(2|10)m$")
_NEAR_THE_GROUND = re.compile(r"\b(2|10)[ -]?(m|metres?|meters?)\b|near.surface|^surface ")
# Each is searched for in the name, the long name and the cell methods.
_STATISTICS = {
    "maximum": r"\bmaximum\b|^(tas|t2?m?)max\b|^mx2t",
    "minimum": r"\bminimum\b|^(tas|t2?m?)min\b|^mn2t",
    "vertical mean": r"(depth|vertically).(averaged|integrated|mean)|barotropic|^[uv](bar|btav)\b",
}
# Names and long names that leave the medium open, compared without case, spaces or "_".
_OF_ANY_MEDIUM = {
    r"temp(erature)?": None,
    r"theta|pot(ential)?temp(erature)?": POTENTIAL,
}
_ONLY_IN_THE_AIR = re.compile(r"[tuv]a|tk")  # an ocean's ua is its depth-averaged current


class Quantity(NamedTuple):
    """What a variable is, as far as its name and attributes say. None is unknown."""

    standard_name: str | None = None
    what: str | None = None  # such as TEMPERATURE, where its kinds are known here
    kind: str | None = None  # such as POTENTIAL, or the frame of a vector
    media: Media = ANY_MEDIUM
    at_surface: bool = False
    is_stated: bool = False  # by attributes or a description, and not by a usual name alone
    statistic: str | None = None  # "maximum", "minimum" or "vertical mean"; else None
    is_aloft: bool = False  # whether it is known to be measured away from the ground

    def __str__(self) -> str:
        if self.statistic:
            return f"the {self.statistic} of {self._replace(statistic=None)}"
        medium = f"in the {self.media[0]}" if len(self.media) == 1 else ""
        if self.standard_name:
            return self.standard_name
        if self.what == VELOCITY and self.kind not in (EASTWARD, NORTHWARD):
            return " ".join(filter(None, ["a velocity", self.kind, medium]))
        words = " ".join(filter(None, [self.kind, self.what, medium]))
        return words if AIR in self.media or medium else f"{words} below the surface".strip()


@lru_cache(maxsize=1024)
def from_standard_name(standard: str) -> Quantity:
    """The Quantity of a CF standard name. One with a modifier, such as an error, has no kind."""
    media = [medium for medium, pattern in _MEDIA.items() if re.search(pattern, standard)]
    fitting = (kind for pattern, *kind in _KINDS if re.fullmatch(pattern, standard))
    what, kind = next(fitting, (None, None))
    at_surface = bool(_AT_THE_SURFACE.search(standard))
    return Quantity(
        standard_name=standard,
        what=what,
        kind=kind,
        media=tuple(media[:1]) or ANY_MEDIUM,
        at_surface=at_surface,
        is_stated=True,
    )


def identify(name: Hashable, attrs: Attrs, media: Media = ANY_MEDIUM) -> Quantity:
    """What a variable is. `media` are those of its surroundings, for a name such as `temp`."""
    long_name = str(attrs.get("long_name", "")).lower()
    if standard := stated_standard_name(name, attrs):
        quantity = from_standard_name(standard)
    else:
        by_name, by_long_name = _guess(name, media), _from_long_name(long_name, media)
        is_better = by_long_name.kind and by_name.what in (None, by_long_name.what)
        is_name_unknown = not (by_name.what or by_name.standard_name)
        quantity = by_long_name if is_better or is_name_unknown else by_name
    units = str(attrs.get("units", "")).strip().lower()
    if quantity.what == SALINITY and not quantity.kind and "g" not in units:  # g/kg may be either
        quantity = quantity._replace(kind=PRACTICAL)
    text = f"{name} {long_name} {attrs.get('cell_methods', '')}".lower()
    statistics = (kind for kind, pattern in _STATISTICS.items() if re.search(pattern, text))
    quantity = quantity._replace(statistic=next(statistics, None))
    if AT_SURFACE in attrs:
        return quantity._replace(at_surface=bool(attrs[AT_SURFACE]), is_aloft=not attrs[AT_SURFACE])
    usual = standard_name_of(name, {}) or ""
    is_low = _NEAR_THE_GROUND.search(long_name) or _AT_THE_SURFACE.search(usual)
    if is_low and quantity.media in ((AIR,), (SOIL,)):
        return quantity._replace(at_surface=True)
    return quantity


def _guess(name: Hashable, media: Media) -> Quantity:
    """The Quantity that a name usually stands for."""
    text = fold_name(name)
    for pattern, kind in _OF_ANY_MEDIUM.items():
        if re.fullmatch(pattern, text):
            return Quantity(what=TEMPERATURE, kind=kind, media=media)
    for key, pollutant in POLLUTANTS.items():
        if AIR in media and re.fullmatch(pollutant.names, text):
            return Quantity(what=key, kind="amount", media=(AIR,))
    standard = standard_name_of(text, {})
    if standard is None and from_standard_name(str(name)).what:
        standard = str(name)
    if standard is None or (AIR not in media and _ONLY_IN_THE_AIR.fullmatch(text)):
        return Quantity(media=media)
    return from_standard_name(standard)._replace(is_stated=False)


def _from_long_name(long_name: str, media: Media) -> Quantity:
    if re.search(r"normal (velocity|wind)|(velocity|wind).* normal to", long_name):
        return Quantity(what=VELOCITY, kind=NORMAL, media=media, is_stated=True)
    quantity = _guess(re.sub(r"^time-averaged |\s*[(\[].*", "", long_name), media)
    if quantity.what == TEMPERATURE and quantity.kind == IN_SITU and quantity.media == (SEA,):
        quantity = quantity._replace(kind=None)  # it may be a potential temperature
    return quantity._replace(is_stated=quantity.kind not in (None, IN_SITU))


def shared_medium(variables: Iterable[tuple[Hashable, Attrs]]) -> Media:
    """The media that any of some variables is known to lie in; all media, if none is known.

    Fields at the sea surface or of ice do not count, as a model of the air has those too.
    """
    quantities = (identify(name, attrs) for name, attrs in variables)
    media = {
        quantity.media[0]
        for quantity in quantities
        if len(quantity.media) == 1 and (quantity.media == (AIR,) or not quantity.at_surface)
    }
    media.discard(ICE)
    return tuple(medium for medium in ANY_MEDIUM if medium in media) or ANY_MEDIUM
