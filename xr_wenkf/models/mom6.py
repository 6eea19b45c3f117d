"""MOM, whose layers are known by their thickness."""

from collections.abc import Iterator

from xr_wenkf.models.base import DEPTH, LEVEL, Convention, State, TrueLevels, layer_centres
from xr_wenkf.models.cf import STAGGER

# These count depth as positive, even where a restart file says that up is.
LAYERS = r"layer|interface|z_?[li]"


def _true_levels(state: State) -> Iterator[TrueLevels]:
    if "h" in state.variables and str(state.vertical_dim("h")).lower() in ("layer", "zl", "z_l"):
        yield from layer_centres(state, "h")


MOM6 = Convention(
    names={
        "longitude": rf"geolon{STAGGER}",
        "latitude": rf"geolat{STAGGER}",
        DEPTH: "st_ocean|sw_ocean",
        LEVEL: LAYERS,
    },
    true_levels=_true_levels,
    vectors=(("uo", "vo"), ("SSU", "SSV")),
)
