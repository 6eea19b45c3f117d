"""CAM and its kin, whose hybrid levels carry a nominal pressure."""

from collections.abc import Iterator

from xr_wenkf.models.base import GRAVITY, LEVEL, Convention, State, TrueLevels
from xr_wenkf.models.cf import parametric

_HYBRID = "atmosphere_hybrid_sigma_pressure_coordinate"
_TERMS = {"lev": ("hyam", "hybm"), "ilev": ("hyai", "hybi")}


def _true_levels(state: State) -> Iterator[TrueLevels]:
    for dim, (a, b) in _TERMS.items():
        attrs = state.variables[dim].attrs if dim in state.variables else {}
        if "formula_terms" in attrs:
            continue
        usual = {"a": a, "b": b, "ps": "PS", "p0": "P0"}
        terms = {term: attrs.get(f"{term.upper()}_var", name) for term, name in usual.items()}
        if terms["a"] in state.variables and state.variables[terms["a"]].attrs.get("units") == "Pa":
            terms["ap"] = terms.pop("a")
        yield from parametric(state, _HYBRID, dim, terms)


CAM = Convention(names={LEVEL: "ilev"}, true_levels=_true_levels, terrain={"PHIS": 1 / GRAVITY})
