"""Find surface stations whose elevation is far from the model's terrain."""

import re
from collections.abc import Hashable
from functools import partial

import numpy as np

from xr_wenkf.grids.fields import Data, Field
from xr_wenkf.grids.true_levels import find_terrain
from xr_wenkf.kernels.arrays import Array
from xr_wenkf.models.base import ELEVATION
from xr_wenkf.observations.locating.columns import map_columns
from xr_wenkf.observations.locating.coordinates import Coordinates
from xr_wenkf.observations.locating.matching import vertical_coordinates

FARTHEST_METRES = 300  # 2 K of temperature, and 35 hPa
_REDUCED = re.compile(r"sea_level|msl|^p?slp$|^psl$")


def find_off_terrain(
    coords: Coordinates, field: Field, known: dict[Hashable, Array]
) -> tuple[Data, str] | None:
    """True for stations over `FARTHEST_METRES` from the terrain, with words for the report."""
    names = [name for name, kind in vertical_coordinates(coords).items() if kind == ELEVATION]
    texts = (str(text).lower() for text in (field.name, field.variable.attrs.get("standard_name")))
    is_at_ground = names and not any(map(_REDUCED.search, texts))
    if not is_at_ground or not (ground := find_terrain(field.ensemble)):
        return None
    far = partial(_is_far, coords.flat(coords.numbers(names[0], "m", required=False)))
    found = map_columns(ground[1](), ground[0], None, coords, field, known, far)
    return found > 0, f"{names[0]} within {FARTHEST_METRES} m of {ground[0]}"


def _is_far(elevation: Array, ground: Array) -> Array:
    return 1.0 * (np.abs(ground[:, 0] - elevation) > FARTHEST_METRES)
