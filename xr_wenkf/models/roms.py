"""ROMS and CROCO, whose levels follow the sea floor and are stored from it upward."""

from collections.abc import Iterator

import numpy as np

from xr_wenkf.models.base import LEVEL, Convention, State, TrueLevels
from xr_wenkf.models.cf import STAGGER, parametric


def _true_levels(state: State) -> Iterator[TrueLevels]:
    if "Vtransform" not in state.variables:
        return
    kind = f"ocean_s_coordinate_g{int(np.ravel(state.mean('Vtransform'))[0])}"
    for dim, curve in (("s_rho", "Cs_r"), ("s_w", "Cs_w")):
        terms = {"s": dim, "c": curve, "eta": "zeta", "depth": "h", "depth_c": "hc"}
        yield from parametric(state, kind, dim, terms)


ROMS = Convention(
    names={"x": rf"xi{STAGGER}", "y": rf"eta{STAGGER}", LEVEL: "s_rho|s_w", "time": "ocean_times?"},
    true_levels=_true_levels,
    vectors=(("u", "v"), ("ubar", "vbar")),
)
