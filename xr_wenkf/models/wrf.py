"""WRF, which stores perturbations from a base state, and winds along its grid."""

from collections.abc import Iterator

import xarray as xr

from xr_wenkf.models.base import (
    ALTITUDE,
    LEVEL,
    PRESSURE,
    Convention,
    Derived,
    State,
    TrueLevels,
    between_faces,
)
from xr_wenkf.models.cf import STAGGER

_GRAVITY, _BASE_THETA, _KAPPA = 9.81, 300.0, 2 / 7  # the model's own constants
_MASS, _FACES = "bottom_top", "bottom_top_stag"


def _true_levels(state: State) -> Iterator[TrueLevels]:
    def total(perturbation: str, base: str) -> xr.Variable:
        return state.mean(perturbation) + state.mean(base)

    def on_mass_levels() -> xr.Variable:
        return between_faces(total("PH", "PHB") / _GRAVITY, _FACES, _MASS)

    if {"P", "PB"} <= set(state.variables):
        yield TrueLevels("P + PB", PRESSURE, _MASS, lambda: total("P", "PB"))
    if {"PH", "PHB"} <= set(state.variables) and _FACES in state.variables["PH"].dims:
        yield TrueLevels("PH + PHB", ALTITUDE, _FACES, lambda: total("PH", "PHB") / _GRAVITY)
        yield TrueLevels("PH + PHB", ALTITUDE, _MASS, on_mass_levels)


def _potential_temperature(state: xr.Dataset) -> xr.DataArray:
    return (state["T"] + _BASE_THETA).assign_attrs(units="K")


def _temperature(state: xr.Dataset) -> xr.DataArray:
    exner = ((state["P"] + state["PB"]) / 1e5) ** _KAPPA
    return (_potential_temperature(state) * exner).assign_attrs(units="K")


def _specific_humidity(state: xr.Dataset) -> xr.DataArray:
    return (state["QVAPOR"] / (1 + state["QVAPOR"])).assign_attrs(units="kg kg-1")


WRF = Convention(
    names={
        "longitude": rf"x(lon|long){STAGGER}",
        "latitude": rf"xlat{STAGGER}",
        "x": rf"west_east{STAGGER}",
        "y": rf"south_north{STAGGER}",
        LEVEL: rf"bottom_top{STAGGER}",
        "time": r"xtimes?",
    },
    true_levels=_true_levels,
    terrain={"HGT": 1},
    vectors=(("U", "V"), ("U10", "V10")),
    derived=(
        Derived("air_temperature", ("T", "P", "PB"), _temperature, stands_for="T"),
        Derived("air_potential_temperature", ("T", "PB"), _potential_temperature),
        Derived("specific_humidity", ("QVAPOR",), _specific_humidity),
    ),
)
