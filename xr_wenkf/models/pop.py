"""POP and CICE, whose depths are in centimetres."""

from xr_wenkf.models.base import DEPTH, Convention
from xr_wenkf.models.cf import STAGGER

POP = Convention(
    names={
        "longitude": rf"[tu](lon|long){STAGGER}",
        "latitude": rf"[tu]lat{STAGGER}",
        "x": r"nlon|x_grid_\w",
        "y": r"nlat|y_grid_\w",
        DEPTH: "z_t_150m|z_w_(top|bot)",
    },
    vectors=(("UVEL", "VVEL"), ("uvel", "vvel")),
)
