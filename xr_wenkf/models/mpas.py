"""MPAS, whose cells, edges and vertices have positions in radians, without units."""

from collections.abc import Iterator

import xarray as xr

from xr_wenkf.models.base import (
    ALTITUDE,
    LEVEL,
    Connectivity,
    Convention,
    State,
    TrueLevels,
    between_faces,
    layer_centres,
)

_PLACES = "(cell|edge|vertex)"
_LAYERS, _FACES = "nVertLevels", "nVertLevelsP1"


def _true_levels(state: State) -> Iterator[TrueLevels]:
    def on_layers() -> xr.Variable:
        return between_faces(state.mean("zgrid"), _FACES, _LAYERS)

    yield from layer_centres(state, "layerThickness")
    if "zgrid" in state.variables and _FACES in state.variables["zgrid"].dims:
        yield TrueLevels("zgrid", ALTITUDE, _FACES, lambda: state.mean("zgrid"))
        yield TrueLevels("zgrid", ALTITUDE, _LAYERS, on_layers)


MPAS = Convention(
    names={
        "longitude": f"lon{_PLACES}",
        "latitude": f"lat{_PLACES}",
        "x": f"x{_PLACES}",
        "y": f"y{_PLACES}",
        LEVEL: "nvertlevels(p1)?",
    },
    true_levels=_true_levels,
    terrain={"ter": 1},
    radians=f"(lon|lat){_PLACES}",
    connectivity=(Connectivity("verticesOnCell", counts="nEdgesOnCell"),),
)
