"""The CF conventions, and the names that tables of all kinds use.

The formulas are those of CF's appendix D. cf-xarray decodes them only where every term has a
standard name, converts no units, and in 0.11 departs from CF in two of the ocean s-coordinates.
"""

import re
from collections.abc import Callable, Hashable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xr_wenkf.aliases import Attrs
from xr_wenkf.models.base import (
    ABOVE_GROUND,
    ALTITUDE,
    DEPTH,
    ELEVATION,
    GRAVITY,
    HEIGHT,
    LEVEL,
    PRESSURE,
    SEA_PRESSURE,
    State,
    TrueLevels,
)

Operand = Any  # a number or an xarray Variable
STAGGER = r"(_?(stag|rho|psi|face|edge|cent(er|re)|left|right|half|[tuvwcfghq]))?"
PRESSURE_UNITS = re.compile(r"[hk]?pa|(hecto|kilo)?pascals?|mb|(m|milli)?bars?", re.IGNORECASE)
QUANTITIES = {
    "air_pressure": PRESSURE,
    "sea_water_pressure": SEA_PRESSURE,
    "sea_water_pressure_due_to_sea_water": SEA_PRESSURE,
    "depth": DEPTH,
    "depth_below_geoid": DEPTH,
    "altitude": ALTITUDE,
    "geopotential_height": ALTITUDE,
    "height_above_mean_sea_level": ALTITUDE,
    "height_above_geopotential_datum": ALTITUDE,
    "height_above_reference_ellipsoid": ALTITUDE,
    "height": ABOVE_GROUND,
    "surface_altitude": ELEVATION,
    "model_level_number": LEVEL,
}


def _stretched(
    s: Operand, eta: Operand, depth: Operand, a: Operand, b: Operand, depth_c: Operand
) -> Operand:
    bottom = np.tanh(a * (s + 0.5)) / (2 * np.tanh(a / 2)) - 0.5
    curve = (1 - b) * np.sinh(a * s) / np.sinh(a) + b * bottom
    return eta * (1 + s) + depth_c * s + (depth - depth_c) * curve


def _generic_1(s: Operand, c: Operand, eta: Operand, depth: Operand, depth_c: Operand) -> Operand:
    at_rest = depth_c * s + (depth - depth_c) * c
    return at_rest + eta * (1 + at_rest / depth)


def _generic_2(s: Operand, c: Operand, eta: Operand, depth: Operand, depth_c: Operand) -> Operand:
    return eta + (eta + depth) * (depth_c * s + depth * c) / (depth_c + depth)


# By standard name: the quantity, the terms, and the formula. A term with "*" has the units of the
# quantity, and one with "?" may be absent: it is then zero, or for p0 the reference pressure.
FORMULAS: dict[str, tuple[str, str, Callable[..., Operand]]] = {
    "atmosphere_ln_pressure_coordinate": (PRESSURE, "p0* lev", lambda p0, lev: p0 * np.exp(-lev)),
    "atmosphere_sigma_coordinate": (
        PRESSURE,
        "sigma ps* ptop*?",
        lambda sigma, ps, ptop: ptop + sigma * (ps - ptop),
    ),
    "atmosphere_hybrid_sigma_pressure_coordinate": (
        PRESSURE,
        "a? b ps* p0*? ap*?",
        lambda a, b, ps, p0, ap: ap + a * p0 + b * ps,
    ),
    "atmosphere_hybrid_height_coordinate": (ALTITUDE, "a* b orog*", lambda a, b, o: a + b * o),
    "atmosphere_sleve_coordinate": (
        ALTITUDE,
        "a b1 b2 ztop* zsurf1* zsurf2*",
        lambda a, b1, b2, top, large, small: a * top + b1 * large + b2 * small,
    ),
    "ocean_sigma_coordinate": (DEPTH, "sigma eta*? depth*", lambda s, eta, h: eta + s * (h + eta)),
    "ocean_s_coordinate": (DEPTH, "s eta*? depth* a b depth_c*", _stretched),
    "ocean_s_coordinate_g1": (DEPTH, "s c eta*? depth* depth_c*", _generic_1),
    "ocean_s_coordinate_g2": (DEPTH, "s c eta*? depth* depth_c*", _generic_2),
}
FORMULAS["ocean_sigma/general_coordinate"] = FORMULAS["ocean_sigma_coordinate"]  # varies by column
_HYBRID = "atmosphere_hybrid_sigma_pressure_coordinate"
_REFERENCE_PRESSURE = 1e5
THICKNESSES = "delp", "dpres"  # of layers in Pa, in models that number them from the top


def is_parametric(attrs: Attrs) -> bool:
    """Whether a coordinate only numbers the levels, whatever its units say."""
    texts = " ".join(str(attrs.get(key, "")) for key in ("standard_name", "long_name", "units"))
    pattern = r"(atmosphere|ocean)_\w+_coordinate|hybrid|sigma|\bref\w* (full|half) pressure"
    pattern += r"|generalized.height"  # ICON's, which it also gives the standard name of metres
    return "formula_terms" in attrs or bool(re.search(pattern, texts.lower()))


def parametric(
    state: State, kind: str, dim: Hashable, terms: Mapping[str, Hashable]
) -> Iterator[TrueLevels]:
    """The levels of one formula, if the variables that its `terms` name are there."""
    quantity, words, formula = FORMULAS[kind]
    a = state.variables.get(terms.get("a"))
    if kind == _HYBRID and a is not None and PRESSURE_UNITS.fullmatch(str(a.attrs.get("units"))):
        terms = {"ap" if term == "a" else term: name for term, name in terms.items()}
    present = {term: name for term, name in terms.items() if name in state.variables}
    required = [word.rstrip("*") for word in words.split() if "?" not in word]
    required += [term for term in terms if term not in ("p0", "eta")]
    if not all(term in present for term in required):
        return
    units = "Pa" if quantity == PRESSURE else "m"

    def term(word: str) -> xr.Variable | float:
        if (name := present.get(word.rstrip("*?"))) is None:
            return _REFERENCE_PRESSURE if word.startswith("p0") else 0.0
        values = state.mean(name, units if "*" in word else None)
        has_other_dim = values.ndim == 1 and values.dims != (dim,)  # as CDO writes them
        fits = dim in state.variables and values.shape == state.variables[dim].shape
        return (
            xr.Variable(dim, values.data) if has_other_dim and fits and word[0] in "ab" else values
        )

    def levels() -> Operand:
        return formula(*map(term, words.split()))

    origin = ", ".join(dict.fromkeys(map(str, present.values())))
    if quantity == DEPTH:
        yield TrueLevels(origin, DEPTH, dim, lambda: term("eta*?") - levels())
    yield TrueLevels(origin, ALTITUDE if quantity == DEPTH else quantity, dim, levels)


def parse_terms(text: str) -> dict[str, str]:
    """The variable of each term in the text of a `formula_terms` attribute."""
    return {term.lower(): name for term, name in re.findall(r"(\w+):\s*(\S+)", text)}


def true_levels(state: State) -> Iterator[TrueLevels]:
    """The vertical coordinates that follow from the attributes and usual names in a file."""
    for name, variable in state.variables.items():
        attrs = variable.attrs
        kind = attrs.get("standard_name")
        text = attrs.get("formula_terms") or variable.encoding.get("formula_terms")
        is_line = variable.ndim == 1
        if kind in FORMULAS and text:
            if dim := variable.dims[0] if is_line else state.vertical_dim(name):
                yield from parametric(state, kind, dim, parse_terms(text))
        elif "A_var" in attrs and is_line:  # NCAR's conventions, from before CF
            usual = {"a": "hyam", "b": "hybm", "ps": "PS", "p0": "P0"}
            terms = {
                term: attrs.get(f"{term.upper()}_var", default) for term, default in usual.items()
            }
            yield from parametric(state, _HYBRID, variable.dims[0], terms)
        elif kind == "geopotential" and (dim := state.vertical_dim(name)):
            yield TrueLevels(f"{name} / g", ALTITUDE, dim, partial(_altitude, state, name))
        elif (kind == "cell_thickness" or name == "thkcello") and (dim := state.vertical_dim(name)):
            yield TrueLevels(f"the sum of {name}", DEPTH, dim, partial(_depth, state, name, dim))
        elif str(name).lower() in THICKNESSES and (dim := state.vertical_dim(name)):
            for surface in {"ps", "PS", "pressfc"} & set(state.variables):
                compute = partial(_from_thickness, state, name, surface, dim)
                yield TrueLevels(f"{surface} less the sum of {name}", PRESSURE, dim, compute)


def _altitude(state: State, geopotential: Hashable) -> xr.Variable:
    return state.mean(geopotential) / GRAVITY


def _depth(state: State, thickness: Hashable, dim: Hashable) -> xr.Variable:
    """The depth of the middle of each layer, from the thickness of those above it."""
    downward = {dim: state.from_surface(dim)}
    layers = state.mean(thickness, "m").isel(downward)
    return (layers.cumsum([dim], skipna=False) - layers / 2).isel(downward)


def _from_thickness(state: State, name: Hashable, surface: str, dim: Hashable) -> xr.Variable:
    """Mid-layer pressure from the surface pressure and the thicknesses of the layers."""
    upward = {dim: state.from_surface(dim)}
    layers = state.mean(name, "Pa").isel(upward)
    return (layers / 2 - layers.cumsum([dim]) + state.mean(surface, "Pa")).isel(upward)


NAMES = {  # a pattern for each role or vertical quantity
    "member": r"members?|reali[sz]ations?|ensemble|ens|mem|(ens|ensemble)_?member|member_id",
    "longitude": rf"(lon|long|longitude|lng){STAGGER}",
    "latitude": rf"(lat|latitude){STAGGER}",
    "x": rf"(x|rlon|grid_x|easting){STAGGER}|n?i|i_g|nx|xaxis_\d",
    "y": rf"(y|rlat|grid_y|northing){STAGGER}|n?j|j_g|ny|yaxis_\d",
    PRESSURE: r"pres|press|pressure(_level)?|plev\d*|air_pressure|pfull|phalf|ctdprs",
    DEPTH: rf"depth{STAGGER}",
    ALTITUDE: r"altitude|alt|geopotential_height|height_(msl|asl|amsl)",
    ABOVE_GROUND: r"height_(agl|above_ground)|agl",
    ELEVATION: r"(station_?)?(elev|elevation)|station_(height|altitude)",
    HEIGHT: r"height",
    LEVEL: rf"(z|lev|level|layer|sigma){STAGGER}|k|nk|nz|zaxis_\d|model_level(_number)?",
    "time": r"((valid_|obs_|observation_|date[_/ ]?)?times?|(obs_)?date)(_utc|_gmt)?|timestamp",
}
TERRAIN = "orog", "orography", "surface_altitude", "terrain", "HSURF"
