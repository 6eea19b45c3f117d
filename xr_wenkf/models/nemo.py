"""NEMO, whose depths follow from its layer thicknesses e3t, e3u and e3v."""

from collections.abc import Iterator

from xr_wenkf.models.base import DEPTH, Convention, State, TrueLevels, layer_centres
from xr_wenkf.models.cf import STAGGER


def _true_levels(state: State) -> Iterator[TrueLevels]:
    for name in ("e3t", "e3t_n", "e3u", "e3v", "e3t_0"):
        yield from layer_centres(state, name)


NEMO = Convention(
    names={
        "longitude": rf"nav_lon{STAGGER}|glam[tuvf]",
        "latitude": rf"nav_lat{STAGGER}|gphi[tuvf]",
        DEPTH: rf"(gdept|gdepw){STAGGER}|nav_lev",
        "time": "time_(counter|centered)",
    },
    true_levels=_true_levels,
    vectors=(("vozocrtx", "vomecrty"), ("un", "vn"), ("uos", "vos")),
)
