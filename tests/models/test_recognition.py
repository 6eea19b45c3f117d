"""A model is recognized by what no other model shares, also in a cut of its files."""

import numpy as np
import pytest
import xarray as xr

from tests.ensembles import smooth
from xr_wenkf.models.library import UNKNOWN, description_of, shipped


def likeness(variables, dims, attrs=""):
    dims = "member", *dims.split()
    fields = dict.fromkeys(variables.split(), (dims, np.zeros([2] * len(dims))))
    return xr.Dataset(fields, attrs=dict.fromkeys(attrs.split(), 1))


LOOK_ALIKES = {
    "shallow water": ("h u v", "layer y x"),
    "isopycnal layers": ("h u v Temp", "layer lat lon"),
    "enthalpy on levels": ("h", "zl y x"),
    "temperature and lead": ("T P PB", "depth lat lon"),
    "a cloud model": ("T QVAPOR", "z y x"),
    "a column": ("T", "bottom_top"),
    "CHIMERE": ("O3 temp lon lat", "Time bottom_top south_north west_east"),
    "ECHAM": ("st q aps hyam hybm hyai hybi", "lev lat lon"),
    "CDO": ("T Q ps hyam hybm", "lev nhym lat lon"),
    "weather that drives a lake": ("Met_wind Met_T", "lev y x"),
    "a mesh": ("u temperature lon lat", "nCells"),
    "a snow pack": ("layerThickness temperature", "layer y x"),
    "a third emission": ("e1t e2t e3t", "y x"),
    "ORCHIDEE's history": ("nav_lon nav_lat lai snow soiltemp", "time_counter y x"),
    "ORCHIDEE's restart": ("nav_lon nav_lat temp_sol", "nav_lev y x"),
    "finite elements": ("u area", "nz1 node"),
    "ice on a lake": ("hice hsnow", "node"),
    "sigma layers": ("l km", "siglay node"),
    "an interface": ("z_ifc", "y x"),
}
CUTS = [
    ("wrf", "T", "bottom_top south_north west_east"),
    ("wrf", "U_2", "bottom_top south_north west_east_stag"),
    ("wrf", "W", "bottom_top_stag south_north west_east"),
    ("wrf", "QVAPOR", "south_north west_east"),
    ("wrf", "T2 XLAT XLONG", "south_north west_east"),
    ("wrf", "T P PB", "bottom_top"),
    ("wrf", "T P PB QVAPOR", "z y x"),
    ("wrf", "T", "z y x", "BOTTOM-TOP_GRID_DIMENSION"),
    ("wrf", "o3", "bottom_top south_north west_east", "BOTTOM-TOP_GRID_DIMENSION"),
    ("noahmp", "SMC XLAT XLONG", "south_north soil_layers_stag west_east"),
    ("mom6", "Temp", "Layer lath lonh"),
    ("mom6", "h", "zl yh xh"),
    ("mom6", "h Temp Salt", "Layer y x"),
    ("cam", "T PS hyam hybm", "lev lat lon"),
    ("cam", "OMEGA PS hyai hybi", "ilev ncol"),
    ("cam", "CLDLIQ hyam hybm", "lev lat lon"),
    ("geoschem", "SpeciesRst_O3", "lev lat lon"),
    ("geoschem", "SpeciesRst_O3 PS hyam hybm", "lev lat lon"),
    ("geoschem", "Met_T Met_PMID", "lev lat lon"),
    ("mpas", "theta", "nCells nVertLevels"),
    ("mpas", "u", "nEdges nVertLevels"),
    ("mpas", "t2m lonCell latCell", "nCells"),
    ("mpas", "skintemp", "nCells", "on_a_sphere"),
    ("nemo", "tn ndastp", "z y x"),
    ("nemo", "tn nav_lon nav_lat", "nav_lev y x"),
    ("nemo", "a_i nav_lon nav_lat", "time_counter numcat y x"),
    ("nemo", "tos nav_lon nav_lat", "time_counter y x"),
    ("nemo", "sossheig nav_lon nav_lat", "time_counter y x"),
    ("nemo", "NO3 nav_lon nav_lat", "deptht y x"),
    ("nemo", "thetao e3t", "deptht y x"),
    ("fesom", "temp", "nod2 nz1"),
    ("fesom", "u", "elem nz1"),
    ("fesom", "hnode", "nz_1 node"),
    ("fesom", "area hice hsnow", "node"),
    ("fvcom", "temp", "siglay node"),
    ("fvcom", "u", "siglay nele"),
    ("icon", "temp z_ifc", "height height_2 lat lon"),
]


@pytest.mark.parametrize("names", LOOK_ALIKES.values(), ids=LOOK_ALIKES)
def test_a_look_alike_is_not_recognized(names):
    assert description_of(likeness(*names)) is UNKNOWN


@pytest.mark.parametrize("cut", CUTS, ids=": ".join)
def test_a_cut_of_a_models_files_is_recognized(cut):
    model, *names = cut
    assert description_of(likeness(*names)) is shipped()[model]


@pytest.mark.parametrize(("name", "dim"), [("h", "layer"), ("QVAPOR", "z")])
def test_a_look_alike_gets_no_bounds(name, dim):
    state = xr.Dataset({name: (("member", dim, "y", "x"), np.exp(smooth((8, 2, 12, 16))))})
    seen = xr.DataArray(-0.5, {dim: 0, "y": 5, "x": 5}, name=name)
    options = {"method": "letkf", "error_std": 0.1, "seed": 0}
    new = state.wenkf.assimilate(seen, **options)
    assert new[name].min() < 0
    xr.testing.assert_equal(new, state.wenkf.assimilate(seen, laws=False, **options))
