"""GRIB, as cfgrib names it."""

from collections.abc import Iterator
from functools import partial

import xarray as xr

from xr_wenkf.models.base import (
    ABOVE_GROUND,
    ALTITUDE,
    DEPTH,
    GRAVITY,
    LEVEL,
    PRESSURE,
    Convention,
    State,
    TrueLevels,
)


def _true_levels(state: State) -> Iterator[TrueLevels]:
    def altitude(name: str) -> xr.Variable:
        return state.mean(name) / GRAVITY

    for name, variable in state.variables.items():
        is_geopotential = variable.attrs.get("standard_name") == "geopotential"
        if is_geopotential and (dim := state.vertical_dim(name)):
            yield TrueLevels(f"{name} / g", ALTITUDE, dim, partial(altitude, str(name)))


GRIB = Convention(
    names={
        "member": "number",
        PRESSURE: r"isobaric\w*",
        ABOVE_GROUND: r"heightaboveground\d*|height_above_ground\d*",
        ALTITUDE: "heightabovesea",
        DEPTH: r"depthbelow\w+",
        LEVEL: r"hybrid\d*",
    },
    true_levels=_true_levels,
)
