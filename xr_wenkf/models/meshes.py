"""Models on triangles or on a cube, which need only their names to be known."""

from xr_wenkf.models.base import LEVEL, Connectivity, Convention

ICON = Convention(
    names={"longitude": "[cev]lon", "latitude": "[cev]lat"},
    connectivity=(Connectivity("vertex_of_cell"),),
)
FVCOM = Convention(names={LEVEL: "sigl(ay|ev)"}, connectivity=(Connectivity("nv"),))
FESOM = Convention(
    names={LEVEL: "nz1|nz_1"},
    connectivity=(Connectivity("face_nodes"), Connectivity("elements")),
)
FV3 = Convention(names={"longitude": "lons|grid_lont?", "latitude": "lats|grid_latt?"})
