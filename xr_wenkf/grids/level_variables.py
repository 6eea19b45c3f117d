"""Variables that each hold one pressure level of a quantity, as t500 and t850 of AI models do."""

import re
from collections.abc import Hashable
from typing import NamedTuple

from xr_wenkf.metadata.dimensions import Dimensions
from xr_wenkf.metadata.quantities import AIR
from xr_wenkf.metadata.roles import VERTICAL

STACKED = "stacked_pressure"  # the dimension along which an operator joins such variables, in hPa
_NAME = re.compile(r"([a-z]\w*?)_?(\d{2,4})(?:_?hpa|_?mb)?")
_STEMS = {
    "air_temperature": "t|ta|temp|tmp|temperature",
    "eastward_wind": "u|ua|ugrd|u_component_of_wind",
    "northward_wind": "v|va|vgrd|v_component_of_wind",
    "specific_humidity": "q|hus|spfh",
    "relative_humidity": "r|rh|hur",
    "geopotential": "z",
    "geopotential_height": "gh|zg|hgt",
}
_PRESSURES = range(20, 1001, 5)  # hPa. A smaller number, as in t2 and u10, is a height
_HIGHEST_TURBINE = 200  # metres: up to this, the number of a wind may be a height


class LevelVariable(NamedTuple):
    """The two parts of a name such as t500."""

    stem: str
    pressure: int  # in hPa


def standard_name_of_stem(stem: str) -> str | None:
    """The CF standard name that a stem usually stands for."""
    fitting = (name for name, stems in _STEMS.items() if re.fullmatch(f"{name}|{stems}", stem))
    return next(fitting, None)


def find_level_variables(dimensions: Dimensions) -> dict[Hashable, LevelVariable]:
    """The stem and the level of each such variable.

    Only the usual stems show that a number is a pressure, since aod550 and pm25 have none. Where
    the air has a vertical dimension, such variables are diagnostics, and none is returned.
    """
    numbered = {}
    pressures = set()
    for name, variable in dimensions.dataset.data_vars.variables.items():
        parts = _NAME.fullmatch(str(name).lower())
        if not parts or variable.dtype.kind != "f" or int(parts[2]) not in _PRESSURES:
            continue
        stem, number = numbered[name] = LevelVariable(parts[1], int(parts[2]))
        standard = standard_name_of_stem(stem)
        if standard and (number > _HIGHEST_TURBINE or not standard.endswith("_wind")):
            pressures.add(number)
    if not pressures or AIR not in dimensions.media or _has_levels_in_the_air(dimensions):
        return {}
    return {name: parts for name, parts in numbered.items() if parts.pressure in pressures}


def _has_levels_in_the_air(dimensions: Dimensions) -> bool:
    for variable in dimensions.dataset.data_vars.variables.values():
        for dim, size in variable.sizes.items():
            is_vertical = size > 1 and dim != STACKED and dimensions.role_of_dim(dim) in VERTICAL
            if is_vertical and AIR in dimensions.media_along(dim):
                return True
    return False
